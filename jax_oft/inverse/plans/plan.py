"""What a user asked of a fit, and what a planner made of it."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jax_oft import files
from jax_oft.inverse.fit import FitResult, fingerprint_of, fit
from jax_oft.inverse.loss import Loss, sampled
from jax_oft.space.grid import Grid

_DOUBTFUL_MISFIT = 0.06


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `plan_fit`, checked, with `start` as m."""

    extent: np.ndarray | None
    spacing: float | None
    frequencies: Sequence[int] | None
    band: tuple[float, float] | None
    steps: int | None
    tv: float | None
    robust: float | None
    lossless: bool
    min_m: float | None
    max_m: float | None
    unknown_amplitudes: bool
    conjugate: bool
    background: complex | float | None
    start: np.ndarray | None
    boundary: str | None
    polarisation: str
    # Whether `extent` is the user's, rather than a file's bound on where the object can be.
    own_extent: bool

    def bounds(self, lower: Any = None, upper: Any = None) -> tuple[Any, Any]:
        return lower if self.min_m is None else self.min_m, upper if self.max_m is None else self.max_m


@dataclasses.dataclass(frozen=True)
class FitPlan:
    """The arguments of `fit` that were chosen. Print it to see them, and `run` it."""

    loss: Loss
    start: Any
    stages: Sequence[Sequence[int] | Loss]
    steps: int
    bounds: tuple[Any, Any]
    fixed: np.ndarray | None = None
    # What was chosen or assumed, and what to try if the fit is poor.
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    illumination: bool = False
    # Measured data have a floor of noise. A stage ends once five steps gain less than this share.
    tolerance: float = 0.04
    quantity: str = "m"
    speed: float | None = None
    # Builds the plan that release 0.1 made of the same request, to which its checkpoints belong.
    _earlier: Callable[[], "FitPlan"] | None = None

    @property
    def grid(self) -> Grid:
        return self.loss.grid

    def values(self, m: Any = None) -> np.ndarray:
        """m, or by default the start, in the user's `quantity`. Speeds leave out any loss."""
        m = np.asarray(sampled(self.start, self.grid).m if m is None else m)
        if self.quantity == "speed":
            with np.errstate(divide="ignore"):
                return self.speed / np.sqrt(m + 0j).real
        return np.sqrt(m) if self.quantity == "index" else m

    def __str__(self) -> str:
        def words(stage: Sequence[int] | Loss) -> str:
            own, chosen = (stage, slice(None)) if isinstance(stage, Loss) else (self.loss, list(stage))
            kappa = np.asarray(own.experiment.kappa)[chosen]
            numbers = kappa * self.speed / (2 * np.pi) if self.speed else kappa
            coarse = f" ({max(own.grid.spacing):.3g} apart)" * (own.grid != self.grid)
            return " + ".join(f"{x:.3g}" for x in numbers) + coarse

        return (
            f"Grid: {' × '.join(map(str, self.grid.shape))} samples, {max(self.grid.spacing):.3g} apart. "
            f"Stages, by {'frequency in Hz' if self.speed else 'kappa'}: {', '.join(map(words, self.stages))}"
        ) + "".join(f"\n{note}" for note in self.notes)

    def _owns(self, stored: dict[str, np.ndarray]) -> bool:
        return fingerprint_of(self.loss, self.start, self.stages, self.bounds, self.fixed).matches(stored)

    def resuming(self, checkpoint: files.PathLike | None) -> "FitPlan":
        """This plan, or the one of an earlier release if `checkpoint` was begun with that."""
        if checkpoint is None or self._earlier is None or not os.path.exists(checkpoint):
            return self
        if self._owns(stored := files.load(checkpoint, "checkpoint")):
            return self
        try:
            earlier = self._earlier()
            return earlier if earlier._owns(stored) else self
        except ValueError:
            # That release refused this request, so the checkpoint is another fit's, as `run` will say.
            return self

    def run(
        self, *, checkpoint: files.PathLike | None = None, progress: bool | Callable[[np.void], None] = True
    ) -> FitResult:
        result = fit(
            self.loss,
            self.start,
            stages=self.stages,
            steps=self.steps,
            tolerance=self.tolerance,
            bounds=self.bounds,
            fixed=self.fixed,
            illumination=self.illumination,
            checkpoint=checkpoint,
            progress=progress,
        )
        if self.doubts and result.misfit > _DOUBTFUL_MISFIT:
            warnings.warn(
                f"The fit is poor (misfit {result.misfit:.2g}). {' '.join(self.doubts)}", stacklevel=2
            )
        return result
