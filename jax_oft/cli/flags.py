"""The command's spelling of the options that the library names.

The library's messages give an option as Python has it, between backquotes.
"""

import dataclasses
import inspect
import re

import jax_oft as oft
from jax_oft.recordings.options import FitOptions

# The options whose flag has another name.
_RENAMED = {
    "plane_waves": "plane_wave",
    "points_per_wavelength": "points",
    "sources": "source",
    "speed": "reference_speed",
    "value_range": "range",
}
_NAMES = [field.name for field in dataclasses.fields(FitOptions)] + [
    name
    for function in (oft.plan_solve, oft.io.read_medium, oft.io.read_measurements)
    for name in inspect.signature(function).parameters
]
_OPTION = re.compile(rf"`({'|'.join(_NAMES)})(?:=([^`]*))?`")


def flag_of(name: str) -> str:
    return "--" + _RENAMED.get(name, name).replace("_", "-")


def with_flags(message: object) -> str:
    """Spell the options in a message as the command takes them.

    >>> with_flags("Give `extent`, `boundary='free'`, `shape=(4, 3)` or `clock=False`.")
    'Give --extent, --boundary free, --shape 4,3 or --no-clock.'
    """

    def spell(option: re.Match) -> str:
        name, value = option.groups()
        if value in (None, "True"):
            return flag_of(name)
        if value == "False":
            return flag_of(f"no_{name}")
        return flag_of(name) + " " + re.sub(r"[ '()]", "", value)

    return _OPTION.sub(spell, str(message))
