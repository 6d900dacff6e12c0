"""Choosing between candidates: each is fitted briefly, and is scored on data that it has not seen."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from jax_oft.inverse.checkpoint import Position
from jax_oft.inverse.experiment import highest_kappa, receivers_of
from jax_oft.inverse.loop import positions
from jax_oft.inverse.loss import Loss, sampled
from jax_oft.inverse.objective import FailedSolve
from jax_oft.inverse.optimisers.descent import shares_program, work_of
from jax_oft.inverse.optimisers.views import ViewFit
from jax_oft.inverse.verdict.checks import Refuted, Unsuited
from jax_oft.inverse.verdict.validation import (
    SIGNIFICANT,
    Score,
    hold_out,
    noise_misfit,
    repeats_of_errors,
    score,
)
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.kinds.kind import Kind, Question
from jax_oft.recordings.plan import FitPlan, in_users_terms, with_notes
from jax_oft.recordings.request import Request
from jax_oft.recordings.resuming import Choices

# The share of the receivers that is held out. It is enough to judge by, and its loss hardly shows.
_HELD_OUT = 0.1
# Of many receivers or views, this number is enough.
_MOST_HELD_OUT = 12
# A trial takes this many steps at most, by which the candidates have long parted.
_MOST_STEPS = 12
# On a large grid it takes fewer, so that it solves for about this many samples in all, or some seconds.
_WORK = 1e7
# By Bayes's rule a penalty's weight is the noise, times the pixels for each independent datum, over the
# variance that is expected of what it penalises. The first guess at that lets the curvature be a tenth.
_VARIANCE = 0.01
# The multiples of that first weight which are tried.
_MULTIPLES = (1.0, 0.1, 10.0)
# A weight below this changes nothing that shows.
_LEAST_WEIGHT = 0.02

# No object leaves all of the scattered data, and a misfit this near to 1 is no better.
_NO_OBJECT = 0.9

Answers = Mapping[str, Hashable]


class NoGain(Exception):
    """No candidate beats having no object."""


@dataclasses.dataclass(frozen=True)
class Trial:
    """A candidate after a short fit."""

    # With the trial's own stages and steps.
    plan: FitPlan
    start_misfit: float
    # The loss at each spare frequency, or else of each stage, with what the trial's medium predicts.
    predictions: list[tuple[Loss, np.ndarray]]

    @classmethod
    def of(cls, plan: FitPlan, *, pooled: bool = False) -> "Trial":
        """Make a short fit of the first stage, and of later ones that can share its program.

        It takes as many as a limit on the work allows, since one frequency alone may not tell metal from a
        lossy dielectric.

        With `pooled`, held-out data at the fitted frequencies count beside the spare ones, as weights of a
        penalty differ too little for either.
        """
        first, *later = map(plan.loss_of, plan.stages)
        alike = [
            stage
            for stage, loss in zip(plan.stages[1:], later, strict=True)
            if loss.grid == first.grid and loss.experiment.data.shape == first.experiment.data.shape
        ]
        most = len(plan.stages) if isinstance(plan.stages[0], Loss) else 2
        work = work_of(first)
        stages = [plan.stages[0], *alike][: min(max(int(_WORK / (work * _MOST_STEPS)), 1), most)]
        # Laws of loss part only once the speed has settled.
        is_slow = len(first.experiment.kappa) == 1 or first.absorption is not None
        by_views = plan.optimiser is ViewFit
        is_single = (len(stages) == 1 and is_slow) or by_views
        steps = np.clip(_WORK / work, 1 if by_views else 2, _MOST_STEPS if is_single else _MOST_STEPS // 2)
        # A short fit cannot predict more than an octave above its own frequencies.
        reach = 2 * max(highest_kappa(plan.loss_of(stage).experiment) for stage in stages)
        spare = [
            stage
            for stage, loss in zip(plan.spare, map(plan.loss_of, plan.spare), strict=True)
            if shares_program(loss, first) and highest_kappa(loss.experiment) < reach
        ]
        spare += stages if spare and pooled else []
        plan = dataclasses.replace(plan, stages=stages, steps=min(plan.steps, int(steps)), spare=spare)
        optimiser = plan.optimiser.for_trial(plan)
        end = collections.deque(positions(optimiser, Position(plan.parameters)), maxlen=1).pop()
        return cls(plan, end.history[0].misfit, optimiser.predictions(end))

    @functools.cached_property
    def score(self) -> Score:
        held_out = np.asarray(self.plan.held_out)
        return Score(
            np.mean([score(loss, held_out, prediction).parts for loss, prediction in self.predictions], 0)
        )

    @functools.cached_property
    def noises(self) -> list[float]:
        """The misfit of the noise in each stage, or 0 if that cannot be told."""
        grid = self.predictions[0][0].grid
        everything = np.ones((1, 1, 1), bool)
        m = np.asarray(sampled(self.plan.medium_on(grid), grid).m)
        return [float(np.nan_to_num(noise_misfit(loss, everything, m, x))) for loss, x in self.predictions]

    def beats(self, other: "Trial", question: Question) -> bool:
        significant = self.score.gain_over(other.score) > question.standard_errors
        return significant and self.score.misfit < question.margin * other.score.misfit


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence a trial's warnings and its failure.

    The winner gives its warnings and errors when it is planned again.
    """
    with warnings.catch_warnings(), contextlib.suppress(Unsuited, FailedSolve):
        warnings.simplefilter("ignore")
        yield


def _answered(answers: Answers, question: Question, answer: Hashable) -> dict[str, Hashable]:
    changed = {**answers, question.name: answer}
    partner = question.turns_with
    if partner is not None and partner in answers and answer != answers[question.name]:
        changed[partner] = not answers[partner]
    return changed


def _held_out(recording: Recording) -> np.ndarray | None:
    count = recording.experiment.data.shape[receivers_of(recording.experiment).held_out_axis]
    return hold_out(recording.experiment, min(_HELD_OUT, _MOST_HELD_OUT / count))


class _Contest:
    """The candidates for one recording, each tried at most once."""

    def __init__(self, kind: Kind, recording: Recording, request: Request) -> None:
        self.kind = kind
        self.recording = recording
        self.request = request
        self.first_answers: Answers = {}
        self._trials: dict[frozenset, Trial | None] = {}

    def candidate(self, answers: Answers) -> FitPlan:
        return plan_with(self.kind, self.recording, self.request, Choices(answers))

    def trial(self, answers: Answers) -> Trial | None:
        """Give the trial, or None where the answers do not go together or a solve fails."""
        if (key := frozenset(answers.items())) not in self._trials:
            self._trials[key] = None
            with _quietly():
                self._trials[key] = Trial.of(self.candidate(answers), pooled="smoothing" in answers)
        return self._trials[key]

    def is_open(self, question: Question, answers: Answers) -> bool:
        trial = self.trial(answers)
        return trial is None or question.is_in_doubt(trial.plan)

    def decide(self, question: Question, answers: Answers) -> tuple[Hashable, str]:
        """Give the best answer while the others stand, and a line that says by how much."""
        best = answers[question.name]
        standing = self.trial(answers)
        is_first = best == next(iter(question.answers))
        if is_first and standing:
            reason = None
            # One wrong answer can stand in for another, so that holds only while none has been changed.
            if answers == self.first_answers and standing.score.misfit < question.settled_below:
                reason = (
                    f"as its trial leaves little to explain (held-out misfit {standing.score.misfit:.2g})"
                )
            elif (
                question.needless_below
                and standing.start_misfit - standing.noises[0] < question.needless_below
            ):
                reason = f"as the start explains the data (misfit {standing.start_misfit:.2g})"
            if reason:
                return (
                    best,
                    f"{question.title}: {question.answers[best]}, {reason}. {question.option} sets it",
                )
        tried = {answer: self.trial(_answered(answers, question, answer)) for answer in question.answers}
        trials = {answer: trial for answer, trial in tried.items() if trial is not None}
        for answer, trial in trials.items():
            if best not in trials or trial.beats(trials[best], question):
                best = answer
        figures = {answer: f"{trial.score.misfit:.3g}" for answer, trial in trials.items()}
        own = figures.pop(best, None)
        others = [f"{x} for {question.answers[a]}" for a, x in figures.items()]
        reason = (
            f"by trial (held-out misfit {own}, against {', '.join(others)})" if others else "as no other fits"
        )
        return best, f"{question.title}: {question.answers[best]}, {reason}. {question.option} sets it"


def _smoothing(contest: _Contest, answers: Answers) -> tuple[float, str]:
    """Give the weight against roughness that the noise calls for, or a multiple of it that proves better."""
    trial = contest.trial(answers)
    if trial is None:
        return 0.0, "Weight against roughness: 0, as no trial ended. `smoothing` sets it"
    last = trial.predictions[-1][0]
    data = np.count_nonzero(np.asarray(last.experiment.weights)) / len(last.experiment.kappa)
    noise = float(np.mean(trial.noises))
    repeats = float(np.mean([repeats_of_errors(*one) for one in trial.predictions]))
    weight = noise * math.prod(last.grid.shape) * repeats / data / _VARIANCE
    # A few steps cannot overfit, so they cannot judge a weight.
    if weight < _LEAST_WEIGHT or trial.plan.steps < _MOST_STEPS // 2:
        weight = weight if weight >= _LEAST_WEIGHT else 0.0
        return (
            weight,
            f"Weight against roughness: {weight:.2g}, for noise of {noise:.2g}. `smoothing` sets it",
        )
    weights: dict[Hashable, str] = {weight * multiple: f"{weight * multiple:.2g}" for multiple in _MULTIPLES}
    question = Question(
        "smoothing",
        "Weight against roughness",
        weights,
        "`smoothing`",
        standard_errors=SIGNIFICANT,
    )
    best, note = contest.decide(question, {**answers, "smoothing": weight})
    assert isinstance(best, float)
    return best, note


def _refutations(contest: _Contest, assumed: Sequence[Question], answers: Answers) -> Iterator[str]:
    """Yield an objection to each of the user's answers that another answer beats.

    Only a comparison refutes. If the user's own candidate fails, its fit will say why.
    """
    for question in assumed:
        if contest.trial(answers) is None or not contest.is_open(question, answers):
            continue
        best, _ = contest.decide(question._replace(standard_errors=SIGNIFICANT), answers)
        if best != answers[question.name]:
            yield (
                f"You ruled out {question.answers[best]}, but it predicts held-out data significantly "
                f"better. Leave out {question.option}."
            )


def plan_with(kind: Kind, recording: Recording, request: Request, choices: Choices) -> FitPlan:
    """Give the plan that has these answers to the open questions."""
    plan = kind.plan(recording, dataclasses.replace(request, **choices.answers))
    checks = [*map(Refuted, choices.refutations), *plan.checks]
    plan = dataclasses.replace(plan, held_out=_held_out(recording), checks=checks)
    return with_notes(in_users_terms(plan, request), *choices.notes, *choices.refutations)


def choose(
    kind: Kind,
    recording: Recording,
    request: Request,
    known: Answers | None = None,
    *,
    must_gain: bool = False,
) -> Choices:
    """Try one question after another, and round again until no answer changes, since they can interact.

    A question whose answer is `known` is not tried. With `must_gain`, it raises `NoGain` unless the winner
    predicts held-out data better than no object does.
    """
    contest = _Contest(kind, recording, request)
    known = known or {}
    asked = kind.questions(recording, request)
    questions = [q for q in asked if getattr(request, q.name) is None]
    assumed = [q for q in asked if q.is_always_tried and getattr(request, q.name) == next(iter(q.answers))]
    answers = {q.name: known.get(q.name, next(iter(q.answers))) for q in questions + assumed}
    contest.first_answers = answers
    questions = [q for q in questions if q.name not in known]
    if _held_out(recording) is None:
        note = "There are too few receivers to hold any out, so nothing is tried, and the fit is not judged"
        return Choices(answers, (note,))
    notes = {}
    settled = 0
    for question in itertools.islice(itertools.cycle(questions), 3 * len(questions)):
        best = answers[question.name]
        if contest.is_open(question, answers):
            best, notes[question.name] = contest.decide(question, answers)
        settled = settled + 1 if best == answers[question.name] else 1
        answers = _answered(answers, question, best)
        if settled == len(questions):
            break
    if must_gain and not ((trial := contest.trial(answers)) and trial.score.misfit < _NO_OBJECT):
        raise NoGain
    refutations = tuple(_refutations(contest, assumed, answers))
    if kind.smooths and request.smoothing is None:
        answers["smoothing"], notes["smoothing"] = _smoothing(contest, answers)
    return Choices(answers, tuple(notes.values()), refutations)
