"""Sums of low-rank matrices, rounded back to a low rank."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import norm, ratio
from jax_oft.arrays.products import apply_matrix, matmul
from jax_oft.transform.factors import truncation
from jax_oft.transform.low_rank import LowRank, joined

_PROBES = 4


def rounded_sum(terms: Sequence[LowRank], max_rank: int, rtol: ArrayLike) -> tuple[LowRank, Array]:
    """Give the paper's rounded sum, and its relative error.

    Columns beyond the active rank are zero in `left`.
    """
    total = joined(terms)
    q_left, r_left = lapack.qr(total.left)
    q_right, r_right = lapack.qr(total.right)
    u, s, vh = lapack.thin_svd(matmul(r_left, r_right.T))
    size = norm(s)
    keep = jnp.arange(len(s)) < jnp.minimum(truncation(s, rtol * size)[0], max_rank)
    rounded = LowRank(matmul(q_left, (u * (s * keep))[:, :max_rank]), matmul(q_right, vh[:max_rank].T))
    return rounded, norm(jnp.where(keep, 0, s)) / jnp.where(size == 0, 1, size)


def compress_dense(x: Array, max_rank: int, noise: Array) -> tuple[LowRank, Array]:
    """Compress `x` by a randomised SVD, and give its exact error.

    `noise` has a few more columns than the rank.
    """
    basis = lapack.qr(apply_matrix(noise.T, x, 1))[0]
    basis = lapack.qr(matmul(x, lapack.qr(matmul(x.conj().T, basis))[0]))[0]
    matrix, _ = rounded_sum([LowRank(basis, matmul(x.T, basis.conj()))], max_rank, 0.0)
    return matrix, ratio(norm(matrix.dense() - x), norm(x))


class RunningSum(eqx.Module):
    """A long sum, kept as two random sketches and rounded once at the end (generalised Nyström).

    Adding a term takes four products and no factorisation, and no truncation error builds up.
    """

    range: Inexact[Array, "rows k"]
    corange: Inexact[Array, "columns l"]

    @staticmethod
    def widths(rank: int) -> tuple[int, int]:
        """Give the columns of noise that the rows and the columns need, for a result of this rank."""
        return 3 * rank // 2 + 8, rank + 2 * _PROBES

    @classmethod
    def zero(cls, noise: tuple[Array, Array], dtype: jnp.dtype) -> "RunningSum":
        rows, wide = noise[0].shape
        columns, narrow = noise[1].shape
        return cls(jnp.zeros((rows, narrow), dtype), jnp.zeros((columns, wide), dtype))

    def add(self, weight: Array, x: LowRank, noise: tuple[Array, Array]) -> "RunningSum":
        return RunningSum(
            self.range + matmul(x.left, weight * apply_matrix(noise[1].T, x.right, 0).T),
            self.corange + matmul(x.right, weight * apply_matrix(noise[0].T, x.left, 0).T),
        )

    def round(self, noise: tuple[Array, Array], max_rank: int, rtol: ArrayLike) -> tuple[LowRank, Array]:
        """Give the sum, and its relative error as measured on sketch columns that were held out."""
        basis = lapack.qr(self.range[:, :-_PROBES])[0]
        q, r = lapack.qr(apply_matrix(noise[0].T, basis, 0))
        coefficients = lapack.solve_upper(r, matmul(q.conj().T, self.corange.T))
        total, _ = rounded_sum([LowRank(basis, coefficients.T)], max_rank, rtol)
        held_out = matmul(total.left, apply_matrix(noise[1][:, -_PROBES:].T, total.right, 0).T)
        size = norm(total.left)
        return total, norm(self.range[:, -_PROBES:] - held_out) / _PROBES**0.5 / jnp.where(size == 0, 1, size)
