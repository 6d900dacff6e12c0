"""Media, from any format that we read."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jax_oft import files
from jax_oft.files import PathLike
from jax_oft.io.formats.containers import kind_of, opened
from jax_oft.io.formats.raw import RAW_SUFFIXES, read_raw
from jax_oft.io.formats.reading import unpacked
from jax_oft.io.formats.segy import read_segy
from jax_oft.io.formats.segy_file import SEGY_SUFFIXES
from jax_oft.io.formats.spreadsheets import is_spreadsheet
from jax_oft.io.gridded import Gridded, Labelled, arranged
from jax_oft.io.images.nifti import NIFTI_SUFFIXES, read_nifti
from jax_oft.io.images.pictures import IMAGE_SUFFIXES, read_image
from jax_oft.io.matrices import matrix_of
from jax_oft.io.text import read_table
from jax_oft.io.variables import picked


def _stored(
    path: Path,
    variable: str | None,
    shape: Sequence[int] | None,
    dtype: str | None,
    value_range: Sequence[float] | None,
    *,
    transpose: bool,
    labels: bool,
) -> Labelled:
    suffix = path.suffix.lower()
    kind = kind_of(path)
    # Beside a shape, these names are common for raw binary.
    suffix = ".raw" if suffix in (".img", ".su", ".seg") and (shape or dtype) else suffix
    bare = kind is None and suffix in IMAGE_SUFFIXES | SEGY_SUFFIXES | NIFTI_SUFFIXES
    raw = kind is None and not bare and (shape or dtype or suffix in RAW_SUFFIXES)
    unused = {
        "`variable`": variable and (bare or raw),
        "`shape` or `dtype`": (shape or dtype) and not raw,
        "`value_range`": value_range and suffix not in IMAGE_SUFFIXES,
    }
    for option, given in unused.items():
        if given:
            raise ValueError(f"{option} does not apply to a file such as {path}. Leave it out.")
    if kind is not None:
        with opened(path, kind) as container:
            return picked(container, variable, transpose=transpose)
    if suffix in IMAGE_SUFFIXES:
        return read_image(path, value_range, labels=labels)
    if suffix in NIFTI_SUFFIXES:
        return read_nifti(path)
    if bare or raw:
        return Labelled(read_segy(path) if bare else read_raw(path, shape, dtype))
    if is_spreadsheet(path):
        return matrix_of(read_table(path, variable), None)
    return matrix_of(read_table(path), variable)


def read_medium(
    path: PathLike,
    *,
    variable: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    value_range: Sequence[float] | None = None,
    transpose: bool = False,
    labels: bool = False,
) -> Gridded:
    """Read an array as `read_array` does, with the spacing, origin and units that the file gives.

    Args:
        path: The file.
        variable: Which array, column or sheet to read, if the file has several.
        shape: The shape of raw binary, whose last axis varies fastest.
        dtype: The type of raw binary, such as "float32" or ">f4".
        value_range: The values that an image's black and white stand for.
        transpose: Whether to reverse the stored axes, for a file of (depth, x) that does not say so.
        labels: Whether an image's numbers are taken as they are stored. It then needs no `value_range`.

    Returns:
        The samples, and where they lie.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the cause.
        MemoryError: If its content would not fit in memory.
        ImportError: If its format needs a library that is not installed.
    """
    if Path(path).name.lower().endswith((".hdr.gz", ".img.gz")) and not (
        variable or shape or dtype or value_range
    ):
        # Each of the pair needs the other beside it.
        return arranged(Path(path), read_nifti(Path(path)), transpose=transpose)
    with unpacked(path) as plain:
        stored = _stored(plain, variable, shape, dtype, value_range, transpose=transpose, labels=labels)
        return arranged(plain, stored, transpose=transpose)


def read_array(
    path: PathLike,
    *,
    variable: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    value_range: Sequence[float] | None = None,
    transpose: bool = False,
) -> np.ndarray:
    """Read an array from a file. What the file says and is not used comes as a warning.

    Args:
        path: The file.
        variable: Which array, column or sheet to read, if the file has several.
        shape: The shape of raw binary, whose last axis varies fastest.
        dtype: The type of raw binary, such as "float32" or ">f4".
        value_range: The values that an image's black and white stand for.
        transpose: Whether to reverse the stored axes, for a file of (depth, x) that does not say so.

    Returns:
        The array in double precision, with x as axis 0 and no axes of length 1.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the cause.
        MemoryError: If its content would not fit in memory.
        ImportError: If its format needs a library that is not installed.
    """
    options = {"shape": shape, "dtype": dtype, "value_range": value_range, "transpose": transpose}
    return read_medium(path, variable=variable, **options).values


def fitted_variable(path: Path, quantity: str | None) -> str | None:
    """Tell which array holds the quantity, if this is a fit that we wrote."""
    try:
        arrays = files.load(path, "fit")
    except (ValueError, OSError):
        return None
    if (quantity or "m") not in arrays:
        raise ValueError(f"{path} is a fit that holds m, and no {quantity}. Use `quantity='m'`.")
    return quantity or "m"
