"""A complex symmetric matrix that couples each sample of a 2D grid to its eight neighbours."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jax_oft.arrays.constants import namespace

_OFFSETS = list(itertools.product((-1, 0, 1), repeat=2))


class NinePoint(eqx.Module):
    """Entry (i, j) of `across` couples both diagonals of the cell whose low corner is (i, j).

    The couplings from the last row or column reach the first if that axis `wraps`, and are otherwise 0.
    """

    center: Inexact[Array, "x y"]
    along_x: Inexact[Array, "x y"]
    along_y: Inexact[Array, "x y"]
    across: Inexact[Array, "x y"]
    wraps: tuple[bool, bool] = eqx.field(static=True, default=(False, False))

    def transposed(self) -> "NinePoint":
        """The same operator with the axes of the grid exchanged."""
        wraps = self.wraps[1], self.wraps[0]
        return NinePoint(self.center.T, self.along_y.T, self.along_x.T, self.across.T, wraps)

    def flipped(self, axis: int) -> "NinePoint":
        """The same operator with one axis of the grid reversed."""
        xp = namespace(self)
        center, along_x, along_y, across = (xp.flip(x, axis) for x in jax.tree.leaves(self))
        along = [xp.roll(x, -1, axis) if a == axis else x for a, x in enumerate((along_x, along_y))]
        return NinePoint(center, along[0], along[1], xp.roll(across, -1, axis), self.wraps)

    def taps(self) -> "Taps":
        def weight(i: int, j: int) -> Array:
            weights = self.across if i and j else self.along_x if i else self.along_y if j else self.center
            return _shifted(weights, min(i, 0), min(j, 0), any(self.wraps))

        return Taps(tuple(weight(i, j) for i, j in _OFFSETS), any(self.wraps))


class Taps(eqx.Module):
    """The same matrix as a weight for each neighbour, which is the faster form to apply and differentiate."""

    weights: tuple[Array, ...]
    wraps: bool = eqx.field(static=True)

    def apply(self, v: Array) -> Array:
        terms = [w * _shifted(v, i, j, self.wraps) for w, (i, j) in zip(self.weights, _OFFSETS, strict=True)]
        return sum(terms[1:], terms[0])


def _shifted(x: Array, i: int, j: int, wraps: bool) -> Array:
    """Entry (0, 0) is x[i, j]. The compiler shares the padding, and fuses the slices."""
    wide = jnp.pad(x, 1, "wrap" if wraps else "constant")
    return wide[1 + i : 1 + i + x.shape[0], 1 + j : 1 + j + x.shape[1]]


def tridiagonal(diagonal: Array, off: Array) -> Array:
    """The symmetric matrix whose entry (j, j + 1) is `off[j]`. The last wraps around."""
    size = len(diagonal)
    gap = (jnp.arange(size) - jnp.arange(size)[:, None]) % size
    upper, lower = jnp.where(gap == 1 % size, off[:, None], 0), jnp.where(gap == size - 1, off, 0)
    return jnp.where(gap == 0, diagonal, 0) + upper + lower


def tridiagonal_product(diagonal: Array, off: Array, x: Array) -> Array:
    """That matrix applied along the last axis."""
    xp = namespace(x)
    return diagonal * x + off * xp.roll(x, -1, -1) + xp.roll(off * x, 1, -1)
