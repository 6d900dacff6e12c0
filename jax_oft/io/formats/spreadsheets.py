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
# By row and column from 0, the cells that have an error in place of a value. The library reads them as empty.
Errors = dict[tuple[int, int], str]


def is_spreadsheet(path: Path) -> bool:
    """Tell whether a file is a workbook, by its name and its first bytes.

    Instruments often give a text table the name of a workbook.
    """
    with path.open("rb") as stream:
        return path.suffix.lower() in _SUFFIXES and stream.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _text(cell: object) -> str:
    # With an exponent, no number can be taken for one with a thousands separator.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    return " ".join(str(cell).replace('"', "").split())


def _tagged(element: ElementTree.Element, tag: str) -> Iterator[ElementTree.Element]:
    return element.iterfind(f".//{{*}}{tag}")


def _letters(column: int) -> str:
    """Give the name of a column, which counts from 0."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _attribute(element: ElementTree.Element, name: str) -> list[str]:
    """Give the values of an element's attribute in every namespace."""
    return [value for key, value in element.items() if key.endswith(f"}}{name}")]


def _errors_of_ods(path: Path, sheet: str) -> Errors:
    with zipfile.ZipFile(path) as archive:
        text = archive.read("content.xml")
    found = {}
    row = 0
    if b'"error"' not in text:
        return found
    [table] = (
        own for own in _tagged(ElementTree.fromstring(text), "table") if sheet in _attribute(own, "name")
    )
    for cells in _tagged(table, "table-row"):
        column = 0
        for cell in cells:
            if "error" in _attribute(cell, "value-type"):
                found[row, column] = "".join(cell.itertext()).strip() or "#ERROR!"
            column += int(*_attribute(cell, "number-columns-repeated") or [1])
        row += int(*_attribute(cells, "number-rows-repeated") or [1])
    return found


def _errors_of_xlsx(path: Path, sheet: str) -> Errors:
    """Find the sheet's errors, along with its formulas that were never worked out."""
    with zipfile.ZipFile(path) as archive:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}"))
            for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        [entry] = (own for own in _tagged(book, "sheet") if own.get("name") == sheet)
        [link] = _attribute(entry, "id")
        [target] = (own.get("Target", "") for own in _tagged(links, "Relationship") if own.get("Id") == link)
        text = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    found = {}
    if not re.search(rb"t=.e.[ />]|[<:]f[ />]", text):
        return found
    for cell in _tagged(ElementTree.fromstring(text), "c"):
        value = cell.findtext("{*}v")
        place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
        unworked = cell.find("{*}f") is not None and not value and cell.get("t") != "str"
        if place and (cell.get("t") == "e" or unworked):
            column = functools.reduce(
                lambda total, letter: 26 * total + ord(letter) - ord("A") + 1, place[1], 0
            )
            found[int(place[2]) - 1, column - 1] = value or "#N/A (a formula with no value)"
    return found


def _with_errors(path: Path, errors: Errors, rows: list[list[object]]) -> list[list[object]]:
    """Put a workbook's error values, such as #N/A, into their cells as text.

    A row with nothing else would pass for an empty line, so it is refused here.
    """
    numeric = {n for n, row in enumerate(rows) if any(isinstance(cell, int | float) for cell in row)}
    for (row, column), error in errors.items():
        text = f"{error} in cell {_letters(column)}{row + 1}"
        if row not in numeric:
            raise ValueError(f"{path} has {text}. Correct it and save again, or remove the row.")
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    return rows


def _remark_on_empty_edges(path: Path, rows: list[list[object]], start: tuple[int, int]) -> None:
    """Remark on outer rows and columns that have no values.

    In a binary workbook we cannot tell errors from empty text, but both widen the range in use.
    """
    top, left = start
    last_row = len(rows) - 1
    last_column = len(rows[0]) - 1
    edges = {f"row {n + 1}": rows[n] for n in (top, last_row)}
    edges |= {f"column {_letters(n)}": [row[n] for row in rows] for n in (left, last_column)}
    if empty := [name for name, cells in edges.items() if all(cell == "" for cell in cells)]:
        remark(path, f"{listed(empty)} has only errors such as #N/A, or empty text, and is left out.")


def sheet_rows(path: Path, name: str | None) -> list[list[str]]:
    """Read one sheet of a workbook as rows of text."""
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
            f"{path} {cause}. Choose with `variable`, or save the sheet alone. It has {listed(names)}."
        )
    errors_of = {".xlsx": _errors_of_xlsx, ".xlsm": _errors_of_xlsx, ".ods": _errors_of_ods}.get(
        path.suffix.lower()
    )
    if errors_of is not None and zipfile.is_zipfile(path):
        with parsing(path, "a workbook"):
            errors = errors_of(path, filled[0])
        rows = _with_errors(path, errors, rows)
    else:
        _remark_on_empty_edges(path, rows, sheets[filled[0]].start)
    margin = min(next((i for i, cell in enumerate(row) if cell != ""), len(row)) for row in rows)
    return [[_text(cell) for cell in row[margin:]] for row in rows]
