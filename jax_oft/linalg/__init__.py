"""Linear solves and their derivatives. Nothing here knows physics."""
