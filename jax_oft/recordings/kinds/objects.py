"""An object that is small beside the space around it, as in microwave imaging."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import ArrayLike

from jax_oft.arrays.constants import to_device
from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss, Penalty
from jax_oft.inverse.parameters import Conductor, greatest_m
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.task import alone_then_together
from jax_oft.methods.direct import Direct
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import (
    antennas_of,
    chosen_frequencies,
    find_extent,
    plan_grid,
    plan_stages,
    resolved,
    rim,
    samples_of,
    spanning,
    warn_of_unresolved,
)
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.priors import NoisePrior
from jax_oft.recordings.request import Request
from jax_oft.solvers.footprint import require_memory
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.boundary_names import boundary_named
from jax_oft.space.grid import Grid
from jax_oft.space.regrid import regrid
from jax_oft.space.sources import Source

# The solves' tolerance on scattered fields. A total field hides its object, so it gets a tenth of this.
_RTOL = 1e-4
# Factors in single precision reach this in one step.
_FACTORED_RTOL = 1e-3
# Up to this many samples a side, a 2D grid with many sources is fastest by its factors.
_WIDEST_FACTORED = 128
# The weights of total variation, which keep edges sharp without rounding a small object.
_DIELECTRIC_TV = 1e-3
_METAL_TV = 1e-2
# The greatest `Conductor.order`. The skin is then about half a pixel deep, and the grid can show no less.
_OPAQUE = 3.0
_STEPS = 20
# A stage ends once five steps gain less than this share. A conductor's outline goes on moving for longer.
_DIELECTRIC_TOLERANCE = 0.04
_METAL_TOLERANCE = 0.02


def region_of_object(recording: Recording, request: Request) -> np.ndarray:
    """The extent, or else where the scattered field comes from."""
    if request.extent is not None:
        return request.extent
    if request.start is not None:
        raise ValueError("Give the region that --start spans (--extent).")
    if recording.scattered is None:
        raise ValueError("Give the region to image (--extent).")
    return find_extent(recording.scattered, _outer_index(request))


def _outer_index(request: Request) -> float:
    return request.greatest_index if request.background is None else abs(request.background) ** 0.5


def _region_of_metal(recording: Recording, request: Request) -> np.ndarray:
    """Metal needs fine pixels, so a file's bound on the region is narrowed to where the data focus."""
    region = region_of_object(recording, request)
    if request.own_extent or recording.scattered is None:
        return region
    try:
        found = find_extent(recording.scattered, _outer_index(request))
    except ValueError:
        return region
    shared = np.c_[np.maximum(found[:, 0], region[:, 0]), np.minimum(found[:, 1], region[:, 1])]
    return shared if (np.diff(shared) > 0).all() else region


def _grid_and_start(region: np.ndarray, wavenumber: float, request: Request) -> tuple[Grid, np.ndarray]:
    grid = plan_grid(region, wavenumber, request.spacing)
    if request.start is None:
        m = np.full(grid.shape, request.background)
    elif request.spacing is None:
        grid, m = spanning(region, request.start.shape), request.start
    else:
        m = np.asarray(regrid(request.start, spanning(region, request.start.shape), grid))
    return grid, np.real(m) if request.lossless else m + 0j


def _stages(experiment: Experiment, grid: Grid, request: Request) -> tuple[Experiment, list[list[int]]]:
    """The experiment at the frequencies that the grid resolves, and the stages through them."""
    kappa = np.asarray(experiment.kappa)
    usable = resolved(kappa * _outer_index(request), grid)
    warn_of_unresolved(len(usable), len(kappa), "--spacing or --extent")
    if request.frequencies is None:
        stages = plan_stages(kappa[usable])
    else:
        stages = alone_then_together(chosen_frequencies(request.frequencies, len(usable)))
    return experiment.select(usable.tolist()), stages


def _conductor(loss: Loss, real: ArrayLike, order: ArrayLike) -> Conductor:
    return Conductor(*to_device([np.asarray(x, loss.experiment.kappa.dtype) for x in (real, order)]))


def _candidate(recording: Recording, request: Request, *, metal: bool) -> FitPlan:
    """Pixels that are linear in m, or for metal a conductivity, which needs a hundred times their steps."""
    total = recording.scattered is None or recording.unknown_amplitudes
    experiment = recording.experiment if total or recording.scattered is None else recording.scattered
    region = _region_of_metal(recording, request) if metal else region_of_object(recording, request)
    kappa = np.asarray(experiment.kappa)
    grid, start = _grid_and_start(region, float(kappa.max()) * _outer_index(request), request)
    experiment, stages = _stages(experiment, grid, request)
    require_memory(Helmholtz(grid, 0.0, 1.0), 4 * math.prod(experiment.data.shape[:2]), 16)

    default_tv = _METAL_TV if metal else _DIELECTRIC_TV
    penalties: list[Penalty] = [TotalVariation(default_tv if request.tv is None else request.tv)]
    if request.in_free_space and request.background is not None:
        boundary = FreeSpace(request.background)
        if request.tv is None and not metal:
            penalties.append(NoisePrior(jnp.zeros(()), complex(request.background)))
    else:
        boundary = boundary_named(request.boundary or "pml", grid, start, float(kappa.min()))
    if experiment.scattered and not isinstance(boundary, FreeSpace):
        raise ValueError("Scattered-field data need --boundary free.")
    method = Resolvent(_RTOL if experiment.scattered else _RTOL / 10)
    if grid.ndim == 2 and experiment.scattered and max(grid.shape) <= _WIDEST_FACTORED:
        method, (experiment, start) = Direct(_FACTORED_RTOL), to_single((experiment, start))
    loss = Loss(
        experiment,
        grid,
        boundary,
        penalties=penalties,
        unknown_amplitudes=recording.unknown_amplitudes,
        robust=request.robust,
        polarisation=request.polarisation,
        method=method,
    )
    bounds, notes = request.bounds(), ()
    if metal:
        (lower, upper), most = bounds, greatest_m(loss)
        start = _conductor(loss, np.real(start), np.zeros(grid.shape))
        bounds = _conductor(loss, lower or 0, 0), _conductor(loss, min(upper or most, most), _OPAQUE)
        notes = (
            "The object scatters as metal does, so its conductivity is fitted. m is for the lowest frequency",
        )
    return FitPlan(
        loss=loss,
        start=start,
        stages=stages,
        steps=request.steps or _STEPS,
        bounds=bounds,
        # In free space the density outside is that of the edges, so in TE they stay the background's.
        fixed=rim(grid.shape) if request.polarisation == "te" and request.in_free_space else None,
        notes=notes,
        tolerance=_METAL_TOLERANCE if metal else _DIELECTRIC_TOLERANCE,
    )


def _born_contrast(loss: Loss, background: float) -> complex:
    """The peak of the data sent back at the lowest frequency, scaled to explain them by single scattering."""
    experiment, box = loss.experiment, np.array([np.asarray(x)[[0, -1]] for x in loss.grid.axes])
    f, ndim = int(np.argmin(experiment.kappa)), loss.grid.ndim
    kappa, weights = float(experiment.kappa[f]), np.asarray(experiment.weights[f])
    k = kappa * background**0.5
    grid = plan_grid(box, k, max(np.pi / 4 / k, np.ptp(box, axis=1).max() / (96 if ndim == 2 else 16)) / 2)
    points = samples_of(grid).reshape(-1, ndim)

    def fields(antennas: np.ndarray) -> np.ndarray:
        r = np.maximum(np.linalg.norm(antennas[:, None] - points, axis=-1), grid.spacing[0] / 2)
        return -(kappa**2) * (
            0.25j * scipy.special.hankel1(0, k * r) if ndim == 2 else np.exp(1j * k * r) / (4 * np.pi * r)
        )

    assert isinstance(experiment.sources, Source)
    antennas, count = antennas_of(experiment), len(experiment.receivers)
    emitters = experiment.sources.points if len(antennas) > count else experiment.sources.waves
    directions = np.asarray(emitters.vectors).reshape(-1, ndim)
    incident = fields(antennas[:-count]) if len(antennas) > count else np.exp(1j * k * directions @ points.T)
    incident, back = (
        incident * np.asarray(emitters.amplitudes).reshape(-1, 1),
        -fields(antennas[-count:]) * grid.cell_volume,
    )
    image = np.sum(incident.conj() * ((weights * np.asarray(experiment.data[f])) @ back.conj()), 0)
    scale = np.sum(np.abs(image) ** 2) / np.sum(weights * np.abs((incident * image) @ back.T) ** 2)
    return complex(scale * image[np.abs(image).argmax()])


def _is_metal(loss: Loss, background: float) -> bool:
    """A dielectric delays the wave, so its contrast has a phase under 90°. A conductor expels it."""
    sources = loss.experiment.sources
    single = (
        isinstance(sources, Source)
        and sources.points.amplitudes.size + sources.waves.amplitudes.size == loss.experiment.data.shape[1]
    )
    if not (single and loss.experiment.scattered and loss.grid.ndim > 1 and loss.polarisation == "tm"):
        return False
    contrast = _born_contrast(loss, background) / background
    return bool(abs(contrast) > 0.3 and 90 < np.degrees(np.angle(contrast)) < 165)


def _plan(recording: Recording, request: Request) -> FitPlan:
    dielectric, background = _candidate(recording, request, metal=False), complex(request.background or 1)
    may_be_metal = (
        request.in_free_space and request.start is None and not request.lossless and not background.imag
    )
    if may_be_metal and _is_metal(dielectric.loss, background.real):
        return _candidate(recording, request, metal=True)
    return dielectric


KIND = Kind(suits=lambda recording, request: True, plan=_plan)
