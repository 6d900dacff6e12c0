"""Which media need finite elements, and how fine those have to be."""

from __future__ import annotations

import contextlib
import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PyTree

from jax_oft import memory
from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.constants import at_once, is_traced, to_device, to_host, under_jit
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.model.boundaries import FreeSpace, Periodic, Sides, sides_of
from jax_oft.model.diagnosis.contrasts import GREATEST_JUMP, has_jump, ringing_scatters
from jax_oft.model.grid import Grid, edge_values, widths_of
from jax_oft.model.media.metal import GAS, is_metal, partial_cells
from jax_oft.model.media.mixing import SLIGHT_JUMP
from jax_oft.model.media.regions import Branch, Material, Regions, are_cells
from jax_oft.model.media.sampling import has_transform
from jax_oft.model.media.shapes import Shape
from jax_oft.model.mesh import Lattice, Mesh, mesh_of
from jax_oft.status import Status

# A grid with fewer points per wavelength than this is refined, as long as that leaves at most so many nodes.
FEWEST_POINTS = 9.5
_MOST_NODES = 2**20
# It is also refined until a wave across it is out of phase by less than this, by the number of axes.
_PHASE_ERROR = {1: 0.002, 2: 0.04}
# Where κ is traced, a material is judged as if the grid had these points per wavelength around it.
_USUAL_POINTS = 10
# A large mesh and the making of its factors take this many real numbers for each node.
_NUMBERS_PER_NODE = 500


def require_room_for_mesh(shape: tuple[int, ...]) -> None:
    """Refuse a mesh that cannot be factored, before it is built."""
    size = _NUMBERS_PER_NODE * jnp.result_type(float).itemsize * math.prod(shape)
    memory.require(size, f"A mesh of {shape} nodes", "Use a smaller grid.")


class Elements(eqx.Module):
    """A medium on a mesh. The mesh is the same for all frequencies."""

    regions: Regions
    lattice: Lattice = eqx.field(static=True)
    mesh: Mesh

    @classmethod
    def on(cls, regions: Regions, grid: Grid, boundary: Sides | FreeSpace, refinement: int) -> Elements:
        """Mesh the regions, with so many steps to each cell of the grid."""
        lattice = Lattice.of(grid, boundary, refinement)
        require_room_for_mesh(lattice.shape)
        geometry = dataclasses.replace(regions, materials=())
        # A known mesh stays known under jit, so that it can be refined if it has to be.
        with contextlib.nullcontext() if is_traced(geometry) else at_once():
            return cls(regions, lattice, mesh_of(geometry, lattice, jnp.result_type(float)))


def gas_density(regions: Regions) -> Array:
    """Give the density below which a material is a gas.

    It is far below any density at the edges of the outermost medium.
    """
    around = stop_gradient(regions.media[0].density)
    around = abs(around if is_traced(around) else to_host(around))
    return GAS * (edge_values(around).min() if around.ndim else around)


def _known(tree: PyTree) -> PyTree:
    """Give a tree's values on the host, or None if they are traced."""
    return None if is_traced(tree := stop_gradient(tree)) else to_host(tree)


def needs_elements(regions: Regions, grid: Grid, kappa: Array) -> bool:
    """Tell from its materials whether a mixture in 1D or 2D would be solved badly as samples."""
    if len(regions.media) < len(regions.materials) or not all(map(has_transform, regions.shapes)):
        return True
    densities = _known([medium.density for medium in regions.media])
    # An array does not tell well where its edge lies, so it stays samples as long as those will do.
    has_shapes = any(isinstance(shape, Shape) for shape in regions.shapes)
    if densities is None and has_shapes:
        return True
    if densities is not None:
        values = np.concatenate([np.ravel(x) for x in densities])
        jump = np.abs(values).max() / np.abs(values).min() if not has_shapes else 1
        if jump > GREATEST_JUMP or (has_shapes and not np.allclose(values, values[0], SLIGHT_JUMP, 0)):
            return True
    media = [m for medium in regions.media if (m := _known(medium.m)) is not None]
    if len(media) < 2:
        return False
    kappa = _known(kappa)
    usual = 2 * np.pi / (_USUAL_POINTS * max(grid.spacing) * np.abs(media[0]).min() ** 0.5)
    highest = usual if kappa is None else np.abs(kappa).max()
    return any(
        np.any(is_metal(m, highest * min(grid.spacing)))
        or ringing_scatters(abs(m - media[0]), media[0], highest, grid)
        for m in media
    )


def _has_cells(regions: Regions, grid: Grid, step: float) -> bool:
    """Tell whether some edge lies on the faces of the grid's cells, where the lattice then needs nodes."""
    if not regions.shapes or any(map(are_cells, regions.shapes)):
        return True
    media = _known([medium for medium in regions.media if medium.m.ndim >= grid.ndim or medium.density.ndim])
    if media is None:
        return True
    return any(np.ptp(abs(density)) > 0 or np.ptp(1 * is_metal(m, step)) > 0 for m, density, _ in media)


def _steps_for_shapes(regions: Regions, grid: Grid) -> float:
    """Count the steps to a cell that the known shapes need."""
    widest = _known([shape.widest_cell() for shape in regions.shapes if isinstance(shape, Shape)] or None)
    return max(grid.spacing) / min(widest or [np.inf])


def _steps_for_waves(regions: Regions, grid: Grid, kappa: np.ndarray | None) -> float:
    """Count the mesh's steps in each cell that the known waves need. A gas or a metal needs none."""
    spacing = max(grid.spacing)
    wanted = 1.0
    least = _known(gas_density(regions)) or 0
    if kappa is None:
        return wanted
    for number, (m, density, _) in enumerate(filter(None, map(_known, regions.media))):
        step = np.abs(kappa).reshape(-1, *[1] * grid.ndim) * spacing
        squares = np.where(is_metal(m, step) | (abs(density) < least), 0, abs(m) * step**2)
        wanted = max(wanted, FEWEST_POINTS * squares.max() ** 0.5 / (2 * np.pi))
        if not number:
            # Waves cross the whole grid in the outermost medium, and lose (kh)⁴/480 of their phase.
            usual = np.median(squares.max(0)) ** 0.5
            phase = usual * max(widths_of(grid)) / spacing
            wanted = max(wanted, usual * (phase / (480 * _PHASE_ERROR[grid.ndim])) ** 0.25)
    return wanted if np.isfinite(wanted) else 1.0


def elements_for(
    regions: Regions, grid: Grid, boundary: Sides | FreeSpace, kappa: Array, fewest: int = 1
) -> Elements:
    """Mesh the regions as finely as what is known of them needs.

    The mesh has at least the `fewest` steps to a cell.
    """
    if all(isinstance(low, Periodic) for low, _ in sides_of(boundary) or [(None, None)]) and grid.ndim == 2:
        raise ValueError(
            "An obstacle or a sharp edge needs finite elements, which cannot take Periodic() on both axes. "
            "Open or close one of them."
        )
    # Whole cells are flags, which have no derivative.
    shapes = [
        to_device(np.asarray(x) == 1)
        if not isinstance(x, Shape) and not is_traced(x) and np.isin(x, (0, 1)).all()
        else x
        for x in regions.shapes
    ]
    regions = dataclasses.replace(regions, shapes=tuple(shapes))
    known = _known(kappa)
    step = 2 * np.pi / _USUAL_POINTS if known is None else np.abs(known).max() * min(grid.spacing)
    unit = 2 if _has_cells(regions, grid, step) else 1
    most = max(int((_MOST_NODES / math.prod(grid.shape)) ** (1 / grid.ndim)) // unit, 1) * unit
    with jax.ensure_compile_time_eval():
        for_shapes = _steps_for_shapes(stop_gradient(regions), grid)
        wanted = max(for_shapes, _steps_for_waves(stop_gradient(regions), grid, known))
    refinement = min(unit * math.ceil(max(wanted, fewest) / unit - 1e-6), most)
    if for_shapes > 3 * most and not under_jit():
        raise ValueError(Status.thin_feature.message)
    elements = Elements.on(regions, grid, boundary, refinement)
    # A gap that two such steps do not open is a cusp, which no refinement would.
    for finer in (n for n in (2 * refinement, 4 * refinement) if n <= most):
        if _known(elements.mesh.is_too_coarse):
            elements = Elements.on(regions, grid, boundary, finer)
    return elements


def _is_blended(density: np.ndarray) -> bool:
    """Tell whether many cells along the great jumps hold a density between those on the two sides."""
    sizes = np.log(np.abs(density))
    low, high = scipy.ndimage.minimum_filter(sizes, 3), scipy.ndimage.maximum_filter(sizes, 3)
    is_steep = high - low > np.log(GREATEST_JUMP) / 2
    return bool(
        is_steep.any()
        and np.mean((np.minimum(sizes - low, high - sizes) > 0.1 * (high - low))[is_steep]) > 0.15
    )


def regions_of_samples(m: Array, density: Array, grid: Grid, kappa: Array, *, is_stated: bool) -> Regions:
    """Take each sample as a cell of one material.

    Where a metal covers a cell in part, its edge is put back.
    """
    regions = Regions(0, (), (Material(m, density),))
    if (known := _known((m, density, kappa))) is None:
        return regions
    whole, densities, kappas = known
    highest = np.abs(kappas).argmax() if whole.ndim > grid.ndim else ...
    cells = partial_cells(
        np.broadcast_to(whole[highest], grid.shape), np.abs(kappas).max() * min(grid.spacing)
    )
    if not cells.is_partial.any():
        densities = densities.reshape(-1, *grid.shape)[0] if densities.ndim else densities
        if not is_stated and has_jump(grid, densities) and _is_blended(densities):
            raise ValueError(
                "The density (in TE, m) jumps by over 5 times, and the cells along that edge hold values in "
                "between. If they are a blend of two materials, give Helmholtz the Medium of "
                "mix(shape, inside, outside) in place of m and density. If each is a material of its own, "
                'give laplacian="elements", or in a plan `voxels`.'
            )
        return regions

    def gathered(x: Array, index: np.ndarray) -> Array:
        if not x.ndim:
            return x
        return jnp.where(cells.is_on_edge, x.reshape(*x.shape[: -grid.ndim], -1)[..., index], x)

    outer, inner = (Material(gathered(m, i), gathered(density, i)) for i in (cells.lightest, cells.densest))
    share = ratio((m - outer.m)[highest], (inner.m - outer.m)[highest]).real
    is_deep = is_metal(whole[highest], np.abs(kappas).max() * min(grid.spacing))
    return Regions(Branch(0, 1, 0), (jnp.where(cells.is_on_edge, share, is_deep),), (outer, inner))
