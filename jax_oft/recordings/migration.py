"""The plan that a checkpoint was begun with, for each version of its format."""

import contextlib
import dataclasses
import hashlib
import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.checkpoint import rounded_bytes, source_arrays
from jax_oft.recordings import legacy, stored_plan
from jax_oft.recordings.measurements import Measurements, TimeRecords
from jax_oft.recordings.options import is_given
from jax_oft.recordings.plan import FitPlan, in_users_terms, task_of, with_notes
from jax_oft.recordings.request import Request


def request_digest(measured: Measurements, options: Mapping[str, PyTree]) -> str:
    """Of the data and the options. Checkpoints hold it, so what goes into it must never change.

    Options at their defaults do not count, so that a release may add some. Nor do the steps, which may be
    raised when a fit is resumed.
    """
    if isinstance(measured, TimeRecords):
        traces = measured.traces
        data = [traces.samples, traces.step, traces.delays, traces.sources, traces.receivers, traces.pairs]
        data += [[] if measured.frequencies is None else measured.frequencies, [1] * traces.scattered]
    else:
        experiment = measured.experiment
        data = [
            experiment.kappa,
            experiment.receivers,
            experiment.data,
            experiment.weights,
            experiment.scattered,
        ]
        data += source_arrays(experiment.sources)
    scene = {
        name: getattr(measured, name) for name in ("background", "extent", "least_m", "polarisation", "speed")
    }
    named = dict(options) | {f"file {name}": value for name, value in scene.items()}
    digest = hashlib.sha256(b"".join(map(rounded_bytes, data)))
    for name, value in sorted(named.items()):
        if is_given(name, value) and name != "steps":
            digest.update(
                name.encode() + (value.encode() if isinstance(value, str) else rounded_bytes(value))
            )
    return digest.hexdigest()


def _of_version_3(stored: dict[str, np.ndarray], request: Request) -> FitPlan:
    plan = FitPlan(**stored_plan.decode(stored))
    return dataclasses.replace(plan, steps=request.steps or plan.steps)


def _of_versions_1_and_2(
    stored: dict[str, np.ndarray], measured: Measurements, request: Request
) -> FitPlan | None:
    """They hold no plan, so those that their releases would have made are tried."""
    if request.start is None and request.background is None:
        return None
    for planner in (legacy.plan_of_0_2, legacy.plan_of_0_1):
        # Where that release refused the request, the checkpoint is not its work.
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore")
            plan = in_users_terms(planner(measured, request), request)
            if task_of(plan).fingerprint.matches(stored):
                note = "The checkpoint is of an earlier release, and goes on with that release's plan"
                return with_notes(plan, note)
    return None


def plan_of_checkpoint(
    stored: dict[str, np.ndarray], measured: Measurements, request: Request, digest: str
) -> FitPlan | None:
    """None if it belongs to other data or options."""
    if "plan" not in stored:
        return _of_versions_1_and_2(stored, measured, request)
    return _of_version_3(stored, request) if str(stored["request"]) == digest else None
