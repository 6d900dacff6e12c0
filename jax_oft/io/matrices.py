"""A medium in a table: a matrix that may have labels, or a row for each sample with its coordinates."""

import re

import numpy as np

from jax_oft.arrays.arguments import spelled_shape
from jax_oft.io.formats.reading import listed, remark
from jax_oft.io.gridded import Axis, Labelled, rank_of, step_of
from jax_oft.io.numbers import is_error, parse
from jax_oft.io.text import Table, counts
from jax_oft.io.units import split_title
from jax_oft.model.media.units import spelled


def _length_unit(table: Table) -> str:
    stated = re.search(r"Length unit:\s*(\S+)", table.preamble)
    return spelled(stated and stated[1])


def _value_columns(table: Table, columns: list[int], variable: str | None) -> list[int]:
    """Give one column of values, or those of a real and an imaginary part."""
    names = table.names
    titles = table.header or []
    if variable is not None:
        chosen = [
            c for c in columns if titles and (variable == titles[c] or split_title(variable)[0] == names[c])
        ]
    else:
        chosen = [c for c in columns if any(parse(row[c]) is not None for row in table.rows[:50])]
        chosen = [c for c in chosen if not table.is_index(c)] or columns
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
        raise ValueError(f"{table.path} {cause}. Choose with `variable`. It has {listed(titles)}.")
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
            f"{spelled_shape(shape)} once each. Export the medium on a regular grid."
        )
    values = table.numbers(chosen, real=len(chosen) == 2) @ [1, 1j][: len(chosen)]
    names = table.names or [""] * table.width
    units = table.units or [""] * table.width
    axes = [
        Axis(names[c], points, units[c] or _length_unit(table))
        for c, (points, _) in zip(places, found, strict=True)
    ]
    return Labelled(values[np.argsort(order)].reshape(shape), axes, units[chosen[0]])


def _unnamed_places(table: Table) -> list[int]:
    """Give all columns but the last, if they run through a grid."""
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


def _labels(table: Table, cells: list[str]) -> np.ndarray | None:
    """Give the cells as numbers that rise or fall throughout, or else None."""
    points = np.array([parse(cell) for cell in table.cleaned(cells)], complex)
    steps = np.diff(np.real(points))
    return np.real(points) if np.isfinite(points).all() and ((steps > 0).all() or (steps < 0).all()) else None


def _cornered(table: Table) -> Labelled | None:
    """Read a matrix with labels above and beside it, and no value where they meet."""
    corner, *above = table.rows[0]
    beside = [row[0] for row in table.rows[1:]]
    value = parse(corner)
    if table.header or not above or not beside or (value and np.isfinite(value)):
        return None
    # The corner may name one axis or both, as in `x\\z`.
    titles = [split_title(part) for part in re.split(r"\\|/(?=\s*(?:[xyz]|depth)\b)", corner)]
    name, unit = titles[0]
    rows = _labels(table, beside)
    columns = _labels(table, above)
    indexed = counts(above, 0) and not corner
    named = rank_of(name) is not None
    if not (indexed or named or all(x is not None and len(x) > 2 and step_of(x) for x in (rows, columns))):
        return None
    top, values = np.split(table.numbers(range(1, table.width)), [1])
    if not (indexed or named):
        # A medium that varies linearly has even rows and columns too.
        if np.allclose(np.diff(values[0]), np.diff(top[0])):
            return None
        remark(table.path, f"its first row and column, beside {corner!r}, are taken as coordinates.")
    if columns is None or (named and rows is None):
        raise table.error(
            0, "the labels above and beside the values must rise or fall throughout. Sort them."
        )
    other, other_unit = titles[1] if len(titles) > 1 else ({None: "", 0: "y"}.get(rank_of(name), "x"), unit)
    table.remark_unused(range(table.width))
    if counts(above):
        return Labelled(values)
    return Labelled(values, [Axis(name if named else "", rows, unit), Axis(other, columns, other_unit)])


def _refuse_counting(table: Table, values: np.ndarray) -> None:
    for lines, what in ((values, "row"), (values.T, "column")):
        counting = any((lines[0] == np.arange(lines.shape[1]) + n).all() for n in (0, 1))
        if counting and len(lines) > 1 and lines.shape[1] > 2 and (lines[0] != lines[1]).any():
            first = ", ".join(f"{x:g}" for x in np.real(lines[0, :3]))
            raise table.error(
                0,
                f"the first {what} counts {first}, … so it looks like labels. Remove it, or if it is data, "
                f"save as .npy.",
            )


def _is_ramp(line: np.ndarray) -> bool:
    steps = np.diff(line)
    return len(line) > 2 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def _warn_of_ramps(table: Table, values: np.ndarray) -> None:
    """Remark on a first row or column that looks like coordinates or labels.

    A medium that varies linearly has ramps too, but each is like the next.
    """
    for lines, what in ((values, "row"), (values.T, "column")):
        # Labels may have something else in their corner.
        skip = next((n for n in (0, 1) if _is_ramp(lines[0, n:]) and lines.shape[1] > 2 + 2 * n), None)
        if len(lines) < 2 or skip is None:
            continue
        first, second, *rest = lines[:3, skip:]
        usual = np.abs(rest[0] - second).mean() if rest else np.abs(first[1] - first[0]) * len(first)
        if np.abs(second - first).mean() > 3 * usual or np.abs(np.diff(second, 2)).mean() > 0.5 * abs(
            first[1] - first[0]
        ):
            shown = ", ".join(f"{x:g}" for x in np.real(first[:3]))
            remark(
                table.path,
                f"its first {what} ({shown}, …) is an exact ramp unlike the rest, and is kept as data. If "
                f"it holds labels, remove it.",
            )


def _plain(table: Table) -> Labelled:
    if len(table.rows) > 1 and counts(table.rows[0], 0) and table.rows[0] != table.rows[1]:
        table = table.without_labels()
    first, last = ([row[c] for row in table.rows] for c in (0, -1))
    named = table.is_index(0) or any(rank_of(name) is not None for name in table.names[:1])
    words = len(first) > 1 and all(parse(cell) is None and not is_error(cell) for cell in first)
    skip = table.width > 1 and (named or words or (len(first) > 2 and counts(first, 0) and first != last))
    values = table.numbers(range(skip, table.width))
    _refuse_counting(table, values)
    if values.shape[1] != 2:
        _warn_of_ramps(table, values)
    if skip:
        remark(table.path, f"its first column ({listed(first[:3])}, …) is taken as the rows' labels.")
    if values.shape[1] == 2 and len(values) > 3 and step_of(values[:, 0]):
        remark(
            table.path, "it is read as two columns of values. If the first is a coordinate, head it x or z."
        )
    table.remark_unused([])
    units = set(table.units[skip:])
    return Labelled(values, unit=units.pop() if len(units) == 1 else "")


def _comsol_grid(table: Table, points: list[np.ndarray]) -> Labelled:
    """Read a table in COMSOL's grid format, in which each row runs along x."""
    values = table.numbers()
    shape = [len(x) for x in points]
    if values.shape != (np.prod(shape[1:]), shape[0]):
        raise ValueError(
            f"{table.path} has {values.shape} values for a grid of {shape}. Export one expression at a time."
        )
    axes = [Axis(name, x, _length_unit(table)) for name, x in zip("xyz", points, strict=False)]
    return Labelled(values.reshape(shape[::-1]).T, axes, split_title(table.preamble.rpartition("\n")[2])[1])


def matrix_of(table: Table, variable: str | None) -> Labelled:
    """Read a medium from a table, in whichever layout it has."""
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
