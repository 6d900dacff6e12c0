"""Text tables as people really save them. What is ambiguous is an error that names the line."""

import codecs
import collections
import csv
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jax_oft import memory
from jax_oft.io.numbers import GROUPED, parse

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENTS = ("#", "%", "//", "!")
_BYTES_PER_CHARACTER = 40


def decode(path: Path) -> str:
    memory.require(_BYTES_PER_CHARACTER * path.stat().st_size, f"Reading {path} as text", "Save it as .npy.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    # UTF-16 with no mark shows as a zero in every other byte.
    even, odd = raw[0:400:2], raw[1:400:2]
    for zeros, characters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if encoding == "utf-8" and zeros.count(0) > 0.8 * len(zeros) and 0 not in characters:
            encoding = name
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every legacy code page, so only a title can come out wrong.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if re.search("[\x00-\x08\x0e-\x19]", text):
        raise ValueError(
            f"{path} is not text, and not in a format that we know. For raw binary, give its shape and dtype "
            "(--shape and --dtype)."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return (
            re.sub(r"(?<=\d)\s+([+-])\s+(?=[\d.])", r"\1", line).split()
            if re.search(r"\s[+-]\s", line)
            else line.split()
        )
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _share(cells: Sequence[str]) -> float:
    filled = [cell for cell in cells if cell][:50]
    return sum(parse(cell) is not None for cell in filled) / max(len(filled), 1)


def _delimiter(lines: Sequence[str]) -> str:
    """The one that makes most of the last lines numbers. A comma that could part cells does."""
    sample = [line[:4000] for line in lines[-25:]]
    scores = {}
    for delimiter in (";", "\t", "|", ",", " "):
        rows = [_split(line, delimiter) for line in sample]
        shares = sorted(
            _share(row) * (len(row) > 1 or delimiter == " " or delimiter in line)
            for row, line in zip(rows, sample, strict=True)
        )
        scores[delimiter] = shares[len(shares) // 2], sum(shares)
    return max(scores, key=lambda delimiter: scores[delimiter])


def normalised_name(name: str) -> str:
    """`Source X (m)` becomes `source_x`."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", name.lower())))


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    # The line above the numbers, if it has as many cells.
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    preamble: str

    @property
    def names(self) -> list[str]:
        return [normalised_name(name) for name in self.header or []]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def error(self, row: int, text: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.lines[row]}: {text}")

    def column(self, name: str) -> int:
        if self.names.count(name) > 1:
            raise ValueError(f"{self.path} has two columns called {name}. Remove or rename one.")
        return self.names.index(name)

    def numbers(self, columns: Sequence[int] | None = None, real: bool = False) -> np.ndarray:
        columns = range(self.width) if columns is None else columns
        cells = [row[column] for row in self.rows for column in columns]
        self._check_commas(cells, len(columns))
        values = [parse(cell) for cell in cells]
        if None in values:
            row, column = divmod(index := values.index(None), len(columns))
            found = f"{cells[index]!r:.40}, which is not a number" if cells[index] else "empty"
            raise self.error(row, f"column {columns[column] + 1} is {found}. Correct it, or remove the line.")
        array = np.array(values).reshape(len(self.rows), len(columns))
        for bad, fault in (
            (~np.isfinite(array), "NaN or infinite"),
            (real & (np.imag(array) != 0), "complex, and must be real"),
        ):
            if bad.any():
                row, column = np.argwhere(bad)[0]
                raise self.error(
                    row, f"column {columns[column] + 1} is {fault}. Correct it, or remove the line."
                )
        return np.real(array) if real else array

    def _check_commas(self, cells: list[str], width: int) -> None:
        commas = [i for i, cell in enumerate(cells) if "," in cell]
        if not commas:
            return
        row, cell = commas[0] // width, cells[commas[0]]
        if any("." in cell for cell in cells):
            raise self.error(
                row,
                f"{cell!r:.40} has a comma, and the file has decimal points too. Use one decimal mark, "
                "and no thousands separators.",
            )
        if self.delimiter != ";" and all(GROUPED.fullmatch(cells[i]) for i in commas):
            raise self.error(
                row,
                f"the comma in {cell!r} could be a decimal mark or a thousands separator. "
                "Use a decimal point, and no separators.",
            )


def read_table(path: Path) -> Table:
    numbered = [
        (n, line)
        for n, line in enumerate(re.split(r"\r\n|\r|\n", decode(path)), 1)
        if line.strip(' \t,;|"\xa0')
    ]
    comments = [
        (n, line)
        for n, line in numbered
        if line.lstrip(' \t"').startswith(_COMMENTS) and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)
    ]
    skipped = {n for n, _ in comments}
    content = [(n, line.split(" #")[0]) for n, line in numbered if n not in skipped]
    if not content:
        raise ValueError(f"{path} has no numbers in it.")
    delimiter = _delimiter([line for _, line in content])
    lines, rows = [n for n, _ in content], [_split(line, delimiter) for _, line in content]
    shares = [_share(row) for row in rows[:200]]
    if max(shares) < 0.5:
        raise ValueError(
            f"{path}, line {lines[-1]}: expected a table of numbers with no thousands separators, but found "
            f"{content[-1][1]!r:.60}."
        )
    widths = collections.Counter(len(row) for row, share in zip(rows, shares, strict=False) if share >= 0.5)
    width = max(widths, key=lambda width: (widths[width], width))
    # Titles and a header end with the last line of words before the first full row of numbers.
    best = max(share for row, share in zip(rows, shares, strict=False) if len(row) == width)
    first = next(i for i, share in enumerate(shares) if len(rows[i]) == width and share == best)
    start = next(
        (
            i + 1
            for i in reversed(range(first))
            if shares[i] == 0 or (shares[i] < 0.5 and len(rows[i]) != width)
        ),
        0,
    )

    above = [line for n, line in sorted(comments + content[:start]) if n < lines[start]]
    header = None
    for line in [line for _, line in content[:start]][:-3:-1] + above[-1:]:
        for mark in (delimiter, ",", ";", "\t", " "):
            cells = _split(re.sub(r"\s+(?=[(\[])", "", line.lstrip("#%/! ")), mark)
            if (
                len(cells) >= width
                and (len(cells) == width or mark == delimiter != " ")
                and any(map(normalised_name, cells))
            ):
                header = header or cells
    rows, lines = rows[start:], lines[start:]
    if header is not None and len(header) > width:
        width = len(header)
    if header is not None and delimiter != " ":
        rows = [row + [""] * (width - len(row)) for row in rows]
    table = Table(path, header, rows, lines, delimiter, "\n".join(above))
    for index, row in enumerate(rows):
        if len(row) != width:
            raise table.error(
                index,
                f"it has {len(row)} cells, and other lines have {width}. Complete it, or if it is a remark, "
                "start it with #.",
            )
    return table
