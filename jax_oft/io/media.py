"""Media and lists of points, from any format that we read."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jax_oft.files import PathLike
from jax_oft.io.containers import Container, check_ours, kind_of, opened
from jax_oft.io.grids import IMAGE_SUFFIXES, read_image, read_raw
from jax_oft.io.segy import SEGY_SUFFIXES, read_segy
from jax_oft.io.text import Table, read_table

_RAW_SUFFIXES = {".bin", ".raw"}


def existing(path: PathLike) -> Path:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file() or path.stat().st_size == 0:
        raise ValueError(f"{path} is empty, or is not a file.")
    return path


def _pick(container: Container, variable: str | None) -> np.ndarray:
    """The named array, or else the only one at the top level with the most axes."""
    check_ours(container)
    shapes = {name: entry.shape for name, entry in container.entries.items() if entry is not None}
    if variable is None or "" in container.entries:
        ranks = {
            name: ("/" not in name, min(sum(n > 1 for n in shape), 2))
            for name, shape in shapes.items()
            if max(shape, default=0) > 1
        }
        names = [name for name, rank in ranks.items() if rank == max(ranks.values())] or list(
            container.entries
        )
    else:
        names = [
            name for name in container.entries if name in (variable, variable.strip("/").replace(".", "/"))
        ]
    if len(names) != 1:
        listing = (
            ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:20]) or "no array of numbers"
        )
        cause = f"has no variable {variable!r}" if variable else "does not have exactly one array"
        raise ValueError(f"{container.path} {cause}. Choose with --variable. It holds {listing}.")
    return container.read(names[0])


def _matrix(table: Table) -> np.ndarray:
    if table.names[:2] == ["x", "y"] or (table.names[:1] in (["x"], ["z"], ["depth"]) and table.width == 2):
        raise table.error(
            0, "the table lists coordinates. A medium is a matrix of values alone, with a row for each x."
        )
    values = table.numbers()
    for line, what in ((values[0], "row"), (values[:, 0], "column")):
        counts = len(line) > 2 and any((line == np.arange(len(line)) + first).all() for first in (0, 1))
        if (
            counts
            and min(values.shape) > 1
            and not (line == (values[1] if what == "row" else values[:, 1])).all()
        ):
            raise table.error(
                0,
                f"the first {what} counts {line[0].real:g}, {line[1].real:g}, {line[2].real:g}, "
                "… so it looks like labels. Remove it, or if it is data, save as .npy.",
            )
    return values


def read_array(
    path: PathLike,
    *,
    variable: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    value_range: Sequence[float] | None = None,
    transpose: bool = False,
) -> np.ndarray:
    """An array in double precision, with x as axis 0 and no axes of length 1.

    `variable` picks among several arrays. `shape` and `dtype` say that the file is raw binary.
    `value_range` gives the values of an image's black and white. `transpose` reverses the axes, for files
    stored as (depth, x).
    """
    path = existing(path)
    suffix, kind = path.suffix.lower(), kind_of(path)
    raw = (
        kind is None
        and suffix not in IMAGE_SUFFIXES | SEGY_SUFFIXES
        and (shape or dtype or suffix in _RAW_SUFFIXES)
    )
    unused = {
        "--variable": variable and not kind,
        "--shape or --dtype": (shape or dtype) and not raw,
        "--range": value_range and suffix not in IMAGE_SUFFIXES,
    }
    for option, given in unused.items():
        if given:
            raise ValueError(f"{option} does not apply to a file such as {path}. Leave it out.")
    if kind is not None:
        with opened(path, kind) as container:
            values = _pick(container, variable)
    elif suffix in IMAGE_SUFFIXES:
        values = read_image(path, value_range)
    elif suffix in SEGY_SUFFIXES:
        values = read_segy(path)
    else:
        values = read_raw(path, shape, dtype) if raw else _matrix(read_table(path))
    if values.size == 0:
        raise ValueError(f"{path} holds an empty array.")
    values = np.atleast_1d(values.squeeze())
    return np.ascontiguousarray(values.T if transpose else values)


def coordinate_columns(table: Table, prefixes: Sequence[str]) -> list[int]:
    """The columns called x, y and z (or depth), after one of these prefixes. `x, z` makes a 2D point."""
    for prefix in prefixes:
        pattern = re.compile(rf"{prefix}_?(x|y|z|depth)(?:_(?:m|cm|mm|um|µm|nm|km))?")
        found = {
            name: match[1].replace("depth", "z") for name in table.names if (match := pattern.fullmatch(name))
        }
        if "x" in found.values():
            if len(set(found.values())) < len(found):
                raise ValueError(
                    f"{table.path} has two columns for one coordinate, among {', '.join(found)}. Remove one."
                )
            return [table.column(name) for name in sorted(found, key=lambda name: found[name])]
    return []


def read_points(path: PathLike, ndim: int | None = None, *, variable: str | None = None) -> np.ndarray:
    """Positions of shape (count, ndim), a row for each. A text table's columns may be named x, y and z."""
    path = existing(path)
    if (kind := kind_of(path)) is not None:
        with opened(path, kind) as container:
            points = _pick(container, variable or ("receivers" if "receivers" in container.entries else None))
        points = points.reshape(-1, 1) if ndim == 1 and points.size in points.shape else np.atleast_2d(points)
    else:
        table = read_table(path)
        points = table.numbers(coordinate_columns(table, ["receiver", "rx", ""]) or None, real=True)
    if points.ndim != 2 or not points.size or points.shape[1] not in ((ndim,) if ndim else (1, 2, 3)):
        raise ValueError(
            f"{path} must have a row for each point and {ndim or '1 to 3'} columns, "
            f"but its shape is {points.shape}. In a "
            "text table, name the columns x, y and z to have the others ignored."
        )
    if np.iscomplexobj(points) or not np.isfinite(points).all():
        raise ValueError(f"{path} has coordinates that are complex, NaN or infinite.")
    return points
