"""What the first arrivals say of a medium.

They give a start, a penalty that keeps the clock, and a check of the result.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jax_oft.arrays.batching import spread_evenly
from jax_oft.arrays.constants import to_device
from jax_oft.inverse.penalties import MovablePenalty
from jax_oft.model.grid import Grid, axes_of, nearest_samples
from jax_oft.model.media.quantities import FASTEST_SOUND
from jax_oft.recordings.geometry import on_surface
from jax_oft.recordings.starts.picking import Arrivals

# In periods. A pick that is further off than this counts less and less, as it may be of another wave.
_PICK_ERROR = 0.1
# A radio antenna is half a wavelength long, so slanted rays come early by up to this many periods. That
# passes for a faster medium and a late pulse.
_ANTENNA = 0.5
# Waves that are this many periods late no longer add to those that are on time.
_OUT_OF_PHASE = 0.25
# Shortest paths start from this many of the sources, and take steps of up to this many cells along each axis.
_SOURCES = 12
_REACH = {1: 1, 2: 3, 3: 1}


class Layers(NamedTuple):
    """A speed that changes at a constant rate along the last axis."""

    speed: float
    depth: float
    gradient: float = 0.0

    def at(self, depths: np.ndarray) -> np.ndarray:
        return np.maximum(self.speed + self.gradient * (depths - self.depth), self.speed / 3)

    def times(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Give the travel times along rays, which are arcs of circles."""
        ends = self.at(sources[..., -1]) * self.at(receivers[..., -1])
        straight = np.linalg.norm(sources - receivers, axis=-1) / np.sqrt(ends)
        bend = np.abs(self.gradient * straight / 2) + 1e-9
        return straight * np.arcsinh(bend) / bend


class Timing(NamedTuple):
    """First arrivals, and the layers that explain them best."""

    arrivals: Arrivals
    layers: Layers
    # Whether the pulse sets out at time 0. Otherwise only differences between the times count.
    has_clock: bool

    def error(self, times: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        """Tell by how many periods these travel times usually miss the arrivals."""
        late = (times - self.arrivals.times[rows]) / self.arrivals.period
        return float(np.median(np.abs(late if self.has_clock else late - np.median(late))))

    def error_of(self, layers: Layers) -> float:
        return self.error(layers.times(self.arrivals.sources, self.arrivals.receivers))

    @property
    def tolerance(self) -> float:
        """A medium whose error is greater contradicts the arrivals."""
        return _OUT_OF_PHASE + self.error_of(self.layers)

    def objection(self, m: np.ndarray, grid: Grid, speed: float | None) -> str | None:
        """Give the objection to a fitted medium, whose m is 1 at this speed."""
        places = np.unique(self.arrivals.sources, axis=0)
        chosen = places[spread_evenly(len(places), _SOURCES)]
        rows, which = np.nonzero((self.arrivals.sources[:, None] == chosen).all(-1))
        paths = shortest_paths(np.sqrt(np.real(m).clip(0)), grid, chosen, self.arrivals.receivers[rows])
        times = paths[which, np.arange(len(rows))] / (speed or 1)
        own = self.arrivals.select(rows)
        error = self.error(times, rows)
        if on_surface(np.vstack([own.sources, own.receivers])):
            # A wave that dives may come first and be too faint to pick, so only a medium that is late is
            # wrong.
            late = (times - own.times) / own.period
            error = float(np.median(late) - np.median(late[own.offsets <= np.quantile(own.offsets, 0.25)]))
        if error <= self.tolerance:
            return None
        return (
            f"Its travel times miss the first arrivals by {error:.2g} periods, where plain layers miss them "
            f"by {self.error_of(self.layers):.2g}."
        )


def _fitted(arrivals: Arrivals, *, with_delay: bool) -> tuple[Layers, float]:
    """Fit the layers, and the periods after which the pulse sets out."""
    sources, receivers, times, period = arrivals
    offsets = arrivals.offsets
    depth = float(np.mean([sources[:, -1], receivers[:, -1]]))
    usual = np.median(offsets) / max(np.median(times), period)

    def layers(x: np.ndarray) -> Layers:
        speed = float(usual * np.exp(x[0]))
        return Layers(speed, depth, float(speed * x[1] / offsets.max()))

    def residual(x: np.ndarray) -> np.ndarray:
        # The last two decide only where the arrivals cannot.
        late = (layers(x).times(sources, receivers) - times) / period + with_delay * x[2]
        return np.r_[late, _PICK_ERROR * x[2], 0.01 * x[1]]

    def descend(x: np.ndarray, loss: str) -> scipy.optimize.OptimizeResult:
        return scipy.optimize.least_squares(residual, x, loss=loss, f_scale=_PICK_ERROR, bounds=(-50, 50))

    # Where rays only dive, no gradient is a stationary point, so there are several starts.
    ends = [descend(descend(np.array([0, slope, 0]), "soft_l1").x, "cauchy") for slope in (0.3, 3.0)]
    best = min(ends, key=lambda end: end.cost).x
    return layers(best), float(best[2])


def timing_of(arrivals: Arrivals, *, clock: bool | None) -> Timing:
    """Fit a layered medium to the first arrivals.

    Unless `clock` says, the pulse's delay is fitted too, except where radio antennas would bias it.
    """
    layers, delay = _fitted(arrivals, with_delay=True)
    if clock is None:
        clock = layers.speed > FASTEST_SOUND and abs(delay) < _ANTENNA
    return Timing(arrivals, _fitted(arrivals, with_delay=False)[0] if clock else layers, clock)


def shortest_paths(index: np.ndarray, grid: Grid, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """Give the least ∫ index·ds from each source to each receiver, by Dijkstra's method on the samples."""
    numbers = np.arange(index.size).reshape(grid.shape)
    spacing = np.array(grid.spacing)
    links = []
    reach = range(-_REACH[grid.ndim], _REACH[grid.ndim] + 1)
    for step in itertools.product(reach, repeat=grid.ndim):
        if step > (0,) * grid.ndim and math.gcd(*step) == 1:
            here, there = (
                tuple(
                    slice(max(sign * s, 0), n + min(sign * s, 0))
                    for s, n in zip(step, grid.shape, strict=True)
                )
                for sign in (-1, 1)
            )
            cost = (index[here] + index[there]) / 2 * np.linalg.norm(step * spacing)
            links.append([x.ravel() for x in (cost, numbers[here], numbers[there])])
    costs, *ends = map(np.concatenate, zip(*links, strict=True))
    graph = scipy.sparse.csr_array((costs, tuple(ends)), (index.size,) * 2)

    def nearest(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, _ = nearest_samples(grid, points)
        return numbers[tuple(cells.T)], grid.origin + cells * spacing

    first, starts = nearest(sources)
    last, stops = nearest(receivers)
    paths = scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=first)[:, last]
    # The stations stand between the samples.
    true, between = (
        np.linalg.norm(a[:, None] - b, axis=-1) for a, b in ((sources, receivers), (starts, stops))
    )
    return paths * true / np.maximum(between, spacing.min())


class Clock(MovablePenalty):
    """A penalty: the squared phase, in radians, by which the mean straight ray would come late.

    A factor for each source takes that phase out of the misfit, and this puts it back.
    """

    # κ times the mean ray's length in each pixel, and the phase that the first arrivals give it.
    lengths: Array
    phase: Array

    @classmethod
    def of(cls, timing: Timing, grid: Grid, kappa: float, speed: float, dtype: np.dtype) -> "Clock":
        sources, receivers = timing.arrivals[:2]
        shares = (np.arange(count := 2 * max(grid.shape)) + 0.5) / count
        points = sources[:, None] + shares[:, None] * (receivers - sources)[:, None]
        axes = [np.asarray(x) for x in axes_of(grid, np)]
        edges = [np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf] for x in axes]
        weights = np.repeat(timing.arrivals.offsets * kappa / points[..., 0].size, count)
        lengths = np.histogramdd(points.reshape(-1, grid.ndim), edges, weights=weights)[0]
        phase = np.sum(lengths * speed / timing.layers.at(axes[-1]))
        return cls(jnp.asarray(lengths, dtype), jnp.asarray(phase, dtype))

    def moved(self, prior: np.ndarray, truth: np.ndarray) -> "Clock":
        phase = np.sum(np.asarray(self.lengths) * np.sqrt(np.real(truth)))
        return Clock(self.lengths, to_device(np.asarray(phase, self.phase.dtype)))

    def __call__(self, m: Array, grid: Grid) -> Array:
        """Penalise the squared miss of the arrivals' phase.

        The front of a pulse does not feel absorption, so only Re m counts.
        """
        return (jnp.sum(self.lengths * jnp.sqrt(m.real)) - self.phase) ** 2
