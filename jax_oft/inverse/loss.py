"""The misfit of a medium to an experiment."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Complex, Float, PyTree

from jax_oft.arrays.arguments import Numbers, as_inexact, as_positive
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.constants import is_traced, namespace, to_device, to_host
from jax_oft.arrays.derivatives import stop_gradient, with_value
from jax_oft.arrays.slabs import Device
from jax_oft.inverse.absorption import Absorption
from jax_oft.inverse.experiment import Experiment, at_frequencies, flat_images, has_real_data, receivers_of
from jax_oft.inverse.misfit import Comparison, Fields, Logarithms, Misfit, OwnComparison
from jax_oft.inverse.penalties import Tikhonov
from jax_oft.model.boundaries import Boundary, FreeSpace
from jax_oft.model.grid import Grid
from jax_oft.model.media.mixing import Medium, Mixture, with_each_medium
from jax_oft.model.media.quantities import as_polarisation
from jax_oft.model.media.regions import Frame, Regions
from jax_oft.model.media.sampling import averaged
from jax_oft.model.problem import Helmholtz, TrialProblem
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.one_way import OneWay
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.running import WarmStart
from jax_oft.solvers.sharding import as_devices
from jax_oft.solvers.solve import solve
from jax_oft.status import is_bad_input
from jax_oft.systems.system import Devices
from jax_oft.transform.dst import Laplacian
from jax_oft.transform.low_rank import LowRank, as_dense
from jax_oft.transform.low_rank_storage import CrossDEIM

Penalty = Callable[[Array, Grid], Array]


class Evaluation(NamedTuple):
    """What one solve for a medium gives a fit."""

    # Its squares sum to the misfit.
    residual: Array
    penalty: Array
    prediction: Array
    status: Array
    warm: WarmStart | None
    # Σ|v|² over the sources and frequencies, if it was asked for.
    energy: Array | None

    @property
    def misfit(self) -> Array:
        return jnp.sum(self.residual**2)

    @property
    def loss(self) -> Array:
        return self.misfit + self.penalty


class Samples(NamedTuple):
    """A medium on a grid. At the wavenumber κ, m gains `i·conductivity/κ`, or else `change(κ)`."""

    m: Array | LowRank
    density: Array | None = None
    conductivity: Array | None = None
    change: Callable[[Array], Array] | None = None
    # Where there is one, this is what is solved.
    mixture: Mixture | None = None
    # Whether these are the pixels of a fit, and whether they need elements.
    is_trial: bool = False
    needs_elements: bool = False

    def at(self, kappa: Array) -> Array | LowRank:
        if self.conductivity is not None:
            return self.m + 1j * self.conductivity / kappa.reshape(
                kappa.shape + (1,) * self.conductivity.ndim
            )
        return self.m if self.change is None else self.m + self.change(kappa)


class Loss(eqx.Module):
    """`loss(medium)` is the squared relative misfit, averaged over the frequencies, plus the penalties.

    A medium is an m or a `Medium`, such as `mix` gives, or a module for which `medium(grid)` gives one.

    Args:
        experiment: The sources, the receivers and the data.
        grid: Where the medium is sampled.
        boundary: As for `Helmholtz`. By default it is `FreeSpace()`.
        penalties: Functions of `(m, grid)`, which are added to the misfit.
        unknown_amplitudes: Whether each source is scaled at each frequency to fit best.
        robust: Residuals above this multiple of the median datum count linearly rather than squared.
        method: As for `solve`. By default it is `Resolvent(rtol=1e-5)`.
        compression: As for `solve`.
        laplacian: As for `Helmholtz`.
        polarisation: With "te", m is the density too.
        logarithm: Whether to compare log u, with its phase unwrapped along the receivers. That suits a
            `Detector`'s images of a thick object.
        autofocus: Whether the plane of those images may move by up to two wavelengths.
        unwrap: With False, the fields themselves are compared on the scale of the logarithm. Vortices do not
            upset that, but it needs a start within half a cycle.
        phase_only: Whether the logarithm's misfit ignores the amplitude.
        chunk: As for `solve`.
        devices: As for `solve`.
        misfit: Your own residual for each datum, `misfit(predicted, measured)`, in place of their difference.
        sigma: The noise of each real part of a residual, which broadcasts to the data. The misfit is then
            ½Σw·|residual|²/σ², and is not relative.
        absorption: The law by which a complex m changes with the frequency.

    Raises:
        ValueError: If the options contradict each other or the experiment.
    """

    experiment: Experiment
    grid: Grid
    boundary: Boundary
    method: Resolvent | Direct | OneWay
    compression: CrossDEIM | None
    penalties: tuple[Penalty, ...]
    misfit: Callable[[Array, Array], Array] | Comparison | None
    sigma: Array | None
    absorption: Absorption | None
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
        misfit: Callable[[Array, Array], Array] | Comparison | None = None,
        sigma: Numbers | None = None,
        absorption: Absorption | None = None,
    ) -> None:
        if not isinstance(experiment, Experiment) or not isinstance(grid, Grid):
            raise TypeError("Loss takes an Experiment and then a Grid.")
        self.experiment = experiment
        self.grid = grid
        self.method = method
        self.compression = compression
        self.polarisation = as_polarisation(polarisation)
        self.logarithm = bool(logarithm)
        if logarithm and (unknown_amplitudes or experiment.detector is None):
            raise ValueError("logarithm=True needs a Detector's images, and known amplitudes.")
        self.autofocus = bool(autofocus)
        self.unwrap = bool(unwrap)
        self.phase_only = bool(phase_only)
        if (autofocus or phase_only) and not logarithm:
            raise ValueError("autofocus=True and phase_only=True need logarithm=True.")
        self.boundary = FreeSpace() if boundary is None else boundary
        self.penalties = (penalties,) if callable(penalties) else tuple(penalties)
        self.unknown_amplitudes = bool(unknown_amplitudes)
        self.robust = robust and as_positive(robust, "robust")
        self.laplacian = laplacian
        self.chunk = chunk
        self.devices = as_devices(devices)
        self.misfit = misfit
        self.sigma = None if sigma is None else _checked_sigma(sigma, experiment)
        self.absorption = absorption
        if not isinstance(absorption, Absorption | None):
            raise TypeError(f"absorption must be Absorption(kappa, power), not {absorption!r:.60}.")
        if misfit is not None and not callable(misfit):
            raise TypeError(f"misfit must be a function of (predicted, measured), not {misfit!r:.60}.")
        if misfit is not None and logarithm:
            raise ValueError("misfit takes the place of logarithm=True. Give only one of them.")
        if misfit is not None and unknown_amplitudes and has_real_data(experiment):
            raise ValueError(
                "unknown_amplitudes fits fields to the data, but these data are real. Scale them within "
                "your misfit."
            )

    def __call__(self, medium: PyTree, *, throw: bool = True) -> Array:
        """Solve in a medium, and compare with the data.

        Args:
            medium: The medium to judge.
            throw: Whether a failed solve raises, under jit too. Otherwise it gives infinity, and a NaN
                gradient.

        Returns:
            The misfit plus the penalties, as a real scalar.
        """
        evaluation = evaluate(self, medium, throw=throw)
        if throw:
            return evaluation.loss
        return with_value(evaluation.loss, jnp.where(evaluation.status.any(), jnp.inf, evaluation.loss))

    def residual(self, medium: PyTree) -> Float[Array, " 2*data"]:
        """Give the real numbers whose squares sum to the misfit of `medium`.

        The real parts of the residuals come first, and then the imaginary parts.
        """
        return evaluate(self, medium, throw=True).residual.ravel()

    def predict(self, medium: PyTree) -> Complex[Array, "f s r"]:
        """Give the data that `medium` would cause, with fitted amplitudes if they are unknown."""
        return evaluate(self, medium, throw=True).prediction


def _checked_sigma(sigma: Numbers, experiment: Experiment) -> Array:
    """Check sigma, and give it with the data's shape."""
    values = as_inexact(sigma, "sigma", real=True, known=True)
    shape = experiment.data.shape
    weights = experiment.weights
    if not is_traced(values, experiment):
        values, weights = to_host((values, weights))
    if experiment.detector is not None:
        [values] = flat_images(experiment.detector, values)
    xp = namespace(values, weights)
    try:
        whole = (
            values.reshape(shape)
            if values.size == math.prod(shape) and values.shape[-1:] == shape[-1:]
            else values
        )
        values = xp.where(weights > 0, xp.broadcast_to(whole, shape), 1).astype(weights.dtype)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"sigma of shape {values.shape} does not broadcast to the data's {shape}."
        ) from error
    if xp is np and not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("sigma must be positive and finite. Give a datum that is missing a weight of 0.")
    return to_device(values)


def sampled(medium: PyTree, grid: Grid) -> Samples:
    """Evaluate a medium of any kind on the grid."""
    m: PyTree = medium(grid) if callable(medium) else medium
    if isinstance(m, Samples):
        return m
    if isinstance(m, Mixture):
        means = m if m.m is not None else averaged(_regions_of(m, grid), Frame.of(grid, FreeSpace()))
        return Samples(means.m, means.density, mixture=m)
    return Samples(m.m, m.density) if isinstance(m, Medium) else Samples(m)


def _regions_of(medium: Mixture, grid: Grid) -> Regions:
    """Take a medium apart into its regions, without knowing κ.

    A vector that is not of the grid's shape has an entry for each frequency.
    """

    def checked(values: PyTree, name: str) -> Array:
        array = as_inexact(values, name, known=True)
        is_by_frequency = array.ndim == 1 and array.shape != grid.shape
        return array.reshape(-1, *[1] * grid.ndim) if is_by_frequency else array

    return Regions.of(medium, checked)


def m_at(loss: Loss, medium: Samples, kappa: Array) -> Array | LowRank:
    """Give m at these wavenumbers, under the loss's law of absorption."""
    m = medium.at(kappa)
    if loss.absorption is None:
        return m
    if isinstance(m, LowRank) or np.ndim(m) > loss.grid.ndim:
        raise ValueError("absorption needs one m for all frequencies, and not in low rank. Leave it out.")
    parts = loss.absorption, as_inexact(m, "m"), kappa.reshape(kappa.shape + (1,) * loss.grid.ndim)
    # Outside jit, JAX would compile each of the law's operations.
    law, m, kappa = parts if is_traced(parts) else to_host(parts)
    return law(m, kappa)


def _medium_for(loss: Loss, samples: Samples) -> Medium:
    """Apply the law of absorption, and the polarisation."""
    m = m_at(loss, samples, loss.experiment.kappa)
    if loss.polarisation != "te":
        return Medium(m, samples.density)
    if samples.density is not None and not (isinstance(samples.density, float) and samples.density == 1):
        raise ValueError('polarisation="te" takes m as the density, so the medium must not have its own.')
    return Medium(m, as_dense(m))


def problem_for(loss: Loss, samples: Samples) -> Helmholtz:
    """Make the problem that a loss solves for these samples."""
    mixture = samples.mixture
    if mixture is not None and loss.absorption is None and loss.polarisation != "te":
        medium = mixture
    elif mixture is not None and mixture.m is None:
        medium = with_each_medium(lambda own: _medium_for(loss, Samples(own.m, own.density)), mixture)
        medium = dataclasses.replace(medium, refinement=mixture.refinement)
    else:
        medium = _medium_for(loss, samples)
    kind = TrialProblem if samples.is_trial else Helmholtz
    laplacian = "elements" if samples.needs_elements else loss.laplacian
    return kind(loss.grid, medium, loss.experiment.kappa, loss.boundary, laplacian)


def with_unwrap(loss: Loss, *, unwrap: bool) -> Loss:
    return dataclasses.replace(loss, unwrap=unwrap)


def select_frequencies(loss: Loss, frequencies: Sequence[int]) -> Loss:
    """Restrict a loss to some of its frequencies."""
    experiment = loss.experiment.select(frequencies)
    index = np.asarray(frequencies)
    boundary = jax.tree.map(lambda x: at_frequencies(x, index) if x.ndim else x, loss.boundary)
    parts = experiment, boundary, at_frequencies(loss.sigma, index)
    return eqx.tree_at(
        lambda x: (x.experiment, x.boundary, x.sigma), loss, parts, is_leaf=lambda x: x is None
    )


def with_weights(loss: Loss, weights: np.ndarray) -> Loss:
    return eqx.tree_at(lambda loss: loss.experiment.weights, loss, to_device(weights))


def has_own_functions(loss: Loss) -> bool:
    return not isinstance(loss.misfit, Comparison | None) or callable(loss.experiment.receivers)


def medium_by_frequency(medium: PyTree, grid: Grid) -> bool:
    """Tell whether it gives an m or a density with an axis of frequencies."""

    def values(medium: PyTree) -> PyTree:
        found = sampled(medium, grid)
        return found.m, found.density, found.mixture and _regions_of(found.mixture, grid).materials

    shapes = jax.tree.leaves(eqx.filter_eval_shape(values, medium)) if callable(medium) else []
    return any(len(x.shape) > grid.ndim for x in shapes if isinstance(x, jax.ShapeDtypeStruct))


def penalty_of(loss: Loss, medium: Samples) -> Array:
    """Sum the penalties.

    They act on m, on the logarithm of a density, which has no unit, and on a conductivity's order of size.
    """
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


def misfit_of(loss: Loss) -> Misfit:
    """Give the object that the loss's flags stand for."""
    experiment = loss.experiment
    comparison = Fields()
    if loss.logarithm and experiment.detector is not None:
        comparison = Logarithms(experiment.detector.shape, loss.unwrap, loss.phase_only)
    if isinstance(loss.misfit, Comparison):
        comparison = loss.misfit
    elif loss.misfit is not None:
        comparison = OwnComparison(loss.misfit, has_real_data(experiment))
    return Misfit(comparison, experiment.data, experiment.weights, loss.sigma, loss.robust)


def misfit_on_host(loss: Loss) -> Misfit:
    """Give the misfit in NumPy, which has nothing to compile. The user's own function keeps its arrays."""
    return to_host(misfit) if (misfit := misfit_of(loss)).comparison.is_known else misfit


def residual_of(loss: Loss, prediction: np.ndarray) -> np.ndarray:
    """Give the residual for each datum, on the host.

    Its squared sizes sum to the misfit of a prediction from `evaluate`.
    """
    return np.asarray(misfit_on_host(loss).residual(prediction))


def misfit_of_prediction(loss: Loss, prediction: np.ndarray) -> float:
    return float(np.sum(np.abs(residual_of(loss, prediction)) ** 2))


def solve_error(loss: Loss) -> float:
    """Give the relative error that its solves may leave. A one-way sweep is exact for its own model."""
    return 0.0 if isinstance(loss.method, OneWay) else loss.method.rtol or 0.0


def restarts(loss: Loss) -> bool:
    """Tell whether its solves can start from earlier fields."""
    return loss.compression is None and loss.laplacian != "compact" and loss.method.is_exact


def evaluate(
    loss: Loss, medium: PyTree, *, throw: bool, warm: WarmStart | None = None, with_energy: bool = False
) -> Evaluation:
    """Solve for a medium, and compare the prediction with the data."""
    experiment = loss.experiment
    samples = sampled(medium, loss.grid)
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
    misfit = misfit_of(loss)
    prediction = (
        receivers_of(experiment, autofocus=loss.autofocus).record(solution).reshape(experiment.data.shape)
    )
    if not throw:
        # The status tells of bad input. Its NaN would spoil the gradient of a batch from which it is masked.
        is_bad = jnp.any(is_bad_input(solution.status))
        prediction = with_value(
            prediction, jnp.where(is_bad, experiment.data, prediction).astype(prediction.dtype)
        )
    prediction = misfit.with_best_amplitudes(prediction) if loss.unknown_amplitudes else prediction
    residual = misfit.residual(prediction)
    energy = None
    if with_energy:
        energy = jnp.sum(squared(stop_gradient(solution).dense()).reshape(-1, *loss.grid.shape), 0)
    return Evaluation(
        residual=jnp.stack([residual.real, residual.imag]),
        penalty=penalty_of(loss, samples),
        prediction=prediction,
        status=solution.status,
        warm=stop_gradient(WarmStart.of(solution)) if restarts(loss) else None,
        energy=energy,
    )
