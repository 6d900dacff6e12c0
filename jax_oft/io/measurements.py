"""Measurements: our layouts for arrays and for tables, and the Institut Fresnel's."""

import re
from collections.abc import Sequence

import numpy as np

from jax_oft.files import PathLike
from jax_oft.inverse.experiment import Experiment, Measurements
from jax_oft.io.containers import kind_of, opened
from jax_oft.io.fresnel import read_fresnel
from jax_oft.io.layouts import from_arrays, from_traces, quantity_for
from jax_oft.io.media import coordinate_columns, existing
from jax_oft.io.records import pivot
from jax_oft.io.segy import SEGY_SUFFIXES, read_shots
from jax_oft.io.text import Table, read_table
from jax_oft.space.media import LIGHT_SPEED
from jax_oft.space.sources import PlaneWave, PointSource

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def _wavenumbers(table: Table, speed: float | None) -> np.ndarray | None:
    if "kappa" in table.names:
        return table.numbers([table.column("kappa")], real=True)[:, 0]
    for name, title in zip(table.names, table.header or [], strict=True):
        if re.fullmatch(r"freq(uency)?(_[kmg]?hz)?", name):
            unit = re.search(r"[kmg]?hz", title.lower())
            frequency = (
                table.numbers([table.column(name)], real=True)[:, 0] * _HERTZ[unit[0] if unit else "hz"]
            )
            return 2 * np.pi * frequency / (speed or LIGHT_SPEED)
    return None


def _from_table(table: Table, speed: float | None) -> Measurements:
    positions, directions, receivers = (
        coordinate_columns(table, [name]) for name in ("source", "direction", "receiver")
    )
    if not receivers and table.width == 7:
        return read_fresnel(table)
    prefix = "scattered_" if any(name.startswith("scattered_") for name in table.names) else ""
    parts = next(
        (
            names
            for names in (["real", "imag"], ["re", "im"], ["value"])
            if all(prefix + n in table.names for n in names)
        ),
        [],
    )
    kappa = _wavenumbers(table, speed)
    if kappa is None or not parts or not receivers or len(positions or directions) != len(receivers):
        raise ValueError(
            f"{table.path} needs a header with the columns source_x, source_y (or direction_x, "
            "direction_y), receiver_x, "
            "receiver_y, kappa (or frequency), real and imag. Without one, "
            "it must have the Institut Fresnel's seven "
            f"columns. It has {', '.join(table.names) or f'{table.width} columns and no header'}."
        )
    values = (
        table.numbers([table.column(prefix + name) for name in parts], real=len(parts) == 2)
        @ [1, 1j][: len(parts)]
    )
    weights = (
        table.numbers([table.column("weight")], real=True)[:, 0]
        if "weight" in table.names
        else np.ones(len(values))
    )
    if (bad := (kappa <= 0) | (weights < 0)).any():
        raise table.error(int(bad.argmax()), "the frequency must be positive, and the weight not negative.")
    keys = [kappa, table.numbers(positions or directions, real=True), table.numbers(receivers, real=True)]
    (kappa, vectors, points), rows = pivot(table, keys)
    sources = PointSource(vectors) if positions else PlaneWave(vectors)
    experiment = Experiment(sources, points, kappa, values[rows], weights[rows] * (rows >= 0), bool(prefix))
    return Measurements(
        experiment, lines=np.array(table.lines)[rows] * (rows >= 0), speed=speed, quantity=quantity_for(speed)
    )


def read_measurements(
    path: PathLike, *, speed: float | None = None, frequencies: Sequence[float] | None = None
) -> Measurements:
    """Read fields, time traces or a sinogram as named arrays, SEG-Y shot records, a table, or a Fresnel file.

    `speed` is the wave speed where m = 1. It defaults to the file's, or else to that of light, or for time
    traces to 1500. Traces are transformed at `frequencies` in Hz, by default where they have signal.
    """
    path = existing(path)
    if speed is not None and not 0 < speed < np.inf:
        raise ValueError(f"speed must be positive and finite, not {speed}.")
    if (kind := kind_of(path)) is not None:
        with opened(path, kind) as container:
            measured = from_arrays(container, speed, frequencies)
    elif path.suffix.lower() in SEGY_SUFFIXES:
        measured = from_traces(read_shots(path), speed, frequencies)
    else:
        measured = _from_table(read_table(path), speed)
    if frequencies is not None and measured._traces is None:
        raise ValueError(
            f"{path} has no time traces, so leave out frequencies. experiment.select picks among its own."
        )
    return measured
