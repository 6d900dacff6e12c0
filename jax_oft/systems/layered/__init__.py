"""A plane wave on a bounded domain whose medium is layered along its last axis."""
