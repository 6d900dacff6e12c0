"""Where the data determine an image, it is right."""

import numpy as np
import pytest
import scipy.interpolate

import jax_oft as oft
from jax_oft.inverse.result import verdict_of
from jax_oft.io.pictures.fits import fit_figure
from jax_oft.model.regrid import regrid
from tests.references import circle, shot_records


@pytest.mark.slow
def test_a_survey_with_no_start_is_right_where_it_is_determined(tmp_path):
    x, z = np.ix_(np.arange(0, 1801, 20.0), np.arange(0, 501, 20.0))
    speed = (
        1500 + 0.4 * np.maximum(z - 100, 0) + 120 * np.exp(-(((x - 900) / 140) ** 2) - ((z - 160) / 60) ** 2)
    )
    sources, receivers = (
        np.c_[own, np.full(len(own), 20.0)] for own in (np.r_[100:1800:160], np.r_[20:1800:20])
    )
    traces = shot_records(speed, 20, sources, receivers, 7.0, 0.002, 950, pad=70)[..., ::2]
    layout = dict(sources=sources, receivers=receivers, dt=0.004, extent=[[0, 1800], [0, 500]])
    np.savez(tmp_path / "a.npz", traces=traces, **layout)
    plan = oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"), band=(4, 11))
    result = plan.run(progress=False)
    truth = scipy.interpolate.RegularGridInterpolator(
        (x[:, 0], z[0]), speed, bounds_error=False, fill_value=None
    )
    errors = plan.values(result.m) - truth(tuple(np.meshgrid(*plan.grid.axes, indexing="ij")))
    known = result.determined > 0.5
    assert (
        result.trusted
        and f"determine {known.mean():.0%}" in verdict_of(result)
        and not np.imag(result.m).any()
    )
    assert 0.25 < known.mean() < 0.7 and np.sqrt(np.mean(errors[known] ** 2)) < 35 < np.std(errors[~known])
    assert fit_figure(plan, result, "").axes[0].yaxis_inverted()


@pytest.mark.filterwarnings("ignore:.*not trusted")
@pytest.mark.parametrize("held_out", [None, pytest.param(0.25, marks=pytest.mark.slow)])
def test_a_fit_to_pure_noise_is_never_trusted(held_out):
    data = np.random.default_rng(0).normal(size=(1, 4, 12, 2)) @ [0.01, 0.01j]
    experiment = oft.Experiment(oft.PlaneWave(circle(4)), 4 * circle(12), [5.0], data, scattered=True)
    result = oft.fit(
        oft.Loss(experiment, oft.Grid.centered((16, 16), 0.15)), 1.0, held_out=held_out, progress=False
    )
    if held_out is None:
        assert result.trusted is None and "No data were held out" in verdict_of(result)
    else:
        assert result.trusted is False and "no better than the start" in result.objection


@pytest.mark.parametrize("seed", range(5))
def test_a_start_stays_within_its_range_on_any_grid(seed):
    rng = np.random.default_rng(seed)
    values = np.where(np.arange(30) < rng.integers(5, 25), 1, 25 + 3j) * np.ones((12, 1))
    moved = regrid(
        values, oft.Grid(values.shape, 1.0), oft.Grid((20, 25), rng.uniform(0.3, 2.5), rng.uniform(-2, 2))
    )
    assert (
        1 <= moved.real.min() <= moved.real.max() <= 25
        and 0 <= moved.imag.min() <= moved.imag.max() <= 3 + 1e-12
    )
