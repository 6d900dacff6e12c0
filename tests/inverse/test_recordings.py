"""From recordings to an image with no options, on data that our solver did not make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import segyio

import jax_oft as oft
from benchmarks import spoiled
from jax_oft.cli.main import run
from tests.io.samples import write_shots
from tests.references import (
    central,
    mie_ball,
    refocused_disc,
    relative,
    ricker,
    ring_data,
    scattered_by_disc,
    shot_records,
)

SLOW = pytest.mark.slow


def radii(plan, center=(0, 0)):
    return np.hypot(plan.grid.axes[0][:, None] - center[0], plan.grid.axes[1] - center[1])


def test_a_detector_inside_the_object_agrees_with_the_series_and_has_a_gradient():
    grid, center = oft.Grid.centered((40, 40), 0.08), np.array([0.3, -0.2])
    detector = oft.Detector([0.0, 2.0], 31, 0.2, 0.4)

    @jax.jit
    def image(contrast):
        m = 1.7 + contrast * oft.disc(grid, center, 1.0)
        return detector(oft.solve(oft.Helmholtz(grid, m, 5.0, oft.FreeSpace(1.7)), detector.sources))

    for view, phi in zip(image(0.3), (0.0, 2.0), strict=True):
        t, s = center @ [np.cos(phi), np.sin(phi)], center @ [-np.sin(phi), np.cos(phi)]
        assert (
            relative(view - 1, refocused_disc(0.2 * np.arange(-15, 16) - t, 0.4 - s, 5.0, 1.0, 2.0, 1.7) - 1)
            < 2e-3
        )

    def intensity(contrast):
        return jnp.sum(jnp.abs(image(contrast)) ** 4)

    assert jax.grad(intensity)(0.3) == pytest.approx(central(intensity, 0.3, 1.0, 1e-3), rel=1e-4)


@SLOW
def test_a_detector_in_3d_agrees_with_the_series_behind_a_ball():
    grid, detector = oft.Grid.centered((24,) * 3, 0.1), oft.Detector([0.7], (5, 4), 0.5, 12.0)
    problem = oft.Helmholtz(grid, 1 + 0.2 * oft.ball(grid, (0, 0, 0), 0.8), 6.0, oft.FreeSpace())
    t, z = np.meshgrid(0.5 * np.arange(-2, 3), 0.5 * np.arange(-1.5, 2), indexing="ij")
    exact = mie_ball(np.c_[np.full(20, 12.0), t.ravel(), z.ravel()], 6.0, 0.8, 1.2) * np.exp(-72j)
    # The series also has evanescent waves, which a detector leaves out. They are 1% of it here.
    assert relative(detector(oft.solve(problem, detector.sources)).ravel() - 1, exact) < 2e-2


@SLOW
@pytest.mark.parametrize(("unit", "index", "defocus"), [(1e-6, 1.41, 0.0), (1.0, 1.27, 0.25)])
def test_a_sinogram_whose_phase_wraps(tmp_path, unit, index, defocus):
    angles, center, across = np.arange(12) * np.pi / 6, np.array([0.6, -0.3]), 0.15 * np.arange(-45, 46)
    views = [
        refocused_disc(
            across - center @ [np.cos(a), np.sin(a)],
            -center @ [-np.sin(a), np.cos(a)],
            4 * np.pi,
            2.0,
            index**2,
            1.34**2,
        )
        for a in angles
    ]
    lengths = {"pixel": 0.15 * unit, "distance": defocus * unit, "wavelength": 0.5 * unit}
    np.savez(tmp_path / "a.npz", sinogram=views, angles=angles, medium_index=1.34, **lengths)
    assert run(["fit", str(tmp_path / "a.npz"), "--steps", "25", "--out", str(tmp_path / "b.npz")]) == 0
    result = np.load(tmp_path / "b.npz")
    r = np.hypot(result["x"][:, None] / unit - center[0], result["y"] / unit - center[1])
    assert result["misfit"] < 3e-4
    assert np.abs(result["index"][r < 1.7] - index).mean() < 0.003
    assert np.abs(result["index"][r > 2.3] - 1.34).mean() < 0.002


def ring_scan(path, gains):
    """Line sources around a disc of radius 25 mm in water, by the series."""
    arrays = ring_data(64, 1, 4e5, 1540.0)
    places = {name: arrays[name] + [0.5, 0.1] for name in ("sources", "receivers")}
    np.savez(path, **arrays | places | {"data": arrays["data"] * gains[:, None]})
    return oft.io.read_measurements(path)


NO_TRIALS = {"loss": "none", "spreading": "2d", "smoothing": 0}
IN_TM = {"polarisation": "tm", "time_convention": "physics"}
GAINS = np.random.default_rng(0).normal(size=(64, 2)) @ [1, 1j]


@SLOW
def test_unknown_gains_are_noticed_and_known_ones_are_kept(tmp_path):
    with pytest.warns(UserWarning, match="gains are taken as unknown"):
        assert oft.plan_fit(ring_scan(tmp_path / "a.npz", GAINS), **NO_TRIALS).loss.unknown_amplitudes
    assert not oft.plan_fit(ring_scan(tmp_path / "a.npz", np.ones(64)), **NO_TRIALS).loss.unknown_amplitudes


@SLOW
def test_a_ring_of_transducers(tmp_path):
    plan = oft.plan_fit(ring_scan(tmp_path / "a.npz", GAINS), unknown_amplitudes=True)
    speed, r = plan.values(plan.run(progress=False).m), radii(plan, (0.5, 0.1))
    assert np.abs(speed[r < 0.022] - 1540).mean() < 5 and np.abs(speed[r > 0.028] - 1500).mean() < 3


@SLOW
@pytest.mark.parametrize(("m", "metal"), [(1e4j, True), (2.5, False), (1.5 + 1j, False)])
def test_metal_is_told_from_a_dielectric(m, metal):
    assert ("metal" in str(oft.plan_fit(rod(m), **IN_TM))) == metal


def rod(m):
    """Of radius 1, off the centre."""
    arrays = scattered_by_disc([0.4, 1.0, 1.8, 2.6], 12, 48, m, (2.0, -1.0))
    sources = oft.PlaneWave(arrays.pop("directions"))
    return oft.io.Measurements(oft.Experiment(sources, **arrays))


@SLOW
def test_a_metal_rod_has_its_size():
    plan = oft.plan_fit(rod(1e4j), **IN_TM)
    contrast, r = np.abs(plan.run(progress=False).m - 1), radii(plan, (2, -1))
    found = contrast > contrast.max() / 10
    assert found[r < 0.8].all() and not found[r > 1.4].any()


@SLOW
def test_shots_fit_and_resume_across_a_change_of_grid(tmp_path):
    x, z = np.ogrid[0:2001:20, 0:1001:20]
    start = 1600 + 0.5 * z + 0 * x
    truth = start + 150 * np.exp(-((x - 900) ** 2 + (z - 350) ** 2) / 150**2)
    sources, receivers = (
        np.c_[np.arange(100, 2000, step), np.full(len(range(100, 2000, step)), 40)] for step in (300, 40)
    )
    traces = shot_records(truth, 20, sources, receivers, 6.0, 0.003, 800)[..., ::4]
    rows = np.repeat(sources, len(receivers), 0), np.tile(receivers, (len(sources), 1))
    write_shots(tmp_path / "a.sgy", traces.reshape(-1, 200), *rows, 0.012)
    options = {
        "start": start,
        "quantity": "speed",
        "extent": [[0, 2000], [0, 1000]],
        "band": (4, 9),
        "spacing": 20,
        "steps": 8,
    }
    plan = oft.plan_fit(oft.io.read_measurements(tmp_path / "a.sgy"), fixed_above=100, **options)
    assert plan.stages[0].grid != plan.grid

    def kill(row):
        if row["stage"] == 0 and row["step"] == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        plan.run(checkpoint=tmp_path / "c.npz", progress=kill)
    result = plan.run(checkpoint=tmp_path / "c.npz", progress=False)
    assert relative(result.m, plan.run(progress=False).m) < 1e-5
    x, z = plan.grid.axes[0][:, None], plan.grid.axes[1]
    change = plan.values(result.m) - plan.values()
    assert change.max() > 50 and np.hypot(x - 900, z - 350).ravel()[change.argmax()] < 80
    assert relative(change, truth - start) < 0.85
    assert not change[:, z < 100].any()


@SLOW
@pytest.mark.parametrize(
    ("name", "share", "trusted"),
    [
        ("survey three flaws", 34 / 44, True),
        ("streamer clean", 38 / 44, True),
        ("survey clocks 20 ms", np.inf, False),
        ("survey Q 20, unmodelled", np.inf, False),
    ],
)
def test_a_flawed_survey_is_right_or_not_trusted(data, name, share, trusted):
    found, verdict = spoiled.run(name)
    assert found < share and verdict == trusted


def line_of_shots(folder, sideways, height):
    x = np.linspace(0, 2000, 21)
    stations = np.c_[x, sideways * np.sin(np.pi * x / 2000), np.full(21, -height)]
    rows = np.repeat(stations[1::6], 21, 0), np.tile(stations, (4, 1))
    traces = ricker(0.008 * np.arange(300) - np.abs(rows[0] - rows[1])[:, :1] / 1600, 8.0)
    write_shots(folder / "a.sgy", traces, *(own[:, ::2] for own in rows), 0.008, elevations=True)
    with segyio.open(folder / "a.sgy", "r+", ignore_geometry=True) as file:
        for header, source, receiver in zip(file.header, *rows, strict=True):
            header.update({segyio.su.sy: round(10 * source[1]), segyio.su.gy: round(10 * receiver[1])})
    options = {"start": np.full((11, 5), 1600.0), "quantity": "speed", "free_surface": False, **NO_TRIALS}
    with pytest.warns(UserWarning) as said:
        plan = oft.plan_fit(
            oft.io.read_measurements(folder / "a.sgy"), extent=[0, 2000, -140, 460], **options
        )
    return np.asarray(plan.loss.experiment.receivers), " ".join(str(warning.message) for warning in said)


@SLOW
def test_a_bowed_line_is_projected_and_high_ground_is_above_the_datum(tmp_path):
    receivers, said = line_of_shots(tmp_path, 25, 120)
    assert np.allclose(receivers, np.c_[np.linspace(0, 2000, 21), np.full(21, -120)]) and "projected" in said
    assert (
        oft.io.read_measurements(tmp_path / "a.sgy", elevations="up").traces.receivers[:, 1] == -120
    ).all()


def test_two_boreholes_are_not_taken_for_a_ring(data):
    measured, start = (
        oft.io.read_measurements(data / "seismic/small_crosshole.npz"),
        np.load(data / "seismic/small_crosshole_start.npy"),
    )
    plan = oft.plan_fit(
        measured, start=start, quantity="speed", band=(12, 26), free_surface=False, **NO_TRIALS
    )
    assert plan.fixed is None and "ring" not in str(plan)
