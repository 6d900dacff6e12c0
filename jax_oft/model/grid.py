"""The uniform grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jax_oft.arrays.arguments import Numbers, as_count, as_finite, as_positive
from jax_oft.arrays.constants import is_traced, namespace, to_device, under_jit
from jax_oft.arrays.dtypes import is_double
from jax_oft.arrays.products import index_along
from jax_oft.arrays.slabs import DeviceSlabs

# An edge whose m differs by this share is of another medium.
OTHER_MEDIUM = 0.02


def _per_axis(value: Numbers, ndim: int, name: str) -> tuple[float, ...]:
    if is_traced(value):
        raise TypeError(f"{name} fixes the compiled program, so it must be plain numbers, not traced.")
    values = np.asarray(value, float)
    if values.shape not in ((), (ndim,)):
        raise ValueError(f"{name} must be one number or {ndim} numbers, one per axis, not {value}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, not {value}.")
    return tuple(np.broadcast_to(values, ndim).tolist())


def _shape(shape: Numbers) -> tuple[int, ...]:
    sizes = tuple(as_count(n, "Each entry of shape") for n in np.atleast_1d(shape).tolist())
    if not sizes:
        raise ValueError("shape needs at least one axis.")
    return sizes


class Grid(eqx.Module):
    """A regular grid in 1 to 3 dimensions. Sample `i` of an axis lies at `origin + i * spacing`.

    Args:
        shape: The number of samples on each axis. Axis 0 is x.
        spacing: The distance between samples: one number, or one for each axis.
        origin: The position of the first sample.

    Raises:
        ValueError: If a count or a spacing is not positive.

    Examples:
        >>> Grid((3, 2), spacing=0.5, origin=(-1, 0)).axes[0].tolist()
        [-1.0, -0.5, 0.0]
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    origin: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, shape: Numbers, spacing: Numbers, origin: Numbers = 0.0) -> None:
        self.shape = _shape(shape)
        self.spacing = tuple(as_positive(h, "spacing") for h in _per_axis(spacing, self.ndim, "spacing"))
        self.origin = _per_axis(origin, self.ndim, "origin")

    @classmethod
    def interior(cls, bounds: Sequence[Sequence[float]], shape: Sequence[int] | int) -> "Grid":
        """Make the paper's grid, with `h = (b - a)/(n + 1)`, so that `Dirichlet` walls fall on the bounds.

        Args:
            bounds: The pair (a, b) for each axis.
            shape: The number of samples n on each axis.
        """
        shape = _shape(shape)
        ends = np.atleast_2d(np.asarray(bounds, float))
        if ends.shape != (len(shape), 2) or not (ends[:, 0] < ends[:, 1]).all():
            raise ValueError(f"bounds must be one rising (low, high) pair per axis of {shape}, not {bounds}.")
        spacing = (ends[:, 1] - ends[:, 0]) / (np.array(shape) + 1)
        return cls(shape, spacing, ends[:, 0] + spacing)

    @classmethod
    def centered(cls, shape: Sequence[int] | int, spacing: float | Sequence[float]) -> "Grid":
        """Make the grid whose middle is at 0.

        Args:
            shape: The number of samples on each axis.
            spacing: The distance between samples.
        """
        grid = cls(shape, spacing)
        return cls(shape, spacing, [-(n - 1) * h / 2 for n, h in zip(grid.shape, grid.spacing, strict=True)])

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def cell_volume(self) -> float:
        """The product of the spacings."""
        return math.prod(self.spacing)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The 1-D coordinates of each axis."""
        return axes_of(self, jnp) if under_jit() else to_device(axes_of(self, np))


def axes_of(grid: Grid, xp: ModuleType) -> tuple[Array, ...]:
    sides = zip(grid.shape, grid.spacing, grid.origin, strict=True)
    return tuple(start + xp.arange(n, dtype=float) * h for n, h, start in sides)


def samples_of(grid: Grid, xp: ModuleType = np) -> PyTree:
    """Give the position of each sample, along a last axis."""
    return xp.stack(xp.meshgrid(*axes_of(grid, xp), indexing="ij"), -1)


def widths_of(grid: Grid) -> list[float]:
    """Give the length of each axis, across all of its cells."""
    return np.multiply(grid.shape, grid.spacing).tolist()


def diameter_of(grid: Grid) -> float:
    return math.hypot(*widths_of(grid))


def cells_to(grid: Grid, points: PyTree) -> PyTree:
    """Count the cells from the first sample to each point, along each axis."""
    return (points - np.array(grid.origin)) / np.array(grid.spacing)


def nearest_samples(grid: Grid, points: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Give the index of the sample nearest to each known point, and whether its cell holds that point."""
    cells = np.rint(cells_to(grid, np.asarray(points)))
    nearest = cells.clip(0, np.array(grid.shape) - 1)
    return nearest.astype(int), (nearest == cells).all(-1)


def as_points(points: Numbers, ndim: int, name: str) -> Float[Array, "*count ndim"]:
    points = as_finite(points, name)
    if points.ndim == 0 or points.shape[-1] != ndim or points.size == 0:
        raise ValueError(f"{name} must have shape (count, {ndim}) on a {ndim}D grid, not {points.shape}.")
    return points


def coordinates(grid: Grid) -> dict[str, np.ndarray]:
    return {name: np.asarray(axis) for name, axis in zip("xyz", grid.axes, strict=False)}


def edge_values(x: Array | np.ndarray) -> Array:
    """Give the samples on all faces of the grid."""
    xp = namespace(x)
    faces = [xp.take(x, np.array([0, x.shape[axis] - 1]), axis).ravel() for axis in range(x.ndim)]
    return xp.concatenate(faces)


def edge_means(x: PyTree) -> Array:
    """Give the mean of the two outer samples on all faces, which has no ringing."""
    faces = [
        # A sum of slices compiles faster than a mean along the axis. Halves of integers cannot overflow.
        (index_along(x, axis, outer) / 2 + index_along(x, axis, inner % size) / 2).ravel()
        for axis, size in enumerate(x.shape)
        for outer, inner in ((0, 1), (-1, -2))
    ]
    return namespace(x).concatenate(faces)


def rounding_of(points: Numbers) -> Array | None:
    """Give what positions in double precision lose when JAX, without 64-bit, rounds them to single."""
    if is_traced(points) or isinstance(points, jax.Array) or is_double(jnp.result_type(float)):
        return None
    exact = np.asarray(points, float)
    return to_device(exact - exact.astype(np.float32))


def anchor_of(grid: Grid) -> np.ndarray | None:
    """Give the grid's origin if it is far from 0.

    That is where single precision could not tell positions on the grid apart.
    """
    far = (np.abs(grid.origin) > np.maximum(np.multiply(2, grid.shape), 10_000) * grid.spacing).any()
    return np.array(grid.origin) if far and not is_double(jnp.result_type(float)) else None


def from_anchor(anchor: np.ndarray, points: Array, rounding: Array | None) -> Array:
    high = anchor.astype(np.float32)
    # The barrier stops the compiler from joining the two constants again.
    near = lax.optimization_barrier(points - high)
    return near + ((0 if rounding is None else rounding) - (anchor - high).astype(np.float32))


class SplitGrid(Grid):
    """A grid whose fields lie in slabs on several devices. Only a solve makes one."""

    slabs: DeviceSlabs = eqx.field(static=True)

    def __init__(self, grid: Grid, slabs: DeviceSlabs) -> None:
        self.shape = grid.shape
        self.spacing = grid.spacing
        self.origin = grid.origin
        self.slabs = slabs


def slabs_of(grid: Grid) -> DeviceSlabs | None:
    return grid.slabs if isinstance(grid, SplitGrid) else None
