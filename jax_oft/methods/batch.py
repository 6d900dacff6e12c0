"""A dense solve for each source, with the derivatives of an exact solve."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.linalg.iterative_refinement import Solved
from jax_oft.linalg.nine_point import Taps
from jax_oft.linalg.progress import Progress
from jax_oft.linalg.solve_derivative import solution_of
from jax_oft.methods.method import Outcome, Settings
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.scatterer import Scatterer
from jax_oft.status import checked_for_derivative

# Solves one right-hand side, given a warm start, the steps allowed and a meter.
Solver = Callable[[Array, Array | None, Array, Progress | None], Solved]
T = TypeVar("T")


def allowed_steps(limit: int | Array, valid: Array | bool = True) -> Array:
    """No step is spent on bad input."""
    return jnp.where(valid, limit, 0).astype(jnp.int32)


def solve_each(
    solver: Solver,
    b: Array,
    *,
    max_steps: Array,
    chunk: int,
    initial: Array | None = None,
    progress: Progress | None = None,
) -> Solved:
    def solve(member: tuple[Array, Array | None]) -> Solved:
        return solver(*member, max_steps, progress)

    return map_chunks(solve, frozen((b, initial)), chunk)


def with_derivatives(
    operator: BoundedOperator | Taps | Scatterer,
    b: Array,
    solved: Solved,
    prepared: T,
    solve_again: Callable[[T, Array], Solved],
    settings: Settings,
) -> Outcome:
    """The outcome of solving `operator.apply(x) = b` for each source.

    `solve_again(prepared, b)` solves a batch for a derivative, with what the forward solve prepared.
    """

    def tangent(state: tuple[T, Array | None], b: Array) -> Array:
        prepared, _ = state
        solved = solve_again(prepared, b)
        return checked_for_derivative(solved.unknown, solved.status, throw=settings.throw)

    def transposed_scattering(state: tuple[T, Array], c: Array) -> Array:
        """`(I + L⁻¹V) y = c` has the solution `c - L⁻¹u`, where u solves the forward equation for `V·c`."""
        prepared, contrast = state
        solved = solve_again(prepared, contrast * c)
        return checked_for_derivative(c - solved.field, solved.status, throw=settings.throw)

    # Every other operator is its own transpose.
    contrast = frozen(operator.contrast) if isinstance(operator, Scatterer) else None
    x = solution_of(
        operator,
        b,
        solved.unknown,
        (prepared, contrast),
        chunk=settings.chunk,
        solve=tangent,
        solve_transposed=None if contrast is None else transposed_scattering,
    )
    return Outcome(x, solved.status, solved.residual, solved.steps)
