"""Faults of the data, the start and the result that a fit can see for itself."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.experiment import first_few, receivers_of
from jax_oft.inverse.loss import Loss, misfit_of, problem_for, sampled
from jax_oft.model.grid import Grid
from jax_oft.status import AccuracyWarning

_USUAL_CAUSES = (
    "Check the time convention (ours is exp(-iωt)), the units, the positions{}, and that the grid covers the "
    "object. Or take more steps, or start from lower frequencies."
)

WRONG_CONVENTION = (
    "The data match the starting model far better when conjugated, so they probably use the time convention "
    "exp(+iωt). Ours is exp(-iωt): conjugate them."
)
# A fit's grid has about this many samples to a wavelength.
_POINTS = 5


class Unsuited(ValueError):
    """A plan does not suit its data or its other choices.

    In a trial it loses, where another error is a fault.
    """


class WithinBounds(NamedTuple):
    """A check that a fit stays clear of the bounds on Re m that only keep the solves safe.

    No medium that the data describe comes near them.
    """

    lower: float
    upper: float

    def objection(self, m: np.ndarray, grid: Grid, speed: float | None) -> str | None:
        """Object if a patch of a wavelength is at the bounds.

        Such a patch is too wide for the grid's own error next to a station.
        """
        count = np.count_nonzero(
            (np.real(m) <= self.lower * (1 + 1e-5)) | (np.real(m) >= self.upper * (1 - 1e-5))
        )
        if count < _POINTS**grid.ndim:
            return None
        return f"{count} of its pixels are up against the bounds on m, {self.lower:.3g} and {self.upper:.3g}."


class Refuted(NamedTuple):
    """An assumption that the user made, and that the data contradicted before the fit began."""

    reason: str

    def objection(self, m: np.ndarray, grid: Grid, speed: float | None) -> str:
        return self.reason


def conjugate_fits_better(data: np.ndarray, prediction: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether conjugated data follow the prediction far more closely.

    Each source's amplitude is left free.
    """
    norms = np.sqrt(np.sum(weights * np.abs(data) ** 2, -1) * np.sum(weights * np.abs(prediction) ** 2, -1))
    usable = (norms > 0) & (np.count_nonzero(weights, axis=-1) > 4)
    if not usable.any():
        return False
    direct, conjugated = (
        np.mean(1 - (np.abs(np.sum(weights * prediction.conj() * x, -1))[usable] / norms[usable]) ** 2)
        for x in (data, data.conj())
    )
    return bool(conjugated < 0.5 * direct and direct > 0.05)


def _samples_fields(loss: Loss) -> bool:
    return receivers_of(loss.experiment).are_points and misfit_of(loss).comparison.of_fields


def check_inputs(loss: Loss, medium: PyTree) -> None:
    """Check the start and the data before a fit takes its first step."""
    # Building the problem checks the medium, and gives the warnings that the compiled loop does not.
    problem = problem_for(loss, sampled(medium, loss.grid))
    experiment = loss.experiment
    receivers_of(experiment).check(problem)
    if not loss.robust and _samples_fields(loss) and (outliers := experiment.outliers()).any():
        warnings.warn(
            f"The data have {outliers.sum()} gross outliers, at (frequency, source, "
            f"receiver) {first_few(outliers)}. "
            "Give experiment.outliers() a weight of 0, or use Loss(robust=...).",
            AccuracyWarning,
            stacklevel=4,
        )


def check_first_prediction(loss: Loss, prediction: np.ndarray) -> None:
    """Refuse data that the first prediction shows to be in the other time convention."""
    experiment = loss.experiment
    # A scattered field may differ from the start's in any way, so it proves nothing.
    if experiment.scattered or not _samples_fields(loss):
        return
    if conjugate_fits_better(np.asarray(experiment.data), prediction, np.asarray(experiment.weights)):
        raise Unsuited(WRONG_CONVENTION)


def check_result(
    loss: Loss, medium: PyTree, *, failures: Sequence[str], objection: str | None, causes: Sequence[str]
) -> None:
    """Check the fitted medium, and warn of failed trial steps and of an objection to the fit.

    `causes` are the likely reasons for an objection, if a planner knows of some.
    """
    problem_for(loss, sampled(medium, loss.grid))
    if failures:
        text = f"{len(failures)} trial steps were shortened because a solve failed. The last: {failures[-1]}"
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    if objection is not None:
        usual = _USUAL_CAUSES.format("" if loss.unknown_amplitudes else ", the source amplitudes")
        text = f"The fitted medium is not trusted. {objection} {' '.join(causes) or usual}"
        warnings.warn(text, AccuracyWarning, stacklevel=4)
