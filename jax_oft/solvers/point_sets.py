"""A source as the routes take it, with its problem: at a real κ, and with transducers as point sources."""

import math

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.ndimage
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.constants import is_traced, namespace, to_host
from jax_oft.arrays.derivatives import with_value
from jax_oft.lowrank.matrix import LowRank
from jax_oft.operators.damping import damping_factor, is_damped, is_wavenumber
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import may_need_box
from jax_oft.solvers.routes.route import Sources
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.grid import Grid
from jax_oft.space.sources import Emitters, Source, each_part, feeds_of, surfaces_of
from jax_oft.space.transducers import count_of_points, positions_of, surface_points

# A bound on the span is rounded up to this many cells, so that a small move needs no new program.
_SPAN_STEP = 8


def _medium_at(problem: Helmholtz, points: Array) -> Array:
    """m between the samples, linearly. Beyond the grid it is the edge's, or in `FreeSpace` the background."""
    grid, m = problem.grid, problem.m
    cells, last = (points - np.array(grid.origin)) / np.array(grid.spacing), np.array(grid.shape) - 1
    if isinstance(m, LowRank):
        nearest = jnp.clip(jnp.rint(cells), 0, last).astype(np.int32)
        m = jnp.sum(m.left[nearest[..., 0]] * m.right[nearest[..., 1]], -1)
    elif m.ndim:
        m = jax.scipy.ndimage.map_coordinates(m, list(jnp.moveaxis(cells, -1, 0)), order=1, mode="nearest")
    if isinstance(problem.boundary, FreeSpace):
        return jnp.where(((cells >= 0) & (cells <= last)).all(-1), m, problem.boundary.background)
    return m


def _as_point_sources(problem: Helmholtz, g: Sources) -> Sources:
    """At one frequency. A surface of pressure p₀ is a layer of g with the strength 2ik·p₀/κ²."""
    if not isinstance(g, Source) or not surfaces_of(g):
        return g
    parts = [Emitters(g.points.vectors, g.points.amplitudes)]
    for group in surfaces_of(g):
        points, pressures, _ = surface_points(group, problem.grid)
        parts.append(
            Emitters(points, pressures * jnp.sqrt(_medium_at(problem, points) + 0j) * (2j / problem.kappa))
        )
    return Source(jax.tree.map(lambda *x: jnp.concatenate(x, len(g.shape)), *parts), g.waves, feeds_of(g))


def _harmless(problem: Helmholtz, g: Sources) -> tuple[Helmholtz, Sources]:
    """With 1 for each value that the status refuses anyway.

    A result that is masked then has no NaN to pass on.
    """

    def finite(x: Array) -> Array:
        return with_value(x, jnp.where(jnp.isfinite(x), x, 1))

    problem, g = jax.tree.map(finite, (problem, g))
    kappa, density = problem.kappa, problem.density
    problem = eqx.tree_at(
        lambda p: p.kappa, problem, with_value(kappa, jnp.where(is_wavenumber(kappa), kappa, 1))
    )
    if density is not None:
        problem = eqx.tree_at(
            lambda p: p.density, problem, with_value(density, jnp.where(density.real > 0, density, 1))
        )
    return problem, g


def _times(x: Sources, factor: Array) -> Sources:
    """Plane waves, transducers and ports give a field rather than a g, and so stay as they are."""
    if isinstance(x, Source):
        return eqx.tree_at(lambda g: g.points.amplitudes, x, x.points.amplitudes * factor)
    return eqx.tree_at(lambda x: x.left, x, x.left * factor) if isinstance(x, LowRank) else x * factor


def for_route(problem: Helmholtz, g: Sources, *, throw: bool) -> tuple[Helmholtz, Sources]:
    """Both are of one frequency."""
    if not throw:
        problem, g = _harmless(problem, g)
    if is_damped(problem.kappa):
        factor = damping_factor(problem.kappa)
        real = jnp.abs(problem.kappa), _times(problem.m, factor)
        problem, g = eqx.tree_at(lambda p: (p.kappa, p.m), problem, real), _times(g, factor)
        if isinstance(problem.boundary, FreeSpace):
            problem = eqx.tree_at(lambda p: p.boundary.background, problem, replace_fn=lambda x: x * factor)
    return problem, _as_point_sources(problem, g)


def span_of(points: Array, grid: Grid) -> tuple[int, ...] | None:
    """The cells along each axis that hold any one set of points (*sets, count, d), if they are known."""
    if is_traced(points) or not points.size or not np.isfinite(points).all():
        return None
    return _in_cells(np.ptp(np.asarray(points, float), axis=-2).reshape(-1, grid.ndim).max(0), grid)


def _in_cells(widths: np.ndarray | float, grid: Grid) -> tuple[int, ...]:
    return tuple(
        _SPAN_STEP * math.ceil(x / _SPAN_STEP + 1e-3) for x in np.divide(widths, grid.spacing).tolist()
    )


def span_of_sources(problem: Helmholtz, g: Sources | None) -> tuple[int, ...] | None:
    """For `FreeSpace`, where that saves work. One transducer alone is bounded by its size, wherever it is."""
    if not isinstance(g, Source) or not isinstance(problem.boundary, FreeSpace):
        return None
    groups = surfaces_of(g)
    count = g.points.amplitudes.shape[-1] + sum(count_of_points(group, problem.grid) for group in groups)
    if not may_need_box(count, problem.grid):
        return None
    if not is_traced(g.points.vectors, [group.caps.vectors for group in groups]):
        places = each_part(
            g, lambda part: Emitters(to_host(part.vectors), namespace().ones(part.amplitudes.shape))
        )
        return span_of(positions_of(places, problem.grid), problem.grid)
    counts = [part.amplitudes.shape[-1] for part in (g.points, *(group.caps for group in groups))]
    return _in_cells(groups[0].widest, problem.grid) if counts == [0, 1] else None
