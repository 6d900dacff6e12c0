"""`plan_fit`: from measurements and options to a plan, one stage after another."""

import dataclasses
import os
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jax_oft import files
from jax_oft.arrays.arguments import all_positive, as_count
from jax_oft.recordings.choice import kind_of_recording
from jax_oft.recordings.conditioning import condition
from jax_oft.recordings.measurements import Measurements, TimeRecords
from jax_oft.recordings.migration import plan_of_checkpoint, request_digest
from jax_oft.recordings.plan import FitPlan, Origin, with_notes
from jax_oft.recordings.request import Request, one_of, result_quantity, rising_pairs, start_as_m
from jax_oft.recordings.trials import best_candidate
from jax_oft.space.media import as_polarisation


def _polarisation(stated: str | None, given: str | None) -> str | None:
    """None if neither the user nor the file says."""
    stated = stated if stated in ("tm", "te") else None
    chosen = stated if given is None else as_polarisation(given)
    if stated is not None and chosen != stated:
        warnings.warn(f"The file says {stated.upper()}, but --polarisation {given} is used.", stacklevel=3)
    return chosen


def _conjugated(time_convention: str | None, *, conjugate: bool) -> bool | None:
    """None if the user does not say."""
    named = one_of(time_convention, "--time-convention", "physics", "engineering")
    if conjugate and named == "physics":
        raise ValueError("--conjugate means --time-convention engineering. Give only one of them.")
    if conjugate or named is not None:
        return named != "physics"
    return None


def _planned(measured: Measurements, request: Request) -> FitPlan:
    recording = condition(measured, request)
    plan = with_notes(
        best_candidate(kind_of_recording(recording, request), recording, request), *recording.notes
    )
    if plan.loss.unknown_amplitudes:
        plan = with_notes(plan, "Each source's amplitude and phase are fitted at each frequency")
    if request.polarisation is not None:
        plan = with_notes(plan, f"Polarisation: {request.polarisation.upper()}")
    return plan


def plan_fit(
    measured: Measurements,
    *,
    extent: ArrayLike | Sequence | None = None,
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
    start: ArrayLike | None = None,
    quantity: str | None = None,
    fixed_above: float | None = None,
    boundary: str | None = None,
    polarisation: str | None = None,
    time_convention: str | None = None,
    rotation: str | None = None,
    material: str | None = None,
    free_surface: bool | None = None,
    spreading: str | None = None,
    smoothing: float | None = None,
    checkpoint: files.PathLike | None = None,
) -> FitPlan:
    """Set up what `jax-oft fit` does, whose options these are: outliers, region, grid, stages and pixels.

    `start` holds samples of the `quantity` ("m", "index" or "speed") that span `extent`. `band` is in Hz.
    What neither the file nor an option says is chosen by short trial fits, so planning takes some seconds.
    If `checkpoint` exists and has the same data and options, its plan is returned and nothing is planned.
    """
    options = {name: value for name, value in locals().items() if name not in ("measured", "checkpoint")}
    around = measured.background if background is None else all_positive(background, "--background")
    if around is None and start is None:
        raise ValueError(
            "The data come from a medium with no uniform background. Give a starting medium (--start), "
            "or --background."
        )
    if free_surface is not None and boundary is not None:
        raise ValueError("--boundary says whether there is a free surface. Give only one of them.")
    detector = measured.experiment.detector
    if rotation is not None and (detector is None or detector.angles is None):
        raise ValueError("--rotation is for a sinogram with angles. Leave it out.")
    box, ndim = measured.extent if extent is None else extent, measured.experiment.receivers.shape[1]
    # A crooked line of traces has three coordinates, and may be fitted in a section that has two.
    ndim = 2 if isinstance(measured, TimeRecords) and ndim == 3 and np.size(np.asarray(box)) == 4 else ndim
    shown = result_quantity(measured, quantity)
    request = Request(
        extent=None if box is None else rising_pairs(box, "--extent", (ndim, 2)),
        own_extent=extent is not None,
        spacing=all_positive(spacing, "--spacing"),
        frequencies=frequencies,
        band=None if band is None else tuple(rising_pairs(all_positive(band, "--band"), "--band", (2,))),
        steps=None if steps is None else as_count(steps, "steps"),
        tv=tv,
        robust=robust,
        lossless=lossless,
        min_m=measured.least_m if min_m is None else min_m,
        max_m=max_m,
        unknown_amplitudes=unknown_amplitudes or isinstance(measured, TimeRecords),
        background=around,
        start=start_as_m(start, quantity or "m", measured.speed),
        start_in_speeds=start is not None and shown == "speed",
        fixed_above=fixed_above,
        boundary=boundary,
        polarisation=_polarisation(measured.polarisation, polarisation),
        conjugate=_conjugated(time_convention, conjugate=conjugate),
        rotation=one_of(rotation, "--rotation", "stated", "opposite"),
        material=one_of(material, "--material", "dielectric", "conductor"),
        free_surface=free_surface,
        spreading=one_of(spreading, "--spreading", "2d", "3d"),
        smoothing=all_positive(smoothing, "--smoothing") if smoothing else smoothing,
        quantity=shown,
        speed=measured.speed,
    )
    digest = request_digest(measured, options)

    def with_origin(plan: FitPlan) -> FitPlan:
        return dataclasses.replace(plan, _origin=Origin(digest, plan, begun_with))

    def begun_with(stored: dict[str, np.ndarray]) -> FitPlan | None:
        plan = plan_of_checkpoint(stored, measured, request, digest)
        return None if plan is None else with_origin(plan)

    if (
        checkpoint is not None
        and os.path.exists(checkpoint)
        and (plan := begun_with(files.load(checkpoint, "checkpoint")))
    ):
        return plan
    return with_origin(_planned(measured, request))
