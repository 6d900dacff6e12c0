"""What was measured, and with what."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
import scipy.ndimage
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.constants import is_traced, namespace, to_device, to_host
from jax_oft.inverse.images.detector import Detector, pixel_positions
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
        receivers: Numbers | Detector,
        kappa: Numbers,
        data: Numbers,
        weights: Numbers | None = None,
        scattered: bool = False,
    ) -> None:
        self.detector = receivers if isinstance(receivers, Detector) else None
        if isinstance(receivers, Detector):
            if scattered:
                raise ValueError("A detector's data are u/u_incident, so leave out scattered=True.")
            (data, weights), receivers = _flat(receivers, data, weights), pixel_positions(receivers)
        self.sources = sources if isinstance(sources, (Source, LowRank)) else as_inexact(sources, "sources")
        self.receivers, self.scattered = as_inexact(receivers, "receivers", real=True), bool(scattered)
        self._rounding = rounding_of(receivers)
        kappa = as_inexact(kappa, "kappa", real=True)
        if self.receivers.ndim != 2 or kappa.ndim > 1:
            raise ValueError(
                "receivers must be (count, d) and kappa a vector, not "
                f"{self.receivers.shape} and {kappa.shape}."
            )
        batch = self.sources.shape
        if not isinstance(self.sources, Source):
            batch = batch[: -self.receivers.shape[1]]
        self.kappa = kappa.reshape(-1)
        self.data, self.weights = _tables(
            as_inexact(data, "data"),
            as_inexact(1.0 if weights is None else weights, "weights", real=True),
            given_shape=(*kappa.shape, *batch, len(self.receivers)),
            shape=(kappa.size, math.prod(batch), len(self.receivers)),
        )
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
        parts = self.kappa, self.data, self.weights
        parts = tuple(x[index] if is_traced(x) else to_device(np.asarray(x)[index]) for x in parts)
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


def with_data(
    experiment: Experiment,
    data: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    scattered: bool | None = None,
) -> Experiment:
    """The same antennas with other values. What is left out stays as it is."""
    return Experiment(
        experiment.sources,
        experiment.detector or experiment.receivers,
        experiment.kappa,
        data,
        experiment.weights if weights is None else weights,
        experiment.scattered if scattered is None else scattered,
    )


def rounding_of_receivers(experiment: Experiment) -> Array | None:
    """What their positions lost in rounding to single precision."""
    return experiment._rounding  # noqa: SLF001 (this module owns the class)


def _tables(
    data: Array, weights: Array, *, given_shape: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The data and the weights with three axes, and with missing data as 0."""
    if data.shape not in (shape, given_shape) or data.size == 0:
        raise ValueError(
            f"data must have the shape (frequencies, sources, receivers) = {shape}, not {data.shape}."
        )
    if not is_traced(data, weights):
        data, weights = to_host((data, weights))
    xp = namespace(data, weights)
    try:
        weights = xp.broadcast_to(weights, data.shape).reshape(shape)
    except ValueError as error:
        raise ValueError(
            f"weights of shape {weights.shape} do not broadcast to the data's {data.shape}."
        ) from error
    return to_device((xp.where(weights == 0, 0, data.reshape(shape)) + 0j, weights.astype(data.real.dtype)))


def _flat(detector: Detector, *images: PyTree) -> list[PyTree]:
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
    listing = ", ".join(str(tuple(place)) for place in places[:5])
    return f"{listing} …" if len(places) > 5 else listing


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
