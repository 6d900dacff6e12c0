"""What is wrong with a problem's values. A wrong field is a status, and a coarse one is a warning."""
