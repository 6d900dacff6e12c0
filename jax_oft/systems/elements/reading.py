"""The field between the nodes, and the transpose of that: a point source on the mesh."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.linalg.nine_point import shifted
from jax_oft.model.mesh import Lattice, Mesh, widened
from jax_oft.model.problem import Helmholtz
from jax_oft.systems.elements.materials import Matter, matter_at

# A point within this share of a step of an obstacle's surface is on it.
_NUDGE = 0.01
# The orders of the cylindrical waves that are fitted, and how much each is held back where nodes are few.
_ORDERS = np.array([0, 1, -1, 2, -2, 3, -3])
_RIDGE = np.array([1e-7, 1e-5, 1e-5, 1e-4, 1e-4, 1e-3, 1e-3])
# A node's neighbours, in order around it.
_AROUND = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]


class Patch(NamedTuple):
    """The nodes around each point, along a last axis."""

    # Their numbers as they are stored, and as they go on beyond a period.
    stored: tuple[Array, Array]
    numbers: tuple[Array, Array]
    # Their positions.
    x: Array
    y: Array
    exists: Array

    @classmethod
    def around(cls, lattice: Lattice, mesh: Mesh, x: Array, y: Array, width: int = 4) -> Patch:
        offsets = np.indices((width, width), np.int32).reshape(2, -1) - (width // 2 - 1)
        # The barrier stops the compiler from rounding a point on a node in two ways.
        cells = jax.lax.optimization_barrier(jnp.floor(stop_gradient(jnp.stack([x, y]))).astype(np.int32))
        i, j = (cell[..., None] + offset for cell, offset in zip(cells, offsets, strict=True))
        axes = list(zip((i, j), lattice.shape, lattice.wraps, strict=True))
        rows, columns = (own % n if wraps else own.clip(0, n - 1) for own, n, wraps in axes)
        exists = ((rows == i) | lattice.wraps[0]) & ((columns == j) | lattice.wraps[1])
        shifts = mesh.shifts[:, rows, columns]
        x, y = (lattice.position(own.astype(shifts.dtype), a) + shifts[a] for a, own in enumerate((i, j)))
        return cls((rows, columns), (i, j), x, y, exists)


def surface_matter(
    problem: Helmholtz, lattice: Lattice, x: Array, y: Array, dtype: np.dtype
) -> tuple[Matter, Array, Array]:
    """Give what lies at these positions, where a surface belongs to the medium. Also give where that is."""
    nudges = jnp.asarray(_NUDGE * np.array([[0, 1, 1, -1, -1], [0, 1, -1, 1, -1]]), x.dtype)
    x, y = x[..., None] + nudges[0], y[..., None] + nudges[1]
    matter = matter_at(problem, lattice, x, y, dtype)
    # The point itself serves only if all around it have a field.
    choice = jnp.where(matter.has_field.all(-1), 0, 1 + jnp.argmax(matter.has_field[..., 1:], -1))

    def chosen(own: Array) -> Array:
        return jax.lax.select_n(choice.astype(np.int32), *[own[..., n] for n in range(own.shape[-1])])

    return jax.tree.map(chosen, (matter, x, y))


def _first_of_inverse(matrix: Array) -> Array:
    """Give the first row of the inverse of each of these small matrices, which need no pivoting."""
    size = matrix.shape[-1]

    def eliminate(rows: Array, pivot: Array) -> tuple[Array, None]:
        row = rows[..., pivot, :] / rows[..., pivot, pivot, None]
        return rows - (rows[..., pivot] - (jnp.arange(size) == pivot))[..., None] * row[..., None, :], None

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    return jax.lax.scan(eliminate, jnp.concatenate([matrix, identity], -1), jnp.arange(size))[0][
        ..., 0, size:
    ]


class PointWeights(NamedTuple):
    """The weights that give the field at some points from the nodes around each."""

    patch: Patch
    weights: Complex[Array, "*points nodes"]
    matter: Matter

    @classmethod
    def at(
        cls, problem: Helmholtz, lattice: Lattice, mesh: Mesh, points: Array, dtype: np.dtype
    ) -> PointWeights:
        """Fit cylindrical waves to the nodes that each point sees through its own material.

        The field has a kink on an edge, and may be quite another beyond a wall.
        """
        x, y = (own.astype(mesh.shifts.dtype) for own in lattice.locate(points))
        patch = Patch.around(lattice, mesh, x, y)
        matter, start_x, start_y = surface_matter(problem, lattice, x, y, dtype)
        shares = jnp.asarray([0.3, 0.6, 0.92], x.dtype)[:, *[None] * patch.x.ndim]
        sight = [
            a[..., None] + shares * (b - a[..., None]) for a, b in ((start_x, patch.x), (start_y, patch.y))
        ]
        seen, own = stop_gradient((matter_at(problem, lattice, sight[0], sight[1], dtype), matter))
        step = problem.kappa * max(lattice.spacing)
        change = squared(seen.buoyancy / own.buoyancy[..., None] - 1)
        change += squared((seen.root**2 - own.root[..., None] ** 2) * stop_gradient(step) ** 2)
        likeness = jnp.where(seen.has_field, 1 / (1 + 1e4 * change**2), 0).min(0)

        dx, dy = patch.x - x[..., None], patch.y - y[..., None]
        nearness = (jnp.maximum(1 - dx**2 / 4, 0) * jnp.maximum(1 - dy**2 / 4, 0)) ** 2
        weights = jnp.where(patch.exists, nearness * likeness, 0)[..., None]
        z = dx * (lattice.spacing[0] / max(lattice.spacing)) + 1j * dy * (
            lattice.spacing[1] / max(lattice.spacing)
        )
        powers = jnp.stack([jnp.ones_like(z), z, z.conj(), z**2, z.conj() ** 2, z**3, z.conj() ** 3], -1)
        # These are the first terms of Bessel's functions.
        quarter = (squared(z) * (matter.root[..., None] * step / 2) ** 2)[..., None]
        order = jnp.asarray(abs(_ORDERS), x.dtype)
        waves = (powers * (1 - quarter / (order + 1) * (1 - quarter / (2 * order + 4)))).astype(dtype)
        tests = powers.conj().astype(dtype) * weights
        normal = jnp.sum(tests[..., None] * waves[..., None, :], -3) + jnp.asarray(np.diag(_RIDGE), dtype)
        weights = jnp.sum(tests * _first_of_inverse(normal)[..., None, :], -1)
        return cls(patch, jnp.where(matter.has_field[..., None], weights, 0), matter)


def on_lattice(lattice: Lattice, mesh: Mesh, values: Array, twists: list[PyTree]) -> Array:
    """Interpolate from the moved nodes to where they stood, in the triangle of neighbours that holds that.

    `twists` has, for each axis, the factor on a value from one node to the next.
    """
    lines = [lattice.position(np.arange(-1.0, n + 1), a) for a, n in enumerate(lattice.shape)]
    shifts = widened(mesh.shifts, lattice)
    wide = [shifts[0] + lines[0][:, None].astype(shifts.dtype), shifts[1] + lines[1].astype(shifts.dtype)]
    x, y = (
        jnp.stack([(shifted(own, *offset) - shifted(own, 0, 0))[lattice.samples] for offset in _AROUND])
        for own in wide
    )
    to_x, to_y = -mesh.shifts[:, *lattice.samples]
    areas = x * jnp.roll(y, -1, 0) - y * jnp.roll(x, -1, 0)
    inverse = 1 / jnp.maximum(areas, 0.05)
    first = (to_x * jnp.roll(y, -1, 0) - to_y * jnp.roll(x, -1, 0)) * inverse
    second = (x * to_y - y * to_x) * inverse
    best = jnp.argmax(jnp.where(areas > 0.05, jnp.minimum(first, second), -jnp.inf), 0)
    is_best = np.arange(len(_AROUND))[:, None, None] == best
    weights = jnp.where(is_best, first, 0) + jnp.roll(jnp.where(is_best, second, 0), 1, 0)
    values = widened(values, lattice)
    own = shifted(values, 0, 0)[..., *lattice.samples]
    return own + sum(
        weight * (shifted(values, i, j)[..., *lattice.samples] * (twists[0] ** i * twists[1] ** j) - own)
        for weight, (i, j) in zip(weights, _AROUND, strict=True)
    )
