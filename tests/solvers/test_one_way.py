import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.references import bead_images, central, mie_disc, relative

K = 2 * np.pi
GRID = oft.Grid.centered((44, 40), 0.16)
SHAPE = oft.disc(GRID, (0, 0), 2.6)


def problem(contrast):
    return oft.Helmholtz(GRID, 1 + contrast * SHAPE, K, oft.FreeSpace())


@pytest.mark.parametrize("contrast", [0.04, -0.03 + 0.02j])
def test_the_sweep_agrees_with_the_series_in_any_direction_and_gives_its_true_residual(contrast):
    angles = np.radians([0, 30, 100, 200, 285])
    waves, ahead = (
        oft.PlaneWave(np.c_[np.cos(angles), np.sin(angles)]),
        np.c_[np.full(5, 6.0), np.linspace(-2, 2, 5)],
    )
    solution = oft.solve(problem(contrast), waves, oft.OneWay())
    for n, (c, s) in enumerate(np.asarray(waves.waves.vectors[:, 0])):
        found = solution.at(ahead @ [[c, s], [-s, c]], True)[n]
        assert relative(found, mie_disc(ahead, K, 2.6, 1 + contrast)) < 0.02
    # The field of the secondary sources -V·v is the scattered one, but for the residual.
    again = oft.solve(problem(0 * contrast), -contrast * SHAPE * solution.dense()).dense()
    assert 1e-4 < relative(again, solution.dense(True)) < solution.residual.max() < 0.05


def test_a_strong_object_fails_and_names_the_exact_method():
    with pytest.raises(oft.SolveError, match="Use Resolvent"):
        oft.solve(problem(1.2), oft.PlaneWave([1.0, 0.0]), oft.OneWay())


@pytest.mark.parametrize(
    ("boundary", "source"),
    [(oft.FreeSpace(), oft.PointSource([0.0, 0.0])), (oft.FreeSpace(), np.ones(GRID.shape))],
)
def test_other_sources_are_refused(boundary, source):
    with pytest.raises(ValueError, match="Use Resolvent"):
        oft.solve(oft.Helmholtz(GRID, 1.0, K, boundary), source, oft.OneWay())


@pytest.mark.slow
def test_its_gradient_under_jit_vmap_and_devices():
    detector = oft.Detector([0.3, 2.0], 9, 0.3, illumination=[0.2, -0.4])

    def intensity(contrast):
        solution = oft.solve(problem(contrast), detector.sources, oft.OneWay(), devices=jax.devices())
        return jnp.sum(jnp.abs(detector(solution) - 1) ** 2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(intensity)))(
        np.array([0.03 - 1e-5, 0.03, 0.03 + 1e-5])
    )
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_a_fixed_camera_in_3d_agrees_with_the_series_and_has_a_gradient():
    grid, center, sines = (
        oft.Grid.centered((30, 30, 28), 0.16),
        np.array([0.3, -0.2, 0.1]),
        np.array([[0.5, -0.3]]),
    )
    detector, shape = oft.Detector(None, (7, 6), 0.4, 0.5, 0.85, sines), oft.ball(grid, center, 1.6)

    @jax.jit
    def image(index):
        m = 1.333**2 + (index**2 - 1.333**2) * shape
        return detector(
            oft.solve(oft.Helmholtz(grid, m, K, oft.FreeSpace(1.333**2)), detector.sources, oft.OneWay())
        )

    points = np.stack(np.meshgrid(0.4 * np.arange(-3, 4), 0.4 * np.arange(-2.5, 3), 0.5, indexing="ij"), -1)
    exact = bead_images(1.37, 1.6, center, np.c_[sines, np.sqrt(0.66)], points.reshape(-1, 3), 0.85)
    assert relative(image(1.37).reshape(1, -1) - 1, exact - 1) < 0.02
    assert jax.grad(lambda n: image(n).imag.sum())(1.37) == pytest.approx(
        central(image, 1.37, 1.0).imag.sum(), rel=1e-5
    )
