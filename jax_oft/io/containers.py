"""Files that hold named arrays: NumPy, MATLAB and HDF5. Shapes are known before anything is loaded."""

import contextlib
import functools
import importlib
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from jax_oft import memory
from jax_oft.files import check_version
from jax_oft.io import matlab

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}


class Entry(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Any]


def extra(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This file needs {module}. Install it with `pip install {module}`, "
            "or from the project's folder with "
            f'`pip install ".[{name}]"`.'
        ) from error


@contextlib.contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file in many ways, and each becomes one clear error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged, or not {kind} that we can read: {error!s:.200}"
        ) from error


def require_room(path: Path, shape: tuple[int, ...]) -> None:
    # The stored array, and a copy in double precision.
    memory.require(
        24.0 * math.prod(shape),
        f"{path} holds an array of shape {shape}, and reading it",
        "Crop or downsample it first.",
    )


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


def _hdf5_entries(file: Any, from_matlab: bool) -> dict[str, Entry | None]:
    entries: dict[str, Entry | None] = {}

    def load(item: Any) -> np.ndarray:
        if item.external or item.is_virtual:
            raise ValueError(f"{item.name} is stored in other files")
        values = np.asarray(item[()])
        if values.dtype.names:
            values = values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
        # MATLAB writes its first axis last.
        return values.T if from_matlab else values

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is None or name.startswith("#"):
            return
        numeric = item.dtype.kind in "biufc" or item.dtype.names in (("real", "imag"), ("r", "i"))
        if from_matlab:
            kind = item.attrs.get("MATLAB_class", b"double")
            numeric &= (
                kind.decode() if isinstance(kind, bytes) else kind
            ) in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs
        entries[name] = (
            Entry(item.shape[::-1] if from_matlab else item.shape, functools.partial(load, item))
            if numeric
            else None
        )

    file.visititems(visit)
    return entries


def _matlab_entries(path: Path) -> dict[str, Entry | None]:
    listed = scipy.io.whosmat(path, appendmat=False)
    return {
        name: Entry(shape, functools.partial(matlab.load, path, name)) if kind in _MATLAB_NUMBERS else None
        for name, shape, kind in listed
    }


class Container(NamedTuple):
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
    """Which container the file is, by its first bytes, or by its name if they are damaged."""
    with path.open("rb") as stream:
        head = stream.read(520)
    if head.startswith(b"\x93NUMPY"):
        return "a .npy file"
    if head.startswith(b"PK"):
        return "an .npz file"
    if _HDF5 in (head[:8], head[512:]):
        return "a MATLAB v7.3 file" if head.startswith(b"MATLAB") else "an HDF5 file"
    if head.startswith(b"MATLAB 5"):
        return "a MATLAB file"
    suffixes = {
        ".npy": "a .npy file",
        ".npz": "an .npz file",
        ".mat": "a MATLAB file",
        ".h5": "an HDF5 file",
        ".hdf5": "an HDF5 file",
    }
    return suffixes.get(path.suffix.lower())


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[Container]:
    with contextlib.ExitStack() as stack:
        with parsing(path, kind):
            if kind == "a .npy file":
                entries = {"": _npy_entry(path, lambda: path.open("rb"), path.stat().st_size)}
            elif kind == "an .npz file":
                archive = stack.enter_context(zipfile.ZipFile(path))
                members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
                if not members:
                    raise ValueError("it is a zip archive with no arrays. Save a spreadsheet as CSV")
                entries = {
                    m.filename[:-4]: _npy_entry(path, functools.partial(archive.open, m), m.file_size)
                    for m in members
                }
            elif kind == "a MATLAB file":
                entries = _matlab_entries(path)
            else:
                entries = _hdf5_entries(
                    stack.enter_context(extra("h5py", "hdf5").File(path, "r")), "MATLAB" in kind
                )
        yield Container(path, kind, entries)


def check_ours(container: Container) -> bool:
    """Whether we wrote the file. One from a later release may mean something else, and is refused."""
    if ours := {"format", "format_version"} <= container.entries.keys():
        check_version(container.path, container.read("format_version").astype(int))
    return ours
