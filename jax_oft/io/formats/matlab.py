"""MATLAB files before v7.3, and Octave's text.

SciPy reads only version 4. In later files, one damaged byte can make it crash the process, and a string or a
table stops it from listing the other variables.
"""

import contextlib
import functools
import itertools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from jax_oft import memory
from jax_oft.io.formats.reading import Entry, require_room_for_text

NUMBER_CLASSES = {"double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}
# The kinds of a file's parts.
_MATRIX = 14
_COMPRESSED = 15
# The classes of a matrix, in the low byte of its flags. An opaque one is a string, a date, a table or the
# like.
_STRUCT = 2
_NUMBERS = range(6, 16)
_OPAQUE = 17
_COMPLEX_FLAG = 0x800
# A matrix's flags, shape and name lie within this many bytes.
_HEAD = 1024
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


def _parts(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while offset < len(body):
        kind, size = struct.unpack_from(f"{order}2I", body, offset)
        # A short part keeps its size in the upper half of its kind, and its bytes in place of the size.
        start, size = (offset + 4, kind >> 16) if kind >> 16 else (offset + 8, size)
        yield kind & 0xFFFF, body[start : start + size]
        offset = 8 * math.ceil((start + size) / 8)


def _members(name: str, body: memoryview, order: str) -> Iterator[tuple[str, Entry | None]]:
    """Yield each array of a MATLAB variable with its name.

    A matrix is a run of tagged parts: flags, shape, name, and then values or a struct's fields.
    """

    def numbers(part: tuple[int, memoryview]) -> np.ndarray:
        if part[0] not in _TYPES:
            raise ValueError(f"the values of {name} have no known type")
        return np.frombuffer(part[1], order + _TYPES[part[0]])

    parts = list(_parts(body, order))
    flags = int(numbers(parts[0])[0]) if parts else 0
    if flags & 0xFF in _NUMBERS:
        shape = tuple(numbers(parts[1]).tolist())
        values = [numbers(part) for part in parts[3:]]
        if [x.size for x in values] != [math.prod(shape)] * (2 if flags & _COMPLEX_FLAG else 1):
            raise ValueError(f"the values of {name} do not match its shape")
        array = values[0] if len(values) == 1 else values[0] + 1j * values[1]
        yield name, Entry(shape, lambda: array.reshape(shape, order="F"))
    elif flags & 0xFF == _STRUCT and numbers(parts[1]).prod() == 1 and len(parts) > 5:
        fields = np.frombuffer(parts[4][1], f"S{numbers(parts[3])[0]}")
        for field, (_, inner) in zip(fields, parts[5:], strict=True):
            yield from _members(f"{name}/{field.decode()}", inner, order)
    else:
        yield name, None


class _Variable(NamedTuple):
    """Where a matrix lies in its file."""

    path: Path
    order: str
    start: int
    size: int
    compressed: bool

    def body(self, most: int | None = None) -> memoryview:
        """Read all of it, or its first bytes."""
        with self.path.open("rb") as stream:
            stream.seek(self.start)
            stored = stream.read(self.size if most is None else min(self.size, 4 * most))
        if not self.compressed:
            return memoryview(stored)
        size = most or struct.unpack(f"{self.order}2I", zlib.decompressobj().decompress(stored, 8))[1]
        memory.require(
            3.0 * size, f"{self.path} holds a variable of {size:,} bytes, and reading it", "Crop it first."
        )
        content = zlib.decompressobj().decompress(stored, size + 16)
        if struct.unpack_from(f"{self.order}I", content)[0] != _MATRIX:
            raise ValueError(f"the variable at byte {self.start - 8} is no matrix")
        return memoryview(content)[8:]

    def load(self, name: str) -> np.ndarray:
        [(_, entry)] = _members(name, self.body(), self.order)
        assert entry is not None
        return entry.load()


def _variables(path: Path) -> Iterator[_Variable]:
    with path.open("rb") as stream:
        mark = stream.read(128)[126:]
        end = path.stat().st_size
        if mark not in (b"IM", b"MI"):
            raise ValueError("its header names no byte order")
        order = "<" if mark == b"IM" else ">"
        while stream.tell() < end:
            kind, size = struct.unpack(f"{order}2I", stream.read(8))
            if kind not in (_MATRIX, _COMPRESSED) or stream.tell() + size > end:
                raise ValueError(f"the variable at byte {stream.tell() - 8} is cut short, or is no matrix")
            yield _Variable(path, order, stream.tell(), size, compressed=kind == _COMPRESSED)
            stream.seek(size, 1)


def _of_version_4(path: Path) -> dict[str, Entry | None]:
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    return {
        name: Entry(shape, functools.partial(load, name)) if kind in NUMBER_CLASSES else None
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
    }


def matlab_entries(path: Path, _: contextlib.ExitStack) -> dict[str, Entry | None]:
    """List the arrays of a MATLAB file."""
    if scipy.io.matlab.matfile_version(path, appendmat=False)[0] == 0:
        return _of_version_4(path)
    entries: dict[str, Entry | None] = {}
    for variable in _variables(path):
        flags, second, third = (
            part for _, part in itertools.islice(_parts(variable.body(_HEAD), variable.order), 3)
        )
        kind = struct.unpack_from(f"{variable.order}I", flags)[0] & 0xFF
        # An opaque matrix has no shape. Its content is in a last variable that has no name.
        if not (name := bytes(second if kind == _OPAQUE else third).decode()):
            continue
        if kind == _STRUCT:
            entries |= dict(_members(name, variable.body(), variable.order))
        elif kind in _NUMBERS:
            shape = tuple(np.frombuffer(second, f"{variable.order}i4").tolist())
            entries[name] = Entry(shape, functools.partial(variable.load, name))
        else:
            entries[name] = None
    return entries


def _octave_entry(fields: dict[str, str], body: str) -> Entry | None:
    if fields.get("type", "").removeprefix("float ").removeprefix("complex ") not in ("matrix", "scalar"):
        return None
    words = re.sub("[(),]", " ", body).split()
    count = int(fields.get("ndims", 0))
    shape = tuple(map(int, words[:count] or [fields.get("rows", 1), fields.get("columns", 1)]))

    def load() -> np.ndarray:
        values = np.array(words[count:], float)
        return (values.view(complex) if "complex" in fields["type"] else values).reshape(
            shape, order="F" if count else "C"
        )

    return Entry(shape, load)


def octave_entries(path: Path, _: contextlib.ExitStack) -> dict[str, Entry | None]:
    """List the arrays of a file in Octave's text format."""
    require_room_for_text(path, "Save it with -v7.")
    entries: dict[str, Entry | None] = {}
    for block in re.split(r"(?m)^(?=# name: )", path.read_text("utf-8", "replace"))[1:]:
        fields = dict(re.findall(r"(?m)^# (\w+): (.*\S)", block))
        name = f"{fields['name']}_{len(entries)}" if fields["name"] in entries else fields["name"]
        entries[name] = _octave_entry(fields, re.sub(r"(?m)^#.*", "", block))
    return entries
