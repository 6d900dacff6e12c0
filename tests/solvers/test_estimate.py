import jax
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU
from tests.references import green, mie_disc, relative

pytestmark = pytest.mark.filterwarnings("ignore::jax_oft.AccuracyWarning")
SLOW = pytest.mark.slow


def uniform(shape, points, boundary, laplacian, on_grid=False):
    grid, source = oft.Grid(shape, 1 / points), np.full(len(shape), 2.3 / points)
    places = np.stack(np.meshgrid(*grid.axes, indexing="ij"), -1).reshape(-1, len(shape))
    places = places[np.linalg.norm(places - source, axis=1) > (6 if on_grid else 12) / points][
        :: 1 + len(places) // 200
    ]
    problem, g = oft.Helmholtz(grid, 1.0, TAU, boundary, laplacian), oft.PointSource(source)
    true = relative(
        oft.solve(problem, g).at(places), green(np.linalg.norm(places - source, axis=1), TAU, len(shape))
    )
    return true, (problem, g, None if on_grid else places)


def box(ndim, n, laplacian):
    """A Gaussian between walls, whose exact field is a sine series."""
    grid = oft.Grid.interior([(0, np.pi)] * ndim, (n,) * ndim)
    modes = np.sin(np.outer(grid.axes[0], np.arange(1, 25))) * np.exp(-0.03 * np.arange(1, 25) ** 2)
    symbol = 1 + 0.1j - sum(np.meshgrid(*[np.arange(1, 25) ** 2] * ndim)) / 16
    g, exact = np.ones(symbol.shape), 1 / symbol
    for _ in range(ndim):
        g, exact = (np.tensordot(x, modes * np.sin(1.3 * np.arange(1, 25)), (0, 1)) for x in (g, exact))
    problem = oft.Helmholtz(grid, 1 + 0.1j, 4.0, laplacian=laplacian)
    return relative(oft.solve(problem, g).dense(), exact), (problem, g)


def disc(points):
    grid, angles = oft.Grid.centered((3 * points,) * 2, 1 / points), np.arange(24) * TAU / 24
    places = 3 * np.c_[np.cos(angles), np.sin(angles)]
    problem, g = (
        oft.Helmholtz(grid, 1 + oft.disc(grid, 0, 1.0), TAU, oft.FreeSpace()),
        oft.PlaneWave([1.0, 0.0]),
    )
    exact = mie_disc(places, TAU, 1.0, 2) + np.exp(1j * TAU * places[:, 0])
    return relative(oft.solve(problem, g).at(places), exact), (problem, g, places)


CASES = {
    "1D fd2": (lambda: uniform((200,), 20, oft.PML(), "fd2", True), "grid"),
    "1D thin ramp": (lambda: uniform((80,), 10, oft.Absorbing(12), "spectral"), "layers"),
    "1D thin PML": (lambda: uniform((80,), 8, oft.PML(4), "spectral"), "layers"),
    "1D coarse": (lambda: uniform((80,), 2.6, oft.Absorbing(), "spectral"), "grid"),
    "2D fd2": (lambda: uniform((60, 50), 12, oft.PML(), "fd2", True), "grid"),
    "2D compact": (lambda: uniform((70, 60), 3.2, oft.PML(), "compact"), "grid"),
    "2D thin ramp": (lambda: uniform((40, 36), 8, oft.Absorbing(12), "spectral"), "layers"),
    "2D grazing": (lambda: uniform((200, 16), 6, oft.Absorbing(40), "compact"), "layers"),
    "2D box fd2": (lambda: box(2, 31, "fd2"), "grid"),
    "2D box compact": (lambda: box(2, 17, "compact"), "grid"),
    "2D disc": (lambda: disc(4), "grid"),
    "3D fd2": (lambda: uniform((16, 14, 14), 8, oft.PML(8), "fd2"), "grid"),
    "3D thin ramp": (lambda: uniform((16, 14, 14), 6, oft.Absorbing(7), "spectral"), "layers"),
    "3D box fd2": (lambda: box(3, 19, "fd2"), "grid"),
}


@pytest.mark.parametrize(
    "name", [name if name in ("1D fd2", "2D box fd2") else pytest.param(name, marks=SLOW) for name in CASES]
)
def test_the_estimate_is_within_a_factor_of_three_and_names_the_cause(name):
    true, arguments = CASES[name][0]()
    estimate = oft.estimate_error(*arguments)
    print(f"{name}: true {true:.1e}. {estimate}")
    assert 1 / 3 < estimate / true < 3
    assert (
        (estimate.grid > estimate.layers) == (CASES[name][1] == "grid") == ("finer spacing" in str(estimate))
    )


def test_it_runs_under_jit():
    problem, g = box(1, 31, "fd2")[1]
    assert jax.jit(oft.estimate_error)(problem, g) == pytest.approx(oft.estimate_error(problem, g))
