"""What can be read from a low-rank solve, and its derivatives.

The derivative of a low-rank field does not lie in the tangent space of its factors, so the rules sit on
the observed values. They are first order: differentiating twice raises.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import forbid_derivative, keeping_rules
from jax_oft.model.interpolation import sample_factors
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.solvers.low_rank.adjoint import change_at
from jax_oft.solvers.low_rank.compressor import Compressor, Inputs
from jax_oft.status import Status, checked_for_derivative, first_failure
from jax_oft.systems.bounded.system import BoundedSystem
from jax_oft.systems.system import Sources
from jax_oft.transform.cross_deim import Tolerance
from jax_oft.transform.factors import block
from jax_oft.transform.low_rank import LowRank, normalised
from jax_oft.transform.low_rank_storage import LowRankStorage
from jax_oft.transform.storage import BASIS

# Up to this many samples, a quadrature has the exact derivative of its own sum, from a dense march.
_SMALL_GRID = 2**16
# Up to this many, so has a function of A that has no low-rank rule.
_LARGEST_DENSE = 2**22
_SECOND_ORDER = "A low-rank solve has first derivatives only. Solve without compression for higher ones."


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


def _moves(tangents: PyTree) -> bool:
    return bool(jax.tree.leaves(tangents))


@observe.def_jvp
def _observe_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    arrays, rest = eqx.partition(primals, eqx.is_inexact_array)
    inputs, state, points = eqx.combine(forbid_derivative(arrays, _SECOND_ORDER), rest)
    compressor, problem, g = inputs
    changes = tangents[0]
    value = _read(problem, state, points)
    value = keeping_rules(lambda x: forbid_derivative((value, x), _SECOND_ORDER)[0], arrays, value)
    change = jnp.zeros_like(value)
    if _moves(tangents[2]):
        change += jax.jvp(lambda points: _read(problem, state, points), (points,), (tangents[2],))[1]
    if not _moves(changes):
        return value, change

    formed = points is None or eqx.is_array(g) or (eqx.is_array(problem.m) and problem.m.ndim > 0)
    method = compressor.solver
    size = math.prod(domain_for(problem).shape)
    constant = problem.m.shape == () and domain_for(problem).closed
    if points is not None and not formed and constant and not _moves(changes[0]):
        linear = _by_multipliers(inputs, points, changes)
    elif points is not None and not formed and method.inverts and (method.is_exact or size > _SMALL_GRID):
        return value, change + change_at(inputs, state, points, changes)
    elif formed or size <= _LARGEST_DENSE:
        linear = _by_dense_solve(points)
    else:
        raise TypeError(
            "On a grid this large, a low-rank apply has derivatives only in a closed box with constant m, "
            "and none in a Kernel's parameters. Use a coarser grid."
        )
    return value, change + eqx.filter_jvp(linear, inputs, changes)[1]


def _by_dense_solve(points: Array | None) -> Callable[..., Array]:
    """Make a dense solve to be differentiated, where the grid is small or is formed anyway."""

    def solve(compressor: Compressor, problem: Helmholtz, g: Sources) -> Array:
        system = BoundedSystem(problem, g, compressor.settings)
        outcome = system.solve(
            None, None, solver=compressor.solver.within(compressor.rtol), valid=jnp.ones((), bool)
        )
        status = jnp.where(outcome.status == Status.no_decay, 0, outcome.status)
        value = system.dense(outcome.state) if points is None else system.at(outcome.state, points)
        return value * checked_for_derivative(
            jnp.ones((), value.dtype), status, throw=compressor.settings.derivatives_throw
        )

    return solve


def _by_multipliers(inputs: Inputs, points: Array, changes: Inputs) -> Callable[..., Array]:
    """Make the linear function that gives the derivatives for constant m.

    For constant m the solve multiplies by F(m + Δ/κ²) in the basis, so each derivative is a cross.
    """
    compressor, fixed_problem, fixed_g = inputs
    operator, _ = compressor.operator(fixed_problem)
    compression = compressor.for_derivatives(1e-7)
    storage = LowRankStorage.of(operator, compression, compression.rtol or compressor.rtol)
    table = storage.table(BASIS)
    function = compressor.solver.multiplier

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
        return result.matrix * checked_for_derivative(
            scale,
            first_failure((~result.converged, Status.budget)),
            throw=compressor.settings.derivatives_throw,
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

        return map_chunks(one, (fixed_g, g), compressor.chunk(problem))

    return linear
