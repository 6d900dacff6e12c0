"""A matrix kept as two thin factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, Int, PRNGKeyArray

from jax_oft.arrays import lapack
from jax_oft.arrays.arguments import as_count, as_inexact
from jax_oft.arrays.arithmetic import divide, magnitude, norm
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.derivatives import forbid_derivative, stop_gradient
from jax_oft.arrays.products import matmul
from jax_oft.transform.cross_deim import Cross, compress
from jax_oft.transform.factors import NO_DERIVATIVE, block


class Sampled(Protocol):
    @property
    def axes(self) -> tuple[Array, ...]: ...


class LowRank(eqx.Module):
    """The matrix `left @ right.T`. Sums and products join the factors exactly, with no rounding.

    Args:
        left: An array of shape (rows, rank).
        right: An array of shape (columns, rank).

    Examples:
        >>> x = 2 * LowRank.outer(jnp.array([1.0, 2.0]), jnp.ones(3)) + 1
        >>> x.shape, x.rank, x.dense()[:, 0].tolist()
        ((2, 3), 2, [3.0, 5.0])
    """

    left: Inexact[Array, "rows rank"]
    right: Inexact[Array, "columns rank"]

    # NumPy then leaves `number * LowRank` to us.
    __array_ufunc__ = None

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        self.left = as_inexact(left, "left")
        self.right = as_inexact(right, "right")
        if self.left.ndim != 2 or self.right.ndim != 2 or not self.left.shape[1] == self.right.shape[1] > 0:
            raise ValueError(
                "LowRank needs factors of shapes (rows, rank) and (columns, rank), not "
                f"{self.left.shape} and {self.right.shape}."
            )

    @classmethod
    def outer(cls, a: ArrayLike, b: ArrayLike) -> "LowRank":
        """Give the rank-1 matrix with entries `a[i] * b[j]`."""
        a = as_inexact(a, "a")
        b = as_inexact(b, "b")
        if a.ndim != 1 or b.ndim != 1:
            raise ValueError(f"LowRank.outer needs two vectors, not shapes {a.shape} and {b.shape}.")
        return cls(a[:, None], b[:, None])

    @classmethod
    def from_dense(cls, x: ArrayLike, rank: int) -> "LowRank":
        """Give the best approximation of `x` with at most this rank. Differentiating it raises."""
        x = as_inexact(x, "x")
        rank = as_count(rank, "rank")
        if x.ndim != 2:
            raise ValueError(f"x must be a matrix, but its shape is {x.shape}.")
        u, s, vh = lapack.thin_svd(forbid_derivative(x, NO_DERIVATIVE))
        return cls(u[:, :rank] * s[:rank], vh[:rank].T)

    @classmethod
    def from_function(
        cls,
        f: Callable[[Array, Array], Array],
        grid: Sampled,
        budget: int = 32,
        rtol: float | None = None,
        key: PRNGKeyArray | None = None,
    ) -> "LowRank":
        """Compress a function on a 2D grid by Cross-DEIM, without forming all of its samples.

        Args:
            f: The function `f(x, y)`, which must broadcast.
            grid: Where it is sampled.
            budget: The number of rows, and of columns, in the cross.
            rtol: The relative error to reach.
            key: The random key for the samples.

        Returns:
            The matrix of samples. Outside jit, only the columns that are needed are kept.

        Raises:
            SolveError: If the budget is too small.
        """
        if len(axes := grid.axes) != 2:
            raise ValueError(f"LowRank.from_function needs a 2D grid, but this one is {len(axes)}D.")
        x, y = axes
        result = cross_deim(lambda i, j: f(x[i], y[j]), (len(x), len(y)), budget, rtol, key=key)
        if is_traced(result):
            return result.matrix
        rank = max(int(result.rank), 1)
        return LowRank(result.matrix.left[:, :rank], result.matrix.right[:, :rank])

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[-2], self.right.shape[-2]

    @property
    def rank(self) -> int:
        """The number of stored columns, which bounds the true rank."""
        return self.left.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.left, self.right)

    def dense(self) -> Inexact[Array, "rows columns"]:
        """Form the whole matrix."""
        return matmul(self.left, jnp.swapaxes(self.right, -1, -2))

    def __add__(self, other: "LowRank | ArrayLike") -> "LowRank":
        if not isinstance(other, LowRank):
            ones = [jnp.ones_like(factor[:, 0]) for factor in (self.left, self.right)]
            other = LowRank.outer(_scalar(other) * ones[0], ones[1])
        return joined([self, other])

    def __mul__(self, other: "LowRank | ArrayLike") -> "LowRank":
        if not isinstance(other, LowRank):
            return LowRank(self.left * _scalar(other), self.right)
        _same_shape([self, other])
        pairs = (self.left, other.left), (self.right, other.right)
        return LowRank(*[(a[:, :, None] * b[:, None, :]).reshape(len(a), -1) for a, b in pairs])

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "LowRank":
        return self * -1

    def __sub__(self, other: "LowRank | ArrayLike") -> "LowRank":
        return self + other * -1

    def __rsub__(self, other: ArrayLike) -> "LowRank":
        return -self + other

    def __truediv__(self, other: ArrayLike) -> "LowRank":
        return self * (1 / _scalar(other))


def cross_deim(
    entries: Callable[[Int[Array, "p 1"], Int[Array, "1 q"]], Inexact[Array, "p q"]],
    shape: tuple[int, int],
    budget: int = 32,
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Cross[LowRank]:
    """Approximate a matrix from O((rows + columns)·budget) of its entries.

    A feature that falls between all samples goes unseen: see the manual's page on low rank.

    Args:
        entries: Gives `entries(i, j)` for arrays of indices that broadcast.
        shape: The numbers of rows and of columns.
        budget: The number of rows, and of columns, in the cross.
        rtol: The relative error to reach.
        key: The random key for the samples.
        throw: Whether a budget that is too small raises.

    Returns:
        A record with `matrix`, which is a `LowRank`, and its `rank`, `error` and whether it `converged`.

    Raises:
        SolveError: With `throw`, if the budget is too small.

    Examples:
        >>> hilbert = cross_deim(lambda i, j: 1 / (i + j + 1), (300, 200), rtol=1e-4)
        >>> bool(hilbert.converged), int(hilbert.rank)
        (True, 8)
    """
    return compress(entries, shape, budget, rtol, key, throw, LowRank)


def _scalar(value: ArrayLike) -> Array:
    value = as_inexact(value, "The other operand")
    if value.ndim:
        raise ValueError(
            f"A LowRank combines with a scalar or a LowRank, not an array of shape {value.shape}. "
            "Use LowRank.outer, LowRank.from_dense or .dense() first."
        )
    return value


def _same_shape(terms: Sequence[LowRank]) -> None:
    if len({term.shape for term in terms}) != 1:
        raise ValueError(f"LowRank shapes differ: {[term.shape for term in terms]}.")


def as_dense(x: Array | LowRank) -> Array:
    return x.dense() if isinstance(x, LowRank) else x


def joined(terms: Sequence[LowRank]) -> LowRank:
    """Give the exact sum."""
    _same_shape(terms)
    return LowRank(jnp.hstack([term.left for term in terms]), jnp.hstack([term.right for term in terms]))


def coarse(x: LowRank) -> Array:
    """Give the entries on an even sub-grid that includes the edges."""
    rows, columns = (jnp.asarray(np.linspace(0, n - 1, min(n, 512)).astype(int)) for n in x.shape)
    return block(x, rows, columns)


def frobenius(x: LowRank) -> Array:
    """Give the norm, through QR: a Gram matrix would lose half the digits of a small difference."""
    x = stop_gradient(x)
    return norm(matmul(lapack.triangle_of_qr(x.left), lapack.triangle_of_qr(x.right).T))


def normalised(g: LowRank) -> tuple[LowRank, Array]:
    left = magnitude(g.left)
    right = magnitude(g.right)
    return LowRank(divide(g.left, left), divide(g.right, right)), left * right
