"""`solve`, the solvers that users pass to it, and its `Solution`."""
