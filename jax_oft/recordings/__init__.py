"""From a recording to an image: read → condition → candidates → trials → fit → verdict."""
