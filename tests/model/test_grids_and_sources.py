import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jax_oft as oft
from jax_oft.model.boundaries import per_side
from jax_oft.model.domain import domain_of
from jax_oft.model.hankel import hankel
from jax_oft.model.interpolation import deltas, sample, stencil
from jax_oft.transform.dst import Standing
from tests.references import central, relative, second_difference

DOMAIN = domain_of(
    oft.Grid((9, 30), (0.2, 0.1), (-1, 0)), per_side([oft.Periodic(), (oft.Dirichlet(), oft.Neumann())], 2)
)
SAMPLE, DELTAS = jax.jit(sample, static_argnums=0), jax.jit(deltas, static_argnums=0)


@pytest.mark.parametrize("dirichlet", [(True, True), (True, False), (False, True), (False, False)])
def test_bases_diagonalise_the_second_difference_by_matrix_and_by_fft(dirichlet):
    basis, x = Standing(13, dirichlet), np.random.default_rng(0).normal(size=(13, 2)) + 1j
    modes = basis.matrix()
    second = second_difference(13, 1.0, ["dirichlet" if end else "neumann" for end in dirichlet])
    np.testing.assert_allclose(
        modes.T @ second @ modes, np.diag(-4 * np.sin(basis.angles(float) / 2) ** 2), atol=1e-13
    )
    forward, inverse = jax.jit(lambda x: (basis.forward_fft(x, 0), basis.inverse_fft(x, 0)))(x)
    assert relative(forward, modes.T @ x) < 1e-13 and relative(inverse, modes @ x) < 1e-13
    assert not all(dirichlet) or relative(forward, scipy.fft.dst(x, 1, axis=0, norm="ortho")) < 1e-13


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("phase", [1, np.exp(0.3j), np.exp(1.5j)])
def test_hankel_matches_scipy(order, phase):
    z = np.geomspace(1e-4, 300, 500) * phase
    np.testing.assert_allclose(hankel(order, z), scipy.special.hankel1(order, z), rtol=1e-9)


@given(st.floats(-3, 3), st.floats(-0.1, 2.95))
def test_sampling_is_accurate_up_to_walls_and_adjoint_to_a_point_source(x, y):
    def mode(x, y):
        return np.exp(2j * np.pi * 2 * x / 1.8) * np.sin(7.5 * np.pi * (y + 0.1) / 3.05)

    field = mode(-1 + 0.2 * np.arange(9)[:, None], 0.1 * np.arange(30))
    value = SAMPLE(DOMAIN, field[None], np.array([[x, y]]))[0, 0]
    assert abs(value - mode(x, y)) < 1e-6
    assert abs(np.sum(DELTAS(DOMAIN, np.array([[x, y]]), np.ones(1, complex)) * field) * 0.02 - value) < 1e-13


def test_shapes_have_their_area_orientation_and_derivatives():
    grid = oft.Grid.centered((64, 48), (0.08, 0.1))
    x, y = grid.axes
    ellipse, box = (
        oft.ellipse(grid, (0.3, -0.2), (1.5, 0.5), angle=0.5),
        oft.box(grid, (0.3, -0.2), (2.0, 1.0)),
    )
    assert [ellipse.sum() * 0.008, box.sum() * 0.008] == pytest.approx([np.pi * 0.75, 2], rel=3e-3)
    moment = np.sum(ellipse * np.outer(x - 0.3, y + 0.2)) / ellipse.sum()
    assert moment == pytest.approx((1.5**2 - 0.5**2) / 8 * np.sin(1.0), rel=0.01)

    @jax.jit
    def weighted(p):
        return jnp.sum(
            (oft.disc(grid, p[:2], p[2]) + oft.box(grid, p[:2], p[2], p[3]))
            * jnp.outer(jnp.sin(x + 1), jnp.cos(2 * y))
        )

    p = np.array([0.2, 0.1, 0.9, 0.3])
    np.testing.assert_allclose(jax.grad(weighted)(p), [central(weighted, p, e) for e in np.eye(4)], rtol=1e-6)


def test_attenuation_gives_that_decay():
    m, kappa = oft.from_speed(2000.0, 10.0, attenuation=1e-3, reference=1500.0)
    assert complex(kappa * np.sqrt(m)) == pytest.approx(2 * np.pi * 10 / 2000 + 1e-3j)
    assert [complex(x) for x in oft.from_index(1.5 + 0.1j, 0.5)] == pytest.approx([2.24 + 0.3j, 4 * np.pi])
    with pytest.raises(ValueError, match="25% of the speeds are zero"):
        oft.from_speed(np.array([1.0, 0, 1, 1]), 1.0)


def test_a_sized_layer_is_thick_in_the_longest_wavelength_at_the_edge():
    m = np.full((8, 8), 4.0)
    m[0, 3], m[4, 4] = 0.25, 0.01
    assert oft.Absorbing.sized_for(oft.Grid((8, 8), 0.125), m, 2 * np.pi).cells == 96


def test_a_point_that_crosses_a_sample_moves_only_a_slot_of_no_weight():
    """So indices and weights still agree if compiled code rounds the point two ways."""
    axis = domain_of(oft.Grid(80, 1.0), per_side(oft.Absorbing(), 1)).axes[0]
    (below, weights), (above, _) = (stencil(axis, np.arange(80) + side, float) for side in (-1e-12, 1e-12))
    assert (below != above).any() and np.abs(weights[below != above]).max() < 1e-15


@pytest.mark.parametrize("throw", [True, False])
def test_receivers_on_the_samples_read_the_samples(throw):
    grid = oft.Grid(80, 1 / 2.6)
    solution = oft.solve(oft.Helmholtz(grid, 1.0, 4.0, oft.Absorbing()), oft.PointSource([0.9]), throw=throw)
    assert np.allclose(solution.at(grid.axes[0][15:, None]), solution.dense()[15:], atol=1e-10)
