"""A table of materials, which turns the labels of a segmented volume into a medium."""

import re
from typing import NamedTuple

import numpy as np

from jax_oft.files import PathLike
from jax_oft.io.formats.reading import listed, remark, unpacked
from jax_oft.io.numbers import parse
from jax_oft.io.text import Table, read_table
from jax_oft.io.units import SPEEDS, size_of, split_title

_COLUMNS = {
    "label": "labels?|id|value|code",
    "speed": "(sound_?)?speed(_of_sound)?|velocity|c|c0|vp",
    "density": "(mass_)?density|rho|ρ",
    "attenuation": "attenuation|absorption|alpha|α",
}
_DENSITIES = {"kg/m3": 1.0, "kg/m^3": 1.0, "g/cm3": 1e3, "g/cm^3": 1e3, "g/cc": 1e3, "g/ml": 1e3}


class Materials(NamedTuple):
    """For each sample. What the table has no column for is None, and a unit that it does not state is ""."""

    speed: np.ndarray
    density: np.ndarray | None
    attenuation: np.ndarray | None
    attenuation_unit: str


def _columns(table: Table) -> dict[str, int]:
    found = {}
    for quantity, pattern in _COLUMNS.items():
        matches = [
            c
            for c, name in enumerate(table.names)
            if re.fullmatch(f"({pattern})(_(db|np|kg|g)(_.*)?)?", name)
        ]
        if len(matches) > 1:
            raise ValueError(f"{table.path} has several columns for the {quantity}. Remove all but one.")
        found |= {quantity: matches[0]} if matches else {}
    if not {"label", "speed"} <= found.keys():
        raise ValueError(
            f"{table.path} needs a header with the columns label and speed, and perhaps density and "
            f"attenuation. "
            f"It has {listed(table.names) or 'none'}."
        )
    # A misspelt column would leave its property out of the medium.
    numeric = [
        c
        for c in range(table.width)
        if all(parse(row[c]) is not None for row in table.rows) and not table.is_index(c)
    ]
    if unknown := [table.names[c] for c in numeric if c not in found.values()]:
        remark(table.path, f"its columns {listed(unknown)} are none of {listed(_COLUMNS)}, and are left out.")
    return found


def _attenuation_unit(title: str) -> str:
    """From `attenuation (dB/(cm MHz))` or `alpha_db_cm`."""
    found = re.search(r"(?<![a-z])(db|np)(?![a-z]).*", title.lower())
    if found is None:
        return split_title(title)[1]
    return "/".join(word for word in re.findall(r"[a-z0-9^.]+", found[0]) if word != "per")


def read_materials(path: PathLike, labels: np.ndarray) -> Materials:
    """The table has a row for each label, with its speed, and perhaps its density and its attenuation."""
    with unpacked(path) as plain:
        table = read_table(plain)
        columns = _columns(table)
        values = {name: table.numbers([c], real=True)[:, 0] for name, c in columns.items()}
        values["speed"] *= size_of(plain, "speed", table.units[columns["speed"]], {"m/s": 1.0} | SPEEDS)
        if "density" in values:
            values["density"] *= size_of(plain, "density", table.units[columns["density"]], _DENSITIES)
        for name in values.keys() - {"label"}:
            if (bad := values[name] < 0 if name == "attenuation" else values[name] <= 0).any():
                raise table.error(int(bad.argmax()), f"the {name} must be positive. Correct it.")
        known, rows = np.unique(values["label"], return_index=True)
        if len(known) < len(table.rows):
            raise table.error(
                min(set(range(len(table.rows))) - set(rows)), "its label is given twice. Remove one."
            )
    places = np.searchsorted(known, np.real(labels)).clip(max=len(known) - 1)
    if (missing := known[places] != labels).any():
        raise ValueError(
            f"The medium has the labels {listed(f'{x:g}' for x in np.unique(labels[missing]))}, which "
            f"{path} lacks. "
            "Add a row for each. A segmented volume holds whole numbers."
        )
    speed, density, loss = (
        values[name][rows][places] if name in values else None for name in list(_COLUMNS)[1:]
    )
    assert speed is not None
    return Materials(
        speed,
        density,
        loss,
        "" if loss is None else _attenuation_unit((table.header or [])[columns["attenuation"]]),
    )
