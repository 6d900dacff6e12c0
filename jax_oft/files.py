"""Files that we write: whole or not at all, and each with its kind and format version."""

import contextlib
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jax_oft.arrays.arguments import Numbers

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1
# Kinds that have moved on. Each reads all of its earlier versions.
_VERSIONS = {"checkpoint": 4}
_unfinished: set[Path] = set()


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


def check_writable(path: PathLike) -> None:
    """Raise now, rather than after a long run."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    try:
        probe = _beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from error


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Give a stream whose content takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    _unfinished.add(partial)
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        text = f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is whole"
        raise type(error)(error.errno, f"{text}. Make room, or name another file.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
        _unfinished.discard(partial)


def discard_unfinished() -> None:
    """Remove the partial files, for a process that is about to exit without unwinding."""
    for partial in list(_unfinished):
        partial.unlink(missing_ok=True)


def save(path: PathLike, kind: str, arrays: Mapping[str, Numbers]) -> None:
    """Write arrays as a file of this kind, with its format version."""
    with replacing(path) as stream:
        np.savez(
            stream,
            allow_pickle=False,
            format=f"jax_oft {kind}",
            format_version=_VERSIONS.get(kind, FORMAT_VERSION),
            **arrays,
        )


def check_version(path: PathLike, version: Numbers | None, kind: str = "") -> None:
    """Refuse a file whose format version this release does not read."""
    latest = _VERSIONS.get(kind, FORMAT_VERSION)
    if np.asarray(version).ravel().tolist() not in [[known] for known in range(1, latest + 1)]:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {latest}. Upgrade jax_oft."
        )


def _kind_in(archive: Mapping[str, np.ndarray]) -> str | None:
    mark = str(archive.get("format", ""))
    return mark.removeprefix("jax_oft ") if mark.startswith("jax_oft ") else None


def is_ours(path: Path, kind: str) -> bool:
    """Tell whether we wrote this file, as a "picture" or as an archive of this kind."""
    try:
        if kind == "picture":
            with path.open("rb") as stream:
                return b"tEXtSoftware\0jax_oft" in stream.read(256)
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
            return _kind_in(archive) == kind
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def load(path: PathLike, kind: str) -> dict[str, np.ndarray]:
    """Read the arrays of one of our files, which must be of this kind."""
    try:
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as archive:
            # Another's file may be huge.
            arrays = dict(archive) if _kind_in(archive) == kind else {}
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, or is not a jax_oft {kind} ({error}). Name another file."
        ) from error
    if not arrays:
        raise ValueError(f"{path} is not a jax_oft {kind}. Name another file.")
    check_version(path, arrays.get("format_version"), kind)
    return arrays
