"""`BoundedSystem`, whose state is the field on the whole domain, layers included."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.device import on_accelerator
from jax_oft.linalg.linear_solve import Algorithm, Iteration, RightHandSides
from jax_oft.model.boundaries import PML, bloch_wavenumbers
from jax_oft.model.grid import Grid
from jax_oft.model.interpolation import MANY_POINTS, deltas, resample, sample, within
from jax_oft.model.patches import Windows, point_sets_at_once
from jax_oft.model.sources import Source, feeds_of, weighted
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.bloch import Bloch
from jax_oft.systems.bounded.factors import SchemeFactors, StencilFactors, factor_dtype
from jax_oft.systems.bounded.iterations import ClosedForm, DenseInverse, InClosedBox, SplitRotation
from jax_oft.systems.bounded.modes import Guide, guide_on_samples
from jax_oft.systems.bounded.operator import BoundedOperator, is_mirrored
from jax_oft.systems.bounded.ports import received, sent
from jax_oft.systems.bounded.stencil import Scheme, is_exact, scheme_for
from jax_oft.systems.density import Density
from jax_oft.systems.system import Equation, IterationCost, Outcome, Sources, System
from jax_oft.transform.low_rank import as_dense


class Incident(NamedTuple):
    """A part of w = v/√ρ that is not solved for, on the whole domain, and what it adds to the source."""

    w: Array
    source: Array


class BoundedSystem(System):
    """The solver sees neither a density nor a Bloch phase: its unknown is the periodic part of v/√ρ."""

    def require_guide(self) -> None:
        if self.problem.grid.ndim != 2 or bloch_wavenumbers(self.problem.boundary):
            super().require_guide()

    def require_basis(self) -> None:
        if self.problem.laplacian == "compact":
            raise ValueError(
                'laplacian="compact" serves neither Quadrature nor compression. Use "spectral" or "fd2".'
            )
        if self.domain.has_pml:
            raise ValueError(
                "PML serves only Direct and the dense Resolvent. For Quadrature or compression, use "
                "Absorbing()."
            )

    def contains(self, points: Array) -> Array:
        return within(self.domain, points)

    def working_fields(self, vector_bytes: int, basis_memory: float | None) -> float:
        if on_accelerator():
            return 14 if self.domain.has_pml else 12
        return 24 if self.domain.has_pml else 19

    def operator(self) -> PyTree:
        problem = self.problem
        dtype = self.settings.dtype
        operator = BoundedOperator.of(problem, as_dense(problem.m), dtype)
        if density := Density.of(problem, dtype):
            return dataclasses.replace(
                operator, m=operator.m + density.potential(problem.kappa, problem.laplacian)
            )
        return operator

    def guide(self) -> Guide:
        return guide_on_samples(self.problem, self.settings.dtype)

    def _root_of_density(self) -> Array | float:
        density = self.problem.density
        return 1.0 if density is None else jnp.sqrt(density.astype(self.settings.dtype))

    def _right_hand_sides(self, g: Sources, density: Density | None, bloch: Bloch) -> list[Array]:
        """Give their periodic parts, with no density: one term, or none. Ports are not among them."""
        domain = self.domain
        dtype = self.settings.dtype
        if not isinstance(g, Source):
            b = bloch.periodic_part(domain.pad(as_dense(g).astype(dtype)))
            return [b if density is None else b * density.u]
        if not (count := g.points.amplitudes.shape[-1]):
            return []
        # Across an interface v is continuous and w is not, so a point is spread as it would sample v.
        points = g.points
        if density is not None:
            points = weighted(g, density.in_material(points.vectors, density.at(points.vectors)) ** 2).points
        # A CPU would add a batch of patches one entry at a time.
        few = domain.slabs is None and count < MANY_POINTS
        b = map_chunks(
            lambda p: deltas(domain, p.vectors, bloch.at(p.amplitudes, p.vectors, -1).astype(dtype)),
            points,
            g.shape[0] if few else point_sets_at_once(domain, count),
        )
        return [b if density is None else b / density.u]

    def equation(self, initial: Array | None, incident: Incident | None = None) -> Equation:
        problem = self.problem
        g = self.g
        dtype = self.settings.dtype
        density = Density.of(problem, dtype)
        bloch = Bloch.of(problem, dtype)
        terms = self._right_hand_sides(g, density, bloch)
        have_modes = None
        if feeds := feeds_of(g):
            of_ports, have_modes = sent(self.guide(), feeds, dtype)
            of_ports *= self._root_of_density()
            terms += self._right_hand_sides(jnp.where(have_modes[:, None, None], of_ports, 0), density, bloch)
        if incident is not None:
            terms.append(bloch.periodic_part(incident.source))
        if initial is not None:
            initial = initial if density is None else initial * density.u
            initial = bloch.periodic_part(initial if incident is None else initial - incident.w)
        windows = None
        if isinstance(g, Source) and len(terms) == g.points.amplitudes.shape[-1] == 1:
            windows = Windows.around(self.domain, g.points.vectors[:, 0])

        def finish(outcome: Outcome) -> Outcome:
            w = bloch.field(outcome.state)
            status = outcome.status
            if incident is not None:
                w += incident.w
            if have_modes is not None:
                status = first_failure((~have_modes, Status.no_mode), otherwise=status)
            return outcome._replace(state=w if density is None else w / density.u, status=status)

        return Equation(self.operator(), RightHandSides(sum(terms[1:], terms[0]), initial), finish, windows)

    def iteration(
        self, operator: BoundedOperator, rtol: float, basis_memory: float | None
    ) -> Iteration | None:
        if operator.laplacian == "compact":
            return None
        if len(self.domain.axes) == 1 and self.domain.has_pml:
            return DenseInverse(rtol, self.settings.chunk)
        return (ClosedForm if operator.is_constant else SplitRotation)(rtol, self.settings.chunk)

    def iteration_cost(self) -> IterationCost:
        """The estimated cost of solving by iteration.

        Each PML axis has its eigenvectors, whose products add to every step, even in a uniform medium.
        """
        set_up = 0.0
        per_sample = 20e-9
        fewest = 0
        for a, axis in enumerate(self.domain.axes):
            if axis.layer is PML:
                parts = 2 if is_mirrored(self.domain, a) else 1
                set_up += 0.015 + 10e-9 * (axis.total // parts) ** 3 * parts
                per_sample += 0.2e-9 * (axis.total // parts)
                fewest += 12
        return IterationCost(set_up, per_sample * math.prod(self.domain.shape), fewest)

    def factors(self, rtol: float | None = None) -> StencilFactors | None:
        domain = self.domain
        if len(domain.axes) != 2 or domain.slabs or all(axis.wraps for axis in domain.axes):
            return None
        kind = SchemeFactors if rtol is None else StencilFactors
        return kind(domain, factor_dtype(domain, self.settings.dtype, rtol))

    def scheme(self, operator: BoundedOperator) -> Scheme | None:
        return scheme_for(operator) if is_exact(operator) else None

    def judging(self, algorithm: Algorithm) -> Algorithm:
        return InClosedBox(algorithm) if self.domain.closed else algorithm

    def scattered_part(self, state: Array) -> Array:
        raise ValueError(
            "Only FreeSpace, or a PlaneWave on layers, has a scattered field. Otherwise subtract a solve in "
            "the background medium."
        )

    def dense(self, state: Array, *, scattered: bool = False) -> Array:
        return self.domain.crop(self.scattered_part(state) if scattered else state)

    def at(self, state: Array, points: Array, *, scattered: bool = False) -> Array:
        bloch = Bloch.of(self.problem, state.dtype)
        v = self.scattered_part(state) if scattered else state
        return bloch.at(sample(self.domain, bloch.periodic_part(v), points), points)

    def on_coarser(self, state: Array, *, grid: Grid, scattered: bool) -> Array:
        if scattered or bloch_wavenumbers(self.problem.boundary):
            return super().on_coarser(state, grid=grid, scattered=scattered)
        return resample(self.domain, state, grid)

    def at_ports(self, state: Array, *, ports: Source, scattered: bool) -> Array:
        w = self.dense(state, scattered=scattered) / self._root_of_density()
        return received(self.guide(), w, feeds_of(self.g), feeds_of(ports))
