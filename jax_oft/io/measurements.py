"""Measurements: our layouts for arrays and for tables, and the Institut Fresnel's."""

import re

import numpy as np

from jax_oft.files import PathLike
from jax_oft.inverse.experiment import Experiment, Measurements
from jax_oft.io.containers import Container, kind_of, opened
from jax_oft.io.fresnel import read_fresnel
from jax_oft.io.media import check_ours, coordinate_columns, existing
from jax_oft.io.records import pivot
from jax_oft.io.text import Table, read_table
from jax_oft.space.media import LIGHT_SPEED
from jax_oft.space.sources import PlaneWave, PointSource

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def _from_arrays(container: Container, speed: float | None) -> Measurements:
    check_ours(container)
    names = {name.lower(): name for name in container.entries}

    def optional(name: str) -> np.ndarray | None:
        return container.read(names[name]) if name in names else None

    def scalar(name: str, default: float) -> float:
        if (value := optional(name)) is not None and value.size != 1:
            raise ValueError(f"{container.path}: {name} must be one number, but its shape is {value.shape}.")
        return default if value is None else value.item()

    data, receivers, kappa = optional("data"), optional("receivers"), optional("kappa")
    positions, directions = optional("sources"), optional("directions")
    if kappa is None and (frequency := optional("frequency")) is not None:
        kappa = 2 * np.pi * frequency / (speed or scalar("speed", LIGHT_SPEED))
    if data is None or receivers is None or kappa is None or (positions is None) == (directions is None):
        raise ValueError(
            f"{container.path} must hold data, receivers, either sources or directions, "
            "and either kappa or frequency. "
            f"It holds {', '.join(names) or 'one bare array'}. "
            "`jax-oft solve` writes data only with --receivers."
        )
    vectors = np.atleast_2d(np.asarray(positions if directions is None else directions))
    sources = PointSource(vectors) if directions is None else PlaneWave(vectors)
    shape = (kappa.size, *sources.shape, len(receivers := np.atleast_2d(receivers)))

    def full(x: np.ndarray) -> np.ndarray:
        """Axes of length 1 may be missing, or be extra, as they are in MATLAB."""
        return x.reshape(shape) if x.squeeze().shape == tuple(n for n in shape if n > 1) else x

    weights = optional("weights") if "weights" in names else optional("mask")
    weights = None if weights is None else full(weights)
    experiment = Experiment(
        sources, receivers, kappa.ravel(), full(data), weights, bool(scalar("scattered", 0))
    )
    extent, background = optional("extent"), scalar("background", 1.0)
    if extent is not None and extent.shape != (receivers.shape[1], 2):
        raise ValueError(
            f"{container.path}: extent must have a (low, high) pair for each axis, "
            f"not the shape {extent.shape}."
        )
    return Measurements(experiment, None if np.isnan(background) else background, extent)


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
    return Measurements(experiment, lines=np.array(table.lines)[rows] * (rows >= 0))


def read_measurements(path: PathLike, *, speed: float | None = None) -> Measurements:
    """Read our layout from a container or a table, or an Institut Fresnel file, which is calibrated.

    `speed` is the wave speed where m = 1, for files that give frequencies. It defaults to that of light.
    """
    path = existing(path)
    if speed is not None and not 0 < speed < np.inf:
        raise ValueError(f"speed must be positive and finite, not {speed}.")
    if (kind := kind_of(path)) is None:
        return _from_table(read_table(path), speed)
    with opened(path, kind) as container:
        return _from_arrays(container, speed)
