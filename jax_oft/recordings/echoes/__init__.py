"""Echoes, which hold only edges, and so are imaged by a sum over the recorded pairs."""
