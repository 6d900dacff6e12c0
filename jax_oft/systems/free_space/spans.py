"""How far sets of points reach, which fixes the size of the box that they are spread on."""

import math

import numpy as np
from jaxtyping import Array

from jax_oft.arrays.constants import is_traced, namespace, to_host
from jax_oft.model.grid import Grid
from jax_oft.model.sources import Emitters, Source, each_part, surfaces_of
from jax_oft.model.transducers import count_of_points, positions_of
from jax_oft.systems.free_space.radiation import may_need_box

# A bound on the span is rounded up to this many cells, so that a small move needs no new program.
_SPAN_STEP = 8


def span_of(points: Array, grid: Grid) -> tuple[int, ...] | None:
    """Give the cells along each axis that hold any one set of points (*sets, count, d), if they are known."""
    if is_traced(points) or not points.size or not np.isfinite(points).all():
        return None
    return _in_cells(np.ptp(np.asarray(points, float), axis=-2).reshape(-1, grid.ndim).max(0), grid)


def _in_cells(widths: np.ndarray | float, grid: Grid) -> tuple[int, ...]:
    return tuple(
        _SPAN_STEP * math.ceil(x / _SPAN_STEP + 1e-3) for x in np.divide(widths, grid.spacing).tolist()
    )


def span_of_sources(g: Source, grid: Grid) -> tuple[int, ...] | None:
    """Give the cells that the sources span, where knowing that saves work.

    One transducer alone is bounded by its size, wherever it is.
    """
    groups = surfaces_of(g)
    count = g.points.amplitudes.shape[-1] + sum(count_of_points(group, grid) for group in groups)
    if not may_need_box(count, grid):
        return None
    if not is_traced(g.points.vectors, [group.caps.vectors for group in groups]):
        places = each_part(
            g, lambda part: Emitters(to_host(part.vectors), namespace().ones(part.amplitudes.shape))
        )
        return span_of(positions_of(places, grid), grid)
    counts = [part.amplitudes.shape[-1] for part in (g.points, *(group.caps for group in groups))]
    return _in_cells(groups[0].widest, grid) if counts == [0, 1] else None
