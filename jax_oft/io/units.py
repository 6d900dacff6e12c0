"""Units as files spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from jax_oft.io.formats.reading import listed, remark
from jax_oft.model.media.units import HERTZ, LENGTHS, TIMES, AttenuationUnit, spelled

SPEEDS = {f"{a}/{b}": x / y for a, x in LENGTHS.items() for b, y in TIMES.items()}
FREQUENCIES = HERTZ | {"1/s": 1.0, "rad/s": 0.5 / math.pi, "krad/s": 500 / math.pi}
WAVENUMBERS = {f"{angle}/{a}": 1 / x for a, x in LENGTHS.items() for angle in ("1", "rad")}
DENSITIES = {"kg/m^3": 1.0, "g/cm^3": 1e3, "g/cc": 1e3, "g/ml": 1e3}
# One pair of brackets, with any pair inside it.
_BRACKETS = re.compile(r"[(\[]((?:[^()\[\]]|[(\[][^()\[\]]*[)\]])*)[)\]]")


def is_unit(text: str) -> bool:
    tables = LENGTHS, SPEEDS, FREQUENCIES, WAVENUMBERS, DENSITIES
    return any(spelled(text) in known for known in tables) or AttenuationUnit.read(text) is not None


def without_brackets(text: str) -> str:
    return whole[1] if (whole := _BRACKETS.fullmatch(text)) else text


def split_title(title: str) -> tuple[str, str]:
    """Split a column's title into a name and a unit.

    `Source X (mm)`, `source_x_mm` and `source x / mm` all become `source_x` and `mm`.
    """
    title = unicodedata.normalize("NFKC", title)
    gaps = re.finditer(r"\s+in\s+|[\s_/,]+", re.split(r"[(\[]", title[:80])[0])
    cuts = [(title[: gap.start()], title[gap.end() :]) for gap in gaps]
    name, unit = next(((a, b) for a, b in cuts if a and is_unit(b)), (title, ""))
    if not unit and (bracketed := _BRACKETS.findall(title)):
        name = _BRACKETS.sub("", title)
        unit = " ".join(bracketed)
    if title.istitle() and "Mm" in spelled(unit):
        raise ValueError(
            f"Every word of the title {title!r} has a capital, so Mm may mean millimetres or megametres. "
            "Write mm, or for megametres put the name in lower case."
        )
    return "_".join(re.findall(r"[^\W_]+", name.lower())), spelled(unit)


def size_of(path: Path, name: str, unit: str, known: dict[str, float]) -> float:
    """Give the size of the unit in SI units."""
    if unit and unit not in known:
        raise ValueError(
            f"{path}: {name} is in {unit!r}, a unit that we do not know for it. "
            f"Convert it to {next(iter(known))}."
        )
    return known[unit] if unit else 1.0


def length_factors(path: Path, units: Sequence[tuple[str, str]], metres: bool = False) -> list[float]:
    """Give the factors for lengths given as (name, unit).

    All in one unit, they stand as they are unless `metres` is set.
    """
    distinct = {unit for _, unit in units}
    said = listed(f"{name} in {unit or 'no unit'}" for name, unit in units)
    if distinct <= {"", "m"}:
        return [1.0] * len(units)
    if len(distinct) == 1 and not metres:
        remark(path, f"lengths are in {units[0][1]}, and are taken as they stand.")
        return [1.0] * len(units)
    if "" in distinct:
        raise ValueError(f"{path} has {said}. Give each length its unit.")
    factors = [size_of(path, name, unit, LENGTHS) for name, unit in units]
    remark(path, f"lengths are converted to metres, from {said}.")
    return factors
