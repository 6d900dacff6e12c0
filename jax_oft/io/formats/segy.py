"""SEG-Y: a medium with a trace for each x, or shot records with their geometry in the trace headers."""

import dataclasses
from pathlib import Path

import numpy as np

from jax_oft.io.formats.reading import listed, remark, tell
from jax_oft.io.formats.segy_file import read_traces
from jax_oft.recordings.editing.traces import along_line
from jax_oft.recordings.traces import Traces

_FOOT = 0.3048
# The code of feet in the file's header.
_FEET = 2
# The codes that identify a trace.
_DEAD = (2, 3)
_AUXILIARY = (4, 5, 6, 7, 8, 9, 10, 18, 19, 20, 21)
_UNSTATED = (0, 1)
_PRESSURE = 11
_COMPONENTS = {
    12: "vertical",
    13: "cross-line",
    14: "in-line",
    15: "rotated vertical",
    16: "transverse",
    17: "radial",
}


def read_segy(path: Path) -> np.ndarray:
    """Read the samples as (x, depth), or (inline, crossline, depth) if the headers number a cube."""
    samples, words = read_traces(path)
    if words["MeasurementSystem"] == _FEET:
        remark(
            path,
            "its header says that lengths are in feet. Its values are taken as they stand, so if they are "
            "in ft/s, give the spacing and positions in feet.",
        )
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
    """Apply a header's scalar to its values.

    A negative scalar divides, and 0 stands for 1.
    """
    return values * np.maximum(scalar, 1) / np.maximum(-scalar, 1)


def _depths(path: Path, words: dict[str, np.ndarray], elevations: str | None) -> tuple[np.ndarray, bool]:
    """Give the depths of the sources and the receivers, and whether their sign is in doubt.

    The depths have the axes (2, traces).
    """
    below, surface, receivers = (
        _scaled(words[name], words["ElevationScalar"])
        for name in ("SourceDepth", "SourceSurfaceElevation", "ReceiverGroupElevation")
    )
    heights = np.stack([surface - below, receivers])
    if elevations is not None:
        return -heights if elevations == "up" else np.stack([surface + below, receivers]), False
    if not heights.any():
        tell(f"{path} has no SourceDepth or elevations, so all depths are taken as 0.")
    elif heights.min() >= 0 and not below.any() and not np.ptp(heights, axis=1).any():
        tell(
            f"{path} has level, positive elevations ({heights[0, 0]:g} for sources, {heights[1, 0]:g} for "
            "receivers), which are taken as depths. If they are heights, give `elevations='up'`."
        )
        return heights, True
    elif heights.max() > 0:
        tell(
            f"{path} has elevations up to {heights.max():g}, which become negative depths. If they are "
            "depths, give `elevations='down'`."
        )
    return -heights, False


def _horizontal(path: Path, words: dict[str, np.ndarray]) -> np.ndarray:
    """Give the positions with the axes (2, traces, 1) for a straight line, or (2, traces, 2)."""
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


def _other_sensors(path: Path, codes: np.ndarray) -> np.ndarray:
    """Flag the traces that are not of pressure, where some are. A fit takes one scalar field."""
    present = [int(code) for code in np.unique(codes)]
    names = {
        code: f"{code} ({_COMPONENTS[code]} component)" if code in _COMPONENTS else str(code)
        for code in present
    }
    kept = [_PRESSURE] if _PRESSURE in present else [code for code in present if code in _UNSTATED]
    if not kept and len(present) > 1:
        raise ValueError(
            f"{path} has no pressure, and several kinds of trace: codes {listed(names.values())}. Export "
            f"one kind."
        )
    if not kept:
        remark(
            path,
            f"its traces have the code {listed(names.values())}, and are fitted as if they were pressure.",
        )
        kept = present
    if (others := ~np.isin(codes, kept)).any():
        remark(
            path,
            f"{others.sum()} traces with the codes "
            f"{listed(names[code] for code in present if code not in kept)} are not marked as pressure, and "
            f"are left out.",
        )
    return others


def _interval(path: Path, words: dict[str, np.ndarray]) -> float:
    """Give the sample interval in microseconds.

    The traces' own decide, but only the file's can have a fraction, or be very long.
    """
    of_file = float(words["Interval"])
    own = np.unique(words["TRACE_SAMPLE_INTERVAL"] % 2**16)
    own = own[own > 0]
    if len(own) > 1 or not (len(own) or of_file):
        raise ValueError(
            f"{path} needs one positive sample interval, but its headers have {own.tolist() or [0.0]}."
        )
    if not len(own) or (of_file and abs(of_file % 2**16 - own[0]) < 1):
        return of_file
    if of_file:
        remark(
            path,
            f"its sample intervals conflict: {of_file:g} µs in the binary header, and {own[0]:g} µs in the "
            f"traces'. That of the traces is used.",
        )
    return float(own[0])


def read_shots(path: Path, elevations: str | None = None) -> Traces:
    """Read shot records with the positions of their sources and receivers."""
    samples, words = read_traces(path)
    if (auxiliary := np.isin(words["TraceIdentificationCode"], _AUXILIARY)).any():
        tell(f"{auxiliary.sum()} auxiliary traces of {path} are left out.")
    # Dead traces often have blank headers too.
    dead = np.isin(words["TraceIdentificationCode"], _DEAD) | ~samples.any(1)
    if (dead := dead & ~auxiliary).any():
        tell(f"{dead.sum()} dead traces of {path} are left out.")
    if (unused := dead | auxiliary).all():
        raise ValueError(f"{path} has no live trace.")
    unused[~unused] = _other_sensors(path, words["TraceIdentificationCode"][~unused])
    if unused.any():
        samples = samples[~unused]
        words = {name: x[~unused] if x.ndim else x for name, x in words.items()}
    depths, in_doubt = _depths(path, words, elevations)
    points = np.concatenate([_horizontal(path, words), depths[..., None]], -1)
    if words["MeasurementSystem"] == _FEET:
        tell(f"{path} is in feet, which are converted to metres.")
        points *= _FOOT
    delays = _scaled(words["DelayRecordingTime"], words["ScalarTraceHeader"]) * 1e-3
    traces = Traces.gather(samples, _interval(path, words) * 1e-6, delays, points[0], points[1])
    return dataclasses.replace(traces, depths_in_doubt=in_doubt)
