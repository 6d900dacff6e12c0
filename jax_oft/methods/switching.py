"""When `Resolvent` turns to the factors: from the start if the shapes say so, or once it proves slow.

Costs are rough seconds on two cores. Only their ratios matter.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member, scan_chunks
from jax_oft.arrays.derivatives import frozen, traced_once
from jax_oft.linalg.iterative_refinement import RateTest, Solved
from jax_oft.linalg.progress import Progress
from jax_oft.methods.batch import Solver, allowed_steps, solve_each, with_derivatives
from jax_oft.methods.direct import FEW_SOURCES, factored_chunk, fits, layout_for
from jax_oft.methods.method import Outcome, Settings
from jax_oft.operators.bounded import BoundedOperator, is_mirrored
from jax_oft.operators.factored import Factored, Layout
from jax_oft.operators.scatterer import Scatterer
from jax_oft.space.boundaries import PML
from jax_oft.status import Status

Prepared = TypeVar("Prepared")

# An iteration on fewer samples than this ends sooner than the factors would compile.
_SMALL = 1024
# The same in free space, where the count includes the layer around the factored grid.
_SMALL_ENCLOSED = 2524
# Slabs compile for about this much longer than the plain sweep.
_SLAB_COMPILATION = 1.0


class Choice(NamedTuple):
    layout: Layout
    # None if the factors pay from the start.
    rate_test: RateTest | None


def weigh_factors(
    operator: BoundedOperator, rtol: float, settings: Settings, *, free_space: bool
) -> Choice | None:
    """None if there are no factors, or no room for them. In free space, `operator` is the enclosed one."""
    layout, domain, count = layout_for(operator, rtol, exact=False), operator.domain, settings.sources
    size = math.prod(domain.shape)
    if (
        layout is None
        or size < (_SMALL_ENCLOSED if free_space else _SMALL)
        or not fits(layout, settings, share=0.5)
    ):
        return None
    lengths = [
        (axis.total // 2, 2) if is_mirrored(domain, a) else (axis.total, 1)
        for a, axis in enumerate(domain.axes)
        if axis.layer is PML and not free_space
    ]
    # For each PML axis: its eigenvectors once, and their products in each step, beside the transforms.
    setup = sum(10e-9 * n**3 * parts for n, parts in lengths)
    step = size * (40e-9 if free_space else 20e-9) + size * sum(0.2e-9 * n for n, _ in lengths)
    # With the factors a solve takes two steps, and one and a half for each digit.
    digits = -math.log10(rtol)

    def seconds(layout: Layout) -> float:
        return layout.factor_seconds + count * (2 + 1.5 * digits) * (step + layout.solve_seconds(count))

    # Layers make even a uniform medium take some steps for each digit.
    if lengths and seconds(layout) < setup + count * step * 12 * digits * len(lengths):
        return Choice(layout, None)
    if count < FEW_SOURCES and seconds(layout.plain) < seconds(layout) + _SLAB_COMPILATION:
        layout = layout.plain
    break_even = seconds(layout) / (count * step)
    # A hard problem's first digits come fastest, so a long wait has to promise more than breaking even.
    return Choice(
        layout, RateTest(start=int(min(break_even / 2, 48)), horizon=min(break_even, 100 + break_even / 4))
    )


class Solvers(NamedTuple, Generic[Prepared]):
    """Both ways to solve one right-hand side, each built from what was prepared for all of them."""

    iterative: Callable[[Prepared, RateTest | None], Solver]
    # It also takes the number of sources that go through the factors together.
    preconditioned: Callable[[Prepared, Factored, int], Solver]
    # The operator whose nine-point scheme is factored.
    to_factor: Callable[[Prepared], BoundedOperator]


class _Forward(NamedTuple, Generic[Prepared]):
    """What the forward solve leaves for those of its derivatives."""

    prepared: Prepared
    switched: Array
    # The factors if it switched, and otherwise zeros. None where they are not kept.
    factored: Factored | None


def iterate(
    operator: BoundedOperator | Scatterer,
    prepared: Prepared,
    solvers: Solvers[Prepared],
    b: Array,
    initial: Array | None,
    *,
    limit: int,
    valid: Array,
    settings: Settings,
) -> Outcome:
    """With no factors to turn to."""

    @traced_once
    def solve(
        prepared: Prepared, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> Solved:
        solver = solvers.iterative(prepared, None)
        return solve_each(
            solver, b, initial=initial, max_steps=max_steps, chunk=settings.chunk, progress=progress
        )

    def solve_again(prepared: Prepared, b: Array) -> Solved:
        return solve(prepared, b, None, allowed_steps(limit), None)

    solved = solve(prepared, *frozen((b, initial)), allowed_steps(limit, valid), settings.progress)
    return with_derivatives(operator, b, solved, prepared, solve_again, settings)


def iterate_or_switch(
    operator: BoundedOperator | Scatterer,
    prepared: Prepared,
    solvers: Solvers[Prepared],
    b: Array,
    initial: Array | None,
    *,
    choice: Choice,
    limit: int,
    valid: Array,
    settings: Settings,
) -> Outcome:
    """The forward and the adjoint solve call the same jitted functions, so each is traced once."""
    layout, chunk = choice.layout, factored_chunk(choice.layout, settings)

    @traced_once
    def factorise(prepared: Prepared) -> Factored:
        return Factored.of(solvers.to_factor(prepared), layout, may_call_back=settings.throw)

    @traced_once
    def try_iterating(
        prepared: Prepared, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> tuple[Array, Solved]:
        """Whether it was too slow, and how far it got. The sources after a slow one are skipped."""
        solver = solvers.iterative(prepared, choice.rate_test)

        def attempt(slow: Array, part: tuple[Array, Array | None]) -> tuple[Array, Solved]:
            (b, initial), steps = part, allowed_steps(max_steps, ~slow)
            solved = solve_each(
                solver, b, initial=initial, max_steps=steps, chunk=settings.chunk, progress=progress
            )
            return slow | (solved.status == Status.stalled).any(), solved

        return scan_chunks(attempt, jnp.zeros((), bool), (b, initial), settings.chunk)

    @traced_once
    def precondition(
        prepared: Prepared,
        factored: Factored,
        b: Array,
        initial: Array | None,
        max_steps: Array,
        progress: Progress | None,
    ) -> Solved:
        solver = solvers.preconditioned(prepared, factored, chunk)
        return solve_each(solver, b, initial=initial, max_steps=max_steps, chunk=chunk, progress=progress)

    def solve_again(forward: _Forward[Prepared], b: Array) -> Solved:
        prepared, switched, kept = forward
        slow, tried = try_iterating(prepared, b, None, allowed_steps(limit, ~switched), None)

        def switch() -> Solved:
            factored = (
                factorise(prepared)
                if kept is None
                else lax.cond(switched, lambda: kept, lambda: factorise(prepared))
            )
            return precondition(prepared, factored, b, None, allowed_steps(limit), None)

        return lax.cond(any_member(switched | slow), switch, lambda: tried)

    members = frozen((b, initial))
    slow, tried = try_iterating(prepared, *members, allowed_steps(limit, valid), settings.progress)
    if settings.eager:
        outcome = with_derivatives(operator, b, tried, _Forward(prepared, slow, None), solve_again, settings)
        return outcome._replace(stopped=jnp.full(len(b), slow))
    # A plain sweep is not kept for the adjoint: a weak medium would spend its time on filling it with zeros.
    keep, slow = layout.width > 0, any_member(slow)

    def switch() -> tuple[Solved, Factored | None]:
        factored, left = factorise(prepared), allowed_steps(limit - jnp.max(tried.steps), valid)
        solved = precondition(prepared, factored, *members, left, settings.progress)
        return solved._replace(steps=solved.steps + tried.steps), factored if keep else None

    def stay() -> tuple[Solved, Factored | None]:
        shapes = jax.eval_shape(factorise, prepared) if keep else None
        return tried, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    solved, kept = lax.cond(slow, switch, stay)
    return with_derivatives(operator, b, solved, _Forward(prepared, slow, kept), solve_again, settings)
