"""What is expected of a small object."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import squared
from jax_oft.inverse.penalties import AdaptivePenalty, TotalVariation
from jax_oft.model.grid import Grid

# A misfit above this is a failed fit rather than noise.
_MOST_NOISE = 0.06
# How much more absorption and its roughness count than the roughness of the whole.
_ABSORPTION = 4.5


class NoisePrior(AdaptivePenalty):
    """Flat regions and little absorption, weighted by the misfit that no medium explains.

    Faults of calibration otherwise turn into rings and absorbing spots. `noise` is set for a stage that
    joins frequencies, from what they reached alone, so clean data feel next to nothing.
    """

    noise: Array
    background: complex = eqx.field(static=True)

    def __call__(self, m: Array, grid: Grid) -> Array:
        contrast = m - self.background
        lossy = jnp.mean(jnp.sqrt(contrast.imag**2 + 1e-6)) / jnp.mean(jnp.sqrt(squared(contrast) + 1e-4))
        rough, spotty = (jnp.log1p(TotalVariation(1.0, s)(x, grid)) for x, s in ((m, 1.0), (m.imag, 0.1)))
        return self.noise * (rough + _ABSORPTION * (lossy + spotty))

    def adapted(self, earlier_misfits: Sequence[float], frequencies: int) -> "NoisePrior":
        if frequencies == 1 or not earlier_misfits:
            return self
        return NoisePrior(jnp.zeros(()) + min(float(np.mean(earlier_misfits)), _MOST_NOISE), self.background)
