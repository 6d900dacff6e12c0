"""Solves in which no array of the grid's size exists, and their derivatives."""
