"""Bloch phases. The operator acts on the periodic part of a field, `p = v·exp(-i·wavenumber·x)`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import in_precision, real_dtype
from jax_oft.arrays.products import along
from jax_oft.model.boundaries import bloch_wavenumbers
from jax_oft.model.grid import Grid
from jax_oft.model.problem import Helmholtz


def wrapped(angle: Array, period: float = 2 * np.pi) -> Array:
    """Bring the angle within half a period of 0."""
    return angle - period * namespace(angle).round(stop_gradient(angle).real / period)


class Bloch(NamedTuple):
    """The Bloch phase of a field between periodic sides.

    With no phase, each method gives back what it was given.
    """

    grid: Grid
    # For each axis that has one, the phase from one sample to the next. Of those that say the same, it is the
    # least, which keeps p as smooth as v.
    phases: dict[int, Array]

    @classmethod
    def of(cls, problem: Helmholtz, dtype: np.dtype) -> "Bloch":
        grid = problem.grid
        phases = {}
        for a, wavenumber in bloch_wavenumbers(problem.boundary).items():
            phases[a] = in_precision(wrapped(wavenumber * grid.spacing[a], 2 * np.pi / grid.shape[a]), dtype)
        return cls(grid, phases)

    def field(self, p: Array, sign: int = 1) -> Array:
        """Give v, on the grid or on the whole domain. Leading axes are a batch."""
        for a, phase in self.phases.items():
            samples = jnp.arange(self.grid.shape[a], dtype=real_dtype(phase.dtype))
            p = p * along(jnp.exp(sign * 1j * phase * samples), a, self.grid.ndim)
        return p

    def periodic_part(self, v: Array) -> Array:
        return self.field(v, -1)

    def at(self, values: Array, points: Float[Array, "*count d"], sign: int = 1) -> Array:
        """Do as `field`, for values of p at these points."""
        for a, phase in self.phases.items():
            cells = (points[..., a] - self.grid.origin[a]) / self.grid.spacing[a]
            values = values * jnp.exp(sign * 1j * phase * cells).astype(jnp.result_type(values, 1j))
        return values
