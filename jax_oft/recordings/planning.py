"""`plan_fit`: from measurements and options to a plan, one stage after another."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

from jax_oft import files
from jax_oft.recordings.classification import classify
from jax_oft.recordings.conditioning import condition, count_of_traces, with_edited_traces
from jax_oft.recordings.echoes.plan import EchoPlan, are_only_echoes, can_be_summed, plan_echoes
from jax_oft.recordings.measurements import Measurements
from jax_oft.recordings.options import FitOptions, with_options
from jax_oft.recordings.plan import FitPlan, Origin, with_notes
from jax_oft.recordings.request import Request, request_for
from jax_oft.recordings.resuming import (
    Arrays,
    Choices,
    answers_in_model,
    explains_the_data,
    request_digest,
    stored_choices,
    stored_grid,
)
from jax_oft.recordings.starts.choice import timing_in, with_start
from jax_oft.recordings.trials import NoGain, choose, plan_with


def _planned(measured: Measurements, request: Request, stored: Arrays | None) -> tuple[FitPlan, Choices]:
    """Plan a fit, and give the plan with the choices that its trials made.

    What a `stored` checkpoint has decided is not tried again.
    """
    must_gain = can_be_summed(measured, request)
    measured = with_edited_traces(measured, request)
    timing = timing_in(measured, request)
    request, notes = with_start(measured, request, timing)
    recording = dataclasses.replace(condition(measured, request), timing=timing)
    kind = classify(recording, request)
    if stored is None:
        choices = choose(kind, recording, request, must_gain=must_gain)
    else:
        choices = stored_choices(stored) or choose(kind, recording, request, answers_in_model(stored))
    plan = plan_with(kind, recording, request, choices)
    if request.loss not in (None, "none") and plan.loss.absorption is None:
        raise ValueError(
            "`loss` is for surveys and rings. An object's loss is fitted unless you give `lossless`."
        )
    plan = with_notes(plan, *notes, *recording.notes, *count_of_traces(recording, plan.loss.experiment))
    if plan.loss.unknown_amplitudes:
        plan = with_notes(plan, "Each source's amplitude and phase are fitted at each frequency")
    if request.polarisation is not None:
        plan = with_notes(plan, f"Polarisation: {request.polarisation.upper()}")
    return plan, choices


@with_options(lambda field: field.type)
def plan_fit(
    measured: Measurements, *, checkpoint: files.PathLike | None = None, **options: Any
) -> FitPlan | EchoPlan:
    """Set up what `jax-oft fit` does: leave out outliers, and choose the region, grid, stages and pixels.

    What neither the file nor an option says is chosen by short trial fits, so planning takes some seconds.

    Args:
        measured: What `io.read_measurements` gives.
        checkpoint: If this file exists and has the same data and options, its choices are taken, and nothing
            is tried.
        **options: Those of the command, which the manual explains. `start` holds samples of the
            `quantity` ("m", "index" or "speed") that span `extent`, and `band` is in Hz.

    Returns:
        The plan. Print it to see what was chosen, and `run` it. That for echoes has the same methods.

    Raises:
        ValueError: If the options contradict each other or the data, or one that is needed is missing.
        MemoryError: If the grid cannot fit.
    """
    given = FitOptions(**options)
    request = request_for(measured, given)
    if are_only_echoes(measured, request):
        return plan_echoes(measured, request, "This recording holds only edges")
    digest = request_digest(measured, given.by_name())

    def plan_for(stored: Arrays) -> FitPlan | None:
        if (grid := stored_grid(stored, measured, request, digest)) is None:
            return None
        plan, choices = _planned(measured, request, stored)
        earlier = None
        if not plan.fingerprint.matches(stored):
            if "request" not in stored and not explains_the_data(stored, grid, plan):
                return None
            earlier = str(stored["identity"]), grid
            plan = with_notes(
                plan, "The checkpoint is of an earlier release, so the fit goes on from its medium"
            )
        return dataclasses.replace(plan, _origin=Origin(digest, choices, plan, plan_for, earlier))

    if (
        checkpoint is not None
        and os.path.exists(checkpoint)
        and (plan := plan_for(files.load(checkpoint, "checkpoint")))
    ):
        return plan
    try:
        plan, choices = _planned(measured, request, None)
    except NoGain:
        return plan_echoes(measured, request, "No fit predicts this recording better than no object does")
    return dataclasses.replace(plan, _origin=Origin(digest, choices, plan, plan_for))
