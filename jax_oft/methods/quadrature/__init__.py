"""The paper's method: a march in time, and the weights that sum it."""
