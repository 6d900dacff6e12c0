"""`FreeSpaceSystem`, whose state is the unknown of the Lippmann–Schwinger equation."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.constants import is_traced, namespace, to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import accelerator_memory, on_accelerator, solves_at_once
from jax_oft.arrays.products import matmul
from jax_oft.linalg.gmres import basis_length
from jax_oft.linalg.linear_solve import RightHandSides
from jax_oft.model.boundaries import background_of
from jax_oft.model.damping import is_damped
from jax_oft.model.grid import Grid, cells_to
from jax_oft.model.sources import Emitters, Source, groups_of, is_plane_waves, weighted, without_wrapper
from jax_oft.systems.density import Density
from jax_oft.systems.free_space.forward_sweep import forward_scattering
from jax_oft.systems.free_space.iteration import Scattering
from jax_oft.systems.free_space.radiation import Radiation, Span, may_need_box
from jax_oft.systems.free_space.scatterer import EnclosedFactors, Scatterer, contrast_of, enclosure_of
from jax_oft.systems.free_space.spans import span_of, span_of_sources
from jax_oft.systems.free_space.tabulated import tabulated_incident, tabulated_radiation, tabulated_receivers
from jax_oft.systems.system import Equation, IterationCost, Sources, System
from jax_oft.transform.low_rank import as_dense

# On a CPU, from this many samples in all, the steps that a one-way sweep saves outweigh its compilation.
_WORTH_A_SWEEP = 2**21


class _Tables(NamedTuple):
    radiation: Radiation | None = None
    # For each receiver, the weights that read it from the state.
    receivers: Array | None = None


def _basis_bytes(given: float | None) -> float:
    return given or (accelerator_memory() / 4 if on_accelerator() else 2**30)


def _without_density(g: Sources, density: Density | None) -> Sources:
    """Give the source of the equation for v/√ρ."""
    if density is None:
        return g
    if isinstance(g, Source):
        if not g.points.amplitudes.size:
            return g
        # A receiver there would divide w by the blend.
        blend = density.at(g.points.vectors)
        return weighted(g, density.in_material(g.points.vectors, blend) ** 2 / blend)
    return as_dense(g) * density.u


class FreeSpaceSystem(System):
    """The Lippmann–Schwinger equation of a medium in free space.

    Its `source_tables` are the incident fields on the grid.
    """

    # The cells along each axis that hold each source's points, and the receivers, where they go on a box.
    source_span: Span = eqx.field(static=True, default=None)
    receiver_span: Span = eqx.field(static=True, default=None)

    most_fields: ClassVar[int] = 128

    def require_basis(self) -> None:
        raise ValueError(
            "FreeSpace serves only Direct and the dense Resolvent. For Quadrature or compression, use "
            "Absorbing()."
        )

    def for_solving(self) -> "FreeSpaceSystem":
        problem = self.problem
        g = self.g
        dtype = self.settings.dtype
        span = incident = None
        if isinstance(source := without_wrapper(g), Source):
            span = span_of_sources(source, problem.grid)
        is_as_given = problem.density is None and not is_damped(problem.kappa)
        if isinstance(g, Source) and is_as_given and not is_traced(g) and not groups_of(g):
            incident = tabulated_incident(
                problem, dataclasses.replace(self, g=to_host(g)).flattened().g, dtype
            )
        tables = _Tables(tabulated_radiation(problem, dtype))
        return dataclasses.replace(self, tables=tables, source_tables=incident, source_span=span)

    def for_reading(self, points: Array | None, *, with_tables: bool) -> "FreeSpaceSystem":
        problem = self.problem
        dtype = self.settings.dtype
        radiation = tabulated_radiation(problem, dtype) if with_tables else None
        receivers = span = None
        if points is not None and not is_traced(points):
            points = to_host(points).reshape(-1, problem.grid.ndim)
            receivers = radiation and tabulated_receivers(problem, points, dtype)
            span = span_of(points, problem.grid) if may_need_box(len(points), problem.grid) else None
        return dataclasses.replace(self, tables=_Tables(radiation, receivers), receiver_span=span)

    def contains(self, points: Array) -> Array | bool:
        # Tabulated receivers were known, and so have been checked.
        if self.tables and self.tables.receivers is not None:
            return True
        return namespace(points).isfinite(points).all(-1)

    def working_fields(self, vector_bytes: int, basis_memory: float | None) -> float:
        """Count the fields' worth of memory that one solve works in.

        The arrays of the convolution have twice the length along every axis.
        """
        own, of_convolution = (4, 2.5) if on_accelerator() else (22, 3)
        return (
            own
            + of_convolution * 2**self.problem.grid.ndim
            + basis_length(_basis_bytes(basis_memory), vector_bytes)
        )

    def scaled(self, factor: Array) -> "FreeSpaceSystem":
        return eqx.tree_at(
            lambda x: x.problem.boundary.background, super().scaled(factor), replace_fn=lambda x: x * factor
        )

    def medium_at(self, points: Array) -> Array:
        grid = self.problem.grid
        cells = cells_to(grid, points)
        is_on_grid = ((cells >= 0) & (cells <= np.array(grid.shape) - 1)).all(-1)
        return jnp.where(is_on_grid, super().medium_at(points), background_of(self.problem.boundary))

    def _radiation(self) -> Radiation:
        radiation = (self.tables and self.tables.radiation) or Radiation.of(self.problem, self.settings.dtype)
        return dataclasses.replace(radiation, sources=self.settings.sources)

    def operator(self) -> Scatterer:
        return Scatterer(contrast_of(self.problem, self.settings.dtype), self._radiation())

    def equation(self, initial: Array | None) -> Equation:
        scatterer = self.operator()
        dtype = self.settings.dtype
        g = _without_density(self.g, Density.of(self.problem, dtype))
        if not isinstance(g, Source):
            return Equation(scatterer, RightHandSides(as_dense(g).astype(dtype), initial))
        incident = self.source_tables
        if incident is None:
            incident = map_chunks(
                lambda one: scatterer.radiation.exciting(one, self.source_span), g, self.settings.chunk
            )
        return Equation(scatterer, RightHandSides(-scatterer.contrast * incident, initial))

    def iteration(self, operator: Scatterer, rtol: float, basis_memory: float | None) -> Scattering:
        return Scattering(
            rtol, self.settings.chunk, _basis_bytes(basis_memory) / self.settings.frequency_chunk
        )

    def iteration_cost(self) -> IterationCost:
        return IterationCost(
            set_up=0.0, step=50e-9 * math.prod(self.problem.grid.shape), fewest_steps_per_digit=0
        )

    def first_guess(self, equation: Equation) -> Array | None:
        """Give the field from which the iteration starts.

        Large 3D solves of plane waves start from the one-way sweep, unless that is worse than no start.
        """
        b, initial = equation.sides
        is_large = self.problem.grid.ndim == 3 and b.size >= _WORTH_A_SWEEP and not self.settings.slabs
        if initial is None and is_large and is_plane_waves(self.g) and not on_accelerator():
            return swept(*stop_gradient((equation.operator, self.g.waves)))
        return initial

    def factors(self, rtol: float | None = None) -> EnclosedFactors | None:
        if self.problem.grid.ndim != 2 or self.settings.slabs:
            return None
        return EnclosedFactors(enclosure_of(self.problem.grid), np.dtype(np.complex64))

    def _field(
        self,
        state: Array,
        *,
        scattered: bool,
        radiate: Callable[[Array], Array],
        incident: Callable[[Sources], Array],
        u: Callable[[Density], Array | float],
    ) -> Array:
        """Read the total or the scattered field from a state.

        `radiate` gives the field of samples and `incident` that of a `Source`. `u` reads a density.
        """
        g = self.g
        density = Density.of(self.problem, self.settings.dtype)
        if density is None:
            if isinstance(g, Source):
                return radiate(state) if scattered else radiate(state) + incident(g)
            return radiate(state - as_dense(g).astype(state.dtype) if scattered else state)
        local = u(density)
        v = radiate(state) / local
        if not isinstance(g, Source):
            return v - radiate(as_dense(g).astype(state.dtype)) if scattered else v
        direct = incident(_without_density(g, density)) / local
        return v + (direct - incident(g) if scattered else direct)

    def dense(self, state: Array, *, scattered: bool = False) -> Array:
        radiation = self._radiation()
        chunk = self.settings.chunk
        return self._field(
            state,
            scattered=scattered,
            radiate=lambda w: map_chunks(radiation.radiate, w, chunk),
            incident=lambda g: map_chunks(lambda one: radiation.on_grid(one, self.source_span), g, chunk),
            u=lambda density: density.u,
        )

    def at(self, state: Array, points: Array, *, scattered: bool = False) -> Array:
        radiation = self._radiation()

        def radiate(w: Array) -> Array:
            if (weights := self.tables.receivers) is None:
                return radiation.received(w, points, self.settings.chunk, self.receiver_span)
            return matmul(w.reshape(len(w), -1), weights.reshape(len(points), -1).T)

        return self._field(
            state,
            scattered=scattered,
            radiate=radiate,
            incident=lambda g: map_chunks(lambda one: radiation.incident(one, points), g, len(state)),
            u=lambda density: density.at(points),
        )

    def on_coarser(self, state: Array, *, grid: Grid, scattered: bool) -> Array:
        return self.dense(state, scattered=scattered)[(..., *[slice(None, None, 2)] * grid.ndim)]

    def far_field(self, state: Array, directions: Array) -> Array:
        radiation = self._radiation()

        def incident(g: Sources) -> Array:
            assert isinstance(g, Source)
            return radiation.far_field_of_points(g.points, directions)

        return self._field(
            state,
            scattered=True,
            radiate=lambda w: radiation.far_field(w, directions),
            incident=incident,
            u=lambda _: 1.0,
        )


def swept(scatterer: Scatterer, waves: Emitters) -> Array:
    """Sum the sweeps of the plane waves of each source of a flat batch."""

    def wave(one: Emitters) -> Array:
        radiation = scatterer.radiation
        contrast = scatterer.contrast
        unknown = forward_scattering(
            radiation.grid, contrast, radiation.kappa, radiation.background, one.vectors
        )
        return one.amplitudes.astype(unknown.dtype) * unknown

    # A batch sweeps along every axis. That pays on an accelerator, which a single plane leaves idle.
    chunk = solves_at_once(scatterer.contrast.size)
    return map_chunks(lambda source: jnp.sum(map_chunks(wave, source), 0), waves, chunk)
