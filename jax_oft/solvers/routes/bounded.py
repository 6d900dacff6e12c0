"""Solves on a bounded domain with the whole field in memory."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.lowrank.matrix import as_dense
from jax_oft.methods.method import Batch, Outcome
from jax_oft.operators.bloch import Bloch
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.density import Density
from jax_oft.operators.layered.ports import received, sent
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.routes.route import Given, Route, Sources
from jax_oft.space.boundaries import FreeSpace, axes_without_phase, bloch_wavenumbers
from jax_oft.space.interpolation import MANY_POINTS, deltas, sample
from jax_oft.space.patches import Windows, point_sets_at_once
from jax_oft.space.sources import Source, feeds_of, has_plane_waves, weighted
from jax_oft.status import Status, first_failure


class Known(NamedTuple):
    """A part of w = u·v that is not solved for, on the whole domain, and what it adds to the source."""

    w: Array
    source: Array


def _right_hand_sides(
    problem: Helmholtz, g: Sources, density: Density | None, bloch: Bloch, dtype: np.dtype
) -> list[Array]:
    """Their periodic parts, in the equation with no density: one term, or none. Ports are not among them."""
    domain = domain_for(problem)
    if not isinstance(g, Source):
        b = bloch.periodic_part(domain.pad(as_dense(g).astype(dtype)))
        return [b if density is None else b * density.u]
    if not g.points.amplitudes.size:
        return []
    # Across an interface v is continuous and w is not, so a point is spread as it would sample v.
    points = (g if density is None else weighted(g, density.at(g.points.vectors) ** 2)).points
    # A CPU would add a batch of patches one entry at a time.
    count = points.amplitudes.shape[-1]
    few = domain.slabs is None and count < MANY_POINTS
    b = map_chunks(
        lambda p: deltas(domain, p.vectors, bloch.at(p.amplitudes, p.vectors, -1).astype(dtype)),
        points,
        g.shape[0] if few else point_sets_at_once(domain, count),
    )
    return [b if density is None else b / density.u]


class BoundedRoute(Route):
    """The state is the field on the whole domain."""

    def operator(self, problem: Helmholtz, given: Given) -> BoundedOperator:
        operator = BoundedOperator.of(problem, as_dense(problem.m), self.settings.dtype)
        if density := Density.of(problem, self.settings.dtype):
            operator = dataclasses.replace(
                operator, m=operator.m + density.potential(problem.kappa, problem.laplacian)
            )
        return operator

    def run(self, problem: Helmholtz, g: Sources, given: Given, valid: Array) -> Outcome:
        return self.run_beside(None, problem, g, given, valid)

    def run_beside(
        self, known: Known | None, problem: Helmholtz, g: Sources, given: Given, valid: Array
    ) -> Outcome:
        dtype, start, operator = self.settings.dtype, given.initial, self.operator(problem, given)
        density, bloch = Density.of(problem, dtype), Bloch.of(problem, dtype)
        terms, have_modes = _right_hand_sides(problem, g, density, bloch, dtype), None
        if feeds := feeds_of(g):
            of_ports, have_modes = sent(problem, feeds, dtype)
            terms += _right_hand_sides(
                problem, jnp.where(have_modes[:, None, None], of_ports, 0), density, bloch, dtype
            )
        if known is not None:
            terms.append(bloch.periodic_part(known.source))
        if start is not None:
            start = start if density is None else start * density.u
            start = bloch.periodic_part(start if known is None else start - known.w)
        batch = Batch(sum(terms[1:], terms[0]), valid, start, given.factors)
        if isinstance(g, Source) and len(terms) == g.points.amplitudes.shape[-1] == 1:
            batch = batch._replace(windows=Windows.around(operator.domain, g.points.vectors[:, 0]))
        outcome = self.method.dense(operator, batch, self.settings)
        w = bloch.field(outcome.state) if known is None else bloch.field(outcome.state) + known.w
        if have_modes is not None:
            outcome = outcome._replace(
                status=first_failure((~have_modes, Status.no_mode), otherwise=outcome.status)
            )
        return outcome._replace(state=w if density is None else w / density.u)

    def dense(self, problem: Helmholtz, g: Sources, given: Given, state: Array) -> Array:
        return domain_for(problem).crop(state)

    def at(self, problem: Helmholtz, g: Sources, given: Given, state: Array, points: Array) -> Array:
        bloch = Bloch.of(problem, state.dtype)
        return bloch.at(sample(domain_for(problem), bloch.periodic_part(state), points), points)

    def at_ports(
        self, problem: Helmholtz, g: Sources, given: Given, state: Array, ports: Source, **options: bool
    ) -> Array:
        return received(
            problem, self.dense(problem, g, given, state, **options), feeds_of(g), feeds_of(ports)
        )


def require_guide(problem: Helmholtz, g: Sources | None) -> None:
    """For a port as a source, or as a receiver of g."""
    has_phase = bloch_wavenumbers(problem.boundary) or (
        has_plane_waves(g) and axes_without_phase(problem.boundary)
    )
    if problem.grid.ndim != 2 or isinstance(problem.boundary, FreeSpace) or has_phase:
        raise ValueError(
            "A Port needs a 2D grid, and sides that continue its guide: PML() or Absorbing(). It takes "
            "neither FreeSpace nor a Bloch phase."
        )
