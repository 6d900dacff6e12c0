"""A starting medium from the data alone."""
