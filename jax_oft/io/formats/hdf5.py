"""HDF5, and the formats in it or beside it: MATLAB v7.3 and NetCDF."""

import contextlib
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jax_oft.io.formats.matlab import NUMBER_CLASSES
from jax_oft.io.formats.reading import Entry, extra

if TYPE_CHECKING:
    import h5py
    import netCDF4

_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MISSING = ("_FillValue", "missing_value")
# The attributes that the NetCDF library and `_unpacked` act on.
_PACKING = ("scale_factor", "add_offset", *_MISSING, "valid_range", "valid_min", "valid_max")
# The beginnings of those that only describe the storage.
_STORAGE = ("_", "MATLAB_", "DIMENSION_", "REFERENCE_", "CLASS", "NAME")


def _plain(value: object) -> object:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _left(own: Mapping[str, object], *above: Mapping[str, object]) -> dict[str, object]:
    """Give the attributes that are not acted on. A scale or a fill value counts only on the array itself."""
    inherited = {
        name: x
        for group in above
        for name, x in group.items()
        if not name.startswith(_STORAGE) or name in _MISSING
    }
    unused = {name: x for name, x in own.items() if name not in _PACKING and not name.startswith(_STORAGE)}
    return {name: _plain(x) for name, x in (inherited | unused).items()}


def _unpacked(item: "h5py.Dataset", *, from_matlab: bool) -> np.ndarray:
    if item.external or item.is_virtual:
        raise ValueError(f"{item.name} is stored in other files")
    values = np.asarray(item[()])
    attributes = item.attrs
    if values.dtype.names:
        values = values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
    stored = values.dtype
    unsigned = stored.kind == "i" and str(_plain(attributes.get("_Unsigned"))).lower() == "true"

    def as_stored(numbers: "ArrayLike | h5py.Empty") -> np.ndarray:
        """A mark in double precision matches values in single only once it is rounded as they were."""
        array = np.asarray(numbers).ravel()
        if unsigned and array.dtype.kind == "i":
            return array.astype(stored).view(stored.str.replace("i", "u"))
        return array.astype(stored) if stored.kind == "f" else array

    values = as_stored(values).reshape(values.shape) if unsigned else values
    missing = np.zeros(values.shape, bool)
    for name in _MISSING & attributes.keys():
        missing |= np.isin(values, as_stored(attributes[name]))
    if "valid_range" in attributes:
        low, high = as_stored(attributes["valid_range"])
        missing |= (values < low) | (values > high)
    for name, is_beyond in (("valid_min", np.less), ("valid_max", np.greater)):
        if name in attributes:
            missing |= is_beyond(values, as_stored(attributes[name])[0])
    values = np.where(missing, np.nan, values) if missing.any() else values
    if {"scale_factor", "add_offset"} & attributes.keys():
        values = values * np.float64(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
    # MATLAB writes its first axis last.
    return values.T if from_matlab else values


def hdf5_entries(
    path: Path, stack: contextlib.ExitStack, from_matlab: bool = False
) -> dict[str, Entry | None]:
    """List the arrays of an HDF5 file, without loading them."""
    file = stack.enter_context(extra("h5py", "hdf5").File(path, "r"))
    entries = {}

    def visit(name: str, item: "h5py.Dataset") -> None:
        if getattr(item, "shape", None) is None or name.startswith("#"):
            return
        numeric = item.dtype.kind in "biufc" or item.dtype.names in _PAIRS
        if from_matlab:
            kind = _plain(item.attrs.get("MATLAB_class", "double"))
            numeric &= kind in NUMBER_CLASSES and "MATLAB_empty" not in item.attrs
        labelled = {"DIMENSION_LIST", "DIMENSION_LABELS"} & item.attrs.keys()
        axes = [
            str(axis[0].name).rpartition("/")[2] if len(axis) else str(axis.label)
            for axis in item.dims
            if labelled
        ]
        load = functools.partial(_unpacked, item, from_matlab=from_matlab)
        attributes = _left(item.attrs, file.attrs, item.parent.attrs)
        shape = item.shape[::-1] if from_matlab else item.shape
        entries[name] = Entry(shape, load, tuple(axes), attributes) if numeric else None

    file.visititems(visit)
    return entries


def netcdf_entries(path: Path, stack: contextlib.ExitStack) -> dict[str, Entry | None]:
    """List the arrays of a NetCDF file, without loading them."""
    with path.open("rb") as stream:
        classic = stream.read(3) == b"CDF"
    library = extra("netCDF4", "netcdf")
    if classic:
        # The library reads zeros past the end of a classic file that was cut short, but not of one in memory.
        memory_map = np.memmap(path, mode="r")
        file = stack.enter_context(library.Dataset(path.name, memory=memory_map))
    else:
        file = stack.enter_context(library.Dataset(path))

    def load(item: "netCDF4.Variable") -> np.ndarray:
        values = item[...]
        return np.ma.filled(values.astype(np.result_type(values.dtype, float)), np.nan)

    groups = [file]
    entries = {}
    for group in groups:
        groups.extend(group.groups.values())
        for name, item in group.variables.items():
            entry = Entry(
                item.shape,
                functools.partial(load, item),
                item.dimensions,
                _left(vars(item), vars(file), vars(group)),
            )
            entries[f"{group.path}/{name}".lstrip("/")] = (
                entry if np.dtype(item.dtype).kind in "biufc" else None
            )
    return entries
