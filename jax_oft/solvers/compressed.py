"""Solves in which no array of the grid's size exists."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jax_oft.arrays import as_count, as_positive, divide, frozen, magnitude, map_chunks, ratio
from jax_oft.lowrank.cross import default_rtol, draw_noise
from jax_oft.lowrank.matrix import LowRank, frobenius
from jax_oft.lowrank.rounding import RunningSum, compress_dense
from jax_oft.solvers.anderson import Compressed, closed_form, iterate
from jax_oft.solvers.box import Box, as_low_rank_sum, cast
from jax_oft.solvers.problem import Helmholtz, domain_for
from jax_oft.solvers.quadrature import Schedule, march
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.route import Outcome, Route, Sources
from jax_oft.solvers.storage import LowRankStorage
from jax_oft.space.interpolation import delta_factors
from jax_oft.space.sources import Source
from jax_oft.status import Status, first_failure

_DEFAULT_STEPS = 500


class CrossDEIM(eqx.Module):
    """Keep a 2D field in low rank, with `budget` rows and columns in each cross.

    `rtol` is the relative error of a compression: 1e-8 by default, or 1e-4 in single precision. A budget
    that cannot meet it is a failure. Outside jit, `grow=True` then tries larger ones by itself.
    `paper_tolerance=True` makes `Quadrature` truncate each step at the paper's absolute dt³.
    """

    budget: int = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    paper_tolerance: bool = eqx.field(static=True)
    grow: bool = eqx.field(static=True)
    key: PRNGKeyArray | None

    def __init__(
        self,
        budget: int = 32,
        rtol: float | None = None,
        *,
        paper_tolerance: bool = False,
        grow: bool = False,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.budget, self.rtol = (
            as_count(budget, "budget"),
            None if rtol is None else as_positive(rtol, "rtol"),
        )
        if self.rtol is not None and self.rtol >= 1:
            raise ValueError(f"rtol must be below 1, not {rtol}: a zero field would meet it.")
        self.paper_tolerance, self.grow, self.key = bool(paper_tolerance), bool(grow), key


def normalised(g: LowRank) -> tuple[LowRank, Array]:
    left, right = magnitude(g.left), magnitude(g.right)
    return LowRank(divide(g.left, left), divide(g.right, right)), left * right


class CompressedRoute(Route):
    """The state is a `LowRank` on the whole domain, with no derivative. Subclasses observe it."""

    method: Resolvent | Schedule
    compression: CrossDEIM

    @property
    def rtol(self) -> float:
        """A `Resolvent` cannot be more accurate than its compression, so the tighter of the two counts."""
        rtol = self.compression.rtol or default_rtol(self.settings.dtype)
        return min(rtol, self.method.rtol or 1) if isinstance(self.method, Resolvent) else rtol

    def _compress(self, x: Array) -> tuple[LowRank, Array]:
        rank = min(self.compression.budget, *x.shape)
        noise = draw_noise(self.compression.key, (x.shape[0], x.shape[1]), (1, rank + 8), x.dtype)[1]
        matrix, error = compress_dense(x, rank, noise)
        return matrix, error > self.rtol

    def box(self, problem: Helmholtz) -> tuple[Box, Array]:
        """The operator, and whether a dense m failed to compress."""
        m, failed = problem.m, jnp.array(False)
        if not isinstance(m, LowRank) and m.ndim:
            m, failed = self._compress(m.astype(self.settings.dtype))
        elif not isinstance(m, LowRank) and not domain_for(problem).closed:
            m = LowRank.outer(
                m * jnp.ones(problem.grid.shape[0], m.dtype), jnp.ones(problem.grid.shape[1], m.dtype)
            )
        return Box(problem, m, self.settings.dtype), failed

    def source(self, problem: Helmholtz, g: Sources) -> tuple[LowRank, Array]:
        """One source on the whole domain, and whether it failed to compress."""
        dtype, failed = self.settings.dtype, jnp.array(False)
        if isinstance(g, Source):
            factors = delta_factors(domain_for(problem), g.points.vectors, g.points.amplitudes.astype(dtype))
            return cast(LowRank(*factors), dtype), failed
        if not isinstance(g, LowRank):
            g, failed = self._compress(g.astype(dtype))
        return domain_for(problem).pad(cast(g, dtype)), failed

    def storage(self, box: Box, budget: int, rtol: float, scale: Array | None = None) -> LowRankStorage:
        rows, columns = box.domain.shape
        width = min(budget, rows, columns)
        widths = (width, width)
        if isinstance(self.method, Schedule):
            widths = RunningSum.widths(width)
        elif not box.is_constant:
            widths = (max(width, 32), max(width, 32))
        noise = draw_noise(self.compression.key, (rows, columns), widths, self.settings.dtype)
        return LowRankStorage(box, noise, jnp.asarray(rtol, box.kappa.dtype), scale, width)

    def resolve(
        self, storage: LowRankStorage, g: LowRank, rtol: float, sound: Array, silent: bool
    ) -> Compressed:
        assert isinstance(self.method, Resolvent)
        if storage.box.is_constant:
            return closed_form(storage, g)
        max_steps = self.method.max_steps or _DEFAULT_STEPS
        return iterate(storage, g, rtol, max_steps, sound, None if silent else self.settings.progress)

    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        route, problem, g = frozen((self, problem, g))
        box, medium_failed = route.box(problem)

        def one(g: Sources) -> Outcome:
            source, source_failed = route.source(problem, g)
            source, scale = normalised(source)
            outcome = route._solve(box, source, scale, sound)
            status = first_failure(
                (~jnp.isfinite(scale), Status.nonfinite_source),
                (medium_failed | source_failed, Status.input_rank),
                (True, outcome.status),
            )
            return outcome._replace(state=outcome.state * scale, status=status)

        return map_chunks(one, g)

    def _solve(self, box: Box, g: LowRank, scale: Array, sound: Array) -> Outcome:
        method, compression = self.method, self.compression
        storage = self.storage(
            box, compression.budget, self.rtol, scale if compression.paper_tolerance else None
        )
        if isinstance(method, Resolvent):
            v, status, residual, steps, ranks = self.resolve(
                storage, g, method.rtol or self.rtol, sound, False
            )
            return Outcome(v.matrix, status, residual, steps, ranks, v.error)
        v, tail, ranks = march(storage, storage.start(g), method, self.settings.progress)
        status = first_failure((~v.converged, Status.budget), (True, method.status(tail)))
        status = jnp.where(jnp.isfinite(method.weights).all(), status, Status.nonfinite_source.value)
        residual = _residual(box, v.matrix, g) if method.inverts else tail
        return Outcome(
            v.matrix, status, residual, jnp.int32(method.total_steps), ranks.ravel(), v.error, tail
        )


def _residual(box: Box, v: LowRank, g: LowRank) -> Array:
    laplacian = box.transform(as_low_rank_sum(box.eigenvalues()) * box.transform(v), inverse=True)
    return ratio(frobenius(v * box.m + laplacian - g), frobenius(g))
