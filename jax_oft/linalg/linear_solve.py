"""`linear_solve`, which gives every exact solver its batches, its statuses and its derivatives."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import any_member, joining_sources, map_chunks, scan_chunks, select
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import CACHED_SAMPLES, solves_at_once
from jax_oft.linalg.iterative_refinement import RateTest, Solved
from jax_oft.linalg.operator import LinearOperator
from jax_oft.linalg.progress import Progress
from jax_oft.linalg.solve_derivative import solution_of
from jax_oft.status import Status, checked_for_derivative


class RightHandSides(NamedTuple):
    """The right-hand sides, and if there are any, the unknowns to start from."""

    b: Array
    initial: Array | None = None


class Algorithm(eqx.Module):
    """A way to solve `operator.apply(x) = b` to a tolerance. It holds no arrays."""

    def set_up(self, operator: PyTree) -> PyTree:
        """Do the work that all sources and their adjoints share, and give it as the state."""
        return operator

    def set_up_transposed(self, state: PyTree, transposed: PyTree) -> PyTree:
        """Do the same for the transpose of the operator that has this state, where the two differ."""
        return self.set_up(transposed)

    def informed(self, state: PyTree, solved: Solved) -> PyTree:
        """Give the state for the solves of a derivative, with what the forward solve has learnt."""
        return state

    @abc.abstractmethod
    def solve(
        self, state: PyTree, sides: RightHandSides, max_steps: Array, progress: Progress | None
    ) -> Solved:
        """Solve for each index of the first axis. With no steps allowed, do as little as possible."""


class Iteration(Algorithm):
    """An algorithm that is written for one right-hand side, of which `chunk` are in work at a time."""

    rtol: float = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    # When to give up for being too slow, where another algorithm can take over.
    rate_test: RateTest | None = eqx.field(static=True, default=None, kw_only=True)
    # Whether it may take so many steps that another algorithm could be faster.
    may_be_slow: ClassVar[bool] = True

    @abc.abstractmethod
    def for_one(
        self, state: PyTree, max_steps: Array, progress: Progress | None
    ) -> Callable[[RightHandSides], Solved]:
        """Give the function that solves for one right-hand side."""

    def solve(
        self, state: PyTree, sides: RightHandSides, max_steps: Array, progress: Progress | None
    ) -> Solved:
        return map_chunks(self.for_one(state, max_steps, progress), sides, self.chunk)


class _Switching(NamedTuple):
    operator: LinearOperator
    of_first: PyTree
    # Whether the forward solve has switched, so that those of its derivatives need not try.
    is_slow: Array


class Switch(Algorithm):
    """An iteration, and if that stalls or is too slow, a second algorithm that goes on from its iterate."""

    first: Iteration
    second: Algorithm

    def set_up(self, operator: PyTree) -> _Switching:
        return _Switching(operator, self.first.set_up(operator), jnp.zeros((), bool))

    def informed(self, state: _Switching, solved: Solved) -> _Switching:
        return state._replace(is_slow=jnp.any(jnp.asarray(solved.switched)))

    def solve(
        self, state: _Switching, sides: RightHandSides, max_steps: Array, progress: Progress | None
    ) -> Solved:
        def attempt(slow: Array, chunk: RightHandSides) -> tuple[Array, Solved]:
            """Iterate on some sources, unless earlier ones were slow."""
            solve = self.first.for_one(state.of_first, jnp.where(slow, 0, max_steps), progress)
            solved = map_chunks(solve, chunk, self.first.chunk)
            has_given_up = (solved.status == Status.stalled) | (solved.status == Status.singular)
            return slow | has_given_up.any(), solved

        def switch(tried: Solved) -> Solved:
            # Under `vmap`, a member that is not slow gets no steps, and so is not set up.
            left = jnp.where(slow, jnp.maximum(max_steps - jnp.max(tried.steps), 0), 0)
            solved = self.second.solve(
                self.second.set_up(state.operator), RightHandSides(sides.b, tried.unknown), left, progress
            )
            return select(slow, solved._replace(steps=solved.steps + tried.steps), tried)

        slow, tried = scan_chunks(attempt, state.is_slow, sides, self.first.chunk)
        solved = lax.cond(any_member(slow), switch, lambda tried: tried, tried)
        return solved._replace(switched=jnp.full(len(sides.b), slow))


def linear_solve(
    algorithm: Algorithm,
    operator: LinearOperator,
    sides: RightHandSides,
    *,
    state: PyTree = None,
    max_steps: int,
    valid: Array | bool = True,
    chunk: int,
    throw: bool,
    progress: Progress | None = None,
) -> Solved:
    """Solve `operator.apply(x) = b` for a batch of right-hand sides, with the derivatives of A⁻¹b.

    Args:
        algorithm: How to solve. It is never differentiated.
        operator: A, which may be differentiated.
        sides: The right-hand sides, along a first axis.
        state: What `algorithm.set_up` gives for this operator, if that was done beforehand.
        max_steps: The limit for each solve, and for each of a derivative's.
        valid: False for bad input, whose result is discarded, so that no step is taken.
        chunk: How many fields a derivative applies the operator to at a time.
        throw: Whether a failed solve for a derivative raises. Otherwise it gives NaN.
        progress: A meter for the forward solve.

    Returns:
        The solves. Only their `unknown` has derivatives.
    """
    # The forward solve and those of the derivatives share one trace.
    traced = jax.jit(functools.partial(type(algorithm).solve, algorithm), static_argnums=3)

    def solve(shared: tuple[PyTree, Array], sides: RightHandSides, meter: Progress | None = None) -> Solved:
        # JAX runs a rule under an empty mesh, and would tell that from no mesh and trace again.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return traced(shared[0], sides, shared[1], meter)

    def batched(meter: Progress | None) -> Callable[[tuple[PyTree, Array], RightHandSides], Solved]:
        # Plain `vmap` would give every medium working memory of its own, and the steps of the slowest.
        media_at_once = functools.partial(solves_at_once, cpu_samples=CACHED_SAMPLES // 4)
        return joining_sources(functools.partial(solve, meter=meter), media_at_once)

    def tangent(forward: tuple[LinearOperator, PyTree], b: Array) -> Array:
        solved = batched(None)((forward[1], jnp.int32(max_steps)), RightHandSides(b))
        return checked_for_derivative(solved.unknown, solved.status, throw=throw)

    def adjoint(forward: tuple[LinearOperator, PyTree], c: Array) -> Array:
        operator, state = forward
        other, source, answer = operator.transpose()
        if other is not operator:
            state = algorithm.set_up_transposed(state, other)
        solved = batched(None)(
            (state, jnp.int32(max_steps)), RightHandSides(c if source is None else source(c))
        )
        y = solved.unknown if answer is None else answer(c, solved.field)
        return checked_for_derivative(y, solved.status, throw=throw)

    fixed = stop_gradient(operator)
    state = algorithm.set_up(fixed) if state is None else state
    allowed = jnp.where(valid, max_steps, 0).astype(jnp.int32)
    solved = batched(progress)((state, allowed), stop_gradient(sides))
    x = solution_of(
        operator,
        sides.b,
        solved.unknown,
        (fixed, algorithm.informed(state, solved)),
        chunk=chunk,
        solve=tangent,
        solve_transposed=None if operator.transpose().is_symmetric(operator) else adjoint,
    )
    return solved._replace(unknown=x)
