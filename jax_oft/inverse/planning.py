"""From measurements to a fit that is ready to run."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jax_oft.arrays import all_positive
from jax_oft.files import PathLike
from jax_oft.inverse.experiment import Experiment, Measurements
from jax_oft.inverse.fit import FitResult, fit
from jax_oft.inverse.layout import find_extent, plan_grid, plan_stages, resolved
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.preparation import prepared
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.solve import require_memory
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.boundary_names import boundary_named
from jax_oft.space.grid import Grid
from jax_oft.space.media import as_polarisation

_RTOL = 1e-4
# Measured data have a floor of noise. A stage ends once five steps gain less than this share.
_STAGNATION = 0.04
_DOUBTFUL_MISFIT = 0.06


@dataclasses.dataclass(frozen=True)
class FitPlan:
    """The arguments of `fit` that were chosen. Print it to see them, and `run` it."""

    loss: Loss
    start: np.ndarray
    stages: list[list[int]]
    steps: int
    bounds: tuple[Any, Any]
    fixed: np.ndarray | None = None
    # What was assumed, and what to try if the fit is poor.
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def grid(self) -> Grid:
        return self.loss.grid

    def __str__(self) -> str:
        return (
            f"Grid: {' × '.join(map(str, self.grid.shape))} samples, {max(self.grid.spacing):.3g} apart. "
            f"Stages, by frequency number: {[[n + 1 for n in stage] for stage in self.stages]}"
        ) + "".join(f"\n{note}" for note in self.notes)

    def run(
        self, *, checkpoint: PathLike | None = None, progress: bool | Callable[[np.void], None] = True
    ) -> FitResult:
        result = fit(
            self.loss,
            self.start,
            stages=self.stages,
            steps=self.steps,
            tolerance=_STAGNATION,
            bounds=self.bounds,
            fixed=self.fixed,
            checkpoint=checkpoint,
            progress=progress,
        )
        if self.doubts and result.misfit > _DOUBTFUL_MISFIT:
            warnings.warn(
                f"The fit is poor (misfit {result.misfit:.2g}). {' '.join(self.doubts)}", stacklevel=2
            )
        return result


def _grid(experiment: Experiment, extent: Any, spacing: float | None, start: Any, index: float) -> Grid:
    if extent is None and (start is not None or not experiment.scattered):
        raise ValueError("Give the region to image (--extent).")
    box = find_extent(experiment, index) if extent is None else np.asarray(extent, float)
    grid = plan_grid(box, float(np.max(experiment.kappa)) * index, all_positive(spacing, "--spacing"))
    if start is None:
        return grid
    if start.ndim != len(box) or spacing is not None:
        raise ValueError(
            f"--start must be {len(box)}D, and its shape sets the spacing, so leave out --spacing."
        )
    return Grid(
        start.shape, ((box[:, 1] - box[:, 0]) / (np.array(start.shape) - 1)).tolist(), box[:, 0].tolist()
    )


def _stages(
    experiment: Experiment, grid: Grid, index: float, frequencies: Sequence[int] | None
) -> tuple[Experiment, list[list[int]]]:
    """The experiment at the frequencies that the grid resolves, and the stages through them."""
    kappa = np.asarray(experiment.kappa)
    usable = resolved(kappa * index, grid)
    if not len(usable):
        raise ValueError("The grid is too coarse for every frequency. Give a smaller --spacing or --extent.")
    if len(usable) < len(kappa):
        warnings.warn(
            f"The grid is too coarse for the {len(kappa) - len(usable)} highest frequencies, "
            "which are left out. A smaller --spacing or --extent takes them in.",
            stacklevel=3,
        )
    if frequencies is None:
        return experiment.select(usable.tolist()), plan_stages(kappa[usable])
    chosen = [n - 1 for n in frequencies]
    if not 0 <= min(chosen) <= max(chosen) < len(usable):
        raise ValueError(
            f"--frequencies counts from 1 to {len(usable)}, the number of usable frequencies, "
            f"not {frequencies}."
        )
    return experiment.select(usable.tolist()), [[n] for n in chosen] + [chosen] * (len(chosen) > 1)


def _polarisation(stated: str | None, given: str | None) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """The one to use, with a note and a doubt where they are due."""
    chosen = as_polarisation(given or (stated if stated in ("tm", "te") else "tm"))
    if stated in ("tm", "te") and chosen != stated:
        warnings.warn(f"The file says {stated.upper()}, but --polarisation {chosen} is used.", stacklevel=3)
    if given is None and stated == "unstated":
        doubt = "The file does not state its polarisation: try --polarisation te."
        return chosen, ("Polarisation: TM is assumed, as the file does not say (--polarisation)",), (doubt,)
    return chosen, (f"Polarisation: {chosen.upper()}",) * bool(given or stated), ()


def plan_fit(
    measured: Measurements,
    *,
    extent: Any = None,
    spacing: float | None = None,
    frequencies: Sequence[int] | None = None,
    steps: int = 20,
    tv: float = 1e-3,
    robust: float | None = None,
    lossless: bool = False,
    min_m: float | None = None,
    max_m: float | None = None,
    unknown_amplitudes: bool = False,
    conjugate: bool = False,
    background: float | None = None,
    start: Any = None,
    boundary: str | None = None,
    polarisation: str | None = None,
) -> FitPlan:
    """Set up what `jax-oft fit` does, whose options these are: outliers, region, grid and stages."""
    around = measured.background if background is None else all_positive(background, "--background")
    boundary = boundary or ("pml" if around is None else "free")
    if around is None and start is None:
        raise ValueError(
            "The data come from a medium with no uniform background. Give a starting medium (--start), "
            "or --background."
        )
    free = boundary.lower().startswith("free") and around is not None
    experiment = prepared(measured, conjugate, around if free else None, unknown_amplitudes)
    index = float(np.sqrt(np.max(np.abs(np.asarray(start if around is None else around)))))
    grid = _grid(experiment, measured.extent if extent is None else extent, spacing, start, index)
    experiment, stages = _stages(experiment, grid, index, frequencies)

    require_memory(Helmholtz(grid, 0.0, 1.0), 4 * experiment.data[..., 0].size, 16)
    m = np.full(grid.shape, around) if start is None else start
    m = np.real(m) if lossless else m + 0j
    lowest = float(np.min(experiment.kappa))
    sides = FreeSpace(around) if free and around is not None else boundary_named(boundary, grid, m, lowest)
    if experiment.scattered and not isinstance(sides, FreeSpace):
        raise ValueError("Scattered-field data need --boundary free.")
    polarisation, notes, doubts = _polarisation(measured.polarisation, polarisation)
    # In free space the density outside is that of the edges, so they stay the background's.
    rim = ~np.pad(np.ones(np.subtract(grid.shape, 2), bool), 1) if polarisation == "te" and free else None
    loss = Loss(
        experiment,
        grid,
        sides,
        penalties=[TotalVariation(tv)],
        unknown_amplitudes=unknown_amplitudes,
        robust=robust,
        polarisation=polarisation,
        method=Resolvent(_RTOL if experiment.scattered else _RTOL / 10),
    )
    return FitPlan(
        loss, m, stages, steps, (measured.least_m if min_m is None else min_m, max_m), rim, notes, doubts
    )
