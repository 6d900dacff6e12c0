"""Faults of the data, the start and the result that a fit can see for itself."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.experiment import Experiment, first_few, rounding_of_receivers
from jax_oft.inverse.loss import Loss, problem_for, sampled
from jax_oft.operators.problem import domain_for
from jax_oft.solvers.frame import local_points, local_problem
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.interpolation import within
from jax_oft.status import AccuracyWarning, Status

_USUAL_CAUSES = (
    "Check the time convention (ours is exp(-iωt)), the units, the positions, the source amplitudes, and "
    "that "
    "the grid covers the object. Or take more steps, or start from lower frequencies."
)

WRONG_CONVENTION = (
    "The data match the starting model far better when conjugated, so they probably use the time convention "
    "exp(+iωt). Ours is exp(-iωt): conjugate them."
)


def conjugate_fits_better(data: np.ndarray, prediction: np.ndarray, weights: np.ndarray) -> bool:
    """Whether conjugated data follow the prediction far more closely, whatever each source's amplitude."""
    norms = np.sqrt(np.sum(weights * np.abs(data) ** 2, -1) * np.sum(weights * np.abs(prediction) ** 2, -1))
    usable = (norms > 0) & (np.count_nonzero(weights, axis=-1) > 4)
    if not usable.any():
        return False
    direct, conjugated = (
        np.mean(1 - (np.abs(np.sum(weights * prediction.conj() * x, -1))[usable] / norms[usable]) ** 2)
        for x in (data, data.conj())
    )
    return bool(conjugated < 0.5 * direct and direct > 0.05)


def check_inputs(loss: Loss, medium: PyTree) -> None:
    # Building the problem checks the medium, and gives the warnings that the compiled loop does not.
    problem, experiment = problem_for(loss, sampled(medium, loss.grid)), loss.experiment
    if (
        not isinstance(loss.boundary, FreeSpace)
        and not within(
            domain_for(local_problem(problem)),
            local_points(problem, experiment.receivers, rounding_of_receivers(experiment)),
        ).all()
    ):
        raise ValueError(f"receivers: {Status.outside.message}")
    if not loss.robust and experiment.detector is None and (outliers := experiment.outliers()).any():
        warnings.warn(
            f"The data have {outliers.sum()} gross outliers, at (frequency, source, "
            f"receiver) {first_few(outliers)}. "
            "Give experiment.outliers() a weight of 0, or use Loss(robust=...).",
            AccuracyWarning,
            stacklevel=4,
        )


def check_first_prediction(experiment: Experiment, prediction: np.ndarray) -> None:
    # A scattered field may differ from the start's in any way, so it proves nothing.
    if experiment.scattered or experiment.detector is not None:
        return
    if conjugate_fits_better(np.asarray(experiment.data), prediction, np.asarray(experiment.weights)):
        raise ValueError(WRONG_CONVENTION)


def check_result(
    loss: Loss, medium: PyTree, *, failures: Sequence[str], objection: str | None, causes: Sequence[str]
) -> None:
    """`causes` are the likely reasons for an objection, if a planner knows of some."""
    problem_for(loss, sampled(medium, loss.grid))
    if failures:
        text = f"{len(failures)} trial steps were shortened because a solve failed. The last: {failures[-1]}"
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    if objection is not None:
        text = f"The fitted medium is not trusted. {objection} {' '.join(causes) or _USUAL_CAUSES}"
        warnings.warn(text, AccuracyWarning, stacklevel=4)
