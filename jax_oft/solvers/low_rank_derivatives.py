"""What can be read from a low-rank solve, and its derivatives.

The derivative of a low-rank field does not lie in the tangent space of its factors, so the rules sit on
the observed values. They are first order: differentiating twice raises.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import forbid_derivative, is_double, map_chunks, matmul
from jax_oft.lowrank.cross import Tolerance
from jax_oft.lowrank.factors import block
from jax_oft.lowrank.matrix import LowRank, normalised
from jax_oft.methods.low_rank_storage import CrossDEIM, LowRankStorage
from jax_oft.methods.storage import BASIS
from jax_oft.operators.bounded import cast
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.bounded_route import BoundedRoute
from jax_oft.solvers.compressor import Compressor
from jax_oft.solvers.route import Sources
from jax_oft.space.interpolation import delta_factors, sample_factors
from jax_oft.status import Status, first_failure, vouch

# Up to this many samples, a derivative with no low-rank rule goes through the dense solver.
_SMALL_GRID = 2**22
_SECOND_ORDER = "A low-rank solve has first derivatives only. Solve without compression for higher ones."


def _for_derivatives(compressor: Compressor, floor: float) -> CrossDEIM:
    """A receiver's field is singular, so it gets a larger budget and a tolerance of `floor` at best."""
    rtol = max(compressor.rtol, floor if is_double(compressor.settings.dtype) else 1e-4)
    return CrossDEIM(max(3 * compressor.compression.budget // 2, 48), rtol, key=compressor.compression.key)


Inputs = tuple[Compressor, Helmholtz, Sources]


def cropped(problem: Helmholtz, state: LowRank) -> LowRank:
    rows, columns = domain_for(problem).interior
    return eqx.tree_at(
        lambda x: (x.left, x.right), state, (state.left[..., rows, :], state.right[..., columns, :])
    )


def _read(problem: Helmholtz, state: LowRank, points: Array | None) -> Array:
    if points is None:
        return cropped(problem, state).dense()
    return jax.vmap(lambda v: sample_factors(domain_for(problem), v, points))(state)


@eqx.filter_custom_jvp
def observe(inputs: Inputs, state: LowRank, points: Array | None) -> Array:
    return _read(inputs[1], state, points)


def _moves(tangents: Any) -> bool:
    return bool(jax.tree.leaves(tangents))


@observe.def_jvp
def _observe_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    arrays, rest = eqx.partition(primals, eqx.is_inexact_array)
    inputs, state, points = eqx.combine(forbid_derivative(arrays, _SECOND_ORDER), rest)
    (compressor, problem, g), changes = inputs, tangents[0]
    value = _read(problem, state, points)
    change = jnp.zeros_like(value)
    if _moves(tangents[2]):
        change += jax.jvp(lambda points: _read(problem, state, points), (points,), (tangents[2],))[1]
    if not _moves(changes):
        return value, change

    formed = points is None or eqx.is_array(g) or (eqx.is_array(problem.m) and problem.m.ndim > 0)
    if (
        points is not None
        and not formed
        and problem.m.shape == ()
        and domain_for(problem).closed
        and not _moves(changes[0])
    ):
        linear = _by_multipliers(inputs, points, changes)
    elif points is not None and not formed and compressor.method.has_adjoints:
        linear = _by_adjoints(inputs, state, points)
    elif formed or math.prod(domain_for(problem).shape) <= _SMALL_GRID:
        linear = _by_dense_solve(points)
    else:
        raise TypeError(
            "On a grid this large, low-rank Quadrature has derivatives only in a closed box with constant m, "
            "and none in a Kernel's parameters. Use Resolvent."
        )
    return value, change + eqx.filter_jvp(linear, inputs, changes)[1]


def _by_dense_solve(points: Array | None) -> Callable[..., Array]:
    """The grid is formed anyway, or is small."""

    def solve(compressor: Compressor, problem: Helmholtz, g: Sources) -> Array:
        dense = BoundedRoute(compressor.settings, compressor.method.within(compressor.rtol))
        outcome = dense.run(problem, g, None, jnp.array(True))
        state, status = outcome.state, jnp.where(outcome.status == Status.no_decay, 0, outcome.status)
        value = dense.dense(problem, g, state) if points is None else dense.at(problem, g, state, points)
        return value * vouch(jnp.ones((), value.dtype), status, compressor.settings.throw)

    return solve


def _pair(a: LowRank, b: LowRank) -> Array:
    """Σ a⊙b, from the factors."""
    return jnp.sum(matmul(a.left.T, b.left) * matmul(a.right.T, b.right))


def _by_adjoints(inputs: Inputs, state: LowRank, points: Array) -> Callable[..., Array]:
    """With λ the field of a receiver, a value changes by `λᵀ(d(κ²g) - d(κ²m)⊙v)/κ²`.

    Each receiver has its own solve, because the ranks of their fields would add up in a joint one.
    """
    compressor, problem, _ = inputs
    operator, _ = compressor.operator(problem)
    compression, quiet = (
        _for_derivatives(compressor, 1e-5),
        dataclasses.replace(compressor.settings, progress=None),
    )
    method = compressor.method.within(compression.rtol or compressor.rtol)

    def adjoint(point: Array) -> tuple[LowRank, Array]:
        weight = jnp.full(1, problem.grid.cell_volume, operator.m.dtype)
        receiver, scale = normalised(
            cast(LowRank(*delta_factors(domain_for(problem), point[None], weight)), weight.dtype)
        )
        solved = method.low_rank(operator, receiver, scale, compression, jnp.array(True), quiet)
        return solved.state * scale, solved.status

    adjoints, status = map_chunks(adjoint, points)
    trust = vouch(1 / operator.kappa**2, status, compressor.settings.throw)

    def linear(compressor: Compressor, problem: Helmholtz, g: Sources) -> Array:
        moved, _ = compressor.operator(problem)
        m = moved.m
        assert isinstance(m, LowRank)

        def value(g: Sources, v: LowRank, adjoint: LowRank) -> Array:
            source = compressor.source(problem, g)[0]

            @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
            def term(column: tuple[Array, Array]) -> Array:
                return _pair(adjoint, LowRank(column[0][:, None] * v.left, column[1][:, None] * v.right))

            return _pair(adjoint, source) - jnp.sum(map_chunks(term, (m.left.T, m.right.T)))

        values = map_chunks(
            lambda x: map_chunks(lambda adjoint: value(x[0], x[1], adjoint), adjoints), (g, state)
        )
        return values * moved.kappa**2 * trust

    return linear


def _by_multipliers(inputs: Inputs, points: Array, changes: Inputs) -> Callable[..., Array]:
    """For constant m the solve multiplies by F(m + Δ/κ²) in the basis, so each derivative is a cross."""
    compressor, fixed_problem, fixed_g = inputs
    operator, _ = compressor.operator(fixed_problem)
    compression = _for_derivatives(compressor, 1e-7)
    storage = LowRankStorage.of(operator, compression, compression.rtol or compressor.rtol)
    table = storage.table(BASIS)
    function = compressor.method.multiplier

    def slope(laplacian: Array) -> Array:
        symbol = operator.m + laplacian
        return jax.jvp(function, (symbol,), (jnp.ones_like(symbol),))[1]

    def cross(multiplier: Callable[[Array], Array], spectrum: LowRank) -> LowRank:
        spectrum, scale = normalised(spectrum)
        result = storage.cross(
            storage.blank(spectrum, spectrum),
            BASIS,
            lambda *at: multiplier(table(*at)) * block(spectrum, *at),
            Tolerance(storage.rtol, spend=0.01),
        )
        return result.matrix * vouch(
            scale, first_failure((~result.converged, Status.budget)), compressor.settings.throw
        )

    def read(spectrum: LowRank) -> Array:
        return sample_factors(domain_for(fixed_problem), operator.transform(spectrum, inverse=True), points)

    def column(factors: tuple[Array, ...]) -> Array:
        """F⊙(a·bᵀ) is `diag(a)·(F⊙1·bᵀ)`, which is linear in a, and likewise in b."""
        fixed_a, fixed_b, a, b = factors
        rows = cross(lambda x: function(operator.m + x), LowRank.outer(jnp.ones_like(fixed_a), fixed_b))
        columns = cross(lambda x: function(operator.m + x), LowRank.outer(fixed_a, jnp.ones_like(fixed_b)))
        return read(LowRank(a[:, None] * rows.left, rows.right)) + read(
            LowRank(columns.left, b[:, None] * columns.right)
        )

    def linear(_: Compressor, problem: Helmholtz, g: Sources) -> Array:
        moved, _failed = compressor.operator(problem)

        def one(pair: tuple[Sources, Sources]) -> Array:
            fixed, spectrum = (operator.transform(compressor.source(fixed_problem, x)[0]) for x in pair)
            total = jnp.zeros(len(points), fixed.dtype)
            if _moves(changes[1].m):
                total += read(cross(slope, fixed)) * moved.m
            if _moves(changes[1].kappa):
                total += read(cross(lambda x: slope(x) * x, fixed)) * (operator.kappa / moved.kappa) ** 2
            if _moves(changes[2]):
                total += jnp.sum(
                    map_chunks(column, (fixed.left.T, fixed.right.T, spectrum.left.T, spectrum.right.T)), 0
                )
            return total

        return map_chunks(one, (fixed_g, g))

    return linear
