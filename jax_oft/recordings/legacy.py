"""The planners of releases 0.1 and 0.2, whose checkpoints (versions 1 and 2) do not hold their plan.

Only `migration` imports this. A checkpoint is matched by a digest of the data, grid, start and bounds, so no
number here may change, and `tests/stored` has a sample of each kind to prove it.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.special
from jaxtyping import ArrayLike

from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import Experiment, with_data
from jax_oft.inverse.images.detector import Detector, pixel_axes
from jax_oft.inverse.images.phase import unwrapped_log
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.parameters import Conductor, greatest_m
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.task import alone_then_together
from jax_oft.model.boundaries import PML, FreeSpace, Sides, per_side
from jax_oft.model.boundary_names import boundary_named
from jax_oft.model.grid import Grid
from jax_oft.model.media.quantities import LIGHT_SPEED
from jax_oft.model.problem import Helmholtz
from jax_oft.model.regrid import regrid_eagerly
from jax_oft.model.sources import PointSource, Source
from jax_oft.recordings.calibration import gains, incident_field, scattered_part, uncalibrated
from jax_oft.recordings.geometry import (
    antennas_of,
    chosen_frequencies,
    find_extent,
    grid_over,
    has_point_sources,
    outside_ring,
    plan_grid,
    plan_stages,
    resolved,
    samples_of,
    spanning,
    surrounds,
    wall_gaps,
)
from jax_oft.recordings.measurements import Measurements, TimeRecords, transformed
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.priors import NoisePrior
from jax_oft.recordings.request import Request
from jax_oft.recordings.traces import Traces, ladder
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.systems.discretise import require_memory

# Objects: the solves' tolerance, the weight of total variation, and the steps of a stage.
_RTOL = 1e-4
_TV = 1e-3
_STEPS = 20
# Metal: the greatest `Conductor.order`, and the weight of total variation.
_OPAQUE = 3.0
_METAL_TV = 1e-2
# The widest grid that is factored in single precision.
_SMALL = 128
# The wavelengths across an object from which its ring is planned as a survey.
_WIDE = 12
# Surveys: the planned and the fewest points per wavelength, and the largest grids.
_POINTS = 5.0
_FEWEST = 4.0
_MOST_SAMPLES = {1: 20_000, 2: 400_000, 3: 250_000}
# The cells around a source that are left out, the sources of a stage, and the cells of the layer.
_NEAR = 12
_SOURCES = 64
_LAYER = 12
# Sinograms, by the number of axes: points per wavelength, steps and the solves' tolerance.
_VIEW_POINTS = {2: 4.5, 3: 3.1}
_VIEW_STEPS = {2: 80, 3: 12}
_VIEW_RTOL = {2: 1e-4, 3: 2e-3}
# The share of its peak above which a pixel is in shadow, and the weight of total variation.
_SHADOW = 0.1
_VIEW_TV = 4e-4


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
    return (own, start) if request.spacing is None else (grid, np.asarray(regrid_eagerly(start, own, grid)))


def _stages(
    experiment: Experiment, grid: Grid, index: float, frequencies: Sequence[int] | None
) -> tuple[Experiment, list[list[int]]]:
    """The experiment at the frequencies that the grid resolves, and the stages through them."""
    kappa = np.asarray(experiment.kappa)
    usable = resolved(kappa * index, grid)
    if not len(usable):
        raise ValueError("The grid is too coarse for every frequency. Give a smaller --spacing or --extent.")
    if frequencies is None:
        return experiment.select(usable.tolist()), plan_stages(kappa[usable])
    chosen = chosen_frequencies(frequencies, len(usable))
    return experiment.select(usable.tolist()), alone_then_together(chosen)


def is_free(request: Request) -> bool:
    return request.background is not None and (request.boundary or "free").lower().startswith("free")


def plan_object(experiment: Experiment, request: Request) -> FitPlan:
    """Pixels that are linear in m."""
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
        polarisation=request.polarisation or "tm",
        method=Resolvent(_RTOL if experiment.scattered else _RTOL / 10),
    )
    return FitPlan(loss, m, stages, request.steps or _STEPS, request.bounds(), rim)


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


def _factored(plan: FitPlan) -> FitPlan:
    """A small 2D grid with many sources is fastest by its factors, in single precision."""
    loss = plan.loss
    if loss.grid.ndim != 2 or not loss.experiment.scattered or max(loss.grid.shape) > _SMALL:
        return plan
    loss = eqx.tree_at(lambda x: (x.method, x.experiment), loss, (Direct(1e-3), to_single(loss.experiment)))
    return dataclasses.replace(plan, loss=loss, start=to_single(plan.start))


def _plan_metal(experiment: Experiment, request: Request, background: float) -> FitPlan:
    """Pixels that are linear in m stall in a wide blob, as a conductor needs a hundred times their steps."""
    extent = request.extent
    if extent is not None and not request.own_extent:
        with contextlib.suppress(ValueError):
            found = find_extent(experiment, background**0.5)
            shared = np.c_[np.maximum(found[:, 0], extent[:, 0]), np.minimum(found[:, 1], extent[:, 1])]
            extent = shared if (np.diff(shared) > 0).all() else extent
    tv = _METAL_TV if request.tv is None else request.tv
    plan = _factored(plan_object(experiment, dataclasses.replace(request, extent=extent, tv=tv)))
    loss, (lower, upper) = plan.loss, plan.bounds
    most = greatest_m(loss)

    def conductor(real: ArrayLike, order: ArrayLike) -> Conductor:
        return Conductor(
            jnp.asarray(real, loss.experiment.kappa.dtype), jnp.asarray(order, loss.experiment.kappa.dtype)
        )

    note = "The object scatters as metal does, so its conductivity is fitted. m is for the lowest frequency"
    return dataclasses.replace(
        plan,
        start=conductor(np.real(plan.start), np.zeros(loss.grid.shape)),
        bounds=(conductor(lower or 0, 0), conductor(min(upper or most, most), _OPAQUE)),
        notes=(*plan.notes, note),
        tolerance=0.02,
    )


def plan_material(experiment: Experiment, request: Request) -> FitPlan:
    """`plan_object`, with the pixels or the penalty that the data call for."""
    plan = plan_object(experiment, request)
    loss = plan.loss
    if not isinstance(loss.boundary, FreeSpace):
        return plan
    background = complex(np.asarray(loss.boundary.background))
    open_minded = request.start is None and not request.lossless and not background.imag
    if open_minded and _is_metal(loss, background.real):
        return _plan_metal(experiment, request, background.real)
    loss = (plan := _factored(plan)).loss
    if request.tv is not None:
        return plan
    penalties = (*loss.penalties, NoisePrior(jnp.zeros(()), background))
    return dataclasses.replace(plan, loss=eqx.tree_at(lambda loss: loss.penalties, loss, penalties))


def _index(request: Request) -> float:
    return float(
        np.sqrt(np.max(np.abs(np.asarray(request.background if request.start is None else request.start))))
    )


def _region(antennas: np.ndarray, request: Request, ring: bool) -> np.ndarray:
    if not ring:
        if request.extent is None:
            raise ValueError("Give the region that the medium spans (--extent).")
        outside = ((antennas < request.extent[:, 0]) | (antennas > request.extent[:, 1])).any(1)
        if outside.any():
            raise ValueError(
                f"{outside.sum()} sources and receivers lie outside --extent, "
                f"such as {antennas[outside][0].tolist()}. "
                f"They span {np.c_[antennas.min(0), antennas.max(0)].tolist()}. Check the units, "
                f"and widen it."
            )
        return request.extent
    margin = 0.02 * np.ptp(antennas, axis=0).max()
    return np.c_[antennas.min(0) - margin, antennas.max(0) + margin]


def highest_wavenumber(antennas: np.ndarray, request: Request, ring: bool) -> float:
    """The greatest κ that the given spacing resolves, or else a grid that a fit can afford."""
    widths = np.ptp(_region(antennas, request, ring), axis=1)
    finest = request.spacing or (np.prod(widths) / _MOST_SAMPLES[len(widths)]) ** (1 / len(widths))
    return 2 * np.pi / (_POINTS * finest * _index(request))


def _loss(
    experiment: Experiment, grid: Grid, sides: Sides, request: Request, shots: np.ndarray | slice, tv: float
) -> Loss:
    """In 2D, the compact stencil's factors in single precision serve all sources at once."""
    assert isinstance(experiment.sources, Source)
    points = experiment.sources.points.reshape(experiment.data.shape[1:2])
    positions, receivers = np.asarray(points.vectors)[shots, 0], np.asarray(experiment.receivers)
    offsets = np.linalg.norm(positions[:, None] - receivers, axis=-1)
    weights = np.asarray(experiment.weights)[:, shots]
    weights = weights * (offsets > min(_NEAR * max(grid.spacing), np.quantile(offsets, 0.3)))
    compact = grid.ndim == 2 and max(grid.spacing) <= 1.01 * min(grid.spacing)
    data = np.asarray(experiment.data)[:, shots]
    if compact and request.unknown_amplitudes:
        data = (data / np.abs(data).max()).astype(np.complex64)
    kappa = np.asarray(experiment.kappa, np.float32 if compact else float)
    sources = PointSource(positions, np.asarray(points.amplitudes)[shots, 0])
    return Loss(
        Experiment(sources, receivers, kappa, data, weights),
        grid,
        sides,
        penalties=[TotalVariation(tv, smoothing=0.1)] if tv > 0 else [],
        unknown_amplitudes=request.unknown_amplitudes,
        robust=request.robust,
        polarisation=request.polarisation or "tm",
        laplacian="compact" if compact else "spectral",
        method=Direct(1e-3) if compact else Resolvent(1e-4),
    )


def _grids(
    box: np.ndarray, own: Grid | None, wanted: float, sides: Sides, request: Request, keep: bool
) -> tuple[Grid, np.ndarray]:
    """The result's grid, and the box from wall to wall. Where it can, it shares samples with the start."""
    if own is not None and keep and request.spacing is None:
        return own, box + wall_gaps(sides) * np.outer(own.spacing, [-1, 1])
    if own is not None and wanted > min(own.spacing):
        shared = min(own.spacing) * math.floor(wanted / min(own.spacing) + 1e-9)
        wanted = shared if shared > 0.85 * wanted else wanted
    return grid_over(box, request.spacing or wanted, sides), box


def plan_survey(experiment: Experiment, request: Request, ring: bool, keep_grid: bool) -> FitPlan:
    """One frequency after another, each on the coarsest grid that resolves it."""
    antennas, index = antennas_of(experiment), _index(request)
    box, kappa = _region(antennas, request, ring), np.asarray(experiment.kappa)
    if request.start is not None and request.extent is None:
        raise ValueError("Give the region that --start spans (--extent).")
    own = (
        None
        if request.start is None or request.extent is None
        else spanning(request.extent, request.start.shape)
    )
    m = np.asarray(request.background if own is None else request.start)
    sides = per_side(PML(_LAYER), len(box))
    wanted = 2 * np.pi / (_POINTS * index * min(kappa.max(), highest_wavenumber(antennas, request, ring)))
    wanted = min(wanted, np.ptp(box, axis=1).min() / 16)
    if not ring and request.boundary:
        rough = grid_over(box, wanted, sides)
        sides = per_side(boundary_named(request.boundary, rough, np.atleast_1d(m), kappa.min()), len(box))
    grid, box = _grids(box, own, wanted, sides, request, keep_grid and not ring)

    points = 2 * np.pi / (kappa * index * max(grid.spacing))
    usable = [int(f) for f in np.argsort(kappa) if points[f] >= _FEWEST * (1 - 1e-9)]
    if not usable:
        raise ValueError("The grid is too coarse for every frequency. Give a smaller --spacing or --extent.")
    order = (
        usable
        if request.frequencies is None
        else [usable[n] for n in chosen_frequencies(request.frequencies, len(usable))]
    )
    require_memory(Helmholtz(grid, 0.0, 1.0), 4 * experiment.data.shape[1], 8)
    tv = request.tv or 0.0
    stride, stages = max(round(experiment.data.shape[1] / _SOURCES), 1), []
    # With few frequencies, the highest is repeated in shorter stages until each share of the sources has
    # served.
    extra, turns = max(min(stride, 4) - len(order), 0), np.r_[0:stride:2, 1:stride:2]
    for number, f in enumerate(order + order[-1:] * extra):
        halvings = min(
            math.log2(points[f] / (_POINTS if f == order[-1] else _FEWEST)), math.log2(min(grid.shape) / 24)
        )
        coarse = grid if halvings < 1 else grid_over(box, max(grid.spacing) * 2 ** int(halvings), sides)
        shots = np.arange(experiment.data.shape[1] // stride) * stride + (turns[number % stride])
        stages.append(_loss(experiment.select([f]), coarse, sides, request, shots, tv))
    loss = _loss(experiment.select(usable), grid, sides, request, slice(None), tv)

    m = np.broadcast_to(m, grid.shape) if own is None else np.asarray(regrid_eagerly(m, own, grid))
    m = m if np.imag(m).any() and not request.lossless else np.real(m)
    if loss.laplacian == "compact":
        m = m.astype(np.complex64 if np.iscomplexobj(m) else np.float32)
    # The fastest part may double its m's inverse, and the slowest keeps three points per wavelength.
    bounds = request.bounds(
        float(np.real(m).min()) / 2, max((points[usable[-1]] * index / 3) ** 2, np.real(m).max())
    )
    wavelength = 2 * np.pi / (kappa[usable[-1]] * index)
    fixed = outside_ring(antennas, grid, wavelength, request.extent) if ring else None
    return FitPlan(
        loss,
        m,
        stages,
        request.steps or (_STEPS // 2 if extra else _STEPS),
        bounds,
        fixed,
        illumination=not ring,
        tolerance=0.01,
    )


def _shadows(logarithm: np.ndarray, detector: Detector, wavelength: float) -> np.ndarray:
    """For each view and each of the detector's axes, the (low, high) ends of the object's shadow."""
    blur = [0] + [wavelength / detector.pixel / 2] * len(detector.shape)
    size = np.abs(scipy.ndimage.gaussian_filter(logarithm, blur))
    dark = size >= _SHADOW * size.max(tuple(range(1, size.ndim)), keepdims=True)
    axes = pixel_axes(detector)
    return np.array(
        [[axis[[i.min(), i.max()]] for axis, i in zip(axes, np.nonzero(view), strict=True)] for view in dark]
    )


def _within(shadows: np.ndarray, angles: np.ndarray, samples: np.ndarray, margin: float) -> np.ndarray:
    inside = np.ones(samples.shape[:-1], bool)
    for ends, angle in zip(shadows, angles, strict=True):
        across = samples[..., :2] @ [np.cos(angle), np.sin(angle)]
        for (low, high), x in zip(ends, (across, samples[..., -1]), strict=False):
            inside &= (x >= low - margin) & (x <= high + margin)
    return inside


def _box(shadows: np.ndarray, detector: Detector, margin: float) -> np.ndarray:
    """Around what lies in every shadow. Where the views do not bound it, the detector's width does."""
    half = pixel_axes(detector)[0][-1] + margin
    samples = samples_of(Grid.centered((200, 200), half / 100))
    found = samples[_within(shadows[:, :1], np.asarray(detector.angles), samples, margin)]
    if not len(found):
        raise ValueError(
            "The views' shadows share no region. Check that the angles are in radians, or give --extent."
        )
    height = (
        [[shadows[:, 1, 0].min() - margin, shadows[:, 1, 1].max() + margin]]
        if len(detector.shape) > 1
        else []
    )
    return np.array([*np.c_[found.min(0), found.max(0)], *height])


def plan_sinogram(experiment: Experiment, request: Request) -> FitPlan:
    detector, around = experiment.detector, request.background
    assert detector is not None and around is not None
    if detector.illumination is not None:
        raise ValueError("Those releases had no illumination.")
    if request.unknown_amplitudes or not (request.boundary or "free").lower().startswith("free"):
        raise ValueError(
            "A sinogram is u/u_incident in free space. Leave out --unknown-amplitudes and --boundary."
        )
    data = np.asarray(experiment.data).conj() if request.conjugate else np.asarray(experiment.data)
    images, kappa = data[-1].reshape(-1, *detector.shape), float(experiment.kappa[-1])
    logarithm, ndim = np.asarray(unwrapped_log(images, 1)), len(detector.shape) + 1
    if np.abs(logarithm).max() < 1e-6:
        raise ValueError("The sinogram is 1 throughout, so there is no object to fit.")
    index = abs(around) ** 0.5
    wavelength = 2 * np.pi / (kappa * index)
    shadows = _shadows(logarithm, detector, wavelength)
    box = _box(shadows, detector, wavelength) if request.extent is None else request.extent
    # A wave that crosses a thickness L is delayed by κ·L·Δm/2n.
    contrast = (
        2
        * index
        * np.quantile(np.abs(logarithm), 0.999)
        / (kappa * np.ptp(shadows[:, 0], axis=1).mean().clip(wavelength))
    )
    spacing = 2 * np.pi / (kappa * (index**2 + 1.5 * contrast) ** 0.5 * _VIEW_POINTS[ndim])
    grid = plan_grid(
        box, kappa * index, request.spacing or min(spacing, np.ptp(box, axis=1).max() / 2 ** (8 - ndim))
    )
    require_memory(Helmholtz(grid, around, kappa, FreeSpace(around)), 4 * len(images), 8)

    delay, lost = np.imag(logarithm).mean(), np.mean(1 - np.abs(images) ** 2) / 2
    absorbs = not request.lossless and lost > 0.05 * abs(delay)
    m = (
        np.full(grid.shape, around)
        if request.start is None
        else np.asarray(regrid_eagerly(request.start, spanning(box, request.start.shape), grid))
    )
    m = m.astype(np.complex64) if absorbs else np.real(m).astype(np.float32)
    # Where the phase is of one sign, so is the contrast. That bound makes up for missing views.
    low, high = np.quantile(np.imag(logarithm), [0.002, 0.998])
    denser, lighter, level = high > -5 * low, -low > 5 * high, float(np.float32(np.real(around)))
    bounds = request.bounds(
        min(level, m.real.min()) if denser else None, max(level, m.real.max()) if lighter else None
    )
    fixed = ~np.pad(np.ones(np.subtract(grid.shape, 2), bool), 1)
    if request.extent is None:
        fixed |= ~_within(shadows, np.asarray(detector.angles), samples_of(grid), wavelength)
    single = data.astype(np.complex64), np.asarray(experiment.kappa, np.float32)
    loss = Loss(
        Experiment(experiment.sources, detector, single[1], single[0], experiment.weights),
        grid,
        FreeSpace(around),
        penalties=[TotalVariation((_VIEW_TV if request.tv is None else request.tv) / contrast, contrast / 2)],
        robust=request.robust,
        polarisation=request.polarisation or "tm",
        logarithm=True,
        # From one side alone, a change of focus looks like a move of the object.
        autofocus=bool(abs(np.exp(1j * np.asarray(detector.angles)).mean()) < 0.3),
        method=Resolvent(_VIEW_RTOL[ndim], factor=False),
    )
    stages = [list(range(len(experiment.kappa)))]
    return FitPlan(
        loss,
        m,
        stages,
        request.steps or _VIEW_STEPS[ndim],
        bounds,
        fixed,
        tolerance=0.003,
    )


def cleaned(experiment: Experiment, conjugate: bool) -> Experiment:
    """Without outliers, and in our time convention."""
    data, weights = np.asarray(experiment.data), np.asarray(experiment.weights) * ~experiment.outliers()
    return with_data(experiment, data.conj() if conjugate else data, weights)


def _index_at(antennas: np.ndarray, request: Request) -> float:
    """The start's usual index at the antennas, which the direct wave feels."""
    if request.start is None or request.extent is None:
        return abs(request.background or 1) ** 0.5
    grid = spanning(request.extent, request.start.shape)
    cells = np.rint((antennas - grid.origin) / grid.spacing).clip(0, np.array(grid.shape) - 1).astype(int)
    return float(np.median(np.abs(request.start[tuple(cells.T)])) ** 0.5)


def _in_time(experiment: Experiment, traces: Traces, speed: float) -> Experiment:
    """Without the traces that end before the direct wave has passed, whose spectra no medium explains."""
    late = traces.cut_short(speed)
    if late.sum() == np.count_nonzero(experiment.weights[0]):
        raise ValueError(
            f"The traces end after {traces.duration:g} s, "
            f"before a wave of speed {speed:.4g} reaches any receiver. "
            "Check the units of the coordinates, the time step and the speeds."
        )
    return Experiment(
        experiment.sources,
        experiment.receivers,
        experiment.kappa,
        experiment.data,
        experiment.weights * ~late,
    )


def _at_frequencies(measured: Measurements, request: Request) -> Experiment:
    experiment, traces, speed = (
        measured.experiment,
        measured.traces if isinstance(measured, TimeRecords) else None,
        measured.speed or LIGHT_SPEED,
    )
    chosen = isinstance(measured, TimeRecords) and measured.frequencies is not None
    if traces is not None and not chosen:
        low, high = request.band or traces.band()
        antennas = antennas_of(experiment)
        ring = request.background is not None and surrounds(antennas)
        if request.band is None and (ring or request.extent is not None):
            high = max(min(high, highest_wavenumber(antennas, request, ring) * speed / (2 * np.pi)), low)
        experiment = transformed(traces, ladder(low, high), speed)
    if traces is not None:
        experiment = _in_time(experiment, traces, speed / _index_at(antennas_of(experiment), request))
        if not chosen:
            return experiment
    if request.band is None:
        return experiment
    hertz = np.asarray(experiment.kappa) * speed / (2 * np.pi)
    inside = (hertz >= request.band[0] * (1 - 1e-6)) & (hertz <= request.band[1] * (1 + 1e-6))
    if not inside.any():
        raise ValueError(
            f"--band holds none of the frequencies, which are {hertz.min():g} to {hertz.max():g} Hz."
        )
    return experiment.select(np.flatnonzero(inside).tolist())


def _in_free_space(experiment: Experiment, request: Request, keep_grid: bool) -> FitPlan:
    """From total fields, of an object in a uniform background."""
    assert request.background is not None
    incident, index = incident_field(experiment, request.background), abs(request.background) ** 0.5
    if not request.unknown_amplitudes and uncalibrated(experiment, incident):
        request = dataclasses.replace(request, unknown_amplitudes=True)
    scattered = scattered_part(
        experiment, incident, gains(experiment, incident) if request.unknown_amplitudes else 1.0
    )
    if request.extent is None and request.start is not None:
        raise ValueError("Give the region that --start spans (--extent).")
    extent = find_extent(scattered, index) if request.extent is None else request.extent
    antennas, width = antennas_of(experiment), np.ptp(extent, axis=1).max()
    fills = surrounds(antennas) and width > 0.5 * np.ptp(antennas, axis=0).min()
    if (
        fills
        and has_point_sources(experiment)
        and width * index * np.max(experiment.kappa) > 2 * np.pi * _WIDE
    ):
        return plan_survey(experiment, request, ring=True, keep_grid=keep_grid)
    request = dataclasses.replace(request, extent=extent)
    return plan_material(experiment if request.unknown_amplitudes else scattered, request)


def plan_of_0_2(measured: Measurements, request: Request) -> FitPlan:
    experiment, timed = _at_frequencies(measured, request), isinstance(measured, TimeRecords)
    if experiment.detector is not None:
        return plan_sinogram(experiment, request)
    experiment = cleaned(experiment, bool(request.conjugate))
    if experiment.scattered:
        return plan_material(experiment, request)
    layered = request.start is not None and timed and not surrounds(antennas_of(experiment))
    if is_free(request) and not layered:
        return _in_free_space(experiment, request, not timed)
    if has_point_sources(experiment) and (timed or request.start_in_speeds or request.spacing is not None):
        return plan_survey(experiment, request, ring=False, keep_grid=not timed)
    return plan_object(experiment, request)


def plan_of_0_1(measured: Measurements, request: Request) -> FitPlan:
    experiment = cleaned(measured.experiment, bool(request.conjugate))
    if is_free(request) and not experiment.scattered and not request.unknown_amplitudes:
        assert request.background is not None
        experiment = scattered_part(experiment, incident_field(experiment, request.background))
    return plan_object(experiment, request)
