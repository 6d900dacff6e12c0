"""A domain between walls, absorbing layers or periodic sides, and the ports of guides within it."""
