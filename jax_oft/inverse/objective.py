"""One stage's loss as a function of the parameter vector, compiled, with its solves warm-started."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import to_device
from jax_oft.arrays.products import matmul
from jax_oft.inverse.loss import (
    Evaluation,
    Loss,
    evaluate,
    has_own_functions,
    medium_by_frequency,
    misfit_on_host,
    penalty_of,
    problem_for,
    residual_of,
    restarts,
    sampled,
    select_frequencies,
    solve_error,
    with_weights,
)
from jax_oft.inverse.parameters import Limits, Traced, unflatten
from jax_oft.inverse.penalties import AdaptivePenalty, MovablePenalty
from jax_oft.model.problem import state_shape, working_dtype
from jax_oft.model.sources import without_wrapper
from jax_oft.solvers.running import WarmStart
from jax_oft.status import Status


class Point(NamedTuple):
    """Parameters, and what the solves there gave."""

    x: np.ndarray
    value: float
    misfit: float
    gradient: np.ndarray
    # For each part of the objective, the fields that its next solve starts from.
    warm: list[PyTree]
    # A point from a checkpoint has neither.
    prediction: np.ndarray | None = None
    energy: np.ndarray | None = None


class FailedSolve(Exception):
    """There is no trustworthy value and gradient at these parameters."""


class _Figures(NamedTuple):
    """What one part of the objective gives at a point."""

    value: Array
    misfit: Array
    gradient: Array
    status: Array
    prediction: Array
    energy: Array | None
    curvature: Array | None = None

    @classmethod
    def of(cls, evaluation: Evaluation, gradient: Array) -> "_Figures":
        return cls(
            evaluation.loss,
            evaluation.misfit,
            gradient,
            evaluation.status,
            evaluation.prediction,
            evaluation.energy,
        )


class _Aim(NamedTuple):
    """What the residual should be, and how much the penalties count. In a fit they are 0 and 1."""

    residual: PyTree
    penalties: PyTree


@eqx.filter_jit
def _value_and_gradient(
    loss: Loss, template: PyTree, x: Array, warm: WarmStart | None, aim: _Aim, *, with_energy: bool
) -> tuple[_Figures, WarmStart | None]:
    def value(x: Array) -> tuple[Array, Evaluation]:
        evaluation = evaluate(loss, unflatten(x, template), throw=False, warm=warm, with_energy=with_energy)
        evaluation = evaluation._replace(
            residual=evaluation.residual - aim.residual, penalty=evaluation.penalty * aim.penalties
        )
        return evaluation.loss, evaluation

    gradient, evaluation = jax.grad(value, has_aux=True)(x)
    return _Figures.of(evaluation, gradient), evaluation.warm


@eqx.filter_jit
def _value_and_jacobian(
    loss: Loss, template: PyTree, x: Array, warm: WarmStart | None, _: _Aim, *, with_energy: bool
) -> tuple[_Figures, WarmStart | None]:
    """Give the loss and its gradient by a tangent solve for each parameter.

    The same solves give Gauss–Newton's curvature.
    """

    def residual(x: Array) -> tuple[Array, Evaluation]:
        evaluation = evaluate(loss, unflatten(x, template), throw=False, warm=warm, with_energy=with_energy)
        return evaluation.residual.ravel(), evaluation

    def penalty(x: Array) -> Array:
        return penalty_of(loss, sampled(unflatten(x, template), loss.grid))

    r, forward, evaluation = jax.linearize(residual, x, has_aux=True)
    rows = lax.map(forward, jnp.eye(x.size, dtype=x.dtype))
    gradient = (2 * matmul(rows, r) + jax.grad(penalty)(x)).astype(x.dtype)
    curvature = 2 * matmul(rows, rows.T) + jax.hessian(penalty)(x)
    return _Figures.of(evaluation, gradient)._replace(curvature=curvature), evaluation.warm


@eqx.filter_jit
def _forward(loss: Loss, template: PyTree, x: Array, *, with_energy: bool) -> _Figures:
    evaluation = evaluate(loss, unflatten(x, template), throw=False, with_energy=with_energy)
    return _Figures.of(evaluation, gradient=jnp.zeros(()))


def _fault(parts: Sequence[_Figures]) -> str | None:
    if status := Status(max(int(np.max(part.status)) for part in parts)):
        return status.message
    if not all(np.isfinite(part.value) for part in parts):
        return "The loss is NaN or infinite. Check that the receivers lie on the grid, and the penalties."
    if not all(np.isfinite(part.gradient).all() for part in parts):
        return (
            "An adjoint solve did not converge, or the medium's own derivative is NaN. Raise max_steps or "
            "the budget, or loosen rtol."
        )
    return None


class Objective:
    """Where it can, it takes a frequency at a time, so that every stage shares one compiled program.

    `template` is the medium whose arrays the parameters replace. With `forward_mode` it forms the Jacobian.
    """

    def __init__(
        self,
        loss: Loss,
        template: PyTree,
        limits: Limits,
        *,
        forward_mode: bool = False,
        with_energy: bool = False,
        tolerance: float = 0.0,
    ) -> None:
        self.loss = loss
        self.template = template
        self.traced = Traced.of(template, loss)
        self.limits = limits
        self.forward_mode = forward_mode
        self.with_energy = with_energy
        self.tolerance = tolerance
        # A loss below this is the error of the solves.
        self.floor = 0.0
        # The optimisers measure each parameter in this unit.
        self.scales = np.ones_like(limits.lower)
        self.failures: list[str] = []
        self._curvature_at = np.zeros(0)
        self._curvature = np.zeros(0)
        self.parts = self._split()
        blanks = [
            np.zeros((2, *part.experiment.data.shape), part.experiment.weights.dtype) for part in self.parts
        ]
        self.aims = [to_device(_Aim(blank, np.ones((), np.float32))) for blank in blanks]

    def aimed_at(self, point: Point, origin: np.ndarray) -> "Objective":
        """Give an objective with the same compiled programs, as if the data were what that point predicts.

        The penalties draw it to the parameters `origin`. If one of them cannot be moved there, none counts.
        """
        assert point.prediction is not None
        residuals = list(map(residual_of, self.parts, np.split(point.prediction, len(self.parts))))
        other = copy.copy(self)
        other.failures = []
        penalties = [x for x in self.loss.penalties if isinstance(x, MovablePenalty)]
        count = bool(penalties) and len(penalties) == len(self.loss.penalties)
        if count:
            prior, truth = (
                np.asarray(sampled(unflatten(x, self.template), self.loss.grid).m) for x in (origin, point.x)
            )
            moved = tuple(penalty.moved(prior, truth) for penalty in penalties)
            other.parts = [eqx.tree_at(lambda loss: loss.penalties, part, moved) for part in self.parts]
        other.aims = [
            to_device(_Aim(np.stack([np.real(r), np.imag(r)]).astype(aim.residual.dtype), np.float32(count)))
            for r, aim in zip(residuals, self.aims, strict=True)
        ]
        return other

    def _split(self) -> list[Loss]:
        loss = self.loss
        count = len(self.loss.experiment.kappa)
        # The user's own functions may combine frequencies.
        if loss.devices or has_own_functions(loss) or medium_by_frequency(self.template, loss.grid):
            return [loss]
        if loss.sigma is not None:
            # The parts are averaged, and this misfit is a sum.
            loss = with_weights(loss, count * np.asarray(loss.experiment.weights))
        return [select_frequencies(loss, [f]) for f in range(count)]

    def set_floor(self, prediction: np.ndarray | None) -> None:
        self.floor = solve_error(self.loss) ** 2 * misfit_on_host(self.loss).unit(prediction)

    def adapt(self, earlier_misfits: Sequence[float]) -> None:
        """Tell the penalties that ask for it what the earlier stages reached."""
        frequencies = len(self.loss.experiment.kappa)
        penalties = tuple(
            penalty.adapted(earlier_misfits, frequencies) if isinstance(penalty, AdaptivePenalty) else penalty
            for penalty in self.loss.penalties
        )
        if penalties:
            self.loss = eqx.tree_at(lambda loss: loss.penalties, self.loss, penalties)
            self.parts = self._split()

    def cold(self) -> list[PyTree]:
        """Give zero fields from which each part's solves start.

        Across devices there are no warm starts, as no one process could checkpoint them.
        """
        part = self.parts[0]
        if part.devices or not restarts(part):
            return [None for _ in self.parts]

        def warm(medium: PyTree) -> WarmStart:
            samples = sampled(medium, part.grid)
            problem = problem_for(part, samples)
            shape = (*part.experiment.data.shape[:2], *state_shape(problem))
            return WarmStart(
                jnp.zeros(shape, working_dtype(problem, without_wrapper(part.experiment.sources)))
            )

        shapes = eqx.filter_eval_shape(warm, self.traced)
        return [jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes) for _ in self.parts]

    def at(self, x: np.ndarray, warm: list[PyTree]) -> Point:
        compiled = _value_and_jacobian if self.forward_mode else _value_and_gradient
        parts = []
        fields = []
        for part, start, aim in zip(self.parts, warm, self.aims, strict=True):
            figures, field = compiled(
                part, self.traced, to_device(x), start, aim, with_energy=self.with_energy
            )
            parts.append(figures)
            fields.append(None if start is None else field)
        return self._joined(x, jax.device_get(parts), fields)

    def compile(self, x: np.ndarray) -> None:
        """Do beforehand what makes the first `at` slow. Another thread may call it."""
        arguments = self.parts[0], self.traced, to_device(x), self.cold()[0], self.aims[0]
        _value_and_gradient.lower(*arguments, with_energy=self.with_energy).compile()  # pyright: ignore[reportFunctionMemberAccess]

    def _joined(self, x: np.ndarray, parts: Sequence[_Figures], warm: list[PyTree]) -> Point:
        if fault := _fault(parts):
            self.failures.append(fault)
            raise FailedSolve(fault)
        if parts[0].curvature is not None:
            self._curvature_at = x
            self._curvature = np.mean([np.asarray(part.curvature) for part in parts], axis=0)
        return Point(
            x=x,
            value=float(np.mean([part.value for part in parts])),
            misfit=float(np.mean([part.misfit for part in parts])),
            gradient=np.mean([part.gradient for part in parts], axis=0),
            warm=warm,
            prediction=np.concatenate([part.prediction for part in parts]),
            energy=np.sum([np.asarray(part.energy) for part in parts], axis=0) if self.with_energy else None,
        )

    def predict(self, x: np.ndarray) -> Point:
        """Give a point with no gradient, by a program with no adjoint."""
        parts = [
            _forward(part, self.traced, to_device(x), with_energy=self.with_energy) for part in self.parts
        ]
        return self._joined(x, jax.device_get(parts), warm=[])

    def curvature(self, point: Point) -> np.ndarray:
        if not np.array_equal(self._curvature_at, point.x):
            self.at(point.x, point.warm)
        return self._curvature

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.limits)

    def free(self, point: Point) -> np.ndarray:
        """Give the parameters that no bound stops from moving downhill."""
        x = point.x
        gradient = point.gradient
        lower, upper = self.limits
        return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))
