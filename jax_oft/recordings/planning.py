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
from jax_oft.recordings.plan import FitPlan, Origin, in_users_terms
from jax_oft.recordings.request import Request, result_quantity, rising_pairs, start_as_m
from jax_oft.space.media import as_polarisation


def _polarisation(stated: str | None, given: str | None) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """The one to use, with a note and a doubt where they are due."""
    chosen = as_polarisation(given or (stated if stated in ("tm", "te") else "tm"))
    if stated in ("tm", "te") and chosen != stated:
        warnings.warn(f"The file says {stated.upper()}, but --polarisation {chosen} is used.", stacklevel=3)
    if given is None and stated == "unstated":
        doubt = "The file does not state its polarisation: try --polarisation te."
        return chosen, ("Polarisation: TM is assumed, as the file does not say (--polarisation)",), (doubt,)
    return chosen, (f"Polarisation: {chosen.upper()}",) if given or stated else (), ()


def _planned(measured: Measurements, request: Request) -> FitPlan:
    recording = condition(measured, request)
    plan = in_users_terms(kind_of_recording(recording, request).plan(recording, request), request)
    if plan.loss.unknown_amplitudes:
        note = "Each source's amplitude and phase are fitted at each frequency"
        return dataclasses.replace(plan, notes=(*plan.notes, note))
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
    checkpoint: files.PathLike | None = None,
) -> FitPlan:
    """Set up what `jax-oft fit` does, whose options these are: outliers, region, grid, stages and pixels.

    `start` holds samples of the `quantity` ("m", "index" or "speed") that span `extent`. `band` is in Hz.
    If `checkpoint` exists and has the same data and options, its plan is returned and nothing is planned.
    """
    options = {name: value for name, value in locals().items() if name not in ("measured", "checkpoint")}
    around = measured.background if background is None else all_positive(background, "--background")
    if around is None and start is None:
        raise ValueError(
            "The data come from a medium with no uniform background. Give a starting medium (--start), "
            "or --background."
        )
    chosen, notes, doubts = _polarisation(measured.polarisation, polarisation)
    box, ndim = measured.extent if extent is None else extent, measured.experiment.receivers.shape[1]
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
        conjugate=conjugate,
        background=around,
        start=start_as_m(start, quantity or "m", measured.speed),
        start_in_speeds=start is not None and shown == "speed",
        fixed_above=fixed_above,
        boundary=boundary,
        polarisation=chosen,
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
    plan = _planned(measured, request)
    return with_origin(dataclasses.replace(plan, notes=plan.notes + notes, doubts=plan.doubts + doubts))
