"""Solves on a bounded domain with the whole field in memory."""

import dataclasses

import numpy as np
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.lowrank.matrix import as_dense
from jax_oft.methods.method import Batch, Outcome
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.density import Density
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.route import Given, Route, Sources
from jax_oft.space.domain import Domain
from jax_oft.space.interpolation import MANY_POINTS, deltas, sample
from jax_oft.space.sources import Source, weighted


def _on_domain(domain: Domain, g: Sources, dtype: np.dtype) -> Array:
    if isinstance(g, Source):
        # A batch of patches would be added one entry at a time.
        few = domain.slabs is None and g.points.amplitudes.shape[-1] < MANY_POINTS
        return map_chunks(
            lambda p: deltas(domain, p.vectors, p.amplitudes.astype(dtype)),
            g.points,
            g.shape[0] if few else 1,
        )
    return domain.pad(as_dense(g).astype(dtype))


class BoundedRoute(Route):
    """The state is the field on the whole domain."""

    def operator(self, problem: Helmholtz, given: Given) -> BoundedOperator:
        operator = BoundedOperator.of(problem, as_dense(problem.m), self.settings.dtype)
        if density := Density.of(problem, self.settings.dtype):
            operator = dataclasses.replace(operator, m=operator.m + density.potential(problem))
        return operator

    def run(self, problem: Helmholtz, g: Sources, given: Given, valid: Array) -> Outcome:
        dtype, domain, initial = self.settings.dtype, domain_for(problem), given.initial
        operator = self.operator(problem, given)
        if (density := Density.of(problem, dtype)) is None:
            return self.method.dense(
                operator, Batch(_on_domain(domain, g, dtype), valid, initial, given.factors), self.settings
            )
        if isinstance(g, Source):
            # Across an interface v is continuous and w is not, so a point is spread as it would sample v.
            b = _on_domain(domain, weighted(g, density.at(g.points.vectors) ** 2), dtype) / density.u
        else:
            b = _on_domain(domain, g, dtype) * density.u
        start = None if initial is None else initial * density.u
        outcome = self.method.dense(operator, Batch(b, valid, start, given.factors), self.settings)
        return outcome._replace(state=outcome.state / density.u)

    def dense(self, problem: Helmholtz, g: Sources, given: Given, state: Array) -> Array:
        return domain_for(problem).crop(state)

    def at(self, problem: Helmholtz, g: Sources, given: Given, state: Array, points: Array) -> Array:
        return sample(domain_for(problem), state, points)
