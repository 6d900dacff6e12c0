"""The loop of a fit: its stages, the steps within each, and the reasons to stop."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jax_oft import files
from jax_oft.inverse import checkpoint as checkpoints
from jax_oft.inverse.checkpoint import HISTORY, Position, Row, history_of, restored
from jax_oft.inverse.checks import check_first_prediction, check_inputs, check_result
from jax_oft.inverse.loss import Loss, sampled
from jax_oft.inverse.objective import FailedSolve, Objective, Point
from jax_oft.inverse.optimisers import as_optimiser
from jax_oft.inverse.result import FitResult
from jax_oft.inverse.task import Task
from jax_oft.meter import meter
from jax_oft.status import SolveError

# Whether to show a meter, or a function of each new row of the history.
Reporter = bool | Callable[[np.void], None]

# A stage has converged once this many steps have hardly changed the loss.
_WINDOW = 5


def _reason_to_stop(task: Task, objective: Objective, losses: Sequence[float]) -> str | None:
    recent, last = losses[-_WINDOW - 1 :], losses[-1]
    level = len(losses) > _WINDOW and max(recent) - min(recent) <= task.tolerance * abs(last)
    if level or 0 <= last <= objective.floor:
        return "converged"
    return "max_steps" if len(losses) > task.steps else None


class _Run:
    """A fit under way. `save` writes the checkpoint, and `report` tells of the newest row of the history."""

    def __init__(
        self, task: Task, position: Position, save: Callable[[], None], report: Callable[[], None]
    ) -> None:
        self.task, self.position, self.save, self.report = task, position, save, report
        self.optimiser = as_optimiser(task.optimizer)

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

    def result(self, *, misfit: float, prediction: np.ndarray | None, failed: bool = False) -> FitResult:
        position, loss = self.position, self.task.loss
        medium = self.task.medium_at(position.x)
        samples = sampled(medium, loss.grid)
        return FitResult(
            medium=medium,
            m=samples.at(jnp.min(loss.experiment.kappa)),
            misfit=misfit,
            history=history_of(position),
            reasons=(*position.reasons, "solve_failed") if failed else tuple(position.reasons),
            rejected=position.rejected,
            density=samples.density,
            prediction=prediction,
        )


def _on_all_data(task: Task, last: Objective, x: np.ndarray, point: Point | None) -> tuple[float, np.ndarray]:
    """The misfit and prediction at all frequencies. `point` is the last stage's, if that has just run."""
    stage, frequencies = task.stages[-1], list(range(len(task.loss.experiment.kappa)))
    whole = not isinstance(stage, Loss) and sorted(stage) == frequencies
    if whole and point is not None and point.prediction is not None:
        return point.misfit, point.prediction[np.argsort(np.asarray(stage))]
    everything = task.objective(frequencies)
    if len({(o.loss.grid, o.loss.experiment.data.shape[1:]) for o in (everything, last)}) > 1:
        return everything.predict(x)
    # A needless adjoint costs less than a new program, so the last stage's serves if its shapes fit.
    point = everything.at(x, everything.cold())
    return point.misfit, np.asarray(point.prediction)


@contextlib.contextmanager
def _reporting(
    progress: Reporter, position: Position, work: list[float], steps: int
) -> Iterator[Callable[[], None]]:
    if callable(progress):
        yield lambda: progress(np.array([tuple(position.history[-1])], HISTORY)[0])
    elif not progress:
        yield lambda: None
    else:
        with meter("fit") as show:

            def report() -> None:
                stage, step, _, misfit = position.history[-1]
                done = (sum(work[:stage]) + work[stage] * step / steps) / sum(work)
                show(done, f"stage {stage + 1} of {len(work)}, step {step}, misfit {misfit:.3g}")

            yield report


def run_task(
    task: Task,
    *,
    checkpoint: files.PathLike | None = None,
    progress: Reporter = False,
    plan: Mapping[str, np.ndarray] | None = None,
) -> FitResult:
    """`plan` holds arrays for the checkpoint to keep, from which a planner can rebuild the task."""
    task.check()
    check_inputs(task.loss, task.medium)
    objectives, position = [task.objective(stage) for stage in task.stages], Position(task.parameters)
    if checkpoint is not None:
        files.check_writable(checkpoint)
        if os.path.exists(checkpoint):
            position = checkpoints.read(checkpoint, task.fingerprint)

    def save() -> None:
        if checkpoint is not None and jax.process_index() == 0:
            checkpoints.write(checkpoint, task.fingerprint, position, plan or {})

    with _reporting(progress, position, [objective.work for objective in objectives], task.steps) as report:
        run, point = _Run(task, position, save, report), None
        try:
            for objective in objectives[position.stage :]:
                point = run.stage(objective)
            misfit, prediction = _on_all_data(task, objectives[-1], position.x, point)
        except FailedSolve as failure:
            where = (
                f"in stage {position.stage + 1}"
                if position.stage < len(objectives)
                else "for the final misfit"
            )
            so_far = run.result(misfit=np.nan, prediction=None, failed=True)
            raise SolveError(f"A solve failed {where}. {failure}", so_far) from None
    result = run.result(misfit=misfit, prediction=prediction)
    check_result(task.loss, result.medium, misfit, [text for o in objectives for text in o.failures])
    return result
