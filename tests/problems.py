"""Problems that several tests share."""

import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from tests.references import fd2_matrix, sparse_lu

TAU = 2 * np.pi
SIDES = {"dirichlet": oft.Dirichlet(), "neumann": oft.Neumann(), "periodic": oft.Periodic()}
KINDS = ["lossless", "metal", "closed", "periodic", "open", "resonant"]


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


def small_fit():
    """A loss that is quick to compile, with data from sparse LU, and the medium behind the data."""
    grid, kappa = oft.Grid.centered((12, 12), 0.05), np.array([5.0, 9.0])
    x, y = (np.asarray(axis) for axis in grid.axes)
    truth = 1 + 0.5j + (0.5 + 0.2j) * np.exp(-((x[:, None] - 0.05) ** 2 + y**2) / 0.02)
    sources = np.zeros((8, 12, 12))
    sources[np.arange(8), [0, 0, 5, 11, 11, 11, 6, 0], [0, 6, 11, 11, 5, 0, 0, 11]] = 1
    rows, columns = (index.ravel() for index in np.meshgrid([0, 4, 7, 11], [0, 4, 7, 11]))
    data = [
        [sparse_lu(truth, k, grid.spacing, g, [("periodic",) * 2] * 2)[rows, columns] for g in sources]
        for k in kappa
    ]
    experiment = oft.Experiment(sources, np.c_[x[rows], y[columns]], kappa, np.array(data))
    return oft.Loss(experiment, grid, oft.Periodic(), method=oft.Resolvent(1e-9), laplacian="fd2"), truth


def random_case(seed):
    """A problem with "fd2", and its matrix.

    An open one has a lossy rim, so that the reference can have it too.
    """
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    shape, kappa = tuple(2 * rng.integers(8, 50, 2) + 1), rng.uniform(2.5, 4)
    m, ends = 1 + rng.random(shape) + 0j, [tuple(rng.choice(["dirichlet", "neumann"], 2)) for _ in range(2)]
    if kind == "metal":
        m[rng.random(shape) < 0.05] = -300 + 3e4j
    elif kind == "closed":
        m += 1e-3j
    elif kind == "periodic":
        ends[seed // len(KINDS) % 2] = ("periodic", "periodic")
    elif kind in ("open", "resonant"):
        if kind == "resonant":
            # Every inner box of 7 × 7 samples, with the lowest mode of "fd2".
            shape, m = (63, 127), np.full((63, 127), 800 * np.sin(np.pi / 16) ** 2 / kappa**2 + 0j)
        m += 1j * np.pad(np.zeros(np.subtract(shape, 12)), 6, "linear_ramp", end_values=1) ** 2
    boundary = [tuple(SIDES[end] for end in pair) for pair in ends]
    return m, kappa, boundary, fd2_matrix(m, kappa, (0.1, 0.1), ends), rng.normal(size=(2, *shape))
