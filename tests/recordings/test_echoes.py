"""Echoes from one array are migrated."""

import numpy as np
import pytest
import scipy.ndimage

import jax_oft as oft
from jax_oft.cli.main import run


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


@pytest.mark.filterwarnings("ignore:.*edges only")
@pytest.mark.parametrize("speed", [1500.0, 6000.0])
def test_two_points_are_found_and_called_edges_only(tmp_path, capsys, speed):
    points = np.array([[-2e-3, 9e-3], [1.5e-3, 12e-3]]) * speed / 1500
    np.savez(tmp_path / "a.npz", **echoes_of(points, speed))
    run(["fit", str(tmp_path / "a.npz"), "--out", str(tmp_path / "b.npz")])
    file = np.load(tmp_path / "b.npz")
    assert np.abs(brightest(file, 2) - points).max() < 0.25 * speed / 2e6
    assert not file["trusted"] and file["recovery"] < 0.05 and "edges only" in capsys.readouterr().out


def test_options_that_a_migration_cannot_use_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", **echoes_of([[0, 0.01]]))
    measured = oft.io.read_measurements(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="leave out `steps`, `tv`"):
        oft.plan_fit(measured, steps=3, tv=0.1)
    with pytest.raises(ValueError, match="Check the units"):
        oft.plan_fit(measured, extent=[[-4, 4], [5, 15]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*edges only")
def test_measured_steel_pins_are_where_delay_and_sum_puts_them(data, tmp_path):
    run(["fit", str(data / "ultrasound/pins.npz"), "--out", str(tmp_path / "b.npz")])
    errors = brightest(np.load(tmp_path / "b.npz"), 2) - [[-9.55e-3, 42.6e-3], [10.55e-3, 37.6e-3]]
    assert np.linalg.norm(errors, axis=1).max() < 3e-4
