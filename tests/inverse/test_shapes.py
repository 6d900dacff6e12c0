"""Fits of a shape's parameters, to data that come from series and boundary elements."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oft as oft
from tests.edge_references import boundary_elements, disc_series
from tests.references import circle

pytestmark = pytest.mark.slow
DIRECTIONS, RECEIVERS = circle(6), 5 * circle(32)


def experiment(field, kappas, noise):
    """`field(points, kappa, turn)` is that of a wave along x, with the object's coordinates times `turn`."""
    turns = [np.array([[c, -s], [s, c]]) for c, s in DIRECTIONS]
    data = np.array([[field(RECEIVERS @ turn, kappa, turn) for turn in turns] for kappa in kappas])
    rng = np.random.default_rng(0)
    data += (
        noise * np.std(data, (1, 2), keepdims=True) * (rng.normal(size=(*data.shape, 2)) @ [1, 1j]) / 2**0.5
    )
    return oft.Experiment(oft.PlaneWave(DIRECTIONS), RECEIVERS, np.array(kappas), data, scattered=True)


def disc_data(radius, **material):
    def field(points, kappa, turn):
        return disc_series(points, kappa, radius, center=np.array([0.1, -0.05]) @ turn, **material)

    return experiment(field, [3.0, 5.0], 0.02)


def test_a_fit_finds_the_outline_of_a_hard_polygon():
    true = np.array([[0.75, -0.1], [0.3, 0.6], [-0.55, 0.45], [-0.5, -0.4], [0.1, -0.3]])

    def field(points, kappa, turn):
        return boundary_elements(points, kappa, true @ turn, z=np.inf, panels=150)

    loss = oft.Loss(experiment(field, [2.0, 4.0, 7.0], 0.02), oft.Grid.centered((40, 40), 0.05))
    result = oft.fit(loss, oft.mix(oft.Polygon(0.4 * circle(5)), oft.Hard(), 1.0), progress=False)
    errors = np.linalg.norm(result.medium.shape.vertices - true, axis=1)
    assert errors.max() < 0.03 and result.misfit < 0.003 and result.m.shape == (40, 40)


class Rod(eqx.Module):
    center: jnp.ndarray
    radius: jnp.ndarray
    z: jnp.ndarray

    def __call__(self, grid):
        return oft.mix(oft.Disc(self.center, self.radius), oft.Impedance(self.z), 1.0)


@pytest.mark.parametrize(
    "optimizer", [None, oft.GaussNewton(), optax.adam(0.03)], ids=["lbfgs", "newton", "adam"]
)
def test_a_fit_finds_a_lined_rod_on_a_grid_that_is_too_coarse_for_elements(optimizer):
    loss = oft.Loss(disc_data(0.6, z=2 + 1j), oft.Grid.centered((12, 12), 0.2))
    start = Rod(jnp.zeros(2), jnp.array(0.45), jnp.array(1.5 + 0.5j))
    rod = oft.fit(loss, start, optimizer=optimizer, steps=40, progress=False).medium
    assert abs(rod.radius - 0.6) < 0.01 and abs(rod.z - (2 + 1j)) < 0.15
    assert np.allclose(rod.center, [0.1, -0.05], atol=0.01)


@pytest.mark.parametrize(("m", "polarisation"), [(1 + 1e8j, "tm"), (6.0, "te"), (2.0, "tm")])
def test_a_fit_finds_a_rod_of_any_material_and_resumes(m, polarisation, tmp_path):
    data = disc_data(0.4, m=m, density=m if polarisation == "te" else 1)
    loss = oft.Loss(data, oft.Grid.centered((32, 32), 0.05), polarisation=polarisation)
    start = oft.mix(oft.Disc((0.0, 0.0), 0.35), m, 1.0)
    first, again = (oft.fit(loss, start, checkpoint=tmp_path / "fit.npz", progress=False) for _ in range(2))
    assert (
        abs(first.medium.shape.radius - 0.4) < 0.004
        and again.medium.shape.radius == first.medium.shape.radius
    )
