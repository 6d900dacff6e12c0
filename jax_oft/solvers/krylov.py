"""Krylov methods for `(I + D·S) x = b`, where D is diagonal and S is complex symmetric.

Each starts from 0 and returns its iterate with the number of times that it applied S. None is trusted:
`refine` decides on the true residual. Members of a batch that have finished take steps of size 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jax_oft.arrays import any_member, divide, epsilon, ratio, real_dtype, squared

# Gram–Schmidt takes this many vectors in one pass, so a GMRES basis has a multiple of it.
BLOCK = 4
_RELAXATION = 0.7
# COCG's residual can wander this long before it falls, and a restart would lose all that it has learnt.
_PATIENCE = 3000


def _sums(*terms: Array) -> list[Array]:
    """The sum of each complex array, in one pass. On a CPU, `jnp.sum` stores each product first."""
    parts = [part.reshape(-1, part.shape[-1]) for term in terms for part in (term.real, term.imag)]
    zeros = [jnp.zeros((), part.dtype) for part in parts]
    for axis in (1, 0):
        parts = lax.reduce(parts, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (axis,))
    return [lax.complex(*parts[i : i + 2]) for i in range(0, len(parts), 2)]


class System(NamedTuple):
    diagonal: Array
    symmetric: Callable[[Array], Array]
    # The caller's residual is this one times √weights.
    weights: Array | None = None

    def apply(self, x: Array) -> Array:
        return x + self.diagonal * self.symmetric(x)

    def measure(self, r: Array) -> Array:
        return jnp.sqrt(_sums(r.conj() * r if self.weights is None else r.conj() * r * self.weights)[0].real)


class Goal(NamedTuple):
    target: Array
    budget: Array
    report: Callable[[Array, Array], None]


class _Recurrence(NamedTuple):
    x: Array
    r: Array
    p: Array
    # The operator applied to p.
    v: Array
    # rᵀ·S·r and pᵀ·S·v.
    rho: Array
    sigma: Array
    steps: Array
    best: Array
    best_step: Array
    active: Array


def cocg(system: System, b: Array, goal: Goal, relaxed: Array) -> tuple[Array, Array]:
    """Conjugate gradients in the bilinear form `aᵀ·S·b`, in which the operator is symmetric.

    This is Chronopoulos and Gear's arrangement, whose inner products share one pass over memory. If
    `relaxed`, it is the plain iteration instead, which converges whenever D·S is a contraction.
    """

    def step(state: _Recurrence) -> _Recurrence:
        s = system.symmetric(state.r)
        rho, rest = _sums(state.r * s, system.diagonal * s * s)
        beta = jnp.where(state.active & ~relaxed, ratio(rho, state.rho), 0)
        sigma = rho + rest - beta**2 * state.sigma
        alpha = jnp.where(state.active, jnp.where(relaxed, _RELAXATION, ratio(rho, sigma)), 0)
        p, v = state.r + beta * state.p, state.r + system.diagonal * s + beta * state.v
        r = state.r - alpha * v
        residual, steps = system.measure(r), state.steps + state.active
        goal.report(steps, residual)
        best, best_step = (
            jnp.minimum(residual, state.best),
            jnp.where(residual < state.best, steps, state.best_step),
        )
        hopeful = (alpha != 0) & (steps < 3 * best_step + _PATIENCE)
        active = hopeful & (residual > goal.target) & (steps < goal.budget)
        return _Recurrence(state.x + alpha * p, r, p, v, rho, sigma, steps, best, best_step, active)

    zero, none, count = jnp.zeros_like(b), jnp.zeros((), b.dtype), jnp.int32(0)
    best = jnp.array(jnp.inf, real_dtype(b.dtype))
    start = _Recurrence(zero, b, zero, zero, none, none, count, best, count, goal.budget > 0)
    state = lax.while_loop(lambda state: any_member(state.active), step, start)
    return state.x, state.steps


class _Arnoldi(NamedTuple):
    basis: Array
    newest: Array
    hessenberg: Array
    # A left null vector of the Hessenberg matrix. The least residual is ‖b‖ over its norm.
    null: Array
    steps: Array
    active: Array


def gmres(system: System, b: Array, goal: Goal, length: int) -> tuple[Array, Array]:
    """One cycle of GMRES, of at most `length` steps."""
    size = system.measure(b)
    tiny = epsilon(b.dtype)

    def step(carry: tuple[_Arnoldi, Array]) -> tuple[_Arnoldi, Array]:
        state, j = carry
        basis = lax.dynamic_update_index_in_dim(state.basis, state.newest, j, 0)

        def project(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            w, column = carry
            vectors = [basis[BLOCK * i + offset] for offset in range(BLOCK)]
            overlaps = _sums(*[vector.conj() * w for vector in vectors])
            for overlap, vector in zip(overlaps, vectors, strict=True):
                w -= overlap * vector
            return w, lax.dynamic_update_slice(column, jnp.stack(overlaps), (BLOCK * i,))

        start = system.apply(state.newest), jnp.zeros_like(state.null)
        w, column = lax.fori_loop(0, j // BLOCK + 1, project, start)
        height = jnp.maximum(system.measure(w), tiny)
        null = state.null.at[j + 1].set(-jnp.vdot(column, state.null) / height)
        residual = size / jnp.sqrt(jnp.sum(squared(null)))
        steps = state.steps + state.active.astype(jnp.int32)
        goal.report(steps, residual)
        active = state.active & (residual > goal.target) & (steps < goal.budget)
        hessenberg = state.hessenberg.at[j].set(column.at[j + 1].set(height))
        return _Arnoldi(basis, divide(w, height), hessenberg, null, steps, active), j + 1

    basis, hessenberg = jnp.zeros((length, *b.shape), b.dtype), jnp.zeros((length, length + 1), b.dtype)
    null = jnp.zeros(length + 1, b.dtype).at[0].set(1)
    start = _Arnoldi(basis, divide(b, size), hessenberg, null, jnp.int32(0), goal.budget > 0)
    state, count = lax.while_loop(
        lambda c: any_member(c[0].active) & (c[1] < length), step, (start, jnp.int32(0))
    )

    used = jnp.arange(length) < state.steps
    q, r = jnp.linalg.qr(jnp.where(used, state.hessenberg.T, jnp.eye(length + 1, length, -1, b.dtype)))
    y = jnp.where(used, solve_triangular(r, size * q[0].conj()), 0)
    return lax.fori_loop(0, count, lambda i, x: x + y[i] * state.basis[i], jnp.zeros_like(b)), state.steps
