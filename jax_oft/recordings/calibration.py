"""The incident field of an object in a uniform background, and the sources' gains."""

import numpy as np

from jax_oft.inverse.experiment import Experiment, with_data
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.grid import Grid
from jax_oft.model.problem import Helmholtz
from jax_oft.solvers.solve import solve


def incident_field(experiment: Experiment, background: complex | float | np.ndarray) -> np.ndarray:
    """Give what the receivers would record with no object."""
    ndim = experiment.receivers.shape[1]
    point = Grid((2,) * ndim, 0.1 / float(np.max(np.asarray(experiment.kappa) * np.abs(background) ** 0.5)))
    m = np.reshape(background, (-1, *[1] * ndim)) if np.ndim(background) else background
    empty = Helmholtz(point, m, experiment.kappa, FreeSpace(background))
    return np.asarray(solve(empty, experiment.sources).at(experiment.receivers)).reshape(
        experiment.data.shape
    )


def gains(experiment: Experiment, incident: np.ndarray) -> np.ndarray:
    """Give, for each frequency and source, the factor on the incident field that is nearest to the data."""
    # Dividing by the incident field's size keeps a receiver next to the source from deciding it alone.
    weights = np.asarray(experiment.weights)
    data = np.asarray(experiment.data, complex)
    total = weights.sum(-1, keepdims=True)
    return np.sum(weights * data / incident, -1, keepdims=True) / np.where(total > 0, total, np.inf)


def uncalibrated(experiment: Experiment, incident: np.ndarray) -> bool:
    """Tell whether the data have unknown gains, by comparing them with the incident field.

    An object weakens and delays the incident field. It neither strengthens it nor turns each source.
    """
    found = gains(experiment, incident)[..., 0]
    present = np.asarray(experiment.weights) > 0
    ratios = np.asarray(experiment.data) / incident
    # Behind a thick object any ratio is possible, so each source is judged by its least disturbed receivers.
    least = np.nanquantile(np.where(present, np.abs(ratios - 1), np.nan)[present.any(-1)], 0.2, axis=-1)
    size = np.median(np.abs(ratios)[present])
    phases = np.angle(found[found != 0])
    odd = not 0.5 < size < 1.5 or np.mean(np.cos(phases)) < 0.7 or np.mean(np.abs(found) > 1.25) > 0.2
    return bool(odd and np.mean(least > 0.2) > 0.2)


def scattered_part(
    experiment: Experiment, incident: np.ndarray, factors: np.ndarray | float = 1.0
) -> Experiment:
    """Give the data less the incident field, which would otherwise hide the object in the misfit."""
    values = np.asarray(experiment.data) / np.where(factors == 0, 1, factors) - incident
    if np.abs(values * (experiment.weights > 0)).max() <= 1e-10 * np.abs(incident).max():
        raise ValueError("The data are the incident field alone, so there is no object to fit.")
    return with_data(experiment, values, scattered=True)
