"""One file for each kind of recording."""
