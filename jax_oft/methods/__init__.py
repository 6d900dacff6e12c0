"""How A is inverted."""
