"""Ports, against the modes of a slab and of a hollow guide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jax_oft as oft
from tests.problems import TAU
from tests.references import central

SLOW = pytest.mark.slow
GRID = oft.Grid((70, 70), 0.04, (0, -1.4))
KAPPA = TAU / np.array([1.4, 1.5])


def guide(shape, te, laplacian, core=9.0):
    medium = oft.mix(shape, oft.Medium(core, core if te else 1), oft.Medium(2.0, 2 if te else 1), smooth=True)
    return oft.Helmholtz(GRID, medium.m, KAPPA, oft.PML(), laplacian, medium.density if te else None)


def slab_wavenumber(kappa, te):
    def mismatch(beta):
        inside, outside = np.sqrt(9 * kappa**2 - beta**2), np.sqrt(beta**2 - 2 * kappa**2)
        return inside * 0.25 - np.arctan((4.5 if te else 1) * outside / inside)

    return scipy.optimize.brentq(mismatch, 1.42 * kappa, 2.999 * kappa)


@pytest.mark.parametrize(
    ("laplacian", "te"),
    [("compact", False), pytest.param("fd2", True, marks=SLOW), pytest.param("spectral", True, marks=SLOW)],
)
def test_a_straight_guide_passes_each_mode_one_way(laplacian, te):
    problem = guide(oft.box(GRID, (0, 0.01), (99, 0.5)), te, laplacian)
    solution = oft.solve(problem, oft.Port((0.41, 0), (1, 0), 2.7, mode=[0, 1]), oft.Direct())
    places = oft.Port(
        [[[2.4, 0]], [[0.41, 0]], [[0.41, 0]], [[0.3, 0]]],
        [[[1, 0]], [[1, 0]], [[-1, 0]], [[1, 0]]],
        2.7,
        [0, 1],
    )
    far, own, reflected, behind = np.moveaxis(solution.at(places), 2, 0)
    assert np.allclose(abs(far) ** 2, np.eye(2), 0, 2e-3) and np.allclose(own, np.eye(2), 0, 2e-3)
    assert max(abs(reflected).max(), abs(behind).max()) < 10 ** (-50 / 20)
    phases = np.array([slab_wavenumber(kappa, te) * 1.99 for kappa in KAPPA])
    assert np.allclose(
        far[:, 0, 0], np.exp(1j * phases), 0, {"compact": 0.01, "spectral": 0.15, "fd2": 0.4}[laplacian]
    )


def test_a_hollow_guide_in_single_precision_and_its_cut_off():
    grid, kappa = oft.Grid((19, 30), 5e-8, (5e-8, 0)), np.float32(5e6)
    problem = oft.Helmholtz(grid, np.float32(1), kappa, [oft.Dirichlet(), oft.PML()], "compact")
    solution = oft.solve(problem, oft.Port((5e-7, 1.2e-6), (0, -1), 1e-6) * 2)
    index = (1 - (np.pi / 5) ** 2) ** 0.5
    assert complex(solution.at([5e-7, 2e-7])) == pytest.approx(
        2 * (2e6 / index) ** 0.5 * np.exp(5j * index), rel=2e-3
    )
    with pytest.raises(ValueError, match="no such mode"):
        solution.at(oft.Port((5e-7, 2e-7), (0, -1), 1e-6, mode=1))


@SLOW
def test_a_bend_is_reciprocal_has_true_gradients_and_serves_an_experiment():
    shape = np.maximum(
        *(oft.box(GRID, *x, edge="area") for x in [((0, 0), (3.6, 0.5)), ((1.55, 5), (0.5, 10.5))])
    )
    centers, inwards = [[0.3, 0], [1.55, 1.1]], np.array([[1, 0], [0, -1]])
    sources, receivers = oft.Port(centers, inwards, 2.0), oft.Port(centers, -inwards, 2.0)
    matrix = oft.solve(guide(shape, False, "compact"), sources).at(receivers)
    assert np.abs(matrix - matrix.mT).max() < 3e-4 and abs(matrix[0, 0, 1]) > 0.05
    loss = oft.Loss(oft.Experiment(sources, receivers, KAPPA, matrix), GRID, oft.PML(), laplacian="compact")
    # The core runs through the ports, so their modes change with it.
    slope = jax.jit(jax.value_and_grad(lambda core: loss(2 + (core - 2) * shape)))
    assert slope(9.0)[0] < 1e-9
    assert slope(8.9)[1] == pytest.approx(central(lambda x: slope(x)[0], 8.9, 1, 1e-3), rel=1e-3)
    curvature = jax.jit(jax.grad(lambda core: slope(core)[1]))(8.9)
    assert curvature == pytest.approx(central(lambda x: slope(x)[1], 8.9, 1, 1e-3), rel=1e-3)
    with pytest.raises(ValueError, match="no such mode"):
        oft.fit(loss, 2.0, progress=False)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: oft.Port((0, 0), (1, 1), 1), "along an axis"),
        (lambda: oft.Port((0, 0, 0), (1, 0, 0), 1), "for 2D"),
        (lambda: oft.Port((0, 0), (1, 0), 1, mode=-1), "at least 0"),
        (lambda: jax.jit(lambda x: oft.Port(x, (1, 0), 1))(jnp.zeros(2)), "plain numbers"),
        (
            lambda: oft.solve(oft.Helmholtz(GRID, 1.0, TAU, oft.FreeSpace()), oft.Port((1, 0), (1, 0), 1)),
            "PML",
        ),
        (lambda: oft.solve(oft.Helmholtz(GRID, 1.0, TAU, oft.PML()), oft.Port((9, 0), (1, 0), 1)), "outside"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
