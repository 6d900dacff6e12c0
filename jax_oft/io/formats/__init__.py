"""A reader for each file format. They give arrays and labels, and leave their meaning to `io`."""
