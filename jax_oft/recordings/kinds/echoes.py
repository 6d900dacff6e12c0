"""Echoes in time, heard by one flat array. They hold only edges, so they are migrated rather than fitted."""

import numpy as np

from jax_oft import memory
from jax_oft.inverse.experiment import highest_kappa
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.optimisers.migration import Migration
from jax_oft.model.boundaries import FreeSpace
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import plan_grid
from jax_oft.recordings.kinds.kind import Kind, oriented
from jax_oft.recordings.options import require_only
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request

# Pixels for each shortest wavelength. An envelope needs fewer than a wave does.
_POINTS = 4
_USED = (
    "extent",
    "spacing",
    "band",
    "background",
    "quantity",
    "unknown_amplitudes",
    "conjugate",
    "time_convention",
)


def _plan(recording: Recording, request: Request) -> FitPlan:
    require_only(request, _USED, "Echoes from one array are migrated")
    experiment = oriented(recording.experiment, recording, request)
    around = float(np.real(request.background or 1))
    assert recording.region is not None
    k = highest_kappa(experiment) * around**0.5
    grid = plan_grid(recording.region, k, request.spacing or 2 * np.pi / (k * _POINTS))
    memory.require(
        200.0 * np.prod(grid.shape, dtype=float), "This image", "Give a smaller `extent` or `band`."
    )
    notes = (
        "Echoes from one array hold only edges, so they are migrated through the background",
        f"Region: {np.array2string(recording.region, precision=4, separator=', ').replace(chr(10), '')}. "
        "`extent` sets it",
    )
    return FitPlan(
        optimiser=Migration,
        loss=Loss(experiment, grid, FreeSpace(around), unknown_amplitudes=True),
        start=np.full(grid.shape, around),
        stages=[list(range(len(experiment.kappa)))],
        steps=1,
        notes=notes,
        doubts=("For the values inside, add receivers on the far side.",),
    )


KIND = Kind(
    plan=_plan,
    is_judged=False,
)
