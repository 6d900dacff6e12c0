"""HDF5, and the formats in it or beside it: MATLAB v7.3 and NetCDF."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import numpy as np

from jax_oft.io.formats.matlab import NUMBER_CLASSES
from jax_oft.io.formats.reading import Entry, extra

_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MISSING = ("_FillValue", "missing_value")
# Those that the libraries or `_unpacked` act on, and those that only describe the storage.
_USED = (
    "scale_factor",
    "add_offset",
    *_MISSING,
    "valid_",
    "_",
    "MATLAB_",
    "DIMENSION_",
    "REFERENCE_",
    "CLASS",
    "NAME",
)


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _left(*sets: Any) -> dict[str, Any]:
    return {name: _plain(own[name]) for own in sets for name in own if not name.startswith(_USED)}


def _unpacked(item: Any, from_matlab: bool) -> np.ndarray:
    if item.external or item.is_virtual:
        raise ValueError(f"{item.name} is stored in other files")
    values, attributes = np.asarray(item[()]), item.attrs
    if values.dtype.names:
        values = values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
    for name in _MISSING & attributes.keys():
        values = np.where(np.isin(values, attributes[name]), np.nan, values)
    if {"scale_factor", "add_offset"} & attributes.keys():
        values = values * np.float64(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
    # MATLAB writes its first axis last.
    return values.T if from_matlab else values


def hdf5_entries(
    path: Path, stack: contextlib.ExitStack, from_matlab: bool = False
) -> dict[str, Entry | None]:
    file, entries = stack.enter_context(extra("h5py", "hdf5").File(path, "r")), {}

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is None or name.startswith("#"):
            return
        numeric = item.dtype.kind in "biufc" or item.dtype.names in _PAIRS
        if from_matlab:
            kind = _plain(item.attrs.get("MATLAB_class", "double"))
            numeric &= kind in NUMBER_CLASSES and "MATLAB_empty" not in item.attrs
        labelled = {"DIMENSION_LIST", "DIMENSION_LABELS"} & item.attrs.keys()
        axes = [
            axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in item.dims if labelled
        ]
        load, attributes = (
            functools.partial(_unpacked, item, from_matlab),
            _left(file.attrs, item.parent.attrs, item.attrs),
        )
        shape = item.shape[::-1] if from_matlab else item.shape
        entries[name] = Entry(shape, load, tuple(axes), attributes) if numeric else None

    file.visititems(visit)
    return entries


def netcdf_entries(path: Path, stack: contextlib.ExitStack) -> dict[str, Entry | None]:
    with path.open("rb") as stream:
        classic = stream.read(3) == b"CDF"
    try:
        library = extra("netCDF4", "netcdf")
    except ImportError:
        with contextlib.suppress(ImportError):
            if not classic:
                return hdf5_entries(path, stack)
        raise
    if classic:
        # The library reads zeros past the end of a classic file that was cut short, but not of one in memory.
        memory_map = np.memmap(path, mode="r")
        file = stack.enter_context(library.Dataset(path.name, memory=memory_map))
    else:
        file = stack.enter_context(library.Dataset(path))

    def load(item: Any) -> np.ndarray:
        values = item[...]
        return np.ma.filled(values.astype(np.result_type(values.dtype, float)), np.nan)

    groups, entries = [file], {}
    for group in groups:
        groups.extend(group.groups.values())
        for name, item in group.variables.items():
            entry = Entry(
                item.shape, functools.partial(load, item), item.dimensions, _left(vars(file), vars(item))
            )
            entries[f"{group.path}/{name}".lstrip("/")] = (
                entry if np.dtype(item.dtype).kind in "biufc" else None
            )
    return entries
