"""Index selection: which rows and columns of a matrix to sample."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import divide, magnitude, ratio, squared
from jax_oft.arrays.dtypes import epsilon


class Interpolant(NamedTuple):
    """`matrix = basis @ upper`, where `basis[indices]` is unit lower triangular."""

    indices: Int[Array, " k"]
    basis: Inexact[Array, "n k"]
    upper: Inexact[Array, "k k"]


def deim(matrix: Inexact[Array, "n k"], noise: Float[Array, "n k"]) -> Interpolant:
    """Select k rows by LU with partial pivoting, which is DEIM, and return the basis they interpolate in.

    The basis has entries of size about 1 and stays well conditioned however singular the matrix is. Where
    the columns run out of rank, `noise` (far below rounding) pads it, so the spare indices explore.
    """
    count, width = matrix.shape
    scale = magnitude(matrix)
    packed, order = lapack.lu(divide(matrix, scale) + epsilon(matrix.dtype) ** 2 * noise)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype), unique_indices=True)
    below = place[:, None] - jnp.arange(width)
    basis = jnp.where(below > 0, packed[place], (below == 0).astype(packed.dtype))
    return Interpolant(order[:width], basis, jnp.triu(packed[:width]) * (scale * jnp.any(matrix != 0)))


def importance_sample(
    leverage: Float[Array, " n"], count: int, offset: Array
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """Draw stratified indices, half by leverage and half uniform, with weights that make sums unbiased."""
    size = leverage.shape[0]
    if count >= size:
        return jnp.arange(size, dtype=jnp.int32), jnp.ones_like(leverage)
    chance = (1 / size + jnp.where(leverage.any(), ratio(leverage, jnp.sum(leverage)), 1 / size)) / 2
    # Equal gaps could fall in step with a pattern, such as the zero modes of a symmetric field.
    jitter = jnp.asarray(np.random.default_rng(0).random(count), chance.dtype)
    draws = (jnp.arange(count, dtype=chance.dtype) + (offset + jitter) % 1) / count
    method = "compare_all" if size * count <= 2**16 else "scan"
    indices = jnp.minimum(jnp.searchsorted(jnp.cumsum(chance), draws, method=method), size - 1)
    return indices.astype(jnp.int32), 1 / (count * chance[indices])


class Probes(NamedTuple):
    """A random sub-grid. The norm of `weights` times a matrix's entries there estimates its whole norm."""

    rows: Int[Array, " p"]
    columns: Int[Array, " q"]
    row_weights: Float[Array, " p"]
    column_weights: Float[Array, " q"]

    @classmethod
    def draw(cls, leverages: Sequence[Array], count: int, offset: ArrayLike = 0.5) -> "Probes":
        offset = jnp.asarray(offset, leverages[0].dtype)
        rows, row_weights = importance_sample(leverages[0], count, offset)
        columns, column_weights = importance_sample(leverages[1], count, 1 - offset)
        return cls(rows, columns, jnp.sqrt(row_weights), jnp.sqrt(column_weights))

    @property
    def weights(self) -> Float[Array, "p q"]:
        return self.row_weights[:, None] * self.column_weights


def worst_columns(residual: Inexact[Array, "p q"], count: int) -> Int[Array, " count"]:
    """Give the columns that complete pivoting would take first."""

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        row, column = jnp.unravel_index(jnp.argmax(squared(rest)), rest.shape)
        return rest - jnp.outer(ratio(rest[:, column], rest[row, column]), rest[row]), column

    return lax.scan(eliminate, divide(residual, magnitude(residual)), length=count)[1]
