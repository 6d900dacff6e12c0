"""`ElementSystem`, whose state is the periodic part of the field on the nodes."""

from __future__ import annotations

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft.arrays.dtypes import real_dtype
from jax_oft.linalg.linear_solve import RightHandSides
from jax_oft.model.grid import Grid
from jax_oft.model.interpolation import resample
from jax_oft.model.mesh import Lattice, Mesh
from jax_oft.model.problem import elements_of
from jax_oft.model.sources import Emitters, Source, Surfaces, feeds_of
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.bloch import Bloch
from jax_oft.systems.bounded.factors import StencilFactors, factor_dtype
from jax_oft.systems.bounded.modes import Guide
from jax_oft.systems.bounded.ports import received, sent
from jax_oft.systems.bounded.stencil import Scheme
from jax_oft.systems.bounded.system import BoundedSystem
from jax_oft.systems.elements.assembly import scheme_of
from jax_oft.systems.elements.materials import matter_at
from jax_oft.systems.elements.ports import guide_of
from jax_oft.systems.elements.reading import PointWeights, on_lattice, surface_matter
from jax_oft.systems.system import Equation, Outcome
from jax_oft.transform.low_rank import as_dense


class Term(NamedTuple):
    """A part of the right-hand side, with a status for each source."""

    load: Array
    status: Array | int = 0
    # What the state has beyond the unknown.
    offset: Array | None = None


class ElementSystem(BoundedSystem):
    """A system of finite elements on a mesh that is fitted to the edges of shapes.

    It is solved by its factors alone. Its right-hand side is the load `κ²∫g·w/ρ` on each node.
    """

    @property
    def lattice(self) -> Lattice:
        return elements_of(self.problem).lattice

    @property
    def mesh(self) -> Mesh:
        mesh = elements_of(self.problem).mesh
        return mesh._replace(shifts=mesh.shifts.astype(real_dtype(self.settings.dtype)))

    @property
    def phases(self) -> list[PyTree]:
        """The Bloch phase from one node to the next, along each axis of the lattice."""
        phases = Bloch.of(self.problem, self.settings.dtype).phases
        axes = range(self.problem.grid.ndim - 2, self.problem.grid.ndim)
        return [phases.get(a, 0.0) / self.lattice.refinement for a in axes]

    def input_status(self, *, is_factored: bool) -> Array:
        status = super().input_status(is_factored=is_factored)
        return first_failure((status != 0, status), (self.mesh.is_too_coarse, Status.thin_feature))

    def require_basis(self) -> None:
        raise ValueError(
            "This medium has obstacles or sharp edges, which need finite elements. Those serve neither "
            'Quadrature nor compression. Use Resolvent(), or for whole cells of metal laplacian="fd2".'
        )

    def scaled(self, factor: Array) -> Self:
        def materials(system: ElementSystem) -> list[Array]:
            return [medium.m for medium in elements_of(system.problem).regions.media]

        return eqx.tree_at(materials, super().scaled(factor), replace_fn=lambda m: m * factor)

    def is_in_rigid_wall(self, group: Surfaces, points: Array) -> Array:
        # A transducer on an obstacle's surface radiates to one side too.
        x, y = self.lattice.locate(points)
        _, moved, _ = surface_matter(self.problem, self.lattice, x, y, self.settings.dtype)
        on_surface = (moved != x).reshape(*group.caps.amplitudes.shape, -1).all(-1)
        on_surface = jnp.repeat(on_surface, points.shape[-2] // on_surface.shape[-1], -1)
        return on_surface | super().is_in_rigid_wall(group, points)

    def medium_at(self, points: Array) -> Array:
        lattice = self.lattice
        return (
            surface_matter(self.problem, lattice, *lattice.locate(points), self.settings.dtype)[0].root ** 2
        )

    def operator(self) -> Scheme:
        has_phase = Bloch.of(self.problem, self.settings.dtype).phases
        phase = self.phases[self.lattice.wraps[1]] if has_phase else None
        return scheme_of(self.problem, self.lattice, self.mesh, phase, self.settings.dtype)

    def guide(self) -> Guide:
        return guide_of(self.problem, self.lattice, self.operator())

    def iteration(self, operator: PyTree, rtol: float, basis_memory: float | None) -> None:
        return None

    def factors(self, rtol: float | None = None) -> StencilFactors:
        domain = self.lattice.domain
        return StencilFactors(domain, factor_dtype(domain, self.settings.dtype, rtol))

    def scheme(self, operator: PyTree) -> Scheme:
        return operator

    def wave(self, i: PyTree, j: PyTree, sign: int = 1) -> Array | float:
        """Give the factor from the periodic part to the field at the nodes with these numbers."""
        if not Bloch.of(self.problem, self.settings.dtype).phases:
            return 1.0
        return jnp.exp(sign * 1j * (self.phases[0] * i + self.phases[1] * j)).astype(self.settings.dtype)

    def probes(self, points: Array) -> PointWeights:
        return PointWeights.at(self.problem, self.lattice, self.mesh, points, self.settings.dtype)

    def _load_of_samples(self, g: Array) -> Array:
        lattice = self.lattice
        dtype = self.settings.dtype
        x, y = jnp.indices(lattice.shape, self.mesh.shifts.dtype)
        if lattice.refinement == 1:
            nodes = jnp.zeros((len(g), *lattice.shape), dtype)
            nodes = nodes.at[:, *lattice.samples].add(g.reshape(len(g), -1, g.shape[-1]))
        else:
            bloch = Bloch.of(self.problem, dtype)
            nodes = resample(self.domain, self.domain.pad(bloch.periodic_part(g)), lattice.grid)
            nodes = nodes.reshape(len(g), *lattice.shape) * self.wave(x, y)
            sizes = zip(lattice.places(x, y), lattice.frame.grid.shape, lattice.frame.wraps, strict=True)
            for place, n, wraps in sizes:
                nodes *= wraps or jnp.clip(
                    (n / 2 - abs(place - (n - 1) / 2)) * lattice.refinement + 0.5, 0, 1
                )
        # A node on a face takes the mean of the cells around it.
        offsets = jnp.asarray([[-1, -1, 1, 1], [-1, 1, -1, 1]], x.dtype)[..., None, None] / 4
        matter = matter_at(self.problem, lattice, x + offsets[0], y + offsets[1], dtype)
        factor = jnp.mean(matter.has_field * matter.buoyancy, 0) * self.wave(x, y, -1)
        return nodes * (factor * self.problem.kappa**2 * math.prod(lattice.spacing)).astype(dtype)

    def load_of_points(self, points: Emitters) -> Term:
        """Give the load of each source's points, and a status, since a point may lie in an obstacle."""
        dtype = self.settings.dtype
        patch, weights, matter = self.probes(points.vectors)
        # In 1D a point stands for a line across the one periodic node.
        width = self.lattice.spacing[0] ** (2 - self.problem.grid.ndim)
        strengths = (points.amplitudes * matter.buoyancy * self.problem.kappa**2 * width).astype(dtype)
        values = weights * strengths[..., None] * self.wave(*patch.numbers, -1)
        load = jax.vmap(lambda index, own: jnp.zeros(self.lattice.shape, dtype).at[index].add(own))
        is_buried = (~matter.has_field & (points.amplitudes != 0)).any(-1)
        return Term(load(patch.stored, values), first_failure((is_buried, Status.in_obstacle)))

    def terms(self, operator: Scheme) -> list[Term]:
        g = self.g
        dtype = self.settings.dtype
        if not isinstance(g, Source):
            return [Term(self._load_of_samples(as_dense(g).astype(dtype)))]
        terms = [self.load_of_points(g.points)] if g.points.amplitudes.size else []
        if feeds := feeds_of(g):
            of_ports, have_modes = sent(guide_of(self.problem, self.lattice, operator), feeds, dtype)
            load = of_ports * (self.problem.kappa**2 * math.prod(self.lattice.spacing)).astype(dtype)
            status = first_failure((~have_modes, Status.no_mode))
            terms.append(Term(jnp.where(have_modes[:, None, None], load, 0), status))
        return terms

    def equation(self, initial: Array | None, incident: PyTree = None) -> Equation:
        operator = self.operator()
        loads, statuses, offsets = zip(*self.terms(operator), strict=True)

        def finish(outcome: Outcome) -> Outcome:
            status = first_failure(*[(own != 0, own) for own in statuses], otherwise=outcome.status)
            return outcome._replace(state=sum(jax.tree.leaves(offsets), outcome.state), status=status)

        return Equation(operator, RightHandSides(jax.tree.reduce(jnp.add, loads)), finish)

    def on_grid(self, values: Array) -> Array:
        """Give the field at the grid's samples, from its periodic part on the nodes."""
        lattice = self.lattice
        x, y = jnp.indices(lattice.shape, self.mesh.shifts.dtype)[:, *lattice.samples]
        matter, _, _ = surface_matter(self.problem, lattice, x, y, values.dtype)
        twists = [self.wave(1, 0), self.wave(0, 1)]
        factor = matter.has_field * self.wave(x, y)
        return (on_lattice(lattice, self.mesh, values, twists) * factor).reshape(-1, *self.problem.grid.shape)

    def dense(self, state: Array, *, scattered: bool = False) -> Array:
        return self.on_grid(self.scattered_part(state) if scattered else state)

    def at(self, state: Array, points: Array, *, scattered: bool = False) -> Array:
        patch, weights, _ = self.probes(points)
        values = self.scattered_part(state) if scattered else state
        return jnp.sum(values[:, *patch.stored] * (weights * self.wave(*patch.numbers)), -1)

    def at_ports(self, state: Array, *, ports: Source, scattered: bool) -> Array:
        values = self.scattered_part(state) if scattered else state
        return received(self.guide(), values, feeds_of(self.g), feeds_of(ports))

    def on_coarser(self, state: Array, *, grid: Grid, scattered: bool) -> Array:
        return self.dense(state, scattered=scattered)
