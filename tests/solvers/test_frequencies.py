"""A complex κ, and a background and a source for each frequency."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jax_oft as oft
from tests.problems import TAU, rough
from tests.references import central, relative, sparse_lu

SLOW = pytest.mark.slow
GRID, SOURCE = oft.Grid((40, 36), 0.15), np.array([1.03, 1.21])
POINTS = np.random.default_rng(0).uniform(2.6, 5.2, (12, 2))
DISTANCES = np.linalg.norm(POINTS - SOURCE, axis=1)


def hankel_field(kappa, m=1.0):
    kappa, m = np.reshape(kappa, (-1, 1)), np.reshape(m, (-1, 1))
    return -(kappa**2) * 0.25j * scipy.special.hankel1(0, kappa * np.sqrt(m) * DISTANCES)


@pytest.mark.parametrize(
    ("boundary", "laplacian", "error"),
    [
        (oft.FreeSpace(1.2), "spectral", 1e-12),
        (oft.PML(), "spectral", 2e-3),
        (oft.PML(), "compact", 3e-3),
        pytest.param(oft.Absorbing(), "spectral", 2e-3, marks=SLOW),
    ],
    ids=str,
)
def test_a_complex_kappa_gives_the_hankel_function(boundary, laplacian, error):
    kappa = np.array([TAU + 0.3j, 4.5 + 1j])
    found = oft.solve(oft.Helmholtz(GRID, 1.2, kappa, boundary, laplacian), oft.PointSource(SOURCE)).at(
        POINTS
    )
    assert max(map(relative, found, hankel_field(kappa, 1.2))) < error


@pytest.mark.parametrize("kappa", [2.5 + 0.8j, 0.3 + 1.5j, 1.5j])
def test_an_object_at_a_complex_kappa_is_the_same_in_free_space_and_in_a_pml(kappa):
    grid = oft.Grid.centered((30, 30), 0.1)
    m = 1 + 0.7 * np.exp(-6 * np.add.outer(*[np.asarray(x) ** 2 for x in grid.axes]))
    g = np.exp(-20 * np.add.outer(*[(np.asarray(x) - 0.3) ** 2 for x in grid.axes]))
    free, layered = (
        oft.solve(oft.Helmholtz(grid, m, kappa, b), g).dense() for b in (oft.FreeSpace(), oft.PML())
    )
    assert relative(free, layered) < 1e-3


def test_a_complex_kappa_agrees_with_sparse_lu_and_has_its_gradient():
    (m, g), grid = rough((12, 10)), oft.Grid((12, 10), 0.1)

    def loss(parts, solve):
        return abs(solve(parts[0] + 1j * parts[1])[3, 4] - 1) ** 2

    def ours(kappa):
        return oft.solve(oft.Helmholtz(grid, m, kappa, laplacian="fd2"), g, oft.Direct(1e-12)).dense()

    def exact(parts):
        return loss(parts, lambda kappa: sparse_lu(m, kappa, grid.spacing, g))

    parts = np.array([4.0, 0.7])
    value, gradient = jax.jit(jax.value_and_grad(lambda parts: loss(parts, ours)))(parts)
    assert value == pytest.approx(exact(parts), rel=1e-9)
    np.testing.assert_allclose(gradient, [central(exact, parts, d) for d in np.eye(2)], 1e-5)


@SLOW
def test_a_complex_kappa_in_low_rank():
    grid = oft.Grid.interior(((-3, 3),) * 2, (40, 40))
    line = np.exp(-4 * np.asarray(grid.axes[0]) ** 2)
    g, problem = oft.LowRank.outer(line, line), oft.Helmholtz(grid, 2.0, np.array([2 + 0.2j, 1 + 0.5j]))
    assert (
        relative(oft.solve(problem, g, compression=oft.CrossDEIM()).dense(), oft.solve(problem, g).dense())
        < 1e-6
    )


@pytest.mark.parametrize("staged", [False, pytest.param(True, marks=SLOW)])
def test_a_conducting_bath_at_three_frequencies(staged):
    kappa = np.array([2.0, 3.0, 4.0])
    bath = 2.5 + 1.2j / kappa

    def field(bath):
        problem = oft.Helmholtz(GRID, bath, kappa, oft.FreeSpace(bath))
        return oft.solve(problem, oft.PointSource(SOURCE)).at(POINTS)

    assert relative((jax.jit(field) if staged else field)(bath), hankel_field(kappa, bath)) < 1e-9


def test_an_object_in_a_bath_and_its_sources_are_those_of_each_frequency_alone():
    grid, kappa, rng = oft.Grid.centered((14, 12), 0.1), np.array([3.0, 5.0]), np.random.default_rng(0)
    bath, positions = np.array([2 + 0.3j, 1.5 + 0.1j]), rng.uniform(1, 2, (2, 3, 2))
    m = bath[:, None, None] + np.asarray(oft.disc(grid, 0, 0.3, edge="area"))
    sources = oft.PointSource(positions, np.array([[1.0], [2j]]))
    together = oft.solve(oft.Helmholtz(grid, m, kappa, oft.FreeSpace(bath)), oft.PerFrequency(sources))
    assert together.status.shape == (2, 3)
    for f, amplitude in enumerate((1 + 0j, 2j)):
        problem = oft.Helmholtz(grid, m[f], kappa[f], oft.FreeSpace(bath[f]))
        alone = oft.solve(problem, oft.PointSource(positions[f], amplitude))
        assert relative(together.at(-POINTS)[f], alone.at(-POINTS)) < 1e-7


def test_an_array_for_each_frequency_has_its_gradient():
    (m, _), (_, g), grid, kappa = (
        rough((12, 10)),
        rough((2, 12, 10)),
        oft.Grid((12, 10), 0.1),
        np.array([3.0, 4.0]),
    )

    def total(scales):
        source = oft.PerFrequency(scales[:, None, None] * g)
        return (
            oft.solve(oft.Helmholtz(grid, m, kappa, laplacian="fd2"), source, oft.Direct()).dense().real.sum()
        )

    expected = [sparse_lu(m, k, grid.spacing, one).real.sum() for k, one in zip(kappa, g, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.ones(2)), expected, 1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: oft.Helmholtz(GRID, 1.0, 3 - 0.1j), "no negative part"),
        (lambda: oft.Helmholtz(GRID, -3 + 0.01j, 3 + 1j), r"Im\(κ²m\)"),
        (lambda: oft.Helmholtz(GRID, 1.0, [2.0, 3.0], oft.FreeSpace(np.ones(3))), "one for each kappa"),
        (lambda: oft.FreeSpace(np.array([1, 1 - 1j])), "Im ≥ 0"),
        (
            lambda: oft.solve(oft.Helmholtz(GRID, 1.0, [2.0, 3.0]), oft.PerFrequency(np.ones(GRID.shape))),
            "first axis",
        ),
        (
            lambda: oft.apply(oft.InverseSqrt(), oft.Helmholtz(GRID, 1.0, 2 + 1j), np.ones(GRID.shape)),
            "real kappa",
        ),
    ],
)
def test_what_does_not_go_with_the_frequencies_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_background_that_is_wrong_at_one_frequency_is_refused():
    with pytest.raises(ValueError, match="background"):
        oft.Helmholtz(GRID, np.array([1.3, 1.0]), [2.0, 3.0], oft.FreeSpace())
