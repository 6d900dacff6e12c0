"""Vibrating surfaces, and the point sources that stand for them on a grid."""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy
from jaxtyping import Array, Float

from jax_oft.arrays.arguments import Numbers, all_positive, as_finite
from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.constants import is_traced, namespace, table, to_host
from jax_oft.model.grid import Grid, diameter_of
from jax_oft.model.sources import (
    Emitters,
    Source,
    Surfaces,
    common_batch,
    emitters_at,
    feeds_of,
    no_emitters,
    surfaces_of,
    unit_vectors,
)

# Rings of points for each cell of the radius, and points for each cell of a ring. No gap is then much wider
# than a cell, so the points leave no ripple that the grid could show.
_RINGS_PER_CELL = 1.5
_POINTS_PER_CELL = 0.95
# One that is wider than both so many cells and so many whole grids is in another unit.
_MOST_CELLS = 2000
_MOST_GRIDS = 8


def _geometry(values: Numbers, name: str) -> Array:
    """Give the coordinates in NumPy's double precision, unless it is traced."""
    checked = as_finite(values, name)
    if checked.ndim == 0 or checked.shape[-1] not in (2, 3):
        raise ValueError(
            f"{name} must have 2 or 3 coordinates along its last axis, but its shape is {checked.shape}."
        )
    return checked if is_traced(checked) else namespace().asarray(values, float)


def _width(values: Numbers, name: str) -> np.ndarray:
    if is_traced(values):
        raise TypeError(f"{name} fixes the compiled program, so it must be plain numbers, not traced.")
    return all_positive(np.asarray(values, float), name)


def _caps(
    apex: Array, normal: Array, diameter: np.ndarray, curvature: Array | float, amplitudes: Numbers
) -> tuple[Emitters, Emitters, tuple[Surfaces]]:
    """Give the fields of a `Source`."""
    xp = namespace(apex, normal)
    columns = apex, normal, diameter[..., None], xp.asarray(curvature)[..., None]
    batch = common_batch(*[x.shape[:-1] for x in columns])
    vectors = xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in columns], -1)
    caps, _ = emitters_at(vectors, amplitudes, "positions")
    none = no_emitters(caps.amplitudes.shape[:-1], apex.shape[-1], caps.vectors.dtype)
    return none, none, (Surfaces(caps, float(diameter.max())),)


def _same_axes(first: Array, second: Array, names: str) -> None:
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(f"{names} must have the same number of coordinates.")
    common_batch(first.shape[:-1], second.shape[:-1])


class Bowl(Source):
    """A focused transducer: a cap of a sphere, or in 2D an arc.

    In a uniform 3D medium its field is Rayleigh's integral, `-(ik·p₀/2π)∫exp(ikR)/R dS`. The surface radiates
    to both sides, and waves pass through it. Leading axes of the arguments are a batch, as for `PointSource`.

    Args:
        apex: The point in the middle of the surface.
        focus: The centre of the sphere.
        aperture: The diameter of the rim.
        amplitudes: The surface pressure p₀ = ρc·u. The field has its unit.

    Examples:
        >>> Bowl([[0, 0, 0], [0.01, 0, 0]], focus=[0, 0, 0.064], aperture=0.02, amplitudes=60e3).sum().shape
        ()
    """

    def __init__(self, apex: Numbers, focus: Numbers, aperture: Numbers, amplitudes: Numbers = 1) -> None:
        apex = _geometry(apex, "apex")
        focus = _geometry(focus, "focus")
        aperture = _width(aperture, "aperture")
        _same_axes(apex, focus, "apex and focus")
        xp = namespace(apex, focus)
        radius = xp.linalg.norm(focus - apex, axis=-1)
        common_batch(radius.shape, aperture.shape)
        if not is_traced(radius) and (aperture > 2 * radius * (1 + 1e-6)).any():
            raise ValueError(
                f"An aperture of {aperture.max():g} does not fit a radius of curvature |focus - apex| of "
                f"{radius.min():g}. It is a diameter, and at most twice that radius."
            )
        # Traced values that do not fit become NaN, which the solve reports.
        curvature = xp.where(aperture <= 2 * radius * (1 + 1e-6), 1 / radius, np.nan)
        normal = (focus - apex) / radius[..., None]
        self.points, self.waves, self._groups = _caps(apex, normal, aperture, curvature, amplitudes)


class Piston(Source):
    """A flat transducer: a disc, or in 2D a strip. It radiates as a `Bowl` does.

    Args:
        center: The point in the middle of the surface.
        direction: The direction that it faces.
        diameter: The diameter of the disc, or the width of the strip.
        amplitudes: The surface pressure p₀ = ρc·u. The field has its unit.
    """

    def __init__(
        self, center: Numbers, direction: Numbers, diameter: Numbers, amplitudes: Numbers = 1
    ) -> None:
        center = _geometry(center, "center")
        normal = unit_vectors(_geometry(direction, "direction"))
        _same_axes(center, normal, "center and direction")
        self.points, self.waves, self._groups = _caps(
            center, normal, _width(diameter, "diameter"), 0.0, amplitudes
        )


@functools.lru_cache(maxsize=16)
def _nodes(diameter: float, spacing: float, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make a quadrature rule on a transducer's face.

    It gives each node's share of the radius, its unit heading, and its weight.
    """
    cells = diameter / 2 / spacing
    rings = math.ceil(_RINGS_PER_CELL * cells) + 2
    nodes, weights = scipy.special.roots_legendre(2 * rings if ndim == 2 else rings)
    if ndim == 2:
        return np.abs(nodes), np.sign(nodes)[:, None], weights
    shares = (nodes + 1) / 2
    counts = 4 * np.ceil(_POINTS_PER_CELL * np.pi / 2 * cells * shares + 1).astype(int)
    turns = np.concatenate([2 * np.pi * (np.arange(count) + 0.5) / count for count in counts])
    return (
        np.repeat(shares, counts),
        np.c_[np.cos(turns), np.sin(turns)],
        np.repeat(np.pi * weights / counts, counts),
    )


def tangents_of(normal: Array) -> list[Array]:
    """Give unit vectors at right angles to the normal and to each other.

    In 3D they are those of Duff and others (2017).
    """
    xp = namespace(normal)
    if normal.shape[-1] == 2:
        return [xp.stack([normal[..., 1], -normal[..., 0]], -1)]
    x, y, z = xp.moveaxis(normal, -1, 0)
    sign = xp.where(z < 0, -1, 1).astype(z.dtype)
    a = -1 / (sign + z)
    return [
        xp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x], -1),
        xp.stack([x * y * a, sign + y * y * a, -y], -1),
    ]


def _nodes_on(group: Surfaces, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = group.widest / min(grid.spacing)
    across = diameter_of(grid)
    if cells > _MOST_CELLS and group.widest > _MOST_GRIDS * across:
        unit = "millimetres" if group.widest < 1e3 * _MOST_GRIDS * across else "micrometres"
        raise ValueError(
            f"The transducer is {group.widest:g} wide, which is {cells:,.0f} samples, and the grid is "
            f"{across:.3g} across. It is probably in {unit}, and the grid in metres. Give both in one unit."
        )
    return _nodes(group.widest, min(grid.spacing), grid.ndim)


def count_of_points(group: Surfaces, grid: Grid) -> int:
    """Count how many `surface_points` gives for each member of the batch."""
    return group.caps.amplitudes.shape[-1] * len(_nodes_on(group, grid)[0])


def surface_points(group: Surfaces, grid: Grid) -> Emitters:
    """Give the points of a quadrature over each surface, with their amplitudes times their areas."""
    vectors = group.caps.vectors[..., None, :]
    ndim = grid.ndim
    xp = namespace(group.caps.vectors)
    apex = vectors[..., :ndim]
    normal = vectors[..., ndim:-2]
    radius = vectors[..., -2] / 2
    curvature = vectors[..., -1]
    nodes = _nodes_on(group, grid)
    shares, headings, weights = (table(x, vectors.dtype, xp) for x in nodes)
    # Along the surface, the rim is further from the apex than its own radius.
    half_angle = xp.arcsin(xp.minimum(radius * curvature, 1))
    arc = radius / sinc(half_angle)
    angle = half_angle * shares
    outwards = arc * shares * sinc(angle)
    depth = arc * shares * sinc(angle / 2) * xp.sin(angle / 2)
    across = sum(headings[:, a, None] * tangent for a, tangent in enumerate(tangents_of(normal)))
    points = apex + outwards[..., None] * across + depth[..., None] * normal
    areas = arc * weights * (outwards if ndim == 3 else 1)
    return Emitters(points, group.caps.amplitudes[..., None] * areas).reshape(
        group.caps.amplitudes.shape[:-1]
    )


def positions_of(source: Source, grid: Grid) -> Float[Array, "*batch count d"]:
    """Give the positions of its point sources, of the points on its surfaces, and of its ports' centres."""
    parts = [source.points.vectors, *(surface_points(group, grid).vectors for group in surfaces_of(source))]
    parts += [feed.caps.vectors for feed in feeds_of(source)]
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, -2)


def beams_of(source: Source) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Give the beam of the strongest transducer in each member of a flat batch.

    A beam has an apex, a normal and a radius of curvature.
    """
    groups = [to_host(group.caps) for group in surfaces_of(source)]
    vectors, amplitudes = (np.concatenate(x, 1) for x in zip(*(group[:2] for group in groups), strict=True))
    chosen = vectors[np.arange(len(vectors)), np.abs(amplitudes).argmax(1)]
    return [(*np.split(x[:-2], 2), 1 / x[-1] if x[-1] else math.inf) for x in chosen]  # pyright: ignore[reportReturnType]
