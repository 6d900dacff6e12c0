"""Derivatives of a linear solve, at the cost of one more solve and no memory for the steps."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import keeping_rules


@eqx.filter_custom_jvp
def solution_of(
    operator: PyTree,
    b: Array,
    x: Array,
    prepared: PyTree,
    *,
    chunk: int,
    solve: Callable[[PyTree, Array], Array],
    solve_transposed: Callable[[PyTree, Array], Array] | None,
) -> Array:
    """Give `x` the derivatives that it has as the solution of `operator.apply(x) = b`.

    Each leading index is a solve of its own.

    `solve(prepared, b)` must raise or give NaN when it fails. A symmetric operator has no second solver.
    """
    return x


@solution_of.def_jvp
def _solution_jvp(
    primals: tuple, tangents: tuple, *, chunk: int, solve: PyTree, solve_transposed: PyTree
) -> tuple[Array, Array]:
    operator, b, _, prepared = primals
    x = keeping_rules(
        lambda p: solution_of(*p, chunk=chunk, solve=solve, solve_transposed=solve_transposed),
        primals,
        primals[2],
    )

    def residual(operator: PyTree, b: Array) -> Array:
        # A gradient would otherwise keep what the product makes of each x, such as its nine shifted copies.
        return b - map_chunks(jax.checkpoint(lambda x: operator.apply(x), prevent_cse=False), x, chunk)

    _, change = eqx.filter_jvp(residual, (operator, b), tangents[:2])
    return x, lax.custom_linear_solve(
        jax.vmap(operator.apply),
        change,
        lambda _, b: solve(prepared, b),
        solve_transposed and (lambda _, b: solve_transposed(prepared, b)),
        symmetric=solve_transposed is None,
    )


def linear_map(
    forward: Callable[[PyTree], Array], transposed: Callable[[Array], PyTree], x: PyTree, count: int
) -> Array:
    """Give `forward(x)`, a vector of `count` entries that is linear in x though JAX cannot see so.

    It is the solve of the block system [[I, 0], [-F, I]], which brings JAX's rules for batching and for the
    transpose. It has no second derivative.
    """
    flat, unravel = ravel_pytree(x)

    def lower(_: PyTree, b: Array) -> Array:
        return b.at[-count:].add(forward(unravel(b[:-count])))

    def upper(_: PyTree, b: Array) -> Array:
        return b.at[:-count].add(ravel_pytree(transposed(b[-count:]))[0])

    return lax.custom_linear_solve(lambda b: b, jnp.pad(flat, (0, count)), lower, upper)[-count:]
