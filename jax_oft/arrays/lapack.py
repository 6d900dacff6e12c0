"""Dense factorisations that are safe under `vmap`. They have no reverse derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.dtypes import is_key
from jax_oft.arrays.threads import SINGLE_BLAS

T = TypeVar("T")


def _in_turn_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` take one matrix at a time on a CPU, and the whole batch on an accelerator.

    On a CPU, jaxlib 0.10 hands a batch to XLA's threads, and blocks one of them until it is done. As many
    such calls at once as there are cores wait for ever.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[T, PyTree]:
        axes = tuple(0 if flag else None for flag in is_batched)
        in_turn = jax.vmap(jax.custom_batching.sequential_vmap(function), axes)
        result = lax.platform_dependent(*arrays, cpu=in_turn, default=jax.vmap(function, axes))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@_in_turn_on_cpu
def qr(matrix: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(matrix)
    return q, r


@_in_turn_on_cpu
def triangle_of_qr(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, mode="r")


@_in_turn_on_cpu
def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    u, s, vh = jnp.linalg.svd(matrix, full_matrices=False)
    return u, s, vh


@_in_turn_on_cpu
def lu(matrix: Array) -> tuple[Array, Array]:
    """Factor a matrix by LU, and give both triangles in one array, with the order of the rows."""
    packed, _, order = lax.linalg.lu(matrix)
    return packed, order


@_in_turn_on_cpu
def cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@_in_turn_on_cpu
def solve_upper(triangle: Array, b: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(triangle, b)


@_in_turn_on_cpu
def solve_unit_lower(triangle: Array, b: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(triangle, b, lower=True, unit_diagonal=True)


@_in_turn_on_cpu
def _inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@_in_turn_on_cpu
def eigen(matrix: Array) -> tuple[Array, Array, Array]:
    """Give the eigenvalues, the matrix of eigenvectors, and its inverse."""
    values, vectors = jnp.linalg.eig(matrix)
    return values, vectors, jnp.linalg.inv(vectors)


def solve_symmetric(matrix: Array, b: Array) -> Array:
    """Solve for one vector. It has derivatives of every order, and on a CPU nothing to compile."""

    def on_cpu(matrix: np.ndarray, b: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.solve(matrix.astype(complex), b)
        except np.linalg.LinAlgError:
            return b * np.nan

    return lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x, 1),
        b,
        lambda _, b: on_host(on_cpu, b, matrix, b, elsewhere=jnp.linalg.solve),
        symmetric=True,
    )


def solve_tridiagonal(diagonal: Array, beside: Array, b: Array) -> Array:
    """Solve for one vector, with a symmetric matrix, as `solve_symmetric` does."""
    below = jnp.pad(beside, (1, 0))
    above = jnp.pad(beside, (0, 1))

    def on_cpu(below: np.ndarray, diagonal: np.ndarray, above: np.ndarray, b: np.ndarray) -> np.ndarray:
        return scipy.linalg.lapack.zgtsv(below[1:], diagonal, above[:-1], b)[3]

    def solve(_: PyTree, b: Array) -> Array:
        arguments = below, diagonal, above, b[:, None]
        return on_host(on_cpu, arguments[-1], *arguments, elsewhere=lax.linalg.tridiagonal_solve)[:, 0]

    return lax.custom_linear_solve(
        lambda x: diagonal * x + below * jnp.roll(x, 1) + above * jnp.roll(x, -1), b, solve, symmetric=True
    )


def inverses(matrices: Array) -> Array:
    """Give the inverses of a stack, in NumPy or in JAX. A singular matrix gives NaN or infinity."""
    if not matrices.size:
        return matrices
    if isinstance(matrices, jax.Array):
        # LAPACK stores columns first, so it takes and gives the transposes with no copy.
        return jax.vmap(_inverse)(matrices.mT).mT
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


def with_one_blas_thread(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call compiled code that has many small LAPACK calls, which BLAS's threads slow down. It must not raise.

    On a CPU, one callback before it takes those threads away, and one after it gives them back.
    """

    def after(signal: Array, tree: PyTree) -> PyTree:
        """Only data order a compiled program, so each array is made to wait for the signal."""
        arrays, rest = eqx.partition(tree, lambda x: isinstance(x, jax.Array) and not is_key(x))
        return eqx.combine(jax.tree.map(lambda x: jnp.where(signal >= 0, x, jnp.zeros_like(x)), arrays), rest)

    def call(action: Callable[[Any], int], ticket: PyTree, tree: PyTree) -> Array:
        arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_key(x)]
        signal = jax.ShapeDtypeStruct((), np.int32)
        return on_host(lambda ticket, _: action(ticket), signal, ticket, arrays, elsewhere=lambda *_: 0)

    ticket = call(lambda _: SINGLE_BLAS.enter(), None, arguments)
    result = function(*after(ticket, arguments))
    return after(call(lambda ticket: SINGLE_BLAS.leave(int(ticket)) or 0, ticket, result), result)
