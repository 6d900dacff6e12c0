"""Delay and sum: each pixel takes from each pair the signal at the time of its own echo.

That is the adjoint of single scattering in a uniform background. Spreading is left out, as a gain, and the
pulse is not known, so the image is the envelope and has no unit.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jax_oft.arrays.threads import SINGLE_BLAS, on_every_core

# Signals have this many samples to their shortest period, so the nearest is within a tenth of a radian.
_SAMPLES = 32
# The signals of this many samples in all are formed at a time, and this many are looked up at a time.
_TABLE = 2**23
_LOOKUPS = 2**18


class Echoes(NamedTuple):
    """The spectrum of each recorded pair of a source and a receiver, for exp(-iωt)."""

    stations: np.ndarray
    # For each pair, the numbers of its two stations.
    pairs: np.ndarray
    kappa: np.ndarray
    spectra: np.ndarray
    # For traces: their first and last time, as the length that a wave covers where m = 1.
    span: tuple[float, float] | None = None

    @classmethod
    def between(
        cls,
        sources: np.ndarray,
        receivers: np.ndarray,
        kappa: np.ndarray,
        spectra: np.ndarray,
        span: tuple[float, float] | None = None,
    ) -> "Echoes":
        """Take a source, a receiver and a spectrum for each pair."""
        stations, numbers = np.unique(np.vstack([sources, receivers]), axis=0, return_inverse=True)
        spectra = (spectra / np.abs(spectra).max()).astype(np.complex64)
        return cls(stations, numbers.reshape(2, -1).T, kappa, spectra, span)

    def conjugated(self) -> "Echoes":
        return self._replace(spectra=self.spectra.conj())


def _path_lengths(echoes: Echoes, points: np.ndarray, index: float) -> np.ndarray:
    """Give even optical lengths, over all that an echo from the points can have and that was recorded."""
    low, high = points.min(0), points.max(0)
    stations = echoes.stations
    shortest = 2 * index * np.linalg.norm(stations - stations.clip(low, high), axis=1).min()
    longest = 2 * index * np.linalg.norm(np.maximum(stations - low, high - stations), axis=1).max()
    first, last = echoes.span or (shortest, longest)
    step = 2 * np.pi / (_SAMPLES * echoes.kappa.max())
    return max(first, shortest) + step * np.arange(
        max((min(last, longest) - max(first, shortest)) / step, 0) + 2
    )


def _summed(
    signals: np.ndarray, stations: np.ndarray, pairs: np.ndarray, start: float, points: np.ndarray
) -> np.ndarray:
    """Delay and sum the signals at some points.

    Lengths are in samples of the signals here. Each signal has a 0 at both ends.
    """
    middle = points.mean(0)
    nearest = (
        cdist(stations, middle[None])[pairs, 0].sum(1) - 2 * np.linalg.norm(points - middle, axis=1).max()
    )
    rows = np.flatnonzero(nearest - start < signals.shape[1])
    used, ends = np.unique(pairs[rows], return_inverse=True)
    lengths = (cdist(stations[used], points) - start / 2 + 0.75).astype(np.float32)
    out, back = ends.reshape(-1, 2).T
    samples = (lengths[out] + lengths[back]).clip(0, signals.shape[1] - 1).astype(np.int32)
    samples += (rows * signals.shape[1]).astype(np.int32)[:, None]
    return signals.ravel().take(samples).sum(0)


def envelope(echoes: Echoes, points: np.ndarray, index: float) -> np.ndarray:
    """Give the size of the sum at points of the shape (count, d), in a background of this index."""
    lengths = _path_lengths(echoes, points, index)
    step = lengths[1] - lengths[0]
    waves = np.exp(-1j * np.outer(echoes.kappa, lengths)).astype(np.complex64)
    # The origin is moved, since map coordinates would lose their digits in single precision.
    stations, points = ((x - echoes.stations[0]) * (index / step) for x in (echoes.stations, points))
    image = np.zeros(len(points), complex)
    count = len(echoes.pairs)
    for rows in np.array_split(np.arange(count), math.ceil(count * len(lengths) / _TABLE)):
        signals = np.pad(echoes.spectra[rows] @ waves, [(0, 0), (1, 1)])
        add = functools.partial(_summed, signals, stations, echoes.pairs[rows], lengths[0] / step)
        parts = np.array_split(points, min(math.ceil(len(points) * len(rows) / _LOOKUPS), len(points)))
        with SINGLE_BLAS.held():
            image += np.concatenate(on_every_core(add, parts))
    return np.abs(image)
