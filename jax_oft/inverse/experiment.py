"""What was measured, and with what."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PyTree

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.constants import is_traced, namespace, to_device, to_host
from jax_oft.inverse.images.detector import Detector, pixel_positions
from jax_oft.inverse.receivers import Camera, OwnReceivers, Points, Receivers
from jax_oft.model.damping import is_wavenumber
from jax_oft.model.grid import rounding_of
from jax_oft.model.sources import PerFrequency, Source, without_wrapper
from jax_oft.solvers.solution import Solution
from jax_oft.status import Status
from jax_oft.transform.low_rank import LowRank


class Experiment(eqx.Module):
    """What was sent into a medium, and what was measured, for the time convention exp(-iωt).

    Args:
        sources: Any `g` of `solve`. Its batch is the axis of the sources.
        receivers: Positions, a `Port`, a `Detector` whose images are then the data, or your own instrument:
            any function for which `receivers(solution)` has the data's shape.
        kappa: The wavenumbers where m = 1.
        data: `data[f, s, r]` is the field at receiver r from source s at `kappa[f]`. An axis of length 1 that
            `kappa` or `sources` does not have may be left out.
        weights: Factors on the squared residuals. They are 0 or False for a pair that is missing.
        scattered: Whether the incident field has been subtracted. That needs `FreeSpace`, or plane waves on
            layers.

    Raises:
        ValueError: If the shapes do not agree.
    """

    sources: Source | LowRank | Array | PerFrequency
    # Positions of shape (r, d), or the user's function.
    receivers: PyTree
    kappa: Inexact[Array, " f"]
    data: Complex[Array, "f s r"]
    weights: Float[Array, "f s r"]
    scattered: bool = eqx.field(static=True)
    detector: Detector | None
    _rounding: Array | None
    # Whether the data were given as real numbers, as intensities are.
    _is_real: bool = eqx.field(static=True)

    def __init__(
        self,
        sources: Source | LowRank | ArrayLike | PerFrequency,
        receivers: Numbers | Detector | Callable[[Solution], Array],
        kappa: Numbers,
        data: Numbers,
        weights: Numbers | None = None,
        scattered: bool = False,
    ) -> None:
        self.detector = receivers if isinstance(receivers, Detector) else None
        if isinstance(receivers, Detector):
            if scattered:
                raise ValueError("A detector's data are u/u_incident, so leave out scattered=True.")
            data, weights = flat_images(receivers, data, weights)
            receivers = pixel_positions(receivers)
        is_module = isinstance(sources, (Source, LowRank, PerFrequency))
        self.sources = sources if is_module else as_inexact(sources, "sources")
        self.scattered = bool(scattered)
        data = as_inexact(data, "data")
        kappa = as_inexact(kappa, "kappa")
        self.kappa = kappa.reshape(-1)
        self._is_real = not np.iscomplexobj(data)
        if callable(receivers):
            if scattered:
                raise ValueError(
                    "Your receivers can ask the solution for the scattered field. Leave out scattered=True."
                )
            self.receivers = receivers
            self._rounding = None
            count = data.shape[-1] if data.ndim else 1
            # Without positions, only the data tell an array's batch from the axes of its grid.
            ndim = _axes_of_grid(self.sources, data.size // max(count * kappa.size, 1))
        else:
            self.receivers = as_inexact(receivers, "receivers", real=True)
            self._rounding = rounding_of(receivers)
            if self.receivers.ndim != 2:
                raise ValueError(f"receivers must be (count, d), or a function, not {self.receivers.shape}.")
            count, ndim = self.receivers.shape
        batch = _batch_of(self.sources, kappa, ndim)
        self.data, self.weights = _tables(
            data,
            as_inexact(1.0 if weights is None else weights, "weights", real=True),
            given_shape=(*kappa.shape, *batch, count),
            shape=(kappa.size, math.prod(batch), count),
        )
        values = self.data, self.weights, self.kappa, np.zeros(0) if callable(receivers) else self.receivers
        if not is_traced(values):
            _check(*map(np.asarray, values))

    def select(self, frequencies: Sequence[int]) -> "Experiment":
        """Keep some of the frequencies.

        Args:
            frequencies: Their indices in `kappa`.

        Returns:
            The same experiment at those frequencies.
        """
        index = np.asarray(frequencies)
        if (
            index.ndim != 1
            or index.dtype.kind not in "iu"
            or not all(0 <= i < len(self.kappa) for i in index)
        ):
            raise ValueError(
                f"Frequencies are chosen by indices from 0 to {len(self.kappa) - 1}, not {frequencies}."
            )

        def swept(e: Experiment) -> tuple[PyTree, ...]:
            return e.kappa, e.data, e.weights, *([e.sources] if isinstance(e.sources, PerFrequency) else [])

        return eqx.tree_at(swept, self, at_frequencies(swept(self), index))

    def outliers(self) -> np.ndarray:
        """Flag values far from those of the neighbouring receivers, and far above the rest of the data.

        The field is rightly large within a wavelength of a point source, so those pairs are never flagged.
        """
        data = np.asarray(self.data)
        present = np.asarray(self.weights) > 0
        exempt = np.zeros(data.shape, bool)
        flags = np.zeros(data.shape, bool)
        sources = without_wrapper(self.sources)
        have_positions = not callable(self.receivers)
        if (
            isinstance(sources, Source)
            and sources.points.amplitudes.size
            and have_positions
            and not self.scattered
        ):
            positions = np.asarray(sources.points.vectors)
            positions = positions.reshape(-1, data.shape[1], *positions.shape[-2:])[..., None, :]
            nearest = np.linalg.norm(positions - np.asarray(self.receivers), axis=-1).min(axis=2)
            exempt = nearest * np.abs(np.asarray(self.kappa))[:, None, None] < 2 * np.pi
        for f, values in enumerate(data):
            # The worst values can hide others, so look again until none is left.
            while (found := _spikes(values, present[f] & ~flags[f]) & ~exempt[f]).any():
                flags[f] |= found
        return flags


def at_frequencies(tree: PyTree, index: np.ndarray) -> PyTree:
    """Select frequencies from the first axis of each array in a tree. Known values stay known."""
    return jax.tree.map(lambda x: x[index] if is_traced(x) else to_device(np.asarray(x)[index]), tree)


def _axes_of_grid(sources: PyTree, count: int) -> int:
    """Count how many last axes of an array are left by a batch of so many sources."""
    shape = sources.shape[isinstance(sources, PerFrequency) :]
    return next((n for n in range(len(shape), 0, -1) if math.prod(shape[:-n]) == count), len(shape))


def _batch_of(sources: PyTree, kappa: Array, ndim: int) -> tuple[int, ...]:
    if kappa.ndim > 1:
        raise ValueError(f"kappa must be a number or a vector, but its shape is {kappa.shape}.")
    batch = sources.shape if isinstance(without_wrapper(sources), Source) else sources.shape[:-ndim]
    if not isinstance(sources, PerFrequency):
        return batch
    if batch[:1] != (kappa.size,):
        raise ValueError(
            f"PerFrequency needs a first axis of kappa's length, {kappa.size}. Its batch is {batch}."
        )
    return batch[1:]


def with_data(
    experiment: Experiment,
    data: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    scattered: bool | None = None,
) -> Experiment:
    """Copy an experiment with other data, and perhaps other weights. What is left out stays as it is."""
    return Experiment(
        experiment.sources,
        experiment.detector or experiment.receivers,
        experiment.kappa,
        data,
        experiment.weights if weights is None else weights,
        experiment.scattered if scattered is None else scattered,
    )


def receivers_of(experiment: Experiment, *, autofocus: bool = False) -> Receivers:
    """Give the object that its arguments stand for."""
    if callable(experiment.receivers):
        return OwnReceivers(experiment.receivers, experiment.data.shape)
    if experiment.detector is not None:
        return Camera(experiment.detector, (experiment.data, experiment.weights) if autofocus else None)
    return Points(experiment.receivers, rounding_of_receivers(experiment), experiment.scattered)


def detector_of(experiment: Experiment) -> Detector:
    """Give the detector, for code that is only reached where the data are images."""
    assert experiment.detector is not None
    return experiment.detector


def source_positions(experiment: Experiment) -> np.ndarray:
    """Give a row for each point that its sources fire from. Plane waves have none."""
    assert isinstance(experiment.sources, Source)
    return np.asarray(experiment.sources.points.vectors).reshape(-1, experiment.receivers.shape[1])


def highest_kappa(experiment: Experiment) -> float:
    """Give the greatest |κ|. NumPy finds it, so that nothing is compiled."""
    return float(np.abs(np.asarray(experiment.kappa)).max())


def lowest_kappa(experiment: Experiment) -> float:
    return float(np.abs(np.asarray(experiment.kappa)).min())


def conjugated(experiment: Experiment) -> Experiment:
    """Convert an experiment's data to the other time convention."""
    return with_data(experiment, np.conj(np.asarray(experiment.data)))


def has_real_data(experiment: Experiment) -> bool:
    return experiment._is_real  # noqa: SLF001 (this module owns the class)


def rounding_of_receivers(experiment: Experiment) -> Array | None:
    """Give what their positions lost in rounding to single precision."""
    return experiment._rounding  # noqa: SLF001 (this module owns the class)


def _tables(
    data: Array, weights: Array, *, given_shape: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Give the data and the weights with three axes, and with missing data as 0."""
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


def flat_images(detector: Detector, *images: PyTree) -> list[PyTree]:
    """Give the images with one axis for the pixels."""
    count = len(detector.shape)
    return [
        x.reshape(*x.shape[:-count], -1) if getattr(x, "shape", ())[-count:] == detector.shape else x
        for x in images
    ]


def _spikes(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    line = values[used]
    flags = np.zeros_like(used)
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
    if not is_wavenumber(kappa).all():  # pyright: ignore[reportArgumentType]
        raise ValueError(f"{Status.bad_kappa.message} It is {kappa}.")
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
