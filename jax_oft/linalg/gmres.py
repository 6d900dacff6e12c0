"""One cycle of GMRES, with an optional preconditioner that need not be exactly linear (flexible GMRES)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import divide, squared, sums
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.dtypes import epsilon
from jax_oft.linalg.krylov import Operator, StoppingRule

# Gram–Schmidt takes this many vectors in one pass, so a basis has a multiple of it.
_BLOCK = 4
# Beyond this many vectors, orthogonalising costs more than the steps that it saves.
_LONGEST_BASIS = 64


def basis_length(memory: float, vector_bytes: int) -> int:
    return max(int(min(_LONGEST_BASIS, memory / vector_bytes)) // _BLOCK, 1) * _BLOCK


class _Arnoldi(NamedTuple):
    basis: Complex[Array, "length ..."]
    # The preconditioned basis, which spans the iterate. None without a preconditioner.
    directions: Complex[Array, "length ..."] | None
    newest: Array
    # Row j has column j of the Hessenberg matrix.
    hessenberg: Complex[Array, "length length+1"]
    # A left null vector of the Hessenberg matrix, whose first entry is 1. The residual is 1 over its norm.
    null: Complex[Array, " length+1"]
    steps: Array
    active: Array
    # The steps of the loop, which goes on while any member of a batch is active.
    size: Array


def _stored(rows: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def _row(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def _orthogonalised(w: Array, basis: Array, count: Array) -> tuple[Array, Array]:
    """Give w less its parts along the first `count` vectors, and the coefficients of those parts."""

    def project(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, coefficients = carry
        vectors = [_row(basis, _BLOCK * block + offset) for offset in range(_BLOCK)]
        overlaps = sums(*[vector.conj() * w for vector in vectors])
        for overlap, vector in zip(overlaps, vectors, strict=True):
            w -= overlap * vector
        return w, _stored(coefficients, jnp.stack(overlaps), block)

    blocks = lax.div(count + (_BLOCK - 1), np.int32(_BLOCK))
    w, coefficients = lax.fori_loop(
        0, blocks, project, (w, jnp.zeros((len(basis) // _BLOCK, _BLOCK), w.dtype))
    )
    return w, coefficients.ravel()


def _least_squares(state: _Arnoldi) -> Array:
    """Give the weights of the directions, by Ayachour's method.

    The least residual is parallel to the null vector, which leaves a triangular system: the Hessenberg matrix
    without its first row.
    """
    length = len(state.hessenberg)
    used = jnp.arange(length) < state.steps
    null = jnp.where(used, state.null[1:], 0)
    lower = jnp.where(used[:, None], state.hessenberg[:, 1:], jnp.eye(length, dtype=null.dtype))
    residual = divide(null, 1 + sums(null.conj() * null)[0].real)
    return lapack.solve_upper(lower.T, -residual)


def gmres(
    apply: Operator, b: Array, rule: StoppingRule, length: int, precondition: Operator | None = None
) -> tuple[Array, Array]:
    """Give the iterate after at most `length` steps from 0, and their number. `b` must have norm 1."""

    def step(state: _Arnoldi) -> _Arnoldi:
        j = state.size
        direction = state.newest
        directions = state.directions
        basis = _stored(state.basis, state.newest, j)
        if precondition is not None and directions is not None:
            direction = precondition(state.newest)
            directions = _stored(directions, direction, j)
        w, column = _orthogonalised(apply(direction), basis, j + 1)
        height = jnp.maximum(jnp.sqrt(sums(w.conj() * w)[0].real), epsilon(b.dtype))
        column = jnp.pad(column, (0, 1))
        is_next = jnp.arange(length + 1) == j + 1
        overlap, square = sums(column.conj() * state.null, state.null.conj() * state.null)
        entry = -divide(overlap, height)
        residual = lax.rsqrt(square.real + squared(entry))
        steps = jnp.where(state.active, state.steps + 1, state.steps)
        rule.report(steps, residual, 1)
        unfinished = (residual > rule.tolerance) & (steps < rule.max_steps)
        return _Arnoldi(
            basis=basis,
            directions=directions,
            newest=divide(w, height),
            hessenberg=_stored(state.hessenberg, jnp.where(is_next, height, column), j),
            null=jnp.where(is_next, entry, state.null),
            steps=steps,
            active=state.active & unfinished & rule.fast_enough(steps, residual),
            size=j + 1,
        )

    empty = jnp.zeros((length, *b.shape), b.dtype)
    start = _Arnoldi(
        basis=empty,
        directions=None if precondition is None else empty,
        newest=b,
        hessenberg=jnp.zeros((length, length + 1), b.dtype),
        null=jnp.asarray(np.eye(1, length + 1)[0], b.dtype),
        steps=jnp.int32(0),
        active=rule.max_steps > 0,
        size=jnp.int32(0),
    )
    end = lax.while_loop(lambda state: any_member(state.active) & (state.size < length), step, start)
    weights = _least_squares(end)
    directions = end.basis if end.directions is None else end.directions
    x = lax.fori_loop(0, end.size, lambda i, x: x + _row(weights, i) * _row(directions, i), jnp.zeros_like(b))
    return x, end.steps
