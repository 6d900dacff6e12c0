"""The grid of a checkpoint of version 1 or 2, which holds its pixels flat and does not say where they lie.

These are the rules by which releases 0.1 and 0.2 chose it. `tests/stored` has a sample of each kind, so a
change to a helper that would move one of these grids fails a test. Copy the helper here then.
"""

import contextlib
import math

import numpy as np

from jax_oft.inverse.experiment import Experiment, conjugated, with_data
from jax_oft.inverse.images.detector import Detector, pixel_axes
from jax_oft.inverse.images.phase import unwrapped_log
from jax_oft.model.boundaries import PML, per_side
from jax_oft.model.boundary_names import boundary_named
from jax_oft.model.grid import Grid, samples_of
from jax_oft.model.media.quantities import LIGHT_SPEED
from jax_oft.recordings.calibration import gains, incident_field, scattered_part, uncalibrated
from jax_oft.recordings.geometry import (
    around_ring,
    find_extent,
    grid_over,
    highest_wavenumber,
    plan_grid,
    spanning,
    stations_of,
    surrounds,
)
from jax_oft.recordings.measurements import Measurements, TimeRecords, transformed
from jax_oft.recordings.request import Request, within_band
from jax_oft.recordings.shadows import shadows_of
from jax_oft.recordings.traces import ladder


def _experiment(measured: Measurements, request: Request) -> Experiment:
    """Give the data in the band, in our time convention."""
    experiment = measured.experiment
    speed = measured.speed or LIGHT_SPEED
    if isinstance(measured, TimeRecords) and measured.frequencies is None:
        experiment = transformed(measured.traces, ladder(*request.band or measured.traces.band()), speed)
    else:
        experiment = within_band(experiment, request)
    return conjugated(experiment) if request.conjugate else experiment


def _region_of_object(experiment: Experiment, request: Request, index: float) -> np.ndarray:
    """Find where the scattered field comes from."""
    experiment = with_data(
        experiment, experiment.data, np.asarray(experiment.weights) * ~experiment.outliers()
    )
    if not experiment.scattered:
        incident = incident_field(experiment, request.background or 1)
        has_gains = request.unknown_amplitudes or uncalibrated(experiment, incident)
        experiment = scattered_part(experiment, incident, gains(experiment, incident) if has_gains else 1.0)
    return find_extent(experiment, index)


def _of_object(experiment: Experiment, request: Request, *, is_metal: bool) -> Grid:
    index = request.outer_index
    box = _region_of_object(experiment, request, index) if request.extent is None else request.extent
    if is_metal and request.extent is not None and not request.own_extent:
        with contextlib.suppress(ValueError):
            found = _region_of_object(experiment, request, index)
            shared = np.c_[np.maximum(found[:, 0], box[:, 0]), np.minimum(found[:, 1], box[:, 1])]
            box = shared if (np.diff(shared) > 0).all() else box
    if request.start is not None and request.spacing is None:
        return spanning(box, request.start.shape)
    return plan_grid(box, float(np.max(experiment.kappa)) * index, request.spacing)


def _of_survey(experiment: Experiment, request: Request, *, is_timed: bool) -> Grid:
    stations = stations_of(experiment)
    kappa = np.asarray(experiment.kappa)
    is_ring = request.in_free_space and surrounds(stations)
    box = around_ring(stations) if is_ring or request.extent is None else request.extent
    wanted = 2 * np.pi / (5 * request.greatest_index * min(kappa.max(), highest_wavenumber(box, request)))
    wanted = min(wanted, np.ptp(box, axis=1).min() / 16)
    sides = per_side(PML(), len(box))
    if request.boundary and not is_ring:
        m = np.atleast_1d(np.asarray(request.background if request.start is None else request.start))
        sides = per_side(
            boundary_named(request.boundary, grid_over(box, wanted, sides), m, kappa.min()), len(box)
        )
    if request.start is not None and request.extent is not None:
        own = spanning(request.extent, request.start.shape)
        if not (is_timed or is_ring or request.spacing):
            return own
        shared = min(own.spacing) * math.floor(wanted / min(own.spacing) + 1e-9)
        wanted = shared if shared > 0.85 * wanted else wanted
    return grid_over(box, request.spacing or wanted, sides)


def _around_shadows(shadows: np.ndarray, detector: Detector, margin: float) -> np.ndarray:
    """Give the box around what lies in every shadow."""
    half = pixel_axes(detector)[0][-1] + margin
    found = samples_of(Grid.centered((200, 200), half / 100)).reshape(-1, 2)
    for (low, high), angle in zip(shadows[:, 0], np.asarray(detector.angles), strict=True):
        across = found @ [np.cos(angle), np.sin(angle)]
        found = found[(across >= low - margin) & (across <= high + margin)]
    heights = [[ends[:, 0].min() - margin, ends[:, 1].max() + margin] for ends in shadows.swapaxes(0, 1)[1:]]
    return np.array([*np.c_[found.min(0), found.max(0)], *heights])


def _of_sinogram(experiment: Experiment, detector: Detector, request: Request) -> Grid:
    logarithm = np.asarray(unwrapped_log(np.asarray(experiment.data)[-1].reshape(-1, *detector.shape), 1))
    kappa = float(experiment.kappa[-1])
    index = request.background_index
    wavelength = 2 * np.pi / (kappa * index)
    shadows = shadows_of(logarithm, detector, wavelength)
    box = _around_shadows(shadows, detector, wavelength) if request.extent is None else request.extent
    thickness = np.ptp(shadows[:, 0], axis=1).mean().clip(wavelength)
    contrast = 2 * index * np.quantile(np.abs(logarithm), 0.999) / (kappa * thickness)
    spacing = 2 * np.pi / (kappa * (index**2 + 1.5 * contrast) ** 0.5 * {2: 4.5, 3: 3.1}[len(box)])
    return plan_grid(
        box, kappa * index, request.spacing or min(spacing, np.ptp(box, axis=1).max() / 2 ** (8 - len(box)))
    )


def old_grid(model: str, measured: Measurements, request: Request) -> Grid:
    """Give the grid for these data and options. `model` is the checkpoint's, and version 1 has none."""
    experiment = _experiment(measured, request)
    if experiment.detector is not None:
        return _of_sinogram(experiment, experiment.detector, request)
    # Only the stages of surveys and rings had losses of their own, which the model lists after semicolons.
    if ";" in model:
        return _of_survey(experiment, request, is_timed=isinstance(measured, TimeRecords))
    return _of_object(experiment, request, is_metal=model.startswith("Conductor"))
