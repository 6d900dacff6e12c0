"""`Resolvent` on a bounded domain, with the whole field in memory."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import divide, magnitude, norm, ratio, squared
from jax_oft.arrays.dtypes import epsilon, to_single
from jax_oft.arrays.products import outer_sum
from jax_oft.linalg.iterative_refinement import History, RateTest, Solved, refine
from jax_oft.linalg.krylov import StoppingRule, System, bicgstab
from jax_oft.linalg.progress import Progress
from jax_oft.methods.precision import SINGLE_GAIN, single_steps
from jax_oft.methods.solver import Iteration, SolveOne
from jax_oft.operators.bounded import BoundedOperator, is_singular
from jax_oft.operators.splitting import Shift, Split, split
from jax_oft.status import Status, first_failure

# Where |V| is below this, L is A itself but for rounding. So many rounds then only apply its inverse.
_NO_CONTRAST = 1e-8
_DIRECT_ROUNDS = 3


class ClosedForm(Iteration):
    """For constant m the series sums to a division by L."""

    def for_one(self, state: BoundedOperator) -> SolveOne:
        return _closed_form(state)


class SplitRotation(Iteration):
    """With `z = (ie + L)v`, the equation is `(I - C_V·C_L) z = (I + C_V) g`, exactly, for every e."""

    def set_up(self, operator: BoundedOperator, factors: PyTree = None) -> Split:
        return split(operator)

    def for_one(self, state: Split) -> SolveOne:
        return _split_rotation(state, self.rtol, self.rate_test)


def _closed_form(operator: BoundedOperator) -> SolveOne:
    symbol = operator.m + outer_sum(operator.eigenvalues())
    singular = is_singular(jnp.sqrt(jnp.min(squared(symbol))), operator.m)

    def solve(g: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        scale = magnitude(g)
        g = divide(g, scale)
        # With no source there is no field, even at a resonance.
        v = operator.multiply(divide(symbol.conj(), jnp.where(symbol == 0, 1, squared(symbol))), g)
        size = norm(g)
        status = first_failure(
            (~jnp.isfinite(size), Status.nonfinite_source), (singular & (size > 0), Status.singular)
        )
        return Solved(v * scale, v * scale, status, ratio(norm(operator.apply(v) - g), size), jnp.int32(1))

    return solve


def with_resonance(m: Array, g: Array, solved: Solved, *, closed: bool, least_steps: Array | int) -> Solved:
    """A residual that rounding cannot explain, after `least_steps`, points to a resonance."""
    lossless = closed & (jnp.max(m.imag) <= 0)
    resonant = lossless & (solved.residual > epsilon(g.dtype) ** 0.5) & (solved.steps > least_steps)
    unfinished = (solved.status == Status.max_steps) | (solved.status == Status.stalled)
    # A field this large is decided by the last digits of m, however small its residual.
    blown_up = is_singular(norm(g), norm(m * solved.field)) & solved.field.any()
    status = first_failure((blown_up | (unfinished & resonant), Status.singular), otherwise=solved.status)
    return solved._replace(status=status)


def _system(parts: Split, c_l: Array, diagonal: Array, weights: Array) -> System:
    return System(diagonal, lambda z: parts.multiply(c_l, z), weights)


def _split_rotation(parts: Split, rtol: float, rate_test: RateTest | None) -> SolveOne:
    operator, has_pml = parts.operator, parts.operator.domain.has_pml
    shift = Shift.for_contrast(parts.contrast, operator.domain)
    resolvent, source_factor = shift.resolvent(parts.symbol), shift.one_plus_rotation(parts.contrast)
    pieces = parts, shift.rotation(parts.symbol), -shift.rotation(parts.contrast), 1 / squared(source_factor)
    low_precision = single_steps(parts, rtol)
    system = _system(*pieces)

    def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        if not has_pml:
            return iterated(r, rule, history)
        layered = (jnp.max(squared(parts.contrast)) < _NO_CONTRAST**2) & (history.steps < _DIRECT_ROUNDS)
        z, steps = iterated(r, rule.only_if(~layered), history)
        return parts.multiply(resolvent, jnp.where(layered, r, z)), steps

    def iterated(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        r, in_single = source_factor * r, history.low_precision
        relaxed = history.stagnant > 0
        z, steps = bicgstab(
            system, r, rule if in_single is None else rule.only_if(~in_single), relaxed=relaxed
        )
        if in_single is not None:
            rule = rule._replace(tolerance=jnp.maximum(rule.tolerance, SINGLE_GAIN)).only_if(in_single)
            rough, more = bicgstab(_system(*to_single(pieces)), to_single(r), rule)
            z, steps = z + rough, steps + more
        return z, steps

    def evaluate(unknown: Array) -> tuple[Array, Array]:
        # A PML's eigenvectors are ill conditioned, so there the unknown is v and A is applied without them.
        if has_pml:
            return operator.apply(unknown), unknown
        # Going through z keeps ‖A‖, which is huge on fine grids, from amplifying the rounding of v.
        v = parts.multiply(resolvent, unknown)
        return unknown + (parts.contrast - 1j * shift.e) * v, v

    def solve(g: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        if initial is not None and not has_pml:
            initial = parts.multiply(parts.symbol + 1j * shift.e, initial)
        solved = refine(
            evaluate,
            correct,
            g,
            rtol=rtol,
            max_steps=max_steps,
            initial=initial,
            progress=progress,
            low_precision=low_precision,
            rate_test=rate_test,
        )
        solved = with_resonance(operator.m, g, solved, closed=operator.domain.closed, least_steps=300)
        return solved._replace(unknown=solved.field)

    return solve
