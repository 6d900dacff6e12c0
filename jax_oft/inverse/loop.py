"""The loop of a fit: its stages, the steps within each, and the reasons to stop."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jax_oft import files
from jax_oft.inverse import checkpoint as checkpoints
from jax_oft.inverse.checkpoint import HISTORY, Position, Row, history_of, restored
from jax_oft.inverse.loss import Loss, residual_of, sampled
from jax_oft.inverse.objective import FailedSolve, Objective, Point
from jax_oft.inverse.optimisers import Optimiser, as_optimiser
from jax_oft.inverse.result import FitResult
from jax_oft.inverse.task import Stage, Task
from jax_oft.inverse.verdict.checks import check_first_prediction, check_inputs, check_result
from jax_oft.inverse.verdict.validation import Evidence, noise_misfit, objection, score
from jax_oft.inverse.view_loop import ViewFit
from jax_oft.inverse.view_steps import ViewSteps
from jax_oft.lowrank.matrix import LowRank
from jax_oft.meter import meter
from jax_oft.status import SolveError

# Whether to show a meter, or a function of each new row of the history.
Reporter = bool | Callable[[np.void], None]

# A stage has converged once this many steps have hardly changed the loss.
_WINDOW = 5


def _reason_to_stop(task: Task, objective: Objective, losses: Sequence[float]) -> str | None:
    last, change, counted = losses[-1], task.tolerance * abs(losses[-1]), losses
    if isinstance(task.optimizer, optax.GradientTransformation | optax.MultiSteps):
        # It may wait between its steps, or warm up. So only steps that moved count, once the loss has fallen.
        counted = [loss for loss, _ in itertools.groupby(losses)] if losses[0] - last > 10 * change else []
    recent = counted[-_WINDOW - 1 :]
    if (len(recent) > _WINDOW and max(recent) - min(recent) <= change) or 0 <= last <= objective.floor:
        return "converged"
    return "max_steps" if len(losses) > task.steps else None


class _Run:
    """A fit under way. `save` writes the checkpoint, and `report` tells of the newest row of the history."""

    def __init__(
        self, task: Task, position: Position, save: Callable[[], None], report: Callable[[], None]
    ) -> None:
        self.task, self.position, self.save, self.report = task, position, save, report

    @functools.cached_property
    def optimiser(self) -> Optimiser:
        assert not isinstance(self.task.optimizer, ViewSteps)
        return as_optimiser(self.task.optimizer)

    def _begin(self, objective: Objective) -> tuple[Point, PyTree]:
        """The first point of the stage and the optimiser's state, or those of the checkpoint."""
        position = self.position
        ends = {row.stage: row.misfit for row in position.history if row.stage < position.stage}
        objective.adapt(list(ends.values()))
        state, point = self.optimiser.start(objective, position.x), position.point
        if point is None:
            point = objective.at(position.x, objective.cold())
            position.scales = self.task.scales(objective, point)
            if position.stage == 0:
                check_first_prediction(objective.loss.experiment, np.asarray(point.prediction))
            position.history.append(Row(position.stage, 0, point.value, point.misfit))
        else:
            point = point._replace(warm=restored(point.warm, objective.cold(), "warm start"))
            state = restored(position.state, state, "optimiser")
        objective.scales = np.asarray(position.scales)
        return point, state

    def stage(self, objective: Objective) -> Point:
        """Take the steps of the present stage, and give its last point."""
        position, (point, state) = self.position, self._begin(objective)
        while True:
            position.x, position.point, position.state = point.x, point, state
            self.save()
            self.report()
            losses = [row.loss for row in position.history if row.stage == position.stage]
            if reason := _reason_to_stop(self.task, objective, losses):
                break
            failures = len(objective.failures)
            found, state = self.optimiser.step(objective, point, state)
            position.rejected += len(objective.failures) - failures
            if found is None:
                reason = "no_descent"
                break
            point = found
            position.history.append(Row(position.stage, len(losses), point.value, point.misfit))
        position.reasons.append(reason)
        position.stage, position.point, position.state = position.stage + 1, None, None
        self.save()
        return point

    def result(self, end: Point | None) -> FitResult:
        """`end` is the last point over all frequencies, or None after a failed solve."""
        position, loss = self.position, self.task.loss
        medium, evidence = self.task.medium_at(position.x), position.evidence or Evidence()
        samples, prediction = sampled(medium, loss.grid), None if end is None else end.prediction
        misfit = math.nan if prediction is None else float(np.sum(np.abs(residual_of(loss, prediction)) ** 2))
        energy = None if end is None else end.energy
        return FitResult(
            medium=medium,
            m=samples.at(jnp.min(loss.experiment.kappa)),
            misfit=misfit,
            history=history_of(position),
            reasons=(*position.reasons, "solve_failed") if end is None else tuple(position.reasons),
            rejected=position.rejected,
            density=samples.density,
            prediction=prediction,
            held_out_misfit=evidence.fitted,
            start_misfit=evidence.start,
            noise=evidence.noise,
            trusted=end is not None and objection(loss, evidence, misfit) is None,
            coverage=None if energy is None else energy / np.quantile(energy, 0.9),
        )


class _Predictor:
    """Predictions at any of the loss's frequencies, by whichever program is compiled already."""

    def __init__(self, task: Task, last: Objective) -> None:
        self.task, self.last = task, last
        self.frequencies = list(range(len(task.loss.experiment.kappa)))

    def at(self, x: np.ndarray, frequencies: list[int]) -> Point:
        objective = self.task.objective(frequencies)
        # A needless adjoint costs less than a new program, so the last stage's serves if its shapes fit.
        shapes = {(o.loss.grid, o.loss.experiment.data.shape[1:]) for o in (objective, self.last)}
        return objective.at(x, objective.cold()) if len(shapes) == 1 else objective.predict(x)

    def everywhere(self, x: np.ndarray, stage: Stage, known: Point | None) -> Point:
        """`known` is where that stage ended, if it has just run."""
        if (
            known is None
            or known.prediction is None
            or isinstance(stage, Loss)
            or sorted(stage) != self.frequencies
        ):
            return self.at(x, self.frequencies)
        return known._replace(prediction=known.prediction[np.argsort(np.asarray(stage))])

    def evidence(self, end: Point) -> Evidence:
        task, used = self.task, self.task.frequencies
        loss, held_out = task.loss_of(used), task.held_out_of(used)
        if held_out is None:
            return Evidence()
        prediction = np.asarray(end.prediction)[used]
        start = score(loss, held_out, np.asarray(self.at(task.parameters, used).prediction))
        fitted, m = score(loss, held_out, prediction), sampled(task.medium, loss.grid).m
        # A medium in low rank may be too large to form.
        noise = (
            math.nan if isinstance(m, LowRank) else noise_misfit(loss, held_out, np.asarray(m), prediction)
        )
        return Evidence(start.misfit, fitted.misfit, noise, fitted.gain_over(start))


def _all_stages(run: _Run, objectives: Sequence[Objective]) -> Point:
    """Take them, and weigh the evidence of the held-out data. It gives the end's prediction."""
    task, position, point = run.task, run.position, None
    for objective in objectives[position.stage :]:
        point = run.stage(objective)
    predictor = _Predictor(task, objectives[-1])
    end = predictor.everywhere(position.x, task.stages[-1], point)
    position.evidence = predictor.evidence(end)
    return end


def trial_fit(task: Task) -> tuple[float, list[tuple[Loss, np.ndarray]]]:
    """The start's misfit, and for each stage its loss and what the last one's medium predicts for it.

    It checks nothing, and raises `FailedSolve`.
    """
    position = Position(task.parameters)
    if isinstance(task.optimizer, ViewSteps):
        return 1.0, [(task.loss, ViewFit(task, position, save=lambda: None, report=lambda: None).trial())]
    run, objectives = (
        _Run(task, position, save=lambda: None, report=lambda: None),
        list(map(task.objective, task.stages)),
    )
    *_, end = map(run.stage, objectives)
    points = [objective.at(end.x, objective.cold()) for objective in objectives[:-1]]
    predictions = [np.asarray(point.prediction) for point in (*points, end)]
    return position.history[0].misfit, list(zip(map(task.loss_of, task.stages), predictions, strict=True))


@contextlib.contextmanager
def _reporting(
    progress: Reporter, task: Task, position: Position, work: list[float]
) -> Iterator[Callable[[], None]]:
    if callable(progress):
        yield lambda: progress(np.array([tuple(position.history[-1])], HISTORY)[0])
    elif not progress:
        yield lambda: None
    else:
        with meter("fit") as show:

            def report() -> None:
                stage, step, _, misfit = position.history[-1]
                if isinstance(task.optimizer, ViewSteps):
                    passes = len(position.history)
                    show(min(passes / task.steps, 1), f"pass {passes} over the views, misfit {misfit:.3g}")
                else:
                    done = (sum(work[:stage]) + work[stage] * step / task.steps) / sum(work)
                    show(done, f"stage {stage + 1} of {len(work)}, step {step}, misfit {misfit:.3g}")

            yield report


def run_task(
    task: Task,
    *,
    checkpoint: files.PathLike | None = None,
    progress: Reporter = False,
    plan: Mapping[str, np.ndarray] | None = None,
    causes: Sequence[str] = (),
) -> FitResult:
    """`plan` holds arrays for the checkpoint to keep, from which a planner can rebuild the task.

    `causes` are what to check if the result is not trusted.
    """
    task.check()
    check_inputs(task.loss, task.medium)
    objectives = [task.objective(stage) for stage in task.stages]
    position = Position(task.parameters)
    if checkpoint is not None:
        files.check_writable(checkpoint)
        if os.path.exists(checkpoint):
            position = checkpoints.read(checkpoint, task.fingerprint)

    def save() -> None:
        if checkpoint is not None and jax.process_index() == 0:
            checkpoints.write(checkpoint, task.fingerprint, position, plan or {})

    with _reporting(progress, task, position, [objective.work for objective in objectives]) as report:
        run = _Run(task, position, save, report)
        try:
            by_views = isinstance(task.optimizer, ViewSteps)
            end = ViewFit(task, position, save, report).run() if by_views else _all_stages(run, objectives)
            result = run.result(end)
        except FailedSolve as failure:
            where = (
                f"in stage {position.stage + 1}"
                if position.stage < len(objectives)
                else "for the final misfit"
            )
            raise SolveError(f"A solve failed {where}. {failure}", run.result(None)) from None
    check_result(
        task.loss,
        result.medium,
        failures=[text for objective in objectives for text in objective.failures],
        objection=objection(task.loss, position.evidence or Evidence(), result.misfit),
        causes=causes,
    )
    return result
