"""The mesh of finite elements: a regular lattice of nodes, of which those next to an edge are moved onto it.

The scheme is that of Börgers, SIAM J. Numer. Anal. 27, 1187 (1990). Where a link of the lattice crosses an
edge, its nearer node moves along the normal, and the node nearest to a corner moves onto that. Which nodes
move has no derivative, and where they go has.

The lattice always has two axes. A 1D problem gets a first one that is a single periodic node. Positions are
counted in the lattice's own steps, from its first node.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.linalg.nine_point import shifted
from jax_oft.model.boundaries import (
    PML,
    FreeSpace,
    Neumann,
    Periodic,
    Side,
    Sides,
    as_pml,
    per_side,
    sides_of,
)
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.grid import Grid, cells_to
from jax_oft.model.media.regions import Frame, Regions, are_cells, distance_to_edge, region_of, sides_at
from jax_oft.model.media.shapes import Shape

# The nodes between the grid's outer cell and a layer. `FreeSpace` also needs room for its Huygens surface.
_MARGIN = 4
_FREE_MARGIN = 8
_FREE_LAYER = PML(8)
# Slopes are taken by differences over this share of a step. Unlike a shape's own, those are never NaN.
_PROBE = 0.0437
_NEWTON_STEPS = 2
# The chords between nodes would cut a curved shape short. Nodes move out by this multiple of `_sag`, which
# gives the shape its true area back.
_BULGE = 3.5
# A region that is thinner than this share of a step is not resolved.
_THINNEST = 0.7
# Edges that meet at an angle with a smaller sine than this have no point of crossing to speak of.
_LEAST_CROSSING = 0.3
_AROUND = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The nodes before any is moved. They include the grid's samples, and end on its walls."""

    frame: Frame
    refinement: int
    domain: Domain
    # For each axis, the node of the first sample, and the positions of the first and the last node.
    firsts: tuple[int, ...]
    ends: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, grid: Grid, boundary: Sides | FreeSpace, refinement: int) -> Lattice:
        sides = as_pml(sides_of(boundary)) or per_side(_FREE_LAYER, grid.ndim)
        margin = math.ceil(refinement / 2) + (_MARGIN if sides_of(boundary) else _FREE_MARGIN)

        def beyond(side: Side) -> float:
            return side.gap * refinement or margin

        def closing(side: Side) -> Side:
            return Neumann() if side.gap else side

        axes: list[tuple] = [(1, min(grid.spacing) / refinement, 0.0, (Periodic(),) * 2, 0, 0)] * (
            2 - grid.ndim
        )
        for n, h, origin, (low, high) in zip(grid.shape, grid.spacing, grid.origin, sides, strict=True):
            step = h / refinement
            if isinstance(low, Periodic):
                axes.append((n * refinement, step, origin, (Periodic(),) * 2, 0, 0))
            else:
                count = (n - 1) * refinement + 1 + math.ceil(beyond(low)) + math.ceil(beyond(high))
                first = origin - math.ceil(beyond(low)) * step
                axes.append((count, step, first, (closing(low), closing(high)), beyond(low), beyond(high)))
        shape, spacing, origin, closings, lows, highs = zip(*axes, strict=True)
        domain = domain_of(Grid(shape, spacing, origin), closings)
        by_axis = list(zip(domain.axes, lows, highs, strict=True))
        return cls(
            Frame.of(grid, boundary, refinement),
            refinement,
            domain,
            firsts=tuple(axis.padding[0] + math.ceil(low) for axis, low, _ in by_axis),
            ends=tuple((-low % 1, axis.total - 1 - (-high % 1)) for axis, low, high in by_axis),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.domain.shape

    @property
    def wraps(self) -> tuple[bool, ...]:
        return tuple(axis.wraps for axis in self.domain.axes)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(axis.spacing for axis in self.domain.axes)

    @property
    def grid(self) -> Grid:
        """The grid whose samples are the nodes, with the problem's own number of axes."""
        own = self.frame.grid
        spacing = self.spacing[-own.ndim :]
        origin = own.origin - np.multiply(self.firsts[-own.ndim :], spacing)
        return Grid(self.shape[-own.ndim :], spacing, origin)

    @property
    def samples(self) -> tuple[slice, ...]:
        """The nodes that stand for the grid's samples."""
        counts = (1, *self.frame.grid.shape)[-2:]
        step = self.refinement
        return tuple(slice(i, i + (n - 1) * step + 1, step) for i, n in zip(self.firsts, counts, strict=True))

    def first_column(self) -> Lattice:
        """Give a lattice that is one periodic node wide, and sees only the medium's first column."""
        if self.frame.grid.ndim == 1:
            return self
        line = domain_of(Grid(1, self.spacing[0]), per_side(Periodic(), 1)).axes
        place = max(self.frame.limits[0][0], 0)
        frame = Frame(self.frame.grid, (False, self.frame.wraps[1]), ((place, place), self.frame.limits[1]))
        domain = Domain((*line, self.domain.axes[1]))
        return dataclasses.replace(self, frame=frame, domain=domain, firsts=(1, self.firsts[1]))

    def position(self, index: PyTree, axis: int) -> Array:
        """Give the position of the nodes with these numbers. On a periodic axis they go on without end."""
        return index if self.wraps[axis] else index.clip(*self.ends[axis])

    def places(self, x: Array, y: Array) -> list[Array]:
        """Turn positions into the places of `Frame`."""
        places = [(along - first) / self.refinement for along, first in zip((x, y), self.firsts, strict=True)]
        return list(jnp.broadcast_arrays(*places))[-self.frame.grid.ndim :]

    def points(self, x: PyTree, y: PyTree) -> PyTree:
        """Give the grid's coordinates of these positions, along a last axis."""
        grid = self.grid
        return namespace(x).stack([x, y][-grid.ndim :], -1) * np.array(grid.spacing) + np.array(grid.origin)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Give the positions of points that are in the grid's coordinates."""
        grid = self.grid
        steps = cells_to(grid, points)
        return steps[..., 0] * (grid.ndim - 1), steps[..., -1]


class Mesh(NamedTuple):
    """How far each node has moved along each axis, and whether it lies on an edge."""

    shifts: Float[Array, "2 x y"]
    on_edge: Bool[Array, "x y"]
    # Whether some region is too thin for this lattice.
    is_too_coarse: Array


def widened(x: Array, lattice: Lattice, beyond: float = 0) -> Array:
    """Add a node at each end of the last two axes, which has the value `beyond` unless the axis wraps."""
    for axis, wraps in zip((-2, -1), lattice.wraps, strict=True):
        widths = [(int(a == axis),) * 2 for a in range(-x.ndim, 0)]
        x = jnp.pad(x, widths, "wrap") if wraps else jnp.pad(x, widths, constant_values=beyond)
    return x


def _neighbours(x: Array, lattice: Lattice, offsets: list[tuple[int, int]], beyond: float = 0) -> Array:
    """Stack the values at these offsets from each node."""
    wide = widened(x, lattice, beyond)
    return jnp.stack([shifted(wide, *offset) for offset in offsets])


def _probes(dtype: np.dtype) -> Array:
    return jnp.asarray(_PROBE * np.array([[1, -1, 0, 0], [0, 0, 1, -1]]), dtype)[..., None, None]


class _Projection(NamedTuple):
    """Each node's shift onto the edge of its own region, and the normal out of that region."""

    shifts: Array
    normals: Array
    # One over the slope of `distance_to_edge`, which need not be a true distance.
    inverse_slopes: Array


def _projected(regions: Regions, lattice: Lattice, nodes: Array, sides: list[Array]) -> _Projection:
    probes = _probes(nodes.dtype)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(found: _Projection, _: None) -> tuple[_Projection, None]:
        shifts = found.shifts
        places = lattice.places(*((nodes + shifts)[:, None] + probes))
        values = jnp.broadcast_to(distance_to_edge(regions, lattice.frame, places, sides), places[0].shape)
        values = values / lattice.spacing[-1]
        slopes = (values[::2] - values[1::2]) / (2 * _PROBE)
        square = jnp.sum(slopes**2, 0)
        is_near = (square > 0) & (values.mean(0) ** 2 < 4 * square)
        inverse = lax.rsqrt(jnp.where(is_near, square, 1))
        normals = jnp.where(is_near, slopes * inverse, 0)
        shifts -= normals * jnp.where(is_near, values.mean(0) * inverse, 0)
        return _Projection(shifts, normals, inverse), None

    zeros = jnp.zeros_like(nodes)
    return lax.scan(step, _Projection(zeros, zeros, zeros[0]), length=_NEWTON_STEPS)[0]


def _sag(regions: Regions, lattice: Lattice, targets: Array, normals: Array, sides: list[Array]) -> Array:
    """Give how far the edge curves away from its tangent within a quarter of a step."""
    tangents = (
        jnp.stack([-normals[1], normals[0]])[:, None]
        * np.array([0.25, -0.25, 0], targets.dtype)[:, None, None]
    )
    places = lattice.places(*(targets[:, None] + tangents))
    values = jnp.broadcast_to(distance_to_edge(regions, lattice.frame, places, sides), places[0].shape)
    return jnp.where(normals.any(0), (values[0] + values[1]) / 2 - values[2], 0) / lattice.spacing[-1]


def _corner_shifts(regions: Regions, lattice: Lattice, nodes: Array) -> tuple[Array, Array] | None:
    """Give the shift of each node onto a corner, and whether it has one. Give None if no shape has any."""
    if lattice.frame.grid.ndim == 1:
        return None
    corners = [x for s in regions.shapes if isinstance(s, Shape) and (x := s.corners()) is not None]
    if not corners:
        return None
    positions = lattice.locate(jnp.concatenate(corners))
    is_used = jnp.isfinite(positions[0])
    shifts = []
    index = []
    for a, (x, place) in enumerate(zip(positions, lattice.places(*positions), strict=True)):
        low, high = lattice.frame.limits[a]
        size = lattice.shape[a]
        nearest = jnp.rint(x)
        if lattice.frame.wraps[a]:
            is_used &= abs(x - size / 2) < 1.5 * size
        else:
            is_used &= (place > low) & (place < high) & (nearest > 0) & (nearest < size - 1)
        shifts.append(x - nearest)
        index.append(nearest.astype(np.int32) % size)
    numbers = jnp.where(is_used, jnp.arange(len(is_used), dtype=np.int32), -1)
    owner = jnp.full(lattice.shape, -1, np.int32).at[tuple(index)].max(numbers)
    return jnp.where(is_used, jnp.stack(shifts), 0).astype(nodes.dtype)[:, owner], owner >= 0


def _junction_shifts(regions: Regions, lattice: Lattice, nodes: Array) -> tuple[Array, Array] | None:
    """Find the shifts that put nodes on the points where the edges of two shapes cross."""
    shapes = [x for x in regions.shapes if not are_cells(x)]
    if len(shapes) < 2 or lattice.frame.grid.ndim == 1:
        return None
    places = lattice.places(*(nodes[:, None] + _probes(nodes.dtype)))
    values = jnp.stack([lattice.frame.distance(x, places) for x in shapes], 1) / lattice.spacing[-1]
    slopes = (values[::2] - values[1::2]) / (2 * _PROBE)
    lines = jnp.stack([*slopes, values.mean(0)]) * lax.rsqrt(jnp.sum(slopes**2, 0) + 1e-20)
    nearest = jnp.argmin(abs(lines[2]), 0)
    numbers = np.arange(len(shapes))[:, None, None]
    second = jnp.argmin(jnp.where(numbers == nearest, jnp.inf, abs(lines[2])), 0)
    (a, b, c), (d, e, f) = (jnp.sum(jnp.where(numbers == own, lines, 0), 1) for own in (nearest, second))
    do_cross = abs(a * e - b * d) > _LEAST_CROSSING
    shifts = jnp.stack([b * f - c * e, c * d - a * f]) / jnp.where(do_cross, a * e - b * d, 1)
    # The offset decides between two nodes that are equally near.
    reach = jnp.where(do_cross, abs(stop_gradient(shifts) + 0.003).max(0), 1)
    return shifts, (reach < 0.6) & (reach < _neighbours(reach, lattice, _AROUND, 1).min(0))


def _has_thin_regions(
    regions: Regions, lattice: Lattice, own: Array, targets: Array, normals: Array, is_near: Array
) -> Array:
    """Look behind each edge for a region that ends within a step. The tip of a wedge does not count."""
    depths = jnp.asarray([0.03, _THINNEST], targets.dtype)[:, None, None]
    places = lattice.places(*(targets[:, None] + normals[:, None] * depths))
    near, far = jnp.broadcast_to(
        region_of(regions, sides_at(regions, lattice.frame, places)), places[0].shape
    )
    is_thin = is_near & ((near != far) | ((near == own) & (own == 0)))
    crowds = lax.reduce_window(is_thin.astype(np.int32), np.int32(0), lax.add, (5, 5), (1, 1), "SAME")
    is_sheet = crowds.max() >= (7 if lattice.frame.grid.ndim == 2 else 1)
    too_small = [3 * s.widest_cell() < max(lattice.spacing) for s in regions.shapes if isinstance(s, Shape)]
    return functools.reduce(jnp.logical_or, too_small, is_sheet | (2 * is_thin.sum() > is_near.sum()))


@eqx.filter_jit
def mesh_of(regions: Regions, lattice: Lattice, dtype: np.dtype) -> Mesh:
    """Move the nodes onto the edges of the regions."""
    lines = [lattice.position(jnp.arange(n, dtype=dtype), a) for a, n in enumerate(lattice.shape)]
    nodes = jnp.stack(jnp.meshgrid(*lines, indexing="ij"))
    sides = sides_at(stop_gradient(regions), lattice.frame, lattice.places(*nodes))
    own = jnp.broadcast_to(region_of(regions, sides), lattice.shape)
    shifts, normals, inverse = _projected(regions, lattice, nodes, sides)
    fixed = stop_gradient(shifts)
    sag = inverse * _sag(regions, lattice, nodes + shifts, normals, sides)
    if not all(isinstance(shape, Shape) for shape in regions.shapes):
        # The edge of an array has kinks, which would make a derivative of this ripple.
        sag = stop_gradient(sag)
    shifts += normals * jnp.clip(_BULGE * sag, -0.1, 0.1)
    normals = stop_gradient(normals)
    distances = jnp.where(normals.any(0), jnp.sqrt(jnp.sum(fixed**2, 0)), jnp.inf)

    links = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    steps = jnp.asarray(links, dtype)[..., None, None]
    other = _neighbours(own, lattice, links, -1)
    other_distances, other_shifts = (_neighbours(x, lattice, links) for x in (distances, fixed))
    # Where an edge lies midway, as it often does, the same side moves all along it.
    is_nearer = other_distances + 0.004 * jnp.sign(other - own) < distances
    # The node within a thin wall may go to its other face.
    comes_here = jnp.sum(normals * (steps + other_shifts - fixed), 1) < 0.2
    on_edge = ((other != own) & (other >= 0) & ~(is_nearer & comes_here)).any(0) & (distances < 1)

    # A shape's own corners come last, since they are exact.
    points = _junction_shifts(regions, lattice, nodes), _corner_shifts(regions, lattice, nodes)
    for to_corners, has_corner in filter(None, points):
        gaps = steps + _neighbours(stop_gradient(to_corners), lattice, links) - fixed
        crowds_a_corner = _neighbours(has_corner, lattice, links) & (jnp.sum(gaps**2, 1) < 0.1)
        on_edge = has_corner | (on_edge & ~crowds_a_corner.any(0))
        shifts = jnp.where(has_corner, to_corners, shifts)
    is_thin = _has_thin_regions(stop_gradient(regions), lattice, own, nodes + fixed, normals, distances < 1)
    return Mesh(jnp.where(on_edge, shifts, 0), on_edge, is_thin)
