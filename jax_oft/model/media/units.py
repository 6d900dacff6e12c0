"""The one grammar of units, for options, headers and files. It reads every character, or nothing.

A unit is symbols with exponents, as in `dB·cm⁻¹·MHz⁻²`, `kg m-3` or `Np/(cm MHz^1.1)`. All that follows a
slash, `per` or an underscore divides.
"""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jax_oft.arrays.arguments import Numbers

_PREFIXES = {"": 1.0, "k": 1e3, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
# The size of each symbol in SI units. They are in lower case, but where only the case tells two apart.
LENGTHS = {f"{prefix}m": size for prefix, size in _PREFIXES.items()} | {"Mm": 1e6, "ft": 0.3048, "in": 0.0254}
TIMES = {f"{prefix}s": size for prefix, size in _PREFIXES.items()}
HERTZ = {f"{prefix}hz": 1e3**n for n, prefix in enumerate(["", "k", "m", "g", "t", "p"])} | {"millihz": 1e-3}
NEPERS = {"db": math.log(10) / 20, "np": 1.0}
_SYMBOLS = {*LENGTHS, *TIMES, *HERTZ, *NEPERS, "rad", "krad", "kg", "g", "cc", "ml", "wavelength"}
_WORDS = {
    "microns?": "um",
    "μ|micro": "u",
    "kilo": "k",
    "mega": "m",
    "centi": "c",
    "milli(?!hz)": "m",
    "nano": "n",
    "met(er|re)s?": "m",
    "sec(ond)?s?": "s",
    "feet|foot": "ft",
    "inch(es)?": "in",
    "radians?": "rad",
    "hertz": "hz",
    "grams?": "g",
    "decibels?": "db",
    "nepers?": "np",
    "λ|lambda|wavelengths": "wavelength",
}
_NUMBER = r"[+-]?\d+(?:\.\d+)?"
_TOKEN = re.compile(
    rf"(?P<divides>/|_|per\b)|[\s.*·⋅×()\[\]]|(?P<word>[^\W\d_]+)"
    rf"(?:\s*(?:\^|\*\*)\s*[({{](?P<wrapped>{_NUMBER})[)}}]|(?:\s*(?:\^|\*\*)\s*|\s*(?=-))?(?P<power>{_NUMBER}))?"
)


def _symbols(word: str, power: float) -> list[str]:
    """Give the word's symbol, or two that are written as one, as in `kgm-3`. With none it is unknown."""
    if word in ("Mm", "mHz"):
        return [{"mHz": "millihz"}.get(word, word)]
    word = word.lower()
    for pattern, short in _WORDS.items():
        word = re.sub(pattern, short, word)
    # `ms-1` is a speed.
    if word in _SYMBOLS and (word, power) != ("ms", -1):
        return [word]
    cuts = [[word[:n], word[n:]] for n in range(1, len(word)) if {word[:n], word[n:]} <= _SYMBOLS]
    return cuts[0] if len(cuts) == 1 and power < 0 else []


def factors_of(text: str) -> list[tuple[str, float]] | None:
    """Split a unit into its symbols and their exponents, or give None if any of it is not understood."""
    text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).strip()
    text = re.sub(r"^1\s*(?=/)", "", text.replace("_per_", "/"))
    factors = []
    divides = False
    place = 0
    while place < len(text):
        if (token := _TOKEN.match(text, place)) is None:
            return None
        place = token.end()
        divides = divides or bool(token["divides"])
        if token["word"]:
            power = float(token["wrapped"] or token["power"] or 1)
            if not (symbols := _symbols(token["word"], power)):
                return None
            powers = [1.0, power][-len(symbols) :]
            factors += [(x, -abs(p) if divides else p) for x, p in zip(symbols, powers, strict=True)]
    return factors or None


def spelled(unit: object) -> str:
    """Write a unit in one form: `Micrometres` becomes `um`, and `kg m-3` becomes `kg/m^3`.

    What is unknown stays whole.
    """
    text = str(unit or "").strip()
    if (factors := factors_of(text)) is None:
        return re.sub(r"\s+", " ", text.lower())
    written = [(x if abs(power) == 1 else f"{x}^{abs(power):g}", power) for x, power in factors]
    above = " ".join(x for x, power in written if power >= 0)
    return "/".join([above or "1", *(x for x, power in written if power < 0)])


class AttenuationUnit(NamedTuple):
    """At the frequency f, it is `nepers·(f/hertz)^power` over `metres`, or if None over a wavelength."""

    nepers: float
    metres: float | None
    hertz: float = 1.0
    power: float = 0.0

    @classmethod
    def read(cls, text: str) -> "AttenuationUnit | None":
        """Read a unit of attenuation, or give None if it is not one.

        A length and a frequency can only divide, so `dB cm` is taken as `dB/cm`.
        """
        first, *rest = factors_of(text) or [("", 0)]
        lengths = [LENGTHS.get(x) for x, power in rest if x in (*LENGTHS, "wavelength") and abs(power) == 1]
        frequencies = [(HERTZ[x], abs(power)) for x, power in rest if x in HERTZ]
        is_loss = first[0] in NEPERS and first[1] == 1
        if not is_loss or len(lengths) != 1 or not len(frequencies) == len(rest) - 1 <= 1:
            return None
        return cls(NEPERS[first[0]], lengths[0], *(frequencies[0] if frequencies else ()))

    @classmethod
    def named(cls, text: str) -> "AttenuationUnit":
        if (unit := cls.read(text)) is None:
            raise ValueError(
                "The attenuation's unit must be like dB/cm, Np/m, dB/wavelength, dB/cm/MHz or dB/cm/MHz^1.1, "
                f"not {text!r}."
            )
        return unit

    def at(
        self, frequency: float, wavelength: Numbers = math.nan, power: Numbers | None = None
    ) -> np.ndarray:
        """Give the loss in nepers per metre, at a frequency in Hz.

        `power` takes the place of the unit's own.
        """
        growth = (frequency / self.hertz) ** np.asarray(self.power if power is None else power)
        return self.nepers * growth / np.asarray(self.metres or wavelength)
