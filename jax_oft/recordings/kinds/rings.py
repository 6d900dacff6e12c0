"""A ring of transducers around an object that fills much of it, as in ultrasound tomography."""

import numpy as np

from jax_oft.model.boundaries import per_side
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import around_ring, has_point_sources, stations_of, surrounds
from jax_oft.recordings.kinds.in_medium import (
    OPEN,
    plan_in_medium,
    questions_in_medium,
    space_over,
    wanted_spacing,
)
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.kinds.objects import region_of_object
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request

# An object of this many wavelengths, which fills half of its ring, is cheaper with the stations on the grid.
_WIDE = 12


def _suits(recording: Recording, request: Request) -> bool:
    experiment = recording.experiment
    if experiment.scattered or recording.scattered is None or not has_point_sources(experiment):
        return False
    stations = stations_of(experiment)
    if not surrounds(stations) or request.bath is not None:
        return False
    width = np.ptp(region_of_object(recording, request), axis=1).max()
    wavelengths = (
        width * abs(request.background or 1) ** 0.5 * np.max(np.asarray(experiment.kappa)) / (2 * np.pi)
    )
    return bool(width > 0.5 * np.ptp(stations, axis=0).min() and wavelengths > _WIDE)


def _plan(recording: Recording, request: Request) -> FitPlan:
    box = around_ring(stations_of(recording.experiment))
    space = space_over(
        box, wanted_spacing(box, recording.experiment.kappa, request), per_side(OPEN, 2), request
    )
    return plan_in_medium(recording, request, space, ring=True)


KIND = Kind(suits=_suits, plan=_plan, questions=questions_in_medium, smooths=True)
