"""Where a transducer's field peaks beyond whatever lies in its way, and how wide that peak is."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jax_oft.arrays.products import outer_sum
from jax_oft.model.grid import Grid, axes_of, diameter_of, nearest_samples
from jax_oft.model.transducers import tangents_of

# Samples whose index differs by less than this share are one tissue. Soft tissues then are, and bone is not.
_SAME_TISSUE = 0.12
# -6 dB, as a share of the amplitude.
_HALF = 10 ** (-6 / 20)
# The peak lies within this many cells of the greatest sample, which on a slanted ridge may not be the
# nearest.
_NEAR = 3


class Focus(NamedTuple):
    """The peak of a transducer's field, and its -6 dB widths."""

    amplitude: float
    sample: tuple[int, ...]
    position: tuple[float, ...]
    # Along each axis, between the points at -6 dB. NaN where the grid ends first.
    widths: tuple[float, ...]
    # The same along the beam, and then across it, if there is one.
    beam_widths: tuple[float, ...] | None = None


def behind_obstacles(
    grid: Grid, index: np.ndarray, apex: np.ndarray, normal: np.ndarray, distance: float
) -> np.ndarray:
    """Flag the tissue that the beam is aimed at. Standing waves in front of a skull outdo any focus.

    It lies `distance` along the beam. If that is off the grid, it is the one that holds most of the beam.
    """
    steps = np.arange(
        0,
        diameter_of(grid) + math.dist(apex, grid.origin),
        min(grid.spacing),
    )
    cells, on_grid = nearest_samples(grid, apex + steps[:, None] * normal)
    if not on_grid.any():
        return np.ones(grid.shape, bool)
    steps = steps[on_grid]
    cells = cells[on_grid]
    along = index[tuple(cells.T)]
    aimed = int(np.abs(steps - distance).argmin()) if distance <= steps[-1] else None
    usual = np.quantile(along, 0.5, method="lower") if aimed is None else along[aimed]
    runs, _ = scipy.ndimage.label(np.abs(along - usual) <= _SAME_TISSUE * usual)
    run = 1 + np.bincount(runs)[1:].argmax() if aimed is None else runs[aimed]
    first = int(np.argmax(runs == run))
    regions, _ = scipy.ndimage.label(np.abs(index - usual) <= _SAME_TISSUE * usual)
    depths = outer_sum([(x - apex[a]) * normal[a] for a, x in enumerate(axes_of(grid, np))])
    return (regions == regions[tuple(cells[first])]) & np.asarray(depths >= steps[first] - min(grid.spacing))


def _width(line: np.ndarray, peak: int) -> float:
    """Give the width in cells."""
    level = _HALF * line[peak]
    total = 0.0
    for side in (line[peak:], line[peak::-1]):
        if not (side < level).any():
            return math.nan
        below = int(np.argmax(side < level))
        total += below - (level - side[below]) / (side[below - 1] - side[below])
    return float(total)


def _beam_widths(
    grid: Grid, amplitudes: np.ndarray, sample: tuple[int, ...], normal: np.ndarray
) -> tuple[float, ...]:
    """Measure the widths on lines through the peak between the samples."""
    spline = scipy.ndimage.spline_filter(amplitudes, mode="mirror")
    step = min(grid.spacing) / 4

    def at(cells: np.ndarray) -> np.ndarray:
        return scipy.ndimage.map_coordinates(spline, np.atleast_2d(cells).T, mode="mirror", prefilter=False)

    near = [(max(i - _NEAR, 0), min(i + _NEAR, n - 1)) for i, n in zip(sample, grid.shape, strict=True)]
    peak = scipy.optimize.minimize(
        lambda x: -at(x)[0] / (amplitudes[sample] or 1), sample, bounds=near, tol=1e-9
    ).x
    count = math.ceil(diameter_of(grid) / step)
    widths = []
    for direction in (normal, *tangents_of(normal)):  # pyright: ignore[reportArgumentType]
        cells = peak + np.outer(np.arange(-count, count + 1) * step, direction / np.array(grid.spacing))
        on_grid = ((cells > -1e-6) & (cells < np.array(grid.shape) - 1 + 1e-6)).all(1)
        widths.append(_width(at(cells[on_grid]), count - int(on_grid.argmax())) * step)
    return tuple(widths)


def focus_of(grid: Grid, field: np.ndarray, region: np.ndarray, normal: np.ndarray | None = None) -> Focus:
    """Find a field's focus within a region, and its size.

    `normal` is the direction of the beam.
    """
    amplitudes = np.abs(field)
    sample = tuple(int(i) for i in np.unravel_index(np.argmax(np.where(region, amplitudes, -1)), grid.shape))
    lines = (amplitudes[(*sample[:a], slice(None), *sample[a + 1 :])] for a in range(grid.ndim))
    return Focus(
        amplitude=float(amplitudes[sample]),
        sample=sample,
        position=tuple((np.round(np.divide(grid.origin, grid.spacing) + sample, 6) * grid.spacing).tolist()),
        widths=tuple(
            _width(line, peak) * h for line, peak, h in zip(lines, sample, grid.spacing, strict=True)
        ),
        beam_widths=None if normal is None else _beam_widths(grid, amplitudes, sample, normal),
    )
