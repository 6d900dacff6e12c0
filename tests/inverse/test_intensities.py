"""Images with no phase, and a detector whose distance is a parameter."""

import jax
import numpy as np
import pytest

import jax_oft as oft
from tests.inverse.test_microscopes import CENTER, core, measured
from tests.references import bead_images, central, relative, turning_cylinder

SLOW = pytest.mark.slow
ANGLES = np.arange(40) * 2 * np.pi / 40


def without_phase(arrays, noise=0.01):
    intensity = np.abs(arrays.pop("sinogram")) ** 2
    return arrays | {"intensity": intensity + noise * np.random.default_rng(0).normal(size=intensity.shape)}


def test_intensities_must_be_real_and_relative_to_the_incident_wave(tmp_path):
    arrays = without_phase(turning_cylinder(1.36, 1.0, CENTER, ANGLES[:4], pixels=24))
    with pytest.raises(ValueError, match="Divide it by an image with no object"):
        measured(tmp_path, arrays | {"intensity": 900 * arrays["intensity"]})
    with pytest.raises(ValueError, match="intensity must be the real"):
        measured(tmp_path, arrays | {"intensity": arrays["intensity"] + 0j})
    with pytest.raises(ValueError, match="leave out `smoothing`"):
        oft.plan_fit(measured(tmp_path, arrays), smoothing=0.1)


@SLOW
@pytest.mark.parametrize("distance", [25.0, 0.0])
@pytest.mark.filterwarnings("ignore::jax_oft.AccuracyWarning")
def test_a_cylinder_has_its_index_from_afar_and_in_focus_is_right_or_not_trusted(tmp_path, distance):
    arrays = without_phase(turning_cylinder(1.36, 4.0, CENTER, ANGLES, pixels=160, distance=distance))
    plan = oft.plan_fit(measured(tmp_path, arrays), steps=None if distance else 40)
    result = plan.run(progress=False)
    is_right = abs(core(plan, result, CENTER, 4.0) - 1.36) < 0.05 * 0.027
    assert (is_right and result.trusted) if distance else (is_right or not result.trusted)


@SLOW
def test_a_ball_has_its_index_from_intensities(tmp_path):
    across, angles = 0.35 * (np.arange(40) - 19.5), ANGLES[::5] + 0.1
    points = np.stack(np.meshgrid(across, across, [8.0], indexing="ij"), -1).reshape(-1, 3)
    image = bead_images(1.37, 1.5, np.zeros(3), np.array([[0, 0, 1.0]]), points, 0.9).reshape(40, 40)
    optics = dict(angles=angles, pixel=0.35, distance=8.0, wavelength=1.0, medium_index=1.333, aperture=0.9)
    arrays = without_phase({"sinogram": np.tile(image, (len(angles), 1, 1))} | optics)
    plan = oft.plan_fit(measured(tmp_path, arrays), extent=[[-2.5, 2.5]] * 3)
    result = plan.run(progress=False)
    assert result.trusted and abs(core(plan, result, (0, 0, 0), 1.5) - 1.37) < 0.05 * 0.037


@SLOW
def test_a_traced_distance_gives_the_exact_image_and_its_derivative():
    grid = oft.Grid.centered((32, 32), 0.08)
    m = 1.333**2 + (1.36**2 - 1.333**2) * oft.disc(grid, [0.0, 0.0], 1.0)
    solution = oft.solve(
        oft.Helmholtz(grid, m, 2 * np.pi, oft.FreeSpace(1.333**2)), oft.PlaneWave([[0.0, 1.0]])
    )

    def exact(distance):
        return turning_cylinder(1.36, 1.0, (0, 0), [0.0], pixels=24, distance=distance)["sinogram"]

    def image(distance):
        return oft.Detector([0.0], 24, 0.25, distance, farthest=10.0)(solution)

    both = jax.jit(lambda distance: jax.jvp(image, (distance,), (1.0,)))
    value, slope = both(6.0)
    assert relative(value - 1, exact(6.0) - 1) < 0.01 and relative(slope, central(exact, 6.0, 1.0)) < 0.02
    assert np.isnan(both(11.0)[0]).all()
