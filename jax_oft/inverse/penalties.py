"""Penalties on the medium. Lengths count in grid widths, so a weight does not depend on the spacing."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.arithmetic import squared
from jax_oft.space.grid import Grid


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


class AdaptivePenalty(eqx.Module):
    """A penalty whose weight follows what the fit has found so far."""

    @abc.abstractmethod
    def __call__(self, m: Array, grid: Grid) -> Array: ...

    @abc.abstractmethod
    def adapted(self, earlier_misfits: Sequence[float], frequencies: int) -> "AdaptivePenalty":
        """The penalty for a stage of this many frequencies, after stages that ended with these misfits."""
