"""What every reader shares: optional libraries, clear errors, the size limit, and compressed files."""

import bz2
import contextlib
import contextvars
import functools
import gzip
import importlib
import lzma
import math
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType, ModuleType
from typing import IO, NamedTuple

import numpy as np

from jax_oft import memory
from jax_oft.files import PathLike

# A table in memory takes about these many bytes for each character, each cell and each line of its text.
_BYTES_PER_CHARACTER = 6
_BYTES_PER_CELL = 130
_BYTES_PER_LINE = 480
_BLOCK = 2**20
# No compression packs more samples into a byte. Up to so few, it does no harm to read an array and see.
_MOST_PER_BYTE = 10_000
_FEW_SAMPLES = 2**23
_PACKED = {b"\x1f\x8b\x08": gzip.open, b"\xfd7zXZ\x00": lzma.open} | {
    b"BZh%d1AY" % n: bz2.open for n in range(1, 10)
}
_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz"}
# The name of each plain copy that is being read, and that of the user's file.
_COPIES: contextvars.ContextVar[tuple[tuple[str, str], ...]] = contextvars.ContextVar("copies", default=())


class Unsupported(ValueError):
    """A sound file has a feature that we do not read."""


class Entry(NamedTuple):
    """An array in a file, whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    # What the file calls its axes, and what else it says of it.
    axes: tuple[str, ...] = ()
    attributes: Mapping[str, object] = MappingProxyType({})


def extra(module: str, name: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This file needs {module}. Install it with `pip install {module.replace('_', '-')}`, "
            f'or from the project\'s folder with `pip install ".[{name}]"`.'
        ) from error


def _with_users_names(text: str) -> str:
    return functools.reduce(lambda text, names: text.replace(*names), _COPIES.get(), text)


def tell(text: str) -> None:
    warnings.warn(_with_users_names(text), stacklevel=4)


def remark(path: Path, text: str) -> None:
    """Warn of what a file says that is not used, or is understood in a way that the user should check."""
    tell(f"{path}: {text}")


def listed(names: Iterable[object]) -> str:
    texts = [f"{name!s:.60}" for name in names]
    return ", ".join(texts[:12]) + (f" and {len(texts) - 12} more" if len(texts) > 12 else "")


@contextlib.contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn the many ways in which a library fails on a damaged file into one clear error."""
    try:
        # The filters of warnings are shared by all threads, so a reader leaves them alone.
        with np.errstate(all="ignore"):
            yield
    except (MemoryError, ImportError, Unsupported, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged, or not {kind} that we can read: {error!s:.200}"
        ) from error


def require_room(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse an array that cannot fit in memory, or that its file is too short to hold."""
    # The stored array, and a copy in double precision.
    memory.require(
        24.0 * math.prod(shape),
        f"{path} holds an array of shape {shape}, and reading it",
        "Crop or downsample it first.",
    )
    size = path.stat().st_size
    if math.prod(shape) > max(_MOST_PER_BYTE * size, _FEW_SAMPLES):
        raise Unsupported(
            f"{path} declares an array of shape {shape}, which its {size:,} bytes cannot hold. It was cut "
            "short, or its values were never written."
        )


def _text_cost(block: bytes) -> int:
    codes = np.frombuffer(block, np.uint8)
    gaps = codes <= ord(" ")
    marks = np.isin(codes, list(b",;|\t"))
    cells = np.count_nonzero(marks) + np.count_nonzero(gaps[1:] & ~gaps[:-1] & ~marks[1:] & ~marks[:-1])
    lines = max(block.count(b"\n"), block.count(b"\r"))
    return int(_BYTES_PER_CHARACTER * len(block) + _BYTES_PER_CELL * cells + _BYTES_PER_LINE * lines)


def require_room_for_text(path: Path, remedy: str) -> None:
    """Refuse a text file that is too large to read, as judged by blocks from all over it."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        starts = np.linspace(0, max(size - _BLOCK, 0), min(1 + size // _BLOCK, 8)).astype(int)
        blocks = [stream.read(_BLOCK) for _ in map(stream.seek, starts.tolist())]
    cost = size * sum(map(_text_cost, blocks)) / max(sum(map(len, blocks)), 1)
    memory.require(cost, f"Reading {path} as text", remedy)


def _blocks(path: Path, opener: Callable[[Path], IO[bytes]]) -> Iterator[bytes]:
    """Yield a packed file's content in blocks, for as long as reading that much could fit in memory."""
    with opener(path) as packed:
        block = packed.read(_BLOCK)
        size = 0
        cost = 3 if b"\0" in block else _text_cost(block) / max(len(block), 1)
        while block:
            size += len(block)
            memory.require(
                cost * size, f"{path} unpacks to {size:,} bytes or more, and reading it", "Crop it first."
            )
            yield block
            block = packed.read(_BLOCK)


def _unpack(path: Path, opener: Callable[[Path], IO[bytes]], target: Path) -> None:
    with parsing(path, "a compressed file"), target.open("wb") as stream:
        # A first pass finds whether it is whole and fits, before it can fill the disk. The size that gzip
        # states is no help, as it is in the last bytes, which a truncated file lacks.
        for _ in _blocks(path, opener):
            pass
        stream.writelines(_blocks(path, opener))
    if not target.stat().st_size:
        raise ValueError(f"{path} unpacks to nothing.")


def _refuse_by_name(path: Path) -> None:
    with path.open("rb") as stream:
        head = stream.read(132)
    # Its mark is also plain text, so the revision or the name has to agree.
    is_seismic = head[2:4] in (b"\1\0", b"\0\1") or path.suffix.lower().startswith((".seg", ".sg"))
    if head[:2] in (b"\x55\x3a", b"\x3a\x55") and is_seismic:
        raise Unsupported(f"{path} is SEG-2, which we do not read. Convert it to SEG-Y.")
    if head[128:] == b"DICM" and head[:2] not in (b"II", b"MM"):
        raise Unsupported(
            f"{path} is DICOM, which we do not read. Convert its series to NIfTI, as dcm2niix does."
        )


@contextlib.contextmanager
def unpacked(path: PathLike) -> Iterator[Path]:
    """Give the file itself, or for gzip, bzip2 and xz a plain copy.

    Messages name the user's file either way.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not path.is_file() or path.stat().st_size == 0:
        raise ValueError(f"{path} is empty, or is not a file.")
    with path.open("rb") as stream:
        head = stream.read(8)
    opener = next((opener for mark, opener in _PACKED.items() if head.startswith(mark)), None)
    if opener is None:
        _refuse_by_name(path)
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.stem if path.suffix.lower() in _SUFFIXES else path.name)
        _unpack(path, opener, plain)
        before = _COPIES.set((*_COPIES.get(), (str(plain), str(path))))
        try:
            _refuse_by_name(plain)
            yield plain
        except (ValueError, MemoryError) as error:
            kind = MemoryError if isinstance(error, MemoryError) else ValueError
            raise kind(_with_users_names(str(error))) from error
        finally:
            _COPIES.reset(before)
