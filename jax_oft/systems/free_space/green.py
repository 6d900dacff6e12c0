"""The outgoing Green's function of -(Δ + k²), between points and as a convolution on a grid.

The convolution follows Vico, Greengard and Ferrando (2016). Cut off beyond the grid's diameter, the
Green's function has a smooth, known transform, so the trapezoidal rule integrates it to full accuracy.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jax_oft.arrays.arithmetic import as_complex, sinc, squared
from jax_oft.arrays.constants import fft_for, namespace, opaque, table
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import apply_matrix, index_along, outer_product, outer_sum
from jax_oft.arrays.slabs import DeviceSlabs, on_lines
from jax_oft.model.domain import fast_length
from jax_oft.model.grid import Grid, slabs_of
from jax_oft.model.hankel import hankel

# The field of a point source is capped inside this radius, in spacings, which makes its value at the
# source the one that integrates correctly on the grid.
_CORE = {1: 1e-12, 2: 0.162, 3: 0.352}
# The cut-off is blurred over a cell, and has faded to rounding error this many cells away.
_CLEARANCE = 8
# A transform of up to this many entries stays in cache.
_WHOLE_FFT = 2**17


def green(grid: Grid, k: Array, squared_distance: Array) -> Array:
    """Evaluate the Green's function at some squared distances."""
    xp = namespace(k, squared_distance)
    core = _CORE[grid.ndim] * min(grid.spacing)
    distance = min(grid.spacing) * xp.sqrt(xp.maximum(squared_distance, core**2) / min(grid.spacing) ** 2)
    if grid.ndim == 2:
        return 0.25j * hankel(0, k * distance)
    wave = xp.exp(1j * k * distance)
    return wave * (0.5j / k) if grid.ndim == 1 else wave * (1 / (4 * np.pi * distance))


def far_field_factor(ndim: int, k: Array) -> Array | float:
    """Give the limit of `green·r^((d-1)/2)·exp(-ikr)`."""
    if ndim == 2:
        return complex(np.exp(0.25j * np.pi)) / jnp.sqrt(8 * np.pi * k)
    return 0.5j / k if ndim == 1 else 1 / (4 * np.pi)


def _mean_wave(x: Array) -> Array:
    """Give the mean of exp(ixt) over 0 ≤ t ≤ 1."""
    xp = namespace(x)
    near = xp.abs(x) < 1
    small = xp.where(near, x, 0)
    large = xp.where(near, 1, x)
    return xp.where(near, xp.exp(0.5j * small) * sinc(small / 2), (1 - xp.exp(1j * large)) * (1j / large))


def _symbol_2d(a: Array, b: np.ndarray) -> Array:
    xp = namespace(a)

    def quotient(b: Array, j0: Array, b_j1: Array) -> Array:
        return (1 + 0.5j * np.pi * (b_j1 * h0 - j0 * (a * h1))) * (1 / ((b - a) * (b + a)))

    # The quotient is 0/0 at b = a. It is entire, so nodes on either side interpolate it there.
    offsets = 0.2 * np.r_[-6:0, 1:7]
    center = stop_gradient(xp.maximum(a.real, 2))
    nodes = center + xp.asarray(offsets, center.dtype)
    zeroth, first = (hankel(order, xp.append(nodes, a)) for order in (0, 1))
    h0 = zeroth[-1]
    h1 = first[-1]
    values = quotient(nodes, zeroth[:-1].real, nodes * first[:-1].real)
    fit = apply_matrix(xp.asarray(np.linalg.inv(np.vander(offsets)), center.dtype), values, 0)
    tables = b, scipy.special.j0(b), b * scipy.special.j1(b)
    radii, j0, b_j1 = (table(values, center.dtype, xp) for values in tables)
    near = xp.abs(radii - a) < 0.1
    x = xp.where(near, radii - center, 0)
    parts = [functools.reduce(lambda total, c: total * x + c, list(part)) for part in (fit.real, fit.imag)]
    return xp.where(near, as_complex(*parts), quotient(xp.where(near, 0, radii), j0, b_j1))


def _blurred(symbol: Array, a: Array, squares: list[np.ndarray], width: float) -> Array:
    """Give the symbol with its cut-off spread over a Gaussian. A sharp one rings back across the whole grid.

    The symbol is `(1 + edge)/(b² - a²)`. This multiplies the edge by `exp(-x)`, which is 1 at the pole.
    """
    xp = namespace(a)
    parts = [table(square * (width**2 / 2), real_dtype(a.dtype), xp) for square in squares]
    pole = a**2 * (width**2 / 2)
    x = outer_sum(parts) - pole
    window = outer_product([opaque(xp.exp(-part)) for part in parts])
    window = window * xp.exp(pole)
    near = squared(x) < 0.01
    small = xp.where(near, x, 0)
    series = functools.reduce(lambda total, n: 1 - small * total * (1 / n), range(10, 1, -1), 1.0)
    return window * symbol + xp.where(near, series, (1 - window) / xp.where(near, 1, x)) * (width**2 / 2)


def kernel(grid: Grid, k: Array, margin: int) -> Array:
    """Give the quadrature weights of the convolution, over the squared spacing of axis 0.

    Entry (i, j, …) is for that offset in cells, up to `margin` cells beyond the grid's own extent.
    """
    xp = namespace(k)
    counts = [n + margin for n in grid.shape]
    spacing = [h / grid.spacing[0] for h in grid.spacing]
    blur = max(spacing)
    radius = math.hypot(*[n * h for n, h in zip(counts, spacing, strict=True)]) + _CLEARANCE * blur
    # Midpoints of [0, π], close enough that the periodic images of the cut-off function stay clear.
    reach = radius + _CLEARANCE * blur
    nodes = [math.ceil((n + reach / h) / 2) for n, h in zip(counts, spacing, strict=True)]
    angles = [(np.arange(count) + 0.5) * np.pi / count for count in nodes]
    squares = [(angle * radius / h) ** 2 for angle, h in zip(angles, spacing, strict=True)]
    a = k * (grid.spacing[0] * radius)
    real = real_dtype(k.dtype)
    if grid.ndim == 2:
        weights = _symbol_2d(a, np.sqrt(np.add.outer(*squares)))
    else:
        b = xp.sqrt(outer_sum([table(square, real, xp) for square in squares]))
        fast = _mean_wave(a + b)
        slow = _mean_wave(a - b)
        weights = (fast + slow) * (0.5j / a) if grid.ndim == 1 else (slow - fast) * (0.5j / b)
    weights = _blurred(weights, a, squares, blur / radius)

    def cosine_sum(weights: Array, axis: int) -> Array:
        count = counts[axis]
        angle = angles[axis]
        if grid.ndim == 1:
            # By FFT, since a long line's matrix would not fit.
            twist = xp.asarray(np.exp(-1j * angle[0] * np.arange(count)), weights.dtype)
            return twist * xp.fft.fft(xp.concatenate([weights, weights[::-1]]))[:count] / (2 * len(angle))
        cosines = np.cos(np.outer(np.arange(count), angle)) / len(angle)
        return apply_matrix(table(cosines, real, xp), weights, axis)

    return on_lines(slabs_of(grid), cosine_sum, weights) * radius**2


def _is_small(multiplier: Array) -> bool:
    """Tell whether a multiplier fits in the CPU's cache.

    There one whole FFT beats a pruned one with its transposes.
    """
    return multiplier.size <= _WHOLE_FFT


def _stored(multiplier: Array, slabs: DeviceSlabs | None) -> Array:
    """Lay the multiplier out as `convolve` reads it."""
    if slabs is not None:
        return slabs.placed(multiplier, 1)
    return multiplier if _is_small(multiplier) else multiplier.T


def spectrum(weights: Array, counts: Sequence[int], slabs: DeviceSlabs | None = None) -> Array:
    """Give the multiplier with which `convolve` applies the weights for offsets below `counts`."""
    xp = namespace(weights)

    def transform(weights: Array, axis: int) -> Array:
        count = counts[axis]
        period = fast_length(2 * count - 1)
        half = index_along(weights, axis, slice(count))
        gap = [(0, period - 2 * count + 1 if a == axis else 0) for a in range(half.ndim)]
        mirrored = xp.flip(index_along(half, axis, slice(1, count)), axis)
        return xp.fft.fft(xp.concatenate([xp.pad(half, gap), mirrored], axis), axis=axis)

    return _stored(on_lines(slabs, transform, weights), slabs)


def shifted_spectrum(
    grid: Grid, weights: Array, far: Callable[[Array], Array], shift: Array, shapes: Sequence[Sequence[int]]
) -> Array:
    """Give the multiplier from one box of samples to another, whose first sample is `shift` cells further on.

    `shapes` are those of the two. Beyond the offsets of `weights`, `far(distance²)` serves.
    """
    slabs = slabs_of(grid)
    offsets = []
    for a, (before, after) in enumerate(zip(*shapes, strict=True)):
        steps = np.arange(fast_length(before + after - 1))
        offsets.append(jnp.abs(np.where(steps < after, steps, steps - len(steps)) + shift[a]))
    near = on_lines(slabs, lambda x, a: jnp.take(x, offsets[a].astype(np.int32), a, mode="clip"), weights)
    tabulated = outer_product([x < n for x, n in zip(offsets, weights.shape, strict=True)])
    squares = outer_sum(
        [(x * h).astype(real_dtype(weights.dtype)) ** 2 for x, h in zip(offsets, grid.spacing, strict=True)]
    )
    values = jnp.where(tabulated, near, far(squares))
    return _stored(on_lines(slabs, lambda x, a: jnp.fft.fft(x, axis=a), values), slabs)


def convolve(multiplier: Array, x: Array, shape: Sequence[int], slabs: DeviceSlabs | None = None) -> Array:
    """Give the aperiodic convolution, cut to `shape`. Axis by axis, so no FFT runs on padding alone.

    On one device, x may have leading axes.
    """
    fft = fft_for(multiplier, x)
    if slabs is not None:
        return slabs.filtered(
            lambda x, a: jnp.fft.fft(x, multiplier.shape[a], a),
            multiplier,
            lambda x, a: index_along(jnp.fft.ifft(x, axis=a), a, slice(shape[a])),
            x,
        )
    axes = list(range(-multiplier.ndim, 0))
    if _is_small(multiplier) and fft is jnp.fft:
        whole = fft.ifftn(multiplier * fft.fftn(x, multiplier.shape, axes), axes=axes)
        return whole[(..., *map(slice, shape))]
    if _is_small(multiplier):
        # SciPy needs no transposes.
        for axis in reversed(axes):
            x = fft.fft(x, multiplier.shape[axis], axis)
        x = x * multiplier
        for axis in axes:
            x = index_along(fft.ifft(x, axis=axis, overwrite_x=True), x.ndim + axis, slice(shape[axis]))
        return x
    periods = multiplier.shape[::-1]
    leading = list(range(-x.ndim, -multiplier.ndim))
    # Each axis is transformed while it is the last, and the multiplier is stored with its axes reversed.
    layouts = [leading + axes[:axis] + axes[axis:][::-1] for axis in reversed(axes)]

    def arranged(x: Array, old: list[int], new: list[int]) -> Array:
        return x.transpose([old.index(axis) for axis in new])

    current = leading + axes
    for layout in layouts:
        x = fft.fft(arranged(x, current, layout), n=periods[layout[-1]])
        current = layout
    x = x * multiplier
    for layout in reversed(layouts):
        x = fft.ifft(arranged(x, current, layout))[..., : shape[layout[-1]]]
        current = layout
    return x
