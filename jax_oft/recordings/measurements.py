"""What a reader makes of a file of measurements."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jax_oft.inverse.experiment import Experiment
from jax_oft.recordings.traces import Traces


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class TimeRecords(Measurements):
    """Measurements that were recorded in time, so that a plan may transform them at other frequencies."""

    traces: Traces
    # In Hz, if the user chose them.
    frequencies: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class PhaseImages(Measurements):
    """A sinogram whose amplitude is unknown, and stands as 1."""


@dataclasses.dataclass(frozen=True)
class IntensityImages(Measurements):
    """A sinogram whose data are |u/u_incident|², with no phase."""


def transformed(traces: Traces, frequencies: Sequence[float] | np.ndarray, speed: float) -> Experiment:
    """Give the traces at these frequencies in Hz, where `speed` is that of m = 1."""
    sources, data, present = traces.spectra(frequencies)
    return Experiment(
        sources, traces.receivers, 2 * np.pi * np.ravel(frequencies) / speed, data, present, traces.scattered
    )
