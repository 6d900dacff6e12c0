"""Solves on a bounded domain with the whole field in memory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays import divide, frozen, magnitude, map_chunks, norm, ratio
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import as_dense
from jax_oft.solvers.box import Box
from jax_oft.solvers.problem import Helmholtz, domain_for
from jax_oft.solvers.quadrature import Schedule, march
from jax_oft.solvers.resolvent import Resolvent, box_solver, prepare
from jax_oft.solvers.route import Outcome, Route, Sources, solve_batch
from jax_oft.solvers.storage import DenseStorage
from jax_oft.space.domain import Domain
from jax_oft.space.interpolation import deltas, sample
from jax_oft.space.sources import Source
from jax_oft.status import Status, first_failure


def _on_domain(domain: Domain, g: Sources, dtype: np.dtype) -> Array:
    if isinstance(g, Source):
        return jax.vmap(lambda p: deltas(domain, p.vectors, p.amplitudes.astype(dtype)))(g.points)
    return domain.pad(as_dense(g).astype(dtype))


class DenseRoute(Route):
    """The state is the field on the whole domain."""

    method: Resolvent | Schedule

    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        dtype = self.settings.dtype
        box, b = Box(problem, as_dense(problem.m), dtype), _on_domain(domain_for(problem), g, dtype)
        if isinstance(self.method, Schedule):
            schedule = self.method
            return map_chunks(lambda b: self._integrate(box, schedule, b), b, self.settings.chunk)
        rtol = self.method.rtol or default_rtol(dtype)
        return solve_batch(
            box,
            prepare(frozen(box)),
            b,
            initial,
            sound,
            self.method,
            self.settings,
            lambda p: box_solver(p, rtol),
        )

    def _integrate(self, box: Box, schedule: Schedule, g: Array) -> Outcome:
        scale = magnitude(g)
        g = divide(g, scale)
        v, tail, _ = march(DenseStorage(box), g, schedule, self.settings.progress)
        residual = ratio(norm(box.apply(v) - g), norm(g)) if schedule.inverts else tail
        status = first_failure((~jnp.isfinite(scale), Status.nonfinite_source), (True, schedule.status(tail)))
        return Outcome(v * scale, status, residual, jnp.int32(schedule.total_steps), tail=tail)

    def dense(self, problem: Helmholtz, g: Sources, state: Array) -> Array:
        return domain_for(problem).crop(state)

    def at(self, problem: Helmholtz, g: Sources, state: Array, points: Array) -> Array:
        return sample(domain_for(problem), state, points)
