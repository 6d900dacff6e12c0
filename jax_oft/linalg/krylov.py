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

from jax_oft.arrays.arithmetic import divide, ratio, squared, sums
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.dtypes import epsilon, real_dtype

# Gram–Schmidt takes this many vectors in one pass, so a GMRES basis has a multiple of it.
BLOCK = 4
_RELAXATION = 0.7


class System(NamedTuple):
    diagonal: Array
    symmetric: Callable[[Array], Array]
    # The caller's residual is this one times √weights.
    weights: Array | None = None

    def apply(self, x: Array) -> Array:
        return x + self.diagonal * self.symmetric(x)

    def weighted(self, r: Array) -> Array:
        return r.conj() * r if self.weights is None else r.conj() * r * self.weights

    def measure(self, r: Array) -> Array:
        return jnp.sqrt(sums(self.weighted(r))[0].real)


class Goal(NamedTuple):
    target: Array
    budget: Array
    # Takes the steps so far, the residual, and the steps since it was last called.
    report: Callable[[Array, Array, int], None]
    # Takes the steps so far and the best residual, and says whether to go on.
    on_pace: Callable[[Array, Array], Array | bool]


class _Watch(NamedTuple):
    """Stops a short recurrence when it is done, has broken down, or has long stopped improving."""

    steps: Array
    best: Array
    best_step: Array
    active: Array

    @classmethod
    def start(cls, goal: Goal, b: Array, cost: int) -> "_Watch":
        return cls(jnp.int32(0), jnp.array(jnp.inf, real_dtype(b.dtype)), jnp.int32(0), goal.budget >= cost)

    def after(self, goal: Goal, residual: Array, cost: int, sound: Array, patience: int) -> "_Watch":
        steps = self.steps + cost * self.active.astype(jnp.int32)
        goal.report(steps, residual, cost)
        best_step = jnp.where(residual < self.best, steps, self.best_step)
        hopeful = self.active & sound & (steps < 3 * best_step + patience)
        hopeful &= goal.on_pace(steps, jnp.minimum(residual, self.best))
        active = hopeful & (residual > goal.target) & (steps + cost <= goal.budget)
        return _Watch(steps, jnp.minimum(residual, self.best), best_step, active)


def bicgstab(system: System, b: Array, goal: Goal, relaxed: Array) -> tuple[Array, Array]:
    """BiCGStab, or if `relaxed` the plain iteration, which converges whenever D·S is a contraction.

    COCG takes fewer steps on coarse grids, but stagnates on a smooth medium that is finely sampled.
    """

    def step(state: tuple) -> tuple:
        x, r, p, rho, watch = state

        def size(numerator: Array, denominator: Array) -> Array:
            return jnp.where(watch.active, jnp.where(relaxed, _RELAXATION, ratio(numerator, denominator)), 0)

        v = system.apply(p)
        alpha = size(rho, sums(b.conj() * v)[0])
        s = r - alpha * v
        t = system.apply(s)
        omega = size(*sums(t.conj() * s, t.conj() * t))
        x, r = x + alpha * p + omega * s, s - omega * t
        new_rho, square = sums(b.conj() * r, system.weighted(r))
        beta = jnp.where(relaxed, 0, ratio(new_rho, rho) * ratio(alpha, omega))
        watch = watch.after(goal, jnp.sqrt(square.real), 2, relaxed | (beta != 0), patience=1000)
        return x, r, r + beta * (p - omega * v), new_rho, watch

    start = jnp.zeros_like(b), b, b, sums(b.conj() * b)[0], _Watch.start(goal, b, 2)
    x, *_, watch = lax.while_loop(lambda state: any_member(state[-1].active), step, start)
    return x, watch.steps


def preconditioned(
    apply: Callable[[Array], Array], precondition: Callable[[Array], Array], b: Array, goal: Goal
) -> tuple[Array, Array]:
    """BiCGStab for any operator, half a step at a time, so that each function is compiled only once."""

    def step(state: tuple) -> tuple:
        x, r, p, v, rho, alpha, second, watch = state
        z = precondition(jnp.where(second, r, p))
        t = apply(z)
        test = jnp.where(second, t, b).conj()
        size = jnp.where(watch.active, ratio(*sums(test * r, test * t)), 0)
        x, r = x + size * z, r - size * t
        new_rho, square = sums(b.conj() * r, r.conj() * r)
        p = jnp.where(second, r + ratio(new_rho, rho) * ratio(alpha, size) * (p - size * v), p)
        watch = watch.after(goal, jnp.sqrt(square.real), 1, size != 0, patience=60)
        return x, r, p, t, jnp.where(second, new_rho, rho), size, ~second, watch

    zero, rho = jnp.zeros_like(b), sums(b.conj() * b)[0]
    start = zero, b, b, zero, rho, rho, jnp.array(False), _Watch.start(goal, b, 1)
    x, *_, watch = lax.while_loop(lambda state: any_member(state[-1].active), step, start)
    return x, watch.steps


def cocg(system: System, b: Array, goal: Goal) -> tuple[Array, Array]:
    """Conjugate gradients in the bilinear form `aᵀ·S·b`, in which the operator is symmetric.

    This is Chronopoulos and Gear's arrangement, whose inner products share one pass over memory.
    """

    def step(state: tuple) -> tuple:
        x, r, p, v, old_rho, sigma, watch = state
        s = system.symmetric(r)
        rho, rest = sums(r * s, system.diagonal * s * s)
        beta = jnp.where(watch.active, ratio(rho, old_rho), 0)
        sigma = rho + rest - beta**2 * sigma
        alpha = jnp.where(watch.active, ratio(rho, sigma), 0)
        p, v = r + beta * p, r + system.diagonal * s + beta * v
        r = r - alpha * v
        # The residual can wander for long before it falls, and a restart would lose all that was learnt.
        watch = watch.after(goal, system.measure(r), 1, alpha != 0, patience=3000)
        return x + alpha * p, r, p, v, rho, sigma, watch

    zero, none = jnp.zeros_like(b), jnp.zeros((), b.dtype)
    start = zero, b, zero, zero, none, none, _Watch.start(goal, b, 1)
    x, *_, watch = lax.while_loop(lambda state: any_member(state[-1].active), step, start)
    return x, watch.steps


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
            overlaps = sums(*[vector.conj() * w for vector in vectors])
            for overlap, vector in zip(overlaps, vectors, strict=True):
                w -= overlap * vector
            return w, lax.dynamic_update_slice(column, jnp.stack(overlaps), (BLOCK * i,))

        start = system.apply(state.newest), jnp.zeros_like(state.null)
        w, column = lax.fori_loop(0, j // BLOCK + 1, project, start)
        height = jnp.maximum(system.measure(w), tiny)
        null = state.null.at[j + 1].set(-jnp.vdot(column, state.null) / height)
        residual = size / jnp.sqrt(jnp.sum(squared(null)))
        steps = state.steps + state.active.astype(jnp.int32)
        goal.report(steps, residual, 1)
        active = (
            state.active & (residual > goal.target) & (steps < goal.budget) & goal.on_pace(steps, residual)
        )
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
