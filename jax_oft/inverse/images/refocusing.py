"""From secondary sources on the grid to a camera's pixels, through the plane waves that it collects.

By Weyl's expansion the Green's function's forward waves are (i/4π)∫dθ in 2D, and (ik/8π²)∬cos α dα dθ in 3D.
θ is the angle from the camera's axis s towards its rows t, and α the elevation towards its columns. Arrays
here have the axes of the grid at the angle 0: t, s and in 3D the columns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import cos_and_sin
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.constants import table
from jax_oft.arrays.device import rows_at_once
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import apply_matrix, matmul

# The error of the quadrature, which is below that of any grid.
_ACCURACY = 1e-5
# Elevations are taken together while their waves on the grid have up to this many entries, which stay in
# cache.
_CHUNK_ENTRIES = 2**14


class Line(NamedTuple):
    """Evenly spaced points."""

    first: float
    spacing: float
    size: int

    @property
    def points(self) -> np.ndarray:
        return self.first + self.spacing * np.arange(self.size)

    @property
    def reach(self) -> float:
        return np.abs(self.points).max()


class Layout(NamedTuple):
    """All that fixes the shapes."""

    grid: tuple[Line, ...]
    pixels: tuple[Line, ...]
    # The half-angle that the camera collects.
    widest: float
    # The nodes in θ, and in α.
    fan: int
    elevations: int
    # The distance that these nodes were chosen for.
    farthest: float

    @classmethod
    def of(
        cls, grid: Sequence[Line], pixels: Sequence[Line], distance: float, aperture: float, k: float
    ) -> "Layout":
        """Choose the nodes for wavenumbers up to k."""
        widest = math.asin(aperture)
        level = math.hypot(grid[0].reach, grid[1].reach) + math.hypot(pixels[0].reach, distance)
        spatial = math.hypot(level, grid[-1].reach + pixels[-1].reach)
        # The integrand turns by up to k·reach for each radian. Rounding up keeps near wavenumbers on one
        # program.
        fan, elevations = (8 * math.ceil((k * reach * widest / np.pi + 10) / 8) for reach in (level, spatial))
        return cls(tuple(grid), tuple(pixels), widest, fan, elevations, distance)


def _rule(count: int, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and weights of Gauss's rule on ±widest, under Kosloff and Tal-Ezer's map.

    The map evens out the nodes, so fewer are needed.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    beta = 1 / math.cosh(math.log(_ACCURACY) / (2 * count))
    scale = widest / math.asin(beta)
    return scale * np.arcsin(beta * nodes), scale * beta * weights / np.sqrt(1 - (beta * nodes) ** 2)


def _waves(wavenumbers: Array, line: Line) -> tuple[Array, Array]:
    """Give the real and imaginary parts of exp(i·wavenumber·x), with the line's points on a last axis."""
    points = table(line.points, real_dtype(wavenumbers.dtype))
    cos, sin = cos_and_sin(wavenumbers.real[..., None] * points)
    if not jnp.iscomplexobj(wavenumbers):
        return cos, sin
    decay = jnp.exp(-wavenumbers.imag[..., None] * points)
    return cos * decay, sin * decay


def _fan(
    layout: Layout, k: Array, narrowing: Array | float, angle: Array, distance: Array, w: Array
) -> Array:
    """Give the θ integral on the pixels of a row, for sources with the axes (parts, batch, x, y).

    The parts are the real and the imaginary one, since real products are far faster on a CPU.
    """
    theta, weights = (jnp.asarray(x, angle.dtype) * narrowing for x in _rule(layout.fan, layout.widest))
    cos, sin = cos_and_sin(theta)
    cos_lab, sin_lab = cos_and_sin(theta - angle)
    along_x = _waves(-k * sin_lab, layout.grid[0])
    along_y = _waves(-k * cos_lab, layout.grid[1])
    columns = jnp.moveaxis(w, 2, 0).reshape(w.shape[2], -1)
    by_cos, by_sin = (matmul(part, columns).reshape(len(theta), 2, w.shape[1], -1) for part in along_x)
    real = by_cos[:, 0] - by_sin[:, 1]
    imaginary = by_cos[:, 1] + by_sin[:, 0]
    y_cos, y_sin = (part[:, None] for part in along_y)
    spectrum = lax.complex(
        jnp.sum(real * y_cos - imaginary * y_sin, -1), jnp.sum(real * y_sin + imaginary * y_cos, -1)
    )
    spectrum = (spectrum * (weights * jnp.exp(1j * k * distance * cos))[:, None]).T
    parts = jnp.concatenate([spectrum.real, spectrum.imag])
    by_cos, by_sin = (jnp.split(matmul(parts, part), 2) for part in _waves(k * sin, layout.pixels[0]))
    return lax.complex(by_cos[0] - by_sin[1], by_cos[1] + by_sin[0])


def refocus(layout: Layout, k: Array, angle: Array, distance: Array, w: Array) -> Array:
    """Give ∫ G·w on the pixels of one view, where G keeps only the plane waves that the camera collects."""
    volume = math.prod(line.spacing for line in layout.grid)
    if w.ndim == 2:
        [row] = _fan(layout, k, 1.0, angle, distance, jnp.stack([w.real, w.imag])[:, None])
        return row * (volume * 0.25j / np.pi)
    alpha, weights = (x[layout.elevations // 2 :] for x in _rule(layout.elevations, layout.widest))
    # The aperture is a cone, so a higher elevation has a narrower fan.
    narrowing = np.arccos(np.minimum(math.cos(layout.widest) / np.cos(alpha), 1)) / layout.widest
    sine, cosine, narrowing, weights = (
        jnp.asarray(x, angle.dtype) for x in (np.sin(alpha), np.cos(alpha), narrowing, weights)
    )

    def even_and_odd(line: Line) -> Array:
        """The elevations ±α share their fan, and their two exponentials sum to 2(cos·cos' + sin·sin')."""
        phases = k * sine[:, None] * jnp.asarray(line.points, angle.dtype)
        pair = (jnp.cos(phases), jnp.sin(phases)) if jnp.iscomplexobj(phases) else cos_and_sin(phases)
        return jnp.stack(pair, 1).reshape(-1, line.size)

    layers = apply_matrix(even_and_odd(layout.grid[2]), jnp.moveaxis(w, 2, 0), 0)
    layers = layers.reshape(len(alpha), 2, *w.shape[:2])

    def elevation(part: tuple[Array, Array, Array]) -> Array:
        cosine, narrowing, layer = part
        return _fan(layout, k * cosine, narrowing, angle, distance, jnp.stack([layer.real, layer.imag]))

    chunk = rows_at_once(layout.fan * w.shape[1], cpu_entries=_CHUNK_ENTRIES)
    rows = map_chunks(elevation, (cosine, narrowing, layers), chunk) * (2 * weights * cosine)[:, None, None]
    image = apply_matrix(even_and_odd(layout.pixels[1]).T, rows.reshape(-1, rows.shape[-1]), 0).T
    return image * (volume * k * 0.125j / np.pi**2)
