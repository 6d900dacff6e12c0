"""A plan for antennas that stand in the medium: a seismic survey, or a ring of transducers."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.spatial

from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.plans.layout import antennas_of, chosen_frequencies, samples_of, spanning
from jax_oft.inverse.plans.plan import FitPlan, Request
from jax_oft.methods.direct import Direct
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.footprint import require_memory
from jax_oft.space.boundaries import PML, Dirichlet, Neumann, Periodic, Sides, per_side
from jax_oft.space.boundary_names import boundary_named
from jax_oft.space.grid import Grid
from jax_oft.space.regrid import regrid
from jax_oft.space.sources import PointSource, Source

# Points per shortest wavelength of the start: those planned, and the fewest that a frequency may have.
_POINTS, _FEWEST = 5.0, 4.0
_MOST_SAMPLES = {1: 20_000, 2: 400_000, 3: 250_000}
# Within this many cells of a source the field depends on the grid.
_NEAR = 12
# A stage takes about this many sources. More than that add little but time.
_SOURCES = 64
_STEPS, _LAYER = 20, 12
# How far a wall lies beyond the end sample, in cells.
_GAPS = {Dirichlet: 1.0, Neumann: 0.5, Periodic: 0.5}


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


def _gaps(sides: Sides) -> np.ndarray:
    return np.array([[_GAPS.get(type(side), 0.0) for side in pair] for pair in sides])


def _grid_over(box: np.ndarray, spacing: float, sides: Sides) -> Grid:
    """Walls lie on the box, whatever the spacing. An open end may overhang it."""
    (low, high), widths = _gaps(sides).T, np.ptp(box, axis=1)
    counts = np.maximum(np.ceil(widths / spacing + 1 - low - high - 1e-6), 2)
    steps = np.where((low > 0) & (high > 0), widths / (counts - 1 + low + high), spacing)
    origin = np.where(high > 0, box[:, 1] - (counts - 1 + high) * steps, box[:, 0] + low * steps)
    return Grid(counts.astype(int).tolist(), steps.tolist(), origin.tolist())


def _loss(experiment: Experiment, grid: Grid, sides: Sides, request: Request, shots: Any, tv: float) -> Loss:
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
        penalties=[TotalVariation(tv, smoothing=0.1)] * (tv > 0),
        unknown_amplitudes=request.unknown_amplitudes,
        robust=request.robust,
        polarisation=request.polarisation,
        laplacian="compact" if compact else "spectral",
        method=Direct(1e-3) if compact else Resolvent(1e-4),
    )


def _outside_ring(
    antennas: np.ndarray, grid: Grid, wavelength: float, extent: np.ndarray | None
) -> np.ndarray:
    samples, faces = samples_of(grid), scipy.spatial.ConvexHull(antennas).equations
    clearance = min(2 * wavelength, 0.05 * np.ptp(antennas, axis=0).min())
    outside = np.zeros(grid.shape, bool)
    for *normal, offset in faces:
        outside |= samples @ normal + offset > -clearance
    return (
        outside if extent is None else outside | ((samples < extent[:, 0]) | (samples > extent[:, 1])).any(-1)
    )


def _grids(
    box: np.ndarray, own: Grid | None, wanted: float, sides: Sides, request: Request, keep: bool
) -> tuple[Grid, np.ndarray]:
    """The result's grid, and the box from wall to wall. Where it can, it shares samples with the start."""
    if own is not None and keep and request.spacing is None:
        return own, box + _gaps(sides) * np.outer(own.spacing, [-1, 1])
    if own is not None and wanted > min(own.spacing):
        shared = min(own.spacing) * math.floor(wanted / min(own.spacing) + 1e-9)
        wanted = shared if shared > 0.85 * wanted else wanted
    return _grid_over(box, request.spacing or wanted, sides), box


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
        rough = _grid_over(box, wanted, sides)
        sides = per_side(boundary_named(request.boundary, rough, np.atleast_1d(m), kappa.min()), len(box))
    grid, box = _grids(box, own, wanted, sides, request, keep_grid and not ring)

    points = 2 * np.pi / (kappa * index * max(grid.spacing))
    usable = [int(f) for f in np.argsort(kappa) if points[f] >= _FEWEST * (1 - 1e-9)]
    if not usable:
        raise ValueError("The grid is too coarse for every frequency. Give a smaller --spacing or --extent.")
    if len(usable) < len(kappa):
        warnings.warn(
            f"The grid is too coarse for the {len(kappa) - len(usable)} highest frequencies, "
            f"which are left out. "
            "A smaller --spacing takes them in.",
            stacklevel=3,
        )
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
        coarse = grid if halvings < 1 else _grid_over(box, max(grid.spacing) * 2 ** int(halvings), sides)
        shots = np.arange(experiment.data.shape[1] // stride) * stride + (turns[number % stride])
        stages.append(_loss(experiment.select([f]), coarse, sides, request, shots, tv))
    loss = _loss(experiment.select(usable), grid, sides, request, slice(None), tv)

    m = np.broadcast_to(m, grid.shape) if own is None else np.asarray(regrid(m, own, grid))
    m = m if np.imag(m).any() and not request.lossless else np.real(m)
    if loss.laplacian == "compact":
        m = m.astype(np.complex64 if np.iscomplexobj(m) else np.float32)
    # The fastest part may double its m's inverse, and the slowest keeps three points per wavelength.
    bounds = request.bounds(
        float(np.real(m).min()) / 2, max((points[usable[-1]] * index / 3) ** 2, np.real(m).max())
    )
    wavelength = 2 * np.pi / (kappa[usable[-1]] * index)
    fixed = _outside_ring(antennas, grid, wavelength, request.extent) if ring else None
    notes = ["Region: inside the ring of antennas"] * ring
    notes += [f"Each stage takes one source in {stride}"] * (stride > 1)
    notes += ["The medium is taken as lossless, unless --start has loss"] * (
        not np.iscomplexobj(m) and not request.lossless
    )
    return FitPlan(
        loss,
        m,
        stages,
        request.steps or (_STEPS // 2 if extra else _STEPS),
        bounds,
        fixed,
        tuple(notes),
        illumination=not ring,
        tolerance=0.01,
    )
