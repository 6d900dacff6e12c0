"""A ring of transducers around an object that fills much of it, as in ultrasound tomography."""

from jax_oft.model.boundaries import per_side
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import around_ring, stations_of
from jax_oft.recordings.kinds.in_medium import (
    OPEN,
    plan_in_medium,
    questions_in_medium,
    space_over,
    wanted_spacing,
)
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request


def _plan(recording: Recording, request: Request) -> FitPlan:
    box = around_ring(stations_of(recording.experiment))
    space = space_over(
        box, wanted_spacing(box, recording.experiment.kappa, request), per_side(OPEN, 2), request
    )
    return plan_in_medium(recording, request, space, ring=True)


KIND = Kind(plan=_plan, questions=questions_in_medium, smooths=True)
