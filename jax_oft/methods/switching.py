"""When `Resolvent` turns to the factors: from the start if the shapes say so, or once it proves slow.

Costs are rough seconds on two cores. Only their ratios matter.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member, map_chunks, scan_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.linalg.iterative_refinement import Pace, Solved
from jax_oft.methods.batch import Solver, solve_each, with_derivatives
from jax_oft.methods.direct import factored_chunk, fits, layout_for
from jax_oft.methods.method import Outcome, Settings
from jax_oft.operators.bounded import BoundedOperator, is_mirrored
from jax_oft.operators.factored import Factored, Layout
from jax_oft.space.boundaries import PML
from jax_oft.status import Status

# An iteration on fewer samples than this ends sooner than the factors would compile.
_SMALL = 1024
# Slabs compile for about this much longer than the plain sweep.
_SLAB_COMPILATION = 1.0


class Choice(NamedTuple):
    layout: Layout
    # None if the factors pay from the start.
    pace: Pace | None


def weigh(operator: BoundedOperator, free_space: bool, rtol: float, settings: Settings) -> Choice | None:
    """None if there are no factors, or no room for them. In free space, `operator` is the enclosed one."""
    layout, domain, count = layout_for(operator, rtol, exact=False), operator.domain, settings.sources
    size = math.prod(domain.shape)
    if layout is None or size < _SMALL + 1500 * free_space or not fits(layout, settings, share=0.5):
        return None
    lengths = [
        (axis.total // 2, 2) if is_mirrored(domain, a) else (axis.total, 1)
        for a, axis in enumerate(domain.axes)
        if axis.layer is PML and not free_space
    ]
    setup = sum(10e-9 * n**3 * parts for n, parts in lengths)
    step = size * (40e-9 if free_space else 20e-9) + size * sum(0.2e-9 * n for n, _ in lengths)
    digits = -math.log10(rtol)

    def seconds(layout: Layout) -> float:
        return layout.factor_seconds + count * (2 + 1.5 * digits) * (step + layout.solve_seconds(count))

    # Layers make even a uniform medium take some steps for each digit.
    if lengths and seconds(layout) < setup + count * step * 12 * digits * len(lengths):
        return Choice(layout, None)
    plain = dataclasses.replace(layout, width=0)
    if count < 8 and seconds(plain) < seconds(layout) + _SLAB_COMPILATION:
        layout = plain
    worth = seconds(layout) / (count * step)
    # A hard problem's first digits come fastest, so a long wait has to promise more than breaking even.
    return Choice(layout, Pace(int(min(worth / 2, 48)), min(worth, 100 + worth / 4)))


class Ways(NamedTuple):
    """Both ways to solve, each built from what was prepared, and for the operator or its transpose."""

    iterating: Callable[[Any, Pace | None, bool], Solver]
    factored: Callable[[Any, Factored, bool], Solver]
    # The operator whose scheme is factored.
    nearby: Callable[[Any], BoundedOperator]
    symmetric: bool


def iterate_or_switch(
    operator: Any,
    prepared: Any,
    ways: Ways,
    choice: Choice | None,
    b: Array,
    initial: Array | None,
    limit: int,
    sound: Array,
    settings: Settings,
) -> Outcome:
    def iterate(prepared: Any, b: Array, transposed: bool) -> Solved:
        return solve_each(ways.iterating(prepared, None, transposed), b, None, limit, settings.chunk)

    if choice is None or choice.pace is None or limit <= choice.pace.grace:
        solved = solve_each(
            ways.iterating(prepared, None, False),
            b,
            initial,
            limit * sound,
            settings.chunk,
            settings.progress,
        )
        return with_derivatives(
            operator, b, solved, prepared, iterate, ways.symmetric, settings.chunk, settings.throw
        )

    layout, paced = choice.layout, ways.iterating(prepared, choice.pace, False)
    chunk, members = factored_chunk(layout, settings), frozen((b, initial))

    def attempt(slow: Array, part: Any) -> tuple[Array, Solved]:
        allowed = jnp.int32(limit) * (sound & ~slow)
        solved = map_chunks(
            lambda member: paced(member[0], member[1], allowed, settings.progress), part, settings.chunk
        )
        return slow | (solved.status == Status.stalled).any(), solved

    slow, tried = scan_chunks(attempt, jnp.array(False), members, settings.chunk)
    if settings.may_stop:
        return Outcome(tried.unknown, *tried[2:], stopped=jnp.full(len(b), slow))
    slow = any_member(slow)

    def switch() -> tuple[Solved, Factored | None]:
        factored = Factored(ways.nearby(prepared), layout)
        left = limit * sound - jnp.max(tried.steps)
        solved = solve_each(
            ways.factored(prepared, factored, False), *members, left, chunk, settings.progress
        )
        # A plain sweep is not kept for the adjoint: a weak medium would have to fill it with zeros.
        return solved._replace(steps=solved.steps + tried.steps), factored if layout.width else None

    switch = jax.jit(switch)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), switch.eval_shape()[1])
    solved, kept = lax.cond(slow, switch, lambda: (tried, blank))

    def again(state: tuple[Any, Factored | None, Array], b: Array, transposed: bool) -> Solved:
        prepared, kept, slow = state

        def by_factors() -> Solved:
            factored = Factored(ways.nearby(prepared), layout) if kept is None else kept
            return solve_each(ways.factored(prepared, factored, transposed), b, None, limit, chunk)

        return lax.cond(slow, by_factors, lambda: iterate(prepared, b, transposed))

    return with_derivatives(
        operator, b, solved, (prepared, kept, slow), again, ways.symmetric, settings.chunk, settings.throw
    )
