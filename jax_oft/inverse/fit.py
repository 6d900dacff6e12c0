"""The loop of a fit: stages of frequencies, steps within each, and the reasons to stop."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jax_oft import files
from jax_oft.arrays.arguments import as_count
from jax_oft.inverse import checkpoint as checkpoints
from jax_oft.inverse.checkpoint import HISTORY, Position
from jax_oft.inverse.experiment import first_few
from jax_oft.inverse.loss import Loss, problem_for, sampled
from jax_oft.inverse.objective import FailedSolve, Objective, Point
from jax_oft.inverse.optimisers import GaussNewton, Optimiser, as_optimiser
from jax_oft.inverse.parameters import (
    as_medium,
    flatten,
    limits,
    lit_scales,
    natural_scales,
    seen_from,
    unflatten,
)
from jax_oft.inverse.penalties import with_noise
from jax_oft.inverse.preparation import WRONG_CONVENTION, conjugate_fits_better
from jax_oft.lowrank.matrix import LowRank
from jax_oft.meter import meter
from jax_oft.operators.problem import domain_for
from jax_oft.solvers.frame import local_points, local_problem
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.interpolation import within
from jax_oft.status import AccuracyWarning, SolveError, Status

_POOR_MISFIT = 0.5
_WINDOW = 5


@dataclasses.dataclass(frozen=True)
class FitResult:
    """`medium` is of the kind that was passed, and `m` and `density` are its samples.

    `misfit` is the loss without penalties, over all frequencies. `history` is a record array of stage, step,
    loss and misfit. `reasons` says why each stage stopped: "converged", "max_steps" or "no_descent".
    `rejected` counts trial steps that were shortened because a solve failed. `prediction` is the data that
    the medium gives.
    """

    medium: Any
    m: Array | LowRank
    misfit: float
    history: np.ndarray
    reasons: tuple[str, ...]
    rejected: int
    density: Array | None = None
    prediction: np.ndarray | None = None

    @property
    def reason(self) -> str:
        """Why the last stage stopped."""
        return self.reasons[-1]


def fit(
    loss: Loss,
    medium: Any,
    *,
    optimizer: optax.GradientTransformation | GaussNewton | None = None,
    stages: Sequence[Sequence[int] | Loss] | None = None,
    steps: int = 20,
    tolerance: float = 1e-4,
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = None,
    illumination: bool = False,
    checkpoint: files.PathLike | None = None,
    progress: bool | Callable[[np.void], None] = True,
) -> FitResult:
    """Minimise `loss`, from `medium`: pixels of m or a `Medium` of them, a `LowRank`, or a module.

    Every floating array of a module is fitted, and Im m only where the start is complex. `optimizer` is
    L-BFGS by default. Each stage lists indices of frequencies; the default takes each alone, rising, and then
    all together. A stage may also be a `Loss` of its own, say on a coarser grid, to which pixels are
    resampled. `illumination` scales each pixel's steps by how weakly the waves reach it. A stage ends after
    `steps`, or once five steps change the loss by less than the share `tolerance`, or once it is as small as
    the solves can resolve. `bounds` (lower, upper) and the mask `fixed` are numbers, or shaped like the
    medium. A `checkpoint` file is written at every step, and resumed if it exists. `progress` may be a
    function of each row of the history.

    If a solve fails where no shorter step helps, `SolveError.solution` holds the `FitResult` so far.
    """
    if not isinstance(loss, Loss):
        raise TypeError("fit takes a Loss(experiment, grid, ...) and then the starting medium.")
    medium, optimiser, steps = as_medium(medium, loss), as_optimiser(optimizer), as_count(steps, "steps")
    order = np.argsort(loss.experiment.kappa).tolist()
    stages = [[index] for index in order] + [order] * (len(order) > 1) if stages is None else stages
    if not len(stages):
        raise ValueError("stages is empty. Leave it out for the default.")
    _check_inputs(loss, medium)
    box = limits(medium, loss, bounds, fixed)
    position = Position(np.asarray(flatten(medium)))
    forward_mode = isinstance(optimizer, GaussNewton) and position.x.size <= optimizer.inner_steps
    if illumination and not eqx.is_array(medium):
        raise ValueError("illumination scales the pixels of m, so the medium must be a number or an array.")

    def objective_for(stage: Sequence[int] | Loss) -> Objective:
        own, indices = (
            (stage, range(len(stage.experiment.kappa))) if isinstance(stage, Loss) else (loss, stage)
        )
        return Objective(
            own, seen_from(own.grid, medium, loss.grid), list(indices), box, forward_mode, illumination
        )

    objectives = [objective_for(stage) for stage in stages]
    fingerprint = fingerprint_of(loss, medium, stages, bounds, fixed)
    if checkpoint is not None:
        files.check_writable(checkpoint)
        position = checkpoints.read(checkpoint, fingerprint) if os.path.exists(checkpoint) else position

    def result(misfit: float, prediction: np.ndarray | None, *reason: str) -> FitResult:
        fitted = unflatten(jnp.asarray(position.x), medium)
        samples, history = sampled(fitted, loss.grid), np.array(position.history, HISTORY)
        m, reasons = samples.at(jnp.min(loss.experiment.kappa)), (*position.reasons, *reason)
        return FitResult(fitted, m, misfit, history, reasons, position.rejected, samples.density, prediction)

    def scales_at(objective: Objective, point: Point) -> np.ndarray:
        now = unflatten(jnp.asarray(point.x), medium)
        if point.energy is None:
            return natural_scales(now, loss.grid)
        return lit_scales(now, loss.grid, point.energy, objective.whole.grid).astype(point.x.dtype)

    with _recorder(
        position, checkpoint, fingerprint, progress, [o.work for o in objectives], steps
    ) as record:
        try:
            last = None
            for objective in objectives[position.stage :]:
                last = _run_stage(objective, scales_at, optimiser, position, steps, tolerance, record)
            whole = not isinstance(stages[-1], Loss) and sorted(stages[-1]) == sorted(order)
            if last is not None and last.prediction is not None and whole:
                misfit, prediction, indices = last.misfit, last.prediction, stages[-1]
            else:
                misfit, prediction = _judged(objective_for(order), objectives[-1], position.x)
                indices = order
            misfit = position.history[-1][-1] if whole else misfit
            finished = result(misfit, prediction[np.argsort(np.asarray(indices))])
        except FailedSolve as failure:
            where = (
                f"in stage {position.stage + 1}" if position.stage < len(stages) else "for the final misfit"
            )
            raise SolveError(
                f"A solve failed {where}. {failure}", result(np.nan, None, "solve_failed")
            ) from None
    _check_result(loss, finished, [failure for objective in objectives for failure in objective.failures])
    return finished


def _judged(everything: Objective, last: Objective, x: np.ndarray) -> tuple[float, np.ndarray]:
    """A needless adjoint costs less than a new program, so the last stage's serves if its shapes fit."""
    if len({(o.whole.grid, o.whole.experiment.data.shape[1:]) for o in (everything, last)}) > 1:
        return everything.judged(x)
    point = everything.at(x, everything.cold())
    return point.misfit, np.asarray(point.prediction)


def fingerprint_of(loss: Loss, medium: Any, stages: Any, bounds: Any, fixed: Any) -> checkpoints.Fingerprint:
    medium = as_medium(medium, loss)
    start = np.asarray(flatten(medium))
    return checkpoints.Fingerprint.of(loss, medium, stages, start, *limits(medium, loss, bounds, fixed))


@contextlib.contextmanager
def _recorder(
    position: Position,
    checkpoint: files.PathLike | None,
    fingerprint: checkpoints.Fingerprint,
    progress: bool | Callable[[np.void], None],
    work: list[float],
    steps: int,
) -> Iterator[Callable[[bool], None]]:
    """Gives `record(changed)`, which saves the position and reports a new row of its history."""
    with meter("fit") if progress is True else contextlib.nullcontext() as show:

        def record(changed: bool) -> None:
            if checkpoint is not None and jax.process_index() == 0:
                checkpoints.write(checkpoint, fingerprint, position)
            row = np.array(position.history[-1:], HISTORY)[0]
            stage, step = row["stage"], row["step"]
            if changed and callable(progress):
                progress(row)
            elif changed and show is not None:
                done = (sum(work[:stage]) + work[stage] * step / steps) / sum(work)
                show(done, f"stage {stage + 1} of {len(work)}, step {step}, misfit {row['misfit']:.3g}")

        yield record


def _run_stage(
    objective: Objective,
    scales_at: Callable[[Objective, Point], np.ndarray],
    optimiser: Optimiser,
    position: Position,
    steps: int,
    tolerance: float,
    record: Callable[[bool], None],
) -> Point:
    reached = {stage: misfit for stage, *_, misfit in position.history if stage < position.stage}
    if reached and len(objective.whole.experiment.kappa) > 1:
        noise = float(np.mean(list(reached.values())))
        objective.whole, objective.parts = with_noise((objective.whole, objective.parts), noise)
    state, point = optimiser.start(objective, position.x), position.point
    if point is None:
        point = objective.at(position.x, objective.cold())
        position.scales = scales_at(objective, point)
        if position.stage == 0:
            _check_convention(objective, point)
        position.history.append((position.stage, 0, point.value, point.misfit))
    else:
        point = point._replace(warm=checkpoints.restored(point.warm, objective.cold(), "warm start"))
        state = checkpoints.restored(position.state, state, "optimiser")
    objective.scales = np.asarray(position.scales)
    while True:
        position.x, position.point, position.state = point.x, point, state
        record(True)
        values = [row[2] for row in position.history if row[0] == position.stage]
        recent = values[-_WINDOW - 1 :]
        if 0 <= point.value <= objective.floor or (
            len(values) > _WINDOW and max(recent) - min(recent) <= tolerance * abs(point.value)
        ):
            reason = "converged"
            break
        if len(values) > steps:
            reason = "max_steps"
            break
        failures = len(objective.failures)
        point, state = optimiser.step(objective, point, state)
        position.rejected += len(objective.failures) - failures
        if point is None:
            reason = "no_descent"
            break
        position.history.append((position.stage, len(values), point.value, point.misfit))
    position.reasons.append(reason)
    last, position.stage, position.point, position.state = position.point, position.stage + 1, None, None
    record(False)
    return last


def _check_inputs(loss: Loss, medium: Any) -> None:
    # Building the problem checks the medium, and gives the warnings that the compiled loop does not.
    problem, experiment = problem_for(loss, sampled(medium, loss.grid)), loss.experiment
    if (
        not isinstance(loss.boundary, FreeSpace)
        and not within(
            domain_for(local_problem(problem)),
            local_points(problem, experiment.receivers, experiment._rounding),
        ).all()
    ):
        raise ValueError(f"receivers: {Status.outside.message}")
    if not loss.robust and experiment.detector is None and (outliers := experiment.outliers()).any():
        warnings.warn(
            f"The data have {outliers.sum()} gross outliers, at (frequency, source, "
            f"receiver) {first_few(outliers)}. "
            "Give experiment.outliers() a weight of 0, or use Loss(robust=...).",
            AccuracyWarning,
            stacklevel=3,
        )


def _check_convention(objective: Objective, point: Point) -> None:
    experiment = objective.whole.experiment
    # A scattered field may differ from the start's in any way, so it proves nothing.
    if (
        not experiment.scattered
        and experiment.detector is None
        and conjugate_fits_better(
            np.asarray(experiment.data), np.asarray(point.prediction), np.asarray(experiment.weights)
        )
    ):
        raise ValueError(WRONG_CONVENTION)


def _check_result(loss: Loss, result: FitResult, failures: list[str]) -> None:
    problem_for(loss, sampled(result.medium, loss.grid))
    if failures:
        text = f"{len(failures)} trial steps were shortened because a solve failed. The last: {failures[-1]}"
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    if result.misfit > _POOR_MISFIT:
        warnings.warn(
            f"The fitted medium explains little of the data (misfit {result.misfit:.2g}). "
            "Check the time convention "
            "(ours is exp(-iωt)), the units, the source amplitudes, and that the grid covers the object. "
            "Or take "
            "more steps, or start from lower frequencies.",
            AccuracyWarning,
            stacklevel=3,
        )
