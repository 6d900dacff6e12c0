"""Regions, grids and schedules, from where the stations stand and what they measured.

A station is the position of a source or of a receiver.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import PyTree
from scipy.spatial.distance import cdist

from jax_oft import memory
from jax_oft.arrays.constants import to_host
from jax_oft.inverse.experiment import Experiment, source_positions
from jax_oft.inverse.plan import alone_then_together
from jax_oft.inverse.verdict.checks import Unsuited
from jax_oft.model.boundaries import Sides, wall_gaps
from jax_oft.model.grid import Grid, samples_of
from jax_oft.model.regrid import regrid
from jax_oft.model.sources import Source, surfaces_of
from jax_oft.recordings.request import Request

# Points per background wavelength, which leaves 4 where m is four times the background.
_POINTS = 8
# By the number of axes: with fewer samples a side an image is blocky, and with more a fit takes minutes.
_FEWEST_SAMPLES = {1: 64, 2: 48, 3: 16}
_MOST_SAMPLES = {1: 2048, 2: 128, 3: 48}
_BYTES_PER_PIXEL = 1000.0
# An object's fit climbs through this many frequencies. More add time and little else.
_STAGES = 4
# With stations in the medium: points per shortest wavelength, and the largest grid, by the number of axes.
SURVEY_POINTS = 5.0
_MOST_SURVEY_SAMPLES = {1: 20_000, 2: 400_000, 3: 250_000}


def _turned(phases: np.ndarray) -> np.ndarray:
    """Give exp(i·phases) in single precision, where NumPy's sine is many times faster."""
    phases = phases.astype(np.float32)
    return np.cos(phases) + 1j * np.sin(phases)


def find_extent(experiment: Experiment, index: float) -> np.ndarray:
    """Give a box inside the stations, shrunk to where the scattered data focus when they are sent back."""
    experiment = to_host(experiment)
    assert isinstance(experiment.sources, Source)
    ndim = experiment.receivers.shape[1]
    receivers = experiment.receivers
    stations = stations_of(experiment)
    directions = np.asarray(experiment.sources.waves.vectors).reshape(-1, ndim)
    positions = source_positions(experiment)
    center = (stations.min(0) + stations.max(0)) / 2
    half = 0.9 * np.linalg.norm(stations - center, axis=1).min() / np.sqrt(ndim)
    wavenumbers = np.asarray(experiment.kappa) * index
    if half * wavenumbers.max() < 1:
        raise Unsuited(
            "The sources and receivers do not surround the object, so its place is unknown. "
            "Give the region to image (`extent`)."
        )
    box = center[:, None] + half * np.array([-1, 1])
    if 2 * half * wavenumbers.max() / (2 * np.pi) * _POINTS <= _FEWEST_SAMPLES[ndim]:
        return box
    chosen = np.argsort(wavenumbers)[len(wavenumbers) // 4]
    k = wavenumbers[chosen]
    data = np.asarray(experiment.data[chosen] * (experiment.weights[chosen] > 0))
    data = (data / np.abs(data).max()).astype(np.complex64)
    count = int(np.clip(2 * half * k, 16, {1: 4096, 2: 256, 3: 40}[ndim]))
    points = samples_of(spanning(box, (count,) * ndim)).reshape(-1, ndim)

    def focus(points: np.ndarray) -> np.ndarray:
        outward = cdist(positions, points) if len(positions) else directions @ points.T
        return np.abs(np.sum(_turned(-k * outward) * (data @ _turned(-k * cdist(receivers, points))), axis=0))

    image = np.concatenate([focus(part) for part in np.array_split(points, -(-len(points) // 2048))])
    bright = points[image > 0.25 * image.max()]
    margin = np.pi / k
    return np.c_[np.maximum(bright.min(0) - margin, box[:, 0]), np.minimum(bright.max(0) + margin, box[:, 1])]


def _require_room(shape: np.ndarray) -> None:
    """Refuse a grid on which not even one source could be fitted, before anything is built on it."""
    size = " × ".join(f"{n:.0f}" for n in shape)
    remedy = "Give a larger `spacing` or a smaller `extent`, and check their unit."
    memory.require(_BYTES_PER_PIXEL * np.prod(shape), f"A fit of {size} pixels", remedy)


def plan_grid(extent: np.ndarray, wavenumber: float, spacing: float | None = None) -> Grid:
    """Give samples over `extent`, as fine as the highest wavenumber needs, within what a fit can afford."""
    widths = extent[:, 1] - extent[:, 0]
    ndim = len(extent)
    if not (widths > 0).all():
        raise ValueError(f"The extent needs a rising (low, high) pair for each axis, not {extent.tolist()}.")
    if spacing is None:
        wanted = widths.max() * wavenumber / (2 * np.pi) * _POINTS
        spacing = float(
            widths.max() / (np.clip(np.ceil(wanted), _FEWEST_SAMPLES[ndim], _MOST_SAMPLES[ndim]) - 1)
        )
    shape = np.ceil(widths / spacing - 1e-6) + 1
    _require_room(shape)
    return Grid(shape.astype(int), spacing, extent.mean(1) - (shape - 1) * spacing / 2)


def resolved(wavenumbers: np.ndarray, grid: Grid) -> np.ndarray:
    """Give the indices of the wavenumbers that have at least half the planned points per wavelength.

    They are in rising order of the wavenumber.
    """
    order = np.argsort(wavenumbers)
    return order[wavenumbers[order] * max(grid.spacing) <= 2 * np.pi / (_POINTS / 2) * (1 + 1e-9)]


def plan_stages(wavenumbers: np.ndarray) -> list[list[int]]:
    """Choose the wavenumbers of each stage.

    A few, spread from the lowest to the highest, are each fitted alone, and then all of those together.
    """
    targets = np.linspace(wavenumbers.min(), wavenumbers.max(), _STAGES)
    chosen = list(dict.fromkeys(int(np.abs(wavenumbers - target).argmin()) for target in targets))
    return alone_then_together(chosen)


def spanning(box: np.ndarray, shape: tuple[int, ...]) -> Grid:
    """Give the grid of a start, whose outer samples lie on the box."""
    if len(shape) != len(box) or min(shape) < 2:
        raise ValueError(f"`start` must be {len(box)}D, but its shape is {shape}.")
    return Grid(shape, np.ptp(box, axis=1) / (np.array(shape) - 1), box[:, 0])


def start_on(grid: Grid, region: PyTree, request: Request) -> np.ndarray:
    """Give the user's start, whose samples span the region, on this grid. With none it is the background."""
    if request.start is None:
        return np.full(grid.shape, request.background)
    own = spanning(region, request.start.shape)
    return regrid(request.start, own, grid)


def stations_of(experiment: Experiment) -> np.ndarray:
    return np.vstack([source_positions(experiment), experiment.receivers])


def surrounds(stations: np.ndarray) -> bool:
    """Tell whether stations stand in a closed curve in 2D.

    The curve has no gap of a quarter turn, and its middle is empty.
    """
    if stations.shape[1] != 2:
        return False
    offsets = (stations - (stations.min(0) + stations.max(0)) / 2) @ [1, 1j]
    angles = np.sort(np.angle(offsets))
    gap = np.diff(angles, append=angles[0] + 2 * np.pi).max()
    return bool(gap < np.pi / 2 and np.abs(offsets).min() > 0.3 * np.abs(offsets).max())


def is_one_array(stations: np.ndarray, share: float = 0.01) -> bool:
    """Tell whether they lie on one line in 2D, or one plane in 3D, within this share of their width."""
    spreads = np.linalg.svd(stations - stations.mean(0), compute_uv=False)
    return stations.shape[1] > 1 and bool(spreads[-1] <= share * spreads[0])


def on_surface(stations: np.ndarray) -> bool:
    """Tell whether stations lie roughly on one line or plane.

    Then no wave crosses the medium to reach them.
    """
    return is_one_array(stations, 0.1)


def covers(extent: np.ndarray | None, stations: np.ndarray) -> bool:
    return extent is not None and bool(((stations >= extent[:, 0]) & (stations <= extent[:, 1])).all())


def chosen_frequencies(numbers: Sequence[int], count: int) -> list[int]:
    """Turn the user's numbers of frequencies, which count from 1, into indices."""
    if not 1 <= min(numbers) <= max(numbers) <= count:
        raise ValueError(
            f"`frequencies` counts from 1 to {count}, the number of usable frequencies, not {numbers}."
        )
    return [n - 1 for n in numbers]


def grid_over(box: np.ndarray, spacing: float, sides: Sides) -> Grid:
    """Lay a grid of about this spacing over a box.

    Walls lie on the box, whatever the spacing. An open end may overhang it.
    """
    low, high = wall_gaps(sides).T
    widths = np.ptp(box, axis=1)
    counts = np.maximum(np.ceil(widths / spacing + 1 - low - high - 1e-6), 2)
    _require_room(counts)
    steps = np.where((low > 0) & (high > 0), widths / (counts - 1 + low + high), spacing)
    origin = np.where(high > 0, box[:, 1] - (counts - 1 + high) * steps, box[:, 0] + low * steps)
    return Grid(counts.astype(int), steps, origin)


def outside_ring(
    stations: np.ndarray, grid: Grid, wavelength: float, extent: np.ndarray | None
) -> np.ndarray:
    """Flag the samples that lie outside a ring of stations, next to it, or outside the extent."""
    samples = samples_of(grid)
    faces = scipy.spatial.ConvexHull(stations).equations
    clearance = min(2 * wavelength, 0.05 * np.ptp(stations, axis=0).min())
    outside = np.zeros(grid.shape, bool)
    for *normal, offset in faces:
        outside |= samples @ normal + offset > -clearance
    return (
        outside if extent is None else outside | ((samples < extent[:, 0]) | (samples > extent[:, 1])).any(-1)
    )


def rim(shape: tuple[int, ...]) -> np.ndarray:
    """Flag the outermost samples."""
    return ~np.pad(np.ones(np.subtract(shape, 2), bool), 1)


def has_point_sources(experiment: Experiment) -> bool:
    """Tell whether each source is a single point."""
    sources = experiment.sources
    return (
        isinstance(sources, Source)
        and sources.points.amplitudes.shape[-1] == 1
        and not sources.waves.amplitudes.size
        and not surfaces_of(sources)
    )


def around_ring(stations: np.ndarray) -> np.ndarray:
    """Give a box just larger than the stations."""
    margin = 0.02 * np.ptp(stations, axis=0).max()
    return np.c_[stations.min(0) - margin, stations.max(0) + margin]


def survey_region(stations: np.ndarray, request: Request) -> np.ndarray:
    """Give the extent, which must hold the stations."""
    if request.extent is None:
        raise ValueError("Give the region that the medium spans (`extent`).")
    outside = ((stations < request.extent[:, 0]) | (stations > request.extent[:, 1])).any(1)
    if outside.any():
        raise ValueError(
            f"{outside.sum()} sources and receivers lie outside `extent`, such as "
            f"{stations[outside][0].tolist()}. They span {np.c_[stations.min(0), stations.max(0)].tolist()}. "
            "Check the units, and widen it."
        )
    return request.extent


def highest_wavenumber(box: np.ndarray, request: Request) -> float:
    """Give the greatest κ that the spacing, or an affordable one, resolves with stations in the medium."""
    widths = np.ptp(box, axis=1)
    finest = request.spacing or (np.prod(widths) / _MOST_SURVEY_SAMPLES[len(widths)]) ** (1 / len(widths))
    return 2 * np.pi / (SURVEY_POINTS * finest * request.greatest_index)


def warn_of_unresolved(usable: int, count: int, remedy: str) -> None:
    """Warn of frequencies that the grid does not resolve, or refuse if it resolves none."""
    if not usable:
        raise Unsuited("The grid is too coarse for every frequency. Give a smaller `spacing` or `extent`.")
    if usable < count:
        text = f"The grid is too coarse for the {count - usable} highest frequencies, which are left out."
        warnings.warn(f"{text} A smaller {remedy} takes them in.", stacklevel=5)
