"""How a low-rank A⁻¹g changes at receivers: one tangent solve forwards, and one adjoint solve in reverse.

With B = κ²A = κ²m + Δ, the field changes by `B⁻¹(d(κ²g) - d(κ²m)⊙v)`, whichever method found v.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import any_member, map_chunks
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.lapack import with_one_blas_thread
from jax_oft.arrays.products import matmul
from jax_oft.linalg.solve_derivative import linear_map
from jax_oft.model.interpolation import delta_factors, sample_factors
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.solvers.low_rank.compressor import Compressor, Inputs
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.resolvent_low_rank import background_rank
from jax_oft.status import Status, checked_for_derivative
from jax_oft.systems.system import Sources
from jax_oft.transform.factors import Factors
from jax_oft.transform.low_rank import LowRank, joined, normalised
from jax_oft.transform.low_rank_storage import LowRankStorage
from jax_oft.transform.rounding import rounded_sum

# The factors of κ²m, and of κ²g for each source.
Terms = tuple[Factors, Factors]


def _terms(compressor: Compressor, problem: Helmholtz, g: Sources) -> Terms:
    operator, _ = compressor.operator(problem)
    sources = map_chunks(lambda g: compressor.source(problem, g)[0], g, compressor.chunk(problem))
    m, source = (Factors(x.left * operator.kappa**2, x.right) for x in (operator.m, sources))
    return m, source


def _pair(a: PyTree, b: PyTree) -> Array:
    """Give Σ a⊙b, from the factors."""
    return jnp.sum(matmul(a.left.T, b.left) * matmul(a.right.T, b.right))


def _pairing(adjoint: LowRank, v: LowRank, m: Factors, g: Factors) -> Array:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def term(column: tuple[Array, Array]) -> Array:
        return _pair(adjoint, Factors(column[0][:, None] * v.left, column[1][:, None] * v.right))

    return _pair(adjoint, g) - jnp.sum(map_chunks(term, (m.left.T, m.right.T)))


class _Linearised(eqx.Module):
    compressor: Compressor
    problem: Helmholtz
    points: Array

    def _solver(
        self, budget: int | None = None
    ) -> tuple[Callable[[LowRank], tuple[LowRank, Array]], LowRankStorage]:
        """Give a function that applies B⁻¹ and reports its status, and the storage that it uses."""
        compressor = self.compressor
        operator = compressor.operator(self.problem)[0]
        compression = compressor.for_derivatives(1e-5)
        compression = dataclasses.replace(compression, budget=budget or compression.budget)
        rtol = compression.rtol or compressor.rtol
        quiet = dataclasses.replace(compressor.settings, progress=None)
        method = (compressor.solver if compressor.solver.is_exact else Resolvent()).within(rtol)

        def solve(b: LowRank) -> tuple[LowRank, Array]:
            b, scale = normalised(b)
            solved = with_one_blas_thread(
                method.solve_low_rank, operator, b, scale, compression, jnp.ones((), bool), quiet
            )
            return solved.state * (scale / operator.kappa**2), solved.status

        return solve, LowRankStorage.of(operator, compression, rtol)

    def tangent(self, v: LowRank, terms: Terms, changes: Terms) -> Array:
        solve, storage = self._solver()
        dm, dg = (
            joined([LowRank(dx.left, x.right), LowRank(x.left, dx.right)])
            for x, dx in zip(terms, changes, strict=True)
        )

        def subtract(total: LowRank, column: tuple[Array, Array]) -> tuple[LowRank, Array]:
            return rounded_sum(
                [total, LowRank(-column[0][:, None] * v.left, column[1][:, None] * v.right)], rank, 0.0
            )

        # The product has the rank of m times that of v, so it is rounded as it grows.
        rank = min(storage.width + dg.rank, *v.shape)
        start = rounded_sum(
            [dg, LowRank(*[jnp.zeros((n, storage.width), dg.dtype) for n in v.shape])], rank, 0.0
        )[0]
        b, lost = lax.scan(subtract, start, (dm.left.T, dm.right.T))

        def read(solve: Callable[[LowRank], tuple[LowRank, Array]]) -> tuple[Array, Array]:
            field, status = solve(b)
            return sample_factors(domain_for(self.problem), field, self.points), status

        # A tangent is seldom of higher rank than the field, so the field's own budget has the first try.
        cheap_solve, _ = self._solver(self.compressor.compression.budget)
        _, status = first = read(cheap_solve)
        values, status = lax.cond(any_member(status == Status.budget), lambda: read(solve), lambda: first)
        status = jnp.where((lost <= storage.rtol).all(), status, Status.budget.value)
        return checked_for_derivative(values, status, throw=self.compressor.settings.derivatives_throw)

    def adjoint(self, v: LowRank, terms: Terms, cotangent: Array) -> Terms:
        """Carry the receivers' cotangent back to the terms of the problem.

        Receivers fire together while the budget holds their field, and otherwise in smaller groups.
        """
        solve, storage = self._solver()
        index = jnp.arange(len(self.points))
        count = len(self.points)
        strengths = cotangent * self.problem.grid.cell_volume
        left, right = (
            x.astype(v.dtype) for x in delta_factors(domain_for(self.problem), self.points, strengths)
        )

        def attempt(b: LowRank) -> tuple[Terms, Array]:
            field, status = solve(b)
            return jax.grad(lambda terms: _pairing(field, v, *terms), holomorphic=True)(terms), status

        def advance(state: tuple[Terms, Array, Array, Array]) -> tuple[Terms, Array, Array, Array]:
            total, first, size, worst = state
            b = LowRank(left * ((index >= first) & (index < first + size)), right)
            # The field in the mean medium costs one cross, and foretells the rank.
            may_fit = (size == 1) | (background_rank(storage, b) <= 3 * storage.width // 4)
            may_fit |= storage.width == min(v.shape)
            skipped = jax.tree.map(jnp.zeros_like, terms), jnp.int32(Status.budget)
            part, status = lax.cond(any_member(may_fit), attempt, lambda _: skipped, b)
            done = (size == 1) | (status != Status.budget)
            total = jax.tree.map(lambda x, y: jnp.where(done, x + y, x), total, part)
            return (
                total,
                jnp.where(done, first + size, first),
                jnp.where(done, size, (size + 1) // 2),
                jnp.where(done, status, worst),
            )

        start = jax.tree.map(jnp.zeros_like, terms), jnp.int32(0), jnp.int32(count), jnp.int32(0)

        def unfinished(state: tuple[Terms, Array, Array, Array]) -> Array:
            _, first, _, status = state
            return (first < count) & (status == Status.success)

        total, *_, status = lax.while_loop(unfinished, advance, start)
        trust = checked_for_derivative(
            jnp.ones((), v.dtype), status, throw=self.compressor.settings.derivatives_throw
        )
        return jax.tree.map(lambda x: x * trust, total)


def change_at(inputs: Inputs, state: LowRank, points: Array, changes: Inputs) -> Array:
    """Give the change of each source's field at the points."""
    (m, g), (dm, dg) = eqx.filter_jvp(lambda x: _terms(*x), (inputs,), (changes,))
    dm, dg = (
        Factors(*[jnp.zeros_like(x) if dx is None else dx for x, dx in zip(*pair, strict=True)])
        for pair in ((m, dm), (g, dg))
    )
    linearised = stop_gradient(_Linearised(inputs[0], inputs[1], points))

    def one(member: tuple[LowRank, Factors, Factors]) -> Array:
        v, g, dg = member
        return linear_map(
            lambda changes: linearised.tangent(v, (m, g), changes),
            lambda cotangent: linearised.adjoint(v, (m, g), cotangent),
            (dm, dg),
            len(points),
        )

    return map_chunks(one, (state, g, dg), linearised.compressor.chunk(linearised.problem))
