"""Set-ups of a plane wave on layers that solve without fault, and yet give a wrong field."""

import math

import numpy as np

from jax_oft.operators.cautions import Setting, caution_of_grazing
from jax_oft.space.boundaries import FreeSpace, Sides, axes_without_phase, is_open, with_wavenumbers
from jax_oft.space.grid import OTHER_MEDIUM

_UNEQUAL_SIDES = (
    "The layers of a plane wave are those of the grid's first column, but another open side, or an end of "
    "the last axis, has other ones. What differs is cut off at the edge. Keep the object clear of the "
    "edges, and put the layers across the last axis."
)


def _differs(a: np.ndarray, b: np.ndarray) -> bool:
    """Beyond what ringing leaves."""
    return bool((np.abs(a - b) > OTHER_MEDIUM * np.maximum(np.abs(a), np.abs(b))).any())


def has_unequal_sides(x: np.ndarray, sides: Sides) -> bool:
    """`x` has a leading axis. Faces are the means of their two outer samples, as in `edge_means`."""

    def face(x: np.ndarray, a: int, end: int) -> np.ndarray:
        return np.moveaxis(x, a + 1, 0)[:: -1 if end else 1][:2].mean(0)[(slice(None),) * (a + 1) + (None,)]

    last, column = len(sides) - 1, x
    for a in range(last):
        column = face(column, a, 0)
    opened = [(a, end) for a, pair in enumerate(sides) for end in (0, -1) if is_open(pair[end])]
    return any(_differs(face(x, a, end), face(column, a, end) if a == last else column) for a, end in opened)


def cautions_of_plane_waves(setting: Setting, directions: np.ndarray) -> list[str]:
    """Those of a plane wave on layers that its problem alone does not show."""
    grid, m, kappa, sides, _, density = setting
    assert not isinstance(sides, FreeSpace)
    media = [
        np.asarray(x).reshape(-1, *grid.shape)
        for x in (m, density)
        if x is not None and x.size >= math.prod(grid.shape)
    ]
    texts, unset = (
        [_UNEQUAL_SIDES] * any(has_unequal_sides(x, sides) for x in media),
        axes_without_phase(sides),
    )
    column = np.asarray(m)[(slice(None), *[0] * (grid.ndim - 1))]
    for direction in directions.reshape(-1, grid.ndim) if unset else ():
        k = kappa * np.sqrt(column[:, 0 if direction[-1] > 0 else -1] + 0j)
        phased = with_wavenumbers(sides, {a: k * direction[a] for a in unset})
        if grazing := caution_of_grazing(setting._replace(boundary=phased)):
            return texts + grazing
    return texts
