"""The summed quadrature: with uniform steps, `A⁻¹ = -i∫exp(itA)dt` is a geometric series."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import (
    as_count,
    as_positive,
    divide,
    epsilon,
    is_double,
    magnitude,
    norm,
    outer_sum,
    ratio,
    squared,
    to_single,
)
from jax_oft.solvers.background import Split, split
from jax_oft.solvers.box import Box, rotation
from jax_oft.solvers.krylov import Goal, System, bicgstab
from jax_oft.solvers.progress import Progress
from jax_oft.solvers.refine import Solved, refine
from jax_oft.status import Status, first_failure

# Solves one right-hand side, given a warm start, the steps allowed and a meter.
Solver = Callable[[Array, Array | None, Array, Progress | None], Solved]
# A round in single precision lowers the residual by this factor at most.
_SINGLE_GAIN = 1e-4
# It cannot use PML eigenvectors whose inverse has a larger norm than this.
_SINGLE_CONDITION = 1e6


class Resolvent(eqx.Module):
    """The default method. It has no time-step error, and stops when `‖Av - g‖ ≤ rtol·‖g‖`.

    `rtol` defaults to 1e-8 in double precision and 1e-4 in single. `max_steps` counts applications of the
    operator, and defaults to 50,000, or 500 in low rank. `memory` caps the bytes of the GMRES basis that
    `FreeSpace` keeps.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    memory: float = eqx.field(static=True)

    def __init__(
        self, rtol: float | None = None, max_steps: int | None = None, memory: float = 2**30
    ) -> None:
        self.rtol = None if rtol is None else as_positive(rtol, "rtol")
        if self.rtol is not None and self.rtol >= 1:
            raise ValueError(f"rtol must be below 1, not {rtol}: a zero field would meet it.")
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        self.memory = as_positive(memory, "memory")


def shift(contrast: Array, has_pml: bool = False) -> Array:
    """`e = 2/dt`. Any value gives the same answer. These shares gave the fewest steps on varied media."""
    spread = (2.0 if has_pml else 1.1) * jnp.sqrt(jnp.mean(contrast.real**2))
    return jnp.maximum(jnp.hypot(spread, 0.13 * jnp.max(contrast.imag)), 1e-6)


def reciprocal(x: Array) -> Array:
    return divide(x.conj(), squared(x))


def is_singular(least_symbol: Array, m: Array) -> Array:
    return least_symbol <= epsilon(m.dtype) ** 0.75 * jnp.abs(m)


def prepare(box: Box) -> Box | Split:
    """The work that all sources, and the adjoint solves, share."""
    return box if box.is_constant else split(box)


def box_solver(prepared: Box | Split, rtol: float) -> Solver:
    return _closed_form(prepared) if isinstance(prepared, Box) else _split_rotation(prepared, rtol)


def _closed_form(box: Box) -> Solver:
    """For constant m the series sums to a division by L."""
    symbol = box.m + outer_sum(box.eigenvalues())
    singular = is_singular(jnp.sqrt(jnp.min(squared(symbol))), box.m)

    def solve(g: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        scale = magnitude(g)
        g = divide(g, scale)
        v = box.transform(box.transform(g) * reciprocal(symbol), inverse=True)
        status = first_failure((~jnp.isfinite(scale), Status.nonfinite_source), (singular, Status.singular))
        return Solved(v * scale, v * scale, status, ratio(norm(box.apply(v) - g), norm(g)), jnp.int32(1))

    return solve


def _system(parts: Split, c_l: Array, diagonal: Array, weights: Array) -> System:
    return System(diagonal, lambda z: parts.multiply(c_l, z), weights)


def _split_rotation(parts: Split, rtol: float) -> Solver:
    """With `z = (ie + L)v`, the equation is `(I - C_V·C_L) z = (I + C_V) g`, exactly, for every e."""
    box, has_pml = parts.box, parts.box.domain.has_pml
    e = shift(parts.contrast, has_pml)
    c_l, c_v = rotation(parts.symbol, 2 / e), rotation(parts.contrast, 2 / e)
    resolvent = reciprocal(parts.symbol + 1j * e)
    source_factor = 2j * e * reciprocal(parts.contrast + 1j * e)
    pieces = parts, c_l, -c_v, 1 / squared(source_factor)
    # Steps in single precision take half the time. Far more of them are needed in a closed box, and after
    # the first round with a PML axis. The eigenvectors of two such axes leave them no digits.
    inverses = [modes.inverse for modes in parts.modes if modes is not None]
    most_pml_axes = 1 if rtol >= _SINGLE_GAIN else 0
    mixed = is_double(c_l.dtype) and not box.domain.closed and len(inverses) <= most_pml_axes
    shortcut = mixed and (not inverses or norm(inverses[0]) < _SINGLE_CONDITION)
    system, cheap = _system(*pieces), _system(*to_single(pieces))
    lossless = box.domain.closed & (jnp.max(box.m.imag) <= 0)

    def correct(r: Array, goal: Goal, _: Array, strikes: Array) -> tuple[Array, Array]:
        r = source_factor * r
        z, steps = bicgstab(system, r, goal._replace(budget=goal.budget * (strikes >= 0)), strikes > 0)
        if mixed:
            target, budget = jnp.maximum(goal.target, _SINGLE_GAIN), goal.budget * (strikes < 0)
            rough, more = bicgstab(cheap, to_single(r), Goal(target, budget, goal.report), jnp.array(False))
            z, steps = z + rough, steps + more
        return (parts.multiply(resolvent, z), steps) if has_pml else (z, steps)

    def evaluate(unknown: Array) -> tuple[Array, Array]:
        # A PML's eigenvectors are ill conditioned, so there the unknown is v and A is applied without them.
        if has_pml:
            return box.apply(unknown), unknown
        # Going through z keeps ‖A‖, which is huge on fine grids, from amplifying the rounding of v.
        v = parts.multiply(resolvent, unknown)
        return unknown + (parts.contrast - 1j * e) * v, v

    def solve(g: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        if initial is not None and not has_pml:
            initial = parts.multiply(parts.symbol + 1j * e, initial)
        solved = refine(evaluate, correct, g, initial, rtol, max_steps, progress, shortcut)
        # A residual that rounding cannot explain, after a fair try, points to a resonance.
        resonant = lossless & (solved.residual > epsilon(g.dtype) ** 0.5) & (solved.steps > 300)
        unfinished = (solved.status == Status.max_steps) | (solved.status == Status.stalled)
        # A field this large is decided by the last digits of m, however small its residual.
        blown_up = is_singular(ratio(norm(g), norm(solved.field)), magnitude(box.m)) & solved.field.any()
        status = first_failure((blown_up | (unfinished & resonant), Status.singular), (True, solved.status))
        return solved._replace(unknown=solved.field, status=status)

    return solve
