"""Regions as samples on a grid, for the Laplacians that take no mesh."""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import at_once, is_traced, table, to_host
from jax_oft.arrays.products import along, apply_matrix
from jax_oft.model.grid import edge_values
from jax_oft.model.media import indicators
from jax_oft.model.media.metal import GAS, is_metal
from jax_oft.model.media.mixing import Medium, blend
from jax_oft.model.media.regions import Frame, Material, Regions
from jax_oft.model.media.shapes import Box, Disc, Ellipse, Shape
from jax_oft.model.media.soft_bodies import barrier, distances_of, phase_per_cell

# An edge is spread over a Gaussian of this width in cells. Samples half a cell apart then hold all of it.
_BLUR = 0.3


def has_transform(shape: Shape | Array) -> bool:
    """Tell whether its band-limited samples are exact, however thin it is."""
    return not isinstance(shape, Shape) or isinstance(shape, Disc | Ellipse | Box)


def _in_cells(shape: Shape, frame: Frame, parts: int, *, widest: bool = False) -> Array:
    """Give the distance in cells from the shape's edge, at so many points to a cell along each axis.

    With `widest`, the unit is the greatest spacing, in every direction.
    """
    grid = frame.grid
    lines = [jnp.arange(n * parts, dtype=float) / parts + (0.5 / parts - 0.5) for n in grid.shape]
    places = [along(line, a, grid.ndim) for a, line in enumerate(lines)]

    def at(axis: int, offset: float) -> Array:
        return frame.distance(shape, [x + offset * (a == axis) for a, x in enumerate(places)])

    values = at(0, 0.0)
    # Of the two differences along an axis the steeper counts, since the other may cross a sheet's middle.
    slopes = [jnp.maximum(*[(at(a, step) - values) ** 2 for step in (-0.1, 0.1)]) for a in range(grid.ndim)]
    if widest:
        slopes = [x * (max(grid.spacing) / h) ** 2 for x, h in zip(slopes, grid.spacing, strict=True)]
    return values * jax.lax.rsqrt(100 * sum(slopes) + 1e-30 + 1e-12 * values**2)


@eqx.filter_jit
def _in_steps(shape: Shape, frame: Frame) -> Array:
    return _in_cells(shape, frame, 1, widest=True)


def _covered(shape: Shape | Array, frame: Frame) -> Array:
    """Give the share of each cell that the shape covers."""
    return jnp.clip(0.5 - _in_cells(shape, frame, 1), 0, 1) if isinstance(shape, Shape) else shape * 1.0


@eqx.filter_jit
def _band_limited(shape: Shape, frame: Frame) -> Array:
    """Blur the edge so that a finer grid holds it, and undo the blur in what this grid can hold."""
    values = jax.scipy.special.ndtr(-_in_cells(shape, frame, 2) / _BLUR)
    for a, (n, wraps) in enumerate(zip(frame.grid.shape, frame.wraps, strict=True)):
        cells = np.arange(n)[:, None]
        parts = np.arange(2 * n) / 2 - 0.25
        angles = np.fft.fftfreq(n) * 2 * np.pi if wraps else np.arange(n) * np.pi / n
        gains = np.exp((_BLUR * angles) ** 2 / 2) / (2 * n)
        if wraps:
            matrix = np.real(np.exp(1j * cells * angles) * gains @ np.exp(-1j * np.outer(angles, parts)))
        else:
            matrix = (
                np.cos((cells + 0.5) * angles)
                * gains
                * (1 + (angles > 0))
                @ np.cos(np.outer(angles, parts + 0.5))
            )
        values = apply_matrix(table(matrix, values.dtype), values, a)
    return values


def _shares(shape: Shape | Array, frame: Frame) -> Array:
    grid = frame.grid
    if isinstance(shape, Disc):
        return indicators.disc(grid, shape.center, shape.radius, wrap=frame.wraps)
    if isinstance(shape, Ellipse | Box):
        is_turned = grid.ndim > 1 and (is_traced(shape.angle) or bool(shape.angle))
        function, size = (
            (indicators.box, shape.size) if isinstance(shape, Box) else (indicators.ellipse, shape.radii)
        )
        return function(grid, shape.center, size, shape.angle if is_turned else None, wrap=frame.wraps)
    return _band_limited(shape, frame) if isinstance(shape, Shape) else shape * 1.0


def _is_gas(material: Material, densest: float) -> bool:
    return not is_traced(material.density) and bool(np.abs(material.density).max() < GAS * densest)


def _is_soft(material: Material, densest: float, step: PyTree) -> bool:
    """Tell whether it is a soft obstacle, or is known to be a gas or a metal throughout."""
    m, _, admittance = material
    if m is None:
        if is_traced(admittance) or not (np.abs(admittance) > 1e6).all():
            raise ValueError(
                "Hard() and Impedance(z) need a 1D or a 2D grid. In 3D, Soft() is the only obstacle, and a "
                "flat rigid wall is the boundary Neumann()."
            )
        return True
    return _is_gas(material, densest) or (not is_traced(m, step) and bool(is_metal(m, step).all()))


class _Part(NamedTuple):
    """A part of a mixture, with its soft bodies apart."""

    # None if it is soft throughout.
    medium: Medium | None
    # From the nearest soft body, in the grid's widest cells, and None if there is none. See `barrier`.
    distances: PyTree
    skin: PyTree = 0.0


def sample_regions(regions: Regions, frame: Frame, kappa: Array) -> Medium:
    """Give band-limited samples. A soft body, a gas or a metal becomes a barrier."""
    step = phase_per_cell(kappa, frame.grid)
    around = regions.media[0].density
    densest = 0.0 if is_traced(around) else float(np.abs(around).max())

    def of_material(number: int) -> _Part:
        m, density, _ = material = regions.materials[number]
        if not _is_soft(material, densest, abs(step)):
            return _Part(Medium(m, density), None)
        skin = 0.0 if m is None or _is_gas(material, densest) else 1 / (step * jnp.sqrt(-m - 1e-30j))
        return _Part(None, -np.inf, skin)

    def of_branch(number: int, inside: _Part, outside: _Part) -> _Part:
        shape = regions.shapes[number]
        medium = inside.medium or outside.medium
        if inside.medium and outside.medium:
            medium = blend(
                _shares(shape, frame), inside.medium, outside.medium, smooth=None, wrap=frame.wraps
            )
        if inside.distances is None and outside.distances is None:
            return _Part(medium, None)
        edge = _in_steps(shape, frame) if isinstance(shape, Shape) else distances_of(shape * 1.0)
        within, around = (
            np.inf if part.distances is None else jnp.maximum(part.distances, own)
            for part, own in ((inside, edge), (outside, -edge))
        )
        distances = jnp.minimum(within, around)
        # The two sides of an edge may both be soft, and then it is no surface.
        if inside.distances is not None and outside.distances is not None:
            distances = jnp.minimum(distances, jnp.maximum(inside.distances, outside.distances))
        return _Part(medium, distances, jnp.where(within < around, inside.skin, outside.skin))

    medium, distances, skin = regions.fold(of_material, of_branch)
    if medium is None:
        raise ValueError("The medium is opaque throughout. Check its units, or use a finer spacing.")
    return medium if distances is None else Medium(medium.m + barrier(distances, step, skin), medium.density)


def is_cut_off(shape: Shape, frame: Frame) -> Array:
    """Tell whether the shape reaches beyond the grid, or lies off it. A known one is judged at once."""
    if is_traced(shape):
        distances = _in_steps(shape, frame)
    else:
        with at_once():
            distances = to_host(_in_steps(shape, frame))
    return (edge_values(distances).min() < -0.5) | (distances.min() > 2)


@eqx.filter_jit
def averaged(regions: Regions, frame: Frame) -> Medium:
    """Give the mean m and density of each cell, to look at. An obstacle has m = 0."""

    def of_material(number: int) -> Medium:
        m, density, _ = regions.materials[number]
        return Medium(jnp.zeros(()), jnp.mean(regions.media[0].density)) if m is None else Medium(m, density)

    def of_branch(number: int, inside: Medium, outside: Medium) -> Medium:
        share = _covered(regions.shapes[number], frame)
        return jax.tree.map(lambda a, b: a * share + b * (1 - share), inside, outside)

    return regions.fold(of_material, of_branch)
