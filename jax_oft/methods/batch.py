"""A dense solve for each source, with the derivatives of an exact solve."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import frozen, map_chunks
from jax_oft.linalg.iterative_refinement import Solved
from jax_oft.linalg.progress import Progress
from jax_oft.linalg.solve_derivative import solution_of
from jax_oft.methods.method import Outcome, Settings
from jax_oft.status import vouch

# Solves one right-hand side, given a warm start, the steps allowed and a meter.
Solver = Callable[[Array, Array | None, Array, Progress | None], Solved]


def solve_batch(
    operator: Any,
    prepared: Any,
    b: Array,
    initial: Array | None,
    sound: Array,
    limit: int,
    settings: Settings,
    solver: Callable[[Any], Solver],
    transposed: Callable[[Any], Solver] | None = None,
) -> Outcome:
    """Solve `operator.apply(x) = b` for each source, with the derivatives of an exact solve."""

    def for_derivatives(solver: Callable[[Any], Solver]) -> Callable[[Any, Array], Array]:
        def solve(prepared: Any, b: Array) -> Array:
            one = solver(prepared)
            solved = map_chunks(lambda b: one(b, None, jnp.int32(limit), None), b, settings.chunk)
            return vouch(solved.unknown, solved.status, settings.throw)

        return solve

    one = solver(prepared)

    def forward(member: tuple[Array, Array | None]) -> Solved:
        return one(*member, jnp.int32(limit) * sound, settings.progress)

    solved = map_chunks(forward, frozen((b, initial)), settings.chunk)
    x = solution_of(
        operator,
        b,
        solved.unknown,
        prepared,
        chunk=settings.chunk,
        solve=for_derivatives(solver),
        solve_transposed=transposed and for_derivatives(transposed),
    )
    return Outcome(x, solved.status, solved.residual, solved.steps)
