"""`FreeElementSystem`: elements inside a `PML`, whose field a Huygens surface carries into free space.

The state is the field less that of the distant sources, which is analytic. A point source next to an object
is not distant: it is a load, as in a bounded domain.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import in_precision, real_dtype
from jax_oft.linalg.nine_point import OFFSETS, Taps
from jax_oft.model.boundaries import background_of
from jax_oft.model.sources import Emitters, Source, weighted
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.stencil import Scheme
from jax_oft.systems.elements.assembly import unscaled
from jax_oft.systems.elements.materials import Matter, background_matter, flux_correction, matter_at
from jax_oft.systems.elements.reading import Patch
from jax_oft.systems.elements.system import ElementSystem, Term
from jax_oft.systems.free_space.radiation import Radiation, where_any
from jax_oft.systems.system import System
from jax_oft.transform.low_rank import as_dense

# In steps beyond the grid's outer cell: the first nodes outside the surface, and the last that are read.
_SURFACE = 3
_READ = 6
# The incident field of a point source is followed by the lattice from half this many steps on.
_CLEARANCE = 8


class FreeElementSystem(ElementSystem):
    """Sources and receivers may lie anywhere."""

    def require_guide(self) -> None:
        System.require_guide(self)

    def contains(self, points: Array) -> Array:
        return namespace(points).isfinite(points).all(-1)

    def scaled(self, factor: Array) -> FreeElementSystem:
        return eqx.tree_at(
            lambda x: x.problem.boundary.background, super().scaled(factor), replace_fn=lambda x: x * factor
        )

    def judging(self, algorithm: PyTree) -> PyTree:
        return algorithm

    @property
    def _background(self) -> Matter:
        return background_matter(self.problem, self.settings.dtype)

    def _radiation(self) -> Radiation:
        """Give the Green's function on the nodes and at points. It has no tables for a convolution."""
        problem = self.problem
        dtype = self.settings.dtype
        background = in_precision(background_of(problem.boundary), dtype)
        kappa = problem.kappa.astype(real_dtype(dtype))
        blank = jnp.zeros((), dtype)
        k = kappa * jnp.sqrt(background)
        return Radiation(self.lattice.grid, background, kappa, k, blank, blank, self.settings.sources)

    def _beyond(self, x: PyTree, y: PyTree) -> PyTree:
        """Count the steps by which positions lie beyond the grid's outer cells."""
        lattice = self.lattice
        margin = math.ceil(lattice.refinement / 2)
        steps = [
            abs(own - (part.start + part.stop - 1) / 2) - (part.stop - 1 - part.start) / 2 - margin
            for own, part in zip((x, y), lattice.samples, strict=True)
        ]
        return steps[1] if self.problem.grid.ndim == 1 else namespace(steps).maximum(*steps)

    def _is_background(self, x: Array, y: Array) -> Array:
        matter = stop_gradient(matter_at(self.problem, self.lattice, x, y, self.settings.dtype))
        own = stop_gradient(self._background)
        change = squared(matter.root / own.root - 1) + squared(matter.buoyancy / own.buoyancy - 1)
        return matter.has_field & (change < 1e-10)

    def _is_clear(self, patch: Patch) -> Array:
        """Tell for each patch whether it holds nothing but the background."""
        return (self._is_background(patch.x, patch.y) & ~self.mesh.on_edge[patch.stored]).all(-1)

    def _split_sources(self) -> tuple[Source, Source]:
        """Give the distant sources, and the points next to an object."""
        g = self.g
        nothing = Emitters(g.waves.vectors[:, :0], g.waves.amplitudes[:, :0])
        if not g.points.amplitudes.size:
            return g, Source(g.points, nothing)
        x, y = self.lattice.locate(g.points.vectors)
        is_clear = self._is_clear(Patch.around(self.lattice, self.mesh, x, y, _CLEARANCE))
        is_distant = is_clear | (self._beyond(x, y) > 0)
        return weighted(g, is_distant), Source(weighted(g, ~is_distant).points, nothing)

    def _incident(self, g: Source, points: Array | None = None) -> Array:
        radiation = self._radiation()
        return map_chunks(lambda one: radiation.incident(one, points), g, self.settings.sources)

    def _incident_on_nodes(self, g: Source) -> Array:
        return self._incident(g).reshape(-1, *self.lattice.shape)

    def _background_taps(self) -> Taps:
        """Give the matrix of a lattice that holds the background alone."""
        index, buoyancy, _, _ = self._background
        buoyancy *= flux_correction(self.problem, self.lattice, self._background)
        width, height = self.lattice.spacing
        mass = (index * self.problem.kappa) ** 2 * width * height
        second = {-1: 1, 0: -2, 1: 1}
        mean = {-1: 1 / 12, 0: 5 / 6, 1: 1 / 12}

        def weight(i: int, j: int) -> Array:
            stiffness = height / width * second[i] * mean[j] + width / height * mean[i] * second[j]
            return (buoyancy * (stiffness + mass * mean[i] * mean[j])).astype(self.settings.dtype)

        return Taps(tuple(weight(*offset) for offset in OFFSETS), (self.lattice.wraps[0], False))

    def _depths(self) -> np.ndarray:
        return self._beyond(*np.indices(self.lattice.shape))

    def terms(self, operator: Scheme) -> list[Term]:
        x, y = (
            jnp.asarray(own, self.mesh.shifts.dtype) for own in np.nonzero(self._depths() == _SURFACE - 1)
        )
        status = first_failure((~self._is_background(x, y).all(), Status.shape_cut_off))
        if not isinstance(self.g, Source):
            return [super().terms(operator)[0]._replace(status=status)]
        distant, near = self._split_sources()
        incident = self._incident_on_nodes(distant)
        background = self._background_taps()
        # On a soft surface or in a gas the field is nearly 0. The load of the incident one would be so large
        # that a small relative residual said nothing, so there the unknown is the whole field.
        is_scattered = 4 * operator.scale**2 * sum(map(abs, background.weights)) > 1
        kept = jnp.where(is_scattered, incident, 0)
        load = jnp.where(self._depths() < _SURFACE, background.apply(incident) - unscaled(operator, kept), 0)
        terms = [Term(load, status, kept - incident)]
        return [*terms, self.load_of_points(near.points)] if near.points.amplitudes.size else terms

    def _huygens_sources(self, state: Array) -> Emitters:
        """Give the points on two rings of nodes that radiate the state's field outside them."""
        depths = self._depths()
        rows, columns = np.nonzero((depths == _SURFACE) | (depths == _SURFACE - 1))
        loads = self._background_taps().apply(jnp.where(depths >= _SURFACE, state, 0))[:, rows, columns]
        width = self.lattice.spacing[0] ** (2 - self.problem.grid.ndim)
        unit = self._background.buoyancy * self.problem.kappa**2 * width
        points = self.lattice.points(rows, columns)
        return Emitters(jnp.asarray(points), (loads / unit).astype(state.dtype))

    def _read(
        self, rest: Array, of_sources: Callable[[Source], Array], of_samples: Callable, *, scattered: bool
    ) -> Array:
        """Turn the field less that of the distant sources into the total or the scattered one."""
        if not isinstance(self.g, Source):
            radiation = Radiation.of(self.problem, self.settings.dtype)
            return rest - of_samples(radiation, as_dense(self.g).astype(rest.dtype)) if scattered else rest
        distant, near = self._split_sources()
        return rest - of_sources(near) if scattered else rest + of_sources(distant)

    def dense(self, state: Array, *, scattered: bool = False) -> Array:
        if not isinstance(self.g, Source):
            return self._read(self.on_grid(state), self._incident, Radiation.radiate, scattered=scattered)
        total = self.on_grid(state + self._incident_on_nodes(self._split_sources()[0]))
        if not scattered:
            return total
        return total - self._incident(self.g).reshape(state.shape)[:, *self.lattice.samples].reshape(
            total.shape
        )

    def at(self, state: Array, points: Array, *, scattered: bool = False) -> Array:
        lattice = self.lattice
        is_far = self._beyond(*lattice.locate(points)) > _READ
        patch, weights, _ = self.probes(jnp.where(is_far[:, None], np.array(lattice.grid.origin), points))
        near = jnp.sum(state[:, *patch.stored] * weights, -1)
        if isinstance(self.g, Source):
            # Next to an edge or in another material, only the total field is a sum of the fitted waves.
            distant = self._split_sources()[0]
            nodes = lattice.points(*patch.stored).reshape(-1, points.shape[-1])
            on_nodes = self._incident(distant, nodes).reshape(-1, *weights.shape)
            missing = jnp.sum(on_nodes * weights, -1) - self._incident(distant, points)
            near += jnp.where(self._is_clear(patch), 0, missing)
        huygens = self._huygens_sources(state)
        far = where_any(is_far, lambda: self._radiation().of_points(huygens, points), jnp.zeros_like(near))
        return self._read(
            jnp.where(is_far, far, near),
            lambda g: self._incident(g, points),
            lambda radiation, g: radiation.received(g, points, self.settings.chunk),
            scattered=scattered,
        )

    def far_field(self, state: Array, directions: Array) -> Array:
        pattern = functools.partial(self._radiation().far_field_of_points, directions=directions)
        return self._read(
            pattern(self._huygens_sources(state)),
            lambda g: pattern(g.points),
            lambda radiation, g: radiation.far_field(g, directions),
            scattered=True,
        )
