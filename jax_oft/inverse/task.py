"""All that defines a fit, and the objective of each of its stages."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
import optax
from jaxtyping import PyTree

from jax_oft.arrays.arguments import as_count
from jax_oft.inverse.checkpoint import Fingerprint
from jax_oft.inverse.loss import Loss, select_frequencies
from jax_oft.inverse.objective import Objective, Point
from jax_oft.inverse.optimisers import GaussNewton
from jax_oft.inverse.parameters import (
    Limits,
    as_medium,
    flatten,
    illumination_scales,
    limits,
    natural_scales,
    on_grid,
    unflatten,
)
from jax_oft.inverse.verdict.validation import for_training
from jax_oft.inverse.view_steps import ViewSteps

# Indices of the loss's frequencies, or a loss of its own.
Stage = Sequence[int] | Loss


def alone_then_together(frequencies: list[int]) -> list[list[int]]:
    """A stage for each frequency, and a last one for all of them."""
    alone = [[index] for index in frequencies]
    return [*alone, frequencies] if len(frequencies) > 1 else alone


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """The arguments of `fit`, which has their meanings."""

    loss: Loss
    start: PyTree
    stages: Sequence[Stage]
    steps: int
    tolerance: float
    optimizer: optax.GradientTransformation | GaussNewton | ViewSteps | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    fixed: PyTree = None
    illumination: bool = False
    held_out: np.ndarray | None = None

    def check(self) -> None:
        as_count(self.steps, "steps")
        if not len(self.stages):
            raise ValueError("stages is empty. Leave it out for the default.")
        if self.illumination and not eqx.is_array(self.medium):
            raise ValueError(
                "illumination scales the pixels of m, so the medium must be a number or an array."
            )

    @functools.cached_property
    def medium(self) -> PyTree:
        """The start, with a number spread over the pixels."""
        return as_medium(self.start, self.loss)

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
        used = np.concatenate([np.asarray(self.loss_of(stage).experiment.kappa) for stage in self.stages])
        return np.flatnonzero(np.isclose(kappa[:, None], used, atol=0).any(1)).tolist() or list(
            range(len(kappa))
        )

    def loss_of(self, stage: Stage) -> Loss:
        return stage if isinstance(stage, Loss) else select_frequencies(self.loss, list(stage))

    def held_out_of(self, stage: Stage) -> np.ndarray | None:
        by_frequency = self.held_out is not None and len(self.held_out) > 1 and not isinstance(stage, Loss)
        return np.asarray(self.held_out)[np.asarray(stage)] if by_frequency else self.held_out

    def objective(self, stage: Stage) -> Objective:
        loss = for_training(self.loss_of(stage), self.held_out_of(stage))
        few = isinstance(self.optimizer, GaussNewton) and self.parameters.size <= self.optimizer.inner_steps
        template = on_grid(loss.grid, self.medium, self.loss.grid)
        return Objective(loss, template, self.limits, forward_mode=few, with_energy=self.illumination)

    def medium_at(self, x: np.ndarray) -> PyTree:
        return unflatten(x, self.medium)

    def scales(self, objective: Objective, point: Point) -> np.ndarray:
        """The unit in which the optimisers measure each parameter, from the first point of a stage."""
        medium = self.medium_at(point.x)
        if point.energy is None:
            return natural_scales(medium, self.loss.grid)
        return illumination_scales(medium, self.loss.grid, point.energy, objective.loss.grid).astype(
            point.x.dtype
        )
