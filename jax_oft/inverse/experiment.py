"""What was measured, and with what."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, ArrayLike, Complex, Float

from jax_oft.arrays.arguments import as_inexact
from jax_oft.arrays.constants import is_traced
from jax_oft.inverse.detector import Detector, pixel_positions
from jax_oft.inverse.traces import Traces
from jax_oft.lowrank.matrix import LowRank
from jax_oft.space.grid import rounding_of
from jax_oft.space.sources import Source


class Experiment(eqx.Module):
    """`data[f, s, r]` is the field at receiver r from source s at wavenumber `kappa[f]`, for exp(-iωt).

    `sources` is any `g` of `solve`, and its batch is the source axis. An axis of length 1 that `kappa` or
    `sources` does not have may be left out of `data`. `weights` multiply the squared residuals, and are 0
    (or False) for a pair that is missing. `scattered=True` says that the incident field has been
    subtracted, which needs `FreeSpace`. `receivers` may be a `Detector`, whose images are then the data.
    """

    sources: Source | LowRank | Array
    receivers: Float[Array, "r d"]
    kappa: Float[Array, " f"]
    data: Complex[Array, "f s r"]
    weights: Float[Array, "f s r"]
    scattered: bool = eqx.field(static=True)
    detector: Detector | None
    _rounding: Array | None

    def __init__(
        self,
        sources: Source | LowRank | ArrayLike,
        receivers: Any,
        kappa: Any,
        data: Any,
        weights: Any = None,
        scattered: bool = False,
    ) -> None:
        self.detector = receivers if isinstance(receivers, Detector) else None
        if self.detector is not None:
            if scattered:
                raise ValueError("A detector's data are u/u_incident, so leave out scattered=True.")
            receivers, data, weights = pixel_positions(self.detector), *_flat(self.detector, data, weights)
        self.sources = sources if isinstance(sources, (Source, LowRank)) else as_inexact(sources, "sources")
        self.receivers, self.scattered = as_inexact(receivers, "receivers", real=True), bool(scattered)
        self._rounding = rounding_of(receivers)
        kappa, data = as_inexact(kappa, "kappa", real=True), as_inexact(data, "data")
        if self.receivers.ndim != 2 or kappa.ndim > 1:
            raise ValueError(
                "receivers must be (count, d) and kappa a vector, "
                f"not {self.receivers.shape} and {kappa.shape}."
            )
        batch = (
            self.sources.shape
            if isinstance(self.sources, Source)
            else self.sources.shape[: -self.receivers.shape[1]]
        )
        shape = (kappa.size, int(np.prod(batch)), len(self.receivers))
        if data.shape not in (shape, kappa.shape + batch + shape[2:]) or data.size == 0:
            raise ValueError(
                f"data must have the shape (frequencies, sources, receivers) = {shape}, not {data.shape}."
            )
        weights = as_inexact(1.0 if weights is None else weights, "weights", real=True)
        try:
            weights = jnp.broadcast_to(weights, data.shape).reshape(shape)
        except ValueError as error:
            raise ValueError(
                f"weights of shape {weights.shape} do not broadcast to the data's {data.shape}."
            ) from error
        self.kappa, self.weights = kappa.reshape(-1), weights.astype(data.real.dtype)
        self.data = jnp.where(weights == 0, 0, data.reshape(shape)) + 0j
        if not is_traced(self.data, self.weights, self.kappa, self.receivers):
            _check(*(np.asarray(x) for x in (self.data, self.weights, self.kappa, self.receivers)))

    def select(self, frequencies: Sequence[int]) -> "Experiment":
        """The same experiment at some of its frequencies, given by index."""
        index = np.asarray(frequencies)
        if (
            index.ndim != 1
            or index.dtype.kind not in "iu"
            or not all(0 <= i < len(self.kappa) for i in index)
        ):
            raise ValueError(
                f"Frequencies are chosen by indices from 0 to {len(self.kappa) - 1}, not {frequencies}."
            )
        parts = self.kappa[index], self.data[index], self.weights[index]
        return eqx.tree_at(lambda e: (e.kappa, e.data, e.weights), self, parts)

    def outliers(self) -> np.ndarray:
        """Flags for values far from those of the neighbouring receivers, and far above the rest of the data.

        The field is rightly large within a wavelength of a point source, so those pairs are never flagged.
        """
        data, present = np.asarray(self.data), np.asarray(self.weights) > 0
        exempt, flags = np.zeros(data.shape, bool), np.zeros(data.shape, bool)
        if isinstance(self.sources, Source) and self.sources.points.amplitudes.size and not self.scattered:
            positions = np.asarray(self.sources.points.reshape(data.shape[1:2]).vectors)
            nearest = np.linalg.norm(positions[:, :, None] - np.asarray(self.receivers), axis=-1).min(axis=1)
            exempt = nearest * np.asarray(self.kappa)[:, None, None] < 2 * np.pi
        for f, values in enumerate(data):
            # The worst values can hide others, so look again until none is left.
            while (found := _spikes(values, present[f] & ~flags[f]) & ~exempt[f]).any():
                flags[f] |= found
        return flags


@dataclasses.dataclass(frozen=True)
class Measurements:
    """An experiment, with what its file says about the scene.

    `background` is m around the object, or None if the medium reaches the edges. `extent` is a (low, high)
    pair per axis that holds the object, and `least_m` a bound on Re m, if known. `lines` has the shape of the
    data, and gives each datum's line in a text file. `polarisation` is "tm" or "te", "unstated" for
    electromagnetic data that do not say, or None if the file has nothing on it. `speed` is the wave speed
    where m = 1, if known, and `quantity` what the file's user thinks in: "m", "permittivity", "index" or
    "speed".
    """

    experiment: Experiment
    background: complex | float | None = 1.0
    extent: np.ndarray | None = None
    least_m: float | None = None
    lines: np.ndarray | None = None
    polarisation: str | None = None
    speed: float | None = None
    quantity: str = "m"
    _traces: Traces | None = None
    # Whether the user chose the frequencies of the traces.
    _chosen: bool = False


def transformed(traces: Traces, frequencies: Any, speed: float) -> Experiment:
    sources, data, present = traces.spectra(frequencies)
    return Experiment(sources, traces.receivers, 2 * np.pi * np.ravel(frequencies) / speed, data, present)


def _flat(detector: Detector, *images: Any) -> list[Any]:
    """With one axis for the pixels."""
    count = len(detector.shape)
    return [
        x.reshape(*x.shape[:-count], -1) if getattr(x, "shape", ())[-count:] == detector.shape else x
        for x in images
    ]


def _spikes(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    line, flags = values[used], np.zeros_like(used)
    local = [scipy.ndimage.median_filter(part, 5, mode="mirror") for part in (np.real(line), np.imag(line))]
    jumps = np.abs(line - local[0] - 1j * local[1])
    usual_jump, usual_size = (np.quantile(x, 0.95, method="lower") for x in (jumps, np.abs(line)))
    flags[used] = (jumps > 10 * usual_jump) & (np.abs(line) > 2 * usual_size) & (usual_size > 0)
    return flags


def first_few(flags: np.ndarray) -> str:
    places = np.argwhere(flags).tolist()
    return ", ".join(str(tuple(place)) for place in places[:5]) + " …" * (len(places) > 5)


def _check(data: np.ndarray, weights: np.ndarray, kappa: np.ndarray, receivers: np.ndarray) -> None:
    if not (np.isfinite(kappa) & (kappa > 0)).all():
        raise ValueError(f"kappa must be positive and finite, not {kappa}.")
    if not np.isfinite(receivers).all():
        raise ValueError("receivers contain NaN or infinity.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative.")
    if (bad := ~np.isfinite(data)).any():
        raise ValueError(
            f"data has {bad.sum()} NaN or infinite values, at (frequency, source, "
            f"receiver) {first_few(bad)}. "
            "Give missing pairs a weight of 0."
        )
    if (empty := ~data.any(axis=(1, 2))).any():
        raise ValueError(
            f"data is all zero or missing at frequency {empty.argmax()}. Leave that frequency out."
        )
