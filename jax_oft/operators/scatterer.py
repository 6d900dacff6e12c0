"""Scattering in a uniform, unbounded background: the Lippmann–Schwinger equation.

The unknown is `w = L·v` on the grid, less the point sources and plane waves, whose fields are analytic.
It solves `(I + V·L⁻¹) w = g - V·v_incident`, and L⁻¹ is convolution with the Green's function.
"""

import equinox as eqx
from jaxtyping import Array

from jax_oft.space.green import convolve


class Scatterer(eqx.Module):
    contrast: Array
    multiplier: Array

    def radiate(self, w: Array) -> Array:
        return convolve(self.multiplier, w, w.shape)

    def apply(self, w: Array) -> Array:
        return w + self.contrast * self.radiate(w)
