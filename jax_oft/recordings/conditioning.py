"""The first stage of planning: the data at the frequencies to fit, without what no medium could explain."""

import dataclasses
import warnings

import numpy as np

from jax_oft.inverse.experiment import Experiment, conjugated, with_data
from jax_oft.inverse.verdict.checks import WRONG_CONVENTION, conjugate_fits_better
from jax_oft.model.grid import edge_values, nearest_samples
from jax_oft.model.media.quantities import LIGHT_SPEED
from jax_oft.recordings.calibration import gains, incident_field, scattered_part, uncalibrated
from jax_oft.recordings.editing.images import centred, flattened
from jax_oft.recordings.editing.traces import edited, placed
from jax_oft.recordings.geometry import (
    around_ring,
    covers,
    has_point_sources,
    highest_wavenumber,
    spanning,
    stations_of,
    surrounds,
    survey_region,
)
from jax_oft.recordings.measurements import (
    IntensityImages,
    Measurements,
    PhaseImages,
    TimeRecords,
    transformed,
)
from jax_oft.recordings.request import Request, within_band
from jax_oft.recordings.starts.arrivals import Timing
from jax_oft.recordings.traces import Traces, ladder

# A warning lists this many outliers at most.
_MOST_LISTED = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recording:
    """Data that are ready to be planned for."""

    experiment: Experiment
    # If they were recorded in time: the traces, and if those have clear onsets, what these show.
    traces: Traces | None = None
    timing: Timing | None = None
    # The data between the lowest two of those frequencies and between the highest two, to judge a fit by.
    spare: Experiment | None = None
    unknown_amplitudes: bool = False
    # For an object in a uniform background: the data less the incident field.
    scattered: Experiment | None = None
    # Whether they are surely in our time convention. Otherwise they are as they came, and a trial decides.
    convention_known: bool = True
    # Whether the file leaves the polarisation open, for waves that have one.
    polarised: bool = False
    # For a sinogram whose amplitude is unknown.
    phase_only: bool = False
    # For one whose phase is.
    intensities: bool = False
    notes: tuple[str, ...] = ()

    @property
    def timed(self) -> bool:
        return self.traces is not None


def _index_at(stations: np.ndarray, request: Request) -> float:
    """Give the start's usual index at the stations, which the direct wave feels."""
    if request.start is None or request.extent is None:
        return request.background_index
    cells, _ = nearest_samples(spanning(request.extent, request.start.shape), stations)
    return float(np.median(np.abs(request.start[tuple(cells.T)])) ** 0.5)


def _complete_traces(experiment: Experiment, traces: Traces, speed: float) -> Experiment:
    """Leave out the traces that end before the direct wave has passed.

    No medium explains their spectra.
    """
    late = traces.cut_short(speed)
    if late.sum() == np.count_nonzero(np.asarray(experiment.weights)[0]):
        raise ValueError(
            f"The traces end after {traces.duration:g} s, before a wave of speed {speed:.4g} reaches any "
            "receiver. Check the units of the coordinates, the time step and the speeds."
        )
    if late.any():
        warnings.warn(
            f"{late.sum()} traces end before the direct wave has passed, and are left out.", stacklevel=5
        )
    return with_data(experiment, experiment.data, np.where(late, 0, np.asarray(experiment.weights)))


def _in_layers(stations: np.ndarray, request: Request) -> bool:
    """Tell whether the start reaches the stations, and is no object in the uniform background."""
    if request.start is None or not covers(request.extent, stations):
        return False
    return not np.allclose(edge_values(request.start), request.background or 0, rtol=1e-3, atol=0)


def with_edited_traces(measured: Measurements, request: Request) -> Measurements:
    """Clean the traces of time records. Other measurements stay as they are."""
    if not isinstance(measured, TimeRecords):
        return measured
    traces = edited(placed(measured.traces, request.extent))
    lowest = (
        np.asarray(measured.experiment.kappa[:1]) * (speed := measured.speed or LIGHT_SPEED) / (2 * np.pi)
    )
    return dataclasses.replace(measured, traces=traces, experiment=transformed(traces, lowest, speed))


def _between(traces: Traces, experiment: Experiment, request: Request) -> Experiment | None:
    kappa = np.unique(np.asarray(experiment.kappa))
    speed = request.speed or LIGHT_SPEED
    if len(kappa) < 2:
        return None
    middles = np.sqrt(kappa[1:] * kappa[:-1])
    spare = transformed(traces, np.unique(middles[[0, -1]]) * speed / (2 * np.pi), speed)
    data = np.conj(np.asarray(spare.data)) if request.conjugate else spare.data
    return with_data(spare, data, np.asarray(experiment.weights).min(0))


def count_of_traces(recording: Recording, fitted: Experiment) -> tuple[str, ...]:
    """Give a line for the plan, which accounts for every trace."""
    if recording.traces is None:
        return ()
    kept, used = (np.count_nonzero(np.asarray(x.weights).any(0)) for x in (recording.experiment, fitted))
    counts = dict(recording.traces.left_out) | {
        "ending before the direct wave has passed": len(np.unique(recording.traces.pairs, axis=0)) - kept,
        "too near their source for the grid": kept - used,
    }
    reasons = ", ".join(f"{count} {reason}" for reason, count in counts.items() if count)
    total = used + sum(counts.values())
    return (f"Traces: {used} of {total} are used" + (f". Left out: {reasons}" if reasons else ""),)


def _spectra(measured: TimeRecords, request: Request) -> Experiment:
    """Transform the traces to the frequency domain.

    The frequencies are the user's, or else run from the band's low end up to what a grid can afford.
    """
    traces = measured.traces
    speed = request.speed or LIGHT_SPEED
    stations = np.vstack([traces.sources, traces.receivers])
    if measured.frequencies is not None:
        experiment = within_band(transformed(traces, measured.frequencies, speed), request)
    else:
        low, high = request.band or traces.band()
        ring = request.background is not None and surrounds(stations) and not _in_layers(stations, request)
        if request.band is None and (ring or request.extent is not None):
            box = around_ring(stations) if ring else survey_region(stations, request)
            high = max(min(high, highest_wavenumber(box, request) * speed / (2 * np.pi)), low)
        experiment = transformed(traces, ladder(low, high), speed)
    return (
        experiment
        if traces.scattered
        else _complete_traces(experiment, traces, speed / _index_at(stations, request))
    )


def _without_outliers(experiment: Experiment, lines: np.ndarray | None) -> Experiment:
    """Give outlying data a weight of 0, with a warning.

    `lines` gives each datum's line in a text file, for the warning.
    """
    outliers = experiment.outliers()
    sizes = np.abs(np.asarray(experiment.data))
    if not outliers.any():
        return experiment
    excess = sizes / np.quantile(sizes, 0.95, axis=(1, 2), keepdims=True).clip(1e-300)
    places = (np.argwhere(outliers) if lines is None else lines[outliers])[
        np.argsort(-excess[outliers])
    ].tolist()
    where = "lines" if len(places) > 1 else "line"
    listing = ", ".join(map(str, places[:_MOST_LISTED])) + (" …" if len(places) > _MOST_LISTED else "")
    warnings.warn(
        f"{len(places)} gross outliers are left out of the fit. Worst first, they are at "
        f"{'(frequency, source, receiver)' if lines is None else where} {listing}.",
        stacklevel=4,
    )
    return with_data(experiment, experiment.data, np.where(outliers, 0, np.asarray(experiment.weights)))


def _calibrated(recording: Recording, background: complex | float | np.ndarray) -> Recording:
    """Calibrate the total fields around an object, and find their scattered part."""
    experiment = recording.experiment
    unknown = recording.unknown_amplitudes
    incident = incident_field(experiment, background)
    if conjugate_fits_better(np.asarray(experiment.data), incident, np.asarray(experiment.weights)):
        if recording.convention_known:
            raise ValueError(f"{WRONG_CONVENTION} Here, change `conjugate` or `time_convention`.")
        experiment = conjugated(experiment)
        note = "Time convention: exp(+iωt), which the incident field shows. `time_convention` sets it"
        recording = dataclasses.replace(recording, experiment=experiment, notes=(*recording.notes, note))
    if not unknown and uncalibrated(experiment, incident):
        warnings.warn(
            "The data do not follow the field of unit sources, so the sources' gains are taken as unknown, "
            "as with `unknown_amplitudes`. If they are calibrated, check the wave speed and the units.",
            stacklevel=4,
        )
        unknown = True
    scattered = scattered_part(experiment, incident, gains(experiment, incident) if unknown else 1.0)
    return dataclasses.replace(
        recording, unknown_amplitudes=unknown, scattered=scattered, convention_known=True
    )


def _aligned(recording: Recording, *, phase_only: bool) -> Recording:
    experiment, tilted = flattened(recording.experiment)
    notes = []
    detector = (experiment := centred(experiment)).detector
    if tilted:
        notes.append(
            "Each view's phase offset, tilt, curvature and gain are taken from its borders, and removed"
        )
    if detector is not None and detector.offset:
        notes.append(
            f"The axis of rotation is fitted {detector.offset / detector.pixel:+.2f} pixels off the centre"
        )
    # A phase alone cannot tell the conventions apart, and a delay is positive wherever phases are given so.
    known = recording.convention_known or phase_only
    return dataclasses.replace(
        recording, experiment=experiment, phase_only=phase_only, convention_known=known, notes=tuple(notes)
    )


def condition(measured: Measurements, request: Request) -> Recording:
    """Turn measurements into the recording that is fitted."""
    timed = isinstance(measured, TimeRecords)
    experiment = _spectra(measured, request) if timed else within_band(measured.experiment, request)
    if experiment.detector is None:
        whole = experiment.data.shape == measured.experiment.data.shape
        experiment = _without_outliers(experiment, measured.lines if whole else None)
    if request.conjugate:
        experiment = conjugated(experiment)
    recording = Recording(
        experiment=experiment,
        traces=measured.traces if timed else None,
        spare=_between(measured.traces, experiment, request) if timed else None,
        unknown_amplitudes=request.unknown_amplitudes,
        # The formats that give a polarisation, or lack one, also fix the time convention.
        convention_known=timed or request.conjugate is not None or measured.polarisation is not None,
        polarised=experiment.receivers.shape[1] == 2 and measured.quantity != "speed",
    )
    if experiment.scattered:
        return dataclasses.replace(recording, scattered=experiment)
    if isinstance(measured, IntensityImages):
        return dataclasses.replace(recording, intensities=True, convention_known=True)
    if experiment.detector is not None:
        return _aligned(recording, phase_only=isinstance(measured, PhaseImages))
    if request.background is None or not request.in_free_space:
        return recording
    stations = stations_of(experiment)
    if request.start is not None and timed and not surrounds(stations):
        return recording
    layered = (
        has_point_sources(experiment) and _in_layers(stations, request) and (timed or request.start_in_speeds)
    )
    return (
        recording
        if layered and request.dispersive_background is None
        else _calibrated(recording, request.background_at(experiment.kappa))
    )
