"""`solve`, `apply` and `Solution`, with a route for each kind of field."""
