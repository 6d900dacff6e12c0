"""Scattering in a uniform, unbounded background: the Lippmann–Schwinger equation.

The unknown is `w = L·v` on the grid, less the point sources and plane waves, whose fields are analytic.
It solves `(I + V·L⁻¹) w = g - V·v_incident`, and L⁻¹ is convolution with the Green's function.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.slabs import DeviceSlabs
from jax_oft.lowrank.matrix import as_dense
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.density import Density
from jax_oft.operators.problem import Helmholtz
from jax_oft.space.boundaries import PML, FreeSpace, per_side
from jax_oft.space.domain import domain_of
from jax_oft.space.green import convolve
from jax_oft.space.grid import Grid, slabs_of

# The cells of the PML around the preconditioner, whose reflections only add steps.
_LAYER = 10


class Scatterer(eqx.Module):
    contrast: Array
    multiplier: Array
    # In 2D, the same medium inside a thin PML, whose factors can precondition.
    enclosed: BoundedOperator | None
    slabs: DeviceSlabs | None = eqx.field(static=True, default=None)

    def radiate(self, w: Array) -> Array:
        return convolve(self.multiplier, w, w.shape, self.slabs)

    def evaluate(self, w: Array) -> tuple[Array, Array]:
        """The left-hand side, and the field."""
        v = self.radiate(w)
        return w + self.contrast * v, v

    def apply(self, w: Array) -> Array:
        return self.evaluate(w)[0]


def enclose(problem: Helmholtz, contrast: Array, background: Array) -> BoundedOperator | None:
    if problem.grid.ndim != 2 or slabs_of(problem.grid) is not None:
        return None
    contrast, background, kappa = frozen((contrast, background, problem.kappa))
    domain = domain_of(Grid([n + 2 for n in contrast.shape], problem.grid.spacing), per_side(PML(_LAYER), 2))
    empty = BoundedOperator.on(domain, background, kappa, "compact", contrast.dtype)
    return dataclasses.replace(empty, m=empty.m + domain.pad(jnp.pad(contrast, 1)))


def contrast_of(problem: Helmholtz, dtype: np.dtype) -> Array:
    """V on the grid, with what a density adds."""
    assert isinstance(problem.boundary, FreeSpace)
    m = as_dense(problem.m).astype(dtype)
    if density := Density.of(problem, dtype):
        m += density.potential(problem)
    return jnp.broadcast_to(m - problem.boundary.background.astype(dtype), problem.grid.shape)
