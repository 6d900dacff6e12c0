"""Judging a fit by data that it has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.constants import to_host
from jax_oft.inverse.experiment import Experiment, receivers_of
from jax_oft.inverse.loss import Loss, misfit_on_host, residual_of, with_weights
from jax_oft.inverse.noise import Scene
from jax_oft.model.boundaries import FreeSpace

# A difference between two fits counts as real at this many standard errors.
SIGNIFICANT = 2.0
# A misfit above this, beyond the noise, may have to be a still smaller share.
_LARGE_REMAINDER = 0.01
# The estimate of the noise may be low by this share.
_NOISE_ERROR = 0.1
# A spread needs this many groups.
_FEWEST_GROUPS = 4


def hold_out(experiment: Experiment, share: float) -> np.ndarray | None:
    """Flag whole receivers, or for a detector whole views, spread evenly. None if there are too few.

    A receiver's own faults, such as its gain or its clock, then cannot be learnt from the rest.
    """
    if not 0 < share <= 0.5:
        raise ValueError(f"held_out must be a share above 0 and up to 0.5, or flags, not {share}.")
    axis = receivers_of(experiment).held_out_axis
    used = np.flatnonzero(np.moveaxis(np.asarray(experiment.weights), axis, 0).any((1, 2)))
    if len(used) < 3:
        return None
    # One at random from each run of neighbours, since a regular comb would alias.
    rng = np.random.default_rng(0)
    flags = np.zeros(experiment.data.shape[axis], bool)
    flags[[rng.choice(run) for run in np.array_split(used, max(round(share * len(used)), 1))]] = True
    return flags.reshape([-1 if a == axis else 1 for a in range(3)])


def flags_for(loss: Loss, held_out: np.ndarray) -> np.ndarray:
    """Broadcast the flags of the held-out data to a loss's data."""
    shape = loss.experiment.data.shape
    try:
        return np.broadcast_to(held_out, shape)
    except ValueError as error:
        raise ValueError(
            f"held_out has the shape {held_out.shape}, which does not broadcast to a stage's data, {shape}."
        ) from error


def for_training(loss: Loss, held_out: np.ndarray | None) -> Loss:
    """Give the loss with no weight on the held-out data. They are still predicted."""
    if held_out is None:
        return loss
    weights = np.where(flags_for(loss, held_out), 0, np.asarray(loss.experiment.weights))
    if (weights.any((1, 2)) != np.asarray(loss.experiment.weights).any((1, 2))).any():
        raise ValueError("held_out leaves no data to fit at some frequency. Hold out fewer.")
    return with_weights(loss, weights)


class Score(NamedTuple):
    """A misfit on held-out data, as the part of each source and receiver."""

    parts: Float[np.ndarray, "sources receivers"]

    @property
    def misfit(self) -> float:
        return float(self.parts.sum())

    def gain_over(self, other: "Score") -> float:
        """Tell by how many standard errors it is the smaller. The noise that both have in common cancels.

        Errors may be shared within a source or within a receiver, so the larger of their spreads counts.
        """
        differences = other.parts - self.parts
        counted = (self.parts != 0) | (other.parts != 0)
        by_axis = [differences.sum(axis)[counted.any(axis)] for axis in (0, 1)]
        groupings = [sums for sums in by_axis if len(sums) >= _FEWEST_GROUPS] or [differences[counted]]
        error = max(
            sums.std() * len(sums) / math.sqrt(max(len(sums) - 1, 1)) if len(sums) else 0
            for sums in groupings
        )
        return float(differences.sum() / max(error, 1e-300))


def _on_held_out(loss: Loss, held_out: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rescale each datum's part of the misfit over all data to its part of that over the held-out data."""
    flags = flags_for(loss, held_out)
    energy = np.sum(np.where(flags, np.abs(misfit_on_host(loss).of_data()) ** 2, 0), (1, 2), keepdims=True)
    return np.where(
        flags, values / (np.where(energy > 0, energy, np.inf) * max(np.count_nonzero(energy), 1)), 0
    )


def score(loss: Loss, held_out: np.ndarray, prediction: np.ndarray) -> Score:
    """Score a prediction on the held-out data. `loss` still has the weights of all the data."""
    return Score(_on_held_out(loss, held_out, np.abs(residual_of(loss, prediction)) ** 2).sum(0))


def _noise_in(loss: Loss, m: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Estimate what noise adds to the misfit of each datum. NaN where that cannot be told."""
    experiment = to_host(loss.experiment)
    misfit = misfit_on_host(loss)
    noise = np.full(residual.shape, np.nan)
    kappa = np.abs(experiment.kappa)
    weights = np.asarray(experiment.weights)
    data = np.asarray(misfit.of_data())
    outer = (
        kappa * np.abs(loss.boundary.background) ** 0.5
        if isinstance(loss.boundary, FreeSpace)
        else [None] * len(kappa)
    )
    m = np.broadcast_to(m, (len(kappa), *loss.grid.shape))
    for f in range(len(kappa)):
        if misfit.comparison.is_known:
            scene = Scene(
                loss.grid, m[f], float(kappa[f]), outer[f], experiment.sources, data[f], weights[f] > 0
            )
            noise[f] = receivers_of(experiment).noise(scene, residual[f])
        if loss.sigma is not None and np.isnan(noise[f]).all():
            # As it was stated: a half for each real part.
            noise[f] = weights[f] * (1.0 if np.imag(residual[f]).any() else 0.5)
    return noise


def noise_misfit(loss: Loss, held_out: np.ndarray, m: np.ndarray, prediction: np.ndarray) -> float:
    """Give the held-out misfit that noise alone would give, or NaN."""
    noise = _noise_in(loss, m, residual_of(loss, prediction))
    counted = flags_for(loss, held_out) & (np.asarray(loss.experiment.weights) > 0)
    parts = zip(_on_held_out(loss, held_out, noise), counted, strict=True)
    # Where some sources or frequencies have no estimate, the others stand for them.
    known = [np.nanmean(own[flags]) * flags.sum() for own, flags in parts if np.isfinite(own[flags]).any()]
    return float(np.mean(known) * len(noise)) if 2 * len(known) >= len(noise) else math.nan


def repeats_of_errors(loss: Loss, prediction: np.ndarray) -> float:
    """Count the sources that share a receiver's relative error, as they do its gain.

    That is 1 for random noise. Shared errors do not average out, so there are fewer independent data.
    """
    residual = residual_of(loss, prediction)
    # The data themselves would not do as the reference, since their noise is the residual's too.
    predicted = np.asarray(misfit_on_host(loss).of_data(), complex) + residual
    errors = ratio(residual * predicted.conj(), np.linalg.norm(predicted, axis=1, keepdims=True))
    over_sources = np.sum(np.abs(errors.sum(1)) ** 2)
    return max(float(ratio(over_sources, np.sum(np.abs(errors) ** 2))), 1.0)


class Evidence(NamedTuple):
    """Misfits on the held-out data, and the standard errors by which the fit's is below the start's."""

    start: float = math.nan
    fitted: float = math.nan
    noise: float = math.nan
    gain: float = math.nan
    # For a fit by the one-way sweep that leaves much: the sweep's true residual in the fitted medium.
    sweep_residual: float = 0.0

    @classmethod
    def of(cls, scores: Sequence[tuple[np.ndarray, np.ndarray, float]]) -> "Evidence":
        """Average the scores of several stages.

        Each has the parts of the start's score, those of the fit's, and the noise.
        """
        start, fitted, noise = (np.mean(parts, 0) for parts in zip(*scores, strict=True))
        return cls(
            float(start.sum()), float(fitted.sum()), float(noise), Score(fitted).gain_over(Score(start))
        )

    @property
    def remainder(self) -> float:
        """The fit's misfit that cannot be noise."""
        return (
            self.fitted if math.isnan(self.noise) else max(self.fitted - (1 + _NOISE_ERROR) * self.noise, 0)
        )

    def leaves_much(self, unit: float = 1.0) -> bool:
        return self.remainder > _LARGE_REMAINDER * unit

    @property
    def unexplained(self) -> float:
        """The remainder as a share of what the start left."""
        return self.remainder / max(self.start - self.fitted + self.remainder, 1e-300)
