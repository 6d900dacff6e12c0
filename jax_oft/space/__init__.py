"""Grids, boundaries, bases, shapes and sources."""
