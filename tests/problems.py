"""Problems that several tests share."""

import jax.numpy as jnp
import numpy as np

import jax_oft as oft

TAU = 2 * np.pi


def example_one(n, laplacian="spectral"):
    """(I - iΔ)u = f on the unit square, and its exact solution."""
    grid = oft.Grid.interior(((0, 1), (0, 1)), (n, n))
    mode = np.sin(np.pi * np.asarray(grid.axes[0]))
    g = oft.LowRank.outer((1 + 2j * np.pi**2) * mode, mode)
    return oft.Helmholtz(grid, 0.0, 1.0, laplacian=laplacian), g, np.outer(mode, mode)


def example_two(n, laplacian="spectral", boundary=oft.Dirichlet(), m=None):
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (n, n))
    line = jnp.exp(-6 * grid.axes[0] ** 2)
    m = 3 + 0.1j if m is None else m(grid)
    return oft.Helmholtz(grid, m, 2.0, boundary, laplacian), oft.LowRank.outer(line, line)


def bump(amplitude=0.5, center=(0.7, -0.4)):
    def medium(grid):
        x, y = grid.axes
        return (
            3
            + 0.1j
            + amplitude
            * oft.LowRank.outer(jnp.exp(-2 * (x - center[0]) ** 2), jnp.exp(-2 * (y - center[1]) ** 2))
        )

    return medium


def rough(shape, seed=0):
    """A lossy medium with no smoothness at all, and a source like it."""
    rng = np.random.default_rng(seed)
    return 1 + rng.random(shape) + 0.2j * rng.random(shape), rng.normal(size=shape) + 1j * rng.normal(
        size=shape
    )
