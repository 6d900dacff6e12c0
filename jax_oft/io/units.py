"""Units as files spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from jax_oft.io.formats.reading import listed, remark

_PREFIXES = {"": 1.0, "k": 1e3, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {
    "[µμ]|micro(?!n)": "u",
    "microns?": "um",
    "kilo": "k",
    "centi": "c",
    "milli": "m",
    "nano": "n",
    "met(er|re)s?": "m",
    "sec(ond)?s?": "s",
    "feet|foot": "ft",
    "inch(es)?": "in",
    "radians?": "rad",
    "hertz": "hz",
    r"[\s.*·]*s(\^|\*\*)?([-−]1|⁻¹)": "/s",
    r"_?per_?": "/",
    r"\s": "",
}
LENGTHS = {f"{prefix}m": size for prefix, size in _PREFIXES.items()} | {"Mm": 1e6, "ft": 0.3048, "in": 0.0254}
TIMES = {f"{prefix}s": size for prefix, size in _PREFIXES.items()}
SPEEDS = {f"{a}/{b}": x / y for a, x in LENGTHS.items() for b, y in TIMES.items()}
FREQUENCIES = {f"{prefix}hz": 1e3**n for n, prefix in enumerate(["", "k", "m", "g", "t", "p"])}
FREQUENCIES |= {"millihz": 1e-3, "1/s": 1.0, "/s": 1.0, "rad/s": 0.5 / math.pi, "krad/s": 500 / math.pi}
WAVENUMBERS = {
    form.format(a): 1 / x for a, x in LENGTHS.items() for form in ("1/{}", "rad/{}", "{}^-1", "{}-1")
}


def spelled(unit: object) -> str:
    """`Micrometres` becomes `um`."""
    text = str(unit or "").strip()
    if text == "mHz":
        return "millihz"
    # Case tells mega from milli.
    if re.match(r"Mm(?![A-Za-z])", text):
        return "Mm" + spelled(text[2:])
    text = text.lower()
    for pattern, short in _WORDS.items():
        text = re.sub(pattern, short, text)
    return text


def is_unit(text: str) -> bool:
    return any(spelled(text.strip("()[]")) in known for known in (LENGTHS, SPEEDS, FREQUENCIES, WAVENUMBERS))


def split_title(title: str) -> tuple[str, str]:
    """`Source X (mm)`, `source_x_mm` and `source x / mm` all become `source_x` and `mm`."""
    title = unicodedata.normalize("NFKC", title)
    if bracketed := re.search(r"[(\[](.*?)[)\]]", title):
        name, unit = re.sub(r"[(\[].*?[)\]]", "", title), bracketed[1]
    else:
        cuts = [
            (title[: gap.start()], title[gap.end() :])
            for gap in re.finditer(r"\s+in\s+|[\s_/,]+", title[:80])
        ]
        name, unit = next(((a, b) for a, b in cuts if a and is_unit(b.replace("_s", "/s"))), (title, ""))
    unit = unit.replace("_per_", "/").replace("_s", "/s")
    return "_".join(re.findall(r"[^\W_]+", name.lower())), spelled(unit)


def size_of(path: Path, name: str, unit: str, known: dict[str, float]) -> float:
    """In SI units."""
    if unit and unit not in known:
        raise ValueError(
            f"{path}: {name} is in {unit!r}, a unit that we do not know for it. "
            f"Convert it to {next(iter(known))}."
        )
    return known[unit] if unit else 1.0


def length_factors(path: Path, units: Sequence[tuple[str, str]], metres: bool = False) -> list[float]:
    """For lengths given as (name, unit). All in one unit, they stand as they are unless `metres` is set."""
    distinct, said = (
        {unit for _, unit in units},
        listed(f"{name} in {unit or 'no unit'}" for name, unit in units),
    )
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
