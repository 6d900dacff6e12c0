"""A complex symmetric matrix that couples each sample of a 2D grid to its eight neighbours."""

import functools
import itertools
import operator
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.constants import namespace

OFFSETS = list(itertools.product((-1, 0, 1), repeat=2))


class Taps(eqx.Module):
    """The matrix as a weight for each of the `OFFSETS`.

    One that reaches beyond an edge is 0, unless it wraps.

    With a `phase`, the next sample along the axis that wraps counts exp(i·phase) times, and the one before
    the inverse of that. It is then not symmetric.
    """

    weights: tuple[Array, ...]
    wraps: tuple[bool, bool] = eqx.field(static=True)
    phase: Array | None = None

    @classmethod
    def between(
        cls,
        center: Array,
        along_x: Array,
        along_y: Array,
        diagonals: Sequence[Array],
        wraps: tuple[bool, bool],
    ) -> "Taps":
        """Make the taps from couplings at the midpoints -½ … size-½ of the axes that they run along.

        Of a cell's two `diagonals`, the first rises along both axes.
        """
        sides = {-1: slice(-1), 0: slice(None), 1: slice(1, None)}

        def weight(i: int, j: int) -> Array:
            return [[center, along_y], [along_x, diagonals[i != j]]][abs(i)][abs(j)][sides[i], sides[j]]

        return cls(tuple(itertools.starmap(weight, OFFSETS)), wraps)

    def apply(self, v: Array) -> Array:
        """Apply the matrix to one field, or to a batch of them."""
        if namespace(self, v) is np and not any(self.wraps):
            return self._apply_flat(v.reshape(*v.shape[:-2], -1), v.shape[-1]).reshape(v.shape)
        wide = padded(v, self.wraps)
        weights = self.weights
        if self.phase is not None:
            turns = [namespace(self).exp(1j * step * self.phase) for step in (0, 1, -1)]
            weights = [x * turns[offset[self.wraps[1]]] for x, offset in zip(weights, OFFSETS, strict=True)]
        terms = (weight * shifted(wide, *offset) for weight, offset in zip(weights, OFFSETS, strict=True))
        return functools.reduce(operator.iadd, terms)

    def _apply_flat(self, v: Array, columns: int) -> Array:
        """Apply the stencil to a flattened field.

        NumPy is faster on one long row. What reaches beyond an edge has a weight of 0.
        """
        total = self.weights[OFFSETS.index((0, 0))].ravel() * v
        term = namespace().empty_like(total)
        for weight, (i, j) in zip(self.weights, OFFSETS, strict=True):
            if (i or j) and abs(shift := i * columns + j) < v.shape[-1]:
                own = slice(max(-shift, 0), v.shape[-1] - max(shift, 0))
                total[..., own] += np.multiply(
                    weight.ravel()[own], v[..., own.start + shift : own.stop + shift], term[..., own]
                )
        return total


def padded(x: Array, wraps: tuple[bool, bool]) -> Array:
    return namespace(x).pad(x, [(0, 0)] * (x.ndim - 2) + [(1, 1)] * 2, "wrap" if any(wraps) else "constant")


def shifted(wide: Array, i: int, j: int) -> Array:
    """Take the window of a padded array whose entry (0, 0) is entry (i, j) of the array before padding."""
    return wide[..., 1 + i : wide.shape[-2] - 1 + i, 1 + j : wide.shape[-1] - 1 + j]
