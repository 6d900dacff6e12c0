"""Files that hold named arrays. Shapes are known before anything is loaded."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jax_oft.files import check_version
from jax_oft.io.formats.hdf5 import hdf5_entries, netcdf_entries
from jax_oft.io.formats.matlab import matlab_entries, octave_entries
from jax_oft.io.formats.reading import Entry, parsing, require_room
from jax_oft.io.formats.spreadsheets import is_spreadsheet

_HDF5 = b"\x89HDF\r\n\x1a\n"


def _npy_entry(path: Path, opened: Callable[[], IO[bytes]], size: int) -> Entry | None:
    with opened() as stream:
        read = (
            np.lib.format.read_array_header_1_0
            if np.lib.format.read_magic(stream) == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(stream)

    def load() -> np.ndarray:
        if math.prod(shape) * dtype.itemsize > size:
            raise ValueError(f"its header claims the shape {shape}, which {size} bytes cannot hold")
        with opened() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Entry(shape, load) if dtype.kind in "biufc" else None


def _npy_entries(path: Path, _: contextlib.ExitStack) -> dict[str, Entry | None]:
    return {"": _npy_entry(path, lambda: path.open("rb"), path.stat().st_size)}


def _npz_entries(path: Path, stack: contextlib.ExitStack) -> dict[str, Entry | None]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise ValueError("it is a zip archive with no arrays. Unpack it")
    return {
        m.filename[:-4]: _npy_entry(path, functools.partial(archive.open, m), m.file_size) for m in members
    }


class _Kind(NamedTuple):
    marks: tuple[bytes, ...]
    suffixes: tuple[str, ...]
    entries: Callable[[Path, contextlib.ExitStack], dict[str, Entry | None]]


_KINDS = {
    "a .npy file": _Kind((b"\x93NUMPY",), (".npy",), _npy_entries),
    "an .npz file": _Kind((b"PK\x03\x04", b"PK\x05\x06"), (".npz",), _npz_entries),
    "a MATLAB v7.3 file": _Kind((b"MATLAB 7.3",), (), functools.partial(hdf5_entries, from_matlab=True)),
    "a MATLAB file": _Kind((b"MATLAB 5",), (".mat",), matlab_entries),
    "an Octave file": _Kind((b"# Created by Octave",), (), octave_entries),
    "a NetCDF file": _Kind((b"CDF\x01", b"CDF\x02", b"CDF\x05"), (".nc", ".nc4"), netcdf_entries),
    "an HDF5 file": _Kind((_HDF5,), (".h5", ".hdf5"), hdf5_entries),
}


class Container(NamedTuple):
    """An open file of named arrays."""

    path: Path
    kind: str
    # None stands for something that is not an array of numbers.
    entries: dict[str, Entry | None]

    def read(self, name: str) -> np.ndarray:
        if (entry := self.entries[name]) is None:
            raise ValueError(
                f"{self.path}: {name or 'the content'} is not an array of numbers. "
                "Pickled objects are never loaded."
            )
        require_room(self.path, entry.shape)
        with parsing(self.path, self.kind):
            values = np.asarray(entry.load())
            return values.astype(complex if np.iscomplexobj(values) else float)


def kind_of(path: Path) -> str | None:
    """Tell which container the file is, by its first bytes, or by its name if they are damaged."""
    with path.open("rb") as stream:
        head = stream.read(520)
    if is_spreadsheet(path):
        return None
    marked = next((name for name, kind in _KINDS.items() if head.startswith(kind.marks)), None)
    named = next((name for name, kind in _KINDS.items() if path.suffix.lower() in kind.suffixes), None)
    if marked in (None, "an HDF5 file") and _HDF5 in (head[:8], head[512:]):
        return named if named == "a NetCDF file" else "an HDF5 file"
    # `save -ascii` writes a plain table under any name.
    return marked or (None if named == "a MATLAB file" and b"\0" not in head else named)


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[Container]:
    with contextlib.ExitStack() as stack:
        with parsing(path, kind):
            entries = _KINDS[kind].entries(path, stack)
        yield Container(path, kind, entries)


def check_ours(container: Container) -> bool:
    """Tell whether we wrote the file. One from a later release may mean something else, and is refused."""
    if ours := {"format", "format_version"} <= container.entries.keys():
        check_version(container.path, container.read("format_version").astype(int))
    return ours
