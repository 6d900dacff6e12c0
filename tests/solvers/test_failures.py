import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import rough

GRID = oft.Grid((12, 10), 0.1)
M, G = rough(GRID.shape)


def spoiled(x, value):
    x = x.copy()
    x[3, 4] = value
    return x


BAD_VALUES = [
    (spoiled(M, np.nan), 4.0, G, oft.Status.nonfinite_medium, "m or the background contains NaN"),
    (spoiled(M, np.inf), 4.0, G, oft.Status.nonfinite_medium, "m or the background contains NaN"),
    (M, 0.0, G, oft.Status.bad_kappa, "kappa must be positive"),
    (M, -1.0, G, oft.Status.bad_kappa, "kappa must be positive"),
    (M.conj(), 4.0, G, oft.Status.gain, "time convention"),
    (spoiled(M.real + 0j, 1 - 1e-3j), 4.0, G, oft.Status.gain, "time convention"),
    (M, 40.0, G, oft.Status.undersampled, "fewer than two points"),
    (M, 4.0, spoiled(G, np.nan), oft.Status.nonfinite_source, "source g"),
]


@jax.jit
def quietly(m, kappa, g):
    solution = oft.solve(oft.Helmholtz(GRID, m, kappa), g, throw=False)
    return solution.status, solution.dense()


@jax.jit
def loudly(m, kappa, g):
    return oft.solve(oft.Helmholtz(GRID, m, kappa), g).dense()


@pytest.mark.parametrize(
    ("m", "kappa", "g", "status", "words"), BAD_VALUES, ids=[case[3].name for case in BAD_VALUES]
)
def test_bad_values_raise_and_under_jit_become_a_status(m, kappa, g, status, words):
    with pytest.raises(ValueError, match=words):
        oft.solve(oft.Helmholtz(GRID, m, kappa), g)
    found, field = quietly(m, kappa, g)
    assert found == status and np.isnan(field).all()
    with pytest.raises(RuntimeError, match=words):
        loudly(m, kappa, g).block_until_ready()


def problem(boundary=oft.Dirichlet(), m=M):
    return oft.Helmholtz(GRID, m, 8.0, boundary)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: problem(m=M.T), "grid's shape.*transpose"),
        (lambda: oft.solve(problem(), G.T), "g must have the grid's shape"),
        (lambda: oft.solve(problem(), oft.PointSource([0.1, 0.1, 0.1])), "3 coordinates"),
        (lambda: oft.solve(problem(), oft.PointSource([5.0, 0.1])), "outside the grid"),
        (lambda: oft.solve(problem(), G).at([[0.1, -1.0]]), "outside the grid"),
        (lambda: oft.solve(problem(), G).at([[0.1, 0.1]], scattered=True), "Only FreeSpace"),
        (lambda: oft.solve(problem(), oft.PlaneWave([1.0, 0.0])), "needs boundary=FreeSpace"),
        (lambda: oft.solve(problem(oft.PML()), G, oft.Quadrature()), "use Absorbing"),
        (lambda: oft.solve(problem(oft.PML()), G, compression=oft.CrossDEIM()), "use Absorbing"),
        (lambda: oft.solve(problem(oft.PML(), M.astype(np.complex64)), G.astype(np.complex64)), "64-bit"),
        (lambda: problem([oft.FreeSpace(), oft.Dirichlet()]), "covers all sides"),
        (lambda: problem([(oft.Periodic(), oft.Neumann()), oft.Dirichlet()]), "both sides"),
        (lambda: problem(oft.PML), "must be an instance"),
        (lambda: oft.Resolvent(rtol=0), "rtol"),
        (lambda: oft.Quadrature(dt0=0.5, dtf=0.1), "dt0 ≤ dtf"),
        (lambda: oft.Power(0.5), "exponent"),
        (lambda: oft.CrossDEIM(0), "budget"),
    ],
)
def test_bad_arguments_name_the_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_starved_solve_says_so_and_keeps_its_work():
    method = oft.Resolvent(max_steps=12)
    with pytest.raises(oft.SolveError, match="max_steps") as failure:
        oft.solve(problem(), G, method)
    solution = failure.value.solution
    assert not solution.converged and 10 < solution.steps <= 12 and 1e-8 < solution.residual < 1
    with pytest.raises(RuntimeError, match="max_steps"):
        jax.jit(jax.grad(lambda a: oft.solve(problem(), a * G, method).dense().real.sum()))(
            1.0
        ).block_until_ready()


def test_a_tolerance_below_rounding_stalls_quickly():
    solution = oft.solve(
        problem(m=M.astype(np.complex64)), G.astype(np.complex64), oft.Resolvent(1e-12), throw=False
    )
    assert solution.status == oft.Status.stalled and solution.steps < 1000 and solution.residual < 1e-5


@pytest.mark.parametrize("kind", ["scalar", "array", "low-rank"])
def test_a_resonant_box_is_singular(kind):
    m = (np.pi / 1.3) ** 2 + (2 * np.pi / 1.1) ** 2
    resonant = oft.Helmholtz(GRID, np.full(GRID.shape, m) if kind == "array" else m, 1.0)
    with pytest.raises(oft.SolveError, match="singular"):
        oft.solve(resonant, G, compression=oft.CrossDEIM() if kind == "low-rank" else None)


@pytest.mark.parametrize(
    ("m", "kappa", "boundary", "words"),
    [
        (1.0, 25.0, oft.Dirichlet(), "coarse"),
        (1.0, 2.0, oft.Absorbing(64), "thin"),
    ],
)
def test_doubtful_problems_warn(m, kappa, boundary, words):
    with pytest.warns(oft.AccuracyWarning, match=words):
        oft.Helmholtz(GRID, m, kappa, boundary)


def test_a_traced_problem_warns_when_it_runs():
    with pytest.warns(oft.AccuracyWarning, match="coarse"):
        loudly(M, 17.0, G).block_until_ready()


def test_a_traced_receiver_outside_the_grid_is_never_a_number():
    solution = oft.solve(problem(), G, throw=False)
    assert np.isnan(
        jax.jit(lambda points: solution.at(points))(jnp.array([[0.3, 0.3], [0.3, 7.0]]))
    ).tolist() == [False, True]


def test_ctrl_c_within_the_factors_stays_an_interrupt(monkeypatch):
    problem, source = oft.Helmholtz(GRID, 1.0, 4.0, oft.PML(), "compact"), oft.PointSource([0.5, 0.5])
    oft.solve(problem, source, oft.Direct())

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jax_oft.linalg.host_solves._length", interrupted)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            oft.solve(problem, source, oft.Direct())
