"""Ways to take one step. Each keeps its state in arrays, so that a checkpoint can hold it."""

from __future__ import annotations

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import as_count
from jax_oft.arrays.constants import to_device
from jax_oft.arrays.dtypes import is_key
from jax_oft.inverse.loss import Evaluation, Loss, evaluate
from jax_oft.inverse.objective import FailedSolve, Objective, Point
from jax_oft.inverse.parameters import Limits, flatten, is_pixels, unflatten
from jax_oft.linalg.krylov import conjugate_gradients

# A line search shortens its step this often at most, to a millionth or less.
_TRIALS = 10
# It gives up sooner once a step that fails has promised less than this share of the loss, or the tolerance.
_NEGLIGIBLE = 1e-4
# The longest step of a module's parameter, in units of that which changes m by 1.
_REACH = 2.0


class StepRule(abc.ABC):
    """A way to take one step of a descent."""

    # Whether it may take steps that leave the medium as it is.
    waits: ClassVar[bool] = False

    def wants_jacobian(self, parameters: int) -> bool:
        """Tell whether the objective should form the Jacobian.

        That takes a tangent solve for each parameter, and no adjoint solve.
        """
        return False

    def init(self, objective: Objective, x: np.ndarray) -> PyTree:
        return None

    @abc.abstractmethod
    def step(self, objective: Objective, point: Point, state: PyTree) -> tuple[Point | str, PyTree]:
        """Give the next point, or the reason why there is none."""


def _search(objective: Objective, point: Point, direction: np.ndarray, length: float) -> Point | str:
    """Backtrack along the path that the bounds bend. A failed solve counts as a step too long."""
    failures = 0
    promised = 0.0
    negligible = min(objective.tolerance, _NEGLIGIBLE) * abs(point.value)
    if not is_pixels(objective.template):
        # A module may have no meaning far from where it is, as with a negative radius.
        length = min(length, _REACH / max(np.max(np.abs(direction) / objective.scales), 1e-30))
    for _ in range(_TRIALS):
        x = objective.clip(point.x + length * direction).astype(point.x.dtype)
        slope = float(np.vdot(point.gradient, x - point.x))
        shrink = 0.25
        if slope < 0:
            try:
                trial = objective.at(x, point.warm)
            except FailedSolve:
                if (failures := failures + 1) == _TRIALS // 2:
                    raise
            else:
                if trial.value <= point.value + 1e-4 * slope:
                    return trial
                promised = max(promised, -slope)
                if -slope < negligible:
                    break
                shrink = float(np.clip(slope / (2 * (point.value + slope - trial.value)), 0.1, 0.5))
        length *= shrink
    # The errors of the solves hide a gain this small.
    hidden = max(negligible, 2 * math.sqrt(point.misfit * objective.floor))
    return "converged" if 0 < promised < hidden else "no_descent"


_MEMORY = optax.scale_by_lbfgs(memory_size=20)
_quasi_newton_step = jax.jit(_MEMORY.update)
_empty_memory = jax.jit(_MEMORY.init)


class LBFGS(StepRule):
    """Optax's L-BFGS on the free parameters, with a line search that knows of bounds and failed solves."""

    def init(self, objective: Objective, x: np.ndarray) -> PyTree:
        return _empty_memory(x)

    def step(self, objective: Objective, point: Point, state: PyTree) -> tuple[Point | str, PyTree]:
        free = objective.free(point)
        gradient = point.gradient * free
        if not gradient.any():
            return "no_descent", state
        fresh = int(state.count) == 0
        direction, state = _quasi_newton_step(gradient * objective.scales, state, point.x / objective.scales)
        direction = -np.asarray(direction) * free * objective.scales
        slope = float(np.vdot(gradient, direction))
        # With no curvature known, aim to halve the misfit.
        found = (
            _search(objective, point, direction, -0.5 * point.misfit / slope if fresh else 1.0)
            if slope < 0
            else "no_descent"
        )
        if found == "no_descent" and not fresh:
            return self.step(objective, point, self.init(objective, point.x))
        return found, state


@eqx.filter_jit
def _newton_direction(
    loss: Loss, template: PyTree, x: Array, gradient: Array, scales: Array, steps: int
) -> Array:
    """Find the Gauss–Newton direction by conjugate gradients.

    They work in units of `scales`, which are 0 for parameters that are held.
    """
    gradient = gradient * scales

    def parts(x: Array) -> Evaluation:
        return evaluate(loss, unflatten(x, template), throw=False)

    _, forward = jax.linearize(lambda x: parts(x).residual, x)
    backward = jax.linear_transpose(forward, x)
    penalty_slope = jax.grad(lambda x: parts(x).penalty * 1.0)

    def curved(p: Array) -> Array:
        product = 2 * backward(forward(p * scales))[0]
        if loss.penalties:
            product += jax.jvp(penalty_slope, (x,), (p * scales,))[1]
        return product * scales

    return conjugate_gradients(curved, -gradient, steps) * scales


class GaussNewton(eqx.Module):
    """An optimiser for `fit` that solves a linearised problem at each step, by conjugate gradients.

    Args:
        inner_steps: The number of steps of conjugate gradients, each of which costs a `jvp` and a `vjp`. With
            no more parameters than this, the Jacobian is formed instead.
    """

    inner_steps: int = eqx.field(static=True)

    def __init__(self, inner_steps: int = 10) -> None:
        self.inner_steps = as_count(inner_steps, "inner_steps")


class Newton(StepRule):
    """The step rule of `GaussNewton`."""

    def __init__(self, options: GaussNewton) -> None:
        self.steps = options.inner_steps

    def wants_jacobian(self, parameters: int) -> bool:
        return parameters <= self.steps

    def _direction(self, objective: Objective, point: Point) -> np.ndarray:
        scales = objective.free(point) * objective.scales
        if objective.forward_mode:
            # Damping by the misfit bounds the step, and fades as the fit converges (Levenberg–Marquardt).
            curvature = objective.curvature(point) * np.outer(scales, scales)
            curvature += point.misfit * np.eye(len(scales))
            return -np.linalg.lstsq(curvature, point.gradient * scales)[0] * scales
        x, gradient, scales = (jnp.asarray(x) for x in (point.x, point.gradient, scales))
        return np.asarray(
            _newton_direction(objective.loss, objective.traced, x, gradient, scales, self.steps)
        )

    def step(self, objective: Objective, point: Point, state: None) -> tuple[Point | str, None]:
        direction = self._direction(objective, point)
        if not np.isfinite(direction).all():
            raise FailedSolve(
                "A solve inside the Gauss–Newton step did not converge. Raise max_steps, or loosen rtol."
            )
        return _search(objective, point, direction, 1.0), None


@eqx.filter_jit
def _optax_update(
    transformation: optax.GradientTransformation,
    loss: Loss,
    template: PyTree,
    x: Array,
    value: Array,
    gradient: Array,
    state: PyTree,
    box: Limits,
) -> PyTree:
    # The gradient in real and imaginary parts is the conjugate of JAX's, which is what Optax wants.
    params, slope = (
        eqx.filter(unflatten(vector, template.medium), eqx.is_inexact_array) for vector in (x, gradient)
    )

    def value_fn(params: PyTree) -> Array:
        """Give the loss along the path that the bounds bend. A failed solve counts as a step too long."""
        trial = flatten(params)
        trial = jnp.where(trial < box.lower, box.lower, jnp.where(trial > box.upper, box.upper, trial))
        evaluation = evaluate(loss, unflatten(trial, template), throw=False)
        return jnp.where(evaluation.status.any(), jnp.inf, evaluation.loss)

    extras = {"value": value, "grad": slope, "value_fn": value_fn}
    updates, state = optax.with_extra_args_support(transformation).update(slope, state, params, **extras)
    return flatten(updates), state


class FromOptax(StepRule):
    """Any Optax optimiser, on the medium's own structure. Its steps are clipped to the bounds."""

    waits: ClassVar[bool] = True

    def __init__(self, transformation: optax.GradientTransformation) -> None:
        self.transformation = transformation

    def init(self, objective: Objective, x: np.ndarray) -> PyTree:
        state = self.transformation.init(
            eqx.filter(unflatten(jnp.asarray(x), objective.template), eqx.is_inexact_array)
        )
        return jax.tree.map(lambda leaf: leaf if is_key(leaf) else jnp.asarray(np.asarray(leaf)), state)

    def step(self, objective: Objective, point: Point, state: PyTree) -> tuple[Point | str, PyTree]:
        x, value, gradient = (
            jnp.asarray(x, point.x.dtype)
            for x in (point.x, point.value, point.gradient * objective.free(point))
        )
        box = to_device(objective.limits)
        updates, state = _optax_update(
            self.transformation, objective.loss, objective.traced, x, value, gradient, state, box
        )
        x = objective.clip(point.x + np.asarray(updates))
        return point if np.array_equal(x, point.x) else objective.at(x, point.warm), state


def step_rule_for(optimizer: optax.GradientTransformation | GaussNewton | None) -> StepRule:
    """Choose the step rule for the user's `optimizer`."""
    if optimizer is None:
        return LBFGS()
    if isinstance(optimizer, GaussNewton):
        return Newton(optimizer)
    if isinstance(optimizer, optax.MultiSteps):
        return FromOptax(optimizer.gradient_transformation())
    if isinstance(optimizer, optax.GradientTransformation):
        return FromOptax(optimizer)
    raise TypeError(f"optimizer must be an Optax optimiser, GaussNewton() or None, not {optimizer!r:.60}.")
