"""An object that is small beside the space around it, as in microwave imaging."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jax_oft.arrays.constants import to_device
from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import Experiment, lowest_kappa
from jax_oft.inverse.loss import Loss, Penalty
from jax_oft.inverse.parameters import Conductor, DispersiveBackground, Immersed, greatest_m
from jax_oft.inverse.penalties import Tikhonov, TotalVariation
from jax_oft.inverse.plan import alone_then_together
from jax_oft.inverse.verdict.checks import Unsuited
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.boundary_names import boundary_named
from jax_oft.model.grid import Grid
from jax_oft.model.problem import Helmholtz
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import (
    chosen_frequencies,
    find_extent,
    plan_grid,
    plan_stages,
    resolved,
    rim,
    spanning,
    start_on,
    warn_of_unresolved,
)
from jax_oft.recordings.kinds.kind import POLARISATION, TIME_CONVENTION, Kind, Question, oriented
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.priors import NoisePrior
from jax_oft.recordings.request import Request
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.systems.discretise import require_memory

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
_DOUBTS = (
    "Likely causes: wrong positions or units, {}an object beyond `extent`, too strong an object for the "
    "lowest frequency, metal in TE, or too few `steps`."
)
_MATERIAL = Question(
    "material",
    "Material",
    {"dielectric": "a dielectric", "conductor": "a conductor"},
    "`material`",
    settled_below=0.1,
)


def region_of_object(recording: Recording, request: Request) -> np.ndarray:
    """Give the extent, or else where the scattered field comes from."""
    if request.extent is not None:
        return request.extent
    if request.start is not None:
        raise ValueError("Give the region that `start` spans (`extent`).")
    if recording.scattered is None:
        raise ValueError("Give the region to image (`extent`).")
    return find_extent(oriented(recording.scattered, recording, request), request.outer_index)


def _region_of_metal(recording: Recording, request: Request) -> np.ndarray:
    """Choose the region in which a metal object is sought.

    Metal needs fine pixels, so a file's bound on the region is narrowed to where the data focus.
    """
    region = region_of_object(recording, request)
    if request.own_extent or recording.scattered is None:
        return region
    try:
        found = find_extent(oriented(recording.scattered, recording, request), request.outer_index)
    except Unsuited:
        return region
    shared = np.c_[np.maximum(found[:, 0], region[:, 0]), np.minimum(found[:, 1], region[:, 1])]
    return shared if (np.diff(shared) > 0).all() else region


def _grid_and_start(region: np.ndarray, wavenumber: float, request: Request) -> tuple[Grid, np.ndarray]:
    grid = plan_grid(region, wavenumber, request.spacing)
    if request.start is not None and request.spacing is None:
        grid = spanning(region, request.start.shape)
    m = start_on(grid, region, request)
    return grid, np.real(m) if request.lossless else m + 0j


def _stages(experiment: Experiment, grid: Grid, request: Request) -> tuple[Experiment, list[list[int]]]:
    """Give the experiment at the frequencies that the grid resolves, and the stages through them."""
    kappa = np.asarray(experiment.kappa)
    usable = resolved(kappa * request.outer_index, grid)
    warn_of_unresolved(len(usable), len(kappa), "`spacing` or `extent`")
    if request.frequencies is None:
        stages = plan_stages(kappa[usable])
    else:
        stages = alone_then_together(chosen_frequencies(request.frequencies, len(usable)))
    return experiment.select(usable.tolist()), stages


def _conductor(loss: Loss, real: ArrayLike, order: ArrayLike) -> Conductor:
    return Conductor(*to_device([np.asarray(x, loss.experiment.kappa.dtype) for x in (real, order)]))


def _immersed(
    loss: Loss, start: PyTree, background: DispersiveBackground, bounds: PyTree
) -> tuple[Immersed, tuple[Immersed, Immersed]]:
    """Give the start and the bounds for an object in a background.

    Within the bounds, m stays positive, passive and resolved at every frequency.
    """
    lowest = lowest_kappa(loss.experiment)
    kappa, m = (
        np.array(x)[np.array(background.kappa) >= lowest * (1 - 1e-6)]
        for x in (background.kappa, background.m)
    )
    real = np.real(m)
    imaginary = np.imag(m)
    own = DispersiveBackground(tuple(kappa.tolist()), tuple(m.tolist()))
    most = greatest_m(loss)
    start = start + (own.m[0] - background.m[0])
    lower = complex(
        bounds[0] or np.max(real[0] - real),
        np.max(imaginary[0] - imaginary * kappa / kappa[0]) + 1e-3 * imaginary[0],
    )
    upper = complex(min(bounds[1] or most, most), np.inf)
    start, lower, upper = (
        Immersed(to_device(np.asarray(x, start.dtype)), own) for x in (start, lower, upper)
    )
    return start, (lower, upper)


def _spare(stages: list[list[int]]) -> list[list[int]]:
    """Give the lowest and the highest frequency that the stages skip. The indices rise with the frequency."""
    used = set(stages[-1])
    skipped = [f for f in range(min(used), max(used)) if f not in used]
    return [[f] for f in sorted({*skipped[:1], *skipped[-1:]})]


def _plan(recording: Recording, request: Request) -> FitPlan:
    """Plan the fit of an object in free space.

    Its pixels are linear in m. For metal they are a conductivity, which needs a hundred times as many steps.
    """
    metal = request.material == "conductor"
    experiment = recording.experiment
    if recording.scattered is not None and not recording.unknown_amplitudes:
        experiment = recording.scattered
    experiment = oriented(experiment, recording, request)
    if metal and (request.polarisation == "te" or request.lossless):
        raise Unsuited(
            "A conductor is fitted in TM only, and has loss. Leave out `material`, or the option against it."
        )
    region = _region_of_metal(recording, request) if metal else region_of_object(recording, request)
    kappa = np.asarray(experiment.kappa)
    grid, start = _grid_and_start(region, float(kappa.max()) * request.outer_index, request)
    experiment, stages = _stages(experiment, grid, request)
    require_memory(Helmholtz(grid, 0.0, 1.0), 4 * math.prod(experiment.data.shape[:2]), 16)

    default_tv = _METAL_TV if metal else _DIELECTRIC_TV
    penalties: list[Penalty] = [TotalVariation(default_tv if request.tv is None else request.tv)]
    if request.smoothing:
        penalties.append(Tikhonov(request.smoothing, to_single(np.real(start))))
    if request.in_free_space and request.background is not None:
        boundary = FreeSpace(request.background_at(experiment.kappa))
        if request.tv is None and not metal:
            penalties.append(NoisePrior(jnp.zeros(()), complex(request.background)))
    else:
        boundary = boundary_named(request.boundary or "pml", grid, start, float(kappa.min()))
    if experiment.scattered and not isinstance(boundary, FreeSpace):
        raise ValueError("Scattered-field data need `boundary='free'`.")
    method = Resolvent(_RTOL if experiment.scattered else _RTOL / 10)
    if grid.ndim == 2 and experiment.scattered and max(grid.shape) <= _WIDEST_FACTORED:
        method = Direct(_FACTORED_RTOL)
        experiment, start = to_single((experiment, start))
    loss = Loss(
        experiment,
        grid,
        boundary,
        penalties=penalties,
        unknown_amplitudes=recording.unknown_amplitudes,
        robust=request.robust,
        polarisation=request.polarisation or "tm",
        method=method,
    )
    bounds = request.bounds()
    notes = ()
    if metal:
        lower, upper = bounds
        most = greatest_m(loss)
        start = _conductor(loss, np.real(start), np.zeros(grid.shape))
        bounds = _conductor(loss, lower or 0, 0), _conductor(loss, min(upper or most, most), _OPAQUE)
        notes = (
            "The object is taken as metal, so its conductivity is fitted. m is for the lowest frequency",
        )
    elif request.dispersive_background is not None:
        start, bounds = _immersed(loss, start, request.dispersive_background, bounds)
        notes = (
            "The background differs by frequency. The object differs from it by a permittivity and a "
            "conductivity, and m is for the lowest frequency",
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
        doubts=(
            _DOUBTS.format(
                "" if loss.unknown_amplitudes else "uncalibrated sources (`unknown_amplitudes`), "
            ),
        ),
        tolerance=_METAL_TOLERANCE if metal else _DIELECTRIC_TOLERANCE,
        spare=_spare(stages),
    )


def _questions(recording: Recording, request: Request) -> list[Question]:
    questions = [] if recording.convention_known else [TIME_CONVENTION]
    if recording.scattered is None:
        return questions
    if (
        request.start is None
        and request.dispersive_background is None
        and not request.lossless
        and recording.experiment.receivers.shape[1] > 1
    ):
        questions.append(_MATERIAL)
    return [*questions, POLARISATION] if recording.polarised else questions


KIND = Kind(plan=_plan, questions=_questions)
