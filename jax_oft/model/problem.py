"""The equation to solve."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.slabs import freely_sharded
from jax_oft.model.boundaries import (
    Boundary,
    Dirichlet,
    FreeSpace,
    Sides,
    bloch_wavenumbers,
    per_side,
    sides_of,
)
from jax_oft.model.cautions import ProblemValues
from jax_oft.model.checks import complain
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.grid import Grid
from jax_oft.model.media.moving_edges import watched_for_sharp_edges
from jax_oft.model.sources import Source
from jax_oft.transform.dst import Laplacian
from jax_oft.transform.low_rank import LowRank


class Helmholtz(eqx.Module):
    """The operator `A = m(x) + Δ/κ²`, with the time convention exp(-iωt).

    Args:
        grid: Where m and the field are sampled.
        m: The *square* of the refractive index: a scalar, an array of the grid's shape, or a `LowRank`. Im m
            > 0 absorbs. With F wavenumbers it may have a leading axis of length F.
        kappa: The wavenumber where m = 1. A vector of F wavenumbers puts a leading axis of length F on every
            result. A complex κ, with Im κ ≥ 0, gives the transform of a field that is damped in time.
        boundary: One boundary for all sides, or one for each axis, which may be a pair for its two ends.
        laplacian: "spectral", "fd2" for second differences, or in 2D "compact": nine points with no
            dispersion, which is the fastest for many sources.
        density: The density ρ, shaped as m may be. The operator is then `m + ρ∇·(∇/ρ)/κ²`. TE polarisation is
            `density=m`.

    Raises:
        ValueError: If a value or a shape is bad. Traced values cannot raise, so they become the status of the
            solve.
    """

    grid: Grid
    m: Array | LowRank
    kappa: Array
    boundary: Sides | FreeSpace
    laplacian: Laplacian = eqx.field(static=True)
    density: Array | None

    def __init__(
        self,
        grid: Grid,
        m: Numbers | LowRank,
        kappa: Numbers,
        boundary: Boundary = Dirichlet(),
        laplacian: Laplacian = "spectral",
        density: Numbers | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {grid!r:.60}.")
        if laplacian not in ("spectral", "fd2", "compact"):
            raise ValueError(f'laplacian must be "spectral", "fd2" or "compact", not {laplacian!r}.')
        self.grid = grid
        self.laplacian = laplacian
        self.kappa = as_inexact(kappa, "kappa", known=True)
        if self.kappa.ndim > 1 or self.kappa.size == 0:
            raise ValueError(f"kappa must be a number or a vector, but its shape is {self.kappa.shape}.")
        self.m = _medium(m, "m", grid, self.kappa.shape)
        if isinstance(density, LowRank):
            raise TypeError("density must be an array. Low rank takes no density.")
        self.density = (
            None if density is None else jnp.asarray(_medium(density, "density", grid, self.kappa.shape))
        )
        self.m, self.density = watched_for_sharp_edges(self.m, self.density)
        self.boundary = boundary if isinstance(boundary, FreeSpace) else per_side(boundary, grid.ndim)
        if isinstance(boundary, FreeSpace) and (laplacian != "spectral" or grid.ndim > 3):
            raise ValueError(
                'FreeSpace needs laplacian="spectral" and at most 3 axes. Otherwise use PML() or Absorbing().'
            )
        if isinstance(boundary, FreeSpace) and boundary.background.shape not in ((), self.kappa.shape):
            raise ValueError(
                f"The background has {boundary.background.size} values. Give one, or one for each kappa, "
                f"whose shape is {self.kappa.shape}."
            )
        for wavenumber in bloch_wavenumbers(self.boundary).values():
            if wavenumber.shape not in ((), self.kappa.shape):
                raise ValueError(
                    f"Periodic has {wavenumber.size} wavenumbers. Give one, or one for each kappa, whose "
                    f"shape is {self.kappa.shape}."
                )
        if laplacian == "compact":
            _check_compact(self)
        complain(values_of(self))


def values_of(problem: Helmholtz) -> ProblemValues:
    m: PyTree = problem.m
    return ProblemValues(problem.grid, m, problem.kappa, problem.boundary, problem.laplacian, problem.density)


def domain_for(problem: Helmholtz) -> Domain:
    """Give the grid with its layers. `FreeSpace` has none."""
    return domain_of(problem.grid, sides_of(problem.boundary) or per_side(Dirichlet(), problem.grid.ndim))


def working_dtype(problem: Helmholtz, g: Array | LowRank | Source | None) -> np.dtype:
    """Give the widest of m, kappa, the density and a sampled g. Positions and amplitudes do not count."""
    arrays = []
    for x in (problem.m, problem.kappa, problem.density, g):
        arrays += [x.left, x.right] if isinstance(x, LowRank) else [x] if eqx.is_array(x) else []
    return np.dtype(jnp.result_type(*arrays, 1j))


def _check_compact(problem: Helmholtz) -> None:
    grid = problem.grid
    remedy = 'Use laplacian="spectral".'
    if grid.ndim != 2:
        raise ValueError(f'laplacian="compact" needs a 2D grid, but this one is {grid.ndim}D. {remedy}')
    if max(grid.spacing) > 1.01 * min(grid.spacing):
        raise ValueError(f'laplacian="compact" needs one spacing on both axes, not {grid.spacing}. {remedy}')
    if all(axis.wraps for axis in domain_for(problem).axes):
        raise ValueError(f'laplacian="compact" cannot take Periodic() on both axes. {remedy}')


def _medium(m: Numbers | LowRank, name: str, grid: Grid, frequencies: tuple[int, ...]) -> Array | LowRank:
    if not isinstance(m, LowRank):
        # A plain number is always complex, so that adding loss to it does not recompile.
        m = freely_sharded(as_inexact(complex(m) if isinstance(m, (int, float, np.integer)) else m, name))
        uniform = frequencies + (1,) * grid.ndim
        if frequencies and m.shape != grid.shape and m.shape in (frequencies, uniform):
            m = jnp.broadcast_to(m.reshape(uniform), frequencies + grid.shape)
    if m.shape not in ((), grid.shape, frequencies + grid.shape):
        hint = " Array axis 0 is x: transpose it." if m.shape == grid.shape[::-1] else ""
        if frequencies:
            hint += f" With one for each kappa, its shape is {frequencies + grid.shape}."
        raise ValueError(
            f"{name} must be a scalar or have the grid's shape {grid.shape}, not {m.shape}.{hint}"
        )
    return m
