"""Penalties on the medium. Lengths count in grid widths, so a weight does not depend on the spacing."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.arithmetic import squared
from jax_oft.space.grid import Grid

T = TypeVar("T")
# A misfit above this is a failed fit rather than noise.
_MOST_NOISE = 0.06
# How much more absorption and its roughness count than the roughness of the whole.
_ABSORPTION = 4.5


def _squared_slope(m: Array, grid: Grid) -> Array:
    width = (grid.cell_volume * m.size) ** (1 / grid.ndim)
    slopes = [
        jnp.diff(m, axis=a, append=m.take(jnp.array([-1]), a)) * (width / h)
        for a, h in enumerate(grid.spacing)
    ]
    return sum((squared(slope) for slope in slopes[1:]), squared(slopes[0]))


def _weight(weight: float) -> float:
    return 0.0 if weight == 0 else as_positive(weight, "weight")


class TotalVariation(eqx.Module):
    """`weight·mean(√(|∇m|² + smoothing²) - smoothing)`, which favours flat regions with sharp edges."""

    weight: float = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)

    def __init__(self, weight: float, smoothing: float = 1.0) -> None:
        self.weight, self.smoothing = _weight(weight), as_positive(smoothing, "smoothing")

    def __call__(self, m: Array, grid: Grid) -> Array:
        return self.weight * jnp.mean(jnp.sqrt(_squared_slope(m, grid) + self.smoothing**2) - self.smoothing)


class Smoothness(eqx.Module):
    """`weight·mean(|∇m|²)`."""

    weight: float = eqx.field(static=True)

    def __init__(self, weight: float) -> None:
        self.weight = _weight(weight)

    def __call__(self, m: Array, grid: Grid) -> Array:
        return self.weight * jnp.mean(_squared_slope(m, grid))


class NoisePrior(eqx.Module):
    """Flat regions and little absorption, weighted by the misfit that no medium explains.

    Faults of calibration otherwise turn into rings and absorbing spots. `fit` sets `noise` for a stage that
    joins frequencies, from what they reached alone, so clean data feel next to nothing.
    """

    noise: Array
    background: complex = eqx.field(static=True)

    def __call__(self, m: Array, grid: Grid) -> Array:
        contrast = m - self.background
        lossy = jnp.mean(jnp.sqrt(contrast.imag**2 + 1e-6)) / jnp.mean(jnp.sqrt(squared(contrast) + 1e-4))
        rough, spotty = (jnp.log1p(TotalVariation(1.0, s)(x, grid)) for x, s in ((m, 1.0), (m.imag, 0.1)))
        return self.noise * (rough + _ABSORPTION * (lossy + spotty))


def with_noise(tree: T, noise: float) -> T:
    def is_prior(x: Any) -> bool:
        return isinstance(x, NoisePrior)

    level = jnp.zeros(()) + min(noise, _MOST_NOISE)
    return jax.tree.map(
        lambda x: NoisePrior(level, x.background) if is_prior(x) else x, tree, is_leaf=is_prior
    )
