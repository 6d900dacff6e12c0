"""Metal, which a wave hardly enters, and the walls of it that only second differences can close."""

import numpy as np
from jaxtyping import Array, PyTree

# A wave falls by the exponential of this within a cell of metal.
_METAL_DECAY = 3.0
# A sheet is thinner than this many cells.
_SHEET = 3


def is_opaque(m: PyTree, step: Array | float, decay: float = 1.0) -> Array:
    """Tell whether a wave falls by over exp(-decay) within a cell, for `step` = κh."""
    return (abs(m) - m.real) * step**2 > 2 * decay**2


def is_metal(m: PyTree, step: Array | float) -> Array:
    return is_opaque(m, step, _METAL_DECAY)


def has_walls(m: np.ndarray, step: Array | float, *, in_free_space: bool = False) -> bool:
    """Tell whether metal closes some samples off from the rest, or is a thin sheet that is a wavelength wide.

    The spectral and the compact Laplacian reach across either. In free space, waves go round the grid.
    """
    if not (metal := np.asarray(is_metal(m, step))).any() or metal.all():
        return False
    # Imported here, since it would slow the package's import.
    import scipy.ndimage

    if scipy.ndimage.label(~np.pad(metal, int(in_free_space)))[1] > 1:  # pyright: ignore[reportIndexIssue]
        return True
    thick = scipy.ndimage.maximum_filter(scipy.ndimage.minimum_filter(metal, _SHEET), _SHEET + 2)
    wavelength = 2 * np.pi / (step * np.sqrt(np.abs(m[~metal]).max()))
    return bool(np.count_nonzero(metal > thick) > wavelength ** (m.ndim - 1))
