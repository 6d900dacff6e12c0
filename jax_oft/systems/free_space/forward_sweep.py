"""Forward scattering of a plane wave, summed in one sweep through the planes of the grid.

With χ = κ²(m - m₀), the transform F within a plane, and c the cosine of the incident angle, each plane does

    ψ = F⁻¹(s·W·ih/2k_z)                      the field that the earlier planes have scattered
    w = χ'·(v_incident + ψ)/(1 - iχ'h/4kc)    its own source, with χ' = χ·(1 - χ/4k²c²)
    s ← (s + F w)·exp(i·k_z·h)

The quotient is the paper's rotation, so a lossless plane keeps the power. W removes the waves that run along
the planes, which no sweep can follow.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import reciprocal
from jax_oft.arrays.constants import opaque, table
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import outer_product, outer_sum
from jax_oft.model.domain import fast_length
from jax_oft.model.grid import Grid, axes_of

# W rises from 0 to 1 between these values of k_z/k.
_GRAZING = 0.1
_FORWARD = 0.35
# Each side of a plane has at least this many absorbing cells, and this share of its width.
_LAYER_CELLS = 10
_LAYER_SHARE = 0.08
# A wave at 45° falls by the exponential of this as it crosses both layers, from one side into the other.
_LAYER_DECAY = 5.0


def _padding(size: int) -> tuple[int, int]:
    spare = fast_length(size + 2 * max(_LAYER_CELLS, round(_LAYER_SHARE * size))) - size
    return spare // 2, spare - spare // 2


def _absorption(size: int, spacing: float) -> np.ndarray:
    """Give the rate of decay along the sweep, on a padded axis."""
    low, high = _padding(size)
    profile = np.r_[np.arange(low, 0, -1) / low, np.zeros(size), np.arange(1, high + 1) / high] ** 2
    return profile * _LAYER_DECAY / (profile.sum() * spacing)


def _along_axis(grid: Grid, axis: int, chi: Array, k: Array, direction: Array) -> Array:
    real = real_dtype(chi.dtype)
    h = grid.spacing[axis]
    across = [a for a in range(grid.ndim) if a != axis]
    paddings = [_padding(grid.shape[a]) for a in across]
    inside = tuple(slice(low, -high) for low, high in paddings)
    frequencies = [
        2 * np.pi * np.fft.fftfreq(grid.shape[a] + sum(padding), grid.spacing[a])
        for a, padding in zip(across, paddings, strict=True)
    ]
    squares = outer_sum([table(x**2, real) for x in frequencies])
    # The floor keeps the root's derivative finite where W is 0 anyway.
    k_z = jnp.sqrt(
        jnp.where(squares < (1 - _GRAZING**2 / 4) * (k**2).real, k**2 - squares, _GRAZING**2 / 4 * k**2) + 0j
    )
    rise = jnp.clip(((k_z / k).real - _GRAZING) / (_FORWARD - _GRAZING), 0, 1)
    emission = opaque(rise**2 * (3 - 2 * rise) * (0.5j * h) / k_z)
    advance = opaque(jnp.exp(1j * h * k_z))
    rates = outer_sum([table(_absorption(grid.shape[a], grid.spacing[a]), real) for a in across])
    # A layer is a lossy medium that only the scattered field feels. It takes no more than a plane can give.
    absorber = opaque(1j * k.real * jnp.tanh(rates * h) / h)

    waves = [jnp.exp(1j * k * direction[a] * jnp.asarray(x, real)) for a, x in enumerate(axes_of(grid, np))]
    front = opaque(outer_product([waves[a] for a in across]))
    normal = k * jnp.abs(direction[axis])
    planes = jnp.moveaxis(chi, axis, 0)
    phases = waves[axis]
    backwards = direction[axis] < 0

    def in_order(x: Array) -> Array:
        return jnp.where(backwards, x[::-1], x)

    def step(spectrum: Array, plane: tuple[Array, Array]) -> tuple[Array, Array]:
        chi, phase = plane
        scattered = jnp.fft.ifftn(spectrum * emission)
        chi = chi * (1 - chi * reciprocal(4 * normal**2))
        response = chi * reciprocal(1 - chi * (0.25j * h * reciprocal(normal)))
        source = response * (phase * front + scattered[inside])
        return (spectrum + jnp.fft.fftn(jnp.pad(source, paddings) + absorber * scattered)) * advance, source

    start = jnp.zeros(emission.shape, emission.dtype)
    _, sources = lax.scan(step, start, (in_order(planes), in_order(phases)))
    return jnp.moveaxis(in_order(sources), 0, axis)


def forward_scattering(
    grid: Grid,
    contrast: Array,
    kappa: Array,
    background: Array,
    direction: Array,
    axes: Sequence[int] | None = None,
) -> Array:
    """Give the unknown of the Lippmann–Schwinger equation for one plane wave, with no backscattering.

    It sweeps along whichever of `axes` is nearest to the direction, by default of all.
    """
    axes = range(grid.ndim) if axes is None else axes
    # In cells, since in the user's unit the powers of k may leave the range of single precision.
    cell = grid.spacing[0]
    grid = Grid(grid.shape, np.divide(grid.spacing, cell), np.divide(grid.origin, cell))
    kappa = kappa * cell
    k = kappa * jnp.sqrt(background)
    direction = direction.astype(kappa.dtype)
    sweeps = [functools.partial(_along_axis, grid, axis) for axis in axes]
    nearest = jnp.argmax(jnp.abs(direction[np.array(axes)]))
    return lax.switch(nearest, sweeps, contrast * kappa**2, k, direction) * (-1 / kappa**2)
