"""Samples of a medium, moved to another grid."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.model.grid import Grid


def regrid(values: ArrayLike, old: Grid, new: Grid, method: str = "cubic") -> Array:
    """A coarser grid averages rather than aliases. Beyond the old grid its edge values continue."""
    return jnp.asarray(values) if old == new else _resampled(values, old, new, method)


@functools.partial(jax.jit, static_argnames=("old", "new", "method"))
def _resampled(values: ArrayLike, old: Grid, new: Grid, method: str) -> Array:
    values = jnp.asarray(values)
    if not values.ndim:
        return values
    if jnp.iscomplexobj(values):
        # Cubic weights overshoot, which in Im m would be gain.
        return _resampled(values.real, old, new, method) + 1j * _resampled(values.imag, old, new, "linear")
    scale = np.divide(old.spacing, new.spacing)
    first = np.subtract(new.origin, old.origin) / old.spacing
    beyond = np.maximum(-first, first + (np.array(new.shape) - 1) / scale - np.array(old.shape) + 1)
    margins = np.array([math.ceil(max(cells, 0) + 2 / s) for cells, s in zip(beyond, scale, strict=True)])
    shift = 0.5 - (first + margins + 0.5) * scale
    return jax.image.scale_and_translate(
        jnp.pad(values, np.c_[margins, margins], "edge"),
        new.shape,
        range(new.ndim),
        jnp.asarray(scale, values.dtype),
        jnp.asarray(shift, values.dtype),
        method,
    )
