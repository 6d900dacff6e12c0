"""Measurements: our layouts for arrays and for tables, and the Institut Fresnel's."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jax_oft.arrays.arguments import one_of
from jax_oft.files import PathLike
from jax_oft.inverse.experiment import Experiment
from jax_oft.io.formats.containers import kind_of, opened
from jax_oft.io.formats.reading import listed, remark, unpacked
from jax_oft.io.formats.segy import read_shots
from jax_oft.io.formats.segy_file import SEGY_SUFFIXES
from jax_oft.io.fresnel import read_fresnel
from jax_oft.io.layouts import from_arrays, from_traces, quantity_for
from jax_oft.io.points import RECEIVERS, SOURCES, coordinate_columns
from jax_oft.io.records import pivot
from jax_oft.io.text import Table, read_table
from jax_oft.io.units import FREQUENCIES, WAVENUMBERS, length_factors, size_of
from jax_oft.model.media.quantities import LIGHT_SPEED
from jax_oft.model.sources import PlaneWave, PointSource
from jax_oft.recordings.measurements import FewPairs, Measurements, Pairs, TimeRecords, are_few

_WAVES = ("kappa", r"f|freq(uency)?", r"omega|angular_freq(uency)?")
_FLAGS = dict.fromkeys(["1", "1.0", "true", "yes"], True) | dict.fromkeys(["0", "0.0", "false", "no"], False)


def _wavenumbers(table: Table, column: int, speed: float | None) -> np.ndarray:
    [(name, unit)] = table.units_of([column])
    values = table.numbers([column], real=True)[:, 0]
    if name == "kappa":
        return values * size_of(table.path, name, unit, WAVENUMBERS)
    angular = re.fullmatch(_WAVES[2], name) and "hz" not in unit and "rad" not in unit
    return (
        2
        * np.pi
        * values
        * size_of(table.path, name, "rad/s" if angular and unit in ("", "1/s") else unit, FREQUENCIES)
        / (speed or LIGHT_SPEED)
    )


def _is_scattered(table: Table) -> bool:
    flags = {_FLAGS.get(row[table.column("scattered")].lower()) for row in table.rows}
    if flags not in ({True}, {False}):
        raise ValueError(f"{table.path}: the column scattered must be 1 in every row, or 0 in every row.")
    return flags == {True}


def _from_table(table: Table, speed: float | None) -> Measurements:
    positions, directions, receivers = (
        coordinate_columns(table, x) for x in (SOURCES, ["direction"], RECEIVERS)
    )
    if not receivers and table.width == 7:
        return read_fresnel(table)
    names = table.names
    prefix = "scattered_" if any(name.startswith("scattered_") for name in names) else ""
    spellings = (["real", "imag"], ["real", "imaginary"], ["re", "im"], ["value"])
    parts = next(
        (
            [table.column(prefix + n) for n in own]
            for own in spellings
            if all(prefix + n in names for n in own)
        ),
        [],
    )
    waves = [table.column(name) for pattern in _WAVES for name in names if re.fullmatch(pattern, name)][:1]
    if not waves or not parts or not receivers or len(positions or directions) != len(receivers):
        raise ValueError(
            f"{table.path} needs a header with the columns source_x, source_y (or direction_x, direction_y), "
            "receiver_x, receiver_y, kappa (or frequency), real and imag. Without one, "
            "it must have the Institut "
            f"Fresnel's seven columns. It has {listed(names) or f'{table.width} columns and no header'}."
        )
    optional = [table.column(name) for name in ("weight", "scattered") if name in names]
    table.remark_unused([*(positions or directions), *receivers, *waves, *parts, *optional])
    if units := {table.units[c] for c in parts} - {""}:
        remark(table.path, f"its values are in {listed(units)}, and are taken as the field of unit sources.")
    kappa = _wavenumbers(table, waves[0], speed)
    values = table.numbers(parts, real=len(parts) == 2) @ [1, 1j][: len(parts)]
    weights = (
        table.numbers([table.column("weight")], real=True)[:, 0]
        if "weight" in names
        else np.ones(len(values))
    )
    if (bad := (kappa <= 0) | (weights < 0)).any():
        raise table.error(int(bad.argmax()), "the frequency must be positive, and the weight not negative.")
    # A kappa with no unit is in that of the lengths.
    lengths = table.units_of(positions + receivers)
    in_metres = table.units_of(waves) != [("kappa", "")]
    if table.units[waves[0]] and names[waves[0]] == "kappa" and not any(unit for _, unit in lengths):
        kappa = table.numbers(waves, real=True)[:, 0]
        remark(table.path, f"kappa is in {table.units[waves[0]]}, and lengths are taken to match it.")
    factors = length_factors(table.path, lengths, in_metres)
    vectors = table.numbers(positions or directions, real=True) * (factors[: len(positions)] or 1)
    points = table.numbers(receivers, real=True) * factors[len(positions) :]
    scattered = bool(prefix) or ("scattered" in names and _is_scattered(table))
    scene = {"speed": speed, "quantity": quantity_for(speed)}

    def tabulated() -> tuple[Experiment, np.ndarray]:
        (wavenumbers, sending, hearing), rows = pivot(table, [kappa, vectors, points])
        sources = PointSource(sending) if positions else PlaneWave(sending)
        known = np.where(rows >= 0, weights[rows], 0)
        return Experiment(sources, hearing, wavenumbers, values[rows], known, scattered), rows

    if scattered and positions:
        (wavenumbers, ends), rows = pivot(table, [kappa, np.hstack([vectors, points])])
        sending, hearing = np.hsplit(ends, 2)
        if are_few(sending, hearing):
            spectra = np.where(rows >= 0, (weights * values)[rows], 0).T
            pairs = Pairs(sending, hearing, spectra, wavenumbers)
            return FewPairs(experiment=lambda: tabulated()[0], pairs=pairs, **scene)
    experiment, rows = tabulated()
    return Measurements(experiment, lines=np.where(rows >= 0, np.array(table.lines)[rows], 0), **scene)


def read_measurements(
    path: PathLike,
    *,
    speed: float | None = None,
    frequencies: Sequence[float] | None = None,
    elevations: str | None = None,
) -> Measurements:
    """Read fields, time traces or a sinogram as named arrays, SEG-Y shot records, a table, or a Fresnel file.

    Args:
        path: The file.
        speed: The wave speed where m = 1. By default it is the file's, or else that of light, or for time
            traces 1500.
        frequencies: The frequencies in Hz at which traces are transformed. By default they lie where there is
            signal.
        elevations: Whether those in SEG-Y headers count "up", as the standard has it, or "down".

    Returns:
        The experiment, with what the file says about the scene.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the cause.
        MemoryError: If its content would not fit in memory.
        ImportError: If its format needs a library that is not installed.
    """
    if speed is not None and not 0 < speed < np.inf:
        raise ValueError(f"speed must be positive and finite, not {speed}.")
    elevations = one_of(elevations, "`elevations`", "up", "down")
    with unpacked(path) as plain:
        if elevations is not None and plain.suffix.lower() not in SEGY_SUFFIXES:
            raise ValueError(f"`elevations` is for SEG-Y headers, which {path} does not have. Leave it out.")
        if (kind := kind_of(plain)) is not None:
            with opened(plain, kind) as container:
                measured = from_arrays(container, speed, frequencies)
        elif plain.suffix.lower() in SEGY_SUFFIXES:
            measured = from_traces(read_shots(plain, elevations), speed, frequencies)
        else:
            measured = _from_table(read_table(plain), speed)
    if frequencies is not None and not isinstance(measured, TimeRecords):
        raise ValueError(
            f"{path} has no time traces, so leave out frequencies. experiment.select picks among its own."
        )
    return measured
