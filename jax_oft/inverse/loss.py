"""The misfit of a medium to an experiment."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Complex, PyTree

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.arithmetic import divide, ratio, squared
from jax_oft.arrays.constants import namespace, to_host
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.slabs import Device
from jax_oft.inverse.experiment import Experiment, rounding_of_receivers
from jax_oft.inverse.images.detector import Detector, focused
from jax_oft.inverse.images.phase import unwrapped_images
from jax_oft.inverse.penalties import Tikhonov
from jax_oft.lowrank.matrix import LowRank, as_dense
from jax_oft.methods.direct import Direct
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.one_way import OneWay
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.choice import choose_method
from jax_oft.solvers.running import WarmStart
from jax_oft.solvers.sharding import Devices, as_devices
from jax_oft.solvers.solution import field_at
from jax_oft.solvers.solve import solve
from jax_oft.space.bases import Laplacian
from jax_oft.space.boundaries import Boundary, FreeSpace
from jax_oft.space.grid import Grid
from jax_oft.space.media import Medium, as_polarisation

Penalty = Callable[[Array, Grid], Array]


class Evaluation(NamedTuple):
    # Its squares sum to the misfit.
    residual: Array
    penalty: Array
    prediction: Array
    status: Array
    warm: WarmStart | None
    # Σ|v|² over the sources and frequencies, if it was asked for.
    energy: Array | None


class Samples(NamedTuple):
    """A medium on a grid. At the wavenumber κ, m gains `i·conductivity/κ`."""

    m: Array | LowRank
    density: Array | None = None
    conductivity: Array | None = None

    def at(self, kappa: Array) -> Array | LowRank:
        if self.conductivity is None:
            return self.m
        return self.m + 1j * self.conductivity / kappa.reshape(kappa.shape + (1,) * self.conductivity.ndim)


class Loss(eqx.Module):
    """`loss(medium)`: the squared relative misfit, averaged over the frequencies, plus the penalties.

    A medium is an m or a `Medium`, or a module for which `medium(grid)` gives one. `polarisation="te"` takes
    m as the density too.

    `unknown_amplitudes` scales each source at each frequency to fit best. With `robust`, residuals above that
    multiple of the median datum count linearly rather than squared. `logarithm` compares log u with its phase
    unwrapped along the receivers, which suits a `Detector`'s images of a thick object. `autofocus` also lets
    their plane move by up to two wavelengths. `unwrap=False` compares the fields themselves on the same
    scale, which vortices do not upset, but which needs a start within half a cycle. `phase_only` ignores the
    amplitude.

    A penalty is a function of `(m, grid)`. The rest goes to
    `Helmholtz` and `solve`. `method` defaults to `Resolvent(rtol=1e-5)`.
    """

    experiment: Experiment
    grid: Grid
    boundary: Boundary
    method: Resolvent | Direct | OneWay
    compression: CrossDEIM | None
    penalties: tuple[Penalty, ...]
    unknown_amplitudes: bool = eqx.field(static=True)
    robust: float | None = eqx.field(static=True)
    logarithm: bool = eqx.field(static=True)
    autofocus: bool = eqx.field(static=True)
    unwrap: bool = eqx.field(static=True)
    phase_only: bool = eqx.field(static=True)
    laplacian: Laplacian = eqx.field(static=True)
    polarisation: str = eqx.field(static=True)
    chunk: int | None = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)

    def __init__(
        self,
        experiment: Experiment,
        grid: Grid,
        boundary: Boundary | None = None,
        *,
        penalties: Sequence[Penalty] = (),
        unknown_amplitudes: bool = False,
        robust: float | None = None,
        method: Resolvent | Direct | OneWay = Resolvent(rtol=1e-5),
        compression: CrossDEIM | None = None,
        laplacian: Laplacian = "spectral",
        polarisation: str = "tm",
        logarithm: bool = False,
        autofocus: bool = False,
        unwrap: bool = True,
        phase_only: bool = False,
        chunk: int | None = None,
        devices: Sequence[Device] | Mesh | None = None,
    ) -> None:
        if not isinstance(experiment, Experiment) or not isinstance(grid, Grid):
            raise TypeError("Loss takes an Experiment and then a Grid.")
        self.experiment, self.grid, self.method, self.compression = experiment, grid, method, compression
        self.polarisation, self.logarithm = as_polarisation(polarisation), bool(logarithm)
        if logarithm and (unknown_amplitudes or experiment.detector is None):
            raise ValueError("logarithm=True needs a Detector's images, and known amplitudes.")
        self.autofocus, self.unwrap, self.phase_only = bool(autofocus), bool(unwrap), bool(phase_only)
        if (autofocus or phase_only) and not logarithm:
            raise ValueError("autofocus=True and phase_only=True need logarithm=True.")
        self.boundary = FreeSpace() if boundary is None else boundary
        self.penalties = (penalties,) if callable(penalties) else tuple(penalties)
        self.unknown_amplitudes, self.robust = (
            bool(unknown_amplitudes),
            robust and as_positive(robust, "robust"),
        )
        self.laplacian, self.chunk, self.devices = laplacian, chunk, as_devices(devices)

    def __call__(self, medium: PyTree) -> Array:
        """A failed solve raises, under jit too."""
        evaluation = evaluate(self, medium, throw=True)
        return jnp.sum(evaluation.residual**2) + evaluation.penalty

    def predict(self, medium: PyTree) -> Complex[Array, "f s r"]:
        """The data that this medium would give, with fitted amplitudes if they are unknown."""
        return evaluate(self, medium, throw=True).prediction


def sampled(medium: PyTree, grid: Grid) -> Samples:
    m: PyTree = medium(grid) if callable(medium) else medium
    if isinstance(m, Samples):
        return m
    return Samples(m.m, m.density) if isinstance(m, Medium) else Samples(m)


def problem_for(loss: Loss, medium: Samples) -> Helmholtz:
    if loss.polarisation == "te" and medium.density is not None:
        raise ValueError('polarisation="te" takes m as the density, so the medium must not have its own.')
    kappa = loss.experiment.kappa
    m = medium.at(kappa)
    density = as_dense(m) if loss.polarisation == "te" else medium.density
    return Helmholtz(loss.grid, m, kappa, loss.boundary, loss.laplacian, density)


def with_unwrap(loss: Loss, *, unwrap: bool) -> Loss:
    return dataclasses.replace(loss, unwrap=unwrap)


def select_frequencies(loss: Loss, frequencies: Sequence[int]) -> Loss:
    return eqx.tree_at(lambda loss: loss.experiment, loss, loss.experiment.select(frequencies))


def penalty_of(loss: Loss, medium: Samples) -> Array:
    """On m, on the logarithm of a density, which has no unit, and on a conductivity's order of size."""
    m = medium.m
    if not loss.penalties:
        return jnp.zeros(())
    if isinstance(m, LowRank) and math.prod(m.shape) > 2**24:
        raise ValueError("Penalties need m on the grid, and this one is too large to form. Leave them out.")
    fields = [as_dense(m)] + ([] if medium.density is None else [jnp.log(medium.density)])
    if medium.conductivity is not None:
        fields.append(jnp.arcsinh(medium.conductivity * max(loss.grid.spacing)))
    fields = [jnp.broadcast_to(x, loss.grid.shape) for x in fields]
    terms = [
        penalty(x, loss.grid)
        for penalty in loss.penalties
        for x in (fields[:1] if isinstance(penalty, Tikhonov) else fields)
    ]
    return jnp.sum(jnp.stack(terms))


class Comparison(NamedTuple):
    """Measured and predicted values as the misfit takes them, with the axes of the data."""

    measured: Array
    predicted: Array


def _in_focus(loss: Loss, detector: Detector, images: Array) -> Array:
    experiment = loss.experiment
    assert isinstance(loss.boundary, FreeSpace)
    k = experiment.kappa * jnp.sqrt(jnp.abs(loss.boundary.background)).astype(experiment.kappa.dtype)
    views = (x.reshape(len(x), -1, *detector.shape) for x in (images, experiment.data, experiment.weights))
    return jax.vmap(functools.partial(focused, detector))(k, *views).reshape(images.shape)


def _residual(loss: Loss, comparison: Comparison, *, fit_amplitudes: bool) -> tuple[Array, Array]:
    """The residual whose squared sizes sum to the misfit, and the prediction with any fitted amplitudes."""
    xp, weights = namespace(comparison), loss.experiment.weights
    sizes = xp.where(weights > 0, xp.abs(comparison.measured), 0)
    scale = xp.max(sizes, (1, 2), keepdims=True)
    if loss.robust:
        median = xp.nanmedian(xp.where(weights > 0, sizes, np.nan), (1, 2), keepdims=True)
        scale = xp.where(median > 0, median, scale)
    data, predicted = (divide(x, scale) for x in comparison)

    def softening(x: Array) -> Array | float:
        """The factor that turns |x|² into the pseudo-Huber function of it."""
        return 2 / (1 + xp.sqrt(1 + squared(x) / loss.robust**2)) if loss.robust else 1.0

    if fit_amplitudes:
        # Variable projection. Squaring the softening leaves an outlier no pull on the amplitude.
        trust = weights * softening(data) ** 2
        predicted *= ratio(
            *[xp.sum(trust * predicted.conj() * x, -1, keepdims=True) for x in (data, predicted)]
        )
    total = xp.sum(weights * softening(data) * squared(data), (1, 2), keepdims=True) * len(data)
    difference = predicted - data
    return difference * xp.sqrt(softening(difference)) * xp.sqrt(weights / total), predicted * scale


def _compared(loss: Loss, prediction: Array) -> Comparison:
    experiment, xp = loss.experiment, namespace(prediction)
    if not loss.logarithm or experiment.detector is None:
        return Comparison(experiment.data, prediction)
    views = (-1, *experiment.detector.shape)
    measured, predicted, present = (
        x.reshape(views) for x in (experiment.data, prediction, experiment.weights > 0)
    )
    logarithm = unwrapped_images(measured, present)
    if loss.unwrap:
        pair = logarithm, unwrapped_images(predicted, present)
    elif loss.phase_only:
        pair = logarithm, logarithm + 1j * xp.angle(xp.where(present, predicted * measured.conj(), 1))
    else:
        # To first order this is the logarithm's difference, times the amplitude, which silences dark pixels.
        pair = logarithm, logarithm + (predicted - measured) * xp.exp(-1j * logarithm.imag)
    return Comparison(*((1j * x.imag if loss.phase_only else x).reshape(prediction.shape) for x in pair))


def misfit_of(loss: Loss, prediction: Array) -> Array:
    return jnp.sum(squared(_residual(loss, _compared(loss, prediction), fit_amplitudes=False)[0]))


def energy_of(loss: Loss) -> np.ndarray:
    """For each datum, on the host: its share of what the misfit is relative to."""
    loss = to_host(loss)
    measured = _compared(loss, loss.experiment.data).measured
    return (
        np.abs(np.asarray(_residual(loss, Comparison(measured, 0 * measured), fit_amplitudes=False)[0])) ** 2
    )


def residual_of(loss: Loss, prediction: np.ndarray) -> np.ndarray:
    """For each datum, on the host. Its squared sizes sum to the misfit of a prediction from `evaluate`."""
    loss = to_host(loss)
    residual, _ = _residual(
        loss, _compared(loss, namespace(prediction).asarray(prediction)), fit_amplitudes=False
    )
    return np.asarray(residual)


def restarts(loss: Loss) -> bool:
    """Whether its solves can start from earlier fields."""
    return loss.compression is None and loss.laplacian != "compact" and choose_method(loss.method).restarts


def evaluate(
    loss: Loss, medium: PyTree, *, throw: bool, warm: WarmStart | None = None, with_energy: bool = False
) -> Evaluation:
    experiment, samples = loss.experiment, sampled(medium, loss.grid)
    solution = solve(
        problem_for(loss, samples),
        experiment.sources,
        loss.method,
        loss.compression,
        throw=throw,
        initial=warm,
        chunk=loss.chunk,
        devices=loss.devices,
    )
    if (detector := experiment.detector) is None:
        rounding = rounding_of_receivers(experiment)
        prediction = field_at(solution, experiment.receivers, rounding, scattered=experiment.scattered)
    else:
        prediction = detector(solution)
    prediction = prediction.reshape(experiment.data.shape)
    if loss.autofocus and detector is not None:
        prediction = _in_focus(loss, detector, prediction)
    residual, scaled = _residual(loss, _compared(loss, prediction), fit_amplitudes=loss.unknown_amplitudes)
    energy = None
    if with_energy:
        energy = jnp.sum(squared(frozen(solution).dense()).reshape(-1, *loss.grid.shape), 0)
    return Evaluation(
        residual=jnp.stack([residual.real, residual.imag]),
        penalty=penalty_of(loss, samples),
        prediction=scaled if loss.unknown_amplitudes else prediction,
        status=solution.status,
        warm=frozen(WarmStart.of(solution)) if restarts(loss) else None,
        energy=energy,
    )
