"""What surveys and rings share: stations that stand on the grid, and one frequency after another."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jax_oft.arrays.constants import to_host
from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss, Penalty
from jax_oft.inverse.penalties import Tikhonov, TotalVariation
from jax_oft.inverse.verdict.checks import WithinBounds
from jax_oft.model.boundaries import PML, Sides
from jax_oft.model.grid import Grid
from jax_oft.model.media.quantities import FASTEST_SOUND
from jax_oft.model.problem import Helmholtz
from jax_oft.model.regrid import band_limited
from jax_oft.model.sources import PointSource, Source
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import (
    SURVEY_POINTS,
    chosen_frequencies,
    grid_over,
    highest_wavenumber,
    on_surface,
    outside_ring,
    spanning,
    start_on,
    stations_of,
    warn_of_unresolved,
)
from jax_oft.recordings.kinds.kind import TIME_CONVENTION, Question, oriented
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request
from jax_oft.recordings.starts.arrivals import Clock
from jax_oft.recordings.starts.loss import absorption_of, shows_loss, with_uniform_loss
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.systems.discretise import require_memory

# A frequency with fewer points per shortest wavelength of the start is left out.
_FEWEST_POINTS = 4.0
# The coarsest grid of a stage keeps this many samples on its shortest side, and the result's this many.
_FEWEST_STAGE_SAMPLES = 24
_FEWEST_SAMPLES = 16
# Within this many cells of a source the field depends on the grid.
_NEAR_SOURCE = 12
# A stage takes about this many sources. More than that add little but time.
_SOURCES = 64
# With few frequencies the highest is repeated with other sources, up to this many stages in all.
_MOST_REPEATS = 4
_STEPS = 20
# Those of each stage where a frequency is repeated.
_REPEATED_STEPS = 11
# A stage ends once five steps gain less than this share.
_TOLERANCE = 0.01
# This layer returns about a thousandth, which is below the stencil's own error.
OPEN = PML(12)
# From this weight of the penalty on, noise matters, and a last stage averages it over all frequencies.
_NOISY = 0.1
_DOUBTS = (
    "Likely causes: a start that is more than half a cycle off at the lowest frequency (lower `band`, or "
    "improve `start`), wrong positions or clocks, gains that differ between receivers, waves that are not "
    "acoustic, more noise than signal, or too few `steps`."
)
# A held-out misfit below this is within the stencil's own error, so other physics has nothing to explain.
EXPLAINED = 0.003
_SPREADING = Question(
    "spreading",
    "Spreading",
    {"2d": "that of a line source", "3d": "that of a point source"},
    "`spreading`",
    settled_below=EXPLAINED,
)


class Space(NamedTuple):
    """The result's grid, and the box from wall to wall that a coarser grid has to fill."""

    grid: Grid
    box: np.ndarray
    sides: Sides


def wanted_spacing(box: np.ndarray, kappa: ArrayLike, request: Request) -> float:
    highest = min(np.max(np.asarray(kappa)), highest_wavenumber(box, request))
    resolving = 2 * np.pi / (SURVEY_POINTS * request.greatest_index * highest)
    return min(resolving, np.ptp(box, axis=1).min() / _FEWEST_SAMPLES)


def grid_of_start(request: Request) -> Grid | None:
    """Give the grid of the user's start, if there is one."""
    if request.start is None:
        return None
    if request.extent is None:
        raise ValueError("Give the region that `start` spans (`extent`).")
    return spanning(request.extent, request.start.shape)


def space_over(box: np.ndarray, wanted: float, sides: Sides, request: Request) -> Space:
    """Lay a stage's grid over the box.

    Where it can, the grid shares samples with the start.
    """
    own = grid_of_start(request)
    if own is not None and wanted > min(own.spacing):
        shared = min(own.spacing) * math.floor(wanted / min(own.spacing) + 1e-9)
        wanted = shared if shared > 0.85 * wanted else wanted
    return Space(grid_over(box, request.spacing or wanted, sides), box, sides)


def _is_compact(grid: Grid) -> bool:
    return grid.ndim == 2 and max(grid.spacing) <= 1.01 * min(grid.spacing)


def _penalties(
    request: Request, start: np.ndarray, result_grid: Grid, grid: Grid, kappa: np.ndarray
) -> list[Penalty]:
    """Make a stage's penalties.

    Roughness is measured on the scale that the stage's waves resolve, so one weight serves all stages.
    """
    length = 2 * np.pi / (SURVEY_POINTS * request.greatest_index * kappa.max())
    reference = band_limited(start, result_grid, grid)
    # Each frequency is more evidence against the same prior.
    weight, length = np.array([(request.smoothing or 0) / len(kappa), length], np.real(reference).dtype)
    tikhonov = Tikhonov(weight, np.where(reference == 0, 1, reference), length)
    return [tikhonov, TotalVariation(request.tv, smoothing=0.1)] if request.tv else [tikhonov]


def _experiment(
    recording: Recording, request: Request, grid: Grid, experiment: Experiment, shots: np.ndarray
) -> Experiment:
    experiment = to_host(oriented(experiment, recording, request))
    assert isinstance(experiment.sources, Source)
    points = experiment.sources.points.reshape(experiment.data.shape[1:2])
    positions = points.vectors[shots, 0]
    compact = _is_compact(grid)
    offsets = np.linalg.norm(positions[:, None] - experiment.receivers, axis=-1)
    clear = offsets > min(_NEAR_SOURCE * max(grid.spacing), np.quantile(offsets, 0.3))
    data = experiment.data[:, shots]
    weights = np.where(clear, experiment.weights[:, shots], 0)
    if request.spreading == "3d":
        # A point source's waves are weaker than a line's by √offset. The weights keep the misfit
        # that of the data as they were recorded, whose noise is even.
        gain = np.where(clear, offsets / offsets.max(), 1)
        data = data * np.sqrt(gain)
        weights = weights / gain
    if compact and recording.unknown_amplitudes:
        data = (data / np.abs(data).max()).astype(np.complex64)
    kappa = np.asarray(experiment.kappa, np.float32 if compact else float)
    return Experiment(
        PointSource(positions, points.amplitudes[shots, 0]), experiment.receivers, kappa, data, weights
    )


def _loss(
    recording: Recording,
    request: Request,
    space: Space,
    grid: Grid,
    *,
    start: np.ndarray,
    experiment: Experiment,
    shots: np.ndarray,
) -> Loss:
    """Make a stage's loss.

    In 2D, the compact stencil's factors in single precision serve all sources at once.
    """
    experiment = _experiment(recording, request, grid, experiment, shots)
    compact = _is_compact(grid)
    kappa = np.asarray(experiment.kappa)
    timing = recording.timing
    penalties = _penalties(request, start, space.grid, grid, kappa)
    if timing is not None and timing.has_clock:
        penalties.append(Clock.of(timing, grid, float(kappa.mean()), request.speed or 1.0, kappa.dtype))
    return Loss(
        experiment,
        grid,
        space.sides,
        penalties=penalties,
        unknown_amplitudes=recording.unknown_amplitudes,
        robust=request.robust,
        polarisation=request.polarisation or "tm",
        laplacian="compact" if compact else "spectral",
        method=Direct(1e-3) if compact else Resolvent(1e-4),
        absorption=absorption_of(request, np.asarray(recording.experiment.kappa), kappa.dtype),
    )


def _start_on(grid: Grid, request: Request) -> np.ndarray:
    m = start_on(grid, request.extent, request)
    has_loss = np.imag(m).any() if request.loss is None else request.loss != "none"
    m = m + 0j if has_loss else np.real(m)
    return to_single(m) if _is_compact(grid) else m


def _coarsest(space: Space, points: float, fewest: float) -> Grid:
    """Give the grid, halved for as long as a frequency with these points per wavelength keeps the fewest."""
    grid = space.grid
    halvings = int(min(math.log2(points / fewest), math.log2(min(grid.shape) / _FEWEST_STAGE_SAMPLES)))
    return grid if halvings < 1 else grid_over(space.box, max(grid.spacing) * 2**halvings, space.sides)


def _spare_stages(
    recording: Recording, stages: list[Loss], loss_on: Callable[..., Loss], shots: np.ndarray
) -> list[Loss]:
    """Make spare stages between the frequencies of the planned ones.

    They are on the grid of the first or of the last stage, whose program they share.
    """
    if recording.spare is None:
        return []
    kappa = np.concatenate([np.asarray(stage.experiment.kappa) for stage in stages])
    within = [f for f, own in enumerate(np.asarray(recording.spare.kappa)) if kappa.min() < own < kappa.max()]
    grids = [stage.grid for stage in stages for _ in stage.experiment.kappa]
    lowest = grids[int(kappa.argmin())]
    highest = grids[int(kappa.argmax())]
    return [
        loss_on(highest if f else lowest, experiment=recording.spare.select([f]), shots=shots) for f in within
    ]


def _plan_from(
    start: np.ndarray, recording: Recording, request: Request, space: Space, *, ring: bool
) -> FitPlan:
    grid = space.grid
    kappa = np.asarray(recording.experiment.kappa)
    index = request.greatest_index
    points = 2 * np.pi / (kappa * index * max(grid.spacing))
    usable = [int(f) for f in np.argsort(kappa) if points[f] >= _FEWEST_POINTS * (1 - 1e-9)]
    warn_of_unresolved(len(usable), len(kappa), "`spacing`")
    order = usable
    if request.frequencies is not None:
        order = [usable[n] for n in chosen_frequencies(request.frequencies, len(usable))]
    count = recording.experiment.data.shape[1]
    select = recording.experiment.select
    require_memory(Helmholtz(grid, 0.0, 1.0), 4 * count, 8)
    stations = stations_of(recording.experiment)
    notes = []
    fixed = None
    loss_on = functools.partial(_loss, recording, request, space, start=start)

    # The stages take turns among `stride` interleaved sets of sources, even ones first.
    stride = max(round(count / _SOURCES), 1)
    turns = np.r_[0:stride:2, 1:stride:2]
    repeats = max(_MOST_REPEATS - len(order), 0) if stride > 1 else 0
    stages = []
    shots = np.arange(count // stride) * stride
    for number, f in enumerate(order + order[-1:] * repeats):
        coarse = _coarsest(space, points[f], SURVEY_POINTS if f == order[-1] else _FEWEST_POINTS)
        stages.append(loss_on(coarse, experiment=select([f]), shots=shots + turns[number % stride]))
    spare = _spare_stages(recording, stages, loss_on, shots)
    # One frequency alone cannot tell loss from scattering. Waves that pass through on time need no ladder.
    has_law = stages[0].absorption is not None
    timing = recording.timing
    if len(order) > 1 and (has_law or (request.smoothing or 0) >= _NOISY):
        stages.append(loss_on(grid, experiment=select(order), shots=shots))
        if (
            has_law
            and timing
            and not (ring or on_surface(stations) or timing.objection(start, grid, request.speed))
        ):
            stages = stages[-1:]
            spare = _spare_stages(recording, stages, loss_on, shots)

    if ring:
        wavelength = 2 * np.pi / (kappa[usable[-1]] * index)
        fixed = outside_ring(stations, grid, wavelength, request.extent)
        notes.append("Region: inside the ring of sources and receivers")
    if stride > 1:
        notes.append(f"Each stage takes one source in {stride}")
    if timing and timing.has_clock:
        notes.append("The pulse sets out at time 0, which holds the mean travel time. `clock=False` frees it")
    # The fastest part may double its m's inverse, and the slowest keeps three points per wavelength.
    safe = (
        float(np.real(start).min()) / 2,
        float(max((points[usable[-1]] * index / 3) ** 2, np.real(start).max())),
    )
    return FitPlan(
        loss=loss_on(grid, experiment=select(usable), shots=np.arange(count)),
        start=start,
        stages=stages,
        steps=request.steps or (_REPEATED_STEPS if repeats else _STEPS * max(3 - len(order), 1)),
        bounds=request.bounds(*safe),
        fixed=fixed,
        notes=tuple(notes),
        doubts=(_DOUBTS,),
        # Where loss dims the waves on their way across, the far side would get all of the steps.
        illumination=not ring and (not has_law or on_surface(stations)),
        tolerance=_TOLERANCE,
        spare=spare,
        checks=[WithinBounds(*safe), *filter(None, [timing])],
    )


def plan_in_medium(recording: Recording, request: Request, space: Space, *, ring: bool) -> FitPlan:
    """Plan one frequency after another, each on the coarsest grid that resolves it."""
    plan = _plan_from(_start_on(space.grid, request), recording, request, space, ring=ring)
    # A ring's loss is in its object, and a survey's everywhere.
    if plan.loss.absorption is None or ring or np.imag(plan.start).any():
        return plan
    return _plan_from(with_uniform_loss(plan), recording, request, space, ring=ring)


def _about_loss(recording: Recording, request: Request) -> list[Question]:
    """List the questions about absorption that the trials have to answer.

    A start with loss of its own keeps it at every frequency, unless an option gives a law.
    """
    if (
        np.any(np.imag((request.background or 0) if request.start is None else request.start))
        and request.loss is None
    ):
        return []
    laws: dict[Hashable, str] = {"q": "a constant Q", "conductivity": "a conductivity"}
    # The likelier law stands unless the other proves better.
    if (request.speed or np.inf) / request.greatest_index > FASTEST_SOUND:
        laws = dict(reversed(laws.items()))
    loss = Question(
        "loss",
        "Loss",
        {"none": "none", **laws},
        "`loss` or `lossless`",
        settled_below=EXPLAINED,
        is_in_doubt=lambda plan: plan.loss.absorption is not None or shows_loss(plan),
        is_always_tried=True,
    )
    dispersion = Question(
        "dispersion",
        "Dispersion",
        {True: "that of a causal Q", False: "none"},
        "`dispersion`",
        is_in_doubt=lambda plan: plan.loss.absorption is not None and not plan.loss.absorption.power,
    )
    return (
        [loss, dispersion] if len(recording.experiment.kappa) > 1 and request.loss in (None, "q") else [loss]
    )


def questions_in_medium(recording: Recording, request: Request) -> list[Question]:
    """List the questions that the trials have to answer for stations inside the medium.

    Those about absorption come last, since a wrong answer to another passes for absorption.
    """
    questions = [] if recording.convention_known else [TIME_CONVENTION]
    # Only a 2D fit can stand for 3D, and only unknown amplitudes can take up the change of scale.
    if recording.experiment.receivers.shape[1] == 2 and recording.unknown_amplitudes:
        questions.append(_SPREADING)
    return questions + _about_loss(recording, request)
