"""`plan_fit`: from measurements and options to a plan, one stage after another."""

import dataclasses
import os
from typing import Any

import numpy as np

from jax_oft import files
from jax_oft.recordings.choice import kind_of_recording
from jax_oft.recordings.conditioning import condition, count_of_traces, with_edited_traces
from jax_oft.recordings.measurements import Measurements
from jax_oft.recordings.migration import plan_of_checkpoint, request_digest
from jax_oft.recordings.options import FitOptions, with_options
from jax_oft.recordings.plan import FitPlan, Origin, with_notes
from jax_oft.recordings.request import Request, request_for
from jax_oft.recordings.starts.choice import timing_in, with_start
from jax_oft.recordings.trials import best_candidate


def _planned(measured: Measurements, request: Request) -> FitPlan:
    measured = with_edited_traces(measured, request)
    timing = timing_in(measured, request)
    request, notes = with_start(measured, request, timing)
    recording = dataclasses.replace(condition(measured, request), timing=timing)
    plan = best_candidate(kind_of_recording(recording, request), recording, request)
    if request.loss not in (None, "none") and plan.loss.absorption is None:
        raise ValueError(
            "--loss is for surveys and rings. An object's loss is fitted unless you give --lossless."
        )
    plan = with_notes(plan, *notes, *recording.notes, *count_of_traces(recording, plan.loss.experiment))
    if plan.loss.unknown_amplitudes:
        plan = with_notes(plan, "Each source's amplitude and phase are fitted at each frequency")
    if request.polarisation is not None:
        plan = with_notes(plan, f"Polarisation: {request.polarisation.upper()}")
    return plan


@with_options(lambda field: field.type)
def plan_fit(measured: Measurements, *, checkpoint: files.PathLike | None = None, **options: Any) -> FitPlan:
    """Set up what `jax-oft fit` does, whose options these are: outliers, region, grid, stages and pixels.

    `start` holds samples of the `quantity` ("m", "index" or "speed") that span `extent`. `band` is in Hz.
    What neither the file nor an option says is chosen by short trial fits, so planning takes some seconds.
    If `checkpoint` exists and has the same data and options, its plan is returned and nothing is planned.
    """
    given = FitOptions(**options)
    request, digest = request_for(measured, given), request_digest(measured, given.by_name())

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
