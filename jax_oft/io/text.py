"""Text tables as people really save them. What is ambiguous is an error that names the line."""

import collections
import csv
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import charset_normalizer
import numpy as np

from jax_oft.io.formats.reading import listed, remark, require_room_for_text
from jax_oft.io.formats.spreadsheets import is_spreadsheet, sheet_rows
from jax_oft.io.numbers import decimal_mark, is_error, parse, ungrouped
from jax_oft.io.units import is_unit, split_title, without_brackets
from jax_oft.model.media.units import spelled

# Without such a list, the library misreads short files. Numbers are the same in every legacy code page.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# Text has no control characters, and some ASCII.
_TEXT = re.compile(r"(?=.*?[\n -~])[^\x00-\x08\x0e-\x19]*", re.DOTALL)
_COMMENTS = ("#", "%", "//", "!")
# In a table of materials, these words stand in the place of a number.
OBSTACLES = "hard", "soft"
# A cell that begins with #, with a number in some later cell.
_NAMED_CELL = re.compile(r"#\d+\s+[-+.\d]|#[^\s,;|][^,;|\t]*[,;|\t](.*[,;|\t])?\s*\"?[-+]?\.?\d")
# A record in which a quoted cell holds a line break.
_CELL = r'(?:"(?:[^"]|"")*+"|[^",;|\t\n]*+)'
_BROKEN_RECORD = re.compile(rf'^(?=[^\n]*")(?![#%]){_CELL}(?:[,;|\t] ?{_CELL})++$', re.M)
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.I)


def decode(path: Path) -> str:
    """Read a text file in whichever of the usual encodings it has."""
    require_room_for_text(path, "Save it as .npy.")
    readings = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=1.0)
    texts = [one for one in readings if _TEXT.fullmatch(str(one))]
    if not texts:
        raise ValueError(
            f"{path} is not text, and not in a format that we know. For raw binary, give its shape and dtype "
            "(`shape` and `dtype`)."
        )
    # A Greek letter beside a Latin one looks wrong to the library, but valid UTF-8 is seldom an accident.
    text = str(min(texts, key=lambda one: one.encoding != "utf_8"))
    # In a legacy code page, UTF-8's byte-order mark reads as three letters.
    return text.removeprefix("ï»¿").replace("\ufeff", "").rstrip("\x1a")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        line = re.sub(r"(?<=\d)\s+([+-])\s+(?=[\d.])", r"\1", line) if re.search(r"\s[+-]\s", line) else line
        # Where plain spaces part the cells, a space that does not break is within a number.
        return (
            line.split()
            if line.isascii() or not re.search(r"\S[ \t]+\S", line)
            else re.findall(r"[^ \t]+", line)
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
    return sum(parse(cell) is not None or cell.lower() in OBSTACLES for cell in filled) / max(len(filled), 1)


def _delimiter(lines: Sequence[str]) -> str:
    """Choose the delimiter that makes most of the last lines numbers. A comma that could part cells does."""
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


def counts(cells: Sequence[str], first: int | None = None) -> bool:
    """Tell whether they count from `first`, by default from 0 or 1."""
    start = int(cells[0] == "1") if first is None else first
    return all(cell == str(n) for n, cell in enumerate(cells, start))


@dataclasses.dataclass(frozen=True)
class Table:
    """The header and the rows of a text file or a sheet, as text."""

    path: Path
    # The line above the numbers, if it has as many cells.
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    preamble: str
    # The titles and comments, other than the header.
    remarks: list[str]
    # The coordinates above COMSOL's grid format.
    grid: list[np.ndarray]

    @functools.cached_property
    def names(self) -> list[str]:
        return [split_title(title)[0] for title in self.header or []]

    @functools.cached_property
    def units(self) -> list[str]:
        return [split_title(title)[1] for title in self.header or []]

    def units_of(self, columns: Iterable[int]) -> list[tuple[str, str]]:
        return [(self.names[c], self.units[c]) for c in columns]

    def is_index(self, column: int) -> bool:
        return bool(self.header) and self.names[column] in ("", "index", "unnamed_0") and column == 0

    def without_labels(self) -> "Table":
        remark(self.path, f"line {self.lines[0]} counts from 0, and is taken as the columns' labels.")
        return dataclasses.replace(self, rows=self.rows[1:], lines=self.lines[1:])

    def remark_unused(self, used: Iterable[int]) -> None:
        """Remark on the columns that are not used, and on the lines that are neither header nor data."""
        known = set(used)
        if titles := [title for c, title in enumerate(self.header or []) if c not in known and title]:
            outcome = "those columns are left out" if known else "the columns are read in their order"
            remark(self.path, f"its header has {listed(titles)}, which we do not know, so {outcome}.")
        if self.remarks:
            remark(self.path, f"these lines are skipped: {listed(map(repr, self.remarks))}.")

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
        values = [parse(cell) for cell in self.cleaned(cells)]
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

    @functools.cached_property
    def _mark(self) -> str:
        """The decimal mark, if any number has a comma or the like. All of the table's numbers decide it."""
        if self.delimiter != ";" and not any(
            re.search("[,'’ \xa0\u2009\u202f]", "".join(row)) for row in self.rows
        ):
            return ""
        seen: dict[str, tuple[int, str]] = {}
        for index, row in enumerate(self.rows):
            for cell in row:
                mark = decimal_mark(cell)
                if (mark := "?" + ".,"["," in cell] if mark == "?" else mark) not in seen and parse(
                    cell
                ) is not None:
                    seen[mark] = index, cell
        if {".", ","} <= seen.keys() or (seen.keys() - {""} == {"?.", "?,"}):
            row, cell = seen.get(",") or seen["?,"]
            raise self.error(
                row, f"{cell!r:.40} has a comma, and the file has decimal points too. Use one decimal mark."
            )
        if sure := seen.keys() & {".", ","}:
            return sure.pop()
        if "?," in seen and self.delimiter != ";":
            row, cell = seen["?,"]
            raise self.error(
                row,
                f"the comma in {cell!r} could be a decimal mark or a thousands separator. "
                f"Use a decimal point, and no separators.",
            )
        if self.delimiter == ";" and (doubt := seen.get("?,") or seen.get("?.")):
            remark(
                self.path,
                f"the mark in {doubt[1]!r} is taken as a decimal mark, not as a thousands separator.",
            )
        return "," if "?," in seen else "."

    def cleaned(self, cells: list[str]) -> list[str]:
        """Give the cells without thousands separators."""
        return [ungrouped(cell, self._mark) for cell in cells] if self._mark else cells


def _header(lines: list[str], delimiter: str, width: int) -> tuple[list[str] | None, list[str]]:
    """Give the first of these lines that has a title for each column, and the lines that it was made of."""

    def titles(line: str) -> list[str] | None:
        bare = line.lstrip("#%/! ")
        aligned = [re.split(r"\s{2,}", bare.strip())] if delimiter == " " else []
        for mark, cells in [(" ", cells) for cells in aligned] + [
            (mark, _split(re.sub(r"\s+(?=[(\[])", "", bare), mark))
            for mark in (delimiter, ",", ";", "\t", " ")
        ]:
            if (len(cells) == width or (len(cells) > width and mark == delimiter != " ")) and any(
                re.search(r"[^\W_]", cell) for cell in cells
            ):
                return cells
        return None

    found = [(cells, line) for line in lines if (cells := titles(line))]
    if (
        len(found) > 1
        and all(is_unit(cell) or without_brackets(cell) in ("", "-", "1") for cell in found[0][0])
        and found[0][1] != found[1][1]
    ):
        (units, below), (names, above) = found[:2]
        if any(len(cell) > 1 for cell in units) or len(set(units)) < len(units) or len(names) == len(units):
            units = [unit.strip("()[]-1") and without_brackets(unit) for unit in units] + [""] * len(names)
            # A title may have the same unit already.
            pairs = zip(names, units, strict=False)
            return [
                name if split_title(name)[1] == spelled(unit) or not unit else f"{name} ({unit})"
                for name, unit in pairs
            ], [below, above]
    return (found[0][0], [found[0][1]]) if found else (None, [])


def _body(path: Path, content: list[tuple[int, str]], rows: list[list[str]]) -> tuple[int, int]:
    """Give the first row of numbers, and their width. A row may be mostly words, if the last rows are too."""
    shares = [_share(row) for row in rows[:200]]
    usual = float(np.median([_share(row) for row in rows[-25:]]))
    least = min(0.5, usual) if usual and max(map(len, rows[-25:])) > 2 else 0.5
    if max(shares) < least:
        raise ValueError(
            f"{path}, line {content[-1][0]}: expected a table of numbers, but found {content[-1][1]!r:.60}."
        )
    widths = collections.Counter(len(row) for row, share in zip(rows, shares, strict=False) if share >= least)
    width = max(widths, key=lambda width: (widths[width], width))
    # Titles and a header end with the last line of words before the first full row of numbers.
    best = max(share for row, share in zip(rows, shares, strict=False) if len(row) == width)
    first = next(i for i, share in enumerate(shares) if len(rows[i]) == width and share == best)
    words = (
        i + 1
        for i in reversed(range(first))
        if (shares[i] == 0 and not all(map(is_error, rows[i]))) or (shares[i] < 0.5 and len(rows[i]) != width)
    )
    return next(words, 0), width


def _without_grid(numbered: list[tuple[int, str]]) -> tuple[list[tuple[int, str]], list[np.ndarray]]:
    marks = [line.strip(" \t,;") for _, line in numbered[:40]]
    if "% Grid" not in marks or "% Data" not in marks[marks.index("% Grid") :]:
        return numbered, []
    start = marks.index("% Grid") + 1
    end = marks.index("% Data")
    grid = [[parse(cell) for cell in re.split(r"[\s,;]+", line)] for line in marks[start:end]]
    if not 1 <= len(grid) <= 3 or any(None in axis for axis in grid):
        return numbered, []
    return numbered[:start] + numbered[end:], [np.array(axis) for axis in grid]


def _remark_on_empty_rows(path: Path, text: list[str], lines: list[int], delimiter: str, width: int) -> None:
    """Warn of any between the rows of numbers. That is how pandas writes a row of missing values."""
    gaps = (n for above, below in itertools.pairwise(lines) for n in range(above + 1, below))
    if empty := [n for n in gaps if width > 1 and text[n - 1].replace('"', "") == delimiter * (width - 1)]:
        remark(path, f"lines {listed(empty)} have only empty cells or errors, and are left out.")


def _joined_quotes(lines: list[str]) -> list[str]:
    """Put a quoted cell that spans lines on one.

    Empty lines stand for the others, so that the numbers stay.
    """
    text = "\n".join(lines)

    def joined(record: re.Match) -> str:
        return record[0].replace("\n", " ") + "\n" * record[0].count("\n")

    return (_BROKEN_RECORD.sub(joined, text) if '"' in text else text).split("\n")


def _without_remark(line: str) -> str:
    """Cut off a remark at the end of the line.

    A # within quotes, or in a name before more numbers, is none.
    """
    for mark in re.finditer(" #", line):
        if line.count('"', 0, mark.start()) % 2 == 0 and not _NAMED_CELL.match(line, mark.start() + 1):
            return line[: mark.start()]
    return line


def _comments(numbered: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Give the lines of remarks. Where rows begin with names, one that begins like #2 is a row too."""
    bare = [(n, line, line.lstrip(' \t"')) for n, line in numbered]
    found = [(n, line, own) for n, line, own in bare if own.startswith(_COMMENTS) and not is_error(own)]
    has_names = not any(re.match(r"[-+]?\.?\d", own) for _, _, own in bare) if found else False

    def is_row(line: str, own: str) -> bool:
        is_name = line.lstrip().startswith('"') or (has_names and re.match(r"#\d+[\s,;|]", own))
        return bool(is_name and _NAMED_CELL.match(own))

    return [(n, line) for n, line, own in found if not is_row(line, own)]


def _sums_up(rows: list[list[str]]) -> bool:
    """Tell whether the last row is a total or a mean. Among other names, its numbers have to show that."""
    *above, last = rows
    titles = [c for c, cell in enumerate(last) if _SUMMARY.fullmatch(cell)]
    if not titles or not all(
        c < len(above[-1]) and _share([above[-1][c]]) == 0 and above[-1][c] for c in titles
    ):
        return bool(titles)
    table = np.array([[parse(cell) or 0 for cell in row] for row in rows if len(row) == len(last)], complex)
    is_number = table[-1] != 0
    sums = table[:-1].sum(0)[is_number]
    return any(
        np.allclose(own, table[-1, is_number], 0.01, 0) for own in (sums, sums / max(len(table) - 1, 1))
    )


def read_table(path: Path, sheet: str | None = None) -> Table:
    """Read the table in a text file or a workbook."""
    book = is_spreadsheet(path)
    text = (
        list(map("\t".join, sheet_rows(path, sheet)))
        if book
        else _joined_quotes(re.split(r"\r\n|\r|\n", decode(path)))
    )
    numbered, grid = _without_grid([(n, line) for n, line in enumerate(text, 1) if line.strip(' \t,;|"\xa0')])
    comments = _comments(numbered)
    skipped = {n for n, _ in comments}
    content = [
        (n, _without_remark(line) if " #" in line else line) for n, line in numbered if n not in skipped
    ]
    if not content:
        raise ValueError(f"{path} has no numbers in it.")
    delimiter = "\t" if book else _delimiter([line for _, line in content])
    rows = [_split(line, delimiter) for _, line in content]
    if delimiter == " " and len(rows) > 1 and counts(rows[0], 0) and len(rows[1]) == len(rows[0]) + 1:
        # Spaces hide the empty corner above pandas's index.
        rows[0].insert(0, "")
    start, width = _body(path, content, rows)
    while len(rows) > start + 1 and _sums_up(rows[start:]):
        remark(path, f"line {content[-1][0]} sums up the others ({content[-1][1]!r:.60}), and is left out.")
        rows = rows[:-1]
        content = content[:-1]

    titles = sorted(comments + content[:start])
    above = [line for n, line in titles if n < content[start][0]]
    header, used = _header([line for _, line in content[:start]][:-3:-1] + above[:-3:-1], delimiter, width)
    rows = rows[start:]
    lines = [n for n, _ in content[start:]]
    if header is not None and delimiter != " ":
        width = len(header)
        rows = [row + [""] * (width - len(row)) for row in rows]
    if (
        header is None
        and delimiter in ",;"
        and all(line.rstrip().endswith(delimiter) for _, line in content[start:])
    ):
        remark(
            path,
            f"every line ends in {delimiter!r}, and is read as {width} cells. Check that no last column is "
            f"missing.",
        )
    _remark_on_empty_rows(path, text, lines, delimiter, width)
    remarks = [line.strip() for _, line in titles if line not in used]
    remarks += [text[n - 1][len(line) + 1 :] for n, line in content if len(line) < len(text[n - 1])]
    table = Table(path, header, rows, lines, delimiter, "\n".join(above), remarks, grid)
    for index, row in enumerate(rows):
        if len(row) != width:
            raise table.error(
                index,
                f"it has {len(row)} cells, and other lines have {width}. Complete it, or if it is a remark, "
                "start it with #.",
            )
    return table
