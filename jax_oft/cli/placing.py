"""Where the samples of a medium lie, and those of the files that go with it."""

import dataclasses
import warnings

import numpy as np
import scipy
from jaxtyping import PyTree

from jax_oft.cli import options
from jax_oft.io.gridded import Gridded
from jax_oft.model.grid import Grid
from jax_oft.model.media.units import LENGTHS
from jax_oft.model.media.voxels import nearest_cells

# Samples within this share of a cell are in the same place.
_SAME_PLACE = 0.01


def _in_other_unit(stored: Gridded, steps: list[float], first: list[float] | None) -> bool:
    """Tell whether these are the file's own spacing and origin, perhaps converted to metres."""
    factors = {1.0, LENGTHS[stored.length_unit]} if stored.length_unit in LENGTHS else {1.0, 1e3, 1e-3, 1e-6}
    given = np.array([steps, first or steps])
    own = np.array([stored.spacing, stored.origin if first else stored.spacing])
    return any(np.allclose(given, factor * own, atol=0) for factor in factors)


def placed(stored: Gridded, spacing: str | None, origin: str | None, *, in_hertz: bool) -> Gridded:
    """Give the medium as the solve has it. `--spacing` sets the file's coordinates aside."""
    ndim = stored.values.ndim
    if spacing is None:
        stored = options.own_grid(stored, in_hertz)
        return (
            dataclasses.replace(stored, origin=tuple(options.per_axis(origin, "--origin", ndim)))
            if origin
            else stored
        )
    steps = options.per_axis(spacing, "--spacing", ndim)
    first = options.per_axis(origin or "0", "--origin", ndim)
    if stored.spacing and stored.origin and not _in_other_unit(stored, steps, None if origin else first):
        warnings.warn(
            f"The file's spacing {stored.spacing} and origin {stored.origin} give way to {steps} and "
            f"{first}. Leave out --spacing to use them.",
            stacklevel=2,
        )
    return Gridded(stored.values, tuple(steps), tuple(first), "m" if in_hertz else "", stored.unit)


def laid_over(other: Gridded, medium: Gridded, name: str, *, is_mask: bool = False) -> np.ndarray:
    """Interpolate another array at the medium's samples, by the coordinates of both.

    With none they go index by index.
    """
    if other.extent is None or medium.extent is None or other.values.ndim != medium.values.ndim:
        return other.values
    unit, other_unit = (LENGTHS.get(x.length_unit) for x in (medium, other))
    ends = medium.extent * (unit / other_unit if unit and other_unit else 1) - other.extent[:, :1]
    ends /= np.array(other.spacing)[:, None]
    cells = [np.linspace(low, high, n) for (low, high), n in zip(ends, medium.values.shape, strict=True)]
    cells = [np.where(np.abs(x - x.round()) < _SAME_PLACE, x.round(), x) for x in cells]
    if all(np.array_equal(x, np.arange(n)) for x, n in zip(cells, other.values.shape, strict=True)):
        return other.values
    covered = np.prod(
        [np.mean(np.abs(x - (n - 1) / 2) <= n / 2) for x, n in zip(cells, other.values.shape, strict=True)]
    )
    if not covered:
        raise ValueError(
            f"{name} spans {other.extent.tolist()} {other.length_unit}, and misses the medium, which spans "
            f"{medium.extent.tolist()} {medium.length_unit}. Correct its coordinates, or save it without any."
        )
    rest = "is left out" if is_mask else "takes the values at its edge"
    beyond = f". {1 - covered:.0%} of the medium lies beyond it, and {rest}" if covered < 1 else ""
    print(f"{name} is placed by its own coordinates{beyond}")
    points = np.meshgrid(*cells, indexing="ij")
    return scipy.ndimage.map_coordinates(
        other.values, points, order=int(not is_mask), mode="grid-constant" if is_mask else "nearest"
    )


def nearest(values: PyTree, own: Gridded, grid: Grid) -> PyTree:
    """Give the nearest values on a grid that was resampled, for its picture or its mask.

    Beyond the medium it has its least value.
    """
    if values is None or own.spacing is None or own.origin is None:
        return None
    padded = np.pad(values, 1, constant_values=values.min() * (values.dtype != bool))
    return nearest_cells(padded, Grid(padded.shape, own.spacing, np.subtract(own.origin, own.spacing)), grid)
