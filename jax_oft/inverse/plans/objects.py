"""A plan for an object that is small beside the space around it, from its scattered field."""

import warnings
from collections.abc import Sequence

import numpy as np

from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.plans.layout import (
    chosen_frequencies,
    find_extent,
    plan_grid,
    plan_stages,
    resolved,
    spanning,
)
from jax_oft.inverse.plans.plan import FitPlan, Request
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.footprint import require_memory
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.boundary_names import boundary_named
from jax_oft.space.grid import Grid
from jax_oft.space.regrid import regrid

_RTOL, _TV, _STEPS = 1e-4, 1e-3, 20


def _grid(experiment: Experiment, request: Request, index: float) -> tuple[Grid, np.ndarray | None]:
    """With the start on it."""
    extent, start = request.extent, request.start
    if extent is None and (start is not None or not experiment.scattered):
        raise ValueError("Give the region to image (--extent).")
    box = find_extent(experiment, index) if extent is None else extent
    grid = plan_grid(box, float(np.max(experiment.kappa)) * index, request.spacing)
    if start is None:
        return grid, None
    own = spanning(box, start.shape)
    return (own, start) if request.spacing is None else (grid, np.asarray(regrid(start, own, grid)))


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
    chosen = chosen_frequencies(frequencies, len(usable))
    return experiment.select(usable.tolist()), [[n] for n in chosen] + [chosen] * (len(chosen) > 1)


def is_free(request: Request) -> bool:
    return request.background is not None and (request.boundary or "free").lower().startswith("free")


def plan_object(experiment: Experiment, request: Request) -> FitPlan:
    """Pixels that are linear in m. Checkpoints of release 0.1 belong to these plans, which must stay."""
    around, free = request.background, is_free(request)
    index = float(np.sqrt(np.max(np.abs(np.asarray(request.start if around is None else around)))))
    grid, start = _grid(experiment, request, index)
    experiment, stages = _stages(experiment, grid, index, request.frequencies)

    require_memory(Helmholtz(grid, 0.0, 1.0), 4 * experiment.data[..., 0].size, 16)
    m = np.full(grid.shape, around) if start is None else start
    m = np.real(m) if request.lossless else m + 0j
    lowest, name = float(np.min(experiment.kappa)), request.boundary or "pml"
    sides = FreeSpace(around) if free and around is not None else boundary_named(name, grid, m, lowest)
    if experiment.scattered and not isinstance(sides, FreeSpace):
        raise ValueError("Scattered-field data need --boundary free.")
    # In free space the density outside is that of the edges, so they stay the background's.
    rim = (
        ~np.pad(np.ones(np.subtract(grid.shape, 2), bool), 1)
        if request.polarisation == "te" and free
        else None
    )
    loss = Loss(
        experiment,
        grid,
        sides,
        penalties=[TotalVariation(_TV if request.tv is None else request.tv)],
        unknown_amplitudes=request.unknown_amplitudes,
        robust=request.robust,
        polarisation=request.polarisation,
        method=Resolvent(_RTOL if experiment.scattered else _RTOL / 10),
    )
    return FitPlan(loss, m, stages, request.steps or _STEPS, request.bounds(), rim)
