"""From a prediction to a residual for each datum. It works in NumPy on the host, and in JAX."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import divide, ratio, squared
from jax_oft.arrays.constants import namespace
from jax_oft.inverse.images.phase import unwrapped_images


class Compared(NamedTuple):
    """A prediction's difference from the data, and the reference for its size, with the axes of the data."""

    difference: Array
    # What the differences are relative to: the data, in the same terms.
    reference: Array


class Comparison(eqx.Module):
    """The terms in which a prediction is compared with the data."""

    # Whether the data are the fields themselves, so that their phases and their outliers can be judged.
    of_fields: ClassVar[bool] = False
    # Whether a difference is on the scale of its reference, and its noise can be told from a wave.
    is_known: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, predicted: Array, measured: Array, present: Array) -> Compared: ...


class Fields(Comparison):
    """A comparison of the complex fields themselves."""

    of_fields: ClassVar[bool] = True

    def __call__(self, predicted: Array, measured: Array, present: Array) -> Compared:
        return Compared(predicted - measured, measured)


class Logarithms(Comparison):
    """A comparison of the logarithms of images of this shape, whose phase is unwrapped along the pixels."""

    shape: tuple[int, ...] = eqx.field(static=True)
    # Without it, only the data's phase is unwrapped.
    unwrap: bool = eqx.field(static=True)
    phase_only: bool = eqx.field(static=True)

    def __call__(self, predicted: Array, measured: Array, present: Array) -> Compared:
        xp = namespace(predicted)
        shape = measured.shape
        predicted, measured, present = (x.reshape(-1, *self.shape) for x in (predicted, measured, present))
        logarithm = unwrapped_images(measured, present)
        if self.unwrap:
            difference = unwrapped_images(predicted, present) - logarithm
        elif self.phase_only:
            difference = 1j * xp.angle(xp.where(present, predicted * measured.conj(), 1))
        else:
            # To first order this is the logarithm's difference, times the amplitude, which silences dark
            # pixels.
            difference = (predicted - measured) * xp.exp(-1j * logarithm.imag)
        return Compared(
            *((1j * x.imag if self.phase_only else x).reshape(shape) for x in (difference, logarithm))
        )


class Intensities(Comparison):
    """A comparison of images whose data are |u/u_incident|².

    It compares their roots, whose shot noise is even.
    """

    def __call__(self, predicted: Array, measured: Array, present: Array) -> Compared:
        xp = namespace(predicted)
        amplitude = xp.sqrt(xp.maximum(measured.real, 0))
        return Compared(xp.sqrt(squared(predicted) + 1e-12) - amplitude, amplitude - 1)


class OwnComparison(Comparison):
    """The user's function.

    Where a datum is missing it sees 0 for both values, and what it gives is ignored.
    """

    function: Callable[[Array, Array], Array]
    real_data: bool = eqx.field(static=True)
    is_known: ClassVar[bool] = False

    def __call__(self, predicted: Array, measured: Array, present: Array) -> Compared:
        seen = (jnp.where(present, x, 0) for x in (predicted, measured.real if self.real_data else measured))
        if (difference := jnp.asarray(self.function(*seen))).shape != measured.shape:
            raise ValueError(
                "misfit(predicted, measured) must give a residual for each datum, of shape "
                f"{measured.shape}, not {difference.shape}."
            )
        return Compared(jnp.where(present, difference, 0), jnp.asarray(measured))


class Misfit(eqx.Module):
    """Σw·|difference|² over Σw·|reference|² at each frequency, averaged over the frequencies that have data.

    With `sigma` it is ½Σw·|difference|²/σ² instead.
    """

    comparison: Comparison
    data: Array
    weights: Array
    sigma: Array | None
    robust: float | None = eqx.field(static=True)

    def _scale(self, reference: Array) -> Array:
        """Give each frequency's largest datum, or the median one where that is the unit of `robust`."""
        xp = namespace(reference)
        present = self.weights > 0
        scale = xp.max(xp.where(present, xp.abs(reference), 0), (1, 2), keepdims=True)
        if self.robust:
            median = xp.nanmedian(
                xp.where(present | (scale == 0), xp.abs(reference), np.nan), (1, 2), keepdims=True
            )
            scale = xp.where(median > 0, median, scale)
        return xp.where(scale > 0, scale, 1)

    def _softening(self, x: Array) -> Array | float:
        """Give the factor that turns |x|² into the pseudo-Huber function of it."""
        return 2 / (1 + namespace(x).sqrt(1 + squared(x) / self.robust**2)) if self.robust else 1.0

    def with_best_amplitudes(self, prediction: Array) -> Array:
        """Give each source at each frequency scaled to fit best, which is variable projection."""
        xp = namespace(prediction)
        scale = self._scale(self.data)
        data = divide(self.data, scale)
        predicted = divide(prediction, scale)
        # Squaring the softening leaves an outlier no pull on the amplitude.
        trust = self.weights * self._softening(data) ** 2
        if self.sigma is not None:
            trust = trust * (xp.min(self.sigma, -1, keepdims=True) / self.sigma) ** 2
        return prediction * ratio(
            *[xp.sum(trust * predicted.conj() * x, -1, keepdims=True) for x in (data, predicted)]
        )

    def _weighted(self, compared: Compared) -> Array:
        xp = namespace(compared)
        scale = self._scale(compared.reference)
        difference, reference = (divide(x, scale) for x in compared)
        if self.sigma is None:
            total = xp.sum(
                self.weights * self._softening(reference) * squared(reference), (1, 2), keepdims=True
            )
            factor = xp.sqrt(
                self.weights / xp.where(total > 0, total * xp.sum(total > 0, dtype=total.dtype), 1)
            )
        else:
            factor = xp.sqrt(self.weights / 2) * (scale / self.sigma)
        return difference * xp.sqrt(self._softening(difference)) * factor

    def residual(self, prediction: Array | np.ndarray) -> Array:
        """Give the residual for each datum. Its squared sizes sum to the misfit."""
        predicted = namespace(prediction).asarray(prediction)
        return self._weighted(self.comparison(predicted, self.data, self.weights > 0))

    def of_data(self) -> Array:
        """Give each datum in the units of the residual."""
        reference = self.comparison(self.data, self.data, self.weights > 0).reference
        return self._weighted(Compared(reference, reference))

    def unit(self, prediction: np.ndarray | None) -> float:
        """Give the misfit of a prediction that is wrong by its own size.

        Tolerances and verdicts are shares of it.

        The user's function may be in any unit, so there it is measured, by small changes of a prediction.
        """
        if self.comparison.is_known or prediction is None:
            return 1.0 if self.sigma is None else float(np.sum(squared(self.of_data())))
        step = 0.01 * np.exp(2j * np.pi * np.random.default_rng(0).random(prediction.shape))
        changed = (prediction * (1 + step)).astype(prediction.dtype)
        sizes = np.asarray(squared(self.residual(changed) - self.residual(prediction))) / 0.01**2
        # The cap leaves out the few data at which a phase has wrapped.
        return float(np.sum(np.minimum(sizes, np.quantile(sizes[np.asarray(self.weights) > 0], 0.95))))
