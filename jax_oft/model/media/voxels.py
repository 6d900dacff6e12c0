"""Media that are uniform within each cell, and how they move to another grid."""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import PyTree

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.products import apply_matrix
from jax_oft.model.grid import Grid, axes_of
from jax_oft.model.media.metal import is_metal
from jax_oft.model.media.mixing import Medium

# An edge is placed within a cell to this many parts of it.
_PARTS = 4


def points_on(grid: Grid, m: np.ndarray, kappas: np.ndarray) -> float:
    """Count the points per shortest wavelength, outside any metal."""
    step = kappas.max() * max(grid.spacing)
    has_waves = ~np.asarray(is_metal(m, step))
    return 2 * np.pi / step / np.sqrt(np.abs(m).max(where=has_waves, initial=0) or 1)


def _ends(grid: Grid) -> np.ndarray:
    """Give the first and the last sample."""
    return grid.origin + np.outer([0, 1], np.multiply(grid.spacing, np.subtract(grid.shape, 1)))


def covering(own: Grid, m: np.ndarray, kappas: np.ndarray, points: float, held: np.ndarray) -> Grid:
    """Make a grid with these points per shortest wavelength.

    It covers the medium's `own` grid, and the positions that are `held`.
    """
    spacing = max(own.spacing) * points_on(own, m, kappas) / as_positive(points, "`points_per_wavelength`")
    spacing = float(f"{spacing:.3g}")
    cells = (np.vstack([_ends(own), held]) - own.origin) / spacing
    low = np.floor(cells.min(0) + 1e-3)
    high = np.ceil(cells.max(0) - 1e-3)
    return Grid((high - low + 1).astype(int), spacing, own.origin + low * spacing)


def surrounded(medium: Medium, around: Medium, own: Grid, grid: Grid) -> tuple[np.ndarray, np.ndarray, Grid]:
    """Add a voxel of `around` on each side that `grid` reaches beyond.

    The result is m, the density and their grid.
    """
    beyond = (_ends(grid) - _ends(own)) * [[-1], [1]] / grid.spacing
    widths = (beyond > 0.999).astype(int).T
    density = np.pad(medium.density, widths, constant_values=around.density)
    m = np.pad(medium.m, [(0, 0)] * (medium.m.ndim - own.ndim) + widths.tolist(), constant_values=around.m)
    return m, density, Grid(density.shape, own.spacing, own.origin - widths[:, 0] * own.spacing)


def subdivided(grid: Grid, count: int) -> Grid:
    """Divide each cell of a grid into an odd `count` of cells along each axis."""
    spacing = np.divide(grid.spacing, count)
    return Grid(np.multiply(grid.shape, count), spacing, grid.origin - spacing * (count // 2))


def nearest_cells(values: np.ndarray, own: Grid, grid: Grid) -> np.ndarray:
    """Give the values at the samples of `grid`. Leading axes are a batch."""
    axes = zip(axes_of(grid, np), own.origin, own.spacing, own.shape, strict=True)
    return values[
        ..., *np.ix_(*[np.rint((x - first) / h).astype(int).clip(0, n - 1) for x, first, h, n in axes])
    ]


def _from_cells(own: Grid, grid: Grid, axis: int, parts: int) -> np.ndarray:
    """Give the band-limited samples of each part of each cell along an axis.

    The outer two run on for ever.
    """
    cells = np.r_[-np.inf, np.arange(1, own.shape[axis] * parts) / parts - 0.5, np.inf]
    distances = own.origin[axis] + own.spacing[axis] * cells - np.asarray(axes_of(grid, np)[axis])[:, None]
    return np.diff(scipy.special.sici(np.pi * distances / grid.spacing[axis])[0], axis=1) / np.pi


def _steps(x: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """Yield the values of each part of the cells.

    A cell whose value lies between its neighbours' is taken as a step from one to the other.
    """
    count = x.shape[axis]
    before, after = (x.take(np.clip(np.arange(count) + shift, 0, count - 1), axis) for shift in (-1, 1))
    is_between = (x - before) * (after - x) > 0
    rise = np.where(is_between, after - before, 0)
    before = np.where(is_between, before, x)
    # The share of the cell that lies beyond the step, which keeps its mean.
    share = (x - before) / np.where(is_between, rise, 1)
    return (before + rise * np.clip(_PARTS * (share - 1) + part + 1, 0, 1) for part in range(_PARTS))


def of_voxels(
    m: np.ndarray, density: np.ndarray | None, own: Grid, grid: Grid, *, are_means: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Give, on `grid`, the band-limited form of a medium that is uniform within each cell of its `own` grid.

    That is what `mix` gives for a shape. Taken as plain samples, a plate of bone at 6 points per wavelength
    transmits up to a tenth too little. If the cells `are_means`, as a scan's are, an edge is put back within
    its cell, since a blurred one reflects too little.
    """
    parts = _PARTS if are_means else 1
    matrices = [_from_cells(own, grid, a, parts) for a in range(grid.ndim)]

    def band_limited(x: PyTree) -> np.ndarray:
        if np.iscomplexobj(x):
            return band_limited(x.real) + 1j * band_limited(x.imag)
        for a, matrix in enumerate(matrices, x.ndim - grid.ndim):
            pieces: PyTree = enumerate(_steps(x, a) if are_means else [x])
            x = sum(apply_matrix(matrix[:, n::parts], piece, a) for n, piece in pieces)  # pyright: ignore[reportArgumentType]
        return np.ascontiguousarray(x)

    if density is None:
        return band_limited(m), None
    smooth = band_limited(density**-0.5) ** -2
    return band_limited(m / density) * smooth, smooth
