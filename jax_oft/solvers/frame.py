"""Map coordinates without 64-bit: a solve runs in a frame whose origin is the grid's."""

import equinox as eqx
from jaxtyping import Array

from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.route import Sources
from jax_oft.space.grid import Grid, anchor_of, from_anchor
from jax_oft.space.sources import Emitters, Source


def local_problem(problem: Helmholtz) -> Helmholtz:
    if anchor_of(grid := problem.grid) is None:
        return problem
    return eqx.tree_at(lambda p: p.grid, problem, Grid(grid.shape, grid.spacing))


def local_points(problem: Helmholtz, points: Array, rounding: Array | None) -> Array:
    anchor = anchor_of(problem.grid)
    return points if anchor is None else from_anchor(anchor, points, rounding)


def local_source(problem: Helmholtz, g: Sources) -> Sources:
    if not isinstance(g, Source):
        return g
    if g.waves.amplitudes.size:
        require_near_origin(problem, "A PlaneWave")
    return Source(
        Emitters(local_points(problem, g.points.vectors, g.points.rounding), g.points.amplitudes), g.waves
    )


def require_near_origin(problem: Helmholtz, what: str) -> None:
    if anchor_of(problem.grid) is not None:
        raise ValueError(
            f"{what} has its phase measured from the origin, which is too far from this grid for single "
            "precision. "
            'Move the grid next to the origin, or call jax.config.update("jax_enable_x64", True).'
        )
