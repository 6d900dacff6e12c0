"""The steps from measurements to a plan that need no fit."""

import dataclasses
import inspect

import numpy as np
import pytest
import typer.main

import jax_oft as oft
from jax_oft.cli.flags import flag_of
from jax_oft.cli.main import app_for
from jax_oft.recordings.classification import classify
from jax_oft.recordings.conditioning import condition
from jax_oft.recordings.geometry import grid_over, surrounds
from jax_oft.recordings.kinds import objects, surveys
from jax_oft.recordings.options import FitOptions
from jax_oft.recordings.request import request_for
from jax_oft.recordings.traces import Traces, ladder
from tests.problems import TAU
from tests.references import green, relative

ANGLES = np.linspace(0, TAU, 24, endpoint=False)
RING = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
SOURCES, RECEIVERS = 3 * RING[::4], 4 * RING
INCIDENT = green(np.linalg.norm(SOURCES[:, None] - RECEIVERS, axis=-1), TAU, 2)
SCATTERED = 0.02 * np.abs(INCIDENT).mean() * np.exp(1j * ANGLES) * np.ones((6, 1))


def conditioned(data, background=1.0, **options):
    measured = oft.io.Measurements(oft.Experiment(oft.PointSource(SOURCES), RECEIVERS, TAU, data), background)
    request = request_for(measured, FitOptions(**options))
    return condition(measured, request), request


def test_each_option_is_an_argument_and_a_flag():
    flags = {one.opts[0] for one in typer.main.get_command(app_for([])).commands["fit"].params}
    for field in dataclasses.fields(FitOptions):
        assert inspect.signature(oft.plan_fit).parameters[field.name].default is field.default
        assert flag_of(field.name) in flags


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"material": "wood"}, "`material` must be dielectric or conductor"),
        ({"spacing": -1.0}, "`spacing` must be positive"),
        ({"extent": [1, 0, 0, 1]}, "rising"),
        ({"conjugate": True, "time_convention": "Physics"}, "only one"),
        ({"rotation": "stated"}, "for a sinogram"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        conditioned(INCIDENT + SCATTERED, **options)


@pytest.mark.parametrize("conjugated", [False, True])
def test_the_incident_field_is_taken_out_in_either_time_convention(conjugated):
    total = INCIDENT + SCATTERED
    recording, request = conditioned(total.conj() if conjugated else total)
    assert relative(recording.scattered.data[0], SCATTERED) < 1e-9 and bool(recording.notes) == conjugated
    assert classify(recording, request) is objects.KIND and not recording.unknown_amplitudes


def test_uncalibrated_sources_and_an_outlier_are_noticed():
    with pytest.warns(UserWarning, match="gains are taken as unknown"):
        assert conditioned(5 * np.exp(1j * np.arange(6))[:, None] * (INCIDENT + SCATTERED))[
            0
        ].unknown_amplitudes
    spiked = INCIDENT + SCATTERED
    spiked[2, 20] *= 300
    with pytest.warns(UserWarning, match="1 gross outliers"):
        assert np.argwhere(conditioned(spiked)[0].experiment.weights == 0).tolist() == [[0, 2, 20]]


def test_antennas_in_a_medium_with_no_background_make_a_survey():
    options = {"start": np.ones((3, 3)), "extent": [-5, 5, -5, 5], "spacing": 0.2}
    assert classify(*conditioned(INCIDENT + SCATTERED, None, **options)) is surveys.KIND


def test_a_wall_lies_on_the_box_and_half_a_ring_does_not_surround():
    grid = grid_over(np.array([[0.0, 10.0]]), 0.7, ((oft.Dirichlet(), oft.Neumann()),))
    assert [grid.axes[0][0] - grid.spacing[0], grid.axes[0][-1] + grid.spacing[0] / 2] == pytest.approx(
        [0, 10]
    )
    assert surrounds(RING) and not surrounds(RING[:6])


def test_the_spectrum_of_a_delayed_pulse():
    times, hertz = 0.3 + 0.01 * np.arange(200), ladder(2.0, 5.0)
    traces = Traces.gather(
        np.exp(-(((times - 1) / 0.08) ** 2))[None], 0.01, np.array([0.3]), RING[:1], RING[1:2]
    )
    expected = 0.08 * np.pi**0.5 * np.exp(1j * TAU * hertz - (np.pi * hertz * 0.08) ** 2)
    assert relative(traces.spectra(hertz).ravel(), expected) < 1e-9 and (hertz[1:] < 1.3 * hertz[:-1]).all()
