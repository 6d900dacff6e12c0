"""Solves in which no array of the grid's size exists."""

import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.lapack import with_one_blas_thread
from jax_oft.lowrank.matrix import LowRank, normalised
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Outcome
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.low_rank.compressor import Compressor
from jax_oft.solvers.low_rank.derivatives import observe
from jax_oft.solvers.routes.route import Given, Route, Sources
from jax_oft.status import Status, first_failure


class LowRankRoute(Route):
    """The state is a `LowRank` on the whole domain. It has no derivative, but what is read from it has."""

    compression: CrossDEIM

    @property
    def compressor(self) -> Compressor:
        return Compressor(self.settings, self.method, self.compression)

    def run(self, problem: Helmholtz, g: Sources, given: Given, valid: Array) -> Outcome:
        route, problem, g = frozen((self, problem, g))
        operator, medium_failed = route.compressor.operator(problem)

        def one(g: Sources) -> Outcome:
            source, source_failed = route.compressor.source(problem, g)
            source, scale = normalised(source)
            outcome = with_one_blas_thread(
                route.method.low_rank, operator, source, scale, route.compression, valid, route.settings
            )
            status = first_failure(
                (~jnp.isfinite(scale), Status.nonfinite_source),
                (medium_failed | source_failed, Status.input_rank),
                otherwise=outcome.status,
            )
            return outcome._replace(state=outcome.state * scale, status=status)

        return map_chunks(one, g, route.compressor.chunk(problem))

    def dense(self, problem: Helmholtz, g: Sources, given: Given, state: LowRank) -> Array:
        return observe((self.compressor, problem, g), state, None)

    def at(self, problem: Helmholtz, g: Sources, given: Given, state: LowRank, points: Array) -> Array:
        return observe((self.compressor, problem, g), state, points)
