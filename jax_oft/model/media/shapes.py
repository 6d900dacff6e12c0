"""Shapes that need no grid, and so keep their true edges."""

from __future__ import annotations

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jax_oft.arrays.arguments import Numbers, all_positive, as_finite
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.derivatives import stop_gradient

# A vertex that turns the outline by less than this many radians is treated as part of a curve.
_LEAST_TURN = 0.4
# A curve is followed well by this many cells to its radius.
_CELLS_TO_A_RADIUS = 4


class Shape(eqx.Module):
    """The base of all shapes. Your own gives `distance`, and keeps its parameters as fields.

    Examples:
        >>> class Seabed(Shape):
        ...     depth: float
        ...
        ...     def distance(self, points):
        ...         return self.depth + 5 * jnp.sin(points[..., 0] / 40) - points[..., 1]
        >>> float(Seabed(100.0).distance(jnp.array([0.0, 120.0])))
        -20.0
    """

    @abc.abstractmethod
    def distance(self, points: Float[Array, "*count d"]) -> Float[Array, "*count"]:
        """Give a number for each point that is negative inside the shape, and passes through 0 on its edge.

        It need not be the true distance, but it must be smooth near the edge, with a slope that is not 0.

        Args:
            points: Positions, with their coordinates along the last axis.
        """

    def corners(self) -> Float[Array, "count 2"] | None:
        """Give the points in 2D where the edge has a corner, which are otherwise cut off within a cell."""
        return None

    def widest_cell(self) -> Array | float:
        """Give the greatest spacing that resolves the shape, or infinity if that is not known."""
        return math.inf


def _size(value: Numbers, name: str) -> Array:
    array = as_finite(value, name)
    return array if is_traced(array) else all_positive(array, name)


def _length(parts: list[Array]) -> Array:
    """Give the length of a vector, with a finite derivative at 0."""
    square = sum((part**2 for part in parts[1:]), parts[0] ** 2)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def _per_axis(value: Array, ndim: int, name: str) -> Array:
    if value.shape not in ((), (ndim,)):
        raise ValueError(f"{name} must be one number or {ndim} numbers, not shape {value.shape}.")
    return jnp.broadcast_to(value, ndim)


def _own_coordinates(points: Array, center: Array, angle: Array) -> list[Array]:
    """Give the coordinates along the axes of a shape that is turned by this angle about its centre."""
    center = _per_axis(center, points.shape[-1], "center")
    offsets = [points[..., a] - center[a] for a in range(len(center))]
    if len(offsets) == 1:
        return offsets
    x, y, *others = offsets
    return [x * jnp.cos(angle) + y * jnp.sin(angle), y * jnp.cos(angle) - x * jnp.sin(angle), *others]


class Ellipse(Shape):
    """An ellipse, or in 3D an ellipsoid.

    Args:
        center: Its middle.
        radii: Its semi-axes.
        angle: How far it is turned from x towards y, in radians.

    Raises:
        ValueError: If a radius is not positive, or a number is not finite.
    """

    center: Array
    radii: Array
    angle: Array

    def __init__(self, center: Numbers, radii: Numbers, angle: Numbers = 0) -> None:
        self.center = as_finite(center, "center")
        self.radii = _size(radii, "radii")
        self.angle = as_finite(angle, "angle")

    def distance(self, points: Array) -> Array:
        radii = _per_axis(self.radii, points.shape[-1], "radii")
        offsets = _own_coordinates(points, self.center, self.angle)
        return (_length([x / radii[a] for a, x in enumerate(offsets)]) - 1) * radii.min()

    def widest_cell(self) -> Array:
        return self.radii.min() / _CELLS_TO_A_RADIUS


class Disc(Shape):
    """A disc in 2D, a ball in 3D, or an interval in 1D.

    Args:
        center: Its middle.
        radius: Its radius.

    Raises:
        ValueError: If the radius is not positive, or a number is not finite.
    """

    center: Array
    radius: Array

    def __init__(self, center: Numbers, radius: Numbers) -> None:
        self.center = as_finite(center, "center")
        self.radius = _size(radius, "radius")
        if self.radius.ndim:
            raise ValueError(f"radius must be one number, not {radius}. For several, mix each disc in turn.")

    def distance(self, points: Array) -> Array:
        center = _per_axis(self.center, points.shape[-1], "center")
        return _length([points[..., a] - center[a] for a in range(len(center))]) - self.radius

    def widest_cell(self) -> Array:
        return self.radius / _CELLS_TO_A_RADIUS


class Ball(Disc):
    """A ball. This is `Disc` under the name that it has in 3D, and has the same arguments."""


class Box(Shape):
    """A rectangle, or in 3D a box. It may reach far beyond the grid, as a layer or a wall does.

    Args:
        center: Its middle.
        size: The full length of each side.
        angle: How far it is turned from x towards y, in radians.

    Raises:
        ValueError: If a size is not positive, or a number is not finite.
    """

    center: Array
    size: Array
    angle: Array

    def __init__(self, center: Numbers, size: Numbers, angle: Numbers = 0) -> None:
        self.center = as_finite(center, "center")
        self.size = _size(size, "size")
        self.angle = as_finite(angle, "angle")

    def distance(self, points: Array) -> Array:
        size = _per_axis(self.size, points.shape[-1], "size")
        offsets = _own_coordinates(points, self.center, self.angle)
        beyond = [abs(x) - size[a] / 2 for a, x in enumerate(offsets)]
        depth = jax.tree.reduce(jnp.maximum, beyond)
        return jnp.where(depth > 0, _length([jnp.maximum(x, 0) for x in beyond]), depth)

    def corners(self) -> Array:
        unturned = jnp.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * self.size / 2
        return self.center + jnp.stack(_own_coordinates(unturned, jnp.zeros(()), -self.angle), -1)

    def widest_cell(self) -> Array:
        return self.size.min()


class Polygon(Shape):
    """A polygon in 2D, whose sides do not cross.

    Args:
        vertices: Its vertices in order, either way round, with the shape (count, 2).

    Raises:
        ValueError: Unless there are at least three vertices, each with two finite coordinates.
    """

    vertices: Float[Array, "count 2"]

    def __init__(self, vertices: Numbers) -> None:
        self.vertices = as_finite(vertices, "vertices")
        if self.vertices.shape[1:] != (2,) or len(self.vertices) < 3:
            raise ValueError(f"vertices must have the shape (3 or more, 2), not {self.vertices.shape}.")

    def distance(self, points: Array) -> Array:
        if points.shape[-1] != 2:
            raise ValueError(f"A Polygon needs a 2D grid, but this one is {points.shape[-1]}D.")
        x, y = points[..., 0], points[..., 1]
        sides = jnp.hstack([self.vertices, jnp.roll(self.vertices, -1, 0)])

        def offset(side: Array, x: Array, y: Array) -> list[Array]:
            """Give the vector from the nearest point of a side."""
            x0, y0, x1, y1 = jnp.moveaxis(side, -1, 0)
            length = jnp.maximum((x1 - x0) ** 2 + (y1 - y0) ** 2, 1e-35)
            share = jnp.clip(((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / length, 0, 1)
            return [x - x0 - share * (x1 - x0), y - y0 - share * (y1 - y0)]

        def visit(number: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            least, nearest, is_inside = found
            side, own_x, own_y = stop_gradient((sides[number], x, y))
            square = sum(part**2 for part in offset(side, own_x, own_y))
            x0, y0, x1, y1 = side
            # A ray along x from a point inside crosses an odd number of sides.
            is_left = (own_x - x0) * (y1 - y0) < (own_y - y0) * (x1 - x0)
            crosses = ((y0 > own_y) != (y1 > own_y)) & (is_left == (y1 > y0))
            return jnp.minimum(square, least), jnp.where(square < least, number, nearest), is_inside ^ crosses

        blank = jnp.zeros(x.shape, jnp.result_type(x, sides))
        start = blank + jnp.inf, blank.astype(int), blank > 0
        _, nearest, is_inside = jax.lax.fori_loop(0, len(sides), visit, start)
        return _length(offset(sides[nearest], x, y)) * jnp.where(is_inside, -1, 1)

    def corners(self) -> Array:
        """Give the vertices, with NaN for those where the outline hardly turns."""
        x, y = stop_gradient(jnp.roll(self.vertices, -1, 0) - self.vertices).T
        headings = jnp.arctan2(y, x)
        is_corner = jnp.cos(headings - jnp.roll(headings, 1)) < math.cos(_LEAST_TURN)
        return jnp.where(is_corner[:, None], self.vertices, jnp.nan)
