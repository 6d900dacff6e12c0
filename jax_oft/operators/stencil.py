"""The operator on nine points: exactly for "fd2" and "compact", and approximately for "spectral"."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import reciprocal
from jax_oft.arrays.constants import namespace, opaque
from jax_oft.arrays.products import along, index_along
from jax_oft.linalg.nine_point import NinePoint, Taps
from jax_oft.linalg.operator import Transpose
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.dispersion import Weights, coefficients
from jax_oft.space.bases import Standing
from jax_oft.space.domain import Axis


class Local(eqx.Module):
    """`diagonal + share·L·share`, where L has constant weights and ignores the stretch of a PML."""

    diagonal: Array
    share: Array
    weights: Weights = eqx.field(static=True)
    # For each axis, its ratio, and the diagonal of its second difference at the first and the last sample.
    x: tuple[float, float, float] = eqx.field(static=True)
    y: tuple[float, float, float] = eqx.field(static=True)
    wraps: tuple[bool, bool] = eqx.field(static=True)

    def apply(self, g: Array) -> Array:
        """On the last two axes."""
        xp, wide = namespace(g, self.share), self.share * g
        for a, wraps in enumerate(self.wraps, g.ndim - 2):
            wide = xp.pad(
                wide, [(1, 1) if b == a else (0, 0) for b in range(g.ndim)], "wrap" if wraps else "constant"
            )

        def second(v: Array, a: int) -> Array:
            (ratio, first, last), axis = (self.x, self.y)[a], g.ndim - 2 + a
            n = v.shape[axis] - 2
            middle = np.r_[first, [-2.0] * n][:n] + np.r_[[0.0] * (n - 1), last + 2]
            low, own, high = (index_along(v, axis, slice(i, i + n)) for i in range(3))
            return ratio * (low + high + along(xp.asarray(middle, self.share.real.dtype), a, 2) * own)

        along_y, w = second(wide, 1), self.weights
        coupled = second(w.x * wide[..., 1:-1] + w.mixed * along_y, 0) + w.y * along_y[..., 1:-1, :]
        return self.diagonal * g + self.share * coupled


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
        return Transpose(self)


class Scheme(NamedTuple):
    """`A⁻¹ = (κh)²·(S·P⁻¹·S + D)`, where P is `stencil`, S is `scale` and D is `local`."""

    stencil: Stencil
    scale: Array
    local: Local | None
    step_squared: Array

    def right_hand_side(self, g: Array) -> Array:
        return (self.step_squared * self.scale) * g

    def field(self, w: Array, g: Array) -> Array:
        return self.scale * w if self.local is None else self.scale * w + self.local.apply(g)


class _Line(NamedTuple):
    """An axis's second difference is `-r·Δᵀ·edges·Δ·r`, with edges at the midpoints -½ … size-½."""

    r: Array
    edges: Array
    # r times r at the next sample, or 0 where there is none.
    pairs: Array
    wraps: bool


def _line(axis: Axis, stretch: tuple[Array, Array] | None, ratio: float, m: Array) -> _Line:
    xp, dtype = namespace(m), m.dtype
    edges, onward = np.full(axis.total + 1, ratio), np.ones(axis.total)
    onward[-1] = axis.wraps
    if isinstance(axis.basis, Standing):
        edges[[0, -1]] *= axis.basis.dirichlet
    r, edges = xp.ones(axis.total, dtype), xp.asarray(edges, dtype)
    if stretch is not None:
        r, edges = opaque(reciprocal(xp.sqrt(stretch[0]))), opaque(edges * reciprocal(stretch[1]))
    return _Line(r, edges, r * xp.roll(r, -1) * xp.asarray(onward, dtype), axis.wraps)


def _assemble(weights: Weights, x: _Line, y: _Line) -> NinePoint:
    """Each weight sits between its two differences, which keeps the matrix symmetric."""
    xp = namespace(x.r)

    def between(values: Array, axis: int) -> Array:
        widths = [(1, 1) if a == axis else (0, 0) for a in range(2)]
        wide = xp.pad(values, widths, "wrap" if (x, y)[axis].wraps else "edge")
        return (index_along(wide, axis, slice(1, None)) + index_along(wide, axis, slice(-1))) * 0.5

    center, along_x, along_y, mixed = (xp.broadcast_to(w, (len(x.r), len(y.r))) for w in weights)
    rx, ry = x.r[:, None] ** 2, y.r**2
    cells = opaque(between(between(mixed, 0), 1) * x.edges[:, None] * y.edges)
    plain_x, plain_y = between(along_x, 0) * x.edges[:, None], between(along_y, 1) * y.edges
    on_x, on_y = plain_x - ry * (cells[:, 1:] + cells[:, :-1]), plain_y - rx * (cells[1:] + cells[:-1])
    return NinePoint(
        center - rx * (on_x[1:] + on_x[:-1]) - ry * (plain_y[:, 1:] + plain_y[:, :-1]),
        x.pairs[:, None] * on_x[1:],
        y.pairs * on_y[:, 1:],
        x.pairs[:, None] * y.pairs * cells[1:, 1:],
        (x.wraps, y.wraps),
    )


def scheme_for(operator: BoundedOperator) -> Scheme:
    xp = namespace(operator.m)
    axes, m = operator.domain.axes, xp.broadcast_to(operator.m, operator.domain.shape)
    h = max(axis.spacing for axis in axes)
    ratios, step_squared = ((h / axes[0].spacing) ** 2, (h / axes[1].spacing) ** 2), (operator.kappa * h) ** 2
    lines = [_line(*parts, m) for parts in zip(axes, operator.stretches, ratios, strict=True)]
    q = step_squared * m
    if operator.laplacian == "fd2":
        one = xp.ones((), m.dtype)
        return Scheme(
            Stencil(_assemble(Weights(q, one, one, 0 * one), *lines).taps(), q), one, None, step_squared
        )
    found = coefficients(q, ratios)
    differences = [_second_difference(axis, ratio) for axis, ratio in zip(axes, ratios, strict=True)]
    local = Local(
        step_squared * found.diagonal,
        operator.kappa * h * found.share,
        found.local,
        differences[0],
        differences[1],
        (axes[0].wraps, axes[1].wraps),
    )
    return Scheme(
        Stencil(_assemble(found.stencil, lines[0], lines[1]).taps(), q), found.scale, local, step_squared
    )


def is_exact(operator: BoundedOperator) -> bool:
    """Whether the scheme is the operator itself. With fd2 it cuts the link between two absorbing layers."""
    cut = any(axis.is_periodic and not axis.wraps for axis in operator.domain.axes)
    return operator.laplacian == "compact" or (operator.laplacian == "fd2" and not cut)
