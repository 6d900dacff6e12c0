"""Samples of a medium, moved to another grid. NumPy arrays stay so, and then nothing is compiled."""

import functools
import math

import numpy as np
from jaxtyping import PyTree

from jax_oft.arrays.arithmetic import as_complex
from jax_oft.arrays.constants import namespace, table
from jax_oft.arrays.products import apply_matrix
from jax_oft.model.grid import Grid


@functools.lru_cache(maxsize=16)
def _weights(old: Grid, new: Grid, axis: int, *, cubic: bool) -> np.ndarray:
    """Give the matrix along one axis. The cubic kernel is that of Keys."""
    step = new.spacing[axis] / old.spacing[axis]
    width = max(step, 1)
    places = (new.origin[axis] - old.origin[axis]) / old.spacing[axis] + step * np.arange(new.shape[axis])
    cells = np.floor(places).astype(int)[:, None] + np.arange(-math.ceil(2 * width), math.ceil(2 * width) + 2)
    x = np.minimum(np.abs(cells - places[:, None]) / width, 2)
    near = (1.5 * x - 2.5) * x**2 + 1
    far = ((2.5 - 0.5 * x) * x - 4) * x + 2
    kernel = np.where(x < 1, near, far) if cubic else np.maximum(1 - x, 0)
    matrix = np.zeros((len(places), old.shape[axis]))
    index = np.arange(len(places))[:, None], cells.clip(0, old.shape[axis] - 1)
    np.add.at(matrix, index, kernel / kernel.sum(1, keepdims=True))
    return matrix


def band_limited(values: PyTree, old: Grid, new: Grid, *, cubic: bool = True) -> PyTree:
    """Resample linearly in the values, as a derivative needs. Next to a jump the result overshoots.

    A coarser grid averages rather than aliases. Beyond the old grid its edge values continue.
    """
    if old == new or not values.ndim:
        return values
    if np.iscomplexobj(values):
        # An overshoot in Im m would be gain.
        return as_complex(
            band_limited(values.real, old, new), band_limited(values.imag, old, new, cubic=False)
        )
    for axis in range(old.ndim):
        matrix = table(_weights(old, new, axis, cubic=cubic), values.dtype, namespace(values))
        values = apply_matrix(matrix, values, axis)
    return values


def regrid(values: PyTree, old: Grid, new: Grid) -> np.ndarray:
    """Resample known values, and keep them within their own range."""
    values = np.asarray(values)
    moved = band_limited(values, old, new)
    real = np.clip(moved.real, np.real(values).min(), np.real(values).max())
    return real + 1j * moved.imag if np.iscomplexobj(values) else real
