"""What a reader makes of a file of measurements."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jax_oft import memory
from jax_oft.inverse.experiment import Experiment
from jax_oft.model.sources import PointSource
from jax_oft.recordings.traces import Traces

# With under this share of its pairs, a recording cannot hold a fit.
_FEW_PAIRS = 0.25


@dataclasses.dataclass(frozen=True)
class Measurements:
    """An experiment, with what its file says about the scene.

    Attributes:
        experiment: The sources, the receivers and the data.
        background: m around the object, perhaps for each frequency, or None if the medium reaches the edges.
        extent: A (low, high) pair for each axis that holds the object, if that is known.
        least_m: A lower bound on Re m, if one is known.
        lines: The line of each datum in a text file, in the shape of the data.
        polarisation: "tm" or "te", "unstated" for electromagnetic data that do not say, or None if the file
            has nothing on it.
        speed: The wave speed where m = 1, if that is known.
        quantity: What the file's user thinks in: "m", "permittivity", "index" or "speed".
    """

    experiment: Experiment
    background: complex | float | np.ndarray | None = 1.0
    extent: np.ndarray | None = None
    least_m: float | None = None
    lines: np.ndarray | None = None
    polarisation: str | None = None
    speed: float | None = None
    quantity: str = "m"


class _OnDemand:
    """A field that may be given as a function, which is called when the field is first read."""

    def __get__(self, measured: Measurements | None, _: type) -> Experiment:
        if measured is None:
            raise AttributeError("experiment has no default")
        if callable(value := vars(measured)["experiment"]):
            value = vars(measured)["experiment"] = value()
        return value  # pyright: ignore[reportReturnType]

    def __set__(self, measured: Measurements, value: Experiment | Callable[[], Experiment]) -> None:
        vars(measured)["experiment"] = value


@dataclasses.dataclass(frozen=True, kw_only=True)
class TimeRecords(Measurements):
    """Measurements that were recorded in time, so that a plan may transform them at other frequencies."""

    # It has every pair of a source and a receiver, so it is formed only for a fit that needs it.
    experiment: _OnDemand = _OnDemand()  # pyright: ignore
    traces: Traces
    # In Hz, if the user chose them.
    frequencies: np.ndarray | None = None


class Pairs(NamedTuple):
    """Scattered waves of point sources. Each row of the first three is one recorded pair."""

    sources: np.ndarray
    receivers: np.ndarray
    spectra: np.ndarray
    kappa: np.ndarray


def are_few(sources: np.ndarray, receivers: np.ndarray) -> bool:
    """Tell whether these pairs are too small a share of all pairs of their stations to hold a fit."""
    every_pair = len(np.unique(sources, axis=0)) * len(np.unique(receivers, axis=0))
    return len(sources) < _FEW_PAIRS * every_pair


@dataclasses.dataclass(frozen=True, kw_only=True)
class FewPairs(Measurements):
    """Scattered waves at frequencies, of which most pairs of a source and a receiver were not recorded."""

    experiment: _OnDemand = _OnDemand()  # pyright: ignore
    pairs: Pairs


@dataclasses.dataclass(frozen=True)
class PhaseImages(Measurements):
    """A sinogram whose amplitude is unknown, and stands as 1."""


@dataclasses.dataclass(frozen=True)
class IntensityImages(Measurements):
    """A sinogram whose data are |u/u_incident|², with no phase."""


def axes_in(measured: Measurements) -> int:
    """Count the coordinates of each position."""
    if isinstance(measured, FewPairs):
        return measured.pairs.receivers.shape[1]
    return (measured.traces if isinstance(measured, TimeRecords) else measured.experiment).receivers.shape[1]


def transformed(traces: Traces, frequencies: Sequence[float] | np.ndarray, speed: float) -> Experiment:
    """Give the traces at these frequencies in Hz, where `speed` is that of m = 1."""
    shape = len(traces.sources), len(traces.receivers)
    memory.require(
        100.0 * np.size(frequencies) * shape[0] * shape[1],
        f"A table of {shape[0]} sources and {shape[1]} receivers",
        "Fit fewer shots at a time.",
    )
    data = np.zeros((*shape, np.size(frequencies)), complex)
    counts = np.zeros(shape)
    np.add.at(data, tuple(traces.pairs.T), traces.spectra(frequencies))
    np.add.at(counts, tuple(traces.pairs.T), 1)
    kappa = 2 * np.pi * np.ravel(frequencies) / speed
    data = np.moveaxis(data, -1, 0) / np.maximum(counts, 1)
    return Experiment(
        PointSource(traces.sources), traces.receivers, kappa, data, counts > 0, traces.scattered
    )
