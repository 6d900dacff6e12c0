"""MATLAB files before v7.3, and Octave's text.

SciPy lists a file's variables. It does not load them, as one damaged byte can make it crash the process.
"""

import contextlib
import functools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

from jax_oft import memory
from jax_oft.io.formats.reading import BYTES_PER_CHARACTER, Entry

NUMBER_CLASSES = {"double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPRESSED, _COMPLEX_FLAG, _STRUCT, _NUMBERS = 15, 0x800, 2, range(6, 16)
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
    """A matrix is a run of tagged parts: flags, shape, name, and then values or a struct's fields."""

    def numbers(part: tuple[int, memoryview]) -> np.ndarray:
        if part[0] not in _TYPES:
            raise ValueError(f"the values of {name} have no known type")
        return np.frombuffer(part[1], order + _TYPES[part[0]])

    parts = list(_parts(body, order))
    flags = int(numbers(parts[0])[0]) if parts else 0
    if flags & 0xFF in _NUMBERS:
        shape, values = tuple(numbers(parts[1]).tolist()), [numbers(part) for part in parts[3:]]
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


def _variable(path: Path, position: int, name: str) -> dict[str, Entry | None]:
    with path.open("rb") as stream:
        order = "<" if stream.read(128).endswith(b"IM") else ">"
        tag = struct.Struct(f"{order}2I")
        for _ in range(position):
            stream.seek(tag.unpack(stream.read(8))[1], 1)
        kind, size = tag.unpack(stream.read(8))
        body = stream.read(min(size, path.stat().st_size))
    if kind == _COMPRESSED:
        size = tag.unpack(zlib.decompressobj().decompress(body, 8))[1]
        memory.require(3.0 * size, f"{path} holds {size:,} bytes in {name}, and reading it", "Crop it first.")
        body = zlib.decompressobj().decompress(body, size + 16)[8:]
    return dict(_members(name, memoryview(body), order))


def _load(path: Path, position: int, name: str) -> np.ndarray:
    if scipy.io.matlab.matfile_version(path, appendmat=False)[0] == 0:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
    if (entry := _variable(path, position, name).get(name)) is None:
        raise ValueError("the variable is not a full array. Save full(x)")
    return entry.load()


def matlab_entries(path: Path, _: contextlib.ExitStack) -> dict[str, Entry | None]:
    entries: dict[str, Entry | None] = {}
    for position, (name, shape, kind) in enumerate(scipy.io.whosmat(path, appendmat=False)):
        load = functools.partial(_load, path, position, name)
        if kind == "struct":
            entries |= _variable(path, position, name)
        else:
            entries[name] = Entry(shape, load) if kind in NUMBER_CLASSES else None
    return entries


def _octave_entry(fields: dict[str, str], body: str) -> Entry | None:
    if fields.get("type", "").removeprefix("float ").removeprefix("complex ") not in ("matrix", "scalar"):
        return None
    words, count = re.sub("[(),]", " ", body).split(), int(fields.get("ndims", 0))
    shape = tuple(map(int, words[:count] or [fields.get("rows", 1), fields.get("columns", 1)]))

    def load() -> np.ndarray:
        values = np.array(words[count:], float)
        return (values.view(complex) if "complex" in fields["type"] else values).reshape(
            shape, order="F" if count else "C"
        )

    return Entry(shape, load)


def octave_entries(path: Path, _: contextlib.ExitStack) -> dict[str, Entry | None]:
    memory.require(BYTES_PER_CHARACTER * path.stat().st_size, f"Reading {path} as text", "Save it with -v7.")
    entries: dict[str, Entry | None] = {}
    for block in re.split(r"(?m)^(?=# name: )", path.read_text("utf-8", "replace"))[1:]:
        fields = dict(re.findall(r"(?m)^# (\w+): (.*\S)", block))
        name = f"{fields['name']}_{len(entries)}" if fields["name"] in entries else fields["name"]
        entries[name] = _octave_entry(fields, re.sub(r"(?m)^#.*", "", block))
    return entries
