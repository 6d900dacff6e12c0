"""A medium as regions of one material each, which can be asked what lies at any point."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.model.boundaries import FreeSpace, Obstacle, Periodic, Sides, sides_of
from jax_oft.model.grid import Grid
from jax_oft.model.media.mixing import Medium, Mixture
from jax_oft.model.media.shapes import Shape

T = TypeVar("T")


class Branch(NamedTuple):
    """The number of a shape, and what lies on each side: another branch, or the number of a material."""

    shape: int
    inside: Branch | int
    outside: Branch | int


class Material(NamedTuple):
    """What fills a region. An obstacle has no m and no density of its own."""

    m: PyTree = None
    density: PyTree = None
    # An obstacle's surface admittance, over that of the medium beside it.
    admittance: PyTree = None


class Regions(eqx.Module):
    """The shapes of nested mixtures, and their materials, of which the first lies around all the others.

    A shape is a `Shape`, or an array whose edge is where it is ½, or flags for whole cells.
    """

    tree: Branch | int = eqx.field(static=True)
    shapes: tuple[Shape | Array, ...]
    materials: tuple[Material, ...]

    @classmethod
    def of(cls, medium: Medium, checked: Callable[[PyTree, str], Array]) -> Regions:
        """Take a medium apart. `checked(values, name)` turns each of its values into an array."""
        shapes = []
        materials = []

        def number(part: Medium | Obstacle) -> Branch | int:
            if isinstance(part, Mixture):
                outside = number(part.outside)
                inside = number(part.inside)
                shapes.append(part.shape if isinstance(part.shape, Shape) else checked(part.shape, "shape"))
                return Branch(len(shapes) - 1, inside, outside)
            if isinstance(part, Obstacle):
                materials.append(Material(admittance=checked(part.admittance, "z")))
            else:
                density = 1.0 if part.density is None else part.density
                materials.append(Material(checked(part.m, "m"), checked(density, "density")))
            return len(materials) - 1

        return cls(number(medium), tuple(shapes), tuple(materials))

    @property
    def media(self) -> list[Material]:
        """The materials that are no obstacles."""
        return [material for material in self.materials if material.m is not None]

    def fold(self, of_material: Callable[[int], T], of_branch: Callable[[int, T, T], T]) -> T:
        """Combine a value for each material, by `of_branch(shape, inside, outside)` at each shape."""

        def value(part: Branch | int) -> T:
            if isinstance(part, Branch):
                return of_branch(part.shape, value(part.inside), value(part.outside))
            return of_material(part)

        return value(self.tree)


def are_cells(shape: Shape | Array) -> bool:
    """Tell whether a shape is flags for whole cells, whose edges lie on the mesh already."""
    return not isinstance(shape, Shape) and shape.dtype == bool


class Frame(NamedTuple):
    """How a medium goes on beyond its grid. Places are counted in cells from the first sample."""

    grid: Grid
    wraps: tuple[bool, ...]
    # For each axis, the places beyond which the shapes no longer change.
    limits: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, grid: Grid, boundary: Sides | FreeSpace, refinement: int = 1) -> Frame:
        """Make the frame for a grid and its boundary.

        A shape that ends on the last sample goes on through a layer, and none slants into a wall.
        """
        if not (sides := sides_of(boundary)):
            return cls(grid, (False,) * grid.ndim, ((-np.inf, np.inf),) * grid.ndim)
        inset = 0.25 / refinement
        lows = [inset - low.gap for low, _ in sides]
        highs = [n - 1 + high.gap - inset for n, (_, high) in zip(grid.shape, sides, strict=True)]
        limits = tuple((low, max(low, high)) for low, high in zip(lows, highs, strict=True))
        return cls(grid, tuple(isinstance(low, Periodic) for low, _ in sides), limits)

    def sample(self, values: Array, places: list[Array]) -> Array:
        """Give the value of the cell that holds each place."""
        if not values.ndim:
            return values
        index = (jnp.floor(x + 0.5).astype(np.int32) for x in places)
        axes = zip(index, values.shape, self.wraps, strict=True)
        return values[tuple(i % n if wraps else i.clip(0, n - 1) for i, n, wraps in axes)]

    def distance(self, shape: Shape | Array, places: list[Array]) -> Array:
        """Give a number that is negative inside the shape, or inside a copy of it in another period."""
        grid = self.grid
        if not isinstance(shape, Shape) and are_cells(shape):
            return jnp.where(self.sample(shape, places), -jnp.inf, jnp.inf)
        axes = zip(places, grid.shape, self.wraps, self.limits, strict=True)
        places = [(x + 0.5) % n - 0.5 if wraps else jnp.clip(x, *limits) for x, n, wraps, limits in axes]
        if not isinstance(shape, Shape):
            return (0.5 - self._level(shape, places)) * 2 * min(grid.spacing)
        places = list(jnp.broadcast_arrays(*places))
        lines = [
            [(x + turn * n) * h + origin for turn in ((0, -1, 1) if wraps else (0,))]
            for x, n, h, origin, wraps in zip(
                places, grid.shape, grid.spacing, grid.origin, self.wraps, strict=True
            )
        ]
        # The stack comes last, so that the compiler can drop it.
        points = [jnp.stack(own, -1) for own in itertools.product(*lines)]
        copies = list(map(shape.distance, points))
        if copies[0].shape != places[0].shape:
            raise ValueError(
                f"{type(shape).__name__}.distance must give one number for each point, but for points of the "
                f"shape {points[0].shape} it gave {copies[0].shape}. The coordinates are along the last axis."
            )
        return functools.reduce(jnp.minimum, copies).astype(places[0].dtype)

    def _level(self, shares: Array, places: list[Array]) -> Array:
        """Interpolate between the means at the cells' corners, which have no ringing.

        Those of a wall or a gap of one cell are just ½, so a little of the samples themselves decides.
        """
        interpolate = functools.partial(jax.scipy.ndimage.map_coordinates, order=1, mode="nearest")
        places = list(jnp.broadcast_arrays(*places))
        own = interpolate(shares, places)
        for a, wraps in enumerate(self.wraps):
            widths = [(int(a == b),) * 2 for b in range(shares.ndim)]
            wide = jnp.moveaxis(jnp.pad(shares, widths, "wrap" if wraps else "edge"), a, 0)
            shares = jnp.moveaxis(wide[1:] + wide[:-1], 0, a) / 2
        return 0.98 * interpolate(shares, [x + 0.5 for x in places]) + 0.02 * own


def sides_at(regions: Regions, frame: Frame, places: list[Array]) -> list[Array]:
    """Tell for each shape which places lie inside it."""
    return [frame.distance(shape, places) < 0 for shape in regions.shapes]


def region_of(regions: Regions, sides: list[Array]) -> Array:
    """Give the number of the material at places that lie on these sides of the shapes."""
    return regions.fold(jnp.int32, lambda shape, inside, outside: jnp.where(sides[shape], inside, outside))


def distance_to_edge(regions: Regions, frame: Frame, places: list[Array], sides: list[Array]) -> Array:
    """Give a number that is negative in the region on these sides of the shapes, and 0 on its edge."""

    def of_branch(number: int, inside: Array, outside: Array) -> Array:
        shape = regions.shapes[number]
        rest = jnp.where(sides[number], inside, outside)
        if are_cells(shape):
            return rest
        distance = frame.distance(shape, places)
        return jnp.maximum(jnp.where(sides[number], distance, -distance), rest)

    return regions.fold(lambda _: jnp.full((), -1e30, places[0].dtype), of_branch)
