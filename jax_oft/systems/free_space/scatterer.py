"""Scattering in a uniform, unbounded background: the Lippmann–Schwinger equation.

The unknown is `w = L·v` on the grid, less the point sources and plane waves, whose fields are analytic.
It solves `(I + V·L⁻¹) w = g - V·v_incident`, and L⁻¹ is convolution with the Green's function.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import namespace
from jax_oft.linalg.elimination import Levels
from jax_oft.linalg.krylov import Operator
from jax_oft.linalg.operator import Transpose
from jax_oft.model.boundaries import PML, background_of, per_side
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.grid import Grid
from jax_oft.model.problem import Helmholtz
from jax_oft.systems.bounded.factors import SchemeFactors
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.bounded.stencil import Stencil
from jax_oft.systems.density import Density
from jax_oft.systems.free_space.radiation import Radiation
from jax_oft.transform.low_rank import as_dense

# The cells of the PML around the preconditioner, whose reflections only add steps.
_LAYER = 10


def enclosure_of(grid: Grid) -> Domain:
    """Give a 2D grid a rim of the background, inside a thin PML."""
    return domain_of(Grid([n + 2 for n in grid.shape], grid.spacing), per_side(PML(_LAYER), 2))


class Scatterer(eqx.Module):
    """The operator `I + V·L⁻¹` of the Lippmann–Schwinger equation."""

    contrast: Array
    radiation: Radiation

    def field(self, w: Array) -> Array:
        return self.radiation.radiate(w)

    def evaluate(self, w: Array) -> tuple[Array, Array]:
        """Give the left-hand side, and the field."""
        v = self.field(w)
        return w + self.contrast * v, v

    def apply(self, w: Array) -> Array:
        return self.evaluate(w)[0]

    def transpose(self) -> Transpose:
        """Express the transposed equation by the forward one.

        `(I + L⁻¹V) y = c` has the solution `c - L⁻¹w`, where w solves the forward equation for `V·c`.
        """
        return Transpose(self, source=lambda c: self.contrast * c, answer=lambda c, field: c - field)

    @property
    def margins(self) -> list[tuple[int, int]]:
        """The cells between the grid and its enclosure, at both ends of each axis."""
        return [(axis.padding[0] + 1, axis.padding[1] + 1) for axis in enclosure_of(self.radiation.grid).axes]

    def enclosed(self) -> BoundedOperator:
        """Give the same medium in that enclosure, whose factors can precondition."""
        radiation = self.radiation
        contrast = self.contrast
        empty = BoundedOperator.on(
            enclosure_of(radiation.grid), radiation.background, radiation.kappa, "compact", contrast.dtype
        )
        return dataclasses.replace(empty, m=empty.m + namespace(contrast).pad(contrast, self.margins))


class EnclosedFactors(SchemeFactors):
    """The factors that precondition a `Scatterer`.

    They use `(I + V·L⁻¹)⁻¹ = I - V·A⁻¹`, with A⁻¹ from the same medium inside a thin PML.
    """

    @property
    def steps_in_single(self) -> bool:
        # A resonant object needs one long cycle, which single precision would cut short.
        return False

    def stencil_of(self, operator: PyTree) -> Stencil:
        return super().stencil_of(operator.enclosed())

    def inverse(self, operator: Scatterer, ready: Levels) -> Operator:  # pyright: ignore[reportIncompatibleMethodOverride]
        inverse = super().inverse(operator.enclosed(), ready)
        margins = [(0, 0), *operator.margins]
        inside = (..., *[slice(low, -high) for low, high in operator.margins])
        return lambda r: r - operator.contrast * inverse(namespace(r).pad(r, margins))[inside]


def contrast_of(problem: Helmholtz, dtype: np.dtype) -> Array:
    """Give the contrast V on the grid, with what a density adds."""
    m = as_dense(problem.m).astype(dtype)
    if density := Density.of(problem, dtype):
        m += density.potential(problem.kappa, problem.laplacian)
    return jnp.broadcast_to(m - background_of(problem.boundary).astype(dtype), problem.grid.shape)
