"""Scattering in a uniform, unbounded background: the Lippmann–Schwinger equation.

The unknown is `w = L·v` on the grid, less the point sources and plane waves, whose fields are analytic.
It solves `(I + V·L⁻¹) w = g - V·v_incident`, and L⁻¹ is convolution with the Green's function.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.slabs import DeviceSlabs
from jax_oft.linalg.operator import Transpose
from jax_oft.lowrank.matrix import as_dense
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.density import Density
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import Radiation
from jax_oft.space.boundaries import PML, FreeSpace, per_side
from jax_oft.space.domain import Domain, domain_of
from jax_oft.space.grid import Grid, slabs_of

# The cells of the PML around the preconditioner, whose reflections only add steps.
_LAYER = 10


class Scatterer(eqx.Module):
    contrast: Array
    radiation: Radiation

    @property
    def slabs(self) -> DeviceSlabs | None:
        return slabs_of(self.radiation.grid)

    def field(self, w: Array) -> Array:
        return self.radiation.radiate(w)

    def evaluate(self, w: Array) -> tuple[Array, Array]:
        """The left-hand side, and the field."""
        v = self.field(w)
        return w + self.contrast * v, v

    def apply(self, w: Array) -> Array:
        return self.evaluate(w)[0]

    def transpose(self) -> Transpose:
        """`(I + L⁻¹V) y = c` has the solution `c - L⁻¹w`, where w solves the forward equation for `V·c`."""
        return Transpose(self, source=lambda c: self.contrast * c, answer=lambda c, field: c - field)

    @property
    def enclosure(self) -> Domain | None:
        """In 2D, the grid with a rim of the background, inside a thin PML."""
        grid = self.radiation.grid
        if grid.ndim != 2 or self.slabs is not None:
            return None
        return domain_of(Grid([n + 2 for n in grid.shape], grid.spacing), per_side(PML(_LAYER), 2))

    @property
    def margins(self) -> list[tuple[int, int]]:
        """From the grid to its enclosure."""
        assert self.enclosure is not None
        return [(axis.padding[0] + 1, axis.padding[1] + 1) for axis in self.enclosure.axes]

    def enclosed(self) -> BoundedOperator:
        """The same medium in that enclosure, whose factors can precondition."""
        assert self.enclosure is not None
        radiation, contrast = self.radiation, self.contrast
        empty = BoundedOperator.on(
            self.enclosure, radiation.background, radiation.kappa, "compact", contrast.dtype
        )
        return dataclasses.replace(empty, m=empty.m + namespace(contrast).pad(contrast, self.margins))


def contrast_of(problem: Helmholtz, dtype: np.dtype) -> Array:
    """V on the grid, with what a density adds."""
    assert isinstance(problem.boundary, FreeSpace)
    m = as_dense(problem.m).astype(dtype)
    if density := Density.of(problem, dtype):
        m += density.potential(problem.kappa, problem.laplacian)
    return jnp.broadcast_to(m - problem.boundary.background.astype(dtype), problem.grid.shape)
