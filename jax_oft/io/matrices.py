"""A medium in a table: a matrix that may have labels, or a row for each sample with its coordinates."""

import dataclasses
import re

import numpy as np

from jax_oft.io.formats.reading import listed, remark
from jax_oft.io.gridded import Axis, Labelled, rank_of, step_of
from jax_oft.io.numbers import parse
from jax_oft.io.text import Table, counts
from jax_oft.io.units import spelled, split_title


def _length_unit(table: Table) -> str:
    stated = re.search(r"Length unit:\s*(\S+)", table.preamble)
    return spelled(stated and stated[1])


def _value_columns(table: Table, columns: list[int], variable: str | None) -> list[int]:
    """One, or a real and an imaginary part."""
    names, titles = table.names, table.header or []
    if variable is not None:
        chosen = [
            c for c in columns if titles and (variable == titles[c] or split_title(variable)[0] == names[c])
        ]
    else:
        chosen = [c for c in columns if parse(table.rows[0][c]) is not None]
        chosen = [c for c in chosen if len(chosen) == 1 or not table.is_index(c)]
    words = [
        re.sub(r"(?<![a-z])(re|im)(al|ag|aginary)?(?![a-z])", r"<\1>", names[c]) for c in chosen if names
    ]
    if (
        len(words) == 2
        and words[0] != words[1]
        and len({word.replace("<im>", "<re>") for word in words}) == 1
    ):
        return chosen if "<re>" in words[0] else chosen[::-1]
    if len(chosen) != 1:
        cause = (
            f"has no column {variable!r}"
            if variable
            else "lists coordinates, but not exactly one column of values"
        )
        raise ValueError(f"{table.path} {cause}. Choose with --variable. It has {listed(titles)}.")
    return chosen


def _long(table: Table, places: list[int], variable: str | None) -> Labelled:
    chosen = _value_columns(table, [c for c in range(table.width) if c not in places], variable)
    table.remark_unused([*places, *chosen])
    found = [np.unique(x, return_inverse=True) for x in table.numbers(places, real=True).T]
    shape = tuple(len(points) for points, _ in found)
    if np.prod(shape, dtype=float) != len(table.rows) or len(
        np.unique(order := np.ravel_multi_index([i for _, i in found], shape))
    ) < len(order):
        raise ValueError(
            f"{table.path} lists coordinates, but its {len(table.rows)} rows do not fill their grid of "
            f"{' × '.join(map(str, shape))} once each. Export the medium on a regular grid."
        )
    values = table.numbers(chosen, real=len(chosen) == 2) @ [1, 1j][: len(chosen)]
    names, units = table.names or [""] * table.width, table.units or [""] * table.width
    axes = [
        Axis(names[c], points, units[c] or _length_unit(table))
        for c, (points, _) in zip(places, found, strict=True)
    ]
    return Labelled(values[np.argsort(order)].reshape(shape), axes, units[chosen[0]])


def _unnamed_places(table: Table) -> list[int]:
    """All columns but the last, if they run through a grid."""
    if table.width not in (3, 4) or len(table.rows) < 6 or any(parse(cell) is None for cell in table.rows[0]):
        return []
    places = table.numbers(columns := list(range(table.width - 1)))
    points = [np.unique(x) for x in places.T]
    full = np.prod([len(x) for x in points], dtype=float) == len(places) and len(
        np.unique(places, axis=0)
    ) == len(places)
    return (
        columns
        if full and sum(len(x) > 1 for x in points) > 1 and all(len(x) == 1 or step_of(x) for x in points)
        else []
    )


def _labels(cells: list[str], name: str = "", unit: str = "") -> Axis:
    """Numbers are coordinates, unless they count from 0 or 1 as an index does."""
    points = [parse(cell) for cell in cells]
    return Axis() if None in points or (counts(cells) and not name) else Axis(name, np.array(points), unit)


def _cornered(table: Table) -> Labelled | None:
    """With labels above and beside it, and no value where they meet."""
    (corner, *above), beside = table.rows[0], [row[0] for row in table.rows[1:]]
    if table.header or not above or not beside or None in map(parse, above):
        return None
    if (value := parse(corner)) is not None:
        even = [
            axis.points is not None and len(axis.points) > 2 and step_of(axis.points)
            for axis in (_labels(x, "any") for x in (above, beside))
        ]
        if not ((value == 0 or np.isnan(value)) and all(even)):
            return None
        remark(
            table.path,
            f"its first row and column are evenly spaced beside {corner}, and are taken as coordinates.",
        )
    elif corner and not re.search(r"^[^\W\d]", corner):
        return None
    titles = [
        split_title(part) for part in re.split(r"\\|/(?=\s*(?:[xyz]|depth)\b)", corner * (value is None))
    ]
    (name, unit), (other, other_unit) = titles[0], titles[-1] if len(titles) > 1 else ("", titles[0][1])
    if name and rank_of(name) is None and not re.fullmatch(r"index|unnamed_0", name):
        if None in (
            (_labels(x, "any").points is not None and step_of(np.array([parse(c) for c in x]))) or None
            for x in (above, beside)
        ):
            return None
        remark(table.path, f"its first row and column, beside {corner!r}, are taken as coordinates.")
    name = name * (rank_of(name) is not None)
    other = other or {None: "", 0: "y"}.get(rank_of(name), "x")
    body = dataclasses.replace(table, rows=table.rows[1:], lines=table.lines[1:])
    # The labels go through the table, which knows its decimal mark.
    axes = [
        _labels(table.cleaned(beside), name, unit),
        _labels(table.cleaned(above), other * (not counts(above)), other_unit),
    ]
    table.remark_unused(range(table.width))
    return Labelled(body.numbers(range(1, table.width)), axes)


def _plain(table: Table) -> Labelled:
    first, rows = [row[0] for row in table.rows], table.rows
    if len(rows) > 1 and counts(rows[0], 0) and rows[0] != rows[1]:
        remark(table.path, f"line {table.lines[0]} counts from 0, and is taken as the columns' labels.")
        table, first = dataclasses.replace(table, rows=rows[1:], lines=table.lines[1:]), first[1:]
    named = bool(table.header) and (table.is_index(0) or rank_of(table.names[0]) is not None)
    words = all(parse(cell) is None for cell in first) and len(first) > 1
    skip = table.width > 1 and (
        named or words or (len(first) > 2 and counts(first, 0) and first != [row[1] for row in table.rows])
    )
    values = table.numbers(range(skip, table.width))
    if skip:
        remark(table.path, f"its first column ({listed(first[:3])}, …) is taken as the rows' labels.")
    for line, what in ((values[0], "row"), (values[:, 0], "column")):
        from_one = (
            len(line) > 2
            and min(values.shape) > 1
            and any((line == np.arange(len(line)) + n).all() for n in (0, 1))
        )
        if from_one and not (line == (values[1] if what == "row" else values[:, 1])).all():
            raise table.error(
                0,
                f"the first {what} counts {line[0].real:g}, {line[1].real:g}, {line[2].real:g}, "
                f"… so it looks like labels. "
                "Remove it, or if it is data, save as .npy.",
            )
    if values.shape[1] == 2 and len(values) > 3 and step_of(values[:, 0]):
        remark(
            table.path, "it is read as two columns of values. If the first is a coordinate, head it x or z."
        )
    table.remark_unused([])
    units = set(table.units[skip:])
    axes = [_labels(table.cleaned(first)), Axis()] if skip and named else []
    return Labelled(values, axes, units.pop() if len(units) == 1 else "")


def _comsol_grid(table: Table, points: list[np.ndarray]) -> Labelled:
    """Each row runs along x."""
    values, shape = table.numbers(), [len(x) for x in points]
    if values.shape != (np.prod(shape[1:]), shape[0]):
        raise ValueError(
            f"{table.path} has {values.shape} values for a grid of {shape}. Export one expression at a time."
        )
    axes = [Axis(name, x, _length_unit(table)) for name, x in zip("xyz", points, strict=False)]
    return Labelled(values.reshape(shape[::-1]).T, axes, split_title(table.preamble.rpartition("\n")[2])[1])


def matrix_of(table: Table, variable: str | None) -> Labelled:
    if table.grid:
        return _comsol_grid(table, table.grid)
    places = [c for c, name in enumerate(table.names) if rank_of(name) is not None]
    # In a table of x, y and z alone, z is the value.
    places = places[:-1] if len(places) == table.width else places
    wide = len(places) == 1 and places[0] == 0 and table.width > 3 and variable is None
    if places and not wide:
        return _long(table, places, variable)
    if variable is not None:
        chosen = _value_columns(table, list(range(table.width)), variable)
        return Labelled(table.numbers(chosen), unit=table.units[chosen[0]])
    if (cornered := _cornered(table)) is not None:
        return cornered
    if places := _unnamed_places(table):
        remark(
            table.path, f"its first {len(places)} columns run through a grid, and are taken as coordinates."
        )
        return _long(table, places, None)
    return _plain(table)
