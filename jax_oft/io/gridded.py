"""A medium's samples, with the coordinates and units that its file gives."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_oft.io.formats.reading import listed, remark
from jax_oft.io.units import SPEEDS, length_factors
from jax_oft.model.media.units import LENGTHS

_RANKS = {"x|easting|lon(gitude)?": 0, "y|northing|lat(itude)?": 1, "z|depth": 2}


def rank_of(name: str) -> int | None:
    """Give 0, 1 or 2 for a name of the x, y or z axis, and otherwise None."""
    return next((rank for pattern, rank in _RANKS.items() if re.fullmatch(pattern, name.lower())), None)


def step_of(x: np.ndarray) -> float | None:
    """Give the step of some coordinates, or None if they are not evenly spaced.

    The rounding of a few printed digits is allowed for.
    """
    if len(x) < 2 or np.iscomplexobj(x) or not np.isfinite(x).all():
        return None
    step = float(x[-1] - x[0]) / (len(x) - 1)
    return step if np.abs(x - x[0] - step * np.arange(len(x))).max() < 0.02 * abs(step) else None


class Axis(NamedTuple):
    """What a file says of one axis: its name, its coordinates and their unit."""

    name: str = ""
    points: np.ndarray | None = None
    unit: str = ""


@dataclasses.dataclass(frozen=True)
class Gridded:
    """A medium as `read_medium` found it in a file.

    Attributes:
        values: The samples, as `read_array` gives them.
        spacing: The distance between samples on each axis, or None unless the file has it for every axis.
        origin: The position of the first sample, or None likewise.
        length_unit: The unit of the coordinates, or "" if the file does not say.
        unit: The unit of the values, or "" if the file does not say.
    """

    values: np.ndarray
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    length_unit: str = ""
    unit: str = ""

    @property
    def extent(self) -> np.ndarray | None:
        """The (first, last) coordinate of each axis."""
        if self.spacing is None or self.origin is None:
            return None
        return np.c_[self.origin, self.origin + np.multiply(self.spacing, np.subtract(self.values.shape, 1))]

    def in_metres(self) -> "Gridded":
        """Give the medium with lengths in metres and speeds in m/s, as a frequency in Hz needs.

        No length unit, no change.
        """
        if self.spacing is None or self.origin is None or not self.length_unit:
            return self
        if self.length_unit not in LENGTHS:
            raise ValueError(
                f"The file's coordinates are in {self.length_unit!r}. Give the spacing in metres."
            )
        spacing, origin = (
            tuple(LENGTHS[self.length_unit] * x for x in own) for own in (self.spacing, self.origin)
        )
        speed = SPEEDS.get(self.unit)
        return Gridded(self.values * (speed or 1), spacing, origin, "m", "m/s" if speed else self.unit)


class Labelled(NamedTuple):
    """An array as it is stored."""

    values: np.ndarray
    axes: Sequence[Axis] = ()
    unit: str = ""


def arranged(path: Path, stored: Labelled, *, transpose: bool) -> Gridded:
    """Put a medium's axes into our order.

    Axes of length 1 are dropped, x comes first if the file names its axes, and coordinates rise.
    """
    if stored.values.size == 0:
        raise ValueError(f"{path} holds an empty array.")
    given = stored.axes or [Axis()] * stored.values.ndim
    axes = [axis for axis, n in zip(given, stored.values.shape, strict=True) if n > 1] or [Axis()]
    ranks = [rank_of(axis.name) for axis in axes]
    order = list(range(len(axes)))
    if transpose:
        order.reverse()
    elif None not in ranks and ranks != sorted(ranks):  # pyright: ignore[reportArgumentType]
        order.sort(key=lambda a: ranks[a] or 0)
        remark(path, f"its axes are {listed(axis.name for axis in axes)}, and are put in the order x, y, z.")
    elif None in ranks and any(axis.name for axis in axes):
        remark(
            path,
            f"its axes are {listed(axis.name or 'unnamed' for axis in axes)}, and the first is taken as x.",
        )
    values = np.atleast_1d(stored.values.squeeze()).transpose(order)
    axes = [axes[a] for a in order]
    steps = []
    firsts = []
    for a, (name, points, _) in enumerate(axes):
        if points is not None and (np.diff(np.real(points)) < 0).all():
            values = np.flip(values, a)
            points = points[::-1]
            remark(path, f"{name or 'an axis'} falls, so the samples are reversed along it.")
        if points is not None and (step := step_of(points)) is None:
            remark(path, f"{name or 'an axis'} is not evenly spaced, as a grid must be. Resample the medium.")
        elif points is not None:
            steps.append(step)  # pyright: ignore[reportPossiblyUnboundVariable]
            firsts.append(float(points[0]))
    if missing := np.count_nonzero(np.isnan(values)):
        remark(path, f"{missing} of its samples are missing (a fill value or NaN), and read as NaN.")
    if stored.unit not in ("", "1", "m/s"):
        remark(path, f"its values are in {stored.unit}.")
    values = np.ascontiguousarray(values)
    if len(steps) < len(axes):
        if steps:
            remark(path, "only some axes have even coordinates, so they do not set the spacing.")
        return Gridded(values, unit=stored.unit)
    units = {axis.unit for axis in axes}
    if len(units) > 1 and not units <= LENGTHS.keys():
        said = listed(f"{axis.name or 'an axis'} in {axis.unit or 'no unit'}" for axis in axes)
        if units != {"", "m"}:
            remark(path, f"it has {said}, which are not all lengths, so they do not set the spacing.")
            return Gridded(values, unit=stored.unit)
        remark(path, f"it has {said}, and all are taken as metres.")
    factors = length_factors(path, [(axis.name, axis.unit) for axis in axes]) if len(units) > 1 else 1.0
    spacing, origin = (tuple(np.multiply(x, factors).tolist()) for x in (steps, firsts))
    return Gridded(values, spacing, origin, "m" if len(units) > 1 else units.pop(), stored.unit)
