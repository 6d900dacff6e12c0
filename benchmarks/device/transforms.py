"""The least that a step has to do: its transforms, or with the factors its matrix products."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from jax_oft.arrays.products import matmul
from jax_oft.linalg.dissection import dissect
from jax_oft.model.problem import domain_for

# A compiled call, and the share of its time that one step of the case needs.
Bare = tuple[Callable[[], object], float]
_REPEATS = 8


def _repeated(function: Callable[..., jax.Array], x: jax.Array, *fixed: jax.Array, solves: int) -> Bare:
    loop = jax.jit(lambda x, *fixed: jax.lax.fori_loop(0, _REPEATS, lambda _, x: function(x, *fixed), x))
    return lambda: loop(x, *fixed), solves / _REPEATS


def fourier(shape: Sequence[int], *, solves: int = 1) -> Bare:
    """Transform one field in single precision, and back, for each of so many solves."""
    return _repeated(lambda x: jnp.fft.ifftn(jnp.fft.fftn(x)), jnp.ones(shape, np.complex64), solves=solves)


def matrices(size: int, *, solves: int = 1) -> Bare:
    """Change the basis of a square field in double precision by a matrix on each axis, and back."""
    basis = jnp.eye(size, dtype=complex)
    return _repeated(lambda x, basis: matmul(matmul(basis, x), basis), basis, basis, solves=2 * solves)


def products(problem: oft.Helmholtz, sources: int, dtype: type, *, solves: int = 1) -> Bare:
    """Make the three matrix products of each level of the factors."""
    levels = [
        [
            jnp.ones((boxes, *shape), dtype)
            for shape in ((own, own), (own, kept), (own, sources), (kept, sources))
        ]
        for boxes, own, kept in dissect(domain_for(problem).shape, (False, False)).fronts
    ]

    @jax.jit
    def multiply(levels: list[list[jax.Array]]) -> list[tuple[jax.Array, ...]]:
        return [
            (matmul(inverse, own), matmul(transfer.mT, -own), matmul(transfer, kept))
            for inverse, transfer, own, kept in levels
        ]

    return lambda: multiply(levels), solves
