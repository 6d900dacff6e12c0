"""What a user describes: grids, boundaries, media, sources, and the problem with its checks."""
