"""One stage's loss as a function of the parameter vector, compiled, with its solves warm-started."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.products import matmul
from jax_oft.inverse.loss import Loss, evaluate, penalty_of, sampled, select_frequencies
from jax_oft.inverse.parameters import unflatten
from jax_oft.solvers.running import WarmStart
from jax_oft.status import Status


class Point(NamedTuple):
    """Parameters, and what the solves there gave."""

    x: np.ndarray
    value: float
    misfit: float
    gradient: np.ndarray
    warm: list[Any]
    # A point from a checkpoint has neither.
    prediction: np.ndarray | None = None
    energy: np.ndarray | None = None


class FailedSolve(Exception):
    """There is no trustworthy value and gradient at these parameters."""


@eqx.filter_jit
def _value_and_gradient(
    loss: Loss, template: Any, x: Array, warm: WarmStart | None, lit: bool
) -> tuple[Any, Any]:
    def value(x: Array) -> tuple[Array, Any]:
        evaluation = evaluate(loss, unflatten(x, template), False, warm, lit)
        misfit = jnp.sum(evaluation.residual**2)
        return misfit + evaluation.penalty, (misfit, evaluation)

    (total, (misfit, evaluation)), gradient = jax.value_and_grad(value, has_aux=True)(x)
    return (
        total,
        misfit,
        gradient,
        evaluation.status,
        evaluation.prediction,
        None,
        evaluation.energy,
    ), evaluation.warm


@eqx.filter_jit
def _value_and_jacobian(
    loss: Loss, template: Any, x: Array, warm: WarmStart | None, lit: bool
) -> tuple[Any, Any]:
    """The same by a tangent solve for each parameter, which also gives Gauss–Newton's curvature."""

    def residual(x: Array) -> tuple[Array, Any]:
        evaluation = evaluate(loss, unflatten(x, template), False, warm, lit)
        return evaluation.residual.ravel(), evaluation

    def penalty(x: Array) -> Array:
        return penalty_of(loss, sampled(unflatten(x, template), loss.grid))

    r, forward, evaluation = jax.linearize(residual, x, has_aux=True)
    rows, misfit = lax.map(forward, jnp.eye(x.size, dtype=x.dtype)), jnp.sum(r**2)
    gradient = (2 * matmul(rows, r) + jax.grad(penalty)(x)).astype(x.dtype)
    curvature = 2 * matmul(rows, rows.T) + jax.hessian(penalty)(x)
    figures = (
        misfit + evaluation.penalty,
        misfit,
        gradient,
        evaluation.status,
        evaluation.prediction,
        curvature,
        evaluation.energy,
    )
    return figures, evaluation.warm


@eqx.filter_jit
def _value(loss: Loss, template: Any, x: Array) -> tuple[Array, Array, Array]:
    evaluation = evaluate(loss, unflatten(x, template), False)
    return jnp.sum(evaluation.residual**2), evaluation.prediction, evaluation.status


class Objective:
    """On one device it takes a frequency at a time, so that every stage shares one compiled program."""

    def __init__(
        self,
        loss: Loss,
        template: Any,
        stage: Sequence[int],
        limits: tuple[np.ndarray, np.ndarray],
        forward_mode: bool = False,
        lit: bool = False,
    ) -> None:
        self.template, (self.lower, self.upper) = template, limits
        self.forward_mode, self._curvature = forward_mode, (np.zeros(0), np.zeros(0))
        self.whole = select_frequencies(loss, stage)
        self.parts = [self.whole] if loss.devices else [select_frequencies(loss, [index]) for index in stage]
        # The optimisers measure each parameter in this unit.
        self.scales = np.ones_like(self.lower)
        self.failures: list[str] = []
        self.lit = lit
        # A loss below this is the error of the solves.
        self.floor = (getattr(loss.method, "rtol", None) or 0.0) ** 2

    def cold(self) -> list[Any]:
        """Zero fields. Across devices there are no warm starts, as no one process could checkpoint them."""
        part = self.parts[0]
        if part.devices:
            return [None]
        shapes = eqx.filter_eval_shape(lambda medium: evaluate(part, medium, False).warm, self.template)
        return [jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes) for _ in self.parts]

    def at(self, x: np.ndarray, warm: list[Any]) -> Point:
        compiled = _value_and_jacobian if self.forward_mode else _value_and_gradient
        results = [
            compiled(part, self.template, jnp.asarray(x), start, self.lit)
            for part, start in zip(self.parts, warm, strict=True)
        ]
        values, misfits, gradients, statuses, predictions, curvatures, energies = zip(
            *jax.device_get([r[0] for r in results]), strict=True
        )
        gradient, status = np.mean(gradients, axis=0), Status(int(np.max(statuses)))
        if status:
            self.failures.append(status.message)
        elif not np.isfinite(values).all():
            self.failures.append(
                "The loss is NaN or infinite. Check that the receivers lie on the grid, and the penalties."
            )
        elif not np.isfinite(gradient).all():
            self.failures.append(
                "An adjoint solve did not converge, or the medium's own derivative is NaN. "
                "Raise max_steps or "
                "the budget, or loosen rtol."
            )
        else:
            if self.forward_mode:
                self._curvature = x, np.mean(curvatures, axis=0)
            warm = [old and new for old, (_, new) in zip(warm, results, strict=True)]
            seen = np.concatenate(predictions), np.sum(energies, axis=0) if self.lit else None
            return Point(x, float(np.mean(values)), float(np.mean(misfits)), gradient, warm, *seen)
        raise FailedSolve(self.failures[-1])

    def judged(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and the prediction, with no adjoint."""
        results = [_value(part, self.template, jnp.asarray(x)) for part in self.parts]
        misfits, predictions, statuses = zip(*jax.device_get(results), strict=True)
        if status := Status(int(np.max(statuses))):
            raise FailedSolve(status.message)
        return float(np.mean(misfits)), np.concatenate(predictions)

    def curvature(self, point: Point) -> np.ndarray:
        if not np.array_equal(self._curvature[0], point.x):
            self.at(point.x, point.warm)
        return self._curvature[1]

    @property
    def work(self) -> float:
        """In proportion to the time of a step."""
        return math.prod(self.whole.grid.shape) * self.whole.experiment.data[..., 0].size

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def free(self, point: Point) -> np.ndarray:
        """The parameters that no bound stops from moving downhill."""
        x, gradient = point.x, point.gradient
        return ~(((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0)))
