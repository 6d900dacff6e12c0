"""SEG-Y: a medium with a trace for each x, or shot records with their geometry in the trace headers."""

import dataclasses
import struct
import warnings
from pathlib import Path

import numpy as np

from jax_oft.io.formats.reading import extra, parsing, require_room
from jax_oft.recordings.editing.traces import along_line
from jax_oft.recordings.traces import Traces

SEGY_SUFFIXES = {".segy", ".sgy"}
_FORMATS = {1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16}
_FOOT, _FEET = 0.3048, 2
# Trace identification codes: dead and dummy, then time breaks, sweeps and other auxiliary channels.
_DEAD, _AUXILIARY = (2, 3), (4, 5, 6, 7, 8, 9, 10, 18, 19, 20, 21)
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


def _read(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The weighted samples, and the header words that we use."""
    segyio = extra("segyio", "segy")
    with parsing(path, "a SEG-Y file"):
        with path.open("rb") as stream:
            code = stream.read(3226)[3224:]
        marks = (("big", ">H"), ("little", "<H")) if len(code) == 2 else ()
        orders = [name for name, mark in marks if struct.unpack(mark, code)[0] in _FORMATS]
        if not orders:
            raise ValueError("its header names no sample format in either byte order")
        with segyio.open(str(path), ignore_geometry=True, endian=orders[0]) as file:
            shape = file.tracecount, len(file.samples)
            require_room(path, shape)
            file.mmap()
            words = {
                name: file.attributes(getattr(segyio.TraceField, name))[:].astype(float) for name in _WORDS
            }
            words |= {
                name: np.array(file.bin[getattr(segyio.BinField, name)])
                for name in ("Interval", "MeasurementSystem")
            }
            samples = file.trace.raw[:].reshape(shape)
        if words["TraceWeightingFactor"].any():
            samples = samples * 2.0 ** -words["TraceWeightingFactor"][:, None]
    return samples, words


def read_segy(path: Path) -> np.ndarray:
    """(x, depth), or (inline, crossline, depth) if the headers number a cube."""
    samples, words = _read(path)
    (inlines, i), (crosslines, j) = (
        np.unique(words[name], return_inverse=True) for name in ("INLINE_3D", "CROSSLINE_3D")
    )
    if min(len(inlines), len(crosslines)) < 2 or max(len(inlines), len(crosslines)) == len(samples):
        return samples.astype(float)
    if not len(np.unique(i * len(crosslines) + j)) == len(samples) == len(inlines) * len(crosslines):
        raise ValueError(
            f"{path} has {len(samples)} traces, which do not fill its {len(inlines)} inlines and "
            f"{len(crosslines)} crosslines once each. Export a full cube."
        )
    return samples[np.lexsort((j, i))].astype(float).reshape(len(inlines), len(crosslines), -1)


def _scaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """A negative scalar divides, and 0 stands for 1."""
    return values * np.maximum(scalar, 1) / np.maximum(-scalar, 1)


def _depths(path: Path, words: dict[str, np.ndarray], elevations: str | None) -> tuple[np.ndarray, bool]:
    """Of the sources and the receivers, with the axes (2, traces), and whether their sign is in doubt."""
    below, surface, receivers = (
        _scaled(words[name], words["ElevationScalar"])
        for name in ("SourceDepth", "SourceSurfaceElevation", "ReceiverGroupElevation")
    )
    heights = np.stack([surface - below, receivers])
    if elevations is not None:
        return -heights if elevations == "up" else np.stack([surface + below, receivers]), False
    if not heights.any():
        warnings.warn(f"{path} has no SourceDepth or elevations, so all depths are taken as 0.", stacklevel=2)
    elif heights.min() >= 0 and not below.any() and not np.ptp(heights, axis=1).any():
        warnings.warn(
            f"{path} has level, positive elevations ({heights[0, 0]:g} for sources, {heights[1, 0]:g} for "
            "receivers), which are taken as depths. If they are heights, give --elevations up.",
            stacklevel=2,
        )
        return heights, True
    elif heights.max() > 0:
        warnings.warn(
            f"{path} has elevations up to {heights.max():g}, which become negative depths. If they are "
            "depths, give --elevations down.",
            stacklevel=2,
        )
    return -heights, False


def _horizontal(path: Path, words: dict[str, np.ndarray]) -> np.ndarray:
    """With the axes (2, traces, 1) for a straight line, or (2, traces, 2)."""
    if np.isin(words["CoordinateUnits"], (2, 3, 4)).any():
        raise ValueError(f"{path} gives its coordinates as angles (CoordinateUnits). Project them to metres.")
    places = np.array(
        [
            [_scaled(words[who + axis], words["SourceGroupScalar"]) for axis in "XY"]
            for who in ("Source", "Group")
        ]
    )
    several = len(np.unique(words["FieldRecord"])) > 1
    for who, own, needed in (
        ("Source", places[0], several or not places[1].any()),
        ("Group", places[1], True),
    ):
        if needed and not own.any():
            raise ValueError(
                f"{path} has no geometry: {who}X and {who}Y are zero in every trace header. Write the "
                "coordinates into the headers, or save the traces as arrays with sources and receivers."
            )
    points = np.moveaxis(places, 1, -1)
    line = along_line(points[0], points[1])
    return points if line is None else np.stack(line)[..., None]


def read_shots(path: Path, elevations: str | None = None) -> Traces:
    samples, words = _read(path)
    if (auxiliary := np.isin(words["TraceIdentificationCode"], _AUXILIARY)).any():
        warnings.warn(f"{auxiliary.sum()} auxiliary traces of {path} are left out.", stacklevel=2)
    # Dead traces often have blank headers too.
    dead = np.isin(words["TraceIdentificationCode"], _DEAD) | ~samples.any(1)
    if (dead := dead & ~auxiliary).any():
        warnings.warn(f"{dead.sum()} dead traces of {path} are left out.", stacklevel=2)
    if (unused := dead | auxiliary).all():
        raise ValueError(f"{path} has no live trace.")
    if unused.any():
        samples, words = samples[~unused], {name: x[~unused] if x.ndim else x for name, x in words.items()}
    intervals = np.unique(words["TRACE_SAMPLE_INTERVAL"] % 2**16)
    intervals = intervals[intervals > 0] if intervals.any() else words["Interval"].reshape(1) % 2**16
    if len(intervals) != 1 or not intervals[0]:
        raise ValueError(
            f"{path} needs one positive sample interval, but its headers have {intervals.tolist()}."
        )
    depths, in_doubt = _depths(path, words, elevations)
    points = np.concatenate([_horizontal(path, words), depths[..., None]], -1)
    if words["MeasurementSystem"] == _FEET:
        warnings.warn(f"{path} is in feet, which are converted to metres.", stacklevel=2)
        points *= _FOOT
    delays = _scaled(words["DelayRecordingTime"], words["ScalarTraceHeader"]) * 1e-3
    traces = Traces.gather(samples, float(intervals[0]) * 1e-6, delays, points[0], points[1])
    return dataclasses.replace(traces, depths_in_doubt=in_doubt)
