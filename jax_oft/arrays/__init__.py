"""Array helpers that every other part shares."""
