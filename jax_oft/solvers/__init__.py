"""The problem, the methods that solve it, and their derivatives."""
