import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from jax_oft import memory
from jax_oft.systems.bounded import factors
from tests.problems import TAU, rough
from tests.references import central, green, mie_disc, relative, sparse_lu

D, N, P = oft.Dirichlet(), oft.Neumann(), oft.Periodic()
SLOW = pytest.mark.slow
ANGLES = np.linspace(0, TAU, 48, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]


@pytest.mark.parametrize(("shape", "boundary"), [((37, 45), [(D, N), (N, D)]), ((20, 15), [(P, P), (N, D)])])
def test_fd2_agrees_with_sparse_lu(shape, boundary):
    (m, _), (_, g), spacing = rough(shape), rough((3, *shape)), (0.1, 0.07)
    problem = oft.Helmholtz(oft.Grid(shape, spacing), m, 4.0, boundary, "fd2")
    solution = oft.solve(problem, g, oft.Direct(1e-12))
    ends = [tuple(type(side).__name__.lower() for side in pair) for pair in boundary]
    assert relative(solution.dense(), np.array([sparse_lu(m, 4.0, spacing, one, ends) for one in g])) < 1e-11
    assert solution.steps.max() < 8


@pytest.mark.parametrize(
    ("laplacian", "boundary"),
    [
        ("spectral", oft.PML()),
        ("fd2", [oft.Absorbing(80), oft.PML()]),
        pytest.param("spectral", oft.FreeSpace(), marks=SLOW),
    ],
)
def test_the_factors_leave_the_answer_unchanged(laplacian, boundary):
    grid = oft.Grid.centered((30, 26), (0.07, 0.06))
    problem = oft.Helmholtz(grid, 1 + 0.8 * oft.disc(grid, 0.1, 0.5), TAU, boundary, laplacian)
    source = oft.PointSource([[-0.83, 0.21], [0.3, 0.6]])
    direct, iterated = (
        oft.solve(problem, source, how) for how in (oft.Direct(), oft.Resolvent(factor=False))
    )
    assert relative(direct.dense(), iterated.dense()) < 1e-6 and direct.steps.max() < 60


@pytest.mark.parametrize(
    ("layer", "wall", "dtype"),
    [
        (oft.PML(), None, np.float32),
        (oft.PML(), D, float),
        pytest.param(oft.Absorbing(), N, float, marks=SLOW),
    ],
    ids=str,
)
def test_compact_gives_the_greens_function_between_samples_and_far_away(layer, wall, dtype):
    grid, source = oft.Grid((100, 90), 0.2), np.array([3.07, 4.13])
    points = np.random.default_rng(0).uniform(6, 16, (100, 2))
    kappa = np.array([TAU, 0.7 * TAU], dtype)
    problem = oft.Helmholtz(
        grid, np.ones(grid.shape, dtype), kappa, [layer, (wall or layer, layer)], "compact"
    )
    values = oft.solve(problem, oft.PointSource(source)).at(points)
    sign, gap = {D: (-1, 0.4), N: (1, 0.2), None: (0, 0)}[wall]
    r, image = (np.linalg.norm(points - [source[0], y], axis=1) for y in (source[1], -gap - source[1]))
    assert values.dtype == np.result_type(dtype, 1j)
    for found, k in zip(values, kappa, strict=True):
        assert relative(found, green(r, k, 2) + sign * green(image, k, 2)) < 3e-3


def test_compact_is_close_to_spectral_on_marmousi(data):
    speed = np.fromfile(data / "marmousi2/marmousi_vp_20m_176x851.bin", "<f4").reshape(851, 176)[::2, ::2]
    grid, (m, kappa) = oft.Grid(speed.shape, 40.0), oft.from_speed(speed.astype(float), 6.0)
    compact, spectral = (
        oft.solve(oft.Helmholtz(grid, m, kappa, oft.PML(), laplacian), oft.PointSource([8510.0, 90.0]))
        for laplacian in ("compact", "spectral")
    )
    assert relative(compact.dense(), spectral.dense()) < 0.02 and spectral.steps < 25


@pytest.mark.parametrize(
    ("m", "staged"),
    [(4, False), *[pytest.param(m, True, marks=SLOW) for m in (4, -30 + 2j, 1 + 20j, 10 + 10j)]],
)
def test_a_slow_iteration_switches_to_the_factors(m, staged):
    grid = oft.Grid.centered((128, 128), 1 / 12)

    def solve(m):
        return oft.solve(oft.Helmholtz(grid, m, TAU, oft.FreeSpace()), oft.PlaneWave([1.0, 0.0]), throw=False)

    x = np.asarray(grid.axes[0])
    shape = oft.disc(grid, 0, 5.0) if m == 4 else np.clip(12 * (5 - np.hypot(x[:, None], x)) + 0.5, 0, 1)
    solution = (jax.jit(solve) if staged else solve)(1 + (m - 1 + 0j) * shape)
    assert solution.converged and solution.steps <= 150
    error = relative(solution.at(8 * CIRCLE, scattered=True), mie_disc(8 * CIRCLE, TAU, 5.0, m))
    assert error < (0.01 if m == 4 else 0.2)


def small_loss(laplacian, boundary, method, size=14):
    grid, pattern = oft.Grid((size, size - 2), 0.1), rough((size, size - 2))[0].real - 1

    def loss(p):
        m, kappa = 1 + p[0] * pattern + 1j * p[1] * pattern**2, (TAU + p[2]) * jnp.array([1, 0.8])
        problem = oft.Helmholtz(grid, m, kappa, boundary, laplacian)
        source = oft.PointSource(jnp.array([[0.31, 0.4], [0.6, 0.7]]) + p[3])
        return jnp.sum(jnp.abs(oft.solve(problem, source, method, throw=False).at([[0.93, 0.2]]) - 1) ** 2)

    return loss


@SLOW
@pytest.mark.parametrize(
    "case",
    [
        ("compact", oft.PML(6), oft.Direct(1e-12)),
        ("spectral", oft.FreeSpace(), oft.Direct(1e-12)),
        ("spectral", D, oft.Resolvent(1e-11), 40),
    ],
    ids=["compact", "free", "switching"],
)
def test_first_and_second_derivatives_match_differences(case):
    both = jax.value_and_grad(small_loss(*case))
    run, p, e = (
        jax.jit(lambda p, e: jax.jvp(both, (p,), (e,))),
        np.array([0.5, 0.02, 0, 0]),
        np.arange(1, 5) / 10,
    )
    (_, gradient), (_, product) = run(p, e)
    np.testing.assert_allclose(
        gradient, [central(lambda p: run(p, e)[0][0], p, d, 1e-6) for d in np.eye(4)], 1e-5
    )
    assert relative(product, central(lambda p: run(p, e)[0][1], p, e, 1e-6)) < 1e-5


@pytest.mark.parametrize(
    "boundary",
    [
        pytest.param([(N, oft.PML(6)), (oft.PML(14), D)], marks=SLOW),
        pytest.param([oft.Periodic(0.7), oft.Absorbing(14)], marks=SLOW),
        pytest.param([oft.Absorbing(5), (D, N)], marks=SLOW),
    ],
    ids=["walls", "bloch", "thin"],
)
@pytest.mark.filterwarnings("ignore::jax_oft.AccuracyWarning")
def test_work_within_a_window_of_each_point_gives_the_field_and_gradient_of_the_whole_grid(boundary):
    grid, (m, _) = oft.Grid((41, 33), 0.1), rough((41, 33))
    positions = np.array([[-0.04, -0.04], [4.04, 3.24], [2.0, 1.6], [1.13, 3.0], [2.899999, 0.37]])

    def loss(m, positions, *, in_halves):
        source = oft.PointSource(positions)
        source = 0.5 * source + 0.5 * source if in_halves else source
        v = oft.solve(oft.Helmholtz(grid, m, 4.0, boundary, "compact"), source, oft.Direct(1e-12)).dense()
        return jnp.sum(jnp.abs(v - 0.1) ** 2), v

    near, whole = (
        jax.jit(jax.grad(functools.partial(loss, in_halves=flag), (0, 1), has_aux=True))(m, positions)
        for flag in (False, True)
    )
    assert max(jax.tree.leaves(jax.tree.map(relative, near, whole))) < 1e-10


def test_a_gradient_factors_once_and_lowers_for_cuda(monkeypatch):
    loss, p = small_loss("compact", oft.PML(6), oft.Direct()), np.zeros(4)
    gradient = jax.jit(jax.grad(loss))
    calls, factorise = [], factors.factorise
    monkeypatch.setattr(factors, "factorise", lambda *x: calls.append(1) or factorise(*x))
    assert np.isfinite(gradient(p)).all() and len(calls) == 2  # One for each frequency.
    text = jax.export.export(gradient, platforms=["cuda"])(p).mlir_module()
    assert "getrf" in text and not re.search(r"custom_call @\w*(callback|lapack|hybrid)", text)


def test_kept_factors_serve_later_sources_under_jit_grad_and_vmap(monkeypatch):
    (m, g), grid, kappa = rough((2, 12, 10)), oft.Grid((12, 10), 0.1), np.array([3.0, 4.0])

    def factor(m):
        return oft.factor(oft.Helmholtz(grid, m, kappa, laplacian="fd2"))

    def exact(m):
        return np.array([[sparse_lu(m, k, grid.spacing, one) for one in g] for k in kappa])

    kept = jax.jit(factor)(m[0])
    monkeypatch.setattr(factors, "factorise", None)
    assert relative(kept.solve(g).dense(), exact(m[0])) < 1e-7
    monkeypatch.undo()
    slopes = jax.jit(jax.vmap(jax.grad(lambda a, m: factor(a * m).solve(g).dense().real.sum()), (None, 0)))(
        1.0, m
    )
    expected = [central(lambda a, m=one: exact(a * m).real.sum(), 1.0, 1.0) for one in m]
    np.testing.assert_allclose(slopes, expected, 1e-5)


GRID, G = oft.Grid((12, 10), 0.1), rough((12, 10))[1]


@jax.jit
def boxed(m):
    solution = oft.solve(oft.Helmholtz(GRID, m, 1.0, laplacian="fd2"), G, oft.Direct(), throw=False)
    return solution.status, solution.dense()


def mode(rows):
    return np.full(GRID.shape, 400 * (np.sin(np.pi / (rows + 1) / 2) ** 2 + np.sin(np.pi / 11) ** 2))


def test_a_resonant_box_and_nan_get_their_status_but_a_resonant_part_is_solved():
    assert boxed(mode(12))[0] == oft.Status.singular
    assert boxed(mode(12) * np.nan)[0] == oft.Status.nonfinite_medium
    status, field = boxed(mode(7))
    assert status == 0 and relative(field, sparse_lu(mode(7), 1.0, GRID.spacing, G)) < 1e-6


def test_factors_that_do_not_fit_are_refused_and_the_default_iterates(monkeypatch):
    problem = oft.Helmholtz(oft.Grid((301, 303), 0.1), np.ones((301, 303)), TAU, oft.PML())
    monkeypatch.setattr(memory, "available", lambda *_, **__: 8e7)

    def traced(method):
        return str(jax.make_jaxpr(lambda: oft.solve(problem, oft.PointSource([1.0, 1.0]), method).status)())

    with pytest.raises(MemoryError, match="Factoring"):
        traced(oft.Direct())
    assert "eig[" in traced(oft.Resolvent())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: oft.Helmholtz(oft.Grid((8, 8, 8), 0.1), 1.0, 1.0, D, "compact"), "needs a 2D grid"),
        (lambda: oft.Helmholtz(oft.Grid((8, 8), (0.1, 0.2)), 1.0, 1.0, D, "compact"), "one spacing"),
        (lambda: oft.Helmholtz(GRID, 1.0, 1.0, P, "compact"), "Periodic"),
        (
            lambda: oft.solve(oft.Helmholtz(GRID, 1.0, 1.0, D, "compact"), G, oft.Quadrature()),
            "neither Quadrature",
        ),
        (
            lambda: oft.solve(oft.Helmholtz(oft.Grid(8, 0.1), 1.0, 1.0), np.ones(8), oft.Direct()),
            "needs a 2D grid",
        ),
        (
            lambda: oft.solve(oft.Helmholtz(GRID, 1.0, 1.0), G, oft.Direct(), oft.CrossDEIM()),
            "no compression",
        ),
    ],
)
def test_what_it_cannot_take_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
