import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import bump, example_two
from tests.references import relative, sine_solve

SLOW = pytest.mark.slow
POINTS = np.array([[1.93, 0.41], [-1.2, 1.77], [0.3, -2.1]])


def gaussian(grid, width, center):
    return oft.LowRank.outer(
        *[jnp.exp(-width * (x - c) ** 2) for x, c in zip(grid.axes, center, strict=True)]
    )


def against_dense(problem, g, method=oft.Quadrature(), compression=oft.CrossDEIM(), throw=True):
    solution = oft.solve(problem, g, method, compression, throw=throw)
    return solution, relative(solution.dense(), oft.solve(problem, g, method, throw=throw).dense())


@SLOW
@pytest.mark.parametrize(("width", "center"), [(6, (0.4, -0.3)), (20, (0, 0)), (20, (1, 0.5))])
def test_sources_away_from_the_papers_converge_with_a_rank_for_each_step(width, center):
    problem, _ = example_two(100, "fd2")
    solution, error = against_dense(problem, gaussian(problem.grid, width, center))
    assert error < 1e-5 and solution.ranks.shape == (2 * 2560,)
    assert solution.ranks[0] < 6 and 10 < solution.ranks.max() <= 32


@pytest.mark.parametrize(
    "compression",
    [None, oft.CrossDEIM(summed=True), pytest.param(oft.CrossDEIM(), marks=SLOW)],
    ids=["dense", "summed", "marched"],
)
def test_the_fast_modes_of_a_point_source_are_no_tail(compression):
    problem, _ = example_two(100, "fd2")
    g, h = np.zeros((100, 100)), problem.grid.spacing[0]
    g[65, 58] = 1 / h**2
    source = oft.PointSource([problem.grid.axes[0][65], problem.grid.axes[1][58]])
    solution = oft.solve(problem, source, oft.Quadrature(), compression)
    assert relative(solution.dense(), sine_solve(g, 3 + 0.1j, 2.0, h, "fd2")) < 7e-3


@pytest.mark.parametrize("compression", [None, oft.CrossDEIM(summed=True)], ids=["dense", "summed"])
def test_a_point_source_in_a_box_with_no_loss_never_decays(compression):
    problem, _ = example_two(100, "fd2", m=lambda grid: 3.0)
    solution = oft.solve(problem, oft.PointSource([1.0, 0.5]), oft.Quadrature(), compression, throw=False)
    assert solution.status == oft.Status.no_decay


@SLOW
@pytest.mark.parametrize("varying", [False, True], ids=["constant", "bump"])
@pytest.mark.parametrize(
    ("shape", "laplacian", "dtype"), [((90, 61), "fd2", np.complex128), ((70, 140), "spectral", np.complex64)]
)
def test_any_source_is_close_to_the_dense_sum_and_the_estimate_is_honest(varying, shape, laplacian, dtype):
    rng = np.random.default_rng([varying, *shape])
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, shape)
    for _ in range(1 if varying else 2):
        m = jnp.asarray(rng.uniform(2, 4) + 1j * rng.uniform(0.1, 0.3))
        if varying:
            m = m + rng.uniform(0.2, 0.8) * gaussian(grid, 2, rng.uniform(-1, 1, 2))
        g = gaussian(grid, rng.uniform(3, 14 if varying else 60), rng.uniform(-1.5, 1.5, 2))
        m, g = jax.tree.map(lambda x: x.astype(dtype), (m, g))
        solution, error = against_dense(oft.Helmholtz(grid, m, 2.0, laplacian=laplacian), g)
        assert error < 1e-3 and 0.01 < error / solution.error < 10


@SLOW
@pytest.mark.parametrize("budgets", [(4,), (2, 8, 14)], ids=str)
def test_a_small_budget_gives_a_status_and_a_bounded_field(budgets):
    problem, _ = example_two(60, "fd2", m=bump())
    g, method, errors = gaussian(problem.grid, 20, (1, 0.5)), oft.Quadrature(0.02, 0.2, 80.0), [1.0]
    for budget in budgets:
        solution, error = against_dense(problem, g, method, oft.CrossDEIM(budget), throw=False)
        assert solution.status == oft.Status.budget and error < min(errors[-1], 10 * solution.error)
        errors.append(error)


@SLOW
def test_the_estimate_is_honest_at_the_papers_tolerance():
    solution, error = against_dense(*example_two(100, "fd2"), compression=oft.CrossDEIM(paper_tolerance=True))
    assert 0.5 < error / solution.error < 2


def test_one_cross_needs_a_constant_medium():
    with pytest.raises(ValueError, match="summed=True needs constant m"):
        oft.solve(*example_two(31, m=bump()), oft.Quadrature(), oft.CrossDEIM(summed=True))


def loss(p, points, n, method, compression):
    solution = oft.solve(*example_two(n, m=lambda grid: bump(p[0], p[1:])(grid) + 0.3j), method, compression)
    return jnp.sum(jnp.abs(solution.at(points) - 0.05) ** 2)


P = np.array([0.5, 0.7, -0.4])


def gradient(n, method=oft.Resolvent(), compression=None):
    return jax.jit(jax.grad(functools.partial(loss, n=n, method=method, compression=compression)))


@SLOW
def test_the_gradient_with_a_varying_medium_forms_no_array_of_the_grids_size():
    text = str(jax.make_jaxpr(gradient(4095, oft.Quadrature(), oft.CrossDEIM()))(P, POINTS))
    assert "4095,32" in text and "4095,4095" not in text


@SLOW
def test_that_gradient_is_within_the_quadratures_error():
    found = gradient(287, oft.Quadrature(0.02, 0.2, 25.0), oft.CrossDEIM(24))(P, POINTS)
    assert relative(found, gradient(95)(P, POINTS)) < 2e-3


@SLOW
def test_receivers_join_in_one_adjoint_or_split_until_the_budget_holds_them():
    angles, along = np.arange(12) * np.pi / 6 + 0.1, np.linspace(-2, 2, 12)
    low_rank, dense = gradient(127, compression=oft.CrossDEIM()), gradient(127)
    for points in (np.c_[along, np.full(12, 2.2)], 2.3 * np.c_[np.cos(angles), np.sin(angles)]):
        assert relative(low_rank(P, points), dense(P, points)) < 1e-4
    slopes = jax.jit(jax.jacfwd(lambda p: loss(p, points, 127, oft.Resolvent(), oft.CrossDEIM())))(P)
    assert relative(slopes, dense(P, points)) < 1e-4


@SLOW
def test_a_batch_of_low_rank_solves_makes_no_batched_lapack_call():
    """Two of those at once can deadlock on two cores."""
    slopes = jax.jit(jax.jacfwd(lambda p: loss(p, POINTS, 127, oft.Resolvent(), oft.CrossDEIM())))
    calls = re.findall(r"custom_call @lapack.* : \(tensor<((?:\d+x)+)", slopes.lower(P).as_text())
    assert calls and all(sizes.count("x") == 2 for sizes in calls)
