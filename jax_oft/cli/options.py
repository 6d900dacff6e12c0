"""What the commands share: options, lists of numbers, and outputs."""

import enum
import math
import re
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from jax_oft.files import check_writable, is_ours
from jax_oft.io.gridded import Gridded

Variable = Annotated[str | None, Option(help="Which array, column or sheet of the medium's file to read.")]
Shape = Annotated[str | None, Option(metavar="NX,NY", help="The shape of raw binary, last axis fastest.")]
Dtype = Annotated[str | None, Option(help="The type of raw binary, such as float32 or >f4.")]
Transpose = Annotated[bool, Option("--transpose", help="The medium is stored as (depth, x).")]
_USUAL_NAMES = {"field": "field.npz", "fit": "result.npz"}


class Quantity(enum.StrEnum):
    """What the numbers in a medium's file stand for."""

    M = "m"
    INDEX = "index"
    SPEED = "speed"


class Stored(enum.StrEnum):
    """What a medium that is to be solved may hold."""

    M = "m"
    INDEX = "index"
    SPEED = "speed"
    HOUNSFIELD = "hounsfield"


def numbers(text: str, option: str, *counts: int) -> list[float]:
    """Parse the comma-separated numbers of an option.

    If any `counts` are given, there must be as many numbers as one of them says.
    """
    try:
        values = [float(part) for part in re.split(r"\s*[,x×]\s*|\s+", text.strip())]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)) or (counts and len(values) not in counts):
        wanted = " or ".join(map(str, sorted(set(counts)))) + " " if counts else ""
        raise ValueError(f"{option} needs {wanted}finite numbers with commas between them, not {text!r}.")
    return values


def whole_numbers(text: str, option: str, *counts: int) -> list[int]:
    values = numbers(text, option, *counts)
    if any(value < 1 or value % 1 for value in values):
        raise ValueError(f"{option} needs positive whole numbers, not {text!r}.")
    return [int(value) for value in values]


def per_axis(text: str, option: str, ndim: int) -> list[float]:
    return np.resize(numbers(text, option, 1, ndim), ndim).tolist()


def vectors(texts: list[str] | None, option: str, ndim: int) -> np.ndarray | None:
    return np.array([numbers(text, option, ndim) for text in texts]) if texts else None


class Outputs(NamedTuple):
    """The paths that a command writes."""

    result: Path
    picture: Path
    # Where the result goes if a solve fails.
    unconverged: Path


def outputs(named: Path | None, kind: str, *inputs: Path | None) -> Outputs:
    """Choose the paths of a command's outputs, and check them before any long work.

    Only the file that the user named may replace one that is not ours.
    """
    out = named or Path(_USUAL_NAMES[kind])
    if not out.name or out.suffix.lower() == ".png":
        raise ValueError(
            f"--out names the .npz file, and the picture goes beside it. Give another name than {out}."
        )
    paths = Outputs(out, out.with_suffix(".png"), out.with_suffix(".unconverged.npz"))
    for path, own in zip(paths, (kind, "picture", kind), strict=True):
        if any(source and _is_same(path, source) for source in inputs):
            raise ValueError(f"Writing {path} would overwrite an input. Choose another name for --out.")
        check_writable(path)
        if path != named:
            require_replaceable(path, own, "--out")
    return paths


def _is_same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def require_replaceable(path: Path, kind: str, option: str) -> None:
    """Refuse to overwrite a file unless it is one of ours of this kind."""
    if path.exists() and not is_ours(path, kind):
        raise ValueError(
            f"Writing {path} would overwrite a file that is no {kind} of ours. Move it, or choose another "
            f"{option}."
        )


def own_grid(medium: Gridded, in_hertz: bool) -> Gridded:
    """Take the grid from the file's coordinates, and print it.

    It is in metres if a frequency needs that.
    """
    if medium.spacing is None or medium.origin is None:
        raise ValueError(
            "The medium's file has no evenly spaced coordinates for every axis, so give --spacing."
        )
    stated = medium.length_unit
    medium = medium.in_metres() if in_hertz else medium
    spacing, origin = (", ".join(f"{x:.6g}" for x in own or ()) for own in (medium.spacing, medium.origin))
    unit = f", in {medium.length_unit}" if stated else ""
    if stated != medium.length_unit:
        unit += f" (converted from {stated})"
    print(f"From the file's coordinates: spacing {spacing} and origin {origin}{unit}")
    return medium
