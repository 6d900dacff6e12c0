"""Band-limited values between the samples, and the adjoint of that: a point source on the grid."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.constants import namespace, table
from jax_oft.arrays.device import rows_at_once
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import along, apply_matrix, einsum, outer_product
from jax_oft.model.domain import Axis, Domain
from jax_oft.model.grid import Grid, axes_of
from jax_oft.model.patches import add_patches, point_sets_at_once, read_patches
from jax_oft.model.sinc import HALF_WIDTH, windowed_sinc
from jax_oft.transform.low_rank import LowRank

# From this many points on, each is handled in a patch of its own.
MANY_POINTS = 64


def within(domain: Domain, points: Float[Array | np.ndarray, "*count d"]) -> Bool[Array, "*count"]:
    """Flag the points at which the domain's field can be read."""
    xp = namespace(points)
    inside = xp.isfinite(points).all(axis=-1)
    for a, axis in enumerate(domain.axes):
        cells = axis.cells_to(xp.asarray(points[..., a]))
        inside &= (cells >= axis.reach[0] - 1e-3) & (cells <= axis.reach[1] + 1e-3)
    return inside


def stencil(axis: Axis, x: Float[Array, "*count"], dtype: np.dtype) -> tuple[Array, Array]:
    """Give the indices and weights that interpolate at `x`, with those beyond an end folded back."""
    xp = namespace(x)
    cells = (axis.cells_to(x) + axis.padding[0])[..., None]
    # The compiler may evaluate the floor twice, and for a point on a sample round it two ways. So a sample
    # keeps its slot, index mod width, as the stencil moves: then only a slot of zero weight can differ.
    # The floor enters once, and the shift keeps the truncating division away from negative numbers.
    width = 2 * HALF_WIDTH
    shift = 2**24
    slots = xp.arange(width, dtype=np.int32)
    last = xp.floor(cells).astype(np.int32) + (HALF_WIDTH + shift * width)
    turns = (last - slots) // width if xp is np else lax.div(last - slots, np.int32(width))
    index = slots + width * (turns - shift)
    folded, sign = axis.basis.fold(index)
    return folded, (windowed_sinc(cells - index) * sign).astype(real_dtype(dtype))


def sample(domain: Domain, fields: Complex[Array, "b *shape"], points: Float[Array, "p d"]) -> Array:
    """Give the values of each field at the points, with shape (b, p)."""
    ndim = len(domain.axes)
    if domain.slabs is not None or (ndim > 2 and len(points) >= MANY_POINTS):
        return map_chunks(
            lambda field: read_patches(domain, field, points), fields, point_sets_at_once(domain, len(points))
        )
    # With the fields on the last axis, each gathered entry is a contiguous run.
    fields = jnp.moveaxis(fields, 0, -1)

    def at(point: Array) -> Array:
        stencils = [stencil(axis, point[a], fields.dtype) for a, axis in enumerate(domain.axes)]
        indices = tuple(along(index, a, ndim) for a, (index, _) in enumerate(stencils))
        patch = fields.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        weights = outer_product([weights for _, weights in stencils]).reshape(1, -1)
        return apply_matrix(weights, patch.reshape(weights.size, -1), 0)[0]

    chunk = rows_at_once(fields.shape[-1] * (2 * HALF_WIDTH) ** ndim, cpu_entries=2**19)
    return map_chunks(at, points, max(chunk, 2)).T


def sample_factors(domain: Domain, field: LowRank, points: Float[Array, "p 2"]) -> Complex[Array, " p"]:
    """Interpolate a low-rank field at some points, from its factors alone."""
    rows = []
    for a, factor in enumerate((field.left, field.right)):
        index, weights = stencil(domain.axes[a], points[:, a], factor.dtype)
        rows.append(jnp.sum(weights[..., None] * factor[index], axis=1))
    return jnp.sum(rows[0] * rows[1], axis=-1)


def columns(axis: Axis, x: Float[Array, " count"], dtype: np.dtype) -> Float[Array, "samples count"]:
    """Give each point's interpolation weights on the whole axis."""
    index, weights = stencil(axis, x, dtype)
    xp = namespace(x)
    place = (index, np.arange(len(x))[:, None])
    blank = xp.zeros((axis.total, len(x)), weights.dtype)
    if xp is jnp:
        return blank.at[place].add(weights, wrap_negative_indices=False)
    np.add.at(blank, place, weights)
    return blank


def delta_factors(domain: Domain, positions: Float[Array, "e d"], amplitudes: Array) -> list[Array]:
    """Give one factor per axis of Σ amplitude·δ(x - position), with a column for each position."""
    factors = [columns(axis, positions[:, a], amplitudes.dtype) for a, axis in enumerate(domain.axes)]
    factors[0] = factors[0] * (amplitudes / math.prod(axis.spacing for axis in domain.axes))
    return factors


def resample(domain: Domain, x: Array, grid: Grid) -> Array:
    """Interpolate from the whole domain to the samples of another grid. Leading axes are a batch."""
    for a, (axis, positions) in enumerate(zip(domain.axes, axes_of(grid, np), strict=True)):
        matrix = table(np.asarray(columns(axis, positions, x.dtype)).T, real_dtype(x.dtype))
        x = apply_matrix(matrix, x, x.ndim - grid.ndim + a)
    return x


def deltas(domain: Domain, positions: Float[Array, "e d"], amplitudes: Array) -> Array:
    """Give Σ amplitude·δ(x - position).

    A few take a product of whole axes, which compiles sooner than patches.
    """
    if domain.slabs is not None or (
        len(positions) >= MANY_POINTS and namespace(positions, amplitudes) is jnp
    ):
        return add_patches(domain, positions, amplitudes / math.prod(axis.spacing for axis in domain.axes))
    factors = delta_factors(domain, positions, amplitudes)
    if len(positions) == 1:
        # The compiler fuses this into whatever uses it.
        return outer_product([factor[:, 0] for factor in factors])
    operands = [item for a, factor in enumerate(factors) for item in (factor, (a + 1, 0))]
    contract = einsum if namespace(factors) is jnp else namespace(factors).einsum
    return contract(*operands, tuple(range(1, len(factors) + 1)))
