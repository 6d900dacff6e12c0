"""Judging a fit by data that it has not seen."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jax_oft.arrays.constants import to_device
from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss, residual_of
from jax_oft.inverse.noise import noise_in

# A difference between two fits counts as real at this many standard errors.
SIGNIFICANT = 2.0
# A fit is trusted if it leaves at most this share of what the start left, both less the noise.
_MOST_UNEXPLAINED = 0.25
# With no data left out, only a misfit above this shows that a fit has failed.
_POOR_MISFIT = 0.5


def hold_out(experiment: Experiment, share: float) -> np.ndarray | None:
    """Flags for whole receivers, or for a detector whole views, spread evenly. None if there are too few.

    A receiver's own faults, such as its gain or its clock, then cannot be learnt from the rest.
    """
    if not 0 < share <= 0.5:
        raise ValueError(f"held_out must be a share above 0 and up to 0.5, or flags, not {share}.")
    axis = 2 if experiment.detector is None else 1
    used = np.flatnonzero(np.moveaxis(np.asarray(experiment.weights), axis, 0).any((1, 2)))
    if len(used) < 3:
        return None
    # One at random from each run of neighbours, since a regular comb would alias.
    rng, flags = np.random.default_rng(0), np.zeros(experiment.data.shape[axis], bool)
    flags[[rng.choice(run) for run in np.array_split(used, max(round(share * len(used)), 1))]] = True
    return flags.reshape([-1 if a == axis else 1 for a in range(3)])


def flags_for(loss: Loss, held_out: np.ndarray) -> np.ndarray:
    shape = loss.experiment.data.shape
    try:
        return np.broadcast_to(held_out, shape)
    except ValueError as error:
        raise ValueError(
            f"held_out has the shape {held_out.shape}, which does not broadcast to a stage's data, {shape}."
        ) from error


def for_training(loss: Loss, held_out: np.ndarray | None) -> Loss:
    """With no weight on the held-out data. They are still predicted."""
    if held_out is None:
        return loss
    weights = np.where(flags_for(loss, held_out), 0, np.asarray(loss.experiment.weights))
    if not weights.any((1, 2)).all():
        raise ValueError("held_out leaves no data to fit at some frequency. Hold out fewer.")
    return eqx.tree_at(lambda loss: loss.experiment.weights, loss, to_device(weights))


class Score(NamedTuple):
    """A misfit on held-out data, as the parts of groups that can be taken as independent."""

    parts: np.ndarray

    @property
    def misfit(self) -> float:
        return float(self.parts.sum())

    def gain_over(self, other: "Score") -> float:
        """By how many standard errors it is the smaller. The noise that both have in common cancels."""
        differences = other.parts - self.parts
        spread = differences.std() * math.sqrt(len(differences) ** 2 / max(len(differences) - 1, 1))
        return float(differences.sum() / max(spread, 1e-300))


def _on_held_out(loss: Loss, held_out: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each datum's part of the misfit over all data, as its part of that over the held-out data alone."""
    flags = flags_for(loss, held_out)
    nothing = np.full(flags.shape, 1.0 if loss.logarithm else 0.0, complex)
    energy = np.sum(np.where(flags, np.abs(residual_of(loss, nothing)) ** 2, 0), (1, 2), keepdims=True)
    return np.where(
        flags, values / (np.where(energy > 0, energy, np.inf) * max(np.count_nonzero(energy), 1)), 0
    )


def score(loss: Loss, held_out: np.ndarray, prediction: np.ndarray) -> Score:
    """`loss` has all its weights. A group is a source, or with few sources a datum."""
    parts = _on_held_out(loss, held_out, np.abs(residual_of(loss, prediction)) ** 2)
    counted = flags_for(loss, held_out) & (np.asarray(loss.experiment.weights) > 0)
    sources = counted.any((0, 2))
    return Score(parts.sum((0, 2))[sources] if sources.sum() >= 8 else parts[counted])


def noise_misfit(loss: Loss, held_out: np.ndarray, m: np.ndarray, prediction: np.ndarray) -> float:
    """The held-out misfit that noise alone would give, or NaN."""
    noise = noise_in(loss, m, residual_of(loss, prediction))
    counted = flags_for(loss, held_out) & (np.asarray(loss.experiment.weights) > 0)
    parts = zip(_on_held_out(loss, held_out, noise), counted, strict=True)
    # Where some sources or frequencies have no estimate, the others stand for them.
    known = [np.nanmean(own[flags]) * flags.sum() for own, flags in parts if np.isfinite(own[flags]).any()]
    return float(np.mean(known) * len(noise)) if 2 * len(known) >= len(noise) else math.nan


class Evidence(NamedTuple):
    """Misfits on the held-out data, and the standard errors by which the fit's is below the start's."""

    start: float = math.nan
    fitted: float = math.nan
    noise: float = math.nan
    gain: float = math.nan

    @property
    def unexplained(self) -> float:
        """The share of the start's misfit that is left, both less the noise."""
        noise = 0.0 if math.isnan(self.noise) else min(self.noise, self.fitted)
        return (self.fitted - noise) / max(self.start - noise, 1e-300)


def objection(evidence: Evidence, misfit: float) -> str | None:
    """Why the image should not be trusted, or None."""
    start, fitted, noise, gain = evidence
    if math.isnan(fitted):
        return f"It explains little of the data (misfit {misfit:.2g})." if misfit > _POOR_MISFIT else None
    figures = f"{fitted:.2g}, against {start:.2g} for the start" + (
        "" if math.isnan(noise) else f" and {noise:.2g} for noise"
    )
    if gain < SIGNIFICANT:
        return f"It predicts held-out data no better than the start does (misfit {figures})."
    if evidence.unexplained > _MOST_UNEXPLAINED:
        return (
            f"It leaves {evidence.unexplained:.0%} of what the start did not explain (held-out misfit "
            f"{figures})."
        )
    return None
