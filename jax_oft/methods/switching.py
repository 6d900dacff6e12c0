"""The one place that decides whether a dense solve uses the factors: never, at once, or if it proves slow."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft import memory
from jax_oft.arrays.batching import any_member, map_chunks, scan_chunks, select
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.device import on_accelerator
from jax_oft.linalg.iterative_refinement import RateTest, Solved
from jax_oft.linalg.operator import LinearOperator
from jax_oft.linalg.progress import Progress
from jax_oft.methods.factors import EnclosedFactors, SchemeFactors, StencilFactors, has_factors
from jax_oft.methods.method import Batch, DenseOperator, Outcome, Settings
from jax_oft.methods.precision import factor_dtype
from jax_oft.methods.preconditioned import Preconditioned, Ready, compiled_basis
from jax_oft.methods.resolvent_bounded import with_resonance
from jax_oft.methods.solver import Iteration, Solver, solve_exactly
from jax_oft.operators.bounded import BoundedOperator, is_mirrored
from jax_oft.operators.scatterer import Scatterer
from jax_oft.operators.stencil import Scheme, is_exact, scheme_for
from jax_oft.space.boundaries import PML
from jax_oft.status import Status

# An iteration on fewer samples than this is not worth a second way to solve.
_SMALL = 1024
# The default limit with the factors, far above the hundred steps that a hard problem takes.
_FACTORED_STEPS = 2000
# A box that is not at a resonance takes fewer steps than this with the factors.
_FEW_STEPS = 20
# The default limit of an iteration. A resonant object can take 30,000 steps.
_ITERATED_STEPS = 50_000
# On the host, sources go through the factors together up to this many samples in all.
_HOST_SAMPLES = 6 * 2**20
# With fewer sources than this at a time, reading the factors takes longer than using them.
_LEAST_CHUNK = 32
# A loop over sources takes copies, so up to this many samples pass through the stencil's scaling together.
_UNSPLIT_SAMPLES = 20 * 2**20
# On the host: the fields that each source holds while it goes through exact factors, and through GMRES.
_REFINEMENT_FIELDS = 2
_GMRES_FIELDS = 24
# What the host's threads hold for their subtrees, on any grid.
_SUBTREE_BYTES = 2**26
# A compiled solve holds this many fields for each source, beside the two bases of GMRES.
_COMPILED_FIELDS = 9
# These three are estimates, not measurements. An accelerator's memory is this much faster than two cores',
_ACCELERATOR_GAIN = 100
# but it takes this many seconds to launch the kernels of a step, however small they are.
_LAUNCH_SECONDS = 2e-4
# A solve's share of the half minute for which the factors compile, if its program runs a few dozen times.
_COMPILATION_SECONDS = 1.0


class _Switching(NamedTuple):
    operator: LinearOperator
    of_first: PyTree
    # Whether the forward solve has switched, so that those of its derivatives need not try.
    is_slow: Array


class Switch(Solver):
    """An iteration, and if that stalls or is too slow, GMRES with factors that the host then makes."""

    first: Iteration
    second: Preconditioned

    def set_up(self, operator: PyTree, factors: PyTree = None) -> _Switching:
        return _Switching(operator, self.first.set_up(operator, factors), jnp.zeros((), bool))

    def informed(self, state: _Switching, solved: Solved) -> _Switching:
        return state._replace(is_slow=jnp.any(jnp.asarray(solved.switched)))

    def solve(
        self, state: _Switching, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> Solved:
        def attempt(slow: Array, part: tuple[Array, Array | None]) -> tuple[Array, Solved]:
            """The sources after a slow one are skipped."""
            solved = self.first.solve(state.of_first, *part, jnp.where(slow, 0, max_steps), progress)
            return slow | (
                (solved.status == Status.stalled) | (solved.status == Status.singular)
            ).any(), solved

        def switch(tried: Solved) -> Solved:
            # Under `vmap`, a member that is not slow gets no steps, and so is not factored.
            left = jnp.where(slow, jnp.maximum(max_steps - jnp.max(tried.steps), 0), 0)
            solved = self.second.solve(Ready(state.operator), b, tried.unknown, left, progress)
            return select(slow, solved._replace(steps=solved.steps + tried.steps), tried)

        slow, tried = scan_chunks(attempt, state.is_slow, (b, initial), self.first.chunk)
        solved = lax.cond(any_member(slow), switch, lambda tried: tried, tried)
        return solved._replace(switched=jnp.full(len(b), slow))


class InClosedBox(Solver):
    """Tells a resonance from another failure."""

    inner: Solver

    def set_up(self, operator: PyTree, factors: PyTree = None) -> tuple[Array, PyTree]:
        return operator.m, self.inner.set_up(operator, factors)

    def set_up_transposed(self, state: tuple[Array, PyTree], transposed: PyTree) -> tuple[Array, PyTree]:
        return state[0], self.inner.set_up_transposed(state[1], transposed)

    def solve(
        self, state: PyTree, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> Solved:
        m, solved = state[0], self.inner.solve(state[1], b, initial, max_steps, progress)
        # With the factors, a stall needs no count of steps to tell it from a slow start.
        least = jnp.where(solved.status == Status.stalled, 0, _FEW_STEPS)
        return jax.vmap(functools.partial(with_resonance, m, closed=True))(b, solved, least_steps=least)


def exact_scheme(operator: DenseOperator) -> Scheme | None:
    """Its nine-point scheme, if that is the operator itself."""
    return scheme_for(operator) if isinstance(operator, BoundedOperator) and is_exact(operator) else None


def factors_for(operator: DenseOperator, rtol: float, *, exact: bool) -> StencilFactors | None:
    """None if it has none. With `exact` they are for its `Stencil`."""
    if isinstance(operator, Scatterer):
        kind, domain, dtype = EnclosedFactors, operator.enclosure, operator.contrast.dtype
    else:
        kind, domain, dtype = StencilFactors if exact else SchemeFactors, operator.domain, operator.m.dtype
    if domain is None or not has_factors(domain):
        return None
    return kind(domain, factor_dtype(domain, dtype, rtol if exact else None))


def _chunk(factors: StencilFactors, settings: Settings, *, compiled: bool) -> int:
    if compiled:
        return settings.chunk
    usual = max(_HOST_SAMPLES // math.prod(factors.domain.shape), _LEAST_CHUNK)
    return min(settings.given_chunk or usual, settings.sources)


def peak_bytes(factors: StencilFactors, settings: Settings, *, compiled: bool) -> float:
    """A gradient keeps the factors of every frequency, and making them takes as much again as one's."""
    field = math.prod(factors.domain.shape) * settings.dtype.itemsize
    in_work = field * _chunk(factors, settings, compiled=compiled)
    stored = factors.cost(settings.sources).bytes
    if compiled:
        fields = _COMPILED_FIELDS + 2 * compiled_basis(factors, in_work)
        working = (stored + fields * in_work) * settings.frequency_chunk
    else:
        fields = _REFINEMENT_FIELDS if factors.is_exact else _GMRES_FIELDS
        working = stored + fields * in_work + _SUBTREE_BYTES
    return stored * settings.frequencies + working + 3 * settings.sources * field


def require_room(factors: StencilFactors, settings: Settings) -> None:
    rows, columns = factors.domain.shape
    memory.require(
        peak_bytes(factors, settings, compiled=on_accelerator()),
        f"Factoring {rows} × {columns} samples at {settings.frequencies} frequencies",
        'Use a smaller grid or fewer frequencies at a time, or Resolvent() with laplacian="spectral".',
        on_device=True,
    )


def _iteration_cost(operator: DenseOperator) -> tuple[float, float, int]:
    """The seconds of its set-up and of a step, as `Cost` counts them, and the fewest steps for each digit."""
    if isinstance(operator, Scatterer):
        return 0.0, 50e-9 * operator.contrast.size, 0
    domain = operator.domain
    # Each PML axis has its eigenvectors, whose products add to every step, even in a uniform medium.
    lengths = [
        (axis.total // 2, 2) if is_mirrored(domain, a) else (axis.total, 1)
        for a, axis in enumerate(domain.axes)
        if axis.layer is PML
    ]
    step = math.prod(domain.shape) * (20e-9 + sum(0.2e-9 * n for n, _ in lengths))
    return sum(0.015 + 10e-9 * n**3 * parts for n, parts in lengths), step, 12 * len(lengths)


def _patience(
    operator: DenseOperator, factors: StencilFactors, rtol: float, settings: Settings
) -> RateTest | None:
    """How long an iteration may try before the host's factors are cheaper. None if it should not start."""
    count, digits = settings.sources, -math.log10(rtol)
    cost = factors.cost(count)
    set_up, step, least_steps = _iteration_cost(operator)
    # With the factors a solve takes two steps, and one and a half for each digit.
    factored = cost.set_up + count * (2 + 1.5 * digits) * (step + cost.application)
    step_of_all, compilation = count * step, 0.0
    if on_accelerator():
        launches = _LAUNCH_SECONDS * math.ceil(count / settings.chunk)
        step_of_all, compilation = launches + step_of_all / _ACCELERATOR_GAIN, _COMPILATION_SECONDS
    if factored + compilation < set_up + step_of_all * least_steps * digits and _has_room(
        factors, settings, compiled=on_accelerator()
    ):
        return None
    break_even = factored / step_of_all
    # A hard problem's first digits come fastest, so a long wait has to promise more than breaking even.
    return RateTest(start=int(min(break_even / 2, 48)), horizon=min(break_even, 100 + break_even / 4))


def _has_room(factors: StencilFactors, settings: Settings, *, compiled: bool) -> bool:
    """Whether factors that the user did not ask for leave half of the memory free."""
    return peak_bytes(factors, settings, compiled=compiled) <= memory.available(on_device=compiled) / 2


def solve_dense(
    operator: DenseOperator,
    batch: Batch,
    settings: Settings,
    *,
    rtol: float,
    max_steps: int | None,
    iteration: Iteration | None,
    may_factor: bool = True,
) -> Outcome:
    """With no `iteration` it has to factor."""
    if iteration is None:
        return _solve_factored(operator, batch, settings, rtol, max_steps or _FACTORED_STEPS)
    solver, limit, factors = iteration, max_steps or _ITERATED_STEPS, None
    if may_factor and math.prod(batch.b.shape[1:]) >= _SMALL:
        factors = factors_for(operator, rtol, exact=False)
    if factors is not None:
        rate_test = _patience(operator, factors, rtol, settings)
        if rate_test is None:
            return _solve_factored(operator, batch, settings, rtol, max_steps or _FACTORED_STEPS)
        if rate_test.start < limit and _has_room(factors, settings, compiled=False):
            second = Preconditioned(factors, rtol, _chunk(factors, settings, compiled=False), is_reserve=True)
            solver = Switch(dataclasses.replace(iteration, rate_test=rate_test), second)
            solver = InClosedBox(solver) if factors.domain.closed else solver
    return solve_exactly(solver, operator, solver.set_up(frozen(operator)), batch, limit, settings)


def _solve_factored(
    operator: DenseOperator, batch: Batch, settings: Settings, rtol: float, max_steps: int
) -> Outcome:
    scheme = exact_scheme(operator)
    factors = factors_for(operator, rtol, exact=scheme is not None)
    assert factors is not None
    if batch.factors is None:
        require_room(factors, settings)
    chunk = _chunk(factors, settings, compiled=on_accelerator())
    solver = Preconditioned(factors, rtol, chunk)
    solver = InClosedBox(solver) if factors.domain.closed else solver
    system = operator if scheme is None else scheme.stencil
    state = solver.set_up(frozen(system), frozen(batch.factors))
    if scheme is None:
        return solve_exactly(solver, system, state, batch, max_steps, settings)

    def fields(_: None, g: Array) -> tuple[None, Outcome]:
        own = Batch(scheme.right_hand_side(g, batch.windows), batch.valid)
        outcome = solve_exactly(solver, system, state, own, max_steps, settings)
        if batch.windows is not None:
            return None, outcome._replace(state=scheme.field(outcome.state, g, batch.windows))
        v = map_chunks(lambda pair: scheme.field(*pair), (outcome.state, g), settings.chunk)
        return None, outcome._replace(state=v)

    is_small = batch.windows is not None or (batch.b.size <= _UNSPLIT_SAMPLES and not settings.given_chunk)
    return scan_chunks(fields, None, batch.b, len(batch.b) if is_small else chunk)[1]
