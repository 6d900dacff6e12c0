"""A table of materials, which turns the labels of a segmented volume into a medium."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from jax_oft.files import PathLike
from jax_oft.io.formats.reading import listed, remark, unpacked
from jax_oft.io.text import OBSTACLES, Table, read_table
from jax_oft.io.units import DENSITIES, SPEEDS, size_of, split_title
from jax_oft.model.media.units import AttenuationUnit

_COLUMNS = {
    "label": "labels?|id|value|code",
    "speed": "(sound_?)?speed(_of_sound)?|(sound_?)?velocity|c|c0|vp",
    "density": "(mass_)?density|rho|ρ",
    "attenuation": "(att(en(uation)?)?|absorption|alpha|α)(_?coef(f(icient)?)?|_?0)?",
    "power": "(alpha|attenuation|absorption)_?(power|exponent)",
}
# That of k-Wave's `alpha_coeff`, whose exponent is its `alpha_power`.
_POWER_LAW = "dB/cm/MHz"


class Materials(NamedTuple):
    """The material properties of each sample.

    What the table has no column for is None, and a unit that it does not state is empty.
    """

    speed: np.ndarray
    density: np.ndarray | None
    attenuation: np.ndarray | None
    attenuation_unit: str
    # That of the frequency, in place of the unit's own.
    power: np.ndarray | None = None
    # Flags for the obstacles, whose other values stand for nothing.
    hard: np.ndarray | None = None
    soft: np.ndarray | None = None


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
    if not {"label", "speed"} <= found.keys() or ("power" in found and "attenuation" not in found):
        raise ValueError(
            f"{table.path} needs a header with the columns label and speed, and perhaps density, attenuation "
            f"and its alpha_power. It has {listed(table.names) or 'none'}."
        )
    # A misspelt column would leave its property out of the medium. One of words alone holds none.
    others = [c for c in range(table.width) if c not in found.values() and not table.is_index(c)]
    if unknown := [
        table.names[c] for c in others if any(re.match(r"[^\w]*\d", row[c]) for row in table.rows)
    ]:
        remark(table.path, f"its columns {listed(unknown)} are none of {listed(_COLUMNS)}, and are left out.")
    return found


def _units(table: Table, columns: dict[str, int]) -> dict[str, str]:
    """Give the units of the header, or else of a remark such as `# attenuation in Np/m`.

    Other remarks are named.
    """
    units = {name: table.units[c] for name, c in columns.items()}
    unused = []
    for name, c in columns.items():
        # A unit that is not understood is still part of the name, and is to be refused.
        if not units[name] and (tail := re.search(r"_((db|np|kg|g)(_.*)?)$", table.names[c])):
            units[name] = tail[1]
    for line in table.remarks:
        for part in re.split("[,;]", line.lstrip("#%/! ")):
            title, unit = split_title(re.sub("[:=]", " ", part).strip(" ."))
            name = next((name for name in columns if re.fullmatch(_COLUMNS[name], title)), None)
            if name is None or not unit:
                if part.strip():
                    unused.append(line)
            elif units[name] not in ("", unit):
                raise ValueError(f"{table.path} gives the {name} in {units[name]} and in {unit}. Keep one.")
            else:
                units[name] = unit
    if unused:
        remark(table.path, f"these lines are skipped: {listed(map(repr, dict.fromkeys(unused)))}.")
    return units


def _attenuation_unit(table: Table, columns: dict[str, int], stated: str) -> str:
    if "power" not in columns:
        if not stated and "attenuation" in columns and table.names[columns["attenuation"]] == "alpha_coeff":
            raise ValueError(
                f"{table.path} has k-Wave's alpha_coeff. Add its alpha_power, or state its unit."
            )
        return stated
    unit = re.sub(r"\^\{?(y|alpha_power)\b\}?", "", stated) or _POWER_LAW
    if AttenuationUnit.named(unit).power != 1:
        raise ValueError(
            f"{table.path} has a column of powers, so its attenuation must be like dB/cm/MHz^y, not {stated}."
        )
    return unit


def _obstacles(table: Table, columns: dict[str, int]) -> tuple[Table, list[str]]:
    """Give the word of each row that has one in place of a speed, and lend such rows another's numbers."""

    def word(row: list[str]) -> str:
        speed = row[columns["speed"]]
        cells = [cell.lower() for cell in ([speed] if speed.strip("-–") else row)]
        return next((cell for cell in cells if cell in OBSTACLES), "")

    words = list(map(word, table.rows))
    if all(words):
        raise ValueError(f"{table.path} has only obstacles. Add a material with a speed.")
    lender = table.rows[words.index("")]
    label = columns["label"]
    rows = [
        [*lender[:label], row[label], *lender[label + 1 :]] if own else row
        for row, own in zip(table.rows, words, strict=True)
    ]
    return dataclasses.replace(table, rows=rows), words


def read_materials(path: PathLike, labels: np.ndarray) -> Materials:
    """Read a table of materials, and look up each sample's label in it.

    The table has a row for each label, with its speed, and perhaps its density and its attenuation.

    An obstacle has the word hard or soft for its speed.
    """
    with unpacked(path) as plain:
        table = read_table(plain)
        columns = _columns(table)
        units = _units(table, columns)
        table, words = _obstacles(table, columns)
        values = {name: table.numbers([c], real=True)[:, 0] for name, c in columns.items()}
        for name, known in (("speed", {"m/s": 1.0} | SPEEDS), ("density", DENSITIES)):
            if name in values:
                values[name] *= size_of(plain, name, units[name], known)
        for name in values.keys() - {"label"}:
            if (bad := values[name] <= 0 if name in ("speed", "density") else values[name] < 0).any():
                raise table.error(int(bad.argmax()), f"the {name} must be positive. Correct it.")
        known, rows = np.unique(values["label"], return_index=True)
        if len(known) < len(table.rows):
            raise table.error(
                min(set(range(len(table.rows))) - set(rows)), "its label is given twice. Remove one."
            )
        unit = _attenuation_unit(table, columns, units.get("attenuation", ""))
    places = np.searchsorted(known, np.real(labels)).clip(max=len(known) - 1)
    if (missing := known[places] != labels).any():
        raise ValueError(
            f"The medium has the labels {listed(f'{x:g}' for x in np.unique(labels[missing]))}, which "
            f"{path} lacks. Add a row for each. A segmented volume holds whole numbers."
        )
    own = {name: x[rows][places] for name, x in values.items()}
    flags = {word: (np.array(words) == word)[rows][places] for word in OBSTACLES if word in words}
    return Materials(
        own["speed"], own.get("density"), own.get("attenuation"), unit, own.get("power"), **flags
    )
