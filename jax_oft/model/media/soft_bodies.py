"""Soft bodies on samples, for 3D, where there are no elements.

A barrier of negative m rises over a few cells. Its profile was fitted to the modes of slabs and of discs, so
that the waves see a free surface within a hundredth of a cell of the edge, wherever that lies in its cell.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.constants import to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.model.grid import Grid, edge_values
from jax_oft.model.media.metal import GAS, has_walls, is_metal, partial_cells

# At d cells outside the edge, -m·(κh)² is `_HEIGHT·((_FOOT - d)/_WIDTH)^_POWER`, up to that height.
_HEIGHT = 10.0
_FOOT = 2.239
_WIDTH = 2.625
_POWER = 5.801
# `distances_of` leaves an edge as blurred as a Gaussian of this width in cells would.
_BLUR = 0.58


def is_barrier(m: np.ndarray, step: Array | float) -> bool:
    """Tell whether this 3D medium has a negative m, but none beyond that of a barrier."""
    return bool(np.real(m).min() < 0 and np.max(np.abs(m) - np.real(m)) * step**2 < 2.2 * _HEIGHT)


def phase_per_cell(kappa: Array, grid: Grid) -> Array:
    """Give κh, with any axis of frequencies in front of the grid's."""
    return kappa.reshape(kappa.shape + (1,) * kappa.ndim * grid.ndim) * max(grid.spacing)


def barrier(distances: Array, step: Array, skin: PyTree = 0.0) -> Array:
    """Give what a body adds to m, from the distances to its edge in cells.

    `skin` is the complex depth in cells at which a metal's field would pass through 0.
    """
    rise = jnp.clip((_FOOT - distances - jnp.real(skin)) / _WIDTH, 0, 1)
    loss = jnp.where(rise < 1, _POWER / _WIDTH * jnp.imag(skin), 0)
    return _HEIGHT * rise ** (_POWER - 1) * (1j * loss - rise) / step**2


@jax.jit
def distances_of(shares: Array) -> Array:
    """Give the distance in cells from the edge of a body, which covers these shares of the cells."""

    def blurred(x: Array) -> Array:
        for a in range(x.ndim):
            wide = jnp.moveaxis(jnp.pad(x, [(int(a == b),) * 2 for b in range(x.ndim)], "edge"), a, 0)
            x = jnp.moveaxis(wide[2:] + 2 * wide[1:-1] + wide[:-2], 0, a) / 4
        return x

    # One blur alone would move a curved edge towards its centre.
    once = blurred(shares)
    distances = -_BLUR * jax.scipy.special.ndtri(jnp.clip(2 * once - blurred(once), 1e-5, 1 - 1e-5))
    return jnp.where(shares > 0.99, jnp.minimum(distances, -0.25), distances)


def with_soft_cells(
    m: Array, density: Array | None, grid: Grid, kappa: Array, *, in_free_space: bool
) -> tuple[Array, Array | None]:
    """Put a barrier in the place of each gas or metal in known samples.

    Thin walls would leak, and are left as they are.
    """
    known, steps = to_host(stop_gradient((m, abs(phase_per_cell(kappa, grid)))))
    top = np.broadcast_to(known[steps.argmax()] if known.ndim > grid.ndim else known, grid.shape)
    if has_walls(top, steps.max(), in_free_space=in_free_space):
        return m, density
    cells = partial_cells(top, steps.max())
    lightest, densest = top.ravel()[cells.lightest], top.ravel()[cells.densest]
    is_within = np.asarray(is_metal(top, steps.max())) | cells.is_on_edge & (top != lightest)
    highest = m[steps.argmax()] if m.ndim > grid.ndim else m
    shares = jnp.where(
        cells.is_on_edge, ratio(highest - lightest, jnp.asarray(densest - lightest)).real, is_within
    )
    if density is not None and density.ndim:
        sizes = np.abs(to_host(stop_gradient(density))).reshape(-1, *grid.shape)[0]
        around = np.median(np.asarray(edge_values(sizes)))
        is_gas = sizes < GAS * around
        shares = jnp.where(is_gas, 1, shares)
        density = jnp.where(is_gas, around, density)
        is_within |= is_gas
    if is_within.all():
        return m, density
    m = m.reshape(*m.shape[: -grid.ndim], -1)[..., nearest_outside(is_within)] if m.ndim else m
    return m + barrier(distances_of(shares), phase_per_cell(kappa, grid)), density


def nearest_outside(flags: np.ndarray) -> np.ndarray:
    """Give each cell the flat index of the nearest one that is not flagged."""
    index = scipy.ndimage.distance_transform_edt(flags, return_distances=False, return_indices=True)
    return np.asarray(np.ravel_multi_index(tuple(np.asarray(index)), flags.shape))
