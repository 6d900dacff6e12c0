"""The one loop of every fit: its stages, the steps within each, the reasons to stop, and its result."""

import abc
import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jax_oft import files
from jax_oft.arrays.callbacks import interruptible
from jax_oft.inverse import checkpoint as checkpoints
from jax_oft.inverse.checkpoint import HISTORY, Position, history_of
from jax_oft.inverse.judge import Ending, figures_of, judge, recovery_of
from jax_oft.inverse.linearisation import standard_errors
from jax_oft.inverse.loss import Loss, misfit_of_prediction, sampled
from jax_oft.inverse.objective import FailedSolve
from jax_oft.inverse.parameters import is_pixels, unflatten
from jax_oft.inverse.plan import Plan
from jax_oft.inverse.result import FitResult
from jax_oft.inverse.verdict.checks import check_inputs, check_result
from jax_oft.inverse.verdict.validation import Evidence, for_training
from jax_oft.meter import meter
from jax_oft.status import SolveError

# Whether to show a meter, or a function of each new row of the history.
Reporter = bool | Callable[[np.void], None]
# A stage has converged once this many steps have hardly changed the loss.
_WINDOW = 5


class Budget(NamedTuple):
    """How long a stage may go on."""

    steps: int
    # A loss below this is the error of the solves.
    floor: float = 0.0
    # Whether it may wait between its steps, or warm up. Only steps that moved then count, once the loss
    # falls.
    waits: bool = False


class Optimiser(abc.ABC):
    """Takes a plan through its `stages`. All that it needs to resume is in the position, which is stored."""

    # Whether `init` gives a row of the history, for step 0.
    evaluates_start: ClassVar[bool]

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.stages = len(plan.stages)

    @classmethod
    def for_trial(cls, plan: Plan) -> "Optimiser":
        """Give the optimiser of a short fit, which may leave out its costly stages."""
        return cls(plan)

    def resumed(self, position: Position) -> Position:
        """Give a checkpoint's position, checked."""
        return position

    @abc.abstractmethod
    def init(self, position: Position) -> tuple[Position, Budget]:
        """Begin the position's stage, or take it up again. It may pass on to a later one."""

    @abc.abstractmethod
    def step(self, position: Position) -> tuple[Position, str | None]:
        """Take one step.

        The new position has one more row of the history, or else the reason why the stage is over.
        """

    def finish(self, position: Position) -> Position:
        """Give the position without what the next stage does not need."""
        return position

    @abc.abstractmethod
    def ending(self, position: Position) -> Ending: ...

    @abc.abstractmethod
    def predictions(self, position: Position) -> list[tuple[Loss, np.ndarray]]:
        """Give each stage's loss, with what the last medium predicts for its held-out data.

        Trials compare these.
        """

    @abc.abstractmethod
    def progress(self, position: Position) -> tuple[float, str]:
        """Give the share that is done, and words for where it is."""

    def compiling_ahead(self, stage: int) -> contextlib.AbstractContextManager:
        """Give a context in which the programs of later stages may be compiled in the background."""
        return contextlib.nullcontext()

    @property
    def failures(self) -> list[str]:
        """The messages of the solves that failed at trial steps."""
        return []


def _reason_to_stop(position: Position, budget: Budget, tolerance: float) -> str | None:
    if not (losses := [row.loss for row in position.rows]):
        return None
    last = losses[-1]
    change = tolerance * abs(losses[-1])
    counted = losses
    if budget.waits:
        counted = [loss for loss, _ in itertools.groupby(losses)] if losses[0] - last > 10 * change else []
    recent = counted[-_WINDOW - 1 :]
    if (len(recent) > _WINDOW and max(recent) - min(recent) < change) or 0 <= last <= budget.floor:
        return "converged"
    return "max_steps" if position.rows[-1].step >= budget.steps else None


def positions(optimiser: Optimiser, position: Position) -> Iterator[Position]:
    """Yield the position after each row of the history, and at the end of each stage.

    It raises `FailedSolve`.
    """
    while position.stage < optimiser.stages:
        position, budget = optimiser.init(position)
        if optimiser.evaluates_start:
            yield position
        while budget.steps:
            if not (reason := _reason_to_stop(position, budget, optimiser.plan.tolerance)):
                position, reason = optimiser.step(position)
            if reason:
                position = position._replace(reasons=(*position.reasons, reason))
                break
            yield position
        position = optimiser.finish(position._replace(stage=position.stage + 1))
        yield position


def _standard_errors(plan: Plan, medium: PyTree) -> PyTree:
    last = plan.solved_stages[-1]
    lower, upper = plan.limits
    return standard_errors(
        for_training(plan.loss_of(last), plan.held_out_of(last)), medium, free=lower < upper
    )


def _result(plan: Plan, position: Position, ending: Ending | None) -> FitResult:
    """Gather a fit's result.

    `ending` is None after a failed solve.
    """
    loss = plan.loss
    medium = unflatten(position.x, plan.medium)
    has_ended = ending is not None
    ending = ending or Ending(None, position.evidence or Evidence())
    prediction, evidence, energy, determined = ending
    misfit = math.nan if prediction is None else misfit_of_prediction(loss, prediction)
    samples = sampled(medium, loss.grid)
    change = (
        None if determined is None else np.asarray(samples.m) - np.asarray(sampled(plan.medium, loss.grid).m)
    )
    recovery = recovery_of(determined, change)
    doubt = judge(plan, samples.m, ending, misfit, recovery)
    is_tested = not math.isnan(evidence.fitted)
    return FitResult(
        medium=medium,
        m=samples.at(loss.experiment.kappa[np.argmin(np.abs(loss.experiment.kappa))]),
        misfit=misfit,
        history=history_of(position),
        reasons=position.reasons if has_ended else (*position.reasons, "solve_failed"),
        rejected=position.rejected,
        density=samples.density,
        prediction=prediction,
        held_out_misfit=evidence.fitted,
        start_misfit=evidence.start,
        noise=evidence.noise,
        trusted=has_ended and (doubt is None if is_tested else None),
        coverage=None if energy is None else energy / np.quantile(energy, 0.9),
        recovery=recovery,
        objection=doubt,
        determined=determined,
        _figures=figures_of(plan, ending),
        _errors=None
        if not has_ended or is_pixels(medium)
        else functools.partial(_standard_errors, plan, medium),
    )


@contextlib.contextmanager
def _reporting(progress: Reporter, optimiser: Optimiser) -> Iterator[Callable[[Position], None]]:
    if callable(progress):
        yield lambda position: progress(np.array([tuple(position.history[-1])], HISTORY)[0])
    elif not progress:
        yield lambda _: None
    else:
        with meter("fit") as show:

            def report(position: Position) -> None:
                done, words = optimiser.progress(position)
                show(done, f"{words}, misfit {position.history[-1].misfit:.3g}")

            yield report


def _with_more_steps(position: Position, optimiser: Optimiser) -> Position:
    """Open the last stage of an ended fit again, if it ran out of steps and the plan now has more."""
    if position.stage < optimiser.stages or position.reasons[-1:] != ("max_steps",):
        return position
    last = position.history[-1]
    if last.step >= optimiser.plan.steps or last.stage >= optimiser.stages:
        return position
    return position._replace(stage=last.stage, reasons=position.reasons[:-1])


@interruptible()
def run_fit(
    optimiser: Optimiser,
    *,
    checkpoint: files.PathLike | None,
    progress: Reporter,
    of_plan: Mapping[str, np.ndarray] | None = None,
    begun: Position | None = None,
) -> FitResult:
    """Fit from the position that was `begun`, or else from the checkpoint's, or else from the start.

    `of_plan` holds arrays for the checkpoint to keep, from which a planner can make the plan again.
    """
    plan = optimiser.plan
    loss = optimiser.plan.loss
    check_inputs(loss, plan.medium)
    if checkpoint is not None:
        files.check_writable(checkpoint)
        if begun is None and os.path.exists(checkpoint):
            begun = optimiser.resumed(checkpoints.read(checkpoint, plan.fingerprint))
    position = begun = _with_more_steps(begun or Position(plan.parameters), optimiser)
    with _reporting(progress, optimiser) as report, optimiser.compiling_ahead(position.stage):
        try:
            for position in positions(optimiser, begun):
                if checkpoint is not None and jax.process_index() == 0:
                    checkpoints.write(checkpoint, plan.fingerprint, position, of_plan or {})
                if position.rows:
                    report(position)
            result = _result(plan, position, optimiser.ending(position))
        except FailedSolve as failure:
            where = (
                f"in stage {position.stage + 1}"
                if position.stage < optimiser.stages
                else "for the final misfit"
            )
            raise SolveError(f"A solve failed {where}. {failure}", _result(plan, position, None)) from None
    check_result(
        loss, result.medium, failures=optimiser.failures, objection=result.objection, causes=plan.doubts
    )
    return result
