"""Solves on a bounded domain with the whole field in memory."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jax_oft.lowrank.matrix import as_dense
from jax_oft.methods.method import Outcome
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.route import Route, Sources
from jax_oft.space.domain import Domain
from jax_oft.space.interpolation import deltas, sample
from jax_oft.space.sources import Source


def _on_domain(domain: Domain, g: Sources, dtype: np.dtype) -> Array:
    if isinstance(g, Source):
        return jax.vmap(lambda p: deltas(domain, p.vectors, p.amplitudes.astype(dtype)))(g.points)
    return domain.pad(as_dense(g).astype(dtype))


class BoundedRoute(Route):
    """The state is the field on the whole domain."""

    def to_factor(self, problem: Helmholtz) -> tuple[BoundedOperator, bool]:
        return BoundedOperator.of(problem, as_dense(problem.m), self.settings.dtype), True

    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        b = _on_domain(domain_for(problem), g, self.settings.dtype)
        return self.method.bounded(self.to_factor(problem)[0], b, initial, sound, self.settings)

    def dense(self, problem: Helmholtz, g: Sources, state: Array) -> Array:
        return domain_for(problem).crop(state)

    def at(self, problem: Helmholtz, g: Sources, state: Array, points: Array) -> Array:
        return sample(domain_for(problem), state, points)
