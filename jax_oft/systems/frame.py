"""Map coordinates without 64-bit: a solve runs in a frame whose origin is the grid's."""

import equinox as eqx
import jax
from jaxtyping import Array

from jax_oft.arrays.slabs import DeviceSlabs
from jax_oft.model.grid import Grid, SplitGrid, anchor_of, from_anchor
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import Emitters, Source, each_part, feeds_of
from jax_oft.systems.system import Sources


def local_problem(problem: Helmholtz, slabs: DeviceSlabs | None = None) -> Helmholtz:
    """Give the problem with the grid in that frame, and in slabs if it is split."""
    grid = problem.grid if anchor_of(problem.grid) is None else Grid(problem.grid.shape, problem.grid.spacing)
    grid = grid if slabs is None else SplitGrid(grid, slabs)
    return problem if grid is problem.grid else eqx.tree_at(lambda p: p.grid, problem, grid)


def local_points(problem: Helmholtz, points: Array, rounding: Array | None) -> Array:
    anchor = anchor_of(problem.grid)
    return points if anchor is None else from_anchor(anchor, points, rounding)


def local_source(problem: Helmholtz, g: Sources) -> Sources:
    """Move a source into the problem's local frame."""
    if not isinstance(g, Source):
        return g
    if g.waves.amplitudes.size or feeds_of(g):
        require_near_origin(problem, "A Port" if feeds_of(g) else "A PlaneWave")
    ndim = problem.grid.ndim

    def moved(part: Emitters) -> Emitters:
        """A transducer's vector goes on after its position."""
        if anchor_of(problem.grid) is None or not part.amplitudes.size:
            return Emitters(part.vectors, part.amplitudes)
        positions, rounding = jax.tree.map(lambda x: x[..., :ndim], (part.vectors, part.rounding))
        return Emitters(
            part.vectors.at[..., :ndim].set(local_points(problem, positions, rounding)), part.amplitudes
        )

    return each_part(g, moved)


def require_near_origin(problem: Helmholtz, what: str) -> None:
    """Refuse something that is placed from the origin if the grid is too far from it."""
    if anchor_of(problem.grid) is not None:
        raise ValueError(
            f"{what} is placed from the origin, which is too far from this grid for single precision. "
            'Move the grid next to the origin, or call jax.config.update("jax_enable_x64", True).'
        )
