"""A complete description of a fit, and how it runs and resumes."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jax_oft import files
from jax_oft.arrays.arguments import spelled_shape
from jax_oft.inverse.loop import Optimiser, Reporter, run_fit
from jax_oft.inverse.loss import m_at, sampled
from jax_oft.inverse.optimisers.descent import Descent
from jax_oft.inverse.plan import Plan, Stage
from jax_oft.inverse.result import FitResult
from jax_oft.model.grid import Grid, samples_of
from jax_oft.recordings.request import Request
from jax_oft.recordings.resuming import Arrays, Choices, arrays_of, carried_over


def unit_of_frequency(kappa: float, speed: float | None) -> tuple[str, float]:
    """Name a unit of frequency that suits this wavenumber, and give the wavenumber of one such unit."""
    if not speed:
        return "kappa", 1.0
    prefixes = ["", "k", "M", "G", "T", "P"]
    power = int(np.clip(np.log10(kappa * speed / (2 * np.pi)) // 3, 0, len(prefixes) - 1))
    return f"frequency in {prefixes[power]}Hz", 1e3**power * 2 * np.pi / speed


def describe_grid(grid: Grid) -> str:
    return f"Grid: {spelled_shape(grid.shape)} samples, {max(grid.spacing):.3g} apart"


def in_quantity(m: np.ndarray, quantity: str, speed: PyTree) -> np.ndarray:
    if quantity == "speed":
        with np.errstate(divide="ignore"):
            return speed / np.real(np.sqrt(m + 0j))
    return np.sqrt(m) if quantity == "index" else m


@dataclasses.dataclass(frozen=True)
class FitPlan(Plan):
    """The arguments of `fit` that were chosen. Print it to see them, and `run` it."""

    # What takes the steps. For `ViewFit`, `steps` counts passes over all views.
    optimiser: type[Optimiser] = Descent
    _origin: "Origin | None" = None

    @property
    def grid(self) -> Grid:
        """The grid of the fitted pixels."""
        return self.loss.grid

    def values(self, m: PyTree = None) -> np.ndarray:
        """Give m, or by default the start, in the user's `quantity`. Speeds leave out any loss."""
        m = np.asarray(sampled(self.start, self.grid).m if m is None else m)
        # With loss the phase speed changes with the frequency, and that of a pulse's front does not.
        is_front = self.quantity == "speed" and self.loss.absorption is not None
        return in_quantity(np.real(m) if is_front else m, self.quantity, self.speed)

    def images(self, result: FitResult) -> dict[str, np.ndarray]:
        """Give the images that the result file holds beside m.

        They are the speed or the index, and the attenuation if the medium absorbs.

        That is in dB per unit of length, at the middle of the range of frequencies.
        """
        images = {self.quantity: self.values(result.m)} if self.quantity in ("speed", "index") else {}
        if np.imag(np.asarray(result.m)).any():
            kappa = np.asarray(self.loss.experiment.kappa)
            middle = (kappa.min() + kappa.max()) / 2
            m = np.asarray(m_at(self.loss, sampled(result.medium, self.grid), middle))
            images["attenuation"] = 20 / np.log(10) * float(middle) * np.imag(np.sqrt(m + 0j))
        return images

    def __str__(self) -> str:
        kappa = np.asarray(self.loss.experiment.kappa)
        unit, size = unit_of_frequency(kappa.max(), self.speed)

        def words(stage: Stage) -> str:
            loss = self.loss_of(stage)
            coarse = "" if loss.grid == self.grid else f" ({max(loss.grid.spacing):.3g} apart)"
            return " + ".join(f"{kappa / size:.3g}" for kappa in np.asarray(loss.experiment.kappa)) + coarse

        count = len(self.frequencies)
        stages = ", ".join(map(words, self.stages))
        schedule = f"{count} {'frequencies' if count > 1 else 'frequency'}. Stages, by {unit}: {stages}"

        return "\n".join([f"{describe_grid(self.grid)}. {schedule}", *self.notes])

    def resuming(self, checkpoint: files.PathLike | None) -> "FitPlan":
        """Give the plan by which a checkpoint goes on.

        Args:
            checkpoint: A file, which need not exist.

        Returns:
            This plan, or one with the checkpoint's own choices if that has the same data and options.
        """
        if checkpoint is None or self._origin is None or not os.path.exists(checkpoint):
            return self
        stored = files.load(checkpoint, "checkpoint")
        is_known = self.fingerprint.matches(stored) or self._origin.continues(stored)
        # A plan that the user has changed is no longer what was asked for.
        return self if is_known or not self._is_as_planned() else self._origin.plan_for(stored) or self

    def _is_as_planned(self) -> bool:
        return self._origin is not None and self.fingerprint.matches(
            self._origin.planned.fingerprint._asdict()
        )

    def run(self, *, checkpoint: files.PathLike | None = None, progress: Reporter = True) -> FitResult:
        """Fit the medium.

        Args:
            checkpoint: A file that is written at every step, and resumed if it exists.
            progress: Whether to show a meter, or a function of each new row of the history.

        Returns:
            The fitted medium, with its history and its verdict.

        Raises:
            ValueError: If the checkpoint is that of another fit.
            SolveError: If a solve fails where no shorter step helps. Its `solution` is the result so far.
        """
        if (plan := self.resuming(checkpoint)) is not self:
            return plan.run(checkpoint=checkpoint, progress=progress)
        optimiser = self.optimiser(self)
        origin = self._origin
        of_plan = begun = None
        if checkpoint is not None and origin is not None and self._is_as_planned():
            of_plan = arrays_of(origin.digest, origin.choices, self.grid)
            if (
                origin.earlier
                and os.path.exists(checkpoint)
                and origin.continues(stored := files.load(checkpoint, "checkpoint"))
            ):
                begun = carried_over(stored, origin.earlier[1], self, optimiser.stages)
        return run_fit(optimiser, checkpoint=checkpoint, progress=progress, of_plan=of_plan, begun=begun)


class Origin(NamedTuple):
    """Where a plan came from, by which it knows the checkpoints of the same command."""

    # Of the data and the options.
    digest: str
    choices: Choices
    # The plan before any change by the user.
    planned: FitPlan
    # Takes a checkpoint's arrays, and gives the plan for it if it has the same data and options.
    plan_for: Callable[[Arrays], FitPlan | None]
    # If it goes on from the medium of a checkpoint with another plan: that one's identity, and its grid.
    earlier: tuple[str, Grid] | None = None

    def continues(self, stored: Arrays) -> bool:
        return self.earlier is not None and self.earlier[0] == str(stored["identity"])


def in_users_terms(plan: FitPlan, request: Request) -> FitPlan:
    """Add to a plan the quantity to show and the layer to hold fixed, which the request states."""
    fixed = plan.fixed
    if (depth := request.fixed_above) is not None:
        above = samples_of(plan.grid)[..., -1] < depth - 1e-9 * plan.grid.spacing[-1]
        if above.all() or not np.isfinite(depth):
            raise ValueError(f"`fixed_above={depth:g}` would hold the whole medium.")
        fixed = above if fixed is None else above | fixed
    return dataclasses.replace(plan, fixed=fixed, quantity=request.quantity, speed=request.speed)


def with_notes(plan: FitPlan, *notes: str) -> FitPlan:
    return dataclasses.replace(plan, notes=(*plan.notes, *notes))
