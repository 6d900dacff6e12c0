"""Indicator arrays of shapes.

By default each is the shape's Fourier transform, cut off at the grid's limit. That overshoots 0 and 1 by
about a tenth next to the edge, and the ringing is what makes it scatter like the sharp shape, so do not clip
it. Times a metal's contrast, or in a lossy host, the ringing itself scatters, and the problem
refuses it. A `Shape` has no such limit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.arguments import Numbers, all_positive, as_finite, as_inexact
from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.constants import is_traced, namespace, to_device, to_host
from jax_oft.arrays.products import along, apply_matrix, outer_product
from jax_oft.model.domain import fast_length
from jax_oft.model.grid import Grid, widths_of
from jax_oft.model.hankel import hankel

Edge = Literal["band-limited", "area"]
Wrap = bool | Sequence[bool]

# NumPy transforms this many samples sooner than a program for them would compile.
_HOST_SAMPLES = 2**20


def _vector(value: Numbers, grid: Grid, name: str, positive: bool = False) -> Array:
    """Give one number for each axis, in NumPy unless it is traced."""
    vector = as_finite(value, name)
    if vector.shape not in ((), (grid.ndim,)):
        raise ValueError(f"{name} must be one number or {grid.ndim} numbers, not shape {vector.shape}.")
    if is_traced(vector):
        return jnp.broadcast_to(vector, grid.ndim)
    return namespace().broadcast_to(
        np.asarray(all_positive(value, name) if positive else value, float), grid.ndim
    )


def _unit_ball(xi: list[Array]) -> Array:
    xp = namespace(xi)
    square = sum((component**2 for component in xi), xp.zeros(()))
    if len(xi) == 1:
        return 2 * sinc(xi[0])
    small = square < 0.01
    r = xp.sqrt(xp.where(small, 1, square))
    if len(xi) == 2:
        series = 1 - square / 8 * (1 - square / 24 * (1 - square / 48))
        return np.pi * xp.where(small, series, 2 * hankel(1, r).real / r)
    series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54))
    return 4 * np.pi / 3 * xp.where(small, series, 3 * (xp.sin(r) - r * xp.cos(r)) / r**3)


def _unit_cube(xi: list[Array]) -> Array:
    xp = namespace(xi)
    return xp.prod(xp.stack(xp.broadcast_arrays(*[2 * sinc(component) for component in xi])), axis=0)


def _synthesise(
    grid: Grid,
    transform: Callable[[list[Array]], Array],
    center: Array,
    mapping: Array,
    wraps: tuple[bool, ...],
) -> Array:
    """Give a unit shape under `x = center + mapping·u`, on a period of twice the grid unless it wraps."""
    xp = namespace(center, mapping)
    periods = [n if wrap else fast_length(2 * n) for n, wrap in zip(grid.shape, wraps, strict=True)]
    xi = [2 * np.pi * xp.fft.fftfreq(period, h) for period, h in zip(periods, grid.spacing, strict=True)]
    axes = range(grid.ndim)
    mapped = [sum((along(xi[a], a, grid.ndim) * mapping[a, b] for a in axes), xp.zeros(())) for b in axes]
    shift = outer_product([xp.exp(-1j * xi[a] * center[a]) for a in axes])
    volume = xp.abs(xp.linalg.det(mapping / xp.array(grid.spacing)[:, None]))
    values = xp.fft.ifftn(transform(mapped) * shift).real * volume
    return values[tuple(slice(n) for n in grid.shape)]


def _behind_plane(depth: Array, slopes: Array) -> Array:
    """Give the share of a cell whose centre lies so deep behind a plane. In 2D it is exact."""
    xp = namespace(depth, slopes)
    wide = xp.abs(slopes).max(-1)
    narrow = xp.sqrt(xp.maximum(xp.sum(slopes**2, -1) / wide**2 - 1, 1e-12))
    beyond = xp.abs(depth) / wide - (1 - narrow) / 2
    # The plane cuts off a trapezium, and further out a triangle.
    rest = xp.where(beyond < 0, narrow / 2 - beyond, xp.maximum(narrow - beyond, 0) ** 2 / (2 * narrow))
    rest = xp.clip(rest, 0, 0.5)
    return xp.where(depth == 0, 0.5 + depth / wide, xp.where(depth > 0, 1 - rest, rest))


def _cover(grid: Grid, cube: bool, center: Array, mapping: Array, wraps: tuple[bool, ...]) -> Array:
    """Give the share of each cell that the shape covers, with its edge taken as straight across the cell."""
    xp = namespace(center, mapping)
    axes = range(grid.ndim)
    inverse = xp.linalg.inv(mapping)
    offsets = []
    for a, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        x = xp.arange(n) * h - center[a]
        offsets.append(along(x - n * h * xp.round(x / (n * h)) if wraps[a] else x, a, grid.ndim))
    u = xp.stack([sum((inverse[b, a] * offsets[a] for a in axes), xp.zeros(grid.shape)) for b in axes], -1)
    per_cell = inverse * xp.array(grid.spacing)

    def share(distance: Array, slopes: Array) -> Array:
        """`slopes` has the change of the distance across a cell, for each axis along its last."""
        return _behind_plane(1 - distance, slopes) - _behind_plane(-1 - distance, slopes)

    if cube:
        return xp.prod(share(xp.abs(u), per_cell), -1)
    u = xp.where(xp.all(u == 0, -1, keepdims=True), 1e-6, u)
    radius = xp.linalg.norm(u, axis=-1)
    return share(radius, apply_matrix(per_cell.T, u, grid.ndim) / radius[..., None])


def _sampled(
    grid: Grid,
    transform: Callable[[list[Array]], Array],
    center: Array,
    radii: Array,
    angle: Array | None,
    edge: Edge,
    wraps: tuple[bool, ...],
) -> tuple[Array, Array]:
    """Give the samples, which are NaN unless the shape fits, and whether it does."""
    xp = namespace(center, radii, angle)
    mapping = xp.diag(radii)
    if angle is not None:
        cos = xp.cos(angle)
        sin = xp.sin(angle)
        mapping = xp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])[: grid.ndim, : grid.ndim] * radii
    # Beyond this reach the shape's periodic image would appear on the grid, or overlap the shape.
    extent = xp.linalg.norm(mapping, ord=1 if transform is _unit_cube else 2, axis=1)
    middle, width = _span(grid)
    near = xp.where(
        np.array(wraps), extent <= 0.5001 * width, xp.abs(center - middle) + extent <= 1.25 * width
    )
    fits = xp.all(near) & xp.all(radii >= 0)
    if edge == "band-limited":
        values = _synthesise(grid, transform, center, mapping, wraps)
    else:
        values = _cover(grid, transform is _unit_cube, center, mapping, wraps)
    return values * xp.where(fits, 1, np.nan), fits


_sampled_compiled = eqx.filter_jit(_sampled)


def _shape(
    grid: Grid,
    transform: Callable[[list[Array]], Array],
    center: Array,
    radii: Array,
    angle: ArrayLike | None,
    edge: Edge,
    wraps: tuple[bool, ...],
) -> Array:
    """Sample a shape's indicator on the grid, from its Fourier transform.

    `center` is measured from the grid's first sample.
    """
    if grid.ndim > 3:
        raise ValueError(f"Shapes need a 1D, 2D or 3D grid, but this one is {grid.ndim}D.")
    if edge not in ("band-limited", "area"):
        raise ValueError(f'edge must be "band-limited" or "area", not {edge!r}.')
    if angle is not None and grid.ndim == 1:
        raise ValueError("angle turns a shape in the x-y plane, which a 1D grid does not have.")
    placing = center, radii, None if angle is None else as_inexact(angle, "angle", real=True, known=True)
    if is_traced(placing) or math.prod(grid.shape) * 2**grid.ndim > _HOST_SAMPLES:
        values, fits = _sampled_compiled(grid, transform, *placing, edge, wraps)
    else:
        with np.errstate(all="ignore"):
            values, fits = _sampled(grid, transform, *to_host(placing), edge, wraps)
    if not is_traced(fits) and not fits:
        raise ValueError(
            "The shape reaches more than three quarters of the grid's width beyond its edge, or is wider "
            "than an axis that it wraps around. Make it smaller, or check that center and the sizes are in "
            "the grid's unit."
        )
    return to_device(values)


def _span(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Give the middle of each axis, from its first sample, and its width."""
    return np.multiply(np.subtract(grid.shape, 1), grid.spacing) / 2, np.array(widths_of(grid))


def wraps_of(wrap: Wrap, ndim: int) -> tuple[bool, ...]:
    if np.shape(wrap) not in ((), (ndim,)):
        raise ValueError(f"wrap must be True, False, or one of those for each axis, not {wrap}.")
    return tuple(np.broadcast_to(wrap, ndim).astype(bool).tolist())


def _place(grid: Grid, center: Numbers, wrap: Wrap) -> tuple[Array, tuple[bool, ...]]:
    # Map coordinates lose their last digits in single precision, so the origin is taken off first.
    local = _vector(center, grid, "center") - np.array(grid.origin)
    return local, wraps_of(wrap, grid.ndim)


def ellipse(
    grid: Grid,
    center: Numbers,
    radii: Numbers,
    angle: ArrayLike | None = None,
    *,
    edge: Edge = "band-limited",
    wrap: Wrap = False,
) -> Array:
    """Sample an ellipse or an ellipsoid.

    Args:
        grid: Where it is sampled.
        center: Its middle.
        radii: Its semi-axes.
        angle: How far it is turned from x towards y, in radians.
        edge: "band-limited", or "area" for the share of each cell.
        wrap: Whether what leaves one side of a periodic grid enters on the other, for all axes or for each.

    Returns:
        An array of the grid's shape that is 1 inside and 0 outside. It is differentiable in the geometry.

    Raises:
        ValueError: If a size is not positive, or a vector does not have an entry for each axis.
    """
    middle, wraps = _place(grid, center, wrap)
    return _shape(grid, _unit_ball, middle, _vector(radii, grid, "radii", positive=True), angle, edge, wraps)


def disc(
    grid: Grid, center: Numbers, radius: ArrayLike, *, edge: Edge = "band-limited", wrap: Wrap = False
) -> Array:
    """Sample a disc in 2D, a ball in 3D, or an interval in 1D.

    Args:
        grid: Where it is sampled.
        center: Its middle.
        radius: Its radius.
        edge: "band-limited", or "area" for the share of each cell.
        wrap: Whether what leaves one side of a periodic grid enters on the other, for all axes or for each.

    Returns:
        An array of the grid's shape that is 1 inside and 0 outside. It is differentiable in the geometry.

    Raises:
        ValueError: If a size is not positive, or a vector does not have an entry for each axis.

    Examples:
        >>> grid = Grid.centered((32, 32), 0.1)
        >>> round(float(disc(grid, (0, 0), 1.0).sum() * grid.cell_volume), 2)
        3.14
    """
    return ellipse(grid, center, _vector(radius, grid, "radius", positive=True), edge=edge, wrap=wrap)


def ball(
    grid: Grid, center: Numbers, radius: ArrayLike, *, edge: Edge = "band-limited", wrap: Wrap = False
) -> Array:
    """Sample a ball. This is `disc` under the name that it has in 3D, and has the same arguments."""
    return disc(grid, center, radius, edge=edge, wrap=wrap)


def box(
    grid: Grid,
    center: Numbers,
    size: Numbers,
    angle: ArrayLike | None = None,
    *,
    edge: Edge = "band-limited",
    wrap: Wrap = False,
) -> Array:
    """Sample a rectangle or a box.

    Args:
        grid: Where it is sampled.
        center: Its middle.
        size: The full length of each side.
        angle: How far it is turned from x towards y, in radians. With no angle it may reach far off the grid.
        edge: "band-limited", or "area" for the share of each cell.
        wrap: Whether what leaves one side of a periodic grid enters on the other, for all axes or for each.

    Returns:
        An array of the grid's shape that is 1 inside and 0 outside. It is differentiable in the geometry.

    Raises:
        ValueError: If a size is not positive, or a vector does not have an entry for each axis.
    """
    place, wraps = _place(grid, center, wrap)
    half = _vector(size, grid, "size", positive=True) / 2
    if angle is None:
        xp = namespace(place, half)
        middle, width = _span(grid)
        cut = ~np.array(wraps)
        # A side that reaches the outer sample goes on beyond it, or a layer would continue it half filled.
        reach = middle - np.array(grid.spacing) / 4
        ends = [(place + sign * half - middle) * sign for sign in (-1, 1)]
        low, high = (xp.where((x >= reach) & (reach > 0), width, x.clip(-width, width)) for x in ends)
        low = middle - low
        high = middle + high
        place = xp.where(cut, (low + high) / 2, place)
        half = xp.where(cut, (high - low) / 2, xp.minimum(half, width / 2))
    return _shape(grid, _unit_cube, place, half, angle, edge, wraps)
