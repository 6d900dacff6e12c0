"""Time traces, against the spectrum of a delayed Gaussian."""

import numpy as np
import pytest

import jax_oft as oft
from tests.io.samples import write_shots
from tests.references import relative

DT, HERTZ = 0.004, np.array([3.0, 7.5])
SOURCES = np.repeat([[100.0, 20.0], [300.0, 20.0], [500.0, 40.0]], 4, 0)
# A streamer, which moves with the shot.
RECEIVERS = np.c_[SOURCES[:, 0] + np.tile([100, 200, 300, 400], 3), np.full(12, 30.0)]
DELAYS = 0.3 + np.random.default_rng(0).random(12) / 2
TRACES = np.exp(-(((DT * np.arange(400) - DELAYS[:, None]) / 0.03) ** 2))
SPECTRA = (
    0.03 * np.pi**0.5 * np.exp(2j * np.pi * np.outer(HERTZ, DELAYS) - (0.03 * np.pi * HERTZ[:, None]) ** 2)
)


def check(path, live=slice(None), shift=0.0):
    experiment = oft.io.read_measurements(path, speed=2000.0, frequencies=HERTZ).experiment
    positions = experiment.sources.points.vectors.reshape(-1, 2)
    s, r = (
        [np.abs(own - x).sum(1).argmin() for x in xs[live]]
        for own, xs in ((positions, SOURCES), (experiment.receivers, RECEIVERS))
    )
    assert np.allclose(positions[np.array(s)], SOURCES[live]) and np.allclose(
        experiment.receivers[np.array(r)], RECEIVERS[live]
    )
    assert (
        relative(experiment.data[:, s, r], SPECTRA[:, live] * np.exp(2j * np.pi * HERTZ[:, None] * shift))
        < 1e-6
    )
    assert experiment.weights[0].sum() == len(s) and np.allclose(experiment.kappa, np.pi * HERTZ / 1000)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scalar": 0},
        {"scalar": 10},
        {"elevations": True},
        {"order": np.random.default_rng(0).permutation(12)},
        {"DelayRecordingTime": 50},
    ],
    ids=lambda options: "".join(options),
)
def test_the_geometry_comes_from_the_headers(tmp_path, options):
    write_shots(tmp_path / "a.sgy", TRACES, SOURCES, RECEIVERS, DT, **options)
    check(tmp_path / "a.sgy", shift=options.get("DelayRecordingTime", 0) / 1e3)


def test_dead_traces_are_left_out_and_no_geometry_is_refused(tmp_path):
    live = np.arange(12) != 5
    write_shots(tmp_path / "a.sgy", TRACES * live[:, None], SOURCES, RECEIVERS, DT)
    with pytest.warns(UserWarning, match="1 dead traces"):
        check(tmp_path / "a.sgy", live)
    write_shots(tmp_path / "a.sgy", TRACES, SOURCES, RECEIVERS * [0, 1], DT)
    with pytest.raises(ValueError, match="GroupX and GroupY are zero"):
        oft.io.read_measurements(tmp_path / "a.sgy")


def test_traces_as_arrays(tmp_path):
    arrays = {
        "traces": TRACES.reshape(3, 4, -1),
        "sources": SOURCES[::4],
        "receivers": RECEIVERS.reshape(3, 4, 2),
    }
    np.savez(tmp_path / "a.npz", **arrays, time=0.1 + DT * np.arange(400))
    check(tmp_path / "a.npz", shift=0.1)
    with pytest.raises(ValueError, match="half the sampling rate"):
        oft.io.read_measurements(tmp_path / "a.npz", frequencies=[200.0])


def test_shots_of_another_program(data):
    with pytest.warns(UserWarning, match="taken as depths"):
        experiment = oft.io.read_measurements(data / "seismic/unit_test_shot_records_2.segy").experiment
    assert experiment.sources.points.vectors.reshape(-1, 2).tolist() == [[100, 20], [1100, 20]]
    assert experiment.receivers[np.array([0, -1])].tolist() == [[50, 50], [1150, 50]]
