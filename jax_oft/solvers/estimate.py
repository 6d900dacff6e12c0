"""`estimate_error`: what the grid and the layers add, from solving again with better ones."""

from __future__ import annotations

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.arithmetic import greatest, norm, ratio
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import is_double
from jax_oft.arrays.products import along, outer_sum
from jax_oft.model.boundaries import (
    PML,
    FreeSpace,
    Sides,
    per_side,
    sides_of,
    wall_gaps,
    with_thicker_layers,
)
from jax_oft.model.domain import mirrored
from jax_oft.model.grid import Grid, axes_of, cells_to, samples_of
from jax_oft.model.interpolation import MANY_POINTS, resample
from jax_oft.model.media.metal import has_walls, is_metal
from jax_oft.model.problem import Helmholtz, TrialProblem, domain_for, refinement_of, remeshed, working_dtype
from jax_oft.model.sources import PerFrequency, Source, groups_of, is_plane_waves
from jax_oft.model.transducers import positions_of
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.solution import read, system_of
from jax_oft.solvers.solve import solve
from jax_oft.status import AccuracyWarning, SolveError
from jax_oft.systems.bounded.bloch import Bloch
from jax_oft.systems.system import Sources
from jax_oft.transform.low_rank import LowRank, as_dense

# The field within this many cells of a point source depends on the grid, and is left out.
_NEAR_SOURCE = 6


class ErrorEstimate(float):
    """A relative error, with the parts `grid` and `layers`. Printing it says what to change."""

    grid: float
    layers: float

    def __new__(cls, total: float, grid: float = 0.0, layers: float = 0.0) -> "ErrorEstimate":
        self = super().__new__(cls, total)
        self.grid = grid
        self.layers = layers
        return self

    def __str__(self) -> str:
        remedy = (
            "give the layers more cells, or use PML()"
            if self.layers > self.grid
            else 'use a finer spacing, and the spectral Laplacian in place of "fd2"'
        )
        return (
            f"Estimated relative error {self:.1e}: {self.grid:.1e} from the grid and {self.layers:.1e} from "
            f"the layers. To lower it, {remedy}."
        )


def _scaled_layers(boundary: Sides | FreeSpace, factor: float) -> Sides | FreeSpace:
    return with_thicker_layers(sides_of(boundary), factor) or boundary


def _finer(problem: Helmholtz, factor: float) -> Grid:
    """Make a finer grid for the same problem.

    Walls, periods and the outer samples of open sides stay where they are.
    """
    grid = problem.grid
    low, high = wall_gaps(sides_of(problem.boundary) or per_side(PML(), grid.ndim)).T
    cells = np.array(grid.shape) - 1 + low + high
    counts = np.ceil(factor * cells + 1 - low - high).astype(int)
    spacing = grid.spacing * np.divide(
        cells, counts - 1 + low + high, out=np.ones(grid.ndim), where=counts > 1
    )
    return Grid(counts, spacing, grid.origin - low * np.subtract(grid.spacing, spacing))


def _linearly(x: Array, own: Grid, grid: Grid) -> Array:
    for a, (old, new) in enumerate(zip(axes_of(own, np), axes_of(grid, np), strict=True)):
        cells = np.interp(new, old, np.arange(len(old))).round(6)
        low, high = (x.take(end(cells).astype(int), a - grid.ndim) for end in (np.floor, np.ceil))
        x = low + (high - low) * along(jnp.asarray(cells % 1, x.real.dtype), a, grid.ndim)
    return x


def _refined(problem: Helmholtz, g: Sources, factor: float) -> tuple[Helmholtz, Sources]:
    domain = domain_for(problem)
    grid = _finer(problem, factor)

    def medium(x: Array) -> Array:
        return resample(mirrored(domain), domain.pad(x, "edge"), grid) if x.ndim else x

    original = as_dense(problem.m)
    density = problem.density
    laplacian = "spectral"
    step = jnp.max(jnp.abs(problem.kappa)) * min(problem.grid.spacing)
    if not original.ndim:
        m = original
    else:
        # A metal's ringing would swamp the medium around it.
        metal = is_metal(original, step)
        m = medium(jnp.where(metal, jnp.mean(original, where=~metal | metal.all()), original))
        m = jnp.where(
            _linearly(metal * 1.0, problem.grid, grid) > 0, _linearly(original, problem.grid, grid), m
        )
    if problem.laplacian == "fd2" and not is_traced(original, step) and original.shape == problem.grid.shape:
        laplacian = "fd2" if has_walls(np.asarray(original), float(step)) else laplacian
    if jnp.iscomplexobj(m):
        # Interpolating across a jump overshoots, which must not turn into gain.
        m = m.real + 1j * jnp.maximum(m.imag, jnp.min(original.imag))
    if density is not None:
        u = medium(density**-0.5)
        density = jnp.where(u.real > (least := jnp.min((density**-0.5).real) / 2), u, least) ** -2
    if not isinstance(g, Source):
        # One g for several phases is quasi-periodic in none of them.
        has_several = any(x.ndim for x in jax.tree.leaves(problem.boundary))
        bloch = Bloch(problem.grid, {}) if has_several else Bloch.of(problem, working_dtype(problem, g))
        g = bloch.at(
            resample(domain, domain.pad(bloch.periodic_part(as_dense(g))), grid), samples_of(grid, jnp)
        )
    boundary = _scaled_layers(problem.boundary, factor)
    # What the interpolation leaves at an edge is no fault of the user's medium.
    return TrialProblem(grid, m, problem.kappa, boundary, laplacian, density), g


def _clear_of_sources(grid: Grid, g: Sources) -> Array | float:
    if not isinstance(g, Source) or is_plane_waves(g):
        return 1.0

    def of_many(positions: Array) -> Array:
        """Clear of a cube around each, at a cost that does not grow with their count times the grid."""
        cells = jnp.rint(cells_to(grid, positions)).astype(jnp.int32)
        near = jnp.zeros(grid.shape).at[tuple(cells.T)].set(1, mode="drop", wrap_negative_indices=False)
        for axis in range(grid.ndim):
            window = [2 * _NEAR_SOURCE - 1 if a == axis else 1 for a in range(grid.ndim)]
            near = lax.reduce_window(near, 0.0, lax.add, window, (1,) * grid.ndim, "SAME")
        return (near == 0) | near.all()

    def nearest(positions: Array) -> Array:
        def squared_cells(position: Array) -> Array:
            return outer_sum([((x - position[a]) / grid.spacing[a]) ** 2 for a, x in enumerate(grid.axes)])

        squares = jnp.min(jax.vmap(squared_cells)(positions), 0)
        return squares >= jnp.minimum(_NEAR_SOURCE**2, jnp.max(squares) / 4)

    positions = positions_of(g, grid)
    clear = nearest if positions.shape[-2] < MANY_POINTS and not groups_of(g) else of_many
    return jax.vmap(clear)(positions.reshape(-1, *positions.shape[-2:])).reshape(g.shape + grid.shape)


def estimate_error(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source | PerFrequency,
    points: Numbers | Source | None = None,
    *,
    scattered: bool = False,
) -> ErrorEstimate | Array:
    """Estimate the relative error that the grid and the layers add to the field.

    It solves as given, then with layers twice as thick, and then with those on a finer grid with the spectral
    Laplacian. m is interpolated, so an error in its samples themselves goes unseen. Where there are finite
    elements, the same shapes are meshed twice as finely.

    Args:
        problem: The problem whose discretisation is in question.
        g: Its sources, as for `solve`.
        points: Where to compare the fields, as for `Solution.at`. By default that is the grid, away from any
            point sources.
        scattered: Whether to compare the scattered fields.

    Returns:
        A number with the parts `grid` and `layers`, whose text says what to change. Under jit it is a plain
        array. Of several frequencies, the worst counts.

    Raises:
        SolveError: If one of the solves fails.

    >>> from jax_oft import PointSource
    >>> error = estimate_error(Helmholtz(Grid(200, 0.05), 1.0, 6.28, PML(), "fd2"), PointSource([1.0]))
    >>> round(error, 1), error.grid > 100 * error.layers
    (0.1, True)
    """
    if not isinstance(problem, Helmholtz):
        raise TypeError(f"problem must be a Helmholtz, not {problem!r:.60}.")
    wrap, g = (PerFrequency, g.g) if isinstance(g, PerFrequency) else (lambda g: g, g)
    problem = stop_gradient(problem)
    g = stop_gradient(g if isinstance(g, (Source, LowRank)) else as_inexact(g, "g"))
    double = is_double(working_dtype(problem, g))
    method = (
        Direct()
        if problem.laplacian in ("compact", "elements") and not double
        else Resolvent(1e-7 if double else None)
    )

    def field(other: Helmholtz, source: Sources) -> Array:
        solution = solve(other, wrap(source), method, throw=False)
        if not is_traced(solution.status) and not solution.converged.all():
            raise SolveError(f"A solve for the estimate failed. {solution.message}", solution)
        if points is not None:
            v = solution.at(points, scattered)
        elif other.grid == problem.grid:
            v = solution.dense(scattered) * _clear_of_sources(problem.grid, g)
        else:
            v = read(solution, type(system_of(solution)).on_coarser, grid=problem.grid, scattered=scattered)
            v *= _clear_of_sources(problem.grid, g)
        v = v.reshape(problem.kappa.size, -1)
        return v * jnp.where(solution.converged.all(), 1, jnp.nan)

    thicker = _scaled_layers(problem.boundary, 2)
    with warnings.catch_warnings():
        # Those that are due were given when the user's problem was built.
        warnings.simplefilter("ignore", AccuracyWarning)
        if steps := refinement_of(problem):
            thick = remeshed(problem, thicker, steps)
            fine = remeshed(problem, _scaled_layers(thicker, 2), 2 * steps), g
        else:
            thick = dataclasses.replace(problem, boundary=thicker)
            fine = _refined(thick, g, 1.5 if problem.grid.ndim > 2 and sides_of(problem.boundary) else 2.0)
    given = field(problem, g)
    layered = given if domain_for(problem).closed else field(thick, g)
    best = field(*fine)
    pairs = (given, best), (layered, best), (given, layered)
    parts = [greatest(jax.vmap(lambda a, b, c: ratio(norm(a - b), norm(c)))(a, b, best)) for a, b in pairs]
    return parts[0] if is_traced(parts) else ErrorEstimate(*map(float, parts))
