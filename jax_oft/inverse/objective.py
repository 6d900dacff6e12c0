"""One stage's loss as a function of the parameter vector, compiled, with its solves warm-started."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.inverse.loss import Loss, evaluate, select
from jax_oft.inverse.parameters import unflatten
from jax_oft.solvers.solve import WarmStart
from jax_oft.status import Status


class Point(NamedTuple):
    """Parameters, and what the solves there gave."""

    x: np.ndarray
    value: float
    misfit: float
    gradient: np.ndarray
    warm: list[Any]


class FailedSolve(Exception):
    """There is no trustworthy value and gradient at these parameters."""


@eqx.filter_jit
def _value_and_gradient(loss: Loss, template: Any, x: Array, warm: WarmStart | None) -> tuple[Any, Any]:
    def value(x: Array) -> tuple[Array, Any]:
        evaluation = evaluate(loss, unflatten(x, template), False, warm)
        misfit = jnp.sum(evaluation.residual**2)
        return misfit + evaluation.penalty, (misfit, evaluation)

    (total, (misfit, evaluation)), gradient = jax.value_and_grad(value, has_aux=True)(x)
    return (total, misfit, gradient, evaluation.status, evaluation.prediction), evaluation.warm


class Objective:
    """On one device it takes a frequency at a time, so that every stage shares one compiled program."""

    def __init__(
        self, loss: Loss, template: Any, stage: Sequence[int], limits: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.template, (self.lower, self.upper) = template, limits
        self.whole = select(loss, stage)
        self.parts = [self.whole] if loss.devices else [select(loss, [index]) for index in stage]
        self.failures: list[str] = []
        self.prediction = np.zeros(0)

    def cold(self) -> list[Any]:
        """Zero fields. Across devices there are no warm starts, as no one process could checkpoint them."""
        part = self.parts[0]
        if part.devices:
            return [None]
        shapes = eqx.filter_eval_shape(lambda medium: evaluate(part, medium, False).warm, self.template)
        return [jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes) for _ in self.parts]

    def at(self, x: np.ndarray, warm: list[Any]) -> Point:
        results = [
            _value_and_gradient(part, self.template, jnp.asarray(x), start)
            for part, start in zip(self.parts, warm, strict=True)
        ]
        values, misfits, gradients, statuses, predictions = zip(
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
            self.prediction = np.concatenate(predictions)
            warm = [old and new for old, (_, new) in zip(warm, results, strict=True)]
            return Point(x, float(np.mean(values)), float(np.mean(misfits)), gradient, warm)
        raise FailedSolve(self.failures[-1])

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def free(self, point: Point) -> np.ndarray:
        """The parameters that no bound stops from moving downhill."""
        x, gradient = point.x, point.gradient
        return ~(((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0)))
