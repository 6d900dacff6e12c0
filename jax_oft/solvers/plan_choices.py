"""What `plan_solve` chooses for a medium: its boundary, its samples, its Laplacian and its precision."""

from __future__ import annotations

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jax_oft.arrays.dtypes import to_single
from jax_oft.model.boundaries import (
    PML,
    Absorbing,
    Boundary,
    FreeSpace,
    Hard,
    Neumann,
    Obstacle,
    Periodic,
    Soft,
    is_open,
    per_side,
    with_thicker_layers,
)
from jax_oft.model.boundary_names import background_at_edges, boundary_named, has_uniform_edges
from jax_oft.model.diagnosis.background import runs_into_edge
from jax_oft.model.diagnosis.contrasts import has_jump
from jax_oft.model.diagnosis.plane_waves import has_unequal_sides, rims_of
from jax_oft.model.domain import domain_of
from jax_oft.model.grid import Grid, edge_values
from jax_oft.model.interpolation import within
from jax_oft.model.media.metal import GAS, has_walls, is_metal
from jax_oft.model.media.mixing import Medium, mix
from jax_oft.model.media.soft_bodies import nearest_outside
from jax_oft.model.media.voxels import nearest_cells, of_voxels, points_on, subdivided
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import Source, is_plane_waves, surfaces_of

# From this many samples on, the default precision is single, which halves the time and the memory.
_LARGE = 2**20
# A `PML` costs the cube of its axis, which on a line of more samples than this is most of the solve.
_LONG_LINE = 400
# Points per wavelength for second differences.
_FD2_POINTS = 30.0


class Cells(NamedTuple):
    """A medium that is known sample by sample. m may have a leading axis of frequencies."""

    grid: Grid
    m: np.ndarray
    density: np.ndarray | None
    kappas: np.ndarray
    hard: np.ndarray
    soft: np.ndarray

    @property
    def highest(self) -> np.ndarray:
        """m at the highest frequency."""
        return self.m[self.kappas.argmax()] if self.m.ndim > self.grid.ndim else self.m

    @property
    def step(self) -> float:
        return self.kappas.max() * min(self.grid.spacing)

    @property
    def is_gas(self) -> np.ndarray:
        """Flags for the cells that are far lighter than the medium along the edges."""
        sizes = np.ones(self.grid.shape) if self.density is None else abs(self.density)
        sizes = sizes.reshape(-1, *self.grid.shape)[0]
        return sizes < GAS * np.median(np.asarray(edge_values(sizes)))

    @property
    def is_walled(self) -> bool:
        return has_walls(self.highest, self.step)

    @property
    def is_sharp(self) -> bool:
        """Whether band-limited samples would not stand for these cells."""
        has_obstacles = (self.hard | self.soft | np.asarray(is_metal(self.highest, self.step))).any()
        return bool(has_obstacles) or has_jump(self.grid, self.density)

    def nearest(self, grid: Grid) -> Cells:
        """Give each sample of another grid the cell in which it lies."""
        arrays = self.m, self.density, self.hard, self.soft
        m, density, hard, soft = jax.tree.map(lambda x: nearest_cells(x, self.grid, grid), arrays)
        return Cells(grid, m, density, self.kappas, hard, soft)

    def without(self, flags: np.ndarray) -> Cells:
        """Fill the flagged cells with the medium that is nearest to each."""
        if not flags.any():
            return self
        if flags.all():
            raise ValueError("The medium is opaque throughout. Check its units, or use a finer spacing.")
        nearest = np.unravel_index(nearest_outside(flags), flags.shape)
        m, density = jax.tree.map(lambda x: x[..., *nearest], (self.m, self.density))
        return self._replace(m=m, density=density)


def samples_for_cells(cells: Cells, grid: Grid, *, are_means: bool) -> Cells:
    """Give the samples on this grid that stand best for uniform cells."""
    if cells.is_sharp and (grid.ndim < 3 or cells.is_walled):
        return cells.nearest(grid)
    soft = cells.soft | cells.is_gas | np.asarray(is_metal(cells.highest, cells.step))
    cells = cells._replace(soft=soft).without(soft)
    m, density = of_voxels(cells.m, cells.density, cells.grid, grid, are_means=are_means)
    return cells.nearest(grid)._replace(m=m, density=density)


def _is_single(grid: Grid, precision: str | None) -> bool:
    if precision not in (None, "single", "double"):
        raise ValueError(f"`precision` must be single or double, not {precision!r}.")
    return precision == "single" or (precision is None and math.prod(grid.shape) >= _LARGE)


def _layers_for(grid: Grid, precision: str | None) -> str:
    if grid.ndim == 3 and (_is_single(grid, precision) or not jax.config.read("jax_enable_x64")):
        return "thin"
    return "absorbing" if precision == "single" or (grid.ndim == 1 and grid.shape[0] > _LONG_LINE) else "pml"


def _has_only_tails(m: np.ndarray) -> bool:
    """Tell whether the edges differ from one background by no more than the tail of an object."""
    background = background_at_edges(m)
    contrast = np.abs(m - background)
    is_faint = np.max(np.asarray(edge_values(contrast))) < 0.1 * contrast.max()
    return bool(min(m.shape) >= 12 and is_faint and not runs_into_edge(m, background))


def boundary_for(name: str, cells: Cells, g: Source, stations: np.ndarray, precision: str | None) -> Boundary:
    """Give the boundary of this name. "auto" takes layers where free space does not serve, or costs more."""
    grid = cells.grid
    layers = _layers_for(grid, precision)
    media = cells.m.reshape(-1, *grid.shape)
    edges = [edge_values(one) for one in media]
    one_background = np.allclose(edges, edges[0], rtol=1e-6, atol=0)
    inside = within(domain_of(grid, per_side(Neumann(), grid.ndim)), stations).all()
    density = np.ones(grid.shape) if cells.density is None else cells.density.reshape(-1, *grid.shape)[0]
    is_cut_off = edge_values(cells.hard | cells.soft).any() or not has_uniform_edges(density)
    if (inside and cells.is_walled) or (is_cut_off and not is_plane_waves(g)):
        uniform = varying = layers
    elif is_plane_waves(g):
        # The tail of an object is no layer, and unequal sides are none that a plane wave can meet.
        is_layered = is_cut_off or not _has_only_tails(media[0])
        is_layered &= not has_unequal_sides(rims_of(media), per_side(PML(), grid.ndim))
        uniform = layers if is_cut_off else "free"
        varying = layers if is_layered else "free"
    elif not one_background or (layers == "thin" and surfaces_of(g) and inside):
        uniform = varying = layers
    else:
        uniform = "free"
        varying = layers
    boundary = boundary_named(name, grid, media[0], cells.kappas.min(), uniform=uniform, varying=varying)
    if not isinstance(boundary, FreeSpace):
        return boundary
    if not one_background:
        boundary = FreeSpace(np.array([background_at_edges(one) for one in media]))
    if name.strip().lower() != "auto":
        return boundary
    # Nobody has said that the medium ends with the grid, so the problem has to check its edges.
    return eqx.tree_at(lambda own: own.background, FreeSpace(), boundary.background)


def _refinement_for_walls(cells: Cells, boundary: Boundary) -> int:
    """Give an odd factor, so that the samples stay. A closed side would move, and then it is 1."""
    grid = cells.grid
    sides = [side for pair in per_side(boundary, grid.ndim) for side in pair]
    if not all(is_open(side) or isinstance(side, Periodic) for side in sides):
        return 1
    wanted = math.ceil(_FD2_POINTS / points_on(grid, cells.m, cells.kappas) - 1e-6) // 2
    return 2 * min(wanted, max(int((_LARGE / math.prod(grid.shape)) ** (1 / grid.ndim)) - 1, 0) // 2) + 1


class Choice(NamedTuple):
    """A problem, how much finer its grid is than the medium's, and the notes that explain it."""

    problem: Helmholtz
    # The problem has this many samples along each axis for each of the cells.
    refinement: int
    notes: list[str]


def choose_problem(cells: Cells, boundary: Boundary, precision: str | None, *, voxels: bool) -> Choice:
    """Choose the Laplacian and the precision for this medium."""
    single = _is_single(cells.grid, precision)
    count = 1
    notes = []
    laplacian = "elements" if voxels and cells.grid.ndim < 3 and cells.is_sharp else "spectral"
    if cells.grid.ndim == 3 and not isinstance(boundary, FreeSpace) and cells.is_walled:
        count = _refinement_for_walls(cells, boundary)
        laplacian = "fd2"
        cells = cells.nearest(subdivided(cells.grid, count))
        boundary = with_thicker_layers(per_side(boundary, 3), count, Absorbing)
        finer = f", on a grid {count} times as fine" if count > 1 else ""
        notes.append(
            f"The medium has walls of metal, which only second differences close. They are used{finer}"
        )
    grid, m, density, kappas, hard, soft = cells
    has_pml = not isinstance(boundary, FreeSpace) and domain_of(grid, per_side(boundary, grid.ndim)).has_pml
    real = float
    if single and (precision or not has_pml):
        m, kappas, density = to_single((m, kappas, density))
        real = np.float32
    medium = Medium(m, density)
    obstacles: list[tuple[np.ndarray, Obstacle]] = [(soft, Soft()), (hard, Hard())]
    for flags, obstacle in obstacles:
        medium = mix(flags.astype(real), obstacle, medium) if flags.any() else medium
    return Choice(Helmholtz(grid, medium, kappas, boundary, laplacian), count, notes)
