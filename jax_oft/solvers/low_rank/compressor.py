"""A problem and its sources, brought into low rank."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.device import solves_at_once
from jax_oft.arrays.dtypes import is_double
from jax_oft.model.interpolation import delta_factors
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.model.sources import Source
from jax_oft.solvers.solver import Solver
from jax_oft.systems.bounded.operator import BoundedOperator, cast
from jax_oft.systems.system import Settings, Sources
from jax_oft.transform.cross_deim import draw_noise
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM
from jax_oft.transform.rounding import compress_dense


class Compressor(eqx.Module):
    """The settings with which a problem and its sources are compressed."""

    settings: Settings
    solver: Solver
    compression: CrossDEIM

    @property
    def rtol(self) -> float:
        return self.solver.compression_rtol(self.compression, self.settings.dtype)

    def chunk(self, problem: Helmholtz) -> int:
        """Count the sources that should be in work together. A solve's size is that of its factors."""
        most = solves_at_once(sum(domain_for(problem).shape) * self.compression.budget)
        return min(self.settings.given_chunk or most, most)

    def for_derivatives(self, floor: float) -> CrossDEIM:
        """Give the compression for adjoint and tangent solves.

        A receiver's field is singular, so it gets a larger budget and a tolerance of `floor` at best.
        """
        rtol = max(self.rtol, floor if is_double(self.settings.dtype) else 1e-4)
        return CrossDEIM(max(3 * self.compression.budget // 2, 48), rtol, key=self.compression.key)

    def _compress(self, x: Array) -> tuple[LowRank, Array]:
        rank = min(self.compression.budget, *x.shape)
        noise = draw_noise(self.compression.key, (x.shape[0], x.shape[1]), (1, rank + 8), x.dtype)[1]
        matrix, error = compress_dense(x, rank, noise)
        return matrix, error > self.rtol

    def operator(self, problem: Helmholtz) -> tuple[BoundedOperator, Array]:
        """Give the operator, and whether a dense m failed to compress."""
        m = problem.m
        failed = jnp.zeros((), bool)
        if not isinstance(m, LowRank) and m.ndim:
            m, failed = self._compress(m.astype(self.settings.dtype))
        elif not isinstance(m, LowRank) and not domain_for(problem).closed:
            m = LowRank.outer(
                m * jnp.ones(problem.grid.shape[0], m.dtype), jnp.ones(problem.grid.shape[1], m.dtype)
            )
        return BoundedOperator.of(problem, m, self.settings.dtype), failed

    def source(self, problem: Helmholtz, g: Sources) -> tuple[LowRank, Array]:
        """Give one source on the whole domain, and whether it failed to compress."""
        dtype = self.settings.dtype
        failed = jnp.zeros((), bool)
        if isinstance(g, Source):
            factors = delta_factors(domain_for(problem), g.points.vectors, g.points.amplitudes.astype(dtype))
            return cast(LowRank(*factors), dtype), failed
        if not isinstance(g, LowRank):
            g, failed = self._compress(g.astype(dtype))
        return domain_for(problem).pad(cast(g, dtype)), failed


Inputs = tuple[Compressor, Helmholtz, Sources]
