"""Excel and OpenDocument workbooks, as the text of one sheet."""

import functools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from jax_oft import memory
from jax_oft.io.formats.reading import extra, listed, parsing, remark

_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


def is_spreadsheet(path: Path) -> bool:
    """Instruments often give a text table the name of a workbook."""
    with path.open("rb") as stream:
        return path.suffix.lower() in _SUFFIXES and stream.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _text(cell: object) -> str:
    # With an exponent, no number can be taken for one with a thousands separator.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    return " ".join(str(cell).replace('"', "").split())


def _tagged(element: ElementTree.Element, tag: str) -> Iterator[ElementTree.Element]:
    return element.iterfind(f".//{{*}}{tag}")


def _valueless(path: Path, sheet: str) -> dict[tuple[int, int], str]:
    """By row and column from 0: the errors of an .xlsx sheet, and its formulas that were never worked out.

    The library reads both as empty cells.
    """
    with zipfile.ZipFile(path) as archive:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}"))
            for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        [entry] = (own for own in _tagged(book, "sheet") if own.get("name") == sheet)
        [link] = (value for key, value in entry.items() if key.endswith("}id"))
        [target] = (own.get("Target", "") for own in _tagged(links, "Relationship") if own.get("Id") == link)
        text = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    found = {}
    if not re.search(rb"t=.e.[ />]|[<:]f[ />]", text):
        return found
    for cell in _tagged(ElementTree.fromstring(text), "c"):
        value, place = cell.findtext("{*}v"), re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
        unworked = cell.find("{*}f") is not None and not value and cell.get("t") != "str"
        if place and (cell.get("t") == "e" or unworked):
            column = functools.reduce(
                lambda total, letter: 26 * total + ord(letter) - ord("A") + 1, place[1], 0
            )
            found[int(place[2]) - 1, column - 1] = f"{value or 'a formula with no value'} in cell {place[0]}"
    return found


def _with_errors(path: Path, sheet: str, rows: list[list[object]]) -> list[list[object]]:
    """A row with nothing else would pass for an empty line, so it is refused here."""
    filled = [n for n, row in enumerate(rows) if any(isinstance(cell, int | float) for cell in row)]
    if path.suffix.lower() not in (".xlsx", ".xlsm") or not zipfile.is_zipfile(path):
        if empty := [
            n + 1
            for n in range(min(filled, default=len(rows)), len(rows))
            if all(cell == "" for cell in rows[n])
        ]:
            remark(
                path, f"rows {listed(empty)} are empty, or hold only errors such as #N/A, and are left out."
            )
        return rows
    with parsing(path, "a workbook"):
        errors = _valueless(path, sheet)
    numeric = set(filled)
    for (row, column), text in errors.items():
        if row not in numeric:
            raise ValueError(f"{path} has {text}. Correct it and save again, or remove the row.")
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text.lstrip("#")
    return rows


def sheet_rows(path: Path, name: str | None) -> list[list[str]]:
    library = extra("python_calamine", "spreadsheet")
    with parsing(path, "a workbook"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            memory.require(
                10.0 * size, f"{path} unpacks to {size:,} bytes, and reading it", "Save it as .npy."
            )
    with parsing(path, "a workbook"), library.CalamineWorkbook.from_path(path) as book:
        names = book.sheet_names
        sheets = {own: book.get_sheet_by_name(own) for own in names if name in (None, own)}
        filled = [own for own, sheet in sheets.items() if sheet.height]
        rows = sheets[filled[0]].to_python(skip_empty_area=False) if len(filled) == 1 else []
    if not rows:
        cause = f"has no sheet {name!r} with cells" if name else "does not have exactly one sheet with cells"
        raise ValueError(
            f"{path} {cause}. Choose with --variable, or save the sheet alone. It has {listed(names)}."
        )
    rows = _with_errors(path, filled[0], rows)
    margin = min(next((i for i, cell in enumerate(row) if cell != ""), len(row)) for row in rows)
    return [[_text(cell) for cell in row[margin:]] for row in rows]
