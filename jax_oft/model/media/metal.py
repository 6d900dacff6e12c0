"""Metal and gas, which a wave hardly enters."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, PyTree

# A wave falls by the exponential of this within a cell of metal.
_METAL_DECAY = 3.0
# A gas has less than this share of the density around it.
GAS = 0.01
# A sheet is thinner than this many cells.
_SHEET = 3


def is_opaque(m: PyTree, step: Array | float, decay: float = 1.0) -> Array:
    """Tell whether a wave falls by over exp(-decay) within a cell, for `step` = κh."""
    return (abs(m) - m.real) * step**2 > 2 * decay**2


def is_metal(m: PyTree, step: PyTree) -> Array:
    return is_opaque(m, step, _METAL_DECAY)


class PartialCells(NamedTuple):
    """The cells that a metal covers in part.

    For each cell it has the flat indices of the greatest and the least |m| next to it.
    """

    densest: np.ndarray
    lightest: np.ndarray
    # Whether the first is metal and the second is not, and whether the cell's own m is between them.
    is_on_edge: np.ndarray
    is_partial: np.ndarray


def _greatest_nearby(values: np.ndarray) -> np.ndarray:
    """Give the flat index of the greatest value within one cell of each."""
    index = np.arange(values.size).reshape(values.shape)
    for a, n in enumerate(values.shape):
        for other in [index.take(np.clip(np.arange(n) + shift, 0, n - 1), a) for shift in (-1, 1)]:
            index = np.where(values.ravel()[other] > values.ravel()[index], other, index)
    return index


def partial_cells(m: np.ndarray, step: Array | float) -> PartialCells:
    """Find the cells that a metal's edge covers in part, as `edge="area"` leaves them."""
    sizes = np.abs(m)
    densest, lightest = _greatest_nearby(sizes), _greatest_nearby(-sizes)
    metal = np.asarray(is_metal(m, step)).ravel()
    is_on_edge = metal[densest] & ~metal[lightest]
    # A neighbour may itself be covered a little.
    densest, lightest = densest.ravel()[densest], lightest.ravel()[lightest]
    sizes = sizes.ravel()
    shares = (np.abs(m) - sizes[lightest]) / sizes[densest].clip(1e-30)
    return PartialCells(densest, lightest, is_on_edge, is_on_edge & (abs(shares - 0.5) < 0.47))


def has_walls(m: np.ndarray, step: Array | float, *, in_free_space: bool = False) -> bool:
    """Tell whether metal closes some samples off from the rest, or is a thin sheet that is a wavelength wide.

    The spectral and the compact Laplacian reach across either. In free space, waves go round the grid.
    """
    if not (metal := np.asarray(is_metal(m, step))).any() or metal.all():
        return False
    parts = np.max(scipy.ndimage.label(~np.pad(metal, int(in_free_space)))[0])
    return bool(parts > 1) or has_sheets(metal, m, step)


def has_sheets(flags: np.ndarray, m: np.ndarray, step: Array | float) -> bool:
    """Tell whether the flagged cells make a thin sheet that is a wavelength wide."""
    thick = scipy.ndimage.maximum_filter(scipy.ndimage.minimum_filter(flags, _SHEET), _SHEET + 2)
    wavelength = 2 * np.pi / (step * np.sqrt(np.real(m).max(initial=1e-30)))
    return bool(np.count_nonzero(flags > thick) > wavelength ** (m.ndim - 1))
