"""Measurements made ready for a fit: outliers, the time convention, and the incident field."""

import warnings
from typing import Any

import numpy as np

from jax_oft.inverse.experiment import Experiment
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.solve import solve
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.grid import Grid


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


WRONG_CONVENTION = (
    "The data match the starting model far better when conjugated, so they probably use the time convention "
    "exp(+iωt). Ours is exp(-iωt): conjugate them."
)


def _without_outliers(experiment: Experiment, lines: np.ndarray | None) -> np.ndarray:
    outliers = experiment.outliers()
    if outliers.any():
        sizes = np.abs(experiment.data)
        worst_first = np.argsort(
            -(sizes / np.quantile(sizes, 0.95, axis=(1, 2), keepdims=True).clip(1e-300))[outliers]
        )
        places = (np.argwhere(outliers) if lines is None else lines[outliers])[worst_first].tolist()
        where = "(frequency, source, receiver)" if lines is None else "line" + "s" * (len(places) > 1)
        listing = ", ".join(map(str, places[:100])) + " …" * (len(places) > 100)
        warnings.warn(
            f"{len(places)} gross outliers are left out of the fit. Worst first, "
            f"they are at {where} {listing}.",
            stacklevel=2,
        )
    return np.asarray(experiment.weights) * ~outliers


def cleaned(experiment: Experiment, lines: np.ndarray | None, conjugate: bool) -> Experiment:
    """Without outliers, and in our time convention."""
    data, weights = np.asarray(experiment.data), _without_outliers(experiment, lines)
    return _with(experiment, data.conj() if conjugate else data, weights, experiment.scattered)


def _with(experiment: Experiment, data: np.ndarray, weights: Any, scattered: bool) -> Experiment:
    return Experiment(experiment.sources, experiment.receivers, experiment.kappa, data, weights, scattered)


def incident_field(experiment: Experiment, background: Any) -> np.ndarray:
    """What the receivers would record with no object. It also tells the wrong time convention."""
    data, ndim = np.asarray(experiment.data), experiment.receivers.shape[1]
    point = Grid((2,) * ndim, 0.1 / float(np.max(experiment.kappa) * abs(background) ** 0.5))
    empty = Helmholtz(point, background, experiment.kappa, FreeSpace(background))
    incident = np.asarray(solve(empty, experiment.sources).at(experiment.receivers)).reshape(data.shape)
    if conjugate_fits_better(data, incident, np.asarray(experiment.weights)):
        raise ValueError(f"{WRONG_CONVENTION} Here, pass --conjugate.")
    return incident


def gains(experiment: Experiment, incident: np.ndarray) -> np.ndarray:
    """For each frequency and source, the factor on the incident field that is nearest to the data."""
    # Dividing by the incident field's size keeps a receiver next to the source from deciding it alone.
    weights, data = np.asarray(experiment.weights), np.asarray(experiment.data, complex)
    total = weights.sum(-1, keepdims=True)
    return np.sum(weights * data / incident, -1, keepdims=True) / np.where(total > 0, total, np.inf)


def uncalibrated(experiment: Experiment, incident: np.ndarray) -> bool:
    """An object weakens and delays the incident field. It neither strengthens it nor turns each source."""
    found = gains(experiment, incident)[..., 0]
    present = np.asarray(experiment.weights) > 0
    ratios = np.asarray(experiment.data) / incident
    # Behind a thick object any ratio is possible, so each source is judged by its least disturbed receivers.
    least = np.nanquantile(np.where(present, np.abs(ratios - 1), np.nan)[present.any(-1)], 0.2, axis=-1)
    size, phases = np.median(np.abs(ratios)[present]), np.angle(found[found != 0])
    odd = not 0.5 < size < 1.5 or np.mean(np.cos(phases)) < 0.7 or np.mean(np.abs(found) > 1.25) > 0.2
    return bool(odd and np.mean(least > 0.2) > 0.2)


def scattered_part(experiment: Experiment, incident: np.ndarray, factors: Any = 1.0) -> Experiment:
    """The data less the incident field, which would otherwise hide the object in the misfit."""
    values = np.asarray(experiment.data) / np.where(factors == 0, 1, factors) - incident
    if np.abs(values * (experiment.weights > 0)).max() <= 1e-10 * np.abs(incident).max():
        raise ValueError("The data are the incident field alone, so there is no object to fit.")
    return _with(experiment, values, experiment.weights, True)
