"""The equation to solve."""

from __future__ import annotations

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.constants import is_traced, to_device, under_jit
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.slabs import freely_sharded
from jax_oft.model.boundaries import (
    Boundary,
    Dirichlet,
    FreeSpace,
    Sides,
    per_side,
    sides_of,
    with_thicker_layers,
)
from jax_oft.model.diagnosis.findings import complain, findings_now
from jax_oft.model.diagnosis.values import Findings, ProblemValues
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.elements import (
    Elements,
    elements_for,
    gas_density,
    needs_elements,
    regions_of_samples,
    require_room_for_mesh,
)
from jax_oft.model.grid import Grid, anchor_of
from jax_oft.model.media.mixing import Medium, Mixture
from jax_oft.model.media.regions import Frame, Regions
from jax_oft.model.media.sampling import averaged, is_cut_off, sample_regions
from jax_oft.model.media.shapes import Shape
from jax_oft.model.media.soft_bodies import with_soft_cells
from jax_oft.model.sources import Source
from jax_oft.status import Status
from jax_oft.transform.dst import Laplacian
from jax_oft.transform.low_rank import LowRank, as_dense

# Default layers are thickened by this factor at a time, so many times at most.
_THICKENING = 2.25
_THICKENINGS = 3


class Helmholtz(eqx.Module):
    """The operator `A = m(x) + Δ/κ²`, with the time convention exp(-iωt).

    Args:
        grid: Where m and the field are sampled.
        m: The *square* of the refractive index: a scalar, an array of the grid's shape, or a `LowRank`. Im m
            > 0 absorbs. With F wavenumbers it may have a leading axis of length F. Or a `Medium`, such as
            `mix` gives, in place of m and the density.
        kappa: The wavenumber where m = 1. A vector of F wavenumbers puts a leading axis of length F on every
            result. A complex κ, with Im κ ≥ 0, gives the transform of a field that is damped in time.
        boundary: One boundary for all sides, or one for each axis, which may be a pair for its two ends.
        laplacian: "spectral", "fd2" for second differences, or in 2D "compact": nine points with no
            dispersion, which is the fastest for many sources. Obstacles and strong contrasts get "elements",
            whichever is named. Name that to have traced samples taken as cells of one material each.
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
    # With these, m and the density are only the mean of each cell, and the solve does not read them.
    _elements: Elements | None
    # Whether `FreeSpace` cuts off a traced shape, which its samples would not show.
    _is_cut_off: Array | None

    def __init__(
        self,
        grid: Grid,
        m: Numbers | LowRank | Medium,
        kappa: Numbers,
        boundary: Boundary = Dirichlet(),
        laplacian: Laplacian = "spectral",
        density: Numbers | None = None,
        _elements: Elements | None = None,
        _is_cut_off: Array | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {grid!r:.60}.")
        if laplacian not in ("spectral", "fd2", "compact", "elements"):
            raise ValueError(
                f'laplacian must be "spectral", "fd2", "compact" or "elements", not {laplacian!r}.'
            )
        if _elements is not None and _elements.regions.shapes:
            raise ValueError(
                "A problem with shapes cannot be changed in part. Build it again from its Medium."
            )
        self.grid = grid
        self.laplacian = laplacian
        self.kappa = as_inexact(kappa, "kappa", known=True)
        if self.kappa.ndim > 1 or self.kappa.size == 0:
            raise ValueError(f"kappa must be a number or a vector, but its shape is {self.kappa.shape}.")
        self.boundary = _checked_boundary(boundary, self.kappa, grid.ndim)
        self._elements = None
        self._is_cut_off = _is_cut_off
        if isinstance(m, Medium) and density is not None:
            raise ValueError("A Medium has its own density, so leave out density.")
        if isinstance(m, Medium) and not isinstance(m, Mixture):
            m, density = m.m, m.density
        if isinstance(density, LowRank):
            raise TypeError("density must be an array. Low rank takes no density.")
        if isinstance(m, Mixture):
            self._take_mixture(m)
        else:
            self._take_samples(m, density)
        found = findings_now(values_of(self))
        if found and found[0].status in (Status.sharp_edge, Status.ringing) and self._elements is None:
            self._mend_edges(m, found[0].status)
            found = findings_now(values_of(self))
        if found and found[0].has_reflections:
            found = self._thicken_layers() or found
        _check_laplacian(self)
        if found:
            complain(*found)
        if self._elements is None and under_jit():
            # The compiler would slowly evaluate all that follows from known samples.
            self.m, self.density = jax.tree.map(jnp.asarray, (self.m, self.density))

    def _set_samples(self, m: PyTree, density: PyTree) -> None:
        self.m = _medium(m, "m", self.grid, self.kappa.shape)
        self.density = None if density is None else _medium(density, "density", self.grid, self.kappa.shape)

    def _set_elements(self, regions: Regions, fewest_steps: int = 1) -> None:
        if self.grid.ndim > 2 or isinstance(self.m, LowRank):
            raise ValueError('Impedance(z) and laplacian="elements" need a 1D or a 2D grid, and a dense m.')
        if regions.shapes and anchor_of(self.grid) is not None:
            raise ValueError(
                "This grid is too far from the origin for shapes in single precision. Move it next to the "
                'origin, or call jax.config.update("jax_enable_x64", True).'
            )
        self._elements = elements_for(regions, self.grid, self.boundary, self.kappa, fewest_steps)
        self.laplacian = "elements"

    def _mesh_mixture(self, medium: Mixture) -> None:
        regions = regions_of(medium, self.grid, self.kappa.shape)
        samples = averaged(regions, Frame.of(self.grid, self.boundary))
        self._set_samples(samples.m, samples.density)
        self._set_elements(regions, medium.refinement)

    def _asks_for_elements(self) -> bool:
        sides = [side for pair in sides_of(self.boundary) for side in pair]
        return self.laplacian == "elements" or not all(side.has_basis for side in sides)

    def _regions_of_samples(self) -> Regions:
        density = to_device(np.ones(())) if self.density is None else self.density
        is_stated = self.laplacian == "elements"
        return regions_of_samples(as_dense(self.m), density, self.grid, self.kappa, is_stated=is_stated)

    def _take_samples(self, m: PyTree, density: PyTree) -> None:
        self._set_samples(m, density)
        if self._asks_for_elements():
            self._set_elements(self._regions_of_samples())

    def _take_mixture(self, medium: Mixture) -> None:
        """Put it on the grid in the way that suits its materials."""
        grid = self.grid
        regions = regions_of(medium, grid, self.kappa.shape)
        is_meshed = self._asks_for_elements() or (grid.ndim < 3 and needs_elements(regions, grid, self.kappa))
        if is_meshed:
            require_room_for_mesh(grid.shape)
        around = regions.materials[0].m
        is_unstated = isinstance(self.boundary, FreeSpace) and not self.boundary.is_stated
        if is_unstated and around is not None and math.prod(around.shape[-grid.ndim :]) == 1:
            self.boundary = FreeSpace(around.reshape(-1) if around.ndim else around)
        if is_unstated:
            self._check_within_grid(stop_gradient(regions), is_meshed=is_meshed)
        if is_meshed:
            self._mesh_mixture(medium)
        elif medium.m is None:
            self._sample_mixture(medium)
        else:
            self._set_samples(medium.m, medium.density)

    def _check_within_grid(self, regions: Regions, *, is_meshed: bool) -> None:
        """Refuse a known shape that is cut off. A traced one gets a status, which a mesh finds by itself."""
        shapes = [x for x in regions.shapes if isinstance(x, Shape) and not (is_meshed and is_traced(x))]
        frame = Frame.of(self.grid, self.boundary)
        flags = [is_cut_off(shape, frame) for shape in shapes]
        if any(flag for flag in flags if not is_traced(flag)):
            raise ValueError(Status.shape_cut_off.message)
        if is_traced(flags):
            self._is_cut_off = jnp.any(jnp.stack(flags))

    def _sample_mixture(self, medium: Mixture) -> None:
        regions = regions_of(medium, self.grid, self.kappa.shape)
        samples = sample_regions(regions, Frame.of(self.grid, self.boundary), self.kappa)
        self._set_samples(samples.m, samples.density)

    def _mend_edges(self, medium: PyTree, status: Status) -> None:
        """Solve in another way what the samples would solve badly, where there is one."""
        is_solid = self.grid.ndim == 3
        if isinstance(medium, Mixture):
            (self._sample_mixture if is_solid else self._mesh_mixture)(medium)
        elif status == Status.sharp_edge and is_solid:
            self._set_samples(
                *with_soft_cells(
                    as_dense(self.m),
                    self.density,
                    self.grid,
                    self.kappa,
                    in_free_space=not sides_of(self.boundary),
                )
            )
        elif status == Status.sharp_edge:
            self._set_elements(self._regions_of_samples())

    def _thicken_layers(self) -> tuple[Findings, float] | None:
        """Give default layers the cells that they need, with the findings then. Give None if none suffice."""
        sides = sides_of(self.boundary)
        for count in range(1, _THICKENINGS + 1):
            thicker = with_thicker_layers(sides, _THICKENING**count, is_stated=False)
            if jax.tree.structure(thicker) == jax.tree.structure(sides):
                break
            found = findings_now(values_of(self)._replace(boundary=thicker))
            if found and not found[0].has_reflections:
                self.boundary = thicker
                if (elements := self._elements) is not None:
                    self._elements = Elements.on(
                        elements.regions, self.grid, thicker, elements.lattice.refinement
                    )
                return found
        return None


class TrialProblem(Helmholtz):
    """A problem of which only bad values are refused, such as that of a fit's pixels.

    Those pass through any contrast on their way, and the data judge them.
    """

    __init__ = Helmholtz.__init__


def elements_of(problem: Helmholtz) -> Elements:
    """Give the elements, for code that is only reached where there are any."""
    elements = problem._elements  # noqa: SLF001 (this module owns the class)
    assert elements is not None
    return elements


def values_of(problem: Helmholtz) -> ProblemValues:
    """Gather the values of a problem that its diagnosis needs."""
    values = ProblemValues(
        problem.grid, problem.m, problem.kappa, problem.boundary, problem.laplacian, problem.density
    )._replace(is_trial=isinstance(problem, TrialProblem), is_cut_off=problem._is_cut_off)  # noqa: SLF001
    if problem.laplacian != "elements":
        return values
    elements = elements_of(problem)
    return values._replace(refinement=elements.lattice.refinement, gas=gas_density(elements.regions))


def refinement_of(problem: Helmholtz) -> int:
    """Give the steps of the mesh to each cell, or 0 if there is no mesh."""
    return elements_of(problem).lattice.refinement if problem.laplacian == "elements" else 0


def remeshed(problem: Helmholtz, boundary: Sides | FreeSpace, refinement: int) -> Helmholtz:
    """Give a problem of elements other layers, and another mesh."""
    elements = Elements.on(elements_of(problem).regions, problem.grid, boundary, refinement)
    return eqx.tree_at(lambda own: (own.boundary, elements_of(own)), problem, (boundary, elements))


def state_shape(problem: Helmholtz) -> tuple[int, ...]:
    """Give the shape of a solve's unknowns: the grid with its layers, or the nodes of the elements."""
    return (elements_of(problem).lattice if problem.laplacian == "elements" else domain_for(problem)).shape


def domain_for(problem: Helmholtz) -> Domain:
    """Give the grid with its layers. `FreeSpace` has none."""
    return domain_of(problem.grid, sides_of(problem.boundary) or per_side(Dirichlet(), problem.grid.ndim))


def working_dtype(problem: Helmholtz, g: Array | LowRank | Source | None) -> np.dtype:
    """Give the widest of m, kappa, the density and a sampled g. Positions and amplitudes do not count."""
    arrays = []
    for x in (problem.m, problem.kappa, problem.density, g):
        arrays += [x.left, x.right] if isinstance(x, LowRank) else [x] if eqx.is_array(x) else []
    return np.dtype(jnp.result_type(*arrays, 1j))


def _checked_boundary(boundary: Boundary, kappa: Array, ndim: int) -> Sides | FreeSpace:
    checked = boundary if isinstance(boundary, FreeSpace) else per_side(boundary, ndim)
    for side in jax.tree.leaves(checked, is_leaf=lambda x: not isinstance(x, tuple)):
        for values in jax.tree.leaves(side):
            if values.shape not in ((), kappa.shape):
                raise ValueError(
                    f"{type(side).__name__} has {values.size} values. Give one, or one for each kappa, whose "
                    f"shape is {kappa.shape}."
                )
    return checked


def _check_laplacian(problem: Helmholtz) -> None:
    grid = problem.grid
    if not sides_of(problem.boundary) and (problem.laplacian in ("fd2", "compact") or grid.ndim > 3):
        raise ValueError(
            'FreeSpace needs laplacian="spectral" and at most 3 axes. Otherwise use PML() or Absorbing().'
        )
    if problem.laplacian != "compact":
        return
    remedy = 'Use laplacian="spectral".'
    if grid.ndim != 2:
        raise ValueError(f'laplacian="compact" needs a 2D grid, but this one is {grid.ndim}D. {remedy}')
    if max(grid.spacing) > 1.01 * min(grid.spacing):
        raise ValueError(f'laplacian="compact" needs one spacing on both axes, not {grid.spacing}. {remedy}')
    if all(axis.wraps for axis in domain_for(problem).axes):
        raise ValueError(f'laplacian="compact" cannot take Periodic() on both axes. {remedy}')


def regions_of(medium: Mixture, grid: Grid, frequencies: tuple[int, ...]) -> Regions:
    """Take a mixture apart, and check its parts against the grid and the shape of κ."""
    regions = Regions.of(medium, functools.partial(_of_material, grid, frequencies))
    if not regions.media:
        raise ValueError("The mixture has only obstacles. Give a Medium for the waves to be in.")
    return regions


def _of_material(grid: Grid, frequencies: tuple[int, ...], values: PyTree, name: str) -> Array:
    """Check a part of a mixture.

    A value for each frequency gets an axis of length 1 for each of the grid's.
    """
    array = as_inexact(values, name, known=True)
    uniform = frequencies + (1,) * grid.ndim
    if frequencies and array.shape != grid.shape and array.shape in (frequencies, uniform):
        return (
            array.reshape(uniform) if is_traced(array) else to_device(np.reshape(np.asarray(array), uniform))
        )
    return _medium(array, name, grid, () if name == "shape" else frequencies)


def _medium(m: PyTree, name: str, grid: Grid, frequencies: tuple[int, ...]) -> PyTree:
    if m is None:
        raise TypeError("m is None, as that of a mix with a Shape or an obstacle is. Give the Medium itself.")
    if not isinstance(m, LowRank):
        # A plain number is always complex, so that adding loss to it does not recompile.
        m = freely_sharded(
            as_inexact(complex(m) if isinstance(m, (int, float, np.integer)) else m, name, known=True)
        )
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
