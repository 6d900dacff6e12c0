"""Excel and OpenDocument workbooks, as the text of one sheet."""

import zipfile
from pathlib import Path
from typing import Any

from jax_oft import memory
from jax_oft.io.formats.reading import extra, listed, parsing

_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


def is_spreadsheet(path: Path) -> bool:
    """Instruments often give a text table the name of a workbook."""
    with path.open("rb") as stream:
        return path.suffix.lower() in _SUFFIXES and stream.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _text(cell: Any) -> str:
    # With an exponent, no number can be taken for one with a thousands separator.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    return " ".join(str(cell).replace('"', "").split())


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
    margin = min(next((i for i, cell in enumerate(row) if cell != ""), len(row)) for row in rows)
    return [[_text(cell) for cell in row[margin:]] for row in rows]
