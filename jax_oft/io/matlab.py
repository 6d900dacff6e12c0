"""MATLAB files before v7.3. SciPy reads them, but a damaged type tag makes it crash the process."""

import math
import struct
import zlib
from pathlib import Path

import numpy as np
import scipy.io

_COMPRESSED, _COMPLEX_FLAG = 15, 0x800
_NUMBER_CLASSES, _NUMBER_TAGS = range(6, 16), (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)


def _check_tags(path: Path, position: int, shape: tuple[int, ...]) -> None:
    """A variable is a run of tagged parts: flags, shape, name, real values and maybe imaginary ones."""
    with path.open("rb") as stream:
        tag = struct.Struct("<2I" if stream.read(128).endswith(b"IM") else ">2I")
        for _ in range(position):
            stream.seek(tag.unpack(stream.read(8))[1], 1)
        kind, size = tag.unpack(stream.read(8))
        longest = 16 * math.prod(shape) + 2**16
        body = stream.read(min(size, 2 * longest))
    if kind == _COMPRESSED:
        body = zlib.decompressobj().decompress(body, longest)[8:]
    flags, offset = tag.unpack_from(body, 8)[0], 16
    if flags & 0xFF not in _NUMBER_CLASSES:
        raise ValueError("the variable is not a full array. Save full(x)")
    for part in ("shape", "name", "values", "values")[: 3 + bool(flags & _COMPLEX_FLAG)]:
        kind, size = tag.unpack_from(body, offset)
        if part == "values" and kind & 0xFFFF not in _NUMBER_TAGS:
            raise ValueError("the variable's values have no known type")
        # A short part keeps its size in the upper half of its kind, and its bytes in place of the size.
        offset += 8 if kind >> 16 else 8 + 8 * math.ceil(size / 8)


def load(path: Path, name: str) -> np.ndarray:
    if scipy.io.matlab.matfile_version(path, appendmat=False)[0] == 1:
        listed = scipy.io.whosmat(path, appendmat=False)
        position = [entry[0] for entry in listed].index(name)
        _check_tags(path, position, listed[position][1])
    return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
