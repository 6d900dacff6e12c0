"""`plan_fit`: which planner suits the data."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jax_oft.arrays.arguments import all_positive, as_count
from jax_oft.inverse.experiment import Experiment, Measurements, transformed
from jax_oft.inverse.plans.layout import antennas_of, find_extent, samples_of, spanning, surrounds
from jax_oft.inverse.plans.materials import plan_material
from jax_oft.inverse.plans.objects import is_free, plan_object
from jax_oft.inverse.plans.plan import FitPlan, Request
from jax_oft.inverse.plans.sinograms import plan_sinogram
from jax_oft.inverse.plans.surveys import highest_wavenumber, plan_survey
from jax_oft.inverse.preparation import cleaned, gains, incident_field, scattered_part, uncalibrated
from jax_oft.inverse.traces import Traces, ladder
from jax_oft.space.media import LIGHT_SPEED, as_polarisation, medium_from
from jax_oft.space.sources import Source

# An object this many wavelengths wide, which fills half of its ring, is cheaper with the antennas on the
# grid.
_WIDE = 12


def _polarisation(stated: str | None, given: str | None) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """The one to use, with a note and a doubt where they are due."""
    chosen = as_polarisation(given or (stated if stated in ("tm", "te") else "tm"))
    if stated in ("tm", "te") and chosen != stated:
        warnings.warn(f"The file says {stated.upper()}, but --polarisation {chosen} is used.", stacklevel=3)
    if given is None and stated == "unstated":
        doubt = "The file does not state its polarisation: try --polarisation te."
        return chosen, ("Polarisation: TM is assumed, as the file does not say (--polarisation)",), (doubt,)
    return chosen, (f"Polarisation: {chosen.upper()}",) * bool(given or stated), ()


def _index_at(antennas: np.ndarray, request: Request) -> float:
    """The start's usual index at the antennas, which the direct wave feels."""
    if request.start is None or request.extent is None:
        return abs(request.background or 1) ** 0.5
    grid = spanning(request.extent, request.start.shape)
    cells = np.rint((antennas - grid.origin) / grid.spacing).clip(0, np.array(grid.shape) - 1).astype(int)
    return float(np.median(np.abs(request.start[tuple(cells.T)])) ** 0.5)


def _in_time(experiment: Experiment, traces: Traces, speed: float) -> Experiment:
    """Without the traces that end before the direct wave has passed, whose spectra no medium explains."""
    late = traces.cut_short(speed)
    if late.sum() == np.count_nonzero(experiment.weights[0]):
        raise ValueError(
            f"The traces end after {traces.duration:g} s, "
            f"before a wave of speed {speed:.4g} reaches any receiver. "
            "Check the units of the coordinates, the time step and the speeds."
        )
    if late.any():
        warnings.warn(
            f"{late.sum()} traces end before the direct wave has passed, and are left out.", stacklevel=5
        )
    return Experiment(
        experiment.sources,
        experiment.receivers,
        experiment.kappa,
        experiment.data,
        experiment.weights * ~late,
    )


def _at_frequencies(measured: Measurements, request: Request) -> Experiment:
    experiment, traces, speed = measured.experiment, measured._traces, measured.speed or LIGHT_SPEED
    if traces is not None and not measured._chosen:
        low, high = request.band or traces.band()
        antennas = antennas_of(experiment)
        ring = request.background is not None and surrounds(antennas)
        if request.band is None and (ring or request.extent is not None):
            high = max(min(high, highest_wavenumber(antennas, request, ring) * speed / (2 * np.pi)), low)
        experiment = transformed(traces, ladder(low, high), speed)
    if traces is not None:
        experiment = _in_time(experiment, traces, speed / _index_at(antennas_of(experiment), request))
        if not measured._chosen:
            return experiment
    if request.band is None:
        return experiment
    hertz = np.asarray(experiment.kappa) * speed / (2 * np.pi)
    inside = (hertz >= request.band[0] * (1 - 1e-6)) & (hertz <= request.band[1] * (1 + 1e-6))
    if not inside.any():
        raise ValueError(
            f"--band holds none of the frequencies, which are {hertz.min():g} to {hertz.max():g} Hz."
        )
    return experiment.select(np.flatnonzero(inside).tolist())


def _has_points(experiment: Experiment) -> bool:
    sources = experiment.sources
    return (
        isinstance(sources, Source)
        and sources.points.amplitudes.shape[-1] == 1
        and not sources.waves.amplitudes.size
    )


def _in_free_space(experiment: Experiment, request: Request, keep_grid: bool) -> FitPlan:
    """From total fields, of an object in a uniform background."""
    assert request.background is not None
    incident, index = incident_field(experiment, request.background), abs(request.background) ** 0.5
    if not request.unknown_amplitudes and uncalibrated(experiment, incident):
        warnings.warn(
            "The data do not follow the field of unit sources, so the sources' gains are taken as unknown, "
            "as with --unknown-amplitudes. If they are calibrated, check the wave speed and the units.",
            stacklevel=4,
        )
        request = dataclasses.replace(request, unknown_amplitudes=True)
    scattered = scattered_part(
        experiment, incident, gains(experiment, incident) if request.unknown_amplitudes else 1.0
    )
    if request.extent is None and request.start is not None:
        raise ValueError("Give the region that --start spans (--extent).")
    extent = find_extent(scattered, index) if request.extent is None else request.extent
    antennas, width = antennas_of(experiment), np.ptp(extent, axis=1).max()
    fills = surrounds(antennas) and width > 0.5 * np.ptp(antennas, axis=0).min()
    if fills and _has_points(experiment) and width * index * np.max(experiment.kappa) > 2 * np.pi * _WIDE:
        return plan_survey(experiment, request, True, keep_grid)
    request = dataclasses.replace(request, extent=extent)
    return plan_material(experiment if request.unknown_amplitudes else scattered, request)


def _plan(measured: Measurements, request: Request, in_speeds: bool) -> FitPlan:
    experiment, timed = _at_frequencies(measured, request), measured._traces is not None
    if experiment.detector is not None:
        return plan_sinogram(experiment, request)
    whole = experiment.data.shape == measured.experiment.data.shape
    experiment = cleaned(experiment, measured.lines if whole else None, request.conjugate)
    if experiment.scattered:
        return plan_material(experiment, request)
    layered = request.start is not None and timed and not surrounds(antennas_of(experiment))
    if is_free(request) and not layered:
        return _in_free_space(experiment, request, not timed)
    if _has_points(experiment) and (timed or in_speeds or request.spacing is not None):
        return plan_survey(experiment, request, False, not timed)
    return plan_object(experiment, request)


def _released_plan(measured: Measurements, request: Request) -> FitPlan:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        experiment = cleaned(measured.experiment, measured.lines, request.conjugate)
        if is_free(request) and not experiment.scattered and not request.unknown_amplitudes:
            experiment = scattered_part(experiment, incident_field(experiment, request.background))
        return plan_object(experiment, request)


def _start(start: Any, quantity: str, speed: float | None) -> np.ndarray | None:
    if start is not None and quantity == "speed" and speed is None:
        raise ValueError(
            "A start in speeds needs the speed at which the data have m = 1 (--reference-speed)."
        )
    return None if start is None else medium_from(np.asarray(start), quantity, speed)[0]


def _pair(values: Any, name: str, shape: tuple[int, ...]) -> Any:
    if values is None:
        return None
    values = np.asarray(values, float)
    if (
        values.size != np.prod(shape)
        or not np.isfinite(values).all()
        or (np.diff(values.reshape(shape)) < 0).any()
    ):
        raise ValueError(
            f"{name} needs {np.prod(shape)} numbers in rising (low, high) pairs, not {values.tolist()}."
        )
    return values.reshape(shape)


def _held_above(plan: FitPlan, depth: float | None) -> FitPlan:
    if depth is None:
        return plan
    fixed = samples_of(plan.grid)[..., -1] < depth - 1e-9 * plan.grid.spacing[-1]
    if fixed.all() or not np.isfinite(depth):
        raise ValueError(f"--fixed-above {depth:g} would hold the whole medium.")
    return dataclasses.replace(plan, fixed=fixed if plan.fixed is None else fixed | plan.fixed)


def plan_fit(
    measured: Measurements,
    *,
    extent: Any = None,
    spacing: float | None = None,
    frequencies: Sequence[int] | None = None,
    band: Sequence[float] | None = None,
    steps: int | None = None,
    tv: float | None = None,
    robust: float | None = None,
    lossless: bool = False,
    min_m: float | None = None,
    max_m: float | None = None,
    unknown_amplitudes: bool = False,
    conjugate: bool = False,
    background: float | None = None,
    start: Any = None,
    quantity: str | None = None,
    fixed_above: float | None = None,
    boundary: str | None = None,
    polarisation: str | None = None,
) -> FitPlan:
    """Set up what `jax-oft fit` does, whose options these are: outliers, region, grid, stages and pixels.

    `start` holds samples of the `quantity` ("m", "index" or "speed") that span `extent`. `band` is in Hz.
    """
    around = measured.background if background is None else all_positive(background, "--background")
    if around is None and start is None:
        raise ValueError(
            "The data come from a medium with no uniform background. Give a starting medium (--start), "
            "or --background."
        )
    chosen, notes, doubts = _polarisation(measured.polarisation, polarisation)
    request = Request(
        _pair(
            measured.extent if extent is None else extent,
            "--extent",
            (measured.experiment.receivers.shape[1], 2),
        ),
        all_positive(spacing, "--spacing"),
        frequencies,
        None if band is None else tuple(_pair(all_positive(band, "--band"), "--band", (2,))),
        None if steps is None else as_count(steps, "steps"),
        tv,
        robust,
        lossless,
        measured.least_m if min_m is None else min_m,
        max_m,
        unknown_amplitudes or measured._traces is not None,
        conjugate,
        around,
        _start(start, quantity or "m", measured.speed),
        boundary,
        chosen,
        extent is not None,
    )
    quantity = measured.quantity if quantity in (None, "m") else quantity
    if quantity not in ("m", "permittivity", "index", "speed") or (
        quantity == "speed" and not measured.speed
    ):
        raise ValueError(
            f'quantity must be "m", "index", or with --reference-speed "speed", not {quantity!r}.'
        )

    def finished(plan: FitPlan) -> FitPlan:
        estimated = (
            "Each source's amplitude and phase are fitted at each frequency",
        ) * plan.loss.unknown_amplitudes
        words = {"notes": plan.notes + estimated + notes, "doubts": plan.doubts + doubts}
        return dataclasses.replace(
            _held_above(plan, fixed_above), quantity=quantity, speed=measured.speed, **words
        )

    plan = finished(_plan(measured, request, start is not None and quantity == "speed"))
    return dataclasses.replace(plan, _earlier=lambda: finished(_released_plan(measured, request)))
