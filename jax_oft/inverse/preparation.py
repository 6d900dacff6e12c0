"""Measurements made ready for a fit: outliers, the time convention, and the incident field."""

import warnings
from typing import Any

import numpy as np

from jax_oft.inverse.experiment import Experiment, Measurements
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


def _scattered_part(
    experiment: Experiment, data: np.ndarray, weights: np.ndarray, background: Any, scale: bool
) -> np.ndarray:
    """The data less the incident field, which would otherwise hide the object in the misfit."""
    ndim = experiment.receivers.shape[1]
    point = Grid((2,) * ndim, 0.1 / float(np.max(experiment.kappa) * abs(background) ** 0.5))
    empty = Helmholtz(point, background, experiment.kappa, FreeSpace(background))
    incident = np.asarray(solve(empty, experiment.sources).at(experiment.receivers)).reshape(data.shape)
    if conjugate_fits_better(data, incident, weights):
        raise ValueError(f"{WRONG_CONVENTION} Here, pass --conjugate.")
    return data if scale else data - incident


def prepared(
    measured: Measurements, conjugate: bool, background: Any, unknown_amplitudes: bool
) -> Experiment:
    """Without outliers and, in a uniform `background` with known sources, without the incident field."""
    experiment = measured.experiment
    weights, values = _without_outliers(experiment, measured.lines), np.asarray(experiment.data)
    values, scattered = values.conj() if conjugate else values, experiment.scattered
    if background is not None and not scattered:
        values = _scattered_part(experiment, values, weights, background, unknown_amplitudes)
        scattered = not unknown_amplitudes
        if np.abs(values * (weights > 0)).max() <= 1e-10 * np.abs(experiment.data).max():
            raise ValueError("The data are the incident field alone, so there is no object to fit.")
    return Experiment(experiment.sources, experiment.receivers, experiment.kappa, values, weights, scattered)
