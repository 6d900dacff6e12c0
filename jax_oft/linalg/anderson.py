"""Anderson's acceleration of a fixed-point iteration."""

import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import divide, squared
from jax_oft.arrays.dtypes import epsilon
from jax_oft.arrays.products import matmul


def mixing_weights(changes: Array, newest: Array, filled: Array) -> Array:
    """Find weights for the `filled` rows of `changes` that sum to 1, and make the combined change least."""
    differences = jnp.where(filled[:, None], changes - changes[newest], 0).T
    sizes = jnp.sqrt(jnp.sum(squared(differences), axis=0))
    sizes = jnp.where(sizes == 0, 1, sizes)
    damping = epsilon(changes.dtype) ** (1 / 3) * jnp.eye(len(sizes), dtype=changes.dtype)
    q, r = lapack.qr(jnp.vstack([divide(differences, sizes), damping]))
    weights = divide(lapack.solve_upper(r, -matmul(changes[newest], q[: changes.shape[1]].conj())), sizes)
    return weights.at[newest].add(1 - jnp.sum(weights))
