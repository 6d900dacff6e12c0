"""SEG-Y and Seismic Unix files as samples and header words."""

import math
import struct
from pathlib import Path
from typing import NoReturn

import numpy as np

from jax_oft.io.formats.reading import Unsupported, extra, parsing, require_room

SEGY_SUFFIXES = {".segy", ".sgy", ".seg", ".su"}
_FILE_HEADER = 3600
_TEXT_HEADER = 3200
_TRACE_HEADER = 240
# The bytes of a sample, by the code of its format.
_SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}
_IBM = 1
_OTHER_FORMATS = {4: "fixed-point samples with gain", 7: "3-byte samples", 15: "3-byte samples"}
# For each word of the file's header that we use: its first byte, counted from 1, and its type.
_BINARY = {
    "Interval": (3217, "H"),
    "Samples": (3221, "H"),
    "Format": (3225, "H"),
    "MeasurementSystem": (3255, "h"),
    "ExtendedInterval": (3273, "d"),
    "ByteOrder": (3297, "I"),
    "Revision": (3501, "B"),
    "MinorRevision": (3502, "B"),
    "TextHeaders": (3505, "h"),
    "MoreTraceHeaders": (3507, "i"),
    # Revision 2.1 halves that word, and has the type of survey in the rest.
    "MoreTraceHeaders2.1": (3507, "H"),
    "FirstTrace": (3521, "Q"),
    "Trailers": (3529, "i"),
}
_PAIRWISE_ORDER = (0x02010403, 0x03040102)
# Where a trace's header has its number of samples.
_TRACE_SAMPLES = 114
_WORDS = [
    "TraceWeightingFactor",
    "TraceIdentificationCode",
    "INLINE_3D",
    "CROSSLINE_3D",
    "SourceX",
    "SourceY",
    "GroupX",
    "GroupY",
    "SourceGroupScalar",
    "ElevationScalar",
    "SourceDepth",
    "SourceSurfaceElevation",
    "ReceiverGroupElevation",
    "CoordinateUnits",
    "DelayRecordingTime",
    "ScalarTraceHeader",
    "TRACE_SAMPLE_INTERVAL",
    "FieldRecord",
]


def _binary_header(path: Path) -> tuple[str, dict[str, float]]:
    """Give the byte order, and the words."""
    with path.open("rb") as stream:
        head = stream.read(_FILE_HEADER)
    for order in "><" if len(head) == _FILE_HEADER else "":
        words = {
            name: struct.unpack_from(order + kind, head, first - 1)[0]
            for name, (first, kind) in _BINARY.items()
        }
        if words["Format"] in _SAMPLE_BYTES or words["Format"] in _OTHER_FORMATS:
            return order, words
    raise ValueError("its header names no sample format in either byte order")


def _is_revision_2(binary: dict[str, float]) -> bool:
    """Tell whether a binary header is of SEG-Y's revision 2.

    In earlier revisions, the words that it added may hold anything. Some programs write the revision's two
    bytes as one little-endian word.
    """
    return binary["Revision"] == 2 or (binary["Revision"], binary["MinorRevision"]) in ((0, 2), (1, 2))


def _lengths_vary(path: Path, order: str, start: int, sample_bytes: int) -> bool:
    """Tell whether traces of several lengths, each as its header says, fill the file."""
    lengths = set()
    end = path.stat().st_size
    with path.open("rb") as stream:
        while start + _TRACE_HEADER <= end:
            stream.seek(start + _TRACE_SAMPLES)
            lengths.add(count := struct.unpack(f"{order}H", stream.read(2))[0])
            start += _TRACE_HEADER + count * sample_bytes
    return start == end and len(lengths) > 1 and 0 not in lengths


def _refuse(path: Path, feature: str) -> NoReturn:
    raise Unsupported(f"{path} has {feature}, which we do not read. Export it as plain SEG-Y of revision 1.")


def _first_trace(path: Path, order: str, binary: dict[str, float]) -> int:
    """Give the byte at which it starts. What the library would take for damage is named here."""
    code = int(binary["Format"])
    start = _FILE_HEADER + _TEXT_HEADER * max(int(binary["TextHeaders"]), 0)
    if code in _OTHER_FORMATS:
        _refuse(path, f"{_OTHER_FORMATS[code]} (format {code})")
    features = {"a varying number of extended text headers": binary["TextHeaders"] == -1}
    if _is_revision_2(binary):
        is_2_1 = min(binary["Revision"], binary["MinorRevision"]) > 0
        features |= {
            "bytes that are swapped in pairs": binary["ByteOrder"] in _PAIRWISE_ORDER,
            "additional trace headers": binary["MoreTraceHeaders2.1" if is_2_1 else "MoreTraceHeaders"] != 0,
            "data trailers": binary["Trailers"] != 0,
            "a gap before its first trace": binary["FirstTrace"] not in (0, start),
        }
    for feature in (feature for feature, present in features.items() if present):
        _refuse(path, feature)
    if _lengths_vary(path, order, start, _SAMPLE_BYTES[code]):
        _refuse(path, "traces of varying length")
    return start


def _unix_order(path: Path) -> str | None:
    """Find a Seismic Unix file's byte order.

    The file is traces alone, and its byte order is the one in which they fill it.
    """
    with path.open("rb") as stream:
        head = stream.read(_TRACE_HEADER).ljust(_TRACE_HEADER, b"\0")
    sizes = {
        order: _TRACE_HEADER + 4 * struct.unpack_from(f"{order}H", head, _TRACE_SAMPLES)[0] for order in "<>"
    }
    fitting = [
        order for order, size in sizes.items() if size > _TRACE_HEADER and not path.stat().st_size % size
    ]
    if not fitting and any(_lengths_vary(path, order, 0, 4) for order in "<>"):
        _refuse(path, "traces of varying length")

    def unlikeliness(order: str) -> tuple[float, ...]:
        """In the wrong order the counters are large, the exponents wild, and the interval not round."""
        words = np.fromfile(path, f"{order}i4", sizes[order] // 4).astype(int)
        samples = words[_TRACE_HEADER // 4 :]
        [interval] = struct.unpack_from(f"{order}H", head, _TRACE_SAMPLES + 2)
        wild = np.mean((samples != 0) & (np.abs((samples >> 23 & 0xFF) - 127) > 100))
        return np.abs(words[:7]).sum(), wild, -math.gcd(interval, 10_000), interval

    order = min(fitting, key=unlikeliness, default=None)
    if order is not None and _lengths_vary(path, order, 0, 4):
        _refuse(path, "traces of varying length")
    return order


def _unix_traces(path: Path, order: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Read the samples and headers of a Seismic Unix file.

    segyio takes the traces' length as a signed number, and so stops at 32,767 samples.
    """
    fields = extra("segyio", "segy").tracefield.keys
    count = int(np.fromfile(path, f"{order}u2", 1, offset=_TRACE_SAMPLES)[0])
    traces = np.memmap(path, np.uint8, "r").reshape(-1, _TRACE_HEADER + 4 * count)
    require_room(path, (len(traces), count))
    words = {}
    for name in _WORDS:
        first = fields[name]
        stop = min(byte for byte in fields.values() if byte > fields[name])
        words[name] = traces[:, first - 1 : stop - 1].view(f"{order}i{stop - first}")[:, 0].astype(float)
    # Seismic Unix has its own words in these places.
    words |= {name: 0 * words[name] for name in ("INLINE_3D", "CROSSLINE_3D", "ScalarTraceHeader")}
    return np.array(traces[:, _TRACE_HEADER:].view(f"{order}f4"), np.float32), words


def _ibm_samples(path: Path, order: str, start: int, shape: tuple[int, int]) -> np.ndarray:
    """Read samples that are stored as IBM floats.

    segyio takes every such float as normalised, and real surveys have others.
    """
    words = np.memmap(path, f"{order}u4", "r", start, (shape[0], _TRACE_HEADER // 4 + shape[1]))[
        :, -shape[1] :
    ]
    # The first byte is a sign and a power of 16, and the other three are a fraction.
    first = np.arange(256)
    scales = np.where(first < 128, 1.0, -1.0) * 16.0 ** (first % 128 - 64) / 2**24
    return scales[words >> 24] * (words & 0xFFFFFF)


def _segy_traces(
    path: Path, order: str, binary: dict[str, float]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    segyio = extra("segyio", "segy")
    start = _first_trace(path, order, binary)
    with segyio.open(str(path), ignore_geometry=True, endian="big" if order == ">" else "little") as file:
        shape = file.tracecount, len(file.samples)
        require_room(path, shape)
        file.mmap()
        words = {name: file.attributes(getattr(segyio.TraceField, name))[:].astype(float) for name in _WORDS}
        if binary["Format"] == _IBM:
            return _ibm_samples(path, order, start, shape), words
        return file.trace.raw[:].reshape(shape), words


def read_traces(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give the weighted samples, and the header words that we use.

    `Interval` is the file's, in microseconds.
    """
    is_unix = path.suffix.lower() == ".su"
    binary = dict.fromkeys(_BINARY, 0.0)
    with parsing(path, "a Seismic Unix file" if is_unix else "a SEG-Y file"):
        if is_unix and (order := _unix_order(path)):
            samples, words = _unix_traces(path, order)
        else:
            order, binary = _binary_header(path)
            samples, words = _segy_traces(path, order, binary)
    if words["TraceWeightingFactor"].any():
        samples = samples * 2.0 ** -words["TraceWeightingFactor"][:, None]
    extended = binary["ExtendedInterval"]
    stated = 0 < extended < np.inf and (_is_revision_2(binary) or abs(extended - binary["Interval"]) < 1)
    words["Interval"] = np.array(extended if stated else binary["Interval"], float)
    words["MeasurementSystem"] = np.array(binary["MeasurementSystem"])
    return samples, words
