"""The operator on nine points: exactly for "fd2" and "compact", and approximately for "spectral"."""

from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays import opaque, reciprocal
from jax_oft.linalg.nine_point import NinePoint, Taps
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.dispersion import Weights, coefficients
from jax_oft.space.bases import Standing
from jax_oft.space.domain import Axis


class Scheme(NamedTuple):
    """`A⁻¹ = (κh)²·(S·P⁻¹·S + D)`, where P is `matrix`, S is `scale` and D is `local`."""

    matrix: NinePoint
    scale: Array
    local: Taps | None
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


def _line(axis: Axis, stretch: tuple[Array, Array] | None, ratio: float, dtype: np.dtype) -> _Line:
    edges, onward = np.full(axis.total + 1, ratio), np.ones(axis.total)
    onward[-1] = axis.wraps
    if isinstance(axis.basis, Standing):
        edges[[0, -1]] *= axis.basis.dirichlet
    r, edges = jnp.ones(axis.total, dtype), jnp.asarray(edges, dtype)
    if stretch is not None:
        r, edges = lax.optimization_barrier((lax.rsqrt(stretch[0]), edges * reciprocal(stretch[1])))
    return _Line(r, edges, r * jnp.roll(r, -1) * jnp.asarray(onward, dtype), axis.wraps)


def _assemble(weights: Weights, x: _Line, y: _Line) -> NinePoint:
    """Each weight sits between its two differences, which keeps the matrix symmetric."""

    def between(values: Array, axis: int) -> Array:
        widths = [(1, 1) if a == axis else (0, 0) for a in range(2)]
        wide = jnp.pad(values, widths, "wrap" if (x, y)[axis].wraps else "edge")
        return (lax.slice_in_dim(wide, 1, None, 1, axis) + lax.slice_in_dim(wide, 0, -1, 1, axis)) * 0.5

    center, *rest = (jnp.broadcast_to(w, (len(x.r), len(y.r))) for w in weights)
    rx, ry = x.r[:, None] ** 2, y.r**2
    cells = opaque(between(between(rest[2], 0), 1) * x.edges[:, None] * y.edges)
    plain_x, plain_y = between(rest[0], 0) * x.edges[:, None], between(rest[1], 1) * y.edges
    on_x, on_y = plain_x - ry * (cells[:, 1:] + cells[:, :-1]), plain_y - rx * (cells[1:] + cells[:-1])
    return NinePoint(
        center - rx * (on_x[1:] + on_x[:-1]) - ry * (plain_y[:, 1:] + plain_y[:, :-1]),
        x.pairs[:, None] * on_x[1:],
        y.pairs * on_y[:, 1:],
        x.pairs[:, None] * y.pairs * cells[1:, 1:],
        (x.wraps, y.wraps),
    )


def scheme_for(operator: BoundedOperator, damping: float = 0.0) -> Scheme:
    """`damping` adds that share of |m| to Im m."""
    axes, m = operator.domain.axes, jnp.broadcast_to(operator.m, operator.domain.shape)
    h = max(axis.spacing for axis in axes)
    ratios, step_squared = ((h / axes[0].spacing) ** 2, (h / axes[1].spacing) ** 2), (operator.kappa * h) ** 2
    lines = [_line(*parts, m.dtype) for parts in zip(axes, operator.stretches, ratios, strict=True)]
    q = step_squared * (m + 1j * damping * jnp.abs(m) if damping else m)
    if operator.laplacian == "fd2":
        one = jnp.ones((), m.dtype)
        return Scheme(_assemble(Weights(q, one, one, 0 * one), *lines), one, None, step_squared)
    found = coefficients(q, ratios)
    both = Weights(*[jnp.stack(pair) for pair in zip(found.stencil, found.local, strict=True)])
    both = jax.vmap(lambda weights: _assemble(weights, lines[0], lines[1]))(both)
    matrix, local = (jax.tree.map(itemgetter(i), both) for i in range(2))
    local = local.sandwiched(found.share)
    local = eqx.tree_at(lambda x: x.center, local, local.center + found.numerov)
    return Scheme(matrix, found.scale, jax.tree.map(lambda x: step_squared * x, local).taps(), step_squared)


def is_exact(operator: BoundedOperator) -> bool:
    """Whether the scheme is the operator itself. With fd2 it cuts the link between two absorbing layers."""
    cut = any(axis.is_periodic and not axis.wraps for axis in operator.domain.axes)
    return operator.laplacian == "compact" or (operator.laplacian == "fd2" and not cut)
