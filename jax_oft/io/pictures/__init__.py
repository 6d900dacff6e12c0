"""Pictures. They need no display, and leave the state of Matplotlib alone."""
