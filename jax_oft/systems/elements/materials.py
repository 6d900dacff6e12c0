"""What the elements find at a position: a medium, or an obstacle with its surface admittance."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.model.boundaries import background_of, sides_of
from jax_oft.model.elements import FEWEST_POINTS, gas_density
from jax_oft.model.grid import edge_values
from jax_oft.model.media.metal import is_opaque
from jax_oft.model.media.regions import Material, sides_at
from jax_oft.model.mesh import Lattice
from jax_oft.model.problem import Helmholtz, elements_of

# Where a wave falls by the exponential of this within a step, only the surface of a material counts.
_OPAQUE_DECAY = 1.5


class Matter(NamedTuple):
    """What lies at some positions. An obstacle has the index and the density of the medium beside it."""

    # The index √m, and 1/ρ.
    root: Array
    buoyancy: Array
    # Whether there is a field. Where there is none, ∂v/∂n = i·κ·index·admittance·v on the surface.
    has_field: Array
    admittance: Array


def _of_medium(m: Array, density: Array, step: Array, gas: Array | float, dtype: jnp.dtype) -> Matter:
    """Describe a medium as the elements see it.

    A metal is an obstacle whose admittance is its own, which is Leontovich's condition.

    So is a gas whose waves the lattice does not resolve, since they would resonate at the wrong frequencies.
    """
    m = m.astype(dtype)
    is_unresolved = abs(stop_gradient(m)) * step**2 > (2 * np.pi / FEWEST_POINTS) ** 2
    is_obstacle = is_opaque(stop_gradient(m), step, _OPAQUE_DECAY) | (is_unresolved & (abs(density) < gas))
    # The root's cut is turned away from the negative axis, and the floor keeps its derivative finite.
    index = (1 + 1j) / 2**0.5 * jnp.sqrt(-1j * m + 1e-20)
    return Matter(index, 1 / density.astype(dtype), ~is_obstacle, is_obstacle.astype(dtype))


def background_matter(problem: Helmholtz, dtype: jnp.dtype) -> Matter:
    """Give what surrounds the grid in `FreeSpace`."""
    density = elements_of(problem).regions.media[0].density
    density = jnp.mean(edge_values(density)) if density.ndim else density
    return _of_medium(background_of(problem.boundary), density, jnp.zeros(()), 0.0, dtype)


def matter_at(problem: Helmholtz, lattice: Lattice, x: Array, y: Array, dtype: jnp.dtype) -> Matter:
    """Look at these positions on the lattice, at one frequency. Each result has their shape."""
    regions = elements_of(problem).regions
    frame = lattice.frame
    places = lattice.places(*stop_gradient((x, y)))
    sides = sides_at(stop_gradient(regions), frame, places)
    step = stop_gradient(problem.kappa) * max(lattice.spacing)
    gas = gas_density(regions)

    def select(flags: Array, first: Matter, second: Matter) -> Matter:
        return jax.tree.map(functools.partial(jnp.where, flags), first, second)

    def of_material(number: int) -> tuple[Matter, Array]:
        """Also tell whether its index and density are known."""
        m, density, admittance = material = regions.materials[number]
        if m is None:
            one = jnp.ones((), dtype)
            return Matter(one, one, one == 0, frame.sample(admittance, places).astype(dtype)), one == 0
        own = jax.tree.map(lambda x: frame.sample(x, places), _of_medium(m, density, step, gas, dtype))
        if _is_surrounded(problem, material):
            sizes = zip(places, frame.grid.shape, strict=True)
            on_grid = functools.reduce(jnp.logical_and, [abs(x - (n - 1) / 2) < n / 2 for x, n in sizes])
            own = select(on_grid, own, background_matter(problem, dtype))
        return own, jnp.ones((), bool)

    def of_branch(
        shape: int, inside: tuple[Matter, Array], outside: tuple[Matter, Array]
    ) -> tuple[Matter, Array]:
        own = select(sides[shape], inside[0], outside[0])
        donor = select((sides[shape] & inside[1]) | ~outside[1], inside[0], outside[0])
        return own._replace(root=donor.root, buoyancy=donor.buoyancy), inside[1] | outside[1]

    found, _ = regions.fold(of_material, of_branch)
    return jax.tree.map(lambda value: jnp.broadcast_to(value, places[0].shape), found)


def _is_surrounded(problem: Helmholtz, material: Material) -> bool:
    """Tell whether the material ends with the grid, as the outermost one does in `FreeSpace`."""
    return not sides_of(problem.boundary) and material is elements_of(problem).regions.materials[0]


def flux_correction(problem: Helmholtz, lattice: Lattice, matter: Matter, size: Array | float = 1.0) -> Array:
    """Give the factor on the matrix of an element, whose size is this share of a cell's.

    Without it a wave would carry too little power, and so reflect where the size or the material changes.
    """
    mean_square = sum(h**2 for h in lattice.spacing) / 2
    return 1 + matter.root**2 * (problem.kappa**2 * size**2 * (mean_square / 12)).astype(matter.root.dtype)
