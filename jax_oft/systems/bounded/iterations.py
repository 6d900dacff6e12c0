"""`Resolvent` on a bounded domain, with the whole field in memory."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import divide, magnitude, norm, ratio, squared
from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.dtypes import epsilon, is_double, to_single
from jax_oft.arrays.products import matmul, outer_sum
from jax_oft.linalg.iterative_refinement import SINGLE_GAIN, History, Solved, refine
from jax_oft.linalg.krylov import StoppingRule, Symmetrisable, bicgstab
from jax_oft.linalg.linear_solve import Algorithm, Iteration, RightHandSides
from jax_oft.linalg.progress import Progress
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.operator import BoundedOperator, is_singular
from jax_oft.systems.bounded.splitting import Shift, Split, split

# Where |V| is below this, L is A itself but for rounding. So many rounds then only apply its inverse.
_NO_CONTRAST = 1e-8
_DIRECT_ROUNDS = 3
# A round in single precision cannot use PML eigenvectors whose inverse has a larger norm than this.
_SINGLE_CONDITION = 1e6
# In a box that is not at a resonance, a solve takes fewer steps than these: by iteration, and with factors.
_ITERATED_STEPS = 300
_FACTORED_STEPS = 20


class ClosedForm(Iteration):
    """The solve for constant m, where the series sums to a division by L."""

    may_be_slow: ClassVar[bool] = False

    def for_one(
        self, state: BoundedOperator, max_steps: Array, progress: Progress | None
    ) -> Callable[[RightHandSides], Solved]:
        symbol = state.m + outer_sum(state.eigenvalues())
        singular = is_singular(jnp.sqrt(jnp.min(squared(symbol))), state.m)

        def solve(side: RightHandSides) -> Solved:
            scale = magnitude(side.b)
            g = divide(side.b, scale)
            # With no source there is no field, even at a resonance.
            v = state.multiply(divide(symbol.conj(), jnp.where(symbol == 0, 1, squared(symbol))), g)
            size = norm(g)
            status = first_failure(
                (~jnp.isfinite(size), Status.nonfinite_source), (singular & (size > 0), Status.singular)
            )
            return Solved(v * scale, v * scale, status, ratio(norm(state.apply(v) - g), size), jnp.int32(1))

        return solve


class DenseInverse(Iteration):
    """The solve in 1D with a `PML`, by the inverse of the whole matrix.

    That matrix is far quicker to invert than to diagonalise.
    """

    def set_up(self, operator: PyTree) -> tuple[BoundedOperator, Array]:
        matrix = operator.stretched[0] + jnp.diag(jnp.broadcast_to(operator.m, operator.domain.shape))
        return operator, on_host(lapack.inverses, matrix, matrix, elsewhere=jnp.linalg.inv)

    def for_one(
        self, state: tuple[BoundedOperator, Array], max_steps: Array, progress: Progress | None
    ) -> Callable[[RightHandSides], Solved]:
        operator, inverse = state
        return lambda side: refine(
            lambda v: (operator.apply(v), v),
            lambda r, *_: (matmul(inverse, r), jnp.int32(0)),
            side.b,
            rtol=self.rtol,
            max_steps=max_steps,
            initial=side.initial,
            progress=progress,
        )


class SplitRotation(Iteration):
    """The iteration on the Cayley transforms of the operator's two parts.

    With `z = (ie + L)v`, the equation is `(I - C_V·C_L) z = (I + C_V) g`, exactly, for every e.
    """

    def set_up(self, operator: BoundedOperator) -> Split:
        return split(operator)

    def for_one(
        self, state: Split, max_steps: Array, progress: Progress | None
    ) -> Callable[[RightHandSides], Solved]:
        operator = state.operator
        domain = state.operator.domain
        shift = Shift.for_contrast(state.contrast, domain)
        resolvent = shift.resolvent(state.symbol)
        source_factor = shift.one_plus_rotation(state.contrast)
        pieces = (
            state,
            shift.rotation(state.symbol),
            -shift.rotation(state.contrast),
            1 / squared(source_factor),
        )

        def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
            is_layered = False
            if domain.has_pml:
                is_layered = (jnp.max(squared(state.contrast)) < _NO_CONTRAST**2) & (
                    history.steps < _DIRECT_ROUNDS
                )
                rule = rule.only_if(~is_layered)
            b = source_factor * r
            in_single = history.low_precision
            in_full = rule if in_single is None else rule.only_if(~in_single)
            z, steps = bicgstab(_system(*pieces), b, in_full, relaxed=history.stagnant > 0)
            if in_single is not None:
                rule = rule._replace(tolerance=jnp.maximum(rule.tolerance, SINGLE_GAIN)).only_if(in_single)
                rough, more = bicgstab(_system(*to_single(pieces)), to_single(b), rule)
                z = z + rough
                steps = steps + more
            return (state.multiply(resolvent, jnp.where(is_layered, r, z)) if domain.has_pml else z), steps

        def evaluate(unknown: Array) -> tuple[Array, Array]:
            # A PML's eigenvectors are ill conditioned, so there the unknown is v, and A avoids them.
            if domain.has_pml:
                return operator.apply(unknown), unknown
            # Going through z keeps ‖A‖, which is huge on fine grids, from amplifying the rounding of v.
            v = state.multiply(resolvent, unknown)
            return unknown + (state.contrast - 1j * shift.e) * v, v

        def solve(side: RightHandSides) -> Solved:
            g, initial = side
            if initial is not None and not domain.has_pml:
                initial = state.multiply(state.symbol + 1j * shift.e, initial)
            solved = refine(
                evaluate,
                correct,
                g,
                rtol=self.rtol,
                max_steps=max_steps,
                initial=initial,
                progress=progress,
                low_precision=_may_step_in_single(state, self.rtol),
                rate_test=self.rate_test,
            )
            solved = _with_resonance(operator.m, g, solved, _ITERATED_STEPS, closed=domain.closed)
            return solved._replace(unknown=solved.field)

        return solve


class InClosedBox(Algorithm):
    """An algorithm with the factors, whose failure is told apart from a resonance of the box."""

    inner: Algorithm

    def set_up(self, operator: PyTree) -> PyTree:
        return self.inner.set_up(operator)

    def set_up_transposed(self, state: PyTree, transposed: PyTree) -> PyTree:
        return self.inner.set_up_transposed(state, transposed)

    def solve(
        self, state: PyTree, sides: RightHandSides, max_steps: Array, progress: Progress | None
    ) -> Solved:
        solved = self.inner.solve(state, sides, max_steps, progress)
        # With the factors, a stall needs no count of steps to tell it from a slow start.
        least = jnp.where(solved.status == Status.stalled, 0, _FACTORED_STEPS)
        return jax.vmap(functools.partial(_with_resonance, state.operator.m, closed=True))(
            sides.b, solved, least
        )


def _may_step_in_single(parts: Split, rtol: float) -> Array | None:
    """Tell whether a solve in double precision tries steps in single, which take half the time.

    Far more of them are needed on a line, in a closed box, and after the first round with a PML axis. The
    eigenvectors of two such axes leave them no digits. It is None where the shapes rule them out.
    """
    inverses = [modes.inverse for modes in parts.modes if modes is not None]
    most_pml_axes = 1 if rtol >= SINGLE_GAIN else 0
    needs_many = parts.symbol.ndim == 1 or parts.operator.domain.closed
    if needs_many or not is_double(parts.symbol.dtype) or len(inverses) > most_pml_axes:
        return None
    return norm(inverses[0]) < _SINGLE_CONDITION if inverses else jnp.ones((), bool)


def _with_resonance(m: Array, g: Array, solved: Solved, least_steps: Array | int, *, closed: bool) -> Solved:
    """Give the status `singular` to a solve of a closed, lossless problem that cannot converge.

    A residual that rounding cannot explain, after `least_steps`, points to a resonance.
    """
    lossless = closed & (jnp.max(m.imag) <= 0)
    resonant = lossless & (solved.residual > epsilon(g.dtype) ** 0.5) & (solved.steps > least_steps)
    unfinished = (solved.status == Status.max_steps) | (solved.status == Status.stalled)
    # A field this large is decided by the last digits of m, however small its residual.
    blown_up = is_singular(norm(g), norm(m * solved.field)) & solved.field.any()
    status = first_failure((blown_up | (unfinished & resonant), Status.singular), otherwise=solved.status)
    return solved._replace(status=status)


def _system(parts: Split, c_l: Array, diagonal: Array, weights: Array) -> Symmetrisable:
    return Symmetrisable(diagonal, lambda z: parts.multiply(c_l, z), weights)
