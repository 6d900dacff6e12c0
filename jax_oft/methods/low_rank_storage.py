"""A field kept in low rank: it changes basis on its factors, and multiplies through Cross-DEIM."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jax_oft.arrays import as_count, as_positive, divide, magnitude, norm, real_dtype
from jax_oft.lowrank.cross import Sampler, Tolerance, approximate, draw_noise, starting_columns
from jax_oft.lowrank.factors import block, pick
from jax_oft.lowrank.matrix import LowRank
from jax_oft.lowrank.rounding import RunningSum, rounded_sum
from jax_oft.lowrank.selection import deim
from jax_oft.methods.storage import BASIS, GRID, Multiplier
from jax_oft.operators.bounded import BoundedOperator

# A march truncates at this share of the tolerance, because its errors add up over the steps.
_STEP_SHARE = 0.01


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


class Tracked(NamedTuple):
    """A low-rank field whose right factor is orthonormal, with the account of how it was compressed."""

    matrix: LowRank
    # Where the next cross starts, on the grid and in the basis.
    columns: tuple[Array, Array]
    rank: Array
    # The root of the summed squares of the relative errors so far.
    error: Array
    converged: Array
    crosses: Array


class LowRankStorage(eqx.Module):
    operator: BoundedOperator
    noise: tuple[Array, Array]
    rtol: ArrayLike
    # With the paper's tolerance dt³, the scale that was divided out of g.
    absolute_scale: Array | None
    width: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        operator: BoundedOperator,
        compression: CrossDEIM,
        rtol: float,
        noise_widths: Callable[[int], tuple[int, int]] = lambda width: (width, width),
        scale: Array | None = None,
    ) -> "LowRankStorage":
        rows, columns = operator.domain.shape
        width = min(compression.budget, rows, columns)
        noise = draw_noise(compression.key, (rows, columns), noise_widths(width), operator.m.dtype)
        scale = scale if compression.paper_tolerance else None
        return cls(operator, noise, jnp.asarray(rtol, operator.kappa.dtype), scale, width)

    @property
    def dtype(self) -> np.dtype:
        return self.operator.m.dtype

    def background(self) -> Array:
        m = self.operator.m
        return jnp.sum(m.left.mean(0) * m.right.mean(0)).real if isinstance(m, LowRank) else m

    def table(self, where: int) -> Sampler:
        """m on the grid, or the eigenvalues of Δ/κ² in the basis."""
        m, (x, y) = self.operator.m, self.operator.eigenvalues()
        if where == BASIS:
            return lambda rows, columns: pick(x, rows)[:, None] + pick(y, columns)
        assert isinstance(m, LowRank)
        return lambda rows, columns: block(m, rows, columns)

    def blank(self, g: LowRank, spectrum: LowRank) -> Tracked:
        """A zero field whose first crosses start where the source and the medium have their features."""
        noise = self.noise[1][:, : self.width]
        in_basis = on_grid = starting_columns(spectrum.right, noise, self.width)
        if isinstance(self.operator.m, LowRank):
            rights = [x.right[:, : max(self.width // 2, 1)] for x in (self.operator.m, g)]
            features = jnp.hstack([divide(right, magnitude(right)) for right in rights])[:, : self.width]
            on_grid = deim(jnp.pad(features, ((0, 0), (0, self.width - features.shape[1]))), noise).indices
        zero = LowRank(*[jnp.zeros((n, self.width), self.dtype) for n in g.shape])
        error = jnp.zeros((), real_dtype(self.dtype))
        return Tracked(zero, (on_grid, in_basis), jnp.int32(0), error, jnp.array(True), jnp.int32(0))

    def start(self, g: LowRank) -> Tracked:
        spare = ((0, 0), (0, max(self.width - g.rank, 0)))
        padded = LowRank(jnp.pad(g.left, spare), jnp.pad(g.right, spare))
        matrix, error = rounded_sum([padded], self.width, _STEP_SHARE * self.rtol)
        blank = self.blank(g, self.operator.transform(g))
        return blank._replace(matrix=matrix, error=error, converged=error <= self.rtol)

    def cross(self, u: Tracked, where: int, sample: Sampler, tolerance: Tolerance) -> Tracked:
        """The matrix that `sample` gives, in place of `u`. After one failure, a single sweep will do."""
        phase = (u.crosses % 1024).astype(u.error.dtype) * 0.7548776662466927
        sweeps = jnp.where(u.converged, 8, 1)
        result = approximate(sample, u.columns[where], tolerance, self.noise, sweeps, phase)
        columns = (result.columns, u.columns[BASIS]) if where == GRID else (u.columns[GRID], result.columns)
        error, converged = jnp.hypot(u.error, result.error), u.converged & result.converged
        return Tracked(LowRank(*result.matrix), columns, result.rank, error, converged, u.crosses + 1)

    def transform(self, u: Tracked, inverse: bool = False) -> Tracked:
        return u._replace(matrix=self.operator.transform(u.matrix, inverse))

    def multiply(self, u: Tracked, where: int, multiplier: Multiplier, dt: Array | None = None) -> Tracked:
        table, tolerance = self.table(where), Tolerance(self.rtol, spend=_STEP_SHARE)
        if self.absolute_scale is not None and dt is not None:
            tolerance = Tolerance(0.0, dt**3 / self.absolute_scale, spend=1)
        return self.cross(u, where, lambda *at: multiplier(table(*at)) * block(u.matrix, *at), tolerance)

    def add(self, total: RunningSum | None, weight: Array, u: Tracked) -> RunningSum:
        total = RunningSum.zero(self.noise, self.dtype) if total is None else total
        return total.add(weight, u.matrix, self.noise)

    def finish(self, total: RunningSum, last: Tracked) -> Tracked:
        matrix, error = total.round(self.noise, self.width, _STEP_SHARE * self.rtol)
        converged = last.converged & (error <= jnp.maximum(self.rtol, last.error))
        return last._replace(matrix=matrix, error=jnp.hypot(last.error, error), converged=converged)

    def norm(self, u: Tracked) -> Array:
        return norm(u.matrix.left)

    def record(self, u: Tracked) -> Array:
        return u.rank

    def scan(self, step: Callable, carry: Any, xs: tuple[Array, ...]) -> tuple[Any, Any]:
        return lax.scan(step, carry, xs)
