import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU
from tests.references import green, mie_ball, mie_disc, relative

GRID = oft.Grid.centered((40, 40), 1 / 12)
ANGLES = np.linspace(0, TAU, 64, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
TIGHT = oft.Resolvent(1e-10)


def disc_problem(m):
    return oft.Helmholtz(GRID, 1 + (m - 1 + 0j) * oft.disc(GRID, (0, 0), 1.0), TAU, oft.FreeSpace())


@pytest.mark.parametrize(
    ("ndim", "background"),
    [
        (1, 1.0),
        (2, 1.5 + 0.1j),
        pytest.param(2, 1.0, marks=pytest.mark.slow),
        pytest.param(3, 1.2 + 0.05j, marks=pytest.mark.slow),
    ],
)
def test_sources_give_the_greens_function(ndim, background):
    """The convolution is tested too: outside it, a narrow Gaussian radiates like a point."""
    grid, source, width = oft.Grid.centered((36,) * ndim, 0.1), np.full(ndim, 0.037), 0.2
    kappas = np.array([TAU, 1.6 * TAU]) / 1.2
    points = np.random.default_rng(0).uniform(-3, 3, (200, ndim))
    points = points[np.linalg.norm(points - source, axis=1) > 1.4]
    r = np.linalg.norm(points - source, axis=1)
    problem = oft.Helmholtz(grid, background, kappas, oft.FreeSpace(background))
    squares = sum((x - c) ** 2 for x, c in zip(np.meshgrid(*grid.axes, indexing="ij"), source, strict=True))
    gaussian = np.exp(-squares / (2 * width**2)) / (TAU * width**2) ** (ndim / 2)
    point, spread = (oft.solve(problem, g).at(points) for g in (oft.PointSource(source), gaussian))
    for i, kappa in enumerate(kappas):
        exact = green(r, kappa, ndim, background)
        assert relative(point[i], exact) < 1e-9
        assert relative(spread[i], exact * np.exp(-background * (kappa * width) ** 2 / 2)) < 1e-6


def test_a_single_sample_radiates_accurately_to_the_far_edge():
    grid, g = oft.Grid((150, 150), 0.24), np.zeros((150, 150))
    g[145, 75] = 1 / grid.cell_volume
    v = oft.solve(oft.Helmholtz(grid, 1.0, TAU, oft.FreeSpace()), g).dense()
    assert (
        relative(v[:10], green(0.24 * np.hypot(np.arange(10)[:, None] - 145, np.arange(150) - 75), TAU, 2))
        < 2e-4
    )


@pytest.mark.parametrize("m", [2, 2 + 0.3j])
def test_a_disc_scatters_like_the_mie_series(m):
    solution = oft.solve(disc_problem(m), oft.PlaneWave([1.0, 0.0]), TIGHT)
    for points in (1.4 * CIRCLE, 5 * CIRCLE):
        assert relative(solution.at(points, scattered=True), mie_disc(points, TAU, 1.0, m)) < 2e-3
    x, y = np.meshgrid(*GRID.axes, indexing="ij")
    outside = np.hypot(x, y) > 1.3
    exact = mie_disc(np.c_[x[outside], y[outside]], TAU, 1.0, m) + np.exp(1j * TAU * x[outside])
    assert relative(solution.dense()[outside], exact) < 2e-3


@pytest.mark.slow
def test_a_ball_scatters_like_the_mie_series():
    grid = oft.Grid.centered((32, 32, 32), 1 / 12)
    problem = oft.Helmholtz(grid, 1 + oft.ball(grid, 0, 1.0), TAU, oft.FreeSpace())
    points = 2 * np.c_[CIRCLE[:, 0], 0.6 * CIRCLE[:, 1], 0.8 * CIRCLE[:, 1]]
    scattered = oft.solve(problem, oft.PlaneWave([1.0, 0, 0]), oft.Resolvent(1e-5)).at(points, scattered=True)
    assert relative(scattered, mie_ball(points, TAU, 1.0, 2.0)) < 1e-2


def test_far_field_and_the_optical_theorem():
    solution = oft.solve(disc_problem(2), oft.PlaneWave([1.0, 0.0]), TIGHT)
    f = np.asarray(solution.far_field(CIRCLE))
    assert relative(f, mie_disc(1e6 * CIRCLE, TAU, 1.0, 2) * 1e3 * np.exp(-1j * TAU * 1e6)) < 2e-3
    extinction = -np.sqrt(8 * np.pi / TAU) * (np.exp(0.25j * np.pi) * f[0]).real
    assert TAU * np.mean(np.abs(f) ** 2) == pytest.approx(extinction, rel=1e-5)


def test_reciprocity_and_sums_inside_and_outside_the_grid():
    points = np.array([[0.31, -0.22], [1.7, 0.4], [-6.0, 2.0], [0.5, 9.0]])
    problem, amplitudes = disc_problem(2 + 0.2j), np.array([1, 2j, -0.5, 3])
    values = oft.solve(problem, oft.PointSource(points), TIGHT).at(points, scattered=True)
    assert relative(values, values.T) < 1e-8
    together = oft.solve(problem, oft.PointSource(points, amplitudes).sum(), TIGHT).at(points, scattered=True)
    assert relative(together, amplitudes @ values) < 1e-8


@pytest.mark.slow
def test_a_large_lens_converges_in_single_precision():
    grid = oft.Grid.centered((160, 160), 0.2)
    x = np.asarray(grid.axes[0])
    m = (1 + (1 - np.tanh(np.hypot(x[:, None], x) - 12)) / 8) ** 2
    source = oft.PointSource([-15.0, 1.0])
    single, double = (
        oft.solve(
            oft.Helmholtz(grid, m.astype(dtype), TAU, oft.FreeSpace()), source, oft.Resolvent(factor=factor)
        )
        for dtype, factor in ((np.float32, False), (float, True))
    )
    assert 64 < single.steps < 2000 and relative(single.dense(), double.dense()) < 1e-2
