"""All that defines a fit, and what follows from that."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Protocol

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jax_oft.arrays.arguments import as_count
from jax_oft.inverse.checkpoint import Fingerprint
from jax_oft.inverse.loss import (
    Loss,
    evaluate,
    has_own_functions,
    medium_by_frequency,
    select_frequencies,
    with_weights,
)
from jax_oft.inverse.parameters import Limits, as_medium, flatten, limits, on_grid, unflatten
from jax_oft.model.grid import Grid

# Indices of the loss's frequencies, or a loss of its own.
Stage = Sequence[int] | Loss


def alone_then_together(frequencies: list[int]) -> list[list[int]]:
    """Give a stage for each frequency, and a last one for all of them."""
    alone = [[index] for index in frequencies]
    return [*alone, frequencies] if len(frequencies) > 1 else alone


class Check(Protocol):
    """Evidence against a fitted medium that is not in its misfit."""

    def objection(self, m: np.ndarray, grid: Grid, speed: float | None) -> str | None: ...


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `fit`, which has their meanings, with what follows from them."""

    loss: Loss
    start: PyTree
    stages: Sequence[Stage]
    steps: int
    bounds: tuple[PyTree, PyTree] = (None, None)
    fixed: PyTree = None
    # What was chosen or assumed, and what to try if the fit is poor.
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    illumination: bool = False
    # Measured data have a floor of noise. A stage ends once five steps gain less than this share.
    tolerance: float = 0.04
    # What the medium is shown as, and the wave speed where m = 1.
    quantity: str = "m"
    speed: float | None = None
    # Flags for the data that judge the fit. They broadcast to (frequencies, sources, receivers).
    held_out: np.ndarray | None = None
    # Stages at frequencies that are not fitted. If there are any, their held-out data judge the fit instead.
    spare: Sequence[Stage] = ()
    checks: Sequence[Check] = ()

    def __post_init__(self) -> None:
        as_count(self.steps, "steps")
        if not len(self.stages):
            raise ValueError("stages is empty. Leave it out for the default.")

    @functools.cached_property
    def medium(self) -> PyTree:
        """The start, with a number spread over the pixels."""
        medium = as_medium(self.start, self.loss)
        if self.illumination and not eqx.is_array(medium):
            raise ValueError(
                "illumination scales the pixels of m, so the medium must be a number or an array."
            )
        return medium

    @functools.cached_property
    def parameters(self) -> np.ndarray:
        return np.asarray(flatten(self.medium))

    @functools.cached_property
    def limits(self) -> Limits:
        return limits(self.medium, self.loss, self.bounds, self.fixed)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        flags = [] if self.held_out is None else [self.held_out]
        return Fingerprint.of(self.loss, self.medium, self.stages, self.parameters, *self.limits, *flags)

    @functools.cached_property
    def frequencies(self) -> list[int]:
        """The indices of the loss's frequencies that the stages use, or of all if the stages have others."""
        kappa = np.asarray(self.loss.experiment.kappa)
        used = np.concatenate(
            [np.asarray(self.loss_of(stage).experiment.kappa) for stage in self.solved_stages]
        )
        shared = np.flatnonzero(np.isclose(kappa[:, None], used, atol=0).any(1))
        return shared.tolist() or list(range(len(kappa)))

    def _can_select(self) -> bool:
        """Tell whether the loss can be evaluated at some of its frequencies alone.

        It cannot if the medium, or a function of the user's, has a table over all the frequencies.
        """
        loss = self.loss
        if len(loss.experiment.kappa) > 1 and medium_by_frequency(self.medium, loss.grid):
            return False
        if len(loss.experiment.kappa) > 1 and has_own_functions(loss):
            try:
                eqx.filter_eval_shape(evaluate, select_frequencies(loss, [0]), self.medium, throw=False)
            except (TypeError, ValueError):
                # If the cause is another, it is raised again with all the frequencies.
                return False
        return True

    @functools.cached_property
    def solved_stages(self) -> Sequence[Stage]:
        """Where frequencies cannot be taken apart, a stage solves all, and gives the others no weight."""
        loss = self.loss
        experiment = self.loss.experiment

        def weighted(stage: Sequence[int]) -> Loss:
            chosen = np.isin(np.asarray(experiment.kappa), np.asarray(experiment.select(stage).kappa))
            return with_weights(loss, np.asarray(experiment.weights) * chosen[:, None, None])

        if self._can_select():
            return self.stages
        return [stage if isinstance(stage, Loss) else weighted(stage) for stage in self.stages]

    def loss_of(self, stage: Stage) -> Loss:
        return stage if isinstance(stage, Loss) else select_frequencies(self.loss, list(stage))

    def held_out_of(self, stage: Stage) -> np.ndarray | None:
        if self.held_out is None:
            return None
        flags = np.array(self.held_out, bool, ndmin=3)
        return flags if len(flags) == 1 or isinstance(stage, Loss) else flags[list(stage)]

    def medium_on(self, grid: Grid, x: np.ndarray | None = None) -> PyTree:
        """Give the start, or the medium with the parameters x, as a stage on this grid sees it."""
        return on_grid(grid, self.medium if x is None else unflatten(x, self.medium), self.loss.grid)
