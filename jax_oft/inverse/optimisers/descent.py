"""The stages of a fit whose every step sees all of the stage's data."""

import contextlib
import functools
import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.checkpoint import Position, restored
from jax_oft.inverse.experiment import highest_kappa
from jax_oft.inverse.loop import Budget, Ending, Optimiser
from jax_oft.inverse.loss import Loss, has_own_functions, sampled
from jax_oft.inverse.objective import Objective, Point
from jax_oft.inverse.optimisers.determination import determined
from jax_oft.inverse.optimisers.step_rules import step_rule_for
from jax_oft.inverse.parameters import (
    Conductor,
    illumination_scales,
    is_pixels,
    is_real_part,
    natural_scales,
    unflatten,
)
from jax_oft.inverse.plan import Plan, Stage
from jax_oft.inverse.verdict.checks import check_first_prediction
from jax_oft.inverse.verdict.validation import SIGNIFICANT, Evidence, for_training, noise_misfit, score
from jax_oft.transform.low_rank import LowRank

# The contrast in m of the object that a fit starts from, where it cannot start from none.
_FAINT = 0.01


class Descent(Optimiser):
    """`optimizer` is that of `fit`."""

    evaluates_start: ClassVar[bool] = True

    def __init__(self, plan: Plan, optimizer: PyTree = None) -> None:
        super().__init__(plan)
        self.rule = step_rule_for(optimizer)
        self._objectives = [self._objective(stage) for stage in plan.solved_stages]
        # Where the last stage to run has ended.
        self._end: Point | None = None
        self._compiling: dict[int, Future] = {}

    def _objective(self, stage: Stage) -> Objective:
        plan = self.plan
        loss = for_training(plan.loss_of(stage), plan.held_out_of(stage))
        return Objective(
            loss,
            plan.medium_on(loss.grid),
            plan.limits,
            forward_mode=self.rule.wants_jacobian(plan.parameters.size),
            with_energy=plan.illumination,
            tolerance=plan.tolerance,
        )

    def _scales(self, objective: Objective, point: Point) -> np.ndarray:
        """Give the unit in which each parameter is measured, from the first point of a stage."""
        medium = unflatten(point.x, self.plan.medium)
        grid = self.plan.loss.grid
        if point.energy is None:
            return natural_scales(medium, grid)
        return illumination_scales(medium, grid, point.energy, objective.loss.grid).astype(point.x.dtype)

    @contextlib.contextmanager
    def compiling_ahead(self, stage: int) -> Iterator[None]:
        """Compile the programs of later stages in the background.

        A stage on a new grid has a new program. An error in it comes again when its turn comes.
        """
        pool = ThreadPoolExecutor(1)
        grids = [objective.loss.grid for objective in self._objectives]
        in_double = jax.dtypes.canonicalize_dtype(float) == np.float64

        def compile_stage(objective: Objective) -> None:
            with jax.enable_x64(in_double):
                objective.compile(self.plan.parameters)

        for later, objective in list(enumerate(self._objectives))[stage + 1 :]:
            is_plain = not (
                objective.forward_mode or objective.loss.devices or has_own_functions(objective.loss)
            )
            if is_plain and grids[later] not in grids[stage:later]:
                self._compiling[later] = pool.submit(compile_stage, objective)
        try:
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def resumed(self, position: Position) -> Position:
        """Check that a stored position belongs to this fit.

        A function of the user's has no digest, so it has to give the stored misfit again.
        """
        if not position.history or not has_own_functions(
            (objective := self._objectives[position.history[-1].stage]).loss
        ):
            return position
        if len(position.history) == 1:
            # No step is lost, and a start with no object gives every instrument the same misfit.
            return Position(self.plan.parameters)
        point = objective.at(position.x, objective.cold())
        objective.set_floor(point.prediction)
        if not math.isclose(
            point.misfit**0.5,
            position.history[-1].misfit ** 0.5,
            rel_tol=1e-3,
            abs_tol=10 * objective.floor**0.5,
        ):
            raise ValueError(
                "The checkpoint is of another fit: its receivers or its misfit differ. Delete it, or name "
                "another file."
            )
        return position

    def _first_point(self, objective: Objective, x: np.ndarray) -> Point:
        point = objective.at(x, objective.cold())
        if not objective.loss.unknown_amplitudes or np.asarray(point.prediction).any():
            return point
        # No amplitude fits a field of 0, so the loss has no slope there. A faint object has one.
        medium = unflatten(x, self.plan.medium)
        step = _FAINT * natural_scales(medium, self.plan.loss.grid) * is_real_part(medium)
        up = objective.clip(x + step)
        down = objective.clip(x - step)
        return objective.at(np.where(up != x, up, down).astype(x.dtype), objective.cold())

    def init(self, position: Position) -> tuple[Position, Budget]:
        objective = self._objectives[position.stage]
        if position.stage in self._compiling:
            wait([self._compiling.pop(position.stage)])
        ends = {row.stage: row.misfit for row in position.history if row.stage < position.stage}
        objective.adapt(list(ends.values()))
        state = self.rule.init(objective, position.x)
        point = position.point
        if point is None:
            point = self._first_point(objective, position.x)
            objective.set_floor(point.prediction)
            if not position.history:
                check_first_prediction(objective.loss, np.asarray(point.prediction))
            # A stage that goes on from its own last step has that row already.
            if not position.rows or not math.isclose(position.rows[-1].loss, point.value, rel_tol=1e-2):
                position = position.with_row(len(position.rows), point.value, point.misfit)
            position = position._replace(scales=self._scales(objective, point))
        else:
            point = point._replace(warm=restored(point.warm, objective.cold(), "warm start"))
            state = restored(position.state, state, "optimiser")
            if not objective.floor:
                objective.set_floor(None)
        objective.scales = np.asarray(position.scales)
        budget = Budget(self.plan.steps, objective.floor, self.rule.waits)
        return position._replace(x=point.x, point=point, state=state), budget

    def step(self, position: Position) -> tuple[Position, str | None]:
        assert position.point is not None
        before = len(self.failures)
        point, state = self.rule.step(self._objectives[position.stage], position.point, position.state)
        position = position._replace(rejected=position.rejected + len(self.failures) - before)
        if isinstance(point, str):
            return position, point
        position = position.with_row(len(position.rows), point.value, point.misfit)
        return position._replace(x=point.x, point=point, state=state), None

    def finish(self, position: Position) -> Position:
        self._end = position.point
        return position._replace(point=None, state=None, scales=None)

    def _predict(self, x: np.ndarray, stage: Stage) -> Point:
        objective = self._objective(stage)
        # A needless adjoint costs less than a new program, so a stage's serves if its shapes fit.
        is_compiled = any(shares_program(objective.loss, other.loss) for other in self._objectives)
        return objective.at(x, objective.cold()) if is_compiled else objective.predict(x)

    def _scores(self, stage: Stage, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Score the start and this prediction on the held-out data, and give what noise would score."""
        plan = self.plan
        before = np.asarray(self._predict(self.plan.parameters, stage).prediction)
        loss = plan.loss_of(stage)
        held_out = np.asarray(plan.held_out_of(stage))
        m = sampled(plan.medium_on(loss.grid), loss.grid).m
        # A medium in low rank may be too large to form.
        noise = math.nan if isinstance(m, LowRank) else noise_misfit(loss, held_out, np.asarray(m), after)
        return score(loss, held_out, before).parts, score(loss, held_out, after).parts, noise

    def _evidence(self, x: np.ndarray, prediction: np.ndarray) -> Evidence:
        """Weigh the held-out data at the spare frequencies, if any.

        Where noise hides their gain, the others help to show it.
        """
        plan = self.plan
        fitted = self.plan.frequencies
        if plan.held_out is None:
            return Evidence()
        spare = [self._scores(one, np.asarray(self._predict(x, one).prediction)) for one in plan.spare]
        if not spare:
            return Evidence.of([self._scores(fitted, prediction[fitted])])
        if not 0 < (evidence := Evidence.of(spare)).gain < SIGNIFICANT:
            return evidence
        pooled = Evidence.of(spare + [self._scores(fitted, prediction[fitted])] * len(fitted))
        return evidence._replace(gain=pooled.gain) if pooled.gain > evidence.gain else evidence

    def _determined(self, x: np.ndarray) -> np.ndarray | None:
        """Measure it by the stage of the lowest frequency, which holds the most of a smooth change."""
        start = self.plan.medium
        # A conductor hides its inside from any data, and its image claims only where it is.
        if not is_pixels(start) or isinstance(start, LowRank | Conductor):
            return None
        objective = min(self._objectives, key=lambda one: highest_kappa(one.loss.experiment))
        # One frequency alone cannot tell a change of speed from one of loss.
        objective = objective if objective.loss.absorption is None else self._objectives[-1]
        return determined(objective, x, self.plan.loss.grid, functools.partial(self._scales, objective))

    def ending(self, position: Position) -> Ending:
        end = self._end
        last = self.plan.solved_stages[-1]
        everything = list(range(len(self.plan.loss.experiment.kappa)))
        if end is None or end.prediction is None or isinstance(last, Loss) or sorted(last) != everything:
            end = self._predict(position.x, everything)
            last = everything
        prediction = np.asarray(end.prediction)[np.argsort(np.asarray(last))]
        return Ending(
            prediction, self._evidence(position.x, prediction), end.energy, self._determined(position.x)
        )

    def predictions(self, position: Position) -> list[tuple[Loss, np.ndarray]]:
        assert self._end is not None
        if spare := self.plan.spare:
            return [
                (self.plan.loss_of(one), np.asarray(self._predict(position.x, one).prediction))
                for one in spare
            ]
        points = [
            *(objective.at(position.x, objective.cold()) for objective in self._objectives[:-1]),
            self._end,
        ]
        pairs = zip(self.plan.solved_stages, points, strict=True)
        return [(self.plan.loss_of(stage), np.asarray(point.prediction)) for stage, point in pairs]

    def progress(self, position: Position) -> tuple[float, str]:
        stage, step, *_ = position.history[-1]
        work = [work_of(o.loss) for o in self._objectives]
        done = (sum(work[:stage]) + work[stage] * step / self.plan.steps) / sum(work)
        return done, f"stage {stage + 1} of {len(work)}, step {step}"

    @property
    def failures(self) -> list[str]:
        return [text for objective in self._objectives for text in objective.failures]


def shares_program(loss: Loss, other: Loss) -> bool:
    """Tell whether two losses are evaluated by the same compiled program.

    An objective takes one frequency at a time, so their counts of frequencies may differ.
    """
    return loss.grid == other.grid and loss.experiment.data.shape[1:] == other.experiment.data.shape[1:]


def work_of(loss: Loss) -> float:
    """Give a figure in proportion to the time of a step."""
    return math.prod(loss.grid.shape) * math.prod(loss.experiment.data.shape[:2])
