"""Band-limited indicator arrays: each shape's Fourier transform, cut off at the grid's limit.

They overshoot 0 and 1 by about a tenth next to the edge. That ringing is what makes them scatter like the
sharp shape, so do not clip it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays import along, as_inexact, is_traced, outer_product, sinc
from jax_oft.space.domain import fast_length
from jax_oft.space.grid import Grid
from jax_oft.space.hankel import hankel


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
    grid: Grid, transform: Callable[[list[Array]], Array], center: Array, mapping: Array
) -> Array:
    """The image of a unit shape under `x = center + mapping·u`, on a period of twice the grid."""
    periods = [fast_length(2 * n) for n in grid.shape]
    xi = [2 * np.pi * jnp.fft.fftfreq(period, h) for period, h in zip(periods, grid.spacing, strict=True)]
    axes = range(grid.ndim)
    mapped = [sum((along(xi[a], a, grid.ndim) * mapping[a, b] for a in axes), jnp.zeros(())) for b in axes]
    shift = outer_product([jnp.exp(-1j * xi[a] * (center[a] - grid.origin[a])) for a in axes])
    volume = jnp.abs(jnp.linalg.det(mapping / jnp.array(grid.spacing)[:, None]))
    values = jnp.fft.ifftn(transform(mapped) * shift).real * volume
    return values[tuple(slice(n) for n in grid.shape)]


def _shape(
    grid: Grid,
    transform: Callable[[list[Array]], Array],
    center: Array,
    radii: Array,
    angle: ArrayLike | None,
) -> Array:
    if grid.ndim > 3:
        raise ValueError(f"Shapes need a 1D, 2D or 3D grid, but this one is {grid.ndim}D.")
    mapping = jnp.diag(radii)
    if angle is not None:
        if grid.ndim == 1:
            raise ValueError("angle turns a shape in the x-y plane, which a 1D grid does not have.")
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        mapping = jnp.eye(grid.ndim).at[:2, :2].set(jnp.array([[cos, -sin], [sin, cos]])) * radii
    # Beyond this reach the shape's periodic image would appear on the grid.
    extent = jnp.linalg.norm(mapping, ord=1 if transform is _unit_cube else 2, axis=1)
    middle, width = _span(grid)
    fits = jnp.all(jnp.abs(center - middle) + extent <= 1.25 * width) & jnp.all(radii >= 0)
    if not is_traced(fits) and not fits:
        raise ValueError(
            "The shape reaches more than three quarters of the grid's width beyond its edge. Make it "
            "smaller, or check that center and the sizes are in the grid's unit."
        )
    return _synthesise(grid, transform, center, mapping) * jnp.where(fits, 1, jnp.nan)


def _span(grid: Grid) -> tuple[Array, Array]:
    shape, spacing = np.array(grid.shape), np.array(grid.spacing)
    return jnp.asarray(np.array(grid.origin) + (shape - 1) * spacing / 2), jnp.asarray(shape * spacing)


def ellipse(grid: Grid, center: Any, radii: Any, angle: ArrayLike | None = None) -> Array:
    """An ellipse or ellipsoid with these semi-axes, turned by `angle` radians from x towards y."""
    center, radii = _vector(center, grid, "center"), _vector(radii, grid, "radii", positive=True)
    return _shape(grid, _unit_ball, center, radii, angle)


def disc(grid: Grid, center: Any, radius: ArrayLike) -> Array:
    """A disc in 2D, a ball in 3D, an interval in 1D. Differentiable in `center` and `radius`.

    >>> grid = Grid.centered((32, 32), 0.1)
    >>> round(float(disc(grid, (0, 0), 1.0).sum() * grid.cell_volume), 2)
    3.14
    """
    return ellipse(grid, center, _vector(radius, grid, "radius", positive=True))


def ball(grid: Grid, center: Any, radius: ArrayLike) -> Array:
    """`disc`, under the name that it has in 3D."""
    return disc(grid, center, radius)


def box(grid: Grid, center: Any, size: Any, angle: ArrayLike | None = None) -> Array:
    """A box with these full side lengths, turned by `angle`. With no angle it may reach far off the grid."""
    center, half = _vector(center, grid, "center"), _vector(size, grid, "size", positive=True) / 2
    if angle is None:
        middle, width = _span(grid)
        low, high = (jnp.clip(center + sign * half, middle - width, middle + width) for sign in (-1, 1))
        center, half = (low + high) / 2, (high - low) / 2
    return _shape(grid, _unit_cube, center, half, angle)
