"""Numbers as people write them."""

import re

_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?=[+-]))?[+-]?{_REAL}j", re.ASCII)
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]?\d)")
_IMAGINARY_SIGN = re.compile(r"\s*([+-])\s*(?:\+\s*|(-)\s*)?")
# Digits in threes. With one mark and no fraction, 1,500 may be fifteen hundred or one and a half.
_GROUPED = re.compile(
    r"[+−-]?[1-9]\d{0,2}([.,'’ \xa0\u2009\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII
)


def decimal_mark(cell: str) -> str:
    """Give the mark that a number shows, "" if it has none, or "?" if its mark could part thousands."""
    if grouped := _GROUPED.fullmatch(cell):
        if grouped[1] in ".,":
            return "?" if cell.count(".") + cell.count(",") == 1 else ".,"[grouped[1] == "."]
        cell = cell.replace(grouped[1], "")
    return "," if "," in cell else "." if "." in cell else ""


def ungrouped(cell: str, mark: str) -> str:
    """Give the cell without thousands separators, in a table whose decimal mark is `mark`."""
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped and grouped[1] != mark else cell


def parse(text: str) -> complex | float | None:
    """Give the value of a cell, or None.

    A lone comma is a decimal mark: the table decides whether it may be.
    """
    if _NUMBER.fullmatch(text):
        return complex(text) if text.endswith("j") else float(text)
    if (mark := decimal_mark(text)) != "?":
        text = ungrouped(text, mark)
    text = text.lower().replace(",", ".").replace("−", "-")
    if not _NUMBER.fullmatch(text):
        # Python brackets a complex number. Around a real one, brackets are an accountant's minus sign.
        bracketed = text.startswith("(") and text.endswith(("i)", "j)"))
        text = _FORTRAN.sub("e", text[1:-1].strip() if bracketed else text)
        if text.endswith(("i", "j")) and len(text) < 200:
            text = (
                _IMAGINARY_SIGN.sub(lambda m: "+-"[(m[1] == "-") != bool(m[2])], text[:-1].rstrip(" *")) + "j"
            )
        if not _NUMBER.fullmatch(text):
            return None
    return complex(text) if text.endswith("j") else float(text)


def is_error(cell: str) -> bool:
    """Tell whether it starts as a spreadsheet's error does, in the common languages.

    Then it is no comment.
    """
    return re.match(r"#(N/[ABD]|NV)\b|#[¡¿]?[A-ZÀ-Ü/0]+[!?]|Err:\d{3}", cell) is not None
