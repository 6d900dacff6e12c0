"""Recordings in time, and their transform to frequencies."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

# The share of a record's end that is tapered, so that cutting it off does not ring.
_TAPER = 1 / 16
# The share of the spectrum's peak that counts as signal.
_SIGNAL = 1 / 3
# From one frequency to the next, a fit stays within half a cycle if they differ by less than this factor.
_RATIO = 1.3
# Traces are transformed this many at a time, which bounds the memory.
_ROWS = 4096


@dataclasses.dataclass(frozen=True)
class Traces:
    """Row n of `samples` is from source `pairs[n, 0]` at receiver `pairs[n, 1]`, starting at `delays[n]`."""

    samples: np.ndarray
    step: float
    delays: np.ndarray
    sources: np.ndarray
    receivers: np.ndarray
    pairs: np.ndarray
    # Whether the file gives level heights that were taken as depths, and may be elevations.
    depths_in_doubt: bool = False
    # Whether they lack the direct wave.
    scattered: bool = False
    # How many others there were, for each reason to leave them out.
    left_out: tuple[tuple[str, int], ...] = ()

    @classmethod
    def gather(
        cls, samples: np.ndarray, step: float, delays: np.ndarray, sources: np.ndarray, receivers: np.ndarray
    ) -> "Traces":
        """Make the traces from a source and a receiver for each row, in any order. Dead rows are left out."""
        if not 0 < step < np.inf or samples.shape[1] < 8:
            raise ValueError(
                f"Traces need a positive time step and 8 samples, not {step} and {samples.shape[1]}."
            )
        alive = np.isfinite(samples).all(1) & (samples != samples[:, :1]).any(1)
        if not alive.any():
            raise ValueError("Every trace is dead: constant, NaN or marked so.")
        if not alive.all():
            warnings.warn(
                f"{np.count_nonzero(~alive)} dead traces (constant, NaN or marked so) are left out.",
                stacklevel=2,
            )
            samples, delays, sources, receivers = (x[alive] for x in (samples, delays, sources, receivers))
        (sources, s), (receivers, r) = (
            np.unique(x + 0.0, axis=0, return_inverse=True) for x in (sources, receivers)
        )
        pairs = np.c_[s.ravel(), r.ravel()]
        if repeats := len(pairs) - len(np.unique(pairs, axis=0)):
            warnings.warn(f"{repeats} traces repeat a source and receiver, and are averaged.", stacklevel=2)
        left_out = ("dead", int(np.count_nonzero(~alive))), ("averaged with another", repeats)
        return cls(samples, step, delays, sources, receivers, pairs, left_out=left_out)

    @property
    def duration(self) -> float:
        return self.step * self.samples.shape[1]

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of each trace's source and receiver."""
        return self.sources[self.pairs[:, 0]], self.receivers[self.pairs[:, 1]]

    @property
    def offsets(self) -> np.ndarray:
        return np.linalg.norm(np.subtract(*self.ends), axis=1)

    def select(self, rows: np.ndarray) -> "Traces":
        return dataclasses.replace(
            self, samples=self.samples[rows], delays=self.delays[rows], pairs=self.pairs[rows]
        )

    def _taper(self) -> np.ndarray:
        left = np.linspace(1, 0, self.samples.shape[1])
        return np.sin(np.pi / 2 * np.minimum(left / _TAPER, 1)) ** 2

    def band(self) -> tuple[float, float]:
        """Give the frequencies around the spectrum's peak that have signal."""
        some = self.samples[:: 1 + len(self.samples) // _ROWS].astype(float)
        some = (some - some.mean(1, keepdims=True)) * self._taper()
        # A direct wave is in every trace, but an echo may be in only a few of them.
        peaks = np.abs(some).max(None if self.scattered else 1, keepdims=True)
        sizes = np.abs(np.fft.rfft(some / peaks.clip(1e-300)))
        frequencies = np.fft.rfftfreq(some.shape[1], self.step)[2:-1]
        spectrum = (np.sqrt(np.mean(sizes**2, 0)) if self.scattered else sizes.mean(0))[2:-1]
        peak = spectrum.argmax()
        floor = np.quantile(spectrum, 0.1)
        faint = np.flatnonzero(spectrum - floor < _SIGNAL * (spectrum[peak] - floor))
        low = faint[faint < peak].max(initial=-1) + 1
        high = faint[faint > peak].min(initial=len(spectrum)) - 1
        return float(frequencies[low]), float(frequencies[high])

    def cut_short(self, speed: float) -> np.ndarray:
        """Flag each source and receiver whose taper begins within two periods of the direct arrival."""
        late = np.zeros((len(self.sources), len(self.receivers)), bool)
        s, r = self.pairs.T
        arrival = self.offsets / speed
        late[s, r] = arrival + 4 / sum(self.band()) > self.delays + self.duration * (1 - _TAPER)
        return late

    def check_frequencies(self, frequencies: Sequence[float] | np.ndarray) -> None:
        omega = 2 * np.pi * np.asarray(frequencies, float).reshape(-1)
        if not omega.size or not ((omega > 0) & (omega < np.pi / self.step)).all():
            raise ValueError(
                f"The frequencies must lie between 0 and {0.5 / self.step:g} Hz, half the sampling rate, "
                f"not {np.asarray(frequencies).tolist()}."
            )

    def spectra(self, frequencies: Sequence[float] | np.ndarray) -> np.ndarray:
        """Give ∫ u·exp(iωt) dt, with the axes (trace, frequency)."""
        self.check_frequencies(frequencies)
        omega = 2 * np.pi * np.asarray(frequencies, float).reshape(-1)
        angles = np.outer(self.step * np.arange(self.samples.shape[1]), omega)
        basis = (np.exp(1j * angles) * (self.step * self._taper())[:, None]).view(float)
        rows = np.array_split(self.samples, 1 + len(self.samples) // _ROWS)
        values = np.concatenate([part @ basis for part in rows]).view(complex)
        return values * np.exp(1j * np.outer(self.delays, omega))


def ladder(low: float, high: float) -> np.ndarray:
    """Give frequencies from `low` to `high` that are close enough for a fit to climb."""
    return np.geomspace(low, high, int(np.ceil(np.log(high / low) / np.log(_RATIO) - 1e-9)) + 1)
