"""Numbers as people write them."""

import re

_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?=[+-]))?[+-]?{_REAL}j", re.ASCII)
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]?\d)")
_IMAGINARY_SIGN = re.compile(r"\s*([+-])\s*(?:\+\s*|(-)\s*)?")
# 1,500 may be fifteen hundred or one and a half.
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def parse(text: str) -> complex | float | None:
    """The value of a cell, or None. A comma is a decimal comma: the table decides whether that may be."""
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
