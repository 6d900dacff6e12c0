"""What each way of solving provides. A route sees one frequency and a flat batch of sources."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays import frozen, map_chunks
from jax_oft.lowrank.matrix import LowRank
from jax_oft.solvers.implicit import solution_of
from jax_oft.solvers.problem import Helmholtz
from jax_oft.solvers.progress import Progress
from jax_oft.solvers.refine import Solved
from jax_oft.solvers.resolvent import Resolvent, Solver
from jax_oft.space.sources import Source
from jax_oft.status import vouch

Sources = Array | LowRank | Source
_DEFAULT_STEPS = 50_000


class Outcome(NamedTuple):
    state: Any
    status: Array
    residual: Array
    steps: Array
    ranks: Array | None = None
    error: Array | None = None
    tail: Array | None = None


class Settings(eqx.Module):
    dtype: np.dtype = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    # Whether a failed solve for a derivative raises. Otherwise it gives NaN.
    throw: bool = eqx.field(static=True)
    progress: Progress | None = eqx.field(static=True)


class Route(eqx.Module):
    settings: Settings

    @abc.abstractmethod
    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        """Solve. Where the input is not `sound`, the result is discarded, so do as little as possible."""

    @abc.abstractmethod
    def dense(self, problem: Helmholtz, g: Sources, state: Any) -> Array: ...

    @abc.abstractmethod
    def at(self, problem: Helmholtz, g: Sources, state: Any, points: Array) -> Array: ...


def solve_batch(
    operator: Any,
    prepared: Any,
    b: Array,
    initial: Array | None,
    sound: Array,
    method: Resolvent,
    settings: Settings,
    solver: Callable[[Any], Solver],
    transposed: Callable[[Any], Solver] | None = None,
) -> Outcome:
    """Solve `operator.apply(x) = b` for each source, with the derivatives of an exact solve."""
    limit = method.max_steps or _DEFAULT_STEPS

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
