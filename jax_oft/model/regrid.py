"""Samples of a medium, moved to another grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.model.grid import Grid


def regrid(values: ArrayLike, old: Grid, new: Grid, method: str = "cubic") -> Array:
    """A coarser grid averages rather than aliases. Beyond the old grid its edge values continue."""
    return jnp.asarray(values) if old == new else _compiled(values, old, new, method)


def regrid_eagerly(values: ArrayLike, old: Grid, new: Grid, method: str = "cubic") -> Array:
    """An operation at a time. It is slow to compile, but rounds as the digests of old checkpoints expect."""
    values = jnp.asarray(values)
    if old == new or not values.ndim:
        return values
    if jnp.iscomplexobj(values):
        # Cubic weights overshoot, which in Im m would be gain.
        real, imaginary = regrid_eagerly(values.real, old, new, method), values.imag
        return real + 1j * regrid_eagerly(imaginary, old, new, "linear")
    scale, first = np.divide(old.spacing, new.spacing), np.subtract(new.origin, old.origin) / old.spacing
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


_compiled = jax.jit(regrid_eagerly, static_argnames=("old", "new", "method"))
