"""The outer loop of a dense solve: correct, measure the true residual, and decide."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import divide, norm, sums
from jax_oft.arrays.batching import any_member, select
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.dtypes import epsilon
from jax_oft.linalg.krylov import StoppingRule
from jax_oft.linalg.progress import Progress, report
from jax_oft.status import Status, first_failure

# A round that leaves more than this share of the residual has stagnated.
STAGNATION = 0.9
# The solve has stalled after this many such rounds in a row.
MOST_STAGNANT = 2
# A round in single precision lowers the residual by this factor at most.
SINGLE_GAIN = 1e-4
# Rounds in low precision go on while each leaves less than this share.
_LOW_PRECISION_GAIN = 0.01


class Solved(NamedTuple):
    """The result of a dense solve."""

    unknown: Array
    field: Array
    status: Array
    residual: Array
    steps: Array
    # For a solver with two ways to solve: whether it turned to the second.
    switched: Array | None = None


class RateTest(NamedTuple):
    """After `start` steps, give up unless the rate so far would reach the tolerance by step `horizon`."""

    start: int
    horizon: float


class History(NamedTuple):
    """What the rounds so far tell the next one."""

    steps: Array
    # The rounds in a row that stagnated.
    stagnant: Array
    # Whether it should take its steps in low precision. None where that is not on offer.
    low_precision: Array | None


class _State(NamedTuple):
    unknown: Array
    field: Array
    r: Array
    residual: Array
    history: History


# Takes a residual of norm 1, and gives a correction for it and the steps that it took.
Correction = Callable[[Array, StoppingRule, History], tuple[Array, Array]]


def _length(x: Array) -> Array:
    return jnp.sqrt(sums(x.conj() * x)[0].real)


def _after(history: History, steps: Array, before: Array, residual: Array) -> History:
    """Give the history after a round that went from one residual to the other."""
    stagnant = jnp.where(residual < STAGNATION * before, 0, history.stagnant + 1)
    if history.low_precision is None:
        return History(history.steps + steps, stagnant, None)
    # A poor round in low precision is no stagnation: it hands over to full precision.
    stays_low = history.low_precision & (residual < _LOW_PRECISION_GAIN * before)
    return History(history.steps + steps, jnp.where(history.low_precision, 0, stagnant), stays_low)


def refine(
    evaluate: Callable[[Array], tuple[Array, Array]],
    correct: Correction,
    b: Array,
    *,
    rtol: float,
    max_steps: Array,
    initial: Array | None = None,
    progress: Progress | None = None,
    low_precision: Array | None = None,
    rate_test: RateTest | None = None,
) -> Solved:
    """Solve to `rtol`, keeping the best iterate.

    `evaluate(u)` gives the operator applied to the unknown, and the field that the unknown stands for.
    `low_precision` says whether the first round may use it.
    """
    size = norm(b)
    scale = jnp.where(size == 0, 1, size)
    b = divide(b, scale)

    def fast_enough(steps: Array, residual: Array) -> Array | bool:
        if rate_test is None:
            return True
        expected = first_residual * jnp.exp(steps.astype(size.dtype) * (math.log(rtol) / rate_test.horizon))
        return (steps < rate_test.start) | (residual <= expected)

    def is_active(state: _State) -> Array:
        steps, stagnant, _ = state.history
        unfinished = (state.residual > rtol) & (steps + 2 < max_steps)
        return unfinished & (stagnant < MOST_STAGNANT) & fast_enough(steps, state.residual)

    def best_of(state: _State, unknown: Array, allowed: Array | bool) -> _State:
        applied, field = evaluate(unknown)
        r = b - applied
        tried = _State(unknown, field, r, _length(r), state.history)
        return select(allowed & (tried.residual < state.residual), tried, state)

    def improve(state: _State) -> _State:
        active = is_active(state)
        history = state.history
        size = jnp.where(active, state.residual, 1)
        rule = StoppingRule(
            tolerance=jnp.maximum(0.9 * rtol / size, 10 * epsilon(b.dtype)),
            max_steps=jnp.where(active, max_steps - history.steps - 1, 0),
            report=lambda steps, left, stride: report(progress, history.steps + steps, size * left, stride),
            fast_enough=lambda steps, left: fast_enough(history.steps + steps, size * left),
        )
        correction, steps = correct(divide(state.r, size), rule, history)
        best = best_of(state, state.unknown + size * correction, active)
        after = _after(history, steps + 1, state.residual, best.residual)
        return best._replace(history=select(active, after, history))

    zero = jnp.zeros_like(b)
    none = jnp.int32(0)
    state = _State(zero, zero, b, size / scale, History(none, none, low_precision))
    if initial is not None:
        state = best_of(state, divide(initial, scale), allowed=True)
        state = state._replace(history=state.history._replace(steps=none + 1))
    first_residual = state.residual
    state = lax.while_loop(lambda state: any_member(is_active(state)), improve, state)
    steps = state.history.steps
    status = ending(size, converged=state.residual <= rtol, out_of_steps=steps + 2 >= max_steps)
    return Solved(state.unknown * scale, state.field * scale, status, state.residual, steps)


def ending(size: Array, *, converged: Array, out_of_steps: Array) -> Array:
    """Give the status with which an iteration ends."""
    return first_failure(
        (~namespace(size).isfinite(size), Status.nonfinite_source),
        (~converged & out_of_steps, Status.max_steps),
        (~converged, Status.stalled),
    )
