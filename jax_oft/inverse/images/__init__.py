"""A microscope's images: how a field makes them, and their phase."""
