"""A complex symmetric matrix that couples each sample of a 2D grid to its eight neighbours."""

import itertools

import equinox as eqx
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

    def taps(self) -> "Taps":
        def weight(i: int, j: int) -> Array:
            weights = self.across if i and j else self.along_x if i else self.along_y if j else self.center
            return _shifted(weights, min(i, 0), min(j, 0), any(self.wraps))

        return Taps(tuple(weight(i, j) for i, j in _OFFSETS), self.wraps)


class Taps(eqx.Module):
    """The same matrix as a weight for each neighbour, which is the faster form to apply and differentiate."""

    weights: tuple[Array, ...]
    wraps: tuple[bool, bool] = eqx.field(static=True)

    @property
    def matrix(self) -> NinePoint:
        center, along_x, along_y, across = (
            self.weights[_OFFSETS.index((i, j))] for j in (0, 1) for i in (0, 1)
        )
        return NinePoint(center, along_x, along_y, across, self.wraps)

    def apply(self, v: Array) -> Array:
        terms = [
            w * _shifted(v, i, j, any(self.wraps)) for w, (i, j) in zip(self.weights, _OFFSETS, strict=True)
        ]
        return sum(terms[1:], terms[0])


def _shifted(x: Array, i: int, j: int, wraps: bool) -> Array:
    """Entry (0, 0) is x[i, j]. The compiler shares the padding, and fuses the slices."""
    wide = namespace(x).pad(x, 1, "wrap" if wraps else "constant")
    return wide[1 + i : 1 + i + x.shape[0], 1 + j : 1 + j + x.shape[1]]
