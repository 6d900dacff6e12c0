"""Raw binary, which says nothing of its shape or type."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jax_oft.io.formats.reading import require_room

RAW_SUFFIXES = {".bin", ".raw"}


def read_raw(path: Path, shape: Sequence[int] | None, dtype: str | None) -> np.ndarray:
    """Read raw binary, whose shape and type the user states."""
    if not shape or dtype is None or min(shape) < 1:
        raise ValueError(
            f"{path} is raw binary, so it needs both a positive shape and a dtype "
            "(`shape=(NX, NY)` and `dtype='float32'`)."
        )
    try:
        element = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        element = np.dtype(object)
    if element.kind not in "iufc":
        raise ValueError(
            f"dtype must be a type of number such as float32, or >f4 for big-endian, not {dtype!r}."
        )
    shape = tuple(shape)
    size = path.stat().st_size
    if (needed := math.prod(shape) * element.itemsize) != size:
        raise ValueError(
            f"{path} has {size:,} bytes, but the shape {shape} of {element.name} needs {needed:,}. "
            "Check both."
        )
    require_room(path, shape)
    with np.errstate(all="ignore"):
        values = np.fromfile(path, element).astype(complex if element.kind == "c" else float)
        given, reverse = (
            np.abs(np.diff(values.reshape(s), axis=0)).mean() if min(s) > 8 else 1
            for s in (shape, shape[::-1])
        )
        sizes = np.abs(values[values != 0])
        if element.kind in "fc" and sizes.size and not np.log10(sizes.max()) - np.log10(sizes.min()) < 40:
            swapped = np.abs(np.fromfile(path, element.newbyteorder()).astype(complex))
            if np.isfinite(swapped).all() and swapped.max() < 1e12 * swapped[swapped != 0].min():
                raise ValueError(
                    f"{path} makes sense only in the other byte order. "
                    f"Use the dtype '{element.newbyteorder().str}'."
                )
    # Cut into rows of the wrong length, a medium turns to stripes.
    if reverse < given / 3:
        raise ValueError(
            f"{path} is noise in the shape {shape}, and smooth in the shape {shape[::-1]}. "
            "The last axis varies fastest: "
            f"use `shape={tuple(shape[::-1])}`, "
            "with `transpose=True` if x is not then the first axis."
        )
    return values.reshape(shape)
