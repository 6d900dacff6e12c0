"""What A is: the problem, its checks, and its discretisations."""
