"""Where a fit starts if the user gives no medium: the file's background, or layers that the data show."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from jax_oft.inverse.experiment import highest_kappa
from jax_oft.model.boundaries import PML, Dirichlet
from jax_oft.model.media.quantities import FASTEST_SOUND, LIGHT_SPEED
from jax_oft.recordings.geometry import (
    SURVEY_POINTS,
    covers,
    has_point_sources,
    on_surface,
    stations_of,
    surrounds,
    survey_region,
)
from jax_oft.recordings.measurements import Measurements, TimeRecords, transformed
from jax_oft.recordings.request import Request
from jax_oft.recordings.starts.arrivals import Layers, Timing, timing_of
from jax_oft.recordings.starts.picking import first_arrivals
from jax_oft.recordings.starts.scan import scanned
from jax_oft.recordings.traces import Traces, ladder

# Traces are damped by the exponential of this over their length, so that later waves count less in a scan.
_DAMPING = 3.0
# The samples of a start along its last axis.
_LEVELS = 129
# An object's background stands unless the arrivals' speed differs by more than this logarithm.
_ANOTHER_HOST = 0.2


class Start(NamedTuple):
    """A request with its start filled in, and the notes that say how it was chosen."""

    request: Request
    notes: tuple[str, ...] = ()


def timing_in(measured: Measurements, request: Request) -> Timing | None:
    """Give the timing, or None unless there are traces with their direct waves and enough clear onsets."""
    if isinstance(measured, TimeRecords) and not measured.traces.scattered:
        arrivals = first_arrivals(measured.traces)
        if arrivals is not None:
            return timing_of(arrivals, clock=request.clock)
    if request.clock is not None:
        raise ValueError("`clock` is for time traces with clear first arrivals. Leave it out.")
    return None


def _is_ring(stations: np.ndarray, request: Request) -> bool:
    """Tell whether the stations form a ring.

    Two boreholes also surround their middle, but leave gaps that are far wider than the others.
    """
    if not surrounds(stations) or not covers(request.extent, stations):
        return surrounds(stations)
    stations = np.unique(stations, axis=0)
    corners = stations[scipy.spatial.ConvexHull(stations).vertices]
    widest = np.linalg.norm(corners - np.roll(corners, 1, 0), axis=1).max()
    return bool(
        widest < 4 * np.median(np.asarray(scipy.spatial.KDTree(stations).query(stations, 3)[0])[:, -1])
    )


def _scanned(measured: Measurements, request: Request, box: np.ndarray, *, submerged: bool) -> Layers:
    """Scan layered media at the lowest frequencies."""
    speed = request.speed or 1.0
    if isinstance(measured, TimeRecords):
        traces = measured.traces
        hertz = ladder(*request.band or measured.traces.band())[:2]
        rate = _DAMPING / traces.duration
        experiment = transformed(_damped(traces, rate), hertz, speed)
        omega = 2 * np.pi * hertz + 1j * rate
        slowest = float(np.median(traces.offsets)) / traces.duration / 2
    else:
        experiment = measured.experiment.select(
            np.argsort(np.asarray(measured.experiment.kappa))[:2].tolist()
        )
        omega = np.asarray(experiment.kappa) * speed + 0j
        receivers = np.asarray(experiment.receivers)
        # A wave whose length is the receivers' spacing looks like one that is infinitely fast.
        spacing = np.median(np.asarray(scipy.spatial.KDTree(receivers).query(receivers, 2)[0])[:, -1])
        slowest = 1.2 * spacing * omega.real.min() / (2 * np.pi)
    tops = {False: PML(12), True: Dirichlet()} if submerged else {False: PML(12)}
    chosen = [tops[bool(request.free_surface)]] if request.free_surface in tops else list(tops.values())
    return scanned(experiment, omega, box[-1], chosen, slowest)


def _damped(traces: Traces, rate: float) -> Traces:
    times = traces.delays[:, None] - traces.delays.min() + traces.step * np.arange(traces.samples.shape[1])
    return dataclasses.replace(traces, samples=traces.samples * np.exp(-rate * times))


def _reference_for(layers: Layers, request: Request) -> Start:
    if not layers.speed > FASTEST_SOUND > (request.speed or 1):
        return Start(request)
    note = "The waves are too fast for sound, so m = 1 stands for the speed of light"
    return Start(dataclasses.replace(request, speed=LIGHT_SPEED), (note,))


def _assumed(request: Request) -> Layers | None:
    if request.background is None:
        return None
    return Layers((request.speed or 1.0) / np.sqrt(request.background + 0j).real, 0.0)


def _around_object(request: Request, timing: Timing) -> Start:
    """Take the background's speed from the arrivals between the nearest stations.

    The nearest stations' waves pass the object by, or most of it.
    """
    offsets = timing.arrivals.offsets
    assumed = _assumed(request)
    near = timing.arrivals.select(offsets <= np.quantile(offsets, 0.25))
    found = timing_of(near, clock=timing.has_clock).layers
    if assumed is not None and abs(np.log(found.speed / assumed.speed)) < _ANOTHER_HOST:
        return Start(request)
    request, notes = _reference_for(found, request)
    source = f"from {len(near.times)} first arrivals"
    note = f"Background: a speed of {found.speed:.4g}, {source}. `background` sets it"
    return Start(
        dataclasses.replace(request, background=((request.speed or 1) / found.speed) ** 2), (*notes, note)
    )


def _through_layers(measured: Measurements, request: Request, timing: Timing | None) -> Start:
    stations = stations_of(measured.experiment)
    assumed = _assumed(request)
    # Along a surface the first arrivals hardly tell layers from a uniform medium.
    if (
        not on_surface(stations)
        and timing
        and assumed
        and timing.error_of(assumed) < 2 * timing.error_of(timing.layers)
    ):
        return Start(request)
    box = survey_region(stations, request)
    layers = timing and timing.layers
    source = f"{timing and len(timing.arrivals.times)} first arrivals"
    if layers is None or on_surface(stations):
        best = _scanned(measured, request, box, submerged=stations[:, -1].min() > box[-1, 0])
        if timing is None or timing.error_of(best) <= timing.tolerance:
            layers = best
            source = "a scan of layered media"
    assert layers is not None
    request, notes = _reference_for(layers, request)
    speeds = layers.at(depths := np.linspace(box[-1, 0], box[-1, 1], _LEVELS))
    m = ((request.speed or 1.0) / speeds) ** 2
    name, ends = ("a speed", speeds[[0, -1]]) if request.speed else ("m", m[[0, -1]])
    note = (
        f"Start: {name} of {ends[0]:.4g} at the depth {depths[0]:g} and {ends[1]:.4g} at {depths[-1]:g}, "
        f"from {source}. `start` sets it"
    )
    if not isinstance(measured, TimeRecords) and request.spacing is None:
        highest = float(highest_kappa(measured.experiment) * np.sqrt(m.max()))
        request = dataclasses.replace(request, spacing=2 * np.pi / (SURVEY_POINTS * highest))
    start = np.broadcast_to(m, (*[2] * (len(box) - 1), _LEVELS))
    return Start(dataclasses.replace(request, start=start, background=None), (*notes, note))


def with_start(measured: Measurements, request: Request, timing: Timing | None) -> Start:
    """Give the request as it is, if that has a start, or a background that the arrivals do not contradict."""
    experiment = measured.experiment
    start = Start(request)
    is_open = request.background is None or (isinstance(measured, TimeRecords) and not request.own_background)
    can_tell = (
        has_point_sources(experiment) and not experiment.scattered and experiment.receivers.shape[1] > 1
    )
    if request.start is None and is_open and can_tell:
        stations = stations_of(experiment)
        if not _is_ring(stations, request) and (
            request.background is None or covers(request.extent, stations)
        ):
            start = _through_layers(measured, request, timing)
        elif timing is not None:
            start = _around_object(request, timing)
    if start.request.start is None and start.request.background is None:
        raise ValueError(
            "The data come from a medium with no uniform background, and show no start. Give a starting "
            "medium (`start`), or `background`."
        )
    return start
