"""What takes the steps of a fit. The loop drives each through the same few methods."""
