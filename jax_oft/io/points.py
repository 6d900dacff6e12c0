"""Lists of positions."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jax_oft.files import PathLike
from jax_oft.io.formats.containers import kind_of, opened
from jax_oft.io.formats.reading import listed, remark, unpacked
from jax_oft.io.gridded import rank_of
from jax_oft.io.text import Table, counts, read_table
from jax_oft.io.units import length_factors
from jax_oft.io.variables import picked

RECEIVERS = ("receiver", "rx", "rec", "group", "r", "g")
SOURCES = ("source", "tx", "src", "s")
# What else may stand before or after the letter of an axis in a list of points.
_PLACES = ("pos", "position", "coord", "coordinate", "loc", "location", "station", "sensor", "mic", "element")
_AXIS = "(x|y|z|depth|easting|northing)"


def coordinate_columns(table: Table, prefixes: Sequence[str]) -> list[int]:
    """Give the columns called x, y and z (or depth), with one of these prefixes. `x, z` makes a 2D point."""
    for prefix in prefixes:
        pattern = re.compile(rf"{prefix}_?{_AXIS}(?:_?pos|_position|_?coord)?|{_AXIS}_?{prefix}")
        found = {
            name: rank_of(match[1] or match[2]) or 0
            for name in table.names
            if (match := pattern.fullmatch(name))
        }
        if 0 in found.values():
            if len(set(found.values())) < len(found):
                raise ValueError(
                    f"{table.path} has two columns for one coordinate, among {listed(found)}. Remove one."
                )
            return [table.column(name) for name in sorted(found, key=lambda name: found[name])]
    return []


def _from_table(table: Table) -> np.ndarray:
    corner, *labels = table.rows[0]
    rest = table.rows[1:]
    indexed = not corner and counts(labels, 0)
    if table.header is None and rest and (indexed or counts(table.rows[0], 0)):
        # pandas heads its columns 0, 1, and writes every float with a point. A receiver may stand there too.
        if indexed or all(re.search("[.,e]", cell) for row in rest for cell in row):
            table = dataclasses.replace(table.without_labels(), rows=[row[indexed:] for row in rest])
        elif table.width > 1:
            remark(
                table.path, f"line {table.lines[0]} is taken as a point. If it labels the columns, remove it."
            )
    named = coordinate_columns(table, [*RECEIVERS, "", *_PLACES])
    columns = named or [c for c in range(table.width) if not table.is_index(c)]
    table.remark_unused(named)
    points = table.numbers(columns, real=True)
    return points * length_factors(table.path, table.units_of(columns)) if table.header else points


def read_points(path: PathLike, ndim: int | None = None, *, variable: str | None = None) -> np.ndarray:
    """Read positions from a file. A table's columns may be named x, y and z.

    Args:
        path: The file.
        ndim: The number of coordinates that a position must have.
        variable: Which array or sheet to read, if the file has several.

    Returns:
        An array of shape (count, ndim). Columns in one unit are taken as they stand, and columns in several
        are converted to metres.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the cause.
        MemoryError: If its content would not fit in memory.
        ImportError: If its format needs a library that is not installed.
    """
    with unpacked(path) as plain:
        if (kind := kind_of(plain)) is not None:
            with opened(plain, kind) as container:
                points, _, unit = picked(container, variable, "receivers")
            length_factors(plain, [("", unit)])
            points = (
                points.reshape(-1, 1) if ndim == 1 and points.size in points.shape else np.atleast_2d(points)
            )
        else:
            points = _from_table(read_table(plain, variable))
    if points.ndim != 2 or not points.size or points.shape[1] not in ((ndim,) if ndim else (1, 2, 3)):
        raise ValueError(
            f"{path} must have a row for each point and {ndim or '1 to 3'} columns, but its shape is "
            f"{points.shape}. In a table, name the columns x, y and z to have the others left out."
        )
    if np.iscomplexobj(points) or not np.isfinite(points).all():
        raise ValueError(f"{path} has coordinates that are complex, NaN or infinite.")
    return points
