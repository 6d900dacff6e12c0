"""A dense solve for each source, with the derivatives of an exact solve."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.linalg.iterative_refinement import Solved
from jax_oft.linalg.progress import Progress
from jax_oft.linalg.solve_derivative import solution_of
from jax_oft.methods.method import Outcome
from jax_oft.status import vouch

# Solves one right-hand side, given a warm start, the steps allowed and a meter.
Solver = Callable[[Array, Array | None, Array, Progress | None], Solved]
# Solves a batch for a derivative, given what the forward solve prepared, and whether to transpose.
Again = Callable[[Any, Array, bool], Solved]


def solve_each(
    solver: Solver,
    b: Array,
    initial: Array | None,
    max_steps: Any,
    chunk: int,
    progress: Progress | None = None,
) -> Solved:
    limit = jnp.asarray(max_steps, jnp.int32)
    return map_chunks(
        lambda member: solver(member[0], member[1], limit, progress), frozen((b, initial)), chunk
    )


def with_derivatives(
    operator: Any,
    b: Array,
    solved: Solved,
    prepared: Any,
    again: Again,
    symmetric: bool,
    chunk: int,
    throw: bool,
) -> Outcome:
    """The outcome of solving `operator.apply(x) = b` for each source."""

    def for_derivatives(transposed: bool) -> Callable[[Any, Array], Array]:
        def solve(prepared: Any, b: Array) -> Array:
            solved = again(prepared, b, transposed)
            return vouch(solved.unknown, solved.status, throw)

        return solve

    x = solution_of(
        operator,
        b,
        solved.unknown,
        prepared,
        chunk=chunk,
        solve=for_derivatives(False),
        solve_transposed=None if symmetric else for_derivatives(True),
    )
    return Outcome(x, solved.status, solved.residual, solved.steps)
