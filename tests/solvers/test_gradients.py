import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU, rough
from tests.references import central, relative

TIGHT = oft.Resolvent(1e-12)
SLOW = pytest.mark.slow
BOUNDARIES = {
    "walls": lambda ndim: [oft.Periodic(), (oft.Dirichlet(), oft.Neumann()), oft.Neumann()][:ndim],
    "absorbing": lambda ndim: oft.Absorbing(6),
    "pml": lambda ndim: [oft.PML(6)] * (ndim - 1) + [(oft.Dirichlet(), oft.PML(6))],
    "free": lambda ndim: oft.FreeSpace(),
}


def make_loss(name, ndim):
    """Parameters: Re m, Im m, kappa, the source's amplitude and position, and a receiver's position."""
    shape = (10, 9, 8)[:ndim]
    grid, pattern = oft.Grid(shape, 0.15), rough(shape)[0].real - 1

    def loss(p):
        m = 1 + 0.3j * (name == "walls") + p[0] * pattern + 1j * p[1] * pattern**2
        problem = oft.Helmholtz(grid, m, TAU + p[2], BOUNDARIES[name](ndim))
        source = oft.PointSource(jnp.array([[0.31] * ndim, [0.6] * ndim]) + p[4], 1 + p[3])
        points = jnp.array([[0.93] * ndim, [4.0 if name == "free" else 0.1] * ndim]) + p[5]
        return jnp.sum(jnp.abs(oft.solve(problem, source, TIGHT, throw=False).at(points) - 1) ** 2)

    return loss


# A step into Im m < 0 would be refused, so zero contrast varies the other parameters.
POINTS = [(np.array([0.3, 0.2, 0, 0, 0, 0]), np.eye(6)), (np.zeros(6), np.eye(6)[[0, 2, 3, 4, 5]])]


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=SLOW)])
@pytest.mark.parametrize("name", [x if x == "pml" else pytest.param(x, marks=SLOW) for x in BOUNDARIES])
def test_grad_jvp_and_hessian_vector_product_match_central_differences(name, ndim):
    both = jax.value_and_grad(make_loss(name, ndim))
    run = jax.jit(lambda p, e: jax.jvp(both, (p,), (e,)))

    def differences(p, e, part):
        return central(lambda p: run(p, e)[0][part], p, e)

    for p, directions in POINTS:
        e = directions.T @ np.arange(1.0, len(directions) + 1) / 10
        (_, gradient), (slope, product) = run(p, e)
        np.testing.assert_allclose(
            directions @ gradient, [differences(p, d, 0) for d in directions], rtol=1e-5
        )
        assert slope == pytest.approx(differences(p, e, 0), rel=1e-5)
        assert relative(product, differences(p, e, 1)) < 1e-5


def adjoint_is_harder(throw):
    """A zero source needs no steps, and the adjoint of a linear loss needs many."""
    m, g = rough((12, 10))
    problem = oft.Helmholtz(oft.Grid(m.shape, 0.1), m, 4.0)
    return jax.grad(
        lambda a: oft.solve(problem, a * g, oft.Resolvent(max_steps=4), throw=throw).dense()[3, 3].real
    )


def test_a_failed_adjoint_is_reported():
    assert np.isnan(jax.jit(adjoint_is_harder(False))(0.0))
    with pytest.raises(RuntimeError, match="adjoint or tangent solve"):
        jax.jit(adjoint_is_harder(True))(0.0).block_until_ready()


@pytest.mark.parametrize("name", ["pml", pytest.param("free", marks=SLOW)])
def test_the_adjoint_takes_about_as_many_steps_and_no_more_memory(name):
    grid = oft.Grid.centered((24, 24), 0.15)
    m = 1 + 0.6 * oft.disc(grid, (0.1, 0), 0.9)

    def solve(m, max_steps):
        problem = oft.Helmholtz(grid, m, TAU, oft.PML() if name == "pml" else oft.FreeSpace())
        return oft.solve(
            problem, oft.PointSource([-1.4, 0.2]), oft.Resolvent(max_steps=max_steps), throw=False
        )

    def gradient(max_steps):
        return jax.jit(jax.grad(lambda m: solve(m, max_steps).at([[1.3, -0.6]])[0].real)).lower(m).compile()

    few = gradient(int(1.25 * solve(m, None).steps))
    assert np.isfinite(few(m)).all()
    if name == "pml":
        assert (
            gradient(10**6).memory_analysis().temp_size_in_bytes == few.memory_analysis().temp_size_in_bytes
        )


@pytest.mark.parametrize(("name", "cusolver"), [*[(name, None) for name in BOUNDARIES], ("pml", 11701)])
def test_solves_and_gradients_lower_for_cuda(name, cusolver, monkeypatch):
    if cusolver:
        monkeypatch.setattr(
            "jax._src.lax.linalg.cuda_versions", SimpleNamespace(cusolver_get_version=lambda: cusolver)
        )
        jax.clear_caches()
    # JAX lowers `eig` for CUDA, but does not promise that the call keeps its form between versions.
    unpromised = [
        jax.export.DisabledSafetyCheck.custom_call(call)
        for call in ("cuhybrid_eig_comp", "cusolver_geev_ffi")
        if name == "pml"
    ]
    both = jax.jit(jax.value_and_grad(make_loss(name, 2)))
    exported = jax.export.export(both, platforms=["cuda"], disabled_checks=unpromised)(np.zeros(6))
    assert ("cusolver_geev_ffi" in exported.mlir_module()) == bool(cusolver)
    assert exported.platforms == ("cuda",) and not re.search(
        r"custom_call @\w*(callback|lapack)", exported.mlir_module()
    )


@SLOW
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_hold_over_several_frequencies(outer):
    (m, g), grid = rough((6, 5)), oft.Grid((6, 5), 0.1)

    def loss(a, compression=None):
        problem = oft.Helmholtz(grid, a * m, np.array([3.0, 4.0]))
        return jnp.sum(jnp.abs(oft.solve(problem, g, TIGHT, compression, throw=False).dense()) ** 2)

    slope = jax.jit(jax.grad(loss))
    assert jax.jit(outer(slope))(1.0) == pytest.approx(central(slope, 1.0, 1.0), rel=1e-6)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(outer(jax.grad(lambda a: loss(a, oft.CrossDEIM()))), 1.0)
