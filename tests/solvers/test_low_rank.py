import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import bump, example_two
from tests.references import central, relative, sine_solve, sparse_lu

POINTS = np.array([[1.93, 0.41], [-1.2, 1.77], [0.3, -2.1]])
SLOW = pytest.mark.slow


def test_constant_medium_is_one_cross_and_honest_about_its_error():
    problem, g = example_two(1279)
    solution = oft.solve(problem, g, compression=oft.CrossDEIM(16))
    exact = sine_solve(np.asarray(g.dense()), 3 + 0.1j, 2.0, problem.grid.spacing[0])
    error = relative(solution.dense(), exact)
    assert error < 1e-8 and 0.5 < solution.error / error < 2 and solution.steps == 1
    assert relative(solution.factors.dense(), exact) < 1e-8


def test_a_grid_too_large_to_form_agrees_with_a_coarse_one():
    fine = oft.solve(*example_two(2**17 - 1), compression=oft.CrossDEIM(16))
    assert relative(fine.at(POINTS), oft.solve(*example_two(127)).at(POINTS)) < 1e-6
    with pytest.raises(MemoryError, match="Use at"):
        fine.dense()
    with pytest.raises(MemoryError, match="compression=CrossDEIM"):
        oft.solve(*example_two(2**17 - 1))


def test_varying_medium_agrees_with_sparse_lu():
    problem, g = example_two(255, "fd2", m=bump())
    solution = oft.solve(problem, g, compression=oft.CrossDEIM())
    assert (
        relative(solution.dense(), sparse_lu(problem.m.dense(), 2.0, problem.grid.spacing, g.dense())) < 1e-7
    )
    assert solution.ranks.shape == (solution.steps,) and 10 < solution.ranks.max() < 32


@SLOW
@pytest.mark.parametrize(
    "boundary",
    [
        [oft.Periodic(), (oft.Neumann(), oft.Dirichlet())],
        [oft.Absorbing(40), oft.Neumann()],
    ],
    ids=["walls", "absorbing"],
)
def test_boundaries_point_sources_and_dense_inputs(boundary):
    problem, _ = example_two(23, boundary=boundary, m=lambda grid: bump()(grid).dense())
    source = oft.PointSource([[0.2, -0.3], [1.0, 1.1]])
    compressed = oft.solve(problem, source, compression=oft.CrossDEIM(32))
    assert relative(compressed.at(POINTS), oft.solve(problem, source).at(POINTS)) < 1e-6


@SLOW
def test_a_narrow_feature_of_the_medium_is_not_missed():
    def medium(grid):
        spike = jnp.zeros(grid.shape[0]).at[301].set(1.0)
        return 3 + 0.1j + 0.5 * oft.LowRank.outer(spike, spike)

    problem, g = example_two(511, m=medium)
    assert (
        relative(oft.solve(problem, g, compression=oft.CrossDEIM()).dense(), oft.solve(problem, g).dense())
        < 1e-7
    )


@SLOW
def test_quadrature_with_a_varying_medium_agrees_with_the_dense_one():
    problem, g = example_two(255, m=bump())
    method = oft.Quadrature(0.04, 0.4, 100.0)
    compressed = oft.solve(problem, g, method, oft.CrossDEIM(40, 1e-6))
    assert relative(compressed.dense(), oft.solve(problem, g, method).dense()) < 1e-5


@SLOW
def test_a_small_budget_fails_with_one_that_works():
    problem, g = example_two(63)
    with pytest.raises(oft.SolveError, match=r"budget is too small.*Try budget=\d+") as failure:
        oft.solve(problem, g, compression=oft.CrossDEIM(4))
    assert failure.value.solution.suggested_budget >= 8
    assert oft.solve(problem, g, compression=oft.CrossDEIM(4, grow=True)).error < 1e-8
    suggestion = f"budget is too small.*Try budget={failure.value.solution.suggested_budget}\\."
    with pytest.raises(RuntimeError, match=suggestion):
        jax.jit(lambda g: oft.solve(problem, g, compression=oft.CrossDEIM(4)).at(POINTS))(
            g
        ).block_until_ready()


@pytest.mark.parametrize(
    "method",
    [oft.Resolvent(), pytest.param(oft.Quadrature(0.1, 0.4, 60.0), marks=SLOW)],
    ids=["resolvent", "quadrature"],
)
def test_a_small_budget_is_a_status_with_a_varying_medium(method):
    solution = oft.solve(*example_two(63, m=bump()), method, oft.CrossDEIM(6), throw=False)
    assert solution.status == oft.Status.budget and solution.suggested_budget > 6


def test_a_dense_source_that_does_not_compress_is_refused():
    problem, _ = example_two(63)
    with pytest.raises(oft.SolveError, match="does not compress"):
        oft.solve(problem, np.random.default_rng(0).normal(size=(63, 63)), compression=oft.CrossDEIM(4))


def constant_loss(method, observe):
    def loss(p):
        problem, _ = example_two(63)
        x, y = problem.grid.axes
        problem = oft.Helmholtz(problem.grid, 3 + p[0] + 1j * (0.3 + p[1]), 2 + p[2])
        g = oft.LowRank.outer(jnp.exp(-6 * (x - p[3]) ** 2), jnp.exp(-(6 + p[4]) * y**2))
        solution = oft.solve(problem, g, method, oft.CrossDEIM(32, 1e-11))
        return jnp.sum(jnp.abs(observe(solution, p) - 0.1) ** 2)

    return loss


@pytest.mark.parametrize(
    "method",
    [oft.Resolvent(), pytest.param(oft.Quadrature(0.05, 0.2, 30.0), marks=SLOW)],
    ids=["resolvent", "quadrature"],
)
@pytest.mark.parametrize(
    "observe", [lambda s, p: s.at(POINTS + p[5]), lambda s, p: s.dense() + p[5]], ids=["at", "dense"]
)
def test_gradient_for_a_rank_one_source_under_a_large_budget(method, observe):
    both, p = jax.jit(jax.value_and_grad(constant_loss(method, observe))), np.full(6, 0.01)
    np.testing.assert_allclose(
        both(p)[1], [central(lambda p: both(p)[0], p, e, 1e-4) for e in np.eye(6)], rtol=1e-5
    )


def bump_loss(n, compression):
    def loss(amplitude, center, left, right, kappa, strength):
        problem, g = example_two(n)
        m = bump(amplitude, center)(problem.grid) + oft.LowRank.outer(left, right)
        solution = oft.solve(
            oft.Helmholtz(problem.grid, m, kappa), strength * g, compression=compression, throw=False
        )
        return jnp.sum(jnp.abs(solution.at(POINTS) - 0.05) ** 2)

    return jax.jit(jax.grad(loss, range(6)))


@SLOW
def test_adjoint_gradient_matches_the_dense_one_at_zero_contrast_too():
    n = 255
    low_rank, dense = bump_loss(n, oft.CrossDEIM()), bump_loss(n, None)
    line = np.exp(-(np.linspace(-3, 2, n) ** 2))
    for amplitude in (0.5, 0.0):
        arguments = amplitude, np.array([0.7, -0.4]), 0.2 * amplitude * line, line[::-1], 2.0, 1.0
        for ours, exact in zip(low_rank(*arguments), dense(*arguments), strict=True):
            assert np.linalg.norm(ours - exact) <= 1e-4 * np.linalg.norm(exact)


def test_routes_with_no_true_derivative_raise():
    problem, g = example_two(31)

    def solve(a):
        return oft.solve(oft.Helmholtz(problem.grid, 3 + a + 0.1j, 2.0), g, compression=oft.CrossDEIM(8))

    with pytest.raises(TypeError, match="no reliable derivative"):
        jax.eval_shape(jax.grad(lambda a: solve(a).factors.left[0, 0].real), 0.0)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(lambda a: solve(a).at(POINTS)[0].real)), 0.0)
    with pytest.raises(TypeError, match="no reliable derivative"):
        jax.grad(lambda a: oft.LowRank.from_function(lambda x, y: a * x + y, problem.grid).left[0, 0])(1.0)


def test_lowers_for_cuda_without_pivoted_qr_or_an_array_of_the_grids_size():
    n, line = 2047, np.ones(2047)
    text = jax.export.export(bump_loss(n, oft.CrossDEIM()), platforms=["cuda"])(
        0.5, np.zeros(2), line, line, 2.0, 1.0
    ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any("getrf" in call for call in calls)
    assert not [call for call in calls if re.search("geqp3|callback|hybrid|lapack", call)]
    assert f"{n}x{n}x" not in text
