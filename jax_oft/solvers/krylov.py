"""Krylov methods for `(I + D·S) x = b`, where D is diagonal and S is complex symmetric.

Each starts from 0 and returns its iterate with the number of times that it applied S. None is trusted:
`refine` decides on the true residual. Members of a batch that have finished take steps of size 0.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jax_oft.arrays import any_member, divide, epsilon, ratio, real_dtype, squared

_RELAXATION = 0.7
_PATIENCE = 300


class System(NamedTuple):
    diagonal: Array
    symmetric: Callable[[Array], Array]
    # The caller's residual is this one times √weights.
    weights: Array | None = None

    def apply(self, x: Array) -> Array:
        return x + self.diagonal * self.symmetric(x)

    def measure(self, r: Array) -> Array:
        return jnp.sqrt(jnp.vdot(r, r if self.weights is None else self.weights * r).real)


class Goal(NamedTuple):
    target: Array
    budget: Array
    report: Callable[[Array, Array, int], None]


class _Watch(NamedTuple):
    """Stops a short recurrence when it is done, has broken down, or has long stopped improving."""

    steps: Array
    active: Array
    best: Array
    best_step: Array

    @classmethod
    def start(cls, goal: Goal, dtype: jnp.dtype, cost: int) -> "_Watch":
        return cls(jnp.int32(0), goal.budget >= cost, jnp.array(jnp.inf, real_dtype(dtype)), jnp.int32(0))

    def after(self, goal: Goal, residual: Array, cost: int, sound: Array) -> "_Watch":
        steps = self.steps + cost * self.active.astype(jnp.int32)
        goal.report(steps, residual, cost)
        best_step = jnp.where(residual < self.best, steps, self.best_step)
        hopeful = sound & (steps < 2 * best_step + _PATIENCE)
        active = self.active & hopeful & (residual > goal.target) & (steps + cost <= goal.budget)
        return _Watch(steps, active, jnp.minimum(residual, self.best), best_step)


def bicgstab(system: System, b: Array, goal: Goal, relaxed: Array) -> tuple[Array, Array]:
    """BiCGStab, or if `relaxed` the plain iteration, which converges whenever D·S is a contraction."""

    def step(state: tuple) -> tuple:
        x, r, p, rho, watch = state
        v = system.apply(p)
        alpha = jnp.where(watch.active, jnp.where(relaxed, _RELAXATION, ratio(rho, jnp.vdot(b, v))), 0)
        s = r - alpha * v
        t = system.apply(s)
        omega = jnp.where(
            watch.active, jnp.where(relaxed, _RELAXATION, ratio(jnp.vdot(t, s), jnp.vdot(t, t))), 0
        )
        x, r = x + alpha * p + omega * s, s - omega * t
        new_rho = jnp.vdot(b, r)
        beta = jnp.where(relaxed, 0, ratio(new_rho, rho) * ratio(alpha, omega))
        watch = watch.after(goal, system.measure(r), 2, relaxed | (new_rho != 0))
        return x, r, r + beta * (p - omega * v), new_rho, watch

    start = jnp.zeros_like(b), b, b, jnp.vdot(b, b), _Watch.start(goal, b.dtype, 2)
    x, *_, watch = lax.while_loop(lambda state: any_member(state[-1].active), step, start)
    return x, watch.steps


def cocg(system: System, b: Array, goal: Goal, relaxed: Array) -> tuple[Array, Array]:
    """Conjugate gradients in the bilinear form `aᵀ·S·b`, in which the operator is symmetric."""

    def step(state: tuple) -> tuple:
        x, r, p, q, rho, watch = state
        s = system.symmetric(r)
        new_rho = jnp.dot(r.ravel(), s.ravel(), precision=lax.Precision.HIGHEST)
        beta = jnp.where(watch.active & ~relaxed, ratio(new_rho, rho), 0)
        p, q = r + beta * p, s + beta * q
        v = p + system.diagonal * q
        alpha = ratio(new_rho, jnp.dot(q.ravel(), v.ravel(), precision=lax.Precision.HIGHEST))
        alpha = jnp.where(watch.active, jnp.where(relaxed, _RELAXATION, alpha), 0)
        r = r - alpha * v
        return x + alpha * p, r, p, q, new_rho, watch.after(goal, system.measure(r), 1, alpha != 0)

    zero = jnp.zeros_like(b)
    start = zero, b, zero, zero, jnp.zeros((), b.dtype), _Watch.start(goal, b.dtype, 1)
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


def gmres(system: System, b: Array, goal: Goal, lengths: Sequence[int]) -> tuple[Array, Array]:
    """GMRES with no restart. The basis grows through `lengths`, so an easy solve touches little memory."""
    size = system.measure(b)
    tiny = epsilon(b.dtype)

    def step(carry: tuple[_Arnoldi, Array]) -> tuple[_Arnoldi, Array]:
        state, j = carry
        basis = lax.dynamic_update_index_in_dim(state.basis, state.newest, j, 0)

        def project(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            w, column = carry
            overlap = jnp.vdot(basis[i], w)
            return w - overlap * basis[i], column.at[i].set(overlap)

        w, column = lax.fori_loop(0, j + 1, project, (system.apply(state.newest), jnp.zeros_like(state.null)))
        length = jnp.maximum(system.measure(w), tiny)
        null = state.null.at[j + 1].set(-jnp.vdot(column, state.null) / length)
        residual = size / jnp.sqrt(jnp.sum(squared(null)))
        steps = state.steps + state.active.astype(jnp.int32)
        goal.report(steps, residual, 1)
        active = state.active & (residual > goal.target) & (steps < goal.budget)
        hessenberg = state.hessenberg.at[j].set(column.at[j + 1].set(length))
        return _Arnoldi(basis, divide(w, length), hessenberg, null, steps, active), j + 1

    def finish(state: _Arnoldi, count: Array) -> tuple[Array, Array]:
        length = len(state.basis)
        used = jnp.arange(length) < state.steps
        q, r = jnp.linalg.qr(jnp.where(used, state.hessenberg.T, jnp.eye(length + 1, length, -1, b.dtype)))
        y = jnp.where(used, solve_triangular(r, size * q[0].conj()), 0)
        return lax.fori_loop(0, count, lambda i, x: x + y[i] * state.basis[i], jnp.zeros_like(b)), state.steps

    def stage(state: _Arnoldi, count: Array, lengths: Sequence[int]) -> tuple[Array, Array]:
        more = (0, lengths[0] - len(state.basis))
        state = state._replace(
            basis=jnp.pad(state.basis, [more] + [(0, 0)] * b.ndim),
            hessenberg=jnp.pad(state.hessenberg, (more, more)),
            null=jnp.pad(state.null, more),
        )
        state, count = lax.while_loop(
            lambda c: any_member(c[0].active) & (c[1] < lengths[0]), step, (state, count)
        )
        if len(lengths) == 1:
            return finish(state, count)
        return lax.cond(any_member(state.active), lambda *x: stage(*x, lengths[1:]), finish, state, count)

    empty = jnp.zeros((0, *b.shape), b.dtype)
    start = _Arnoldi(
        empty,
        divide(b, size),
        jnp.zeros((0, 1), b.dtype),
        jnp.ones(1, b.dtype),
        jnp.int32(0),
        goal.budget > 0,
    )
    return stage(start, jnp.int32(0), lengths)
