"""When the first wave reaches each receiver."""

from typing import NamedTuple

import numpy as np
import scipy

from jax_oft.model.domain import fast_length
from jax_oft.recordings.traces import Traces

# At most this many traces are picked, spread evenly over the recording.
_MOST_TRACES = 2000
# What is below this share of a trace's peak counts as silence, so that a pick does not depend on how quiet
# the instrument is.
_SILENCE = 0.1
# An earlier wave counts from this share of the strongest.
_AUDIBLE = 0.03
# A pick counts if the period after it is this many times louder than what came before. Noise alone gives 2.
_LOUDER = 4.0
# Layers and a delay take three numbers, and a robust fit several times as many.
_FEWEST_PICKS = 12


class Arrivals(NamedTuple):
    """One row for each trace that has a clear onset."""

    sources: np.ndarray
    receivers: np.ndarray
    times: np.ndarray
    # That of the pulse.
    period: float

    @property
    def offsets(self) -> np.ndarray:
        return np.linalg.norm(self.sources - self.receivers, axis=1)

    def select(self, rows: np.ndarray) -> "Arrivals":
        return Arrivals(self.sources[rows], self.receivers[rows], self.times[rows], self.period)


def _smoothed(samples: np.ndarray, step: float, highest: float) -> tuple[np.ndarray, float]:
    """Filter out what lies far above the signal's band, and give the new samples with their step.

    There are 24 samples to the signal's shortest period.
    """
    size = fast_length(2 * samples.shape[1])
    spectra = scipy.fft.rfft(np.pad(samples, ((0, 0), (0, size - samples.shape[1])), "symmetric"))
    spectra *= np.exp(-((scipy.fft.rfftfreq(size, step) / (6 * highest)) ** 2))
    count = round(size * step * highest * 24)
    return np.asarray(scipy.fft.irfft(spectra, count))[
        :, : count * samples.shape[1] // size
    ], step * size / count


def _onsets(samples: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Find where each trace's first `ends` samples split best into a quiet and a loud part (Maeda, 1985).

    That is the least of Akaike's criterion for two variances.
    """
    before = np.arange(1, samples.shape[1] + 1)
    energy = np.cumsum(samples**2, 1)
    after = (ends[:, None] - before).clip(1)
    rest = (np.take_along_axis(energy, ends[:, None] - 1, 1) - energy).clip(0)
    criterion = before * np.log(energy / before + _SILENCE**2) + after * np.log(rest / after + _SILENCE**2)
    return np.where(before < ends[:, None], criterion, np.inf).argmin(1) + 1


def _clear_onsets(samples: np.ndarray, latest: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the onset of the strongest wave before the sample `latest`.

    The result also tells whether that wave stands out from the noise.
    """
    rows = np.arange(len(samples))
    index = np.arange(samples.shape[1])
    # A step or a drift of the baseline is louder than a wave, and has less slope.
    slopes = scipy.ndimage.uniform_filter1d(np.gradient(samples, axis=1) ** 2, width)
    ends = np.minimum((slopes * (index < latest[:, None])).argmax(1) + width // 2, latest).clip(2)
    early = index < ends[:, None]
    samples = samples - np.nanmedian(np.where(early, samples, np.nan), 1, keepdims=True)
    peaks = np.abs(samples * early).max(1, keepdims=True).clip(1e-300)
    onsets = _onsets(samples / peaks, ends)
    energy = np.cumsum(samples**2, 1)
    quiet = energy[rows, onsets - 1]
    loud = energy[rows, np.minimum(onsets + width, ends) - 1] - quiet
    is_audible = peaks[:, 0] > _AUDIBLE * np.abs(samples).max(1)
    # An onset in the first samples has no quiet before it to prove it.
    return onsets, (loud / width > _LOUDER**2 * quiet / onsets) & (onsets > width // 2) & is_audible


def first_arrivals(traces: Traces) -> Arrivals | None:
    """Pick the first arrivals, or give None unless a quarter of the traces have a clear onset."""
    low, high = traces.band()
    count = len(traces.samples)
    traces = traces.select(np.arange(0, count, -(-count // _MOST_TRACES)))
    samples, step = _smoothed(traces.samples.astype(float), traces.step, high)
    period = 2 / (low + high)
    width = max(round(period / step), 2)
    onsets, clear = _clear_onsets(samples, np.full(len(samples), samples.shape[1]), width)
    # The strongest wave may be a slow one, such as ground roll.
    earlier, is_wave = _clear_onsets(samples, onsets - width // 2, width)
    onsets = np.where(is_wave & (earlier < onsets - 2 * width), earlier, onsets)
    if clear.sum() < max(len(clear) / 4, _FEWEST_PICKS):
        return None
    times = traces.delays + step * (onsets - 0.5)
    return Arrivals(*traces.ends, times, period).select(clear)
