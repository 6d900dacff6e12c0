"""Penalties on the medium. Lengths count in grid widths, so a weight does not depend on the spacing."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import Numbers, all_positive, as_inexact, as_positive
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.constants import is_traced, to_device
from jax_oft.model.grid import Grid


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
    """The penalty `weight·mean(√(|∇m|² + smoothing²) - smoothing)`, which favours flat regions with edges.

    Args:
        weight: Its factor in the loss.
        smoothing: The size of gradient below which the penalty is quadratic.
    """

    weight: float = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)

    def __init__(self, weight: float, smoothing: float = 1.0) -> None:
        self.weight = _weight(weight)
        self.smoothing = as_positive(smoothing, "smoothing")

    def __call__(self, m: Array, grid: Grid) -> Array:
        return self.weight * jnp.mean(jnp.sqrt(_squared_slope(m, grid) + self.smoothing**2) - self.smoothing)


class Smoothness(eqx.Module):
    """The penalty `weight·mean(|∇m|²)`.

    Args:
        weight: Its factor in the loss.
    """

    weight: float = eqx.field(static=True)

    def __init__(self, weight: float) -> None:
        self.weight = _weight(weight)

    def __call__(self, m: Array, grid: Grid) -> Array:
        return self.weight * jnp.mean(_squared_slope(m, grid))


class MovablePenalty(eqx.Module):
    """A penalty that can take part in a fit to made-up data."""

    @abc.abstractmethod
    def moved(self, prior: np.ndarray, truth: np.ndarray) -> "MovablePenalty":
        """Give it for a fit that expects the medium `prior`, and whose data come from the medium `truth`."""


class Tikhonov(MovablePenalty):
    """The penalty `weight·mean(|length²·Δd|² + damping·|d|²)` on the relative change `d = m/reference - 1`.

    It keeps a fit near a reference medium where the data say little, and leaves the reference's own gradients
    and edges alone. It does not act on a density.

    Args:
        weight: Its factor in the loss.
        reference: The m to stay near.
        length: The scale below which a change counts as rough. By default it is the spacing.
        damping: The weight of the change itself, beside that of its roughness.

    Examples:
        >>> reference = jnp.arange(1.0, 5.0)
        >>> round(float(Tikhonov(2.0, reference)(1.1 * reference, Grid(4, 1.0))), 4)
        0.001
    """

    weight: Array
    reference: Array
    length: Array | None
    damping: float = eqx.field(static=True)

    def __init__(
        self, weight: Numbers, reference: Numbers, length: Numbers | None = None, damping: float = 0.05
    ) -> None:
        self.weight = as_inexact(weight, "weight", real=True)
        self.reference = as_inexact(reference, "reference")
        self.length = None if length is None else as_inexact(length, "length", real=True)
        self.damping = _weight(damping)
        if not is_traced(self.weight, self.reference):
            _weight(float(self.weight))
            all_positive(np.abs(np.asarray(self.reference)).min(), "|reference|")

    def __call__(self, m: Array, grid: Grid) -> Array:
        if self.reference.shape not in ((), m.shape):
            raise ValueError(
                f"reference must be a number or have the shape {m.shape}, not {self.reference.shape}."
            )
        change = m / self.reference - 1
        length = max(grid.spacing) if self.length is None else self.length
        curvature = jnp.zeros_like(change)
        for a, h in enumerate(grid.spacing):
            wide = jnp.pad(change, [(1, 1) if b == a else (0, 0) for b in range(m.ndim)], "edge")
            curvature += jnp.diff(wide, 2, a) * (length / h) ** 2
        return self.weight * jnp.mean(squared(curvature) + self.damping * squared(change))

    def moved(self, prior: np.ndarray, truth: np.ndarray) -> "Tikhonov":
        reference = np.where(prior == 0, 1, prior if jnp.iscomplexobj(self.reference) else np.real(prior))
        return eqx.tree_at(lambda own: own.reference, self, to_device(reference.astype(self.reference.dtype)))


class AdaptivePenalty(eqx.Module):
    """A penalty whose weight follows what the fit has found so far."""

    @abc.abstractmethod
    def __call__(self, m: Array, grid: Grid) -> Array: ...

    @abc.abstractmethod
    def adapted(self, earlier_misfits: Sequence[float], frequencies: int) -> "AdaptivePenalty":
        """Adapt the penalty to a stage of this many frequencies, after stages with these last misfits."""
