"""Sources and receivers in a medium that reaches the edges, as in a seismic survey."""

import numpy as np

from jax_oft.inverse.experiment import lowest_kappa
from jax_oft.model.boundaries import Dirichlet, Sides, per_side
from jax_oft.model.boundary_names import boundary_named
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import grid_over, on_surface, stations_of, survey_region, wall_gaps
from jax_oft.recordings.kinds.in_medium import (
    EXPLAINED,
    OPEN,
    Space,
    grid_of_start,
    plan_in_medium,
    questions_in_medium,
    space_over,
    wanted_spacing,
)
from jax_oft.recordings.kinds.kind import Kind, Question
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request

# A free surface needs a program of its own. Its ghosts change every trace wholly, so an open top that
# explains 98% of the data rules it out, and a slight gain is no sign of one.
_FREE_SURFACE = Question(
    "free_surface",
    "The top",
    {False: "open", True: "a free surface"},
    "`free_surface`",
    needless_below=0.02,
    margin=0.8,
    settled_below=EXPLAINED,
)


def _sides(box: np.ndarray, spacing: float, recording: Recording, request: Request) -> Sides:
    sides = per_side(OPEN, len(box))
    if request.free_surface:
        return (*sides[:-1], (Dirichlet(), OPEN))
    if not request.boundary:
        return sides
    m = np.atleast_1d(np.asarray(request.background if request.start is None else request.start))
    lowest = lowest_kappa(recording.experiment)
    return per_side(boundary_named(request.boundary, grid_over(box, spacing, sides), m, lowest), len(box))


def _plan(recording: Recording, request: Request) -> FitPlan:
    box = survey_region(stations_of(recording.experiment), request)
    wanted = wanted_spacing(box, recording.experiment.kappa, request)
    own = grid_of_start(request)
    sides = _sides(box, wanted, recording, request)
    if own is not None and not recording.timed and request.spacing is None:
        # Fields at frequencies most likely come from a solve on the start's own grid, walls and all.
        space = Space(own, box + wall_gaps(sides) * np.outer(own.spacing, [-1, 1]), sides)
    else:
        space = space_over(box, wanted, sides, request)
    return plan_in_medium(recording, request, space, ring=False)


def _questions(recording: Recording, request: Request) -> list[Question]:
    questions = questions_in_medium(recording, request)
    stations = stations_of(recording.experiment)
    top = survey_region(stations, request)[-1, 0]
    # A station on a free surface would record nothing. Between boreholes, only the datum can be one.
    may_be_free = stations[:, -1].min() > top and (on_surface(stations) or top <= 0)
    return [_FREE_SURFACE, *questions] if may_be_free and not request.boundary else questions


KIND = Kind(plan=_plan, questions=_questions, smooths=True)
