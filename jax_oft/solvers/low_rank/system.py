"""`LowRankSystem`: a bounded system in which no array of the grid's size exists."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft import memory
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.lapack import with_one_blas_thread
from jax_oft.solvers.low_rank.compressor import Compressor
from jax_oft.solvers.low_rank.derivatives import observe
from jax_oft.solvers.solver import Solver
from jax_oft.status import Status, first_failure, lacks_rank
from jax_oft.systems.bounded.system import BoundedSystem
from jax_oft.systems.system import Outcome, Sources, System
from jax_oft.transform.cross_deim import require_room_for_crosses, suggested_budget
from jax_oft.transform.low_rank import normalised
from jax_oft.transform.low_rank_storage import CrossDEIM


class LowRankSystem(BoundedSystem):
    """A bounded system whose state is a `LowRank` on the whole domain.

    The state has no derivative, but what is read from it has.
    """

    compressor: Compressor = eqx.field(kw_only=True)

    @classmethod
    def of(cls, system: System, solver: Solver, compression: CrossDEIM) -> "LowRankSystem":
        problem = system.problem
        if problem.grid.ndim != 2:
            raise ValueError(
                f"compression needs a 2D grid, but this one is {problem.grid.ndim}D. Leave it out."
            )
        if problem.density is not None and problem.density.ndim:
            raise ValueError("compression takes no varying density. Leave one of them out.")
        is_one_cross = solver.is_exact and system.domain.closed and problem.m.shape == ()
        require_room_for_crosses(
            system.domain.shape, compression.budget, system.settings.dtype, is_one_cross=is_one_cross
        )
        return cls(
            problem, system.g, system.settings, compressor=Compressor(system.settings, solver, compression)
        )

    def solve(self, initial: Array | None, factors: PyTree, *, solver: PyTree, valid: Array) -> Outcome:
        compressor, problem, g = stop_gradient((self.compressor, self.problem, self.g))
        operator, medium_failed = compressor.operator(problem)

        def one(g: Sources) -> Outcome:
            source, source_failed = compressor.source(problem, g)
            source, scale = normalised(source)
            outcome = with_one_blas_thread(
                compressor.solver.solve_low_rank,
                operator,
                source,
                scale,
                compressor.compression,
                valid,
                self.settings,
            )
            status = first_failure(
                (~jnp.isfinite(scale), Status.nonfinite_source),
                (medium_failed | source_failed, Status.input_rank),
                otherwise=outcome.status,
            )
            return outcome._replace(state=outcome.state * scale, status=status)

        return map_chunks(one, g, compressor.chunk(problem))

    def suggested_budget(self, outcome: Outcome) -> Array:
        assert outcome.error is not None
        budget = self.compressor.compression.budget
        larger = suggested_budget(budget, outcome.error, self.compressor.rtol)
        return jnp.where(lacks_rank(outcome.status), larger.clip(max=min(self.domain.shape)), budget)

    def _observe(self, state: PyTree, points: Array | None, *, scattered: bool) -> Array:
        state = self.scattered_part(state) if scattered else state
        return observe((self.compressor, self.problem, self.g), state, points)

    def dense(self, state: PyTree, *, scattered: bool = False) -> Array:
        size = math.prod(self.problem.grid.shape + self.settings.batch) * self.settings.dtype.itemsize
        memory.require(size, "This field", "Use at() or factors.", on_device=True)
        return self._observe(state, None, scattered=scattered)

    def at(self, state: PyTree, points: Array, *, scattered: bool = False) -> Array:
        return self._observe(state, points, scattered=scattered)
