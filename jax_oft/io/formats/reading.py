"""What every reader shares: optional libraries, clear errors, the size limit, and compressed files."""

import bz2
import contextlib
import gzip
import importlib
import lzma
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from jax_oft import memory
from jax_oft.files import PathLike

BYTES_PER_CHARACTER = 40
_PACKED = {b"\x1f\x8b\x08": gzip.open, b"\xfd7zXZ\x00": lzma.open} | {
    b"BZh%d1AY" % n: bz2.open for n in range(1, 10)
}
_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz"}


class Entry(NamedTuple):
    """An array in a file, whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    # What the file calls its axes, and what else it says of it.
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = MappingProxyType({})


def extra(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This file needs {module}. Install it with `pip install {module.replace('_', '-')}`, "
            f'or from the project\'s folder with `pip install ".[{name}]"`.'
        ) from error


def remark(path: Path, text: str) -> None:
    """For what a file says that is not used, or is understood in a way that the user should check."""
    warnings.warn(f"{path}: {text}", stacklevel=3)


def listed(names: Any) -> str:
    names = [f"{name!s:.60}" for name in names]
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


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


def _unpack(path: Path, opener: Callable[..., Any], target: Path) -> None:
    with parsing(path, "a compressed file"), opener(path) as packed, target.open("wb") as stream:
        block, stated = packed.read(2**20), 0
        if opener is gzip.open:
            # The last four bytes are the size, short of any multiple of 4 GiB.
            with path.open("rb") as raw:
                raw.seek(-4, 2)
                stated = int.from_bytes(raw.read(), "little")
        cost = 3 if b"\0" in block else BYTES_PER_CHARACTER
        while block:
            size = max(stream.tell() + len(block), stated)
            memory.require(
                cost * size, f"{path} unpacks to {size:,} bytes or more, and reading it", "Crop it first."
            )
            stream.write(block)
            block = packed.read(2**20)
    if not target.stat().st_size:
        raise ValueError(f"{path} unpacks to nothing.")


@contextlib.contextmanager
def unpacked(path: PathLike) -> Iterator[Path]:
    """The file itself, or for gzip, bzip2 and xz a plain copy. Messages name the user's file either way."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file() or path.stat().st_size == 0:
        raise ValueError(f"{path} is empty, or is not a file.")
    with path.open("rb") as stream:
        head = stream.read(8)
    opener = next((opener for mark, opener in _PACKED.items() if head.startswith(mark)), None)
    if opener is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.stem if path.suffix.lower() in _SUFFIXES else path.name)
        _unpack(path, opener, plain)
        try:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                yield plain
        except (ValueError, MemoryError) as error:
            kind = MemoryError if isinstance(error, MemoryError) else ValueError
            raise kind(str(error).replace(str(plain), str(path))) from error
    for warning in said:
        warnings.warn(str(warning.message).replace(str(plain), str(path)), warning.category, stacklevel=4)
