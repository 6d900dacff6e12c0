"""The scaffold of every exact dense solve: its batches, its statuses and its derivatives."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import joining_sources, map_chunks
from jax_oft.arrays.derivatives import frozen, traced_once
from jax_oft.arrays.device import CACHED_SAMPLES, solves_at_once
from jax_oft.linalg.iterative_refinement import RateTest, Solved
from jax_oft.linalg.operator import LinearOperator
from jax_oft.linalg.progress import Progress
from jax_oft.linalg.solve_derivative import solution_of
from jax_oft.methods.method import Batch, Outcome, Settings
from jax_oft.status import checked_for_derivative

# Takes one right-hand side, a warm start or None, the steps that are allowed, and a meter or None.
SolveOne = Callable[[Array, Array | None, Array, Progress | None], Solved]


class Solver(eqx.Module):
    """A way to solve `operator.apply(x) = b` to a tolerance.

    It holds no arrays, and is never differentiated.
    """

    def set_up(self, operator: PyTree, factors: PyTree = None) -> PyTree:
        """The work that all sources and their adjoints share. `factors` were made beforehand, if at all."""
        return operator

    def set_up_transposed(self, state: PyTree, transposed: PyTree) -> PyTree:
        """Do the same for the transpose of the operator that has this state, where the two differ."""
        return self.set_up(transposed)

    def informed(self, state: PyTree, solved: Solved) -> PyTree:
        """The state for the solves of a derivative, with what the forward solve has learnt."""
        return state

    @abc.abstractmethod
    def solve(
        self, state: PyTree, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> Solved:
        """For each index of the first axis. With no steps allowed, it should do as little as it can."""


class Iteration(Solver):
    """A solver that is written for one right-hand side, of which `chunk` are in work at a time."""

    rtol: float = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    # When to give up for being too slow, where another solver can take over.
    rate_test: RateTest | None = eqx.field(static=True, default=None, kw_only=True)

    @abc.abstractmethod
    def for_one(self, state: PyTree) -> SolveOne: ...

    def solve(
        self, state: PyTree, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> Solved:
        solve = self.for_one(state)
        return map_chunks(lambda own: solve(own[0], own[1], max_steps, progress), (b, initial), self.chunk)


def _media_at_once(samples: int) -> int:
    """Plain `vmap` would give every medium working memory of its own, and the steps of the slowest."""
    return solves_at_once(samples, cpu_samples=CACHED_SAMPLES // 4)


def solve_exactly(
    solver: Solver, operator: LinearOperator, state: PyTree, batch: Batch, max_steps: int, settings: Settings
) -> Outcome:
    """The solutions, with the derivatives of A⁻¹b. `state` is what `solver.set_up` gave for this operator."""
    # The forward solve and those of the derivatives share one trace.
    traced = traced_once(functools.partial(type(solver).solve, solver))

    def solve(
        state: PyTree, b: Array, initial: Array | None, valid: Array | bool, meter: Progress | None
    ) -> Solved:
        steps = jnp.where(valid, max_steps, 0).astype(jnp.int32)
        batched = joining_sources(
            lambda shared, own: traced(shared[0], *own, shared[1], meter), _media_at_once
        )
        return batched((state, steps), (b, initial))

    def tangent(forward: tuple[LinearOperator, PyTree], b: Array) -> Array:
        solved = solve(forward[1], b, None, valid=True, meter=None)
        return checked_for_derivative(solved.unknown, solved.status, throw=settings.throw)

    def adjoint(forward: tuple[LinearOperator, PyTree], c: Array) -> Array:
        operator, state = forward
        other, source, answer = operator.transpose()
        state = state if other is operator else solver.set_up_transposed(state, other)
        solved = solve(state, c if source is None else source(c), None, valid=True, meter=None)
        y = solved.unknown if answer is None else answer(c, solved.field)
        return checked_for_derivative(y, solved.status, throw=settings.throw)

    solved = solve(state, *frozen((batch.b, batch.initial)), batch.valid, settings.progress)
    x = solution_of(
        operator,
        batch.b,
        solved.unknown,
        (frozen(operator), solver.informed(state, solved)),
        chunk=settings.chunk,
        solve=tangent,
        solve_transposed=None if operator.transpose().is_symmetric(operator) else adjoint,
    )
    return Outcome(x, solved.status, solved.residual, solved.steps)
