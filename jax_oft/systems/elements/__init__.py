"""Finite elements on a mesh that follows the edges, for obstacles and strong contrasts in 1D and 2D."""
