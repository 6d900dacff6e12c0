"""Matrix and outer products, in full precision on every device."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.constants import namespace

# Without this, GPUs multiply single-precision matrices with ten bits of mantissa.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def matmul(a: Array, b: Array) -> Array:
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Give `vector` shaped to broadcast along `axis` of an array with `ndim` axes."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def outer_sum(vectors: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, [along(v, a, len(vectors)) for a, v in enumerate(vectors)])


def outer_product(vectors: Sequence[Array]) -> Array:
    return functools.reduce(operator.mul, [along(v, a, len(vectors)) for a, v in enumerate(vectors)])


def apply_matrix(matrix: Array, x: Array, axis: int) -> Array:
    """Multiply `matrix` into one axis of `x`, by real products, which XLA runs far faster on a CPU."""

    if namespace(matrix, x) is np:
        if np.iscomplexobj(matrix) or x.dtype != np.result_type(matrix, np.complex64):
            return namespace(x).moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)
        rows = np.ascontiguousarray(np.moveaxis(np.asarray(x), axis, 0))
        found = (matrix @ rows.reshape(len(rows), -1).view(matrix.dtype)).view(x.dtype)
        return namespace(x).moveaxis(found.reshape(len(matrix), *rows.shape[1:]), 0, axis)

    def product(a: Array, b: Array) -> Array:
        if axis == b.ndim - 1:
            return matmul(b, a.T)
        return jnp.moveaxis(jnp.tensordot(a, b, (1, axis), precision=lax.Precision.HIGHEST), 0, axis)

    if not jnp.iscomplexobj(matrix):
        if not jnp.iscomplexobj(x):
            return product(matrix, x)
        return lax.complex(product(matrix, x.real), product(matrix, x.imag))
    # Gauss's identity: three real products in place of four.
    real = product(matrix.real, x.real)
    imaginary = product(matrix.imag, x.imag)
    mixed = product(matrix.real + matrix.imag, x.real + x.imag)
    return lax.complex(real - imaginary, mixed - real - imaginary)


def index_along(x: Array, axis: int, index: int | slice) -> Array:
    """Give `x[index]` on one axis."""
    return x[(slice(None),) * axis + (index,)]
