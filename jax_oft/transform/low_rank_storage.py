"""A field kept in low rank: it changes basis on its factors, and multiplies through Cross-DEIM."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jax_oft.arrays.arguments import as_count, as_tolerance
from jax_oft.arrays.arithmetic import divide, magnitude, norm
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.transform.cross_deim import (
    MAX_SWEEPS,
    Sampler,
    Tolerance,
    approximate,
    draw_noise,
    starting_columns,
)
from jax_oft.transform.factors import block, pick
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.selection import deim
from jax_oft.transform.storage import BASIS, GRID, Multiplier, SplitOperator


class CrossDEIM(eqx.Module):
    """Keeps a 2D field in low rank, by the paper's cross approximation.

    Args:
        budget: The number of rows, and of columns, in each cross. A budget that cannot meet `rtol` is a
            failure.
        rtol: The relative error of a compression. For `Resolvent` it is 1e-8 by default, or 1e-4 in single
            precision. For `Quadrature` the default follows the time step.
        paper_tolerance: Whether `Quadrature` truncates each step at the paper's absolute dt³.
        grow: Whether to try larger budgets after a failure. It works only outside jit.
        summed: Whether `Quadrature` samples its whole sum in one cross. That needs a constant m, and is far
            faster, but has no history of ranks.
        key: The random key for the samples. By default it is fixed.
    """

    budget: int = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    paper_tolerance: bool = eqx.field(static=True)
    grow: bool = eqx.field(static=True)
    summed: bool = eqx.field(static=True)
    key: PRNGKeyArray | None

    def __init__(
        self,
        budget: int = 32,
        rtol: float | None = None,
        *,
        paper_tolerance: bool = False,
        grow: bool = False,
        summed: bool = False,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.budget = as_count(budget, "budget")
        self.rtol = as_tolerance(rtol)
        if summed and paper_tolerance:
            raise ValueError("paper_tolerance truncates each step, and summed takes none. Choose one.")
        self.paper_tolerance = bool(paper_tolerance)
        self.grow = bool(grow)
        self.summed = bool(summed)
        self.key = key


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
    """The operations on a field that is kept in low rank."""

    operator: SplitOperator
    noise: tuple[Array, Array]
    rtol: ArrayLike
    # Those of Δ/κ² on each axis, for the modes that the field holds.
    eigenvalues: list[Array]
    width: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        operator: SplitOperator,
        compression: CrossDEIM,
        rtol: float,
        noise_widths: Callable[[int], tuple[int, int]] = lambda width: (width, width),
    ) -> "LowRankStorage":
        eigenvalues = operator.eigenvalues()
        rows, columns = map(len, eigenvalues)
        width = min(compression.budget, rows, columns)
        noise = draw_noise(compression.key, (rows, columns), noise_widths(width), operator.m.dtype)
        return cls(operator, noise, jnp.asarray(rtol, real_dtype(operator.m.dtype)), eigenvalues, width)

    @property
    def dtype(self) -> np.dtype:
        return self.operator.m.dtype

    def background(self) -> Array:
        m = self.operator.m
        return jnp.sum(m.left.mean(0) * m.right.mean(0)).real if isinstance(m, LowRank) else m

    def table(self, where: int) -> Sampler:
        """Give m on the grid, or the eigenvalues of Δ/κ² in the basis."""
        m = self.operator.m
        x, y = self.eigenvalues
        if where == BASIS:
            return lambda rows, columns: pick(x, rows)[:, None] + pick(y, columns)
        assert isinstance(m, LowRank)
        return lambda rows, columns: block(m, rows, columns)

    def blank(self, g: LowRank, spectrum: LowRank) -> Tracked:
        """Give a zero field whose first crosses start where the source and the medium have their features."""
        noise = self.noise[1][:, : self.width]
        in_basis = on_grid = starting_columns(spectrum.right, noise, self.width)
        if isinstance(self.operator.m, LowRank):
            rights = [x.right[:, : max(self.width // 2, 1)] for x in (self.operator.m, g)]
            features = jnp.hstack([divide(right, magnitude(right)) for right in rights])[:, : self.width]
            on_grid = deim(jnp.pad(features, ((0, 0), (0, self.width - features.shape[1]))), noise).indices
        zero = LowRank(*[jnp.zeros((n, self.width), self.dtype) for n in g.shape])
        error = jnp.zeros((), real_dtype(self.dtype))
        return Tracked(zero, (on_grid, in_basis), jnp.int32(0), error, jnp.ones((), bool), jnp.int32(0))

    def cross(
        self, u: Tracked, where: int, sample: Sampler, tolerance: Tolerance, sweeps: int = MAX_SWEEPS
    ) -> Tracked:
        """Give the matrix that `sample` gives, in place of `u`. After one failure, a single sweep will do."""
        phase = (u.crosses % 1024).astype(u.error.dtype) * 0.7548776662466927
        most = jnp.where(u.converged, sweeps, 1)
        result = approximate(sample, u.columns[where], tolerance, self.noise, most, phase)
        columns = (result.columns, u.columns[BASIS]) if where == GRID else (u.columns[GRID], result.columns)
        error = jnp.hypot(u.error, result.error)
        converged = u.converged & result.converged
        return Tracked(LowRank(*result.matrix), columns, result.rank, error, converged, u.crosses + 1)

    def transform(self, u: Tracked, inverse: bool = False) -> Tracked:
        return u._replace(matrix=self.operator.transform(u.matrix, inverse))

    def multiply(self, u: Tracked, where: int, multiplier: Multiplier, tolerance: Tolerance) -> Tracked:
        table = self.table(where)
        return self.cross(u, where, lambda *at: multiplier(table(*at)) * block(u.matrix, *at), tolerance)

    def norm(self, u: Tracked) -> Array:
        return norm(u.matrix.left)
