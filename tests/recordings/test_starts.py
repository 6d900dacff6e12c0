"""First arrivals, the start that they give, and laws of loss."""

import numpy as np
import pytest
import scipy.interpolate

import jax_oft as oft
from jax_oft.inverse.verdict.checks import WithinBounds
from jax_oft.recordings.starts.arrivals import Layers, timing_of
from jax_oft.recordings.starts.picking import Arrivals, first_arrivals
from jax_oft.recordings.traces import Traces

TRUE = Layers(2000.0, 300.0, 0.8)
SOURCES, RECEIVERS = (
    x.reshape(-1, 2)
    for x in np.broadcast_arrays(
        np.c_[np.zeros(6), np.r_[50:600:100]][:, None], np.c_[np.full(12, 400), np.r_[20:600:50]]
    )
)


def timing(noise, slow_wave=0.0):
    def pulse(arrivals):
        t = (0.001 * np.arange(900) - arrivals[:, None]).clip(0)
        return np.sin(2 * np.pi * 30 * t) * np.exp(-50 * t)

    times = TRUE.times(SOURCES, RECEIVERS) + 0.02
    samples = (
        pulse(times) + slow_wave * pulse(2 * times) + noise * np.random.default_rng(0).normal(size=(72, 900))
    )
    return timing_of(
        first_arrivals(Traces.gather(samples, 0.001, np.zeros(72), SOURCES, RECEIVERS)), clock=None
    )


@pytest.mark.parametrize(("noise", "slow_wave"), [(0.0, 0.0), (0.05, 0.0), (0.01, 5.0)])
def test_layers_come_from_first_arrivals_through_noise_and_before_a_stronger_wave(noise, slow_wave):
    depths = np.array([50.0, 550.0])
    assert np.allclose(timing(noise, slow_wave).layers.at(depths), TRUE.at(depths), 0.03)


def test_arrival_times_and_bounds_object_to_a_wrong_medium():
    grid, checks = oft.Grid((41, 61), 10.0), [timing(0.0), WithinBounds(0.4, 3.0)]
    m = np.broadcast_to((2000 / TRUE.at(10.0 * np.arange(61))) ** 2, grid.shape)
    for check in checks:
        assert check.objection(m, grid, 2000.0) is None
        assert check.objection(0.1 * m, grid, 2000.0) is not None


def test_a_fast_layer_under_a_surface_survey_does_not_contradict_its_direct_waves():
    receivers, grid = np.c_[np.r_[100:4000:100], np.zeros(39)], oft.Grid((81, 21), 50.0)
    direct = timing_of(Arrivals(0 * receivers, receivers, receivers[:, 0] / 1500, 0.1), clock=None)
    assert direct.objection(np.where(np.arange(21) > 4, 0.2, 1) * np.ones((81, 1)), grid, 1500.0) is None
    assert "miss the first arrivals" in direct.objection(np.full(grid.shape, 1.2), grid, 1500.0)


def test_a_constant_q_has_kjartanssons_dispersion_and_a_conductivity_none():
    kappa, m = np.array([1.0, 2.0, 4.0]), np.array(1 + 0.02j)
    exact = m * (kappa / 2) ** (-2 / np.pi * np.arctan(0.02))
    assert np.allclose(oft.Absorption(2.0)(m, kappa), exact, 0, 3e-4)
    assert np.allclose(oft.Absorption(2.0, -1)(m, kappa), 1 + 0.04j / kappa)


@pytest.mark.slow
def test_the_measured_radar_needs_no_start(data):
    plan = oft.plan_fit(
        oft.io.read_measurements(data / "radar/crosshole.npz"),
        free_surface=False,
        spreading="3d",
        smoothing=0.5,
    )
    result, truth = plan.run(progress=False), np.load(data / "radar/crosshole_tomogram.npz")
    x, y = np.meshgrid(truth["x"], truth["y"], indexing="ij")
    inside = (abs(x - 1.5) <= 1.2) & (y >= 7) & (y <= 13.5)
    speeds = scipy.interpolate.interpn(plan.grid.axes, plan.values(result.m), np.c_[x[inside], y[inside]])
    assert np.sqrt(np.mean((speeds / truth["speed"][inside] - 1) ** 2)) < 0.08 and result.trusted
    assert (
        "Loss: a conductivity" in str(plan)
        and "348 of 349" in str(plan)
        and "attenuation" in plan.images(result)
    )
