"""An object in a uniform, unbounded background: the Lippmann–Schwinger equation."""
