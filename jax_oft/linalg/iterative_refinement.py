"""The outer loop of a dense solve: correct, measure the true residual, and decide."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import divide, magnitude, norm, ratio, squared, sums
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.dtypes import epsilon
from jax_oft.linalg.krylov import Goal
from jax_oft.linalg.progress import Progress, report
from jax_oft.status import Status, first_failure


class Solved(NamedTuple):
    unknown: Array
    field: Array
    status: Array
    residual: Array
    steps: Array


class Pace(NamedTuple):
    """After `grace` steps, give up unless the rate so far would reach the tolerance within `worth` steps."""

    grace: int
    worth: float


class _State(NamedTuple):
    unknown: Array
    field: Array
    r: Array
    residual: Array
    steps: Array
    # Rounds in a row that gained next to nothing, or -1 while a shortcut is on trial.
    strikes: Array


def refine(
    evaluate: Callable[[Array], tuple[Array, Array]],
    correct: Callable[[Array, Goal, Array, Array], tuple[Array, Array]],
    b: Array,
    initial: Array | None,
    rtol: float,
    max_steps: Array,
    progress: Progress | None,
    shortcut: Array | bool = False,
    pace: Pace | None = None,
) -> Solved:
    """Solve to `rtol`, keeping the best iterate.

    `evaluate(u)` gives the operator applied to the unknown, and the field that the unknown stands for.
    `correct(r, goal, steps, strikes)` gives a correction for a residual of norm 1, and its steps. With
    `shortcut`, strikes is -1 until a round gains less than two digits, so a cheaper way can be tried first.
    """
    size = norm(b)
    scale = jnp.where(size == 0, 1, size)
    b = divide(b, scale)

    def on_pace(steps: Array, residual: Array) -> Array | bool:
        return pace is None or (steps < pace.grace) | (residual <= first * rtol ** (steps / pace.worth))

    def is_active(state: _State) -> Array:
        hopeful = (state.strikes < 2) & on_pace(state.steps, state.residual)
        return (state.residual > rtol) & (state.steps + 2 < max_steps) & hopeful

    def attempt(state: _State, unknown: Array, steps: Array, active: Array) -> _State:
        applied, field = evaluate(unknown)
        r = b - applied
        residual = jnp.sqrt(jnp.sum(squared(r)))
        better = active & (residual < state.residual)
        unknown, field, r, kept = (
            jnp.where(better, new, old)
            for new, old in zip((unknown, field, r, residual), state[:4], strict=True)
        )
        gained = residual < jnp.where(state.strikes < 0, 0.01, 0.9) * state.residual
        strikes = jnp.where(gained, jnp.minimum(state.strikes, 0), state.strikes + 1)
        counts = (state.steps + steps + 1, strikes), (state.steps, state.strikes)
        return _State(
            unknown, field, r, kept, *[jnp.where(active, *pair) for pair in zip(*counts, strict=True)]
        )

    def improve(state: _State) -> _State:
        active = is_active(state)
        size = jnp.where(active, state.residual, 1)
        goal = Goal(
            jnp.maximum(0.9 * rtol / size, 10 * epsilon(b.dtype)),
            jnp.where(active, max_steps - state.steps - 1, 0),
            lambda steps, residual, stride: report(progress, state.steps + steps, size * residual, stride),
            lambda steps, residual: on_pace(state.steps + steps, size * residual),
        )
        correction, steps = correct(divide(state.r, size), goal, state.steps, state.strikes)
        return attempt(state, state.unknown + size * correction, steps, active)

    zero = jnp.zeros_like(b)
    state = _State(zero, zero, b, size / scale, jnp.int32(0), -jnp.int32(shortcut))
    if initial is not None:
        state = attempt(state, divide(initial, scale), jnp.int32(0), jnp.array(True))._replace(
            strikes=state.strikes
        )
    first = state.residual
    state = lax.while_loop(lambda state: any_member(is_active(state)), improve, state)
    status = _status(size, ~(state.residual <= rtol), state.steps + 2 >= max_steps)
    return Solved(state.unknown * scale, state.field * scale, status, state.residual, state.steps)


def polish(
    apply: Callable[[Array], Array],
    invert: Callable[[Array], Array],
    b: Array,
    rtol: float,
    max_steps: Array,
    progress: Progress | None,
) -> Solved:
    """As `refine`, where `invert` is exact but for rounding. It makes far fewer passes over memory."""
    scale = magnitude(b)

    def measure(r: Array) -> Array:
        r = divide(r, scale)
        return jnp.sqrt(sums(r.conj() * r)[0].real)

    size = measure(b)

    def is_active(state: tuple[Array, ...]) -> Array:
        *_, residual, before, steps = state
        return (residual > rtol) & (residual < 0.9 * before) & (steps < max_steps)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, residual, _, steps = state
        active = is_active(state)
        x += jnp.where(active, invert(r), 0)
        r = b - apply(x)
        new = ratio(measure(r), size)
        report(progress, steps + 1, new)
        return x, r, new, jnp.where(active, residual, 0), steps + active

    start = jnp.zeros_like(b), b, ratio(size, size), jnp.full_like(size, jnp.inf), jnp.int32(0)
    x, _, residual, _, steps = lax.while_loop(lambda state: any_member(is_active(state)), improve, start)
    return Solved(x, x, _status(size, ~(residual <= rtol), steps >= max_steps), residual, steps)


def _status(size: Array, failed: Array, spent: Array) -> Array:
    return first_failure(
        (~jnp.isfinite(size), Status.nonfinite_source),
        (failed & spent, Status.max_steps),
        (failed, Status.stalled),
    )
