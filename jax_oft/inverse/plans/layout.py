"""Regions, grids and schedules, from where the antennas stand and what they measured."""

from collections.abc import Sequence

import numpy as np

from jax_oft.inverse.experiment import Experiment
from jax_oft.space.grid import Grid
from jax_oft.space.sources import Source

# Points per background wavelength, which leaves 4 where m is four times the background.
_POINTS = 8
_FEWEST_SAMPLES = {1: 64, 2: 48, 3: 16}
_MOST_SAMPLES = {1: 2048, 2: 128, 3: 48}
_STAGES = 4


def find_extent(experiment: Experiment, index: float) -> np.ndarray:
    """A box inside the antennas, shrunk to where the scattered data focus when they are sent back."""
    assert isinstance(experiment.sources, Source)
    ndim, receivers = experiment.receivers.shape[1], np.asarray(experiment.receivers)
    antennas, directions = (
        antennas_of(experiment),
        np.asarray(experiment.sources.waves.vectors).reshape(-1, ndim),
    )
    positions = antennas[: -len(receivers)]
    center = (antennas.min(0) + antennas.max(0)) / 2
    half = 0.9 * np.linalg.norm(antennas - center, axis=1).min() / np.sqrt(ndim)
    wavenumbers = np.asarray(experiment.kappa) * index
    if half * wavenumbers.max() < 1:
        raise ValueError(
            "The antennas do not surround the object, so its place is unknown. "
            "Give the region to image (--extent)."
        )
    box = center[:, None] + half * np.array([-1, 1])
    if 2 * half * wavenumbers.max() / (2 * np.pi) * _POINTS <= _FEWEST_SAMPLES[ndim]:
        return box
    chosen = np.argsort(wavenumbers)[len(wavenumbers) // 4]
    k, data = wavenumbers[chosen], np.asarray(experiment.data[chosen] * (experiment.weights[chosen] > 0))
    count = int(np.clip(2 * half * k, 16, {1: 4096, 2: 256, 3: 40}[ndim]))
    points = np.stack(
        np.meshgrid(*[np.linspace(low, high, count) for low, high in box], indexing="ij"), -1
    ).reshape(-1, ndim)

    def focus(points: np.ndarray) -> np.ndarray:
        def paths(antennas: np.ndarray) -> np.ndarray:
            return np.linalg.norm(antennas[:, None] - points, axis=-1)

        outward = paths(positions) if len(positions) else directions @ points.T
        return np.abs(np.sum(np.exp(-1j * k * outward) * (data @ np.exp(-1j * k * paths(receivers))), axis=0))

    image = np.concatenate([focus(part) for part in np.array_split(points, -(-len(points) // 2048))])
    bright, margin = points[image > 0.25 * image.max()], np.pi / k
    return np.c_[np.maximum(bright.min(0) - margin, box[:, 0]), np.minimum(bright.max(0) + margin, box[:, 1])]


def plan_grid(extent: np.ndarray, wavenumber: float, spacing: float | None = None) -> Grid:
    """Samples over `extent`, as fine as the highest wavenumber needs, within what a fit can afford."""
    widths, ndim = extent[:, 1] - extent[:, 0], len(extent)
    if not (widths > 0).all():
        raise ValueError(f"The extent needs a rising (low, high) pair for each axis, not {extent.tolist()}.")
    if spacing is None:
        wanted = widths.max() * wavenumber / (2 * np.pi) * _POINTS
        spacing = float(
            widths.max() / (np.clip(np.ceil(wanted), _FEWEST_SAMPLES[ndim], _MOST_SAMPLES[ndim]) - 1)
        )
    shape = np.ceil(widths / spacing - 1e-6) + 1
    return Grid([int(n) for n in shape], spacing, (extent.mean(1) - (shape - 1) * spacing / 2).tolist())


def resolved(wavenumbers: np.ndarray, grid: Grid) -> np.ndarray:
    """The indices, by rising wavenumber, of those with at least half the planned points per wavelength."""
    order = np.argsort(wavenumbers)
    return order[wavenumbers[order] * max(grid.spacing) <= 2 * np.pi / (_POINTS / 2) * (1 + 1e-9)]


def plan_stages(wavenumbers: np.ndarray) -> list[list[int]]:
    """A few wavenumbers spread from the lowest to the highest, each alone, and then all of those together."""
    targets = np.linspace(wavenumbers.min(), wavenumbers.max(), _STAGES)
    chosen = list(dict.fromkeys(int(np.abs(wavenumbers - target).argmin()) for target in targets))
    return [[index] for index in chosen] + [chosen] * (len(chosen) > 1)


def spanning(box: np.ndarray, shape: tuple[int, ...]) -> Grid:
    """The grid of a start, whose outer samples lie on the box."""
    if len(shape) != len(box) or min(shape) < 2:
        raise ValueError(f"--start must be {len(box)}D, but its shape is {shape}.")
    return Grid(shape, (np.ptp(box, axis=1) / (np.array(shape) - 1)).tolist(), box[:, 0].tolist())


def samples_of(grid: Grid) -> np.ndarray:
    """The position of each sample, along a last axis."""
    return np.stack(np.meshgrid(*map(np.asarray, grid.axes), indexing="ij"), -1)


def antennas_of(experiment: Experiment) -> np.ndarray:
    assert isinstance(experiment.sources, Source)
    receivers = np.asarray(experiment.receivers)
    return np.vstack(
        [np.asarray(experiment.sources.points.vectors).reshape(-1, receivers.shape[1]), receivers]
    )


def surrounds(antennas: np.ndarray) -> bool:
    """Whether they stand in a closed curve in 2D, with no gap of a quarter turn, about an empty middle."""
    if antennas.shape[1] != 2:
        return False
    offsets = (antennas - (antennas.min(0) + antennas.max(0)) / 2) @ [1, 1j]
    angles = np.sort(np.angle(offsets))
    gap = np.diff(angles, append=angles[0] + 2 * np.pi).max()
    return bool(gap < np.pi / 2 and np.abs(offsets).min() > 0.3 * np.abs(offsets).max())


def chosen_frequencies(numbers: Sequence[int], count: int) -> list[int]:
    if not 1 <= min(numbers) <= max(numbers) <= count:
        raise ValueError(
            f"--frequencies counts from 1 to {count}, the number of usable frequencies, not {numbers}."
        )
    return [n - 1 for n in numbers]
