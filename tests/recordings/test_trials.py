"""The contest between candidates, with trials that cost nothing."""

import numpy as np
import pytest

import jax_oft as oft
from jax_oft.inverse.objective import FailedSolve
from jax_oft.inverse.verdict.checks import Unsuited
from jax_oft.recordings import trials
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.kinds.kind import Kind, Question
from jax_oft.recordings.options import FitOptions
from jax_oft.recordings.request import request_for
from jax_oft.recordings.resuming import arrays_of, stored_choices

RING = np.random.default_rng(0).normal(size=(40, 2))
EXPERIMENT = oft.Experiment(oft.PlaneWave(RING[:6]), RING, 1.0, np.ones((6, 40)), scattered=True)
LOSS = oft.Loss(EXPERIMENT, oft.Grid((4, 4), 0.1))
QUESTIONS = [
    Question("material", "Material", {"dielectric": "glass", "conductor": "metal"}, "`material`"),
    Question("spreading", "Spreading", {"2d": "a line", "3d": "a point"}, "`spreading`"),
]


@pytest.fixture
def winner(monkeypatch):
    """Of a table from the answers to the error of their prediction, ∞ if a solve fails, or an exception."""

    def run(errors, **options):
        def plan(recording, request):
            if isinstance(error := errors[request.material, request.spreading], Exception):
                raise error
            return oft.FitPlan(LOSS, error, [[0]], 1, notes=(f"{request.material} {request.spreading}",))

        def trial(plan, **_):
            if np.isinf(plan.start):
                raise FailedSolve("stalled")
            return trials.Trial(plan, 1.0, [(LOSS, 1 + plan.start * SCATTER)])

        monkeypatch.setattr(trials.Trial, "of", trial)
        request = request_for(oft.io.Measurements(EXPERIMENT), FitOptions(**options))
        candidates = Kind(plan, lambda *_: QUESTIONS), Recording(experiment=EXPERIMENT), request
        # The choices pass through a checkpoint's arrays on their way to the plan.
        stored = arrays_of("", trials.choose(*candidates), LOSS.grid)
        return trials.plan_with(*candidates, stored_choices(stored))

    return run


SCATTER = 1 + 0.1 * np.random.default_rng(1).normal(size=(1, 6, 40))
ERRORS = {
    ("dielectric", "2d"): 0.5,
    ("conductor", "2d"): 0.6,
    ("dielectric", "3d"): 0.3,
    ("conductor", "3d"): 0.1,
}


def test_questions_come_round_again_until_no_answer_changes(winner):
    plan = winner(ERRORS)
    assert (
        plan.notes[0] == "conductor 3d" and "Material: metal, by trial" in str(plan) and plan.held_out.any()
    )


def test_an_option_is_not_tried(winner):
    plan = winner({key: ERRORS[key] for key in ERRORS if key[1] == "2d"}, spreading="2D")
    assert plan.notes[0] == "dielectric 2d" and "Spreading" not in str(plan)


@pytest.fixture
def material_is_always_tried(monkeypatch):
    monkeypatch.setitem(globals(), "QUESTIONS", [QUESTIONS[0]._replace(is_always_tried=True), QUESTIONS[1]])


@pytest.mark.usefixtures("material_is_always_tried")
@pytest.mark.parametrize(("metal", "is_refuted"), [(0.1, True), (0.6, False)])
def test_an_assumption_is_obeyed_and_the_data_may_refute_it(winner, metal, is_refuted):
    plan = winner(ERRORS | {("conductor", "3d"): metal}, material="dielectric")
    assert plan.notes[0] == "dielectric 3d" and ("You ruled out metal" in str(plan)) == is_refuted
    assert [check.objection(None, None, None) for check in plan.checks] == [plan.notes[-1]] * is_refuted


@pytest.mark.usefixtures("material_is_always_tried")
def test_an_assumption_whose_own_trial_fails_is_not_refuted(winner):
    plan = winner(ERRORS | {("dielectric", "2d"): np.inf}, material="dielectric", spreading="2D")
    assert plan.notes == ("dielectric 2d",) and not plan.checks


def test_a_candidate_that_does_not_apply_loses_but_a_fault_is_raised(winner):
    assert winner(ERRORS | {("conductor", "3d"): Unsuited()}).notes[0] == "dielectric 3d"
    with pytest.raises(ValueError, match="a fault"):
        winner(ERRORS | {("conductor", "3d"): ValueError("a fault")})
