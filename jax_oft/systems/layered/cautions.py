"""Set-ups of a plane wave on layers that solve without fault, and yet give a wrong field."""

import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import is_traced, to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import on_accelerator
from jax_oft.model.boundaries import Sides, axes_without_phase, is_open, sides_of, with_wavenumbers
from jax_oft.model.cautions import ProblemValues, caution_of_grazing
from jax_oft.model.checks import for_host, with_leading_axes
from jax_oft.model.grid import OTHER_MEDIUM
from jax_oft.status import AccuracyWarning

_UNEQUAL_SIDES = (
    "The layers of a plane wave are those of the grid's first column, but another open side, or an end of "
    "the last axis, has other ones. What differs is cut off at the edge. Keep the object clear of the "
    "edges, and put the layers across the last axis."
)


def _differs(a: np.ndarray, b: np.ndarray) -> bool:
    """Beyond what ringing leaves."""
    return bool((np.abs(a - b) > OTHER_MEDIUM * np.maximum(np.abs(a), np.abs(b))).any())


def rims_of(x: Array | np.ndarray) -> list:
    """Give, for each axis after the leading one, the two outer layers of samples at each of its ends."""
    return [x.take(np.array([0, 1, n - 2, n - 1]), a, mode="clip") for a, n in enumerate(x.shape[1:], 1)]


def has_unequal_sides(rims: list[np.ndarray], sides: Sides) -> bool:
    """Faces are the means of their two outer samples, as in `edge_means`."""

    def face(x: np.ndarray, a: int, end: int) -> np.ndarray:
        return np.moveaxis(x, a + 1, 0)[:: -1 if end else 1][:2].mean(0)[(slice(None),) * (a + 1) + (None,)]

    last = len(sides) - 1
    column = rims[0]
    for a in range(last):
        column = face(column, a, 0)
    opened = [(a, end) for a, pair in enumerate(sides) for end in (0, -1) if is_open(pair[end])]
    return any(
        _differs(face(rims[a], a, end), face(column, a, end) if a == last else column) for a, end in opened
    )


def _cautions(values: ProblemValues, rims: list, media: list[list], directions: np.ndarray) -> list[str]:
    """`rims` are those of m, and `media` has those of the m and the density that fill the grid."""
    grid, _, kappa, boundary, laplacian, _ = values
    sides = sides_of(boundary)
    texts = [_UNEQUAL_SIDES] if any(has_unequal_sides(x, sides) for x in media) else []
    unset = axes_without_phase(sides)
    column = rims[0][(slice(None), *[0] * (grid.ndim - 1))]
    for direction in directions.reshape(-1, grid.ndim) if unset else ():
        k = kappa * np.sqrt(column[:, 0 if direction[-1] > 0 else -1] + 0j)
        phased = with_wavenumbers(sides, {a: k * direction[a] for a in unset})
        if grazing := caution_of_grazing(grid, rims, kappa, phased, laplacian):
            return texts + grazing
    return texts


def warnings_of_plane_waves(
    values: ProblemValues, directions: Array, status: Array, *, under_trace: bool
) -> Array | np.int32:
    """Give the warnings that the problem alone does not show, unless its `status` is an error.

    The result is 0, to add to that status. If the values are traced, compiled code that uses it may warn.
    Only the rims of the medium go to the host.
    """
    values, shape = for_host(stop_gradient(values)), values.grid.shape
    values = with_leading_axes(values if is_traced(values) or on_accelerator() else to_host(values))
    whole = [x for x in (values.m, values.density) if x is not None and x.shape[-len(shape) :] == shape]
    arrays, rest = eqx.partition(values._replace(m=None, density=None), eqx.is_array)
    rims = rims_of(values.m)
    media = [rims_of(x.reshape(-1, *shape)) for x in whole]

    def warn(
        status: np.ndarray, arrays: ProblemValues, rims: list, media: list, directions: np.ndarray
    ) -> np.int32:
        with np.errstate(all="ignore"):
            texts = [] if status else _cautions(eqx.combine(arrays, rest), rims, media, directions)
        for text in texts:
            warnings.warn(text, AccuracyWarning, stacklevel=5)
        return np.int32(0)

    if not is_traced(known := (status, arrays, rims, media, stop_gradient(directions))):
        return warn(*to_host(known))  # pyright: ignore[reportArgumentType]
    return on_host(warn, jax.ShapeDtypeStruct((), np.int32), *known) if under_trace else np.int32(0)
