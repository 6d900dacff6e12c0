"""Indicator arrays of shapes.

By default each is the shape's Fourier transform, cut off at the grid's limit. That overshoots 0 and 1 by
about a tenth next to the edge, and the ringing is what makes it scatter like the sharp shape, so do not clip
it. Times a metal's contrast, or in a lossy host, the ringing itself scatters: there use `edge="area"`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.arguments import as_inexact
from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.products import along, outer_product
from jax_oft.space.domain import fast_length
from jax_oft.space.grid import Grid
from jax_oft.space.hankel import hankel

Edge = Literal["band-limited", "area"]
Wrap = bool | Sequence[bool]


def _vector(value: Any, grid: Grid, name: str, positive: bool = False) -> Array:
    vector = as_inexact(value, name, real=True)
    if vector.shape not in ((), (grid.ndim,)):
        raise ValueError(f"{name} must be one number or {grid.ndim} numbers, not shape {vector.shape}.")
    if not is_traced(vector):
        values = np.asarray(vector)
        if not np.isfinite(values).all() or (positive and (values <= 0).any()):
            raise ValueError(f"{name} must be finite{' and positive' * positive}, not {value}.")
    return jnp.broadcast_to(vector, grid.ndim)


def _unit_ball(xi: list[Array]) -> Array:
    square = sum((component**2 for component in xi), jnp.zeros(()))
    if len(xi) == 1:
        return 2 * sinc(xi[0])
    small = square < 0.01
    r = jnp.sqrt(jnp.where(small, 1, square))
    if len(xi) == 2:
        series = 1 - square / 8 * (1 - square / 24 * (1 - square / 48))
        return np.pi * jnp.where(small, series, 2 * hankel(1, r).real / r)
    series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54))
    return 4 * np.pi / 3 * jnp.where(small, series, 3 * (jnp.sin(r) - r * jnp.cos(r)) / r**3)


def _unit_cube(xi: list[Array]) -> Array:
    return jnp.prod(jnp.stack(jnp.broadcast_arrays(*[2 * sinc(component) for component in xi])), axis=0)


@eqx.filter_jit
def _synthesise(
    grid: Grid,
    transform: Callable[[list[Array]], Array],
    center: Array,
    mapping: Array,
    wraps: tuple[bool, ...],
) -> Array:
    """A unit shape under `x = center + mapping·u`, on a period of twice the grid unless it wraps."""
    periods = [n if wrap else fast_length(2 * n) for n, wrap in zip(grid.shape, wraps, strict=True)]
    xi = [2 * np.pi * jnp.fft.fftfreq(period, h) for period, h in zip(periods, grid.spacing, strict=True)]
    axes = range(grid.ndim)
    mapped = [sum((along(xi[a], a, grid.ndim) * mapping[a, b] for a in axes), jnp.zeros(())) for b in axes]
    shift = outer_product([jnp.exp(-1j * xi[a] * center[a]) for a in axes])
    volume = jnp.abs(jnp.linalg.det(mapping / jnp.array(grid.spacing)[:, None]))
    values = jnp.fft.ifftn(transform(mapped) * shift).real * volume
    return values[tuple(slice(n) for n in grid.shape)]


@eqx.filter_jit
def _cover(grid: Grid, cube: bool, center: Array, mapping: Array, wraps: tuple[bool, ...]) -> Array:
    """The share of each cell that the shape covers, with its edge taken as straight across the cell."""
    axes, inverse, offsets = range(grid.ndim), jnp.linalg.inv(mapping), []
    for a, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        x = jnp.arange(n) * h - center[a]
        offsets.append(along(x - n * h * jnp.round(x / (n * h)) if wraps[a] else x, a, grid.ndim))
    u = jnp.stack([sum((inverse[b, a] * offsets[a] for a in axes), jnp.zeros(grid.shape)) for b in axes], -1)
    per_cell = inverse * jnp.array(grid.spacing)

    def share(distance: Array, width: Array) -> Array:
        return jnp.clip((1 - distance) / width + 0.5, 0, 1) - jnp.clip(0.5 - (1 + distance) / width, 0, 1)

    if cube:
        return jnp.prod(share(jnp.abs(u), jnp.linalg.norm(per_cell, axis=1)), -1)
    u = jnp.where(jnp.all(u == 0, -1, keepdims=True), 1e-6, u)
    radius = jnp.linalg.norm(u, axis=-1)
    return share(radius, jnp.linalg.norm(u @ per_cell, axis=-1) / radius)


def _shape(
    grid: Grid,
    transform: Callable[[list[Array]], Array],
    center: Array,
    radii: Array,
    angle: ArrayLike | None,
    edge: Edge,
    wraps: tuple[bool, ...],
) -> Array:
    """`center` is measured from the grid's first sample."""
    if grid.ndim > 3:
        raise ValueError(f"Shapes need a 1D, 2D or 3D grid, but this one is {grid.ndim}D.")
    if edge not in ("band-limited", "area"):
        raise ValueError(f'edge must be "band-limited" or "area", not {edge!r}.')
    mapping = jnp.diag(radii)
    if angle is not None:
        if grid.ndim == 1:
            raise ValueError("angle turns a shape in the x-y plane, which a 1D grid does not have.")
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        mapping = jnp.eye(grid.ndim).at[:2, :2].set(jnp.array([[cos, -sin], [sin, cos]])) * radii
    # Beyond this reach the shape's periodic image would appear on the grid, or overlap the shape.
    extent = jnp.linalg.norm(mapping, ord=1 if transform is _unit_cube else 2, axis=1)
    middle, width = _span(grid)
    near = jnp.where(
        np.array(wraps), extent <= 0.5001 * width, jnp.abs(center - middle) + extent <= 1.25 * width
    )
    fits = jnp.all(near) & jnp.all(radii >= 0)
    if not is_traced(fits) and not fits:
        raise ValueError(
            "The shape reaches more than three quarters of the grid's width beyond its edge, or is wider "
            "than an axis that it wraps around. Make it smaller, or check that center and the sizes are in "
            "the grid's unit."
        )
    if edge == "band-limited":
        values = _synthesise(grid, transform, center, mapping, wraps)
    else:
        values = _cover(grid, transform is _unit_cube, center, mapping, wraps)
    return values * jnp.where(fits, 1, jnp.nan)


def _span(grid: Grid) -> tuple[Array, Array]:
    shape, spacing = np.array(grid.shape), np.array(grid.spacing)
    return jnp.asarray((shape - 1) * spacing / 2), jnp.asarray(shape * spacing)


def _place(grid: Grid, center: Any, wrap: Wrap) -> tuple[Array, tuple[bool, ...]]:
    if np.shape(wrap) not in ((), (grid.ndim,)):
        raise ValueError(f"wrap must be True, False, or one of those for each axis, not {wrap}.")
    checked, origin = _vector(center, grid, "center"), np.array(grid.origin)
    # Map coordinates lose their last digits in single precision, so the origin is taken off first.
    local = (
        checked - jnp.asarray(origin, checked.dtype)
        if is_traced(center)
        else jnp.asarray(np.asarray(center, float) - origin)
    )
    return local, tuple(np.broadcast_to(wrap, grid.ndim).astype(bool).tolist())


def ellipse(
    grid: Grid,
    center: Any,
    radii: Any,
    angle: ArrayLike | None = None,
    *,
    edge: Edge = "band-limited",
    wrap: Wrap = False,
) -> Array:
    """An ellipse or ellipsoid with these semi-axes, turned by `angle` radians from x towards y.

    `edge` is "band-limited", or "area": the share of each cell, which suits metals and lossy hosts. With
    `wrap`, for all axes or for each, what leaves one side of a periodic grid enters on the other.
    """
    center, wraps = _place(grid, center, wrap)
    return _shape(grid, _unit_ball, center, _vector(radii, grid, "radii", positive=True), angle, edge, wraps)


def disc(
    grid: Grid, center: Any, radius: ArrayLike, *, edge: Edge = "band-limited", wrap: Wrap = False
) -> Array:
    """A disc in 2D, a ball in 3D, an interval in 1D. Differentiable in `center` and `radius`. See `ellipse`.

    >>> grid = Grid.centered((32, 32), 0.1)
    >>> round(float(disc(grid, (0, 0), 1.0).sum() * grid.cell_volume), 2)
    3.14
    """
    return ellipse(grid, center, _vector(radius, grid, "radius", positive=True), edge=edge, wrap=wrap)


def ball(
    grid: Grid, center: Any, radius: ArrayLike, *, edge: Edge = "band-limited", wrap: Wrap = False
) -> Array:
    """`disc`, under the name that it has in 3D."""
    return disc(grid, center, radius, edge=edge, wrap=wrap)


def box(
    grid: Grid,
    center: Any,
    size: Any,
    angle: ArrayLike | None = None,
    *,
    edge: Edge = "band-limited",
    wrap: Wrap = False,
) -> Array:
    """A box with these full side lengths, turned by `angle`. With no angle it may reach far off the grid."""
    (center, wraps), half = _place(grid, center, wrap), _vector(size, grid, "size", positive=True) / 2
    if angle is None:
        middle, width = _span(grid)
        low, high = (jnp.clip(center + sign * half, middle - width, middle + width) for sign in (-1, 1))
        cut = ~np.array(wraps)
        center, half = (
            jnp.where(cut, (low + high) / 2, center),
            jnp.where(cut, (high - low) / 2, jnp.minimum(half, width / 2)),
        )
    return _shape(grid, _unit_cube, center, half, angle, edge, wraps)
