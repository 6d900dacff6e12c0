"""Arithmetic on the two thin factors of a matrix."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jax_oft.arrays.arithmetic import magnitude
from jax_oft.arrays.products import matmul

NO_DERIVATIVE = (
    "A low-rank compression has no reliable derivative: the rank of the derivative can exceed the rank of "
    "the value. Build what you differentiate from LowRank.outer, sums and multiples, or pass a dense array "
    "to solve, and differentiate solution.at or solution.dense."
)


class Factored(Protocol):
    """The matrix `left @ right.T`."""

    @property
    def left(self) -> Array: ...

    @property
    def right(self) -> Array: ...


class Factors(NamedTuple):
    """The matrix `left @ right.T`."""

    left: Array
    right: Array


def product(tall: Array, small: Array) -> Array:
    """Give `tall @ small`.

    On a CPU, a large complex product takes half the time when written as a real one.
    """
    if not (jnp.iscomplexobj(tall) and jnp.iscomplexobj(small) and len(tall) >= 512 and len(small) > 16):
        return matmul(tall, small)
    parts = jnp.block([[small.real, small.imag], [-small.imag, small.real]])
    return lax.complex(*jnp.split(matmul(jnp.hstack([tall.real, tall.imag]), parts), 2, axis=1))


def block(x: Factored, rows: Array | None, columns: Array | None) -> Array:
    """Give the entries in these rows and columns, where `None` means all."""
    if columns is None and rows is not None:
        return product(x.right, x.left[rows].T).T
    return product(pick(x.left, rows), pick(x.right, columns).T)


def pick(values: Array, indices: Array | None) -> Array:
    return values if indices is None else values[indices]


def truncation(values: Float[Array, " k"], tolerance: ArrayLike) -> tuple[Array, Array]:
    """Give the least rank whose discarded singular values have a norm within `tolerance`, and that norm."""
    scale = magnitude(values)
    tails = scale * jnp.sqrt(jnp.cumsum(((values / scale) ** 2)[::-1])[::-1])
    rank = jnp.sum(tails > tolerance, dtype=jnp.int32)
    return rank, jnp.append(tails, 0)[rank]
