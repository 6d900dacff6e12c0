import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jax_oft as oft
from jax_oft.transform.weights import power_weights
from tests.problems import bump, example_one, example_two, rough
from tests.references import central, fd2_matrix, relative, sine_solve, sparse_lu

STORAGES = pytest.mark.parametrize("compression", [None, oft.CrossDEIM()], ids=["dense", "low-rank"])
DECAY = oft.Kernel(lambda t: jnp.exp(-t))


@pytest.mark.parametrize("compression", [None, oft.CrossDEIM(4)], ids=["dense", "low-rank"])
@pytest.mark.parametrize(
    ("laplacian", "dt", "expected"),
    [
        ("spectral", 0.1, "4.9265e-02"),
        pytest.param("spectral", 0.01, "4.9306e-04", marks=pytest.mark.slow),
        pytest.param("fd2", 0.1, "4.9269e-02", marks=pytest.mark.slow),
        pytest.param("fd2", 0.01, "5.036e-04", marks=pytest.mark.slow),
    ],
)
def test_example_one_to_the_papers_digits(compression, laplacian, dt, expected):
    problem, g, exact = example_one(100, laplacian)
    solution = oft.apply(DECAY, problem, g, oft.Quadrature(dt, dt, 100.0), compression)
    assert f"{relative(solution.dense(), exact):.{len(expected) - 6}e}" == expected
    assert compression is None or (solution.ranks == 1).all()


@STORAGES
@pytest.mark.parametrize(
    ("dt0", "expected"),
    [
        (0.04, 1.8e-3),
        pytest.param(0.02, 4.4e-4, marks=pytest.mark.slow),
        pytest.param(0.01, 1.04e-4, marks=pytest.mark.slow),
    ],
)
def test_example_two_errors(compression, dt0, expected):
    problem, g = example_two(100, "fd2")
    solution = oft.solve(problem, g, oft.Quadrature(dt0, 10 * dt0, 100.0), compression)
    exact = sine_solve(np.asarray(g.dense()), 3 + 0.1j, 2.0, problem.grid.spacing[0], "fd2")
    assert relative(solution.dense(), exact) == pytest.approx(expected, rel=0.03)
    assert dt0 != 0.01 or solution.steps == 2 * 2560


@pytest.mark.slow
def test_example_two_at_the_papers_tolerance_warns_of_its_short_integral():
    problem, g = example_two(100, "fd2")
    with pytest.warns(oft.AccuracyWarning, match="t_final"):
        solution = oft.solve(
            problem, g, oft.Quadrature(0.01, 0.1, 20.0), oft.CrossDEIM(24, paper_tolerance=True)
        )
    exact = sine_solve(np.asarray(g.dense()), 3 + 0.1j, 2.0, problem.grid.spacing[0], "fd2")
    assert relative(solution.dense(), exact) == pytest.approx(7.9e-2, rel=0.1)
    assert 10 <= solution.ranks.max() <= 15


def test_a_varying_medium_is_second_order_in_the_step():
    problem, g = example_two(48, "fd2", m=lambda grid: bump()(grid).dense() + 0.1j)
    exact = sparse_lu(problem.m, 2.0, problem.grid.spacing, g.dense())
    errors = [
        relative(oft.solve(problem, g, oft.Quadrature(dt, 10 * dt, 60.0)).dense(), exact)
        for dt in (0.02, 0.01)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_fd2_is_second_order_in_the_spacing():
    def centre(n, laplacian):
        return oft.solve(*example_two(n, laplacian)).dense()[n // 2, n // 2]

    errors = [abs(centre(n, "fd2") - centre(63, "spectral")) for n in (127, 255)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("function", [oft.Power(-0.25), oft.InverseSqrt(), oft.Power(-1.0)], ids=str)
def test_powers_match_the_matrix_function(function):
    m, _ = rough((24,))
    g = np.sin(np.linspace(0, np.pi, 26)[1:-1]) ** 3
    problem = oft.Helmholtz(oft.Grid(24, 0.2), m + 0.3j, 2.0, laplacian="fd2")
    exact = (
        scipy.linalg.fractional_matrix_power(fd2_matrix(m + 0.3j, 2.0, (0.2,)).toarray(), function.exponent)
        @ g
    )
    assert relative(oft.apply(function, problem, g, oft.Quadrature(0.002, 0.02, 40.0)).dense(), exact) < 1e-4


def test_fresnel_weights_do_not_cancel_late_in_a_fine_march():
    times = oft.Quadrature(1e-3, 1e-3, 100.0).times
    sine, cosine = scipy.special.fresnel(np.sqrt(2 * times[-1] / np.pi))
    weights = power_weights(times, 0.5)
    assert weights.sum() == pytest.approx(np.sqrt(-2j) * (cosine + 1j * sine), rel=1e-11)
    a, b = times[-2:]
    last = scipy.integrate.quad(
        lambda t: np.exp(1j * t) / np.sqrt(t) * (t - a) / (b - a), a, b, complex_func=True
    )[0]
    assert weights[-1] == pytest.approx(np.sqrt(-1j / np.pi) * last, rel=1e-9)


@given(st.floats(1e-3, 0.1), st.floats(1, 20), st.floats(5, 200))
def test_the_time_grid_has_the_steps_asked_for(dt0, factor, t_final):
    times = oft.Quadrature(dt0, dt0 * factor, t_final).times
    assert times[0] == 0 and times[1] == pytest.approx(dt0)
    assert times[-2] < t_final <= times[-1] * (1 + 1e-9)
    assert times[-1] - times[-2] == pytest.approx(dt0 * factor, rel=factor * dt0 / t_final + 1e-9)


def test_no_absorption_in_a_closed_box_is_a_failure():
    problem, g = example_two(24, m=lambda grid: 3.0)
    with pytest.raises(oft.SolveError, match="never decays"):
        oft.solve(problem, g, oft.Quadrature(0.1, 0.5, 20.0))


def test_dense_gradient_in_medium_wavenumber_source_and_kernel():
    m, g = rough((10, 8))
    grid, method = oft.Grid((10, 8), 0.3), oft.Quadrature(0.05, 0.2, 12.0)

    def loss(p):
        problem = oft.Helmholtz(grid, m + p[0] * m.real**2 + 1j * p[1], 2 + p[2])
        kernel = oft.Kernel(lambda t: jnp.exp(-(0.5 + p[4]) * t))
        return jnp.sum(jnp.abs(oft.apply(kernel, problem, g + p[3] * m, method).dense()) ** 2)

    p, both = np.full(5, 0.1), jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(
        both(p)[1], [central(lambda p: both(p)[0], p, e) for e in np.eye(5)], rtol=1e-6
    )


def test_a_gradient_in_a_varying_medium_keeps_far_fewer_fields_than_steps():
    (problem, g), method = example_two(63, m=bump()), oft.Quadrature(0.02, 0.05, 100.0)

    def energy(m):
        solution = oft.solve(oft.Helmholtz(problem.grid, m, 2.0), g.dense(), method, throw=False)
        return jnp.sum(abs(solution.dense()) ** 2)

    m = problem.m.dense()
    reserved = jax.jit(jax.grad(energy)).lower(m).compile().memory_analysis().temp_size_in_bytes
    assert reserved < m.nbytes * len(method.times) / 2
