"""Media that are uniform within each cell, and how they move to another grid."""

import numpy as np

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.products import apply_matrix
from jax_oft.space.grid import Grid, axes_of
from jax_oft.space.media.metal import is_metal
from jax_oft.space.media.mixing import Medium


def points_on(grid: Grid, m: np.ndarray, kappas: np.ndarray) -> float:
    """Per shortest wavelength, outside any metal."""
    step = kappas.max() * max(grid.spacing)
    has_waves = ~np.asarray(is_metal(m, step))
    return 2 * np.pi / step / np.sqrt(np.abs(m).max(where=has_waves, initial=0) or 1)


def _ends(grid: Grid) -> np.ndarray:
    """The first and the last sample."""
    return grid.origin + np.outer([0, 1], np.multiply(grid.spacing, np.subtract(grid.shape, 1)))


def covering(own: Grid, m: np.ndarray, kappas: np.ndarray, points: float, held: list[np.ndarray]) -> Grid:
    """A grid with these points per shortest wavelength, over its `own` and the positions that are `held`."""
    spacing = max(own.spacing) * points_on(own, m, kappas) / as_positive(points, "--points")
    spacing = float(f"{spacing:.3g}")
    cells = (np.vstack([_ends(own), *held]) - own.origin) / spacing
    low, high = np.floor(cells.min(0) + 1e-3), np.ceil(cells.max(0) - 1e-3)
    return Grid((high - low + 1).astype(int).tolist(), spacing, (own.origin + low * spacing).tolist())


def surrounded(medium: Medium, around: Medium, own: Grid, grid: Grid) -> tuple[np.ndarray, np.ndarray, Grid]:
    """m and the density with a voxel of `around` on each side that `grid` reaches beyond, and their grid."""
    beyond = (_ends(grid) - _ends(own)) * [[-1], [1]] / grid.spacing
    widths = (beyond > 0.999).astype(int).T
    density = np.pad(medium.density, widths, constant_values=around.density)
    m = np.pad(medium.m, [(0, 0)] * (medium.m.ndim - own.ndim) + widths.tolist(), constant_values=around.m)
    return m, density, Grid(density.shape, own.spacing, (own.origin - widths[:, 0] * own.spacing).tolist())


def subdivided(grid: Grid, count: int, *media: np.ndarray | None) -> tuple[Grid, list[np.ndarray | None]]:
    """Each cell as an odd `count` of them along each axis."""
    spacing, block = np.divide(grid.spacing, count), np.ones([count] * grid.ndim)
    origin = grid.origin - spacing * (count // 2)
    finer = Grid([n * count for n in grid.shape], spacing.tolist(), origin.tolist())
    return finer, [None if x is None else np.kron(x, block) for x in media]


def _from_cells(own: Grid, grid: Grid, axis: int) -> np.ndarray:
    """The band-limited samples of each cell along an axis. The outer two run on for ever."""
    # Imported here, since it would slow the package's import.
    import scipy.special

    faces = own.origin[axis] + own.spacing[axis] * np.r_[-np.inf, np.arange(0.5, own.shape[axis] - 1), np.inf]
    distances = (faces - np.asarray(axes_of(grid, np)[axis])[:, None]) / grid.spacing[axis]
    return np.diff(scipy.special.sici(np.pi * distances)[0], axis=1) / np.pi


def of_voxels(
    m: np.ndarray, density: np.ndarray | None, own: Grid, grid: Grid
) -> tuple[np.ndarray, np.ndarray | None]:
    """On `grid`, the band-limited form of a medium that is uniform within each cell of its `own` grid.

    That is what `mix` gives for a shape. Taken as plain samples, a plate of bone at 6 points per wavelength
    transmits up to a tenth too little.
    """
    matrices = [_from_cells(own, grid, a) for a in range(grid.ndim)]

    def band_limited(x: np.ndarray) -> np.ndarray:
        for a, matrix in enumerate(matrices, x.ndim - grid.ndim):
            x = np.asarray(apply_matrix(matrix, x, a))  # pyright: ignore[reportArgumentType]
        return np.ascontiguousarray(x)

    if density is None:
        return band_limited(m), None
    smooth = band_limited(density**-0.5) ** -2
    return band_limited(m / density) * smooth, smooth
