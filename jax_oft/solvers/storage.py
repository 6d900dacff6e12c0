"""The moves that every method is made of: change basis, multiply entrywise, and sum with weights.

A dense field makes them directly. A low-rank field changes basis on its factors, and multiplies through
Cross-DEIM.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays import divide, magnitude, norm, outer_sum, real_dtype
from jax_oft.lowrank.cross import Sampler, Tolerance, approximate, starting_columns
from jax_oft.lowrank.matrix import LowRank, block, pick
from jax_oft.lowrank.rounding import RunningSum, rounded_sum
from jax_oft.lowrank.selection import deim
from jax_oft.solvers.box import Box

# Where a multiplier acts. On the grid it is a function of m, and in the basis one of Δ/κ².
GRID, BASIS = 0, 1
Multiplier = Callable[[Array], Array]

# A march truncates at this share of the tolerance, because its errors add up over the steps.
_STEP_SHARE = 0.01


class DenseStorage(eqx.Module):
    box: Box
    is_dense: ClassVar[bool] = True

    @property
    def dtype(self) -> np.dtype:
        return self.box.m.dtype

    def background(self) -> Array:
        return self.box.m if self.box.is_constant else jnp.mean(self.box.m.real)

    def transform(self, u: Array, inverse: bool = False) -> Array:
        return self.box.transform(u, inverse)

    def multiply(self, u: Array, where: int, multiplier: Multiplier, dt: Array) -> Array:
        return multiplier(self.box.m if where == GRID else outer_sum(self.box.eigenvalues())) * u

    def add(self, total: Array | None, weight: Array, u: Array) -> Array:
        return weight * u if total is None else total + weight * u

    def finish(self, total: Array, last: Array) -> Array:
        return total

    def norm(self, u: Array) -> Array:
        return norm(u)

    def record(self, u: Array) -> None:
        return None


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
    box: Box
    noise: tuple[Array, Array]
    rtol: ArrayLike
    # With the paper's tolerance dt³, the scale that was divided out of g.
    absolute_scale: Array | None
    width: int = eqx.field(static=True)
    is_dense: ClassVar[bool] = False

    @property
    def dtype(self) -> np.dtype:
        return self.box.m.dtype

    def background(self) -> Array:
        m = self.box.m
        return jnp.sum(m.left.mean(0) * m.right.mean(0)).real if isinstance(m, LowRank) else m

    def table(self, where: int) -> Sampler:
        """m on the grid, or the eigenvalues of Δ/κ² in the basis."""
        m, (x, y) = self.box.m, self.box.eigenvalues()
        if where == BASIS:
            return lambda rows, columns: pick(x, rows)[:, None] + pick(y, columns)
        assert isinstance(m, LowRank)
        return lambda rows, columns: block(m, rows, columns)

    def blank(self, g: LowRank, spectrum: LowRank) -> Tracked:
        """A zero field whose first crosses start where the source and the medium have their features."""
        noise = self.noise[1][:, : self.width]
        in_basis = on_grid = starting_columns(spectrum.right, noise, self.width)
        if isinstance(self.box.m, LowRank):
            rights = [x.right[:, : max(self.width // 2, 1)] for x in (self.box.m, g)]
            features = jnp.hstack([divide(right, magnitude(right)) for right in rights])[:, : self.width]
            on_grid = deim(jnp.pad(features, ((0, 0), (0, self.width - features.shape[1]))), noise).indices
        zero = LowRank(*[jnp.zeros((n, self.width), self.dtype) for n in g.shape])
        error = jnp.zeros((), real_dtype(self.dtype))
        return Tracked(zero, (on_grid, in_basis), jnp.int32(0), error, jnp.array(True), jnp.int32(0))

    def start(self, g: LowRank) -> Tracked:
        spare = ((0, 0), (0, max(self.width - g.rank, 0)))
        padded = LowRank(jnp.pad(g.left, spare), jnp.pad(g.right, spare))
        matrix, error = rounded_sum([padded], self.width, _STEP_SHARE * self.rtol)
        blank = self.blank(g, self.box.transform(g))
        return blank._replace(matrix=matrix, error=error, converged=error <= self.rtol)

    def cross(self, u: Tracked, where: int, sample: Sampler, tolerance: Tolerance) -> Tracked:
        """The matrix that `sample` gives, in place of `u`. After one failure, a single sweep will do."""
        phase = (u.crosses % 1024).astype(u.error.dtype) * 0.7548776662466927
        sweeps = jnp.where(u.converged, 8, 1)
        result = approximate(sample, u.columns[where], tolerance, self.noise, sweeps, phase)
        columns = (result.columns, u.columns[BASIS]) if where == GRID else (u.columns[GRID], result.columns)
        error, converged = jnp.hypot(u.error, result.error), u.converged & result.converged
        return Tracked(result.matrix, columns, result.rank, error, converged, u.crosses + 1)

    def transform(self, u: Tracked, inverse: bool = False) -> Tracked:
        return u._replace(matrix=self.box.transform(u.matrix, inverse))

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

    def record(self, u: Tracked) -> Any:
        return u.rank


Storage = Any  # `DenseStorage` or `LowRankStorage`, each with its own kind of field.
