"""The operator on nine points: exactly for "fd2" and "compact", and approximately for "spectral"."""

import dataclasses
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import inverse_root
from jax_oft.arrays.constants import namespace, opaque
from jax_oft.linalg.nine_point import OFFSETS, Taps, padded, shifted
from jax_oft.linalg.operator import Transpose
from jax_oft.model.domain import Axis
from jax_oft.model.patches import Windows
from jax_oft.systems.bounded.dispersion import Weights, coefficients
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.transform.dst import Standing


class Local(eqx.Module):
    """`diagonal + share·L·share`, where L has constant weights and ignores the stretch of a PML."""

    diagonal: Array
    share: Array
    weights: Weights = eqx.field(static=True)
    # For each axis, its ratio, and the diagonal of its second difference at the first and the last sample.
    x: tuple[float, float, float] = eqx.field(static=True)
    y: tuple[float, float, float] = eqx.field(static=True)
    wraps: tuple[bool, bool] = eqx.field(static=True)
    # As for `Taps`.
    phase: Array | None

    def taps(self) -> Taps:
        xp = namespace(self.share)
        w = self.weights
        wide = padded(self.share, self.wraps)

        def second(ratio: float, first: float, last: float, n: int) -> list[np.ndarray]:
            """Give its weights at the offsets 0, 1 and -1."""
            middle = np.r_[first, [-2.0] * n][:n] + np.r_[[0.0] * (n - 1), last + 2]
            return [ratio * middle, *np.full((2, 1), ratio)]

        def weight(i: int, j: int) -> Array:
            x = second(*self.x, len(wide) - 2)[i][:, None]
            y = second(*self.y, wide.shape[1] - 2)[j]
            x = xp.asarray(x, wide.dtype)
            y = xp.asarray(y, wide.dtype)
            constant = w.x * (j == 0) * x + w.y * (i == 0) * y + w.mixed * x * y
            coupling = (constant * self.share * shifted(wide, i, j)).astype(self.diagonal.dtype)
            return coupling if i or j else coupling + self.diagonal

        return Taps(tuple(itertools.starmap(weight, OFFSETS)), self.wraps, self.phase)

    def apply(self, g: Array) -> Array:
        return self.taps().apply(g)


def _second_difference(axis: Axis, ratio: float) -> tuple[float, float, float]:
    walls = axis.basis.dirichlet if isinstance(axis.basis, Standing) else (True, True)
    return ratio, -1.0 - walls[0], -1.0 - walls[1]


class Stencil(eqx.Module):
    """A scheme's matrix, as a system to solve."""

    taps: Taps
    # (κh)²·m, which is m on the matrix's scale.
    m: Array

    def apply(self, w: Array) -> Array:
        return self.taps.apply(w)

    def field(self, w: Array) -> Array:
        return w

    def transpose(self) -> Transpose:
        phase = self.taps.phase
        return Transpose(self if phase is None else eqx.tree_at(lambda x: x.taps.phase, self, -phase))


class Scheme(NamedTuple):
    """`A⁻¹ = (κh)²·(S·P⁻¹·S + D)`, where P is `stencil`, S is `scale` and D is `local`."""

    stencil: Stencil
    scale: Array
    local: Local | None
    step_squared: Array

    def right_hand_side(self, g: Array, windows: Windows | None = None) -> Array:
        if windows is None or self.local is None:
            return (self.step_squared * self.scale) * g
        return windows.added(jnp.zeros_like(g), self.step_squared * windows.cut(self.scale) * windows.cut(g))

    def field(self, w: Array, g: Array, windows: Windows | None = None) -> Array:
        if (local := self.local) is None:
            return self.scale * w
        if windows is None:
            return self.scale * w + local.apply(g)

        def near(diagonal: Array, share: Array, g: Array) -> Array:
            """The rim of a window is a wall, or else g is 0 on it, so that the walls' weights do no harm."""
            return dataclasses.replace(local, diagonal=diagonal, share=share).apply(g)

        return windows.added(
            self.scale * w, jax.vmap(near)(*map(windows.cut, (local.diagonal, local.share, g)))
        )


def _line(axis: Axis, stretch: tuple[Array, Array] | None, ratio: float, m: Array) -> Array:
    """Give the rows that define an axis's second difference.

    An axis's second difference is `-r·Δᵀ·edges·Δ·r`. The rows have an entry at each midpoint -½ … size-½.

    They are the edges, r² at the next sample, and the product of r at the samples on both sides, if any.
    """
    xp = namespace(m)
    rows = np.ones((3, axis.total + 1))
    rows[0] = ratio
    rows[2, [0, -1]] = axis.wraps
    if isinstance(axis.basis, Standing):
        rows[0, [0, -1]] *= axis.basis.dirichlet
    if stretch is None:
        return xp.asarray(rows, m.dtype)
    s = xp.pad(stretch[0], 1, constant_values=1)
    # The stretch has a phase below a right angle, so the root of a product is the product of the roots.
    products = xp.stack([stretch[1] ** 2, s[1:] ** 2, s[:-1] * s[1:]])
    return opaque(xp.asarray(rows, m.dtype) * inverse_root(opaque(products)))


def _assemble(weights: Weights, x: Array, y: Array, wraps: tuple[bool, bool], phase: Array | None) -> Taps:
    """Assemble the nine-point stencil from its weights and the two axes' differences.

    The weights have a margin of one sample. Each sits between its two differences, for symmetry.

    The lines are spread over the grid once, so that a gradient has a single sum to take for each.
    """
    xp = namespace(x, y)
    shape = (3, x.shape[1], y.shape[1])
    # Unless they are stacked, the compiler evaluates their polynomials again for each neighbour.
    stacked = opaque(xp.stack([xp.broadcast_to(w, (shape[1] + 1, shape[2] + 1)) for w in weights]))
    center, along_x, along_y, mixed = stacked
    edges_x, rx, pairs_x = xp.broadcast_to(x[:, :, None], shape)
    edges_y, ry, pairs_y = xp.broadcast_to(y[:, None], shape)
    corners = mixed[1:, 1:] + mixed[1:, :-1] + mixed[:-1, 1:] + mixed[:-1, :-1]
    cells = opaque(0.25 * corners * edges_x * edges_y)
    plain_x = 0.5 * (along_x[1:, 1:-1] + along_x[:-1, 1:-1]) * edges_x[:, :-1]
    plain_y = 0.5 * (along_y[1:-1, 1:] + along_y[1:-1, :-1]) * edges_y[:-1]
    on_x = plain_x - ry[:, :-1] * (cells[:, 1:] + cells[:, :-1])
    on_y = plain_y - rx[:-1] * (cells[1:] + cells[:-1])
    own = rx[:-1, :-1] * (on_x[1:] + on_x[:-1]) + ry[:-1, :-1] * (plain_y[:, 1:] + plain_y[:, :-1])
    couplings = pairs_x[:, :-1] * on_x, pairs_y[:-1] * on_y, [pairs_x * pairs_y * cells] * 2
    return dataclasses.replace(Taps.between(center[1:-1, 1:-1] - own, *couplings, wraps), phase=phase)


def _with_margin(x: Array, wraps: tuple[bool, bool]) -> Array:
    """Give x with one more sample on each side, which repeats the edge unless the axis wraps."""
    i, j = (np.pad(np.arange(n), 1, "wrap" if w else "edge") for n, w in zip(x.shape, wraps, strict=True))
    return x[opaque(namespace(x).asarray(i))[:, None], opaque(namespace(x).asarray(j))]


def scheme_for(operator: BoundedOperator) -> Scheme:
    """Make the nine-point scheme for an operator."""
    xp = namespace(operator.m)
    axes = operator.domain.axes
    m = xp.broadcast_to(operator.m, operator.domain.shape)
    h = max(axis.spacing for axis in axes)
    ratios = ((h / axes[0].spacing) ** 2, (h / axes[1].spacing) ** 2)
    step_squared = (operator.kappa * h) ** 2
    x, y = (_line(*parts, m) for parts in zip(axes, operator.stretches, ratios, strict=True))
    wraps = (axes[0].wraps, axes[1].wraps)
    inner = (slice(1, -1), slice(1, -1))
    q = opaque(_with_margin(step_squared * m, wraps))
    phase = next(iter(operator.phases.values()), None)
    if operator.laplacian == "fd2":
        one = xp.ones((), m.dtype)
        taps = _assemble(Weights(q, one, one, 0 * one), x, y, wraps, phase)
        return Scheme(Stencil(taps, q[inner]), one, None, step_squared)
    found = coefficients(q, ratios)
    differences = [_second_difference(axis, ratio) for axis, ratio in zip(axes, ratios, strict=True)]
    local = Local(
        step_squared * found.diagonal[inner],
        operator.kappa * h * found.share[inner],
        found.local,
        differences[0],
        differences[1],
        wraps,
        phase,
    )
    stencil = Stencil(_assemble(found.stencil, x, y, wraps, phase), q[inner])
    return Scheme(stencil, found.scale[inner], local, step_squared)


def is_exact(operator: BoundedOperator) -> bool:
    """Tell whether the scheme is the operator itself.

    With fd2 it cuts the link between two absorbing layers.
    """
    cut = any(axis.is_periodic and not axis.wraps for axis in operator.domain.axes)
    return operator.laplacian == "compact" or (operator.laplacian == "fd2" and not cut)
