"""Low-rank matrices and their approximation from samples. Nothing here knows physics."""
