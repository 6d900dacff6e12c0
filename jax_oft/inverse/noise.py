"""Noise, measured where no wave can be.

A wave's values at the receivers lie in a subspace, since it can vary only so fast between them. What the
residual has outside that subspace is noise, whatever the medium. Noise that is independent from one receiver
to the next has the same share in every direction, so the rest follows. Faults of single receivers, such as
their gains, count as noise too. Receivers more than half a wavelength apart leave no such subspace.
Where they also serve as sources, as in a ring, what breaks reciprocity is the noise.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import PyTree

from jax_oft.arrays.batching import spread_evenly
from jax_oft.inverse.images.detector import Detector, squared_frequencies
from jax_oft.model.grid import Grid, axes_of, edge_values, nearest_samples
from jax_oft.model.sources import Source

# A direction carries no wave if its eigenvalue is below this share of the greatest.
_NO_WAVE = 1e-4
# The estimate needs this many such directions for a source.
_FEWEST_DIRECTIONS = 3
# It takes at most this many sources, and this many receivers of each, which bounds the time to seconds.
_MOST_SOURCES = 48
_MOST_RECEIVERS = 400
# Reciprocity needs this many pairs for each source, as its unknown factor uses one up.
_FEWEST_PAIRS = 8


class Scene(NamedTuple):
    """What the estimate knows of one frequency."""

    grid: Grid
    m: np.ndarray
    kappa: float
    # The wavenumber around the grid, in `FreeSpace`.
    outer: float | None
    sources: PyTree
    # The data in the residual's units, and which of them exist.
    data: np.ndarray
    present: np.ndarray


def _covariance(scene: Scene, receivers: np.ndarray) -> np.ndarray:
    """Give the covariance between the receivers, of random waves that could reach them."""
    grid = scene.grid
    cells, on_grid = nearest_samples(grid, receivers)
    if scene.outer is not None and not on_grid.any():
        # By Huygens's principle, sources on the grid's faces make every field that comes from within.
        samples = np.meshgrid(*axes_of(grid, np), indexing="ij")
        faces = np.stack([np.asarray(edge_values(x)) for x in samples], -1)
        distances = scipy.spatial.distance.cdist(receivers, faces)
        fields = np.exp(1j * scene.outer * distances) / distances ** ((grid.ndim - 1) / 2)
        return fields @ fields.conj().T
    local = scene.m[tuple(cells.T)]
    phases = scene.kappa * np.abs(local).max() ** 0.5 * scipy.spatial.distance.cdist(receivers, receivers)
    return scipy.special.j0(phases) if grid.ndim < 3 else np.sinc(phases / np.pi)


def noise_at_points(receivers: np.ndarray, scene: Scene, residual: np.ndarray) -> np.ndarray:
    """Estimate each datum's squared noise from the part of the residual that no wave can make."""
    noise = np.full(residual.shape, np.nan)
    for source in spread_evenly(len(residual), _MOST_SOURCES):
        own = np.flatnonzero(scene.present[source])[:_MOST_RECEIVERS]
        if len(own) <= _FEWEST_DIRECTIONS:
            continue
        values, vectors = np.linalg.eigh(_covariance(scene, receivers[own]))
        silent = vectors[:, values < _NO_WAVE * values.max()]
        if silent.shape[1] >= _FEWEST_DIRECTIONS:
            # Each receiver has this share of its noise in those directions.
            shares = np.sum(np.abs(silent) ** 2, 1)
            outside = silent @ (silent.conj().T @ residual[source, own])
            noise[source, own] = np.abs(outside) ** 2 / shares.mean()
    return _against_reciprocity(receivers, scene) if np.isnan(noise).all() else noise


def _against_reciprocity(receivers: np.ndarray, scene: Scene) -> np.ndarray:
    """Estimate each datum's squared noise from its reciprocal datum.

    It is NaN unless its source and receiver were also exchanged.
    """
    sources = scene.sources
    data = scene.data
    present = scene.present
    noise = np.full(data.shape, np.nan)
    if not isinstance(sources, Source) or sources.points.amplitudes.size != len(data):
        return noise
    distances = scipy.spatial.distance.cdist(np.reshape(sources.points.vectors, (len(data), -1)), receivers)
    shots, twins = np.nonzero(distances < 1e-5 * np.ptp(receivers, axis=0).max())
    pairs = np.ix_(shots, twins)
    both = present[pairs] & present[pairs].T & (data[pairs] != 0) & (data[pairs].T != 0)
    if both.sum() < _FEWEST_PAIRS * max(len(shots), 1):
        return noise
    # With a factor a for each source, d/dᵀ = aᵢ/aⱼ. Its phases have rank one, and its sizes are differences.
    values = np.where(both, data[pairs], 1)
    quotients = np.where(both, values / values.T, 0)
    phases = np.angle(np.linalg.eigh(np.where(both, np.exp(1j * np.angle(quotients)), 0))[1][:, -1])
    graph = np.diag(both.sum(1)) - both
    sizes = np.linalg.lstsq(graph, np.log(np.abs(np.where(both, quotients, 1))).sum(1))[0]
    factors = np.exp(sizes + 1j * phases)[:, None]
    mirrored = np.abs(factors / factors.T) ** 2
    noise[pairs] = np.where(
        both, np.abs(values - factors * (values / factors).T) ** 2 / (1 + mirrored), np.nan
    )
    return noise


def noise_in_images(detector: Detector, scene: Scene, residual: np.ndarray) -> np.ndarray:
    """Estimate each pixel's squared noise from spatial frequencies that the camera cannot collect."""
    images = residual.reshape(-1, *detector.shape)
    axes = tuple(range(1, len(detector.shape) + 1))
    across = np.sqrt(squared_frequencies(detector))
    # The logarithm of an image has twice its bandwidth.
    silent = across > 2 * (scene.outer or scene.kappa) * detector.aperture
    if silent.sum() < _FEWEST_DIRECTIONS:
        return np.full(residual.shape, np.nan)
    power = np.abs(np.fft.fftn(images, axes=axes, norm="ortho")[:, silent]) ** 2
    return np.broadcast_to(power.mean(1, keepdims=True), residual.shape)
