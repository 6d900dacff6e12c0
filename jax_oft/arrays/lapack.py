"""Dense factorisations that take one matrix at a time under `vmap`. They have no reverse derivatives.

On the CPU, jaxlib 0.10 hands a batch to XLA's threads, and blocks one of them until it is done. As many such
calls at once as there are cores wait for ever: on two cores, one for each factor of a low-rank matrix.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array


@sequential_vmap
def qr(matrix: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(matrix)
    return q, r


@sequential_vmap
def triangle_of_qr(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, mode="r")


@sequential_vmap
def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    u, s, vh = jnp.linalg.svd(matrix, full_matrices=False)
    return u, s, vh


@sequential_vmap
def lu(matrix: Array) -> tuple[Array, Array]:
    """Both triangles in one array, and the order of the rows."""
    packed, _, order = lax.linalg.lu(matrix)
    return packed, order


@sequential_vmap
def cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@sequential_vmap
def solve_upper(triangle: Array, b: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(triangle, b)


@sequential_vmap
def solve_unit_lower(triangle: Array, b: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(triangle, b, lower=True, unit_diagonal=True)


@sequential_vmap
def eigen(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, the matrix of eigenvectors, and its inverse."""
    values, vectors = jnp.linalg.eig(matrix)
    return values, vectors, jnp.linalg.inv(vectors)
