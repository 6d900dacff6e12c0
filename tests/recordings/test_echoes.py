"""Echoes of any kind are summed over their pairs."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.ndimage

import jax_oft as oft
from jax_oft.cli.main import run
from tests.references import circle


def echoes_of(points, speed=1500.0, frequency=2e6, count=12, delay=8e-6):
    """A pulse comes back from each point, with noise."""
    antennas = np.c_[np.linspace(-4e-3, 4e-3, count), np.zeros(count)] * speed / 1500
    t, traces = delay + np.arange(300) / (12 * frequency), 0
    for point in points:
        way = np.linalg.norm(antennas - point, axis=1) / speed
        late = (t - (way[:, None] + way)[..., None]) * frequency
        traces += np.exp(-(late**2)) * np.sin(2 * np.pi * late)
    traces += 0.1 * np.random.default_rng(0).normal(size=traces.shape)
    layout = dict(sources=antennas, receivers=antennas, dt=t[1] - t[0], t0=delay, speed=speed)
    return dict(traces=traces, scattered=True, **layout)


def brightest(file, count):
    """The positions of the highest peaks, from left to right."""
    echoes = file["echoes"]
    peaks = np.where(echoes == scipy.ndimage.maximum_filter(echoes, 15), echoes, 0)
    i, j = np.unravel_index(np.argsort(peaks, None)[-count:], peaks.shape)
    return np.c_[file["x"][i], file["y"][j]][np.argsort(i)]


@pytest.mark.parametrize("speed", [1500.0, 6000.0])
def test_two_points_are_found_and_called_edges_only(tmp_path, capsys, speed):
    points = np.array([[-2e-3, 9e-3], [1.5e-3, 12e-3]]) * speed / 1500
    np.savez(tmp_path / "a.npz", **echoes_of(points, speed))
    run(["fit", str(tmp_path / "a.npz"), "--out", str(tmp_path / "b.npz")])
    file = np.load(tmp_path / "b.npz")
    assert np.abs(brightest(file, 2) - points).max() < 0.25 * speed / 2e6
    assert not file["trusted"] and file["recovery"] < 0.05 and "edges only" in capsys.readouterr().out


@pytest.mark.parametrize("share", [0.55, 0.6, 1.6])
def test_a_wrong_speed_is_told_by_the_focus(tmp_path, share):
    np.savez(tmp_path / "a.npz", **echoes_of([[-4e-3, 36e-3], [6e-3, 48e-3]], 5900.0, count=32))
    right, wrong = (
        oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz", speed=5900 * x)) for x in (1, share)
    )
    assert right.run().trusted is None
    with pytest.warns(oft.AccuracyWarning, match="Another speed.*focuses better"):
        assert wrong.run().trusted is False


def spectra_of(point, sources, receivers, hertz):
    """Those of a point in a medium of m = 4, through an instrument that is not calibrated."""
    ways = sum(np.linalg.norm(x - point, axis=-1) for x in (sources[:, None], receivers))
    data = 1e-4j * np.exp(2j * np.pi * hertz[:, None, None] * 2 * ways / 299792458)
    return dict(data=data, sources=sources, receivers=receivers, frequency=hertz, background=4, scattered=1)


def peak_of(plan, result):
    index = np.unravel_index(result.m.argmax(), result.m.shape)
    return np.array([x[i] for x, i in zip(plan.grid.axes, index, strict=True)])


@pytest.mark.parametrize("conjugate", [False, True])
def test_few_pairs_of_a_curved_array_in_3d_find_a_point_and_the_time_convention(tmp_path, conjugate):
    rng = np.random.default_rng(0)
    stations = abs(rng.normal(size=(24, 3))) * np.c_[np.sign(circle(24) + 0.01), np.ones(24)]
    stations *= 0.07 / np.linalg.norm(stations, axis=1, keepdims=True)
    arrays = spectra_of([0.01, -0.02, 0.03], stations, stations, np.linspace(2e9, 5e9, 40))
    arrays |= dict(
        mask=rng.random((24, 24)) < 0.15, data=arrays["data"].conj() if conjugate else arrays["data"]
    )
    np.savez(tmp_path / "a.npz", **arrays)
    result = (plan := oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"))).run()
    assert np.linalg.norm(peak_of(plan, result) - [0.01, -0.02, 0.03]) < 0.003 and result.objection is None


@pytest.mark.slow
def test_a_ring_that_no_fit_explains_is_summed(tmp_path):
    arrays = spectra_of([0.01, -0.02], 0.07 * circle(12), 0.075 * circle(12), np.linspace(2e9, 5e9, 16))
    # Each pair has its own gain, which no medium gives.
    arrays["data"] *= np.random.default_rng(0).lognormal(0, 2, (12, 12))
    np.savez(tmp_path / "a.npz", **arrays)
    plan = oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"))
    with warnings.catch_warnings(action="ignore"):
        assert (
            "No fit predicts" in str(plan)
            and np.linalg.norm(peak_of(plan, plan.run()) - [0.01, -0.02]) < 0.01
        )


def test_a_line_with_one_trace_at_each_place_never_becomes_a_table(tmp_path):
    places, t = np.c_[0.2 * np.arange(1500), np.zeros(1500)], 2e-9 * np.arange(64)
    late = (t - 2 * np.linalg.norm(places - [100.1, 3], axis=1, keepdims=True) / 1e8) * 1e8
    traces = np.exp(-(late**2)) * np.sin(2 * np.pi * late) + 0.01 * np.random.default_rng(0).normal(
        size=late.shape
    )
    layout = dict(sources=places, receivers=places[:, None], dt=2e-9, speed=1e8, scattered=1)
    np.savez(tmp_path / "a.npz", traces=traces[:, None], **layout)
    tracemalloc.start()
    plan = oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"), extent=[[90, 110], [0, 6]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 1500**2 and np.linalg.norm(peak_of(plan, plan.run()) - [100.1, 3]) < 0.2


def test_a_table_with_one_pair_at_each_place_is_not_filled_out(tmp_path, capsys):
    hertz, x = (a.ravel() for a in np.meshgrid(np.linspace(1e9, 3e9, 24), 0.01 * np.arange(400)))
    echo = np.exp(4j * np.pi * hertz * np.hypot(x - 2.2, 0.6) / 299792458)
    header = "source_x,source_y,receiver_x,receiver_y,frequency,scattered_real,scattered_imag"
    rows = np.c_[x, 0 * x, x, 0 * x, hertz, echo.real, echo.imag]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header, comments="")
    tracemalloc.start()
    plan = oft.plan_fit(measured := oft.io.read_measurements(tmp_path / "a.csv"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 24 * 400**2 and np.linalg.norm(peak_of(plan, plan.run()) - [2.2, 0.6]) < 0.03
    assert measured.experiment.data.shape == (24, 400, 400)
    run(["fit", str(tmp_path / "a.csv"), "--band", "1e9,2e9", "--out", str(tmp_path / "b.npz")])
    assert "400 pairs at 24 frequencies" in capsys.readouterr().out


@pytest.mark.slow
def test_a_measured_tumour_is_where_a_plain_sum_puts_it(data):
    plan = oft.plan_fit(oft.io.read_measurements(data / "echoes/breast.npz"))
    assert np.linalg.norm(peak_of(plan, plan.run()) - [0.016, 0, 0.027]) < 0.005


def test_options_that_a_migration_cannot_use_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", **echoes_of([[0, 0.01]]))
    measured = oft.io.read_measurements(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="leave out `steps`, `tv`"):
        oft.plan_fit(measured, steps=3, tv=0.1)
    with pytest.raises(ValueError, match="Check the units"):
        oft.plan_fit(measured, extent=[[-4, 4], [5, 15]])


@pytest.mark.slow
def test_measured_steel_pins_are_where_delay_and_sum_puts_them(data, tmp_path):
    run(["fit", str(data / "ultrasound/pins.npz"), "--out", str(tmp_path / "b.npz")])
    errors = brightest(np.load(tmp_path / "b.npz"), 2) - [[-9.55e-3, 42.6e-3], [10.55e-3, 37.6e-3]]
    assert np.linalg.norm(errors, axis=1).max() < 3e-4
