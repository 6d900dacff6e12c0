"""The matrix of `κ²∫m·u·w/ρ - ∫∇u·∇w/ρ`, with the terms of obstacles' surfaces, on nine points.

Each cell is a sum of the triangles at its four corners. Where an edge is its diagonal, two of them count.
Otherwise all four count by half, and one more term makes the dispersion fourth order, as quadrature points at
±√(2/3) do for a bilinear element. Arrays have the corners along a first axis, counterclockwise from the
lowest, and side k runs from corner k to the next. One more cell lies beyond each end of each axis.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.constants import opaque
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.linalg.nine_point import OFFSETS, Taps, shifted
from jax_oft.model.boundaries import PML, sides_of
from jax_oft.model.layers import stretch
from jax_oft.model.mesh import Lattice, Mesh, widened
from jax_oft.model.problem import Helmholtz
from jax_oft.systems.bounded.stencil import Scheme, Stencil
from jax_oft.systems.elements.materials import Matter, flux_correction, matter_at

# A triangle with less than this share of a cell's area is flat.
_FLAT = 0.03


def _corners(nodes: Array) -> Array:
    return jnp.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]])


def _turned(x: Array, turns: int) -> Array:
    """Give each corner the value of the one that is so many further on."""
    return jnp.roll(x, -turns, 0)


def _shares(areas: Array, on_edge: Array) -> Array:
    """Give the share by which each corner's triangle counts."""
    smaller = jnp.minimum(areas, _turned(areas, 2))
    is_cut = _turned(on_edge, 1) & _turned(on_edge, 3) & (smaller > _FLAT)
    is_better = (areas.min(0) <= _FLAT) & (smaller > _turned(smaller, 1))
    is_chosen = (is_cut | is_better).astype(areas.dtype)
    return (1 + is_chosen - _turned(is_chosen, 1)) / 2


def _cell_sizes(problem: Helmholtz, lattice: Lattice, index: Array) -> list[Array]:
    """Give the lengths of the cells along each axis, times κ, which a `PML` makes complex."""
    sizes = []
    for a, axis in enumerate(lattice.domain.axes):
        factor = jnp.ones(axis.total + 1, index.dtype)
        if axis.layer is PML:
            factor = stretch(lattice.domain, a, index**2, problem.kappa, symmetric=False)[1]
        sizes.append(jnp.expand_dims(factor * (problem.kappa * axis.spacing), 1 - a).astype(index.dtype))
    return sizes


def _with_walls(problem: Helmholtz, lattice: Lattice, matter: Matter) -> Matter:
    """Make obstacles of the cells beyond the walls."""
    sides = sides_of(problem.boundary)
    for a in (a for a in (0, 1) if not lattice.wraps[a]):
        cells = np.expand_dims(np.arange(lattice.shape[a] + 1), 1 - a)
        ends = [side.admittance for side in sides[a - 2]] if sides else [0.0, 0.0]
        is_beyond = (cells == 0) | (cells == cells.max())
        admittance = jnp.where(is_beyond, jnp.where(cells == 0, *ends), matter.admittance)
        matter = matter._replace(
            has_field=matter.has_field & ~is_beyond, admittance=admittance.astype(matter.root.dtype)
        )
    return matter


def _across_sides(x: Array) -> Array:
    """Give each side the value that the neighbouring cell has on it."""
    return jnp.stack(
        [jnp.roll(x[2], 1, 1), jnp.roll(x[3], -1, 0), jnp.roll(x[0], -1, 1), jnp.roll(x[1], 1, 0)]
    )


def assembled(problem: Helmholtz, lattice: Lattice, mesh: Mesh, dtype: np.dtype) -> tuple[Taps, Array]:
    """Give the matrix, and its part that m makes on the diagonal. A node with no field has a row of zeros."""
    real = mesh.shifts.dtype
    lines = [lattice.position(jnp.arange(-1, n + 1, dtype=real), a) for a, n in enumerate(lattice.shape)]
    shifts = widened(mesh.shifts, lattice)
    x = _corners(lines[0][:, None] + shifts[0])
    y = _corners(lines[1] + shifts[1])
    ahead = _turned(x, 1) - x, _turned(y, 1) - y
    behind = _turned(x, 3) - x, _turned(y, 3) - y
    facing = behind[0] - ahead[0], behind[1] - ahead[1]
    areas = (ahead[0] * behind[1] - ahead[1] * behind[0]) / 2
    shares = _shares(stop_gradient(areas), _corners(widened(mesh.on_edge, lattice)))
    centroids = x + (ahead[0] + behind[0]) / 3, y + (ahead[1] + behind[1]) / 3
    matter = _with_walls(problem, lattice, matter_at(problem, lattice, *centroids, dtype))
    width, height = _cell_sizes(problem, lattice, matter.root[0])

    tall = height * (1 / width)
    wide = width * (1 / height)

    def product(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """Give the product of the normals to two links, as the layers stretch them."""
        return tall * (a[1] * b[1]) + wide * (a[0] * b[0])

    weights = jnp.where(matter.has_field, shares, 0) * matter.buoyancy
    weights *= flux_correction(problem, lattice, matter, 2 * areas)
    masses = weights * matter.root**2 * (width * height) * areas
    stiffness = weights * (0.25 / jnp.maximum(areas, _FLAT))
    # The mass is halfway between the lumped and the consistent one.
    to_next = masses / 24 + stiffness * product(facing, behind)
    to_last = masses / 24 - stiffness * product(facing, ahead)
    opposite = masses / 24 + stiffness * product(ahead, behind)

    # This pattern of the nodes' values is the one that no linear function has.
    half = jnp.maximum(areas.mean(0), _FLAT)
    hourglass = jnp.array([1, -1, 1, -1], real)[:, None, None] * _turned(areas, 2) / half
    is_whole = (shares[0] == 0.5) & matter.has_field.all(0)
    # In a layer the mass is blended so that each cell has the lattice's own impedance, and reflects nothing.
    blends = [
        jnp.broadcast_to(1 / 4 - (problem.kappa * h * (1 / size)) ** 2 / 6, half.shape).astype(dtype)
        for size, h in zip((width, height), lattice.spacing, strict=True)
    ]
    blend = jnp.stack(blends * 2)
    excess = (blend * weights * product(ahead, ahead)).sum(0) * (0.5 / half)
    excess += masses.sum(0) * (blends[0] * blends[1] - 1 / 48)
    hourglass_weight = jnp.where(is_whole, excess, 0)

    def surface(link: tuple[Array, Array], has_field: Array, admittance: Array) -> Array:
        """Give the integral along links that have a field on this side, and that admittance on the other."""
        parts = [(own * h) ** 2 for own, h in zip(link, lattice.spacing, strict=True)]
        # In a layer a link lies along an axis.
        stretched = parts[0] * (width / lattice.spacing[0]) + parts[1] * (height / lattice.spacing[1])
        length = stretched * lax.rsqrt(parts[0] + parts[1] + 1e-12 * lattice.spacing[1] ** 2)
        return jnp.where(has_field, 1j * admittance * length, 0)

    def on_side(values: Array) -> Array:
        return jnp.where(shares > 0, values, _turned(values, 1))

    admittance = matter.admittance * matter.root * matter.buoyancy
    along_side = surface(ahead, on_side(matter.has_field), _across_sides(on_side(admittance)))
    along_diagonal = surface(facing, matter.has_field & (shares == 1), _turned(admittance, 2))

    sides = to_next + _turned(to_last, 1) + (2 * masses + along_side) * (blend - 1 / 12)
    sides += hourglass_weight * (hourglass * _turned(hourglass, 1))
    diagonals = opposite + hourglass_weight * _turned(hourglass, 1) * _turned(hourglass, 3) / 2
    lumped = (masses.sum(0) - _turned(masses, 2)) / 3
    lumped += (
        along_side + _turned(along_side, 3) + _turned(along_diagonal, 1) + _turned(along_diagonal, 3)
    ) / 2
    sides, diagonals, lumped = opaque(jnp.stack([sides, diagonals, lumped]))
    lumped = lumped[0, 1:, 1:] + lumped[1, :-1, 1:] + lumped[2, :-1, :-1] + lumped[3, 1:, :-1]
    links = Taps.between(
        jnp.zeros_like(lumped),
        sides[0, :, 1:] + sides[2, :, :-1],
        sides[3, 1:] + sides[1, :-1],
        [diagonals[1] + diagonals[3], diagonals[0] + diagonals[2]],
        (lattice.wraps[0], lattice.wraps[1]),
    )
    couplings = list(links.weights)
    # Without m and the surfaces, each row would sum to 0.
    couplings[OFFSETS.index((0, 0))] = lumped - sum(couplings)
    return dataclasses.replace(links, weights=tuple(couplings)), lumped


def _on_one_line(taps: Taps) -> Taps:
    """Sum over the first axis of a 1D problem, whose one node is its own neighbour."""
    sums = [taps.weights[j] + taps.weights[j + 3] + taps.weights[j + 6] for j in range(3)]
    zeros = [jnp.zeros_like(taps.weights[0])] * 3
    return Taps((*zeros, *sums, *zeros), (False, taps.wraps[1]))


def scheme_of(
    problem: Helmholtz, lattice: Lattice, mesh: Mesh, phase: Array | None, dtype: np.dtype
) -> Scheme:
    """Give the matrix with every row scaled to one size, since densities and surfaces differ by far."""
    taps, lumped = assembled(problem, lattice, mesh, dtype)
    taps = _on_one_line(taps) if problem.grid.ndim == 1 else taps
    size = (
        stop_gradient(
            sum(abs(x.real) + abs(x.imag) for x in (lumped, lumped - taps.weights[OFFSETS.index((0, 0))]))
        )
        * 2
    )
    scale = opaque(jnp.where(size > 0, lax.rsqrt(size), 0))
    wide = widened(scale, lattice)
    weights = [x * (scale * shifted(wide, *offset)) for x, offset in zip(taps.weights, OFFSETS, strict=True)]
    weights[OFFSETS.index((0, 0))] += size == 0
    stencil = Stencil(Taps(jax.tree.map(opaque, tuple(weights)), taps.wraps, phase), lumped * scale**2)
    return Scheme(stencil, scale, None, jnp.ones((), scale.dtype))


def unscaled(scheme: Scheme, values: Array) -> Array:
    """Apply the matrix as it was before its rows were scaled."""
    inverse = ratio(1, scheme.scale)
    return scheme.stencil.apply(values * inverse) * inverse
