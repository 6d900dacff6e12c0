"""Sinograms from exact series, with the faults of real instruments."""

import dataclasses

import numpy as np
import pytest

import jax_oft as oft
from jax_oft.cli.main import run
from jax_oft.recordings.editing.images import flattened
from tests.references import relative, scanned_bead, turning_cylinder

SLOW = pytest.mark.slow
CENTER = (0.5, -0.3)
EVEN = np.arange(30) * 2 * np.pi / 30


def measured(folder, arrays):
    np.savez(folder / "a.npz", **arrays)
    return oft.io.read_measurements(folder / "a.npz")


def core(plan, result, center, radius):
    points = np.stack(np.meshgrid(*plan.grid.axes, indexing="ij"), -1)
    return plan.values(result.m).real[np.linalg.norm(points - center, axis=-1) < 0.6 * radius].mean()


def test_the_golden_angle_is_read_and_degrees_are_not(tmp_path):
    arrays = turning_cylinder(1.36, 1.0, CENTER, 2.39996 * np.arange(12), pixels=24)
    assert measured(tmp_path, arrays).experiment.detector.angles[-1] == pytest.approx(11 * 2.39996)
    with pytest.raises(ValueError, match="degrees"):
        measured(tmp_path, arrays | {"angles": 30.0 * np.arange(12)})


def test_tilts_and_an_axis_off_the_centre_are_taken_out(tmp_path):
    arrays, rng = turning_cylinder(1.36, 4.0, CENTER, EVEN, offset=2.0), np.random.default_rng(0)
    tilts = np.exp(1j * (rng.uniform(-3, 3, (30, 1)) + rng.uniform(-0.03, 0.03, (30, 1)) * np.arange(96)))
    plan = oft.plan_fit(
        measured(tmp_path, arrays | {"sinogram": arrays["sinogram"] * tilts}),
        time_convention="physics",
        rotation="stated",
    )
    assert plan.loss.experiment.detector.offset == pytest.approx(0.5, abs=0.01)
    assert relative(plan.loss.experiment.data[0], arrays["sinogram"]) < 0.01


@pytest.mark.parametrize(("edge", "spread", "noise"), [(0.0, 0.0, 0.02), (0.3, 0.0, 0.02), (-1.0, 0.5, 0.0)])
def test_a_curved_background_is_taken_out_with_the_tilt(tmp_path, edge, spread, noise):
    arrays, rng, x = (
        turning_cylinder(1.36, 4.0, CENTER, EVEN),
        np.random.default_rng(0),
        np.linspace(-1, 1, 96),
    )
    images = arrays["sinogram"] + noise * rng.normal(size=(30, 96, 2)) @ [1, 1j]
    curved = images * np.exp(1j * (rng.normal(edge, spread, (30, 1)) * x**2 + 0.4 * x) + 0.2 * edge * x**2)
    found = flattened(measured(tmp_path, arrays | {"sinogram": curved}).experiment)[0].data[0]
    assert abs(np.angle(found / images)[:, 30:66].mean()) < 0.03


@SLOW
@pytest.mark.parametrize(
    ("index", "conjugate", "mask"), [(1.36, True, False), (1.306, False, False), (1.42, False, True)]
)
def test_a_cylinder_has_its_index_in_either_convention_and_with_a_mask(tmp_path, index, conjugate, mask):
    arrays, weights = (
        turning_cylinder(index, 4.0, CENTER, EVEN),
        np.tile((np.arange(96) != 40) | (not mask), (30, 1)),
    )
    images = np.where(weights, arrays["sinogram"].conj() if conjugate else arrays["sinogram"], -5)
    plan = oft.plan_fit(measured(tmp_path, arrays | {"sinogram": images, "weights": weights}), steps=24)
    result = plan.run(progress=False)
    assert result.trusted and core(plan, result, CENTER, 4.0) == pytest.approx(index, abs=1e-3)


@SLOW
def test_angles_that_count_the_other_way_do_not_turn_the_contrast(tmp_path):
    plan = oft.plan_fit(
        measured(tmp_path, turning_cylinder(1.36, 4.0, CENTER, EVEN) | {"angles": -EVEN}), steps=24
    )
    assert "Rotation: opposite" in str(plan) and "Time convention: exp(-iωt)" in str(plan)
    assert core(plan, plan.run(progress=False), CENTER, 4.0) == pytest.approx(1.36, abs=1e-3)


@SLOW
def test_a_false_minimum_of_a_strong_scatterer_is_not_trusted(tmp_path):
    arrays = turning_cylinder(1.59, 2.0, CENTER, EVEN)
    plan = oft.plan_fit(measured(tmp_path, arrays), time_convention="physics", rotation="stated", steps=24)
    with pytest.warns(oft.AccuracyWarning, match="too strongly for the one-way sweep"):
        assert not plan.run(progress=False).trusted


@SLOW
def test_wrong_angles_are_not_trusted(tmp_path):
    arrays = turning_cylinder(1.38, 2.0, (3.0, 0.0), EVEN)
    with pytest.warns(oft.AccuracyWarning, match="not trusted"):
        plan = oft.plan_fit(
            measured(tmp_path, arrays | {"angles": np.random.default_rng(0).permutation(EVEN)}),
            steps=12,
            extent=[[-6, 6], [-6, 6]],
        )
        assert not plan.run(progress=False).trusted


@SLOW
def test_scanned_phases_fit_and_resume_to_the_same_result(tmp_path):
    arrays = scanned_bead(1.38, 2.5, (0.8, 0.4))
    arrays["phase"] = np.unwrap(np.angle(arrays.pop("sinogram")))
    plan, path = oft.plan_fit(measured(tmp_path, arrays), steps=36), tmp_path / "c.npz"

    def kill(row):
        if (row["stage"], row["step"]) == (1, 3):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        plan.run(checkpoint=path, progress=kill)
    rows, again = [], oft.plan_fit(measured(tmp_path, arrays), steps=36, checkpoint=path)
    resumed, whole = again.run(checkpoint=path, progress=rows.append), plan.run(progress=False)
    assert (
        rows[0]["step"] == 4
        and relative(resumed.m, whole.m) < 1e-6
        and resumed.held_out_misfit == pytest.approx(whole.held_out_misfit)
    )
    assert core(plan, whole, (0.8, 0.4), 2.5) == pytest.approx(1.38, abs=0.0047)


@SLOW
def test_a_scanned_bead_in_3d_from_the_command(tmp_path):
    np.savez(tmp_path / "a.npz", **scanned_bead(1.4, 1.2, (0.4, -0.3, 0.2), views=12, pixels=32))
    assert run(["fit", str(tmp_path / "a.npz"), "--steps", "12", "--out", str(tmp_path / "b.npz")]) == 0
    result = np.load(tmp_path / "b.npz")
    x, y, z = np.ix_(result["x"] - 0.4, result["y"] + 0.3, result["z"] - 0.2)
    assert result["trusted"] and result["index"][x**2 + y**2 + z**2 < 0.5].mean() == pytest.approx(
        1.4, abs=0.0067
    )


@pytest.fixture(scope="module")
def small_plan(tmp_path_factory):
    """With too few views to hold any out, so that nothing is tried."""
    arrays = turning_cylinder(1.36, 1.5, (0.0, 0.0), np.array([0.0, 1.2]), pixels=32)
    return oft.plan_fit(measured(tmp_path_factory.mktemp("views"), arrays), steps=8, spacing=0.2)


def test_a_small_sinogram_fits_and_heeds_its_tolerance(small_plan):
    result = small_plan.run(progress=False)
    assert result.misfit < 0.01 and core(small_plan, result, (0, 0), 1.5) == pytest.approx(1.36, abs=0.006)
    loose = dataclasses.replace(small_plan, steps=60, tolerance=0.3).run(progress=False)
    assert "converged" in loose.reasons and len(loose.history) < 60


@SLOW
@pytest.mark.filterwarnings("ignore:The fitted medium is not trusted")
def test_the_passes_use_every_penalty(small_plan):
    def roughness(weight):
        penalties = [*small_plan.loss.penalties, oft.Smoothness(weight)]
        plan = dataclasses.replace(small_plan, loss=dataclasses.replace(small_plan.loss, penalties=penalties))
        return float(oft.Smoothness(1.0)(plan.run(progress=False).m, plan.grid))

    plain, smooth, flat = map(roughness, (0.0, 3.0, 1e6))
    assert 1e-3 * plain < smooth < 0.6 * plain and flat < 1e-6 * plain


def test_what_the_passes_cannot_use_is_named(small_plan):
    with pytest.raises(ValueError, match="no sigma.*your own loss"):
        dataclasses.replace(small_plan, loss=dataclasses.replace(small_plan.loss, sigma=0.1)).run()
