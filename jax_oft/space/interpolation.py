"""Band-limited values between the samples, and the adjoint of that: a point source on the grid."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import along, apply_matrix, einsum, outer_product
from jax_oft.lowrank.matrix import LowRank
from jax_oft.space.domain import Axis, Domain
from jax_oft.space.grid import Grid

# A windowed sinc of this half-width is accurate to about 1e-7 down to 4 points per wavelength.
HALF_WIDTH = 10
_WINDOW = 15.0


def _cells(axis: Axis, x: Array) -> Array:
    return (x.astype(float) - axis.origin) / axis.spacing


def within(domain: Domain, points: Float[Array | np.ndarray, "*count d"]) -> Bool[Array, "*count"]:
    inside = jnp.isfinite(points).all(axis=-1)
    for a, axis in enumerate(domain.axes):
        cells = _cells(axis, jnp.asarray(points[..., a]))
        inside &= (cells >= axis.reach[0] - 1e-3) & (cells <= axis.reach[1] + 1e-3)
    return inside


def stencil(axis: Axis, x: Float[Array, "*count"], dtype: np.dtype) -> tuple[Array, Array]:
    """The indices and weights that interpolate at `x`, with those beyond an end folded back."""
    cells = (_cells(axis, x) + axis.padding[0])[..., None]
    # The compiler may evaluate the floor twice, and for a point on a sample round it two ways. So a sample
    # keeps its slot, index mod width, as the stencil moves: then only a slot of zero weight can differ.
    # The floor enters once, and the shift keeps the truncating division away from negative numbers.
    width, shift = 2 * HALF_WIDTH, 2**24
    slots = jnp.arange(width, dtype=jnp.int32)
    last = jnp.floor(cells).astype(jnp.int32) + (HALF_WIDTH + shift * width)
    index = slots + width * (lax.div(last - slots, jnp.int32(width)) - shift)
    distance = cells - index
    # The square root has its zero just outside the stencil, which keeps its derivative finite. Ending the
    # window in a double zero keeps two derivatives of the weights continuous as a point crosses a sample.
    window = jnp.exp(_WINDOW * (jnp.sqrt(1 - (distance / (HALF_WIDTH + 0.05)) ** 2) - 1))
    edge = math.exp(_WINDOW * (math.sqrt(1 - (HALF_WIDTH / (HALF_WIDTH + 0.05)) ** 2) - 1))
    window = (window - edge) ** 2 / (window * (1 - edge) ** 2)
    index, sign = axis.basis.fold(index)
    return index, (sinc(np.pi * distance) * window * sign).astype(real_dtype(dtype))


def sample(domain: Domain, fields: Complex[Array, "b *shape"], points: Float[Array, "p d"]) -> Array:
    """The values of each field at the points, with shape (b, p)."""
    ndim = len(domain.axes)

    # With the fields on the last axis, each gathered entry is a contiguous run.
    fields = jnp.moveaxis(fields, 0, -1)

    def at(point: Array) -> Array:
        stencils = [stencil(axis, point[a], fields.dtype) for a, axis in enumerate(domain.axes)]
        patch = fields[tuple(along(index, a, ndim) for a, (index, _) in enumerate(stencils))]
        weights = outer_product([weights for _, weights in stencils]).reshape(1, -1)
        return apply_matrix(weights, patch.reshape(weights.size, -1), 0)[0]

    return map_chunks(at, points, max(2, 2**19 // (fields.shape[-1] * (2 * HALF_WIDTH) ** ndim))).T


def sample_factors(domain: Domain, field: LowRank, points: Float[Array, "p 2"]) -> Complex[Array, " p"]:
    rows = []
    for a, factor in enumerate((field.left, field.right)):
        index, weights = stencil(domain.axes[a], points[:, a], factor.dtype)
        rows.append(jnp.sum(weights[..., None] * factor[index], axis=1))
    return jnp.sum(rows[0] * rows[1], axis=-1)


def delta_factors(domain: Domain, positions: Float[Array, "e d"], amplitudes: Array) -> list[Array]:
    """One factor per axis of Σ amplitude·δ(x - position), with a column for each position."""
    factors = []
    for a, axis in enumerate(domain.axes):
        index, weights = stencil(axis, positions[:, a], amplitudes.dtype)
        factor = jnp.zeros((axis.total, len(positions)), weights.dtype)
        factors.append(factor.at[index, jnp.arange(len(positions))[:, None]].add(weights))
    factors[0] = factors[0] * (amplitudes / math.prod(axis.spacing for axis in domain.axes))
    return factors


def resample(domain: Domain, x: Array, grid: Grid) -> Array:
    """From the whole domain to the samples of another grid. Leading axes are a batch."""
    for a, axis in enumerate(domain.axes):
        index, weights = stencil(axis, grid.axes[a], x.dtype)
        matrix = (
            jnp.zeros((len(index), axis.total), weights.dtype)
            .at[jnp.arange(len(index))[:, None], index]
            .add(weights)
        )
        x = apply_matrix(matrix, x, x.ndim - grid.ndim + a)
    return x


def deltas(domain: Domain, positions: Float[Array, "e d"], amplitudes: Array) -> Array:
    factors = delta_factors(domain, positions, amplitudes)
    operands = [item for a, factor in enumerate(factors) for item in (factor, (a + 1, 0))]
    return einsum(*operands, tuple(range(1, len(factors) + 1)))
