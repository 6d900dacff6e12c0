"""The phase of an image, without its jumps of 2π."""

from __future__ import annotations

import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.arithmetic import as_complex, squared
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.products import along

# An amplitude below this share of the incident one may hide a vortex.
_DARK = 0.5


def unwrapped_log(u: Numbers, axis: int = -1) -> Array:
    """Take the logarithm of a field, with a phase that has no jumps.

    Args:
        u: The complex field.
        axis: The axis along which the phase runs on, from the two ends where it is nearest 0.

    Returns:
        log u, in the shape of `u`.

    Examples:
        >>> round(float(unwrapped_log(np.exp(1j * np.array([0, 2, 4, 2, 0]))).imag[2]), 4)
        4.0
    """
    return unwrapped(as_inexact(u, "u"), axis)


def unwrapped(u: Array, axis: int) -> Array:
    """Compute `unwrapped_log`, in NumPy too."""
    xp = namespace(u)
    u = xp.where(u == 0, 1, u) + 0j
    # By its parts, it is many times faster in NumPy.
    logarithm = as_complex(xp.log(xp.abs(u)), xp.angle(u))
    phase = stop_gradient(logarithm.imag)
    jumps = xp.round(xp.diff(phase, axis=axis, prepend=xp.take(phase, np.array([0]), axis)) / (2 * np.pi))
    turns = -2 * np.pi * xp.cumsum(jumps, axis)
    ends = xp.take(phase + turns, np.array([0, u.shape[axis] - 1]), axis).mean(axis, keepdims=True)
    return logarithm + 1j * (turns - 2 * np.pi * xp.round(ends / (2 * np.pi)))


def filled(u: Array, present: Array, axis: int) -> Array:
    """Replace each missing pixel by the last one before it, so that unwrapping steps over the gap."""
    xp = namespace(u, present)
    index = xp.where(present, along(xp.arange(u.shape[axis]), axis, u.ndim), -1)
    last = np.maximum.accumulate(index, axis) if xp is np else lax.cummax(index, axis)
    return xp.where(last < 0, 1, xp.take_along_axis(u, xp.maximum(last, 0), axis))


def unwrapped_images(images: Array, present: Array) -> Array:
    """Give the logarithm of images that lie along axis 0, and whose rows begin and end beside the object.

    A row that passes a vortex gains a turn. That is taken back at its darkest pixel, so that it goes no
    further.
    """
    xp = namespace(images, present)
    images = filled(images, present, 1)
    logarithm = unwrapped(images, 1)
    first, last = (xp.round(stop_gradient(logarithm.imag[:, end, None]) / (2 * np.pi)) for end in (0, -1))
    sizes = stop_gradient(squared(images))
    darkest = xp.argmin(sizes, 1, keepdims=True)
    before = along(xp.arange(images.shape[1]), 1, images.ndim) <= darkest
    # With no dark pixel there is no vortex, and the turn is the object's own.
    vortex = xp.min(sizes, 1, keepdims=True) < _DARK**2
    return logarithm - 2j * np.pi * xp.where(vortex, xp.where(before, first, last), 0).astype(
        logarithm.real.dtype
    )
