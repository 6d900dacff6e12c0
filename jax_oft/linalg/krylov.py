"""Krylov methods with short recurrences. Each starts from 0, and returns its iterate and its steps.

Their own estimates of the residual only stop them: `refine` decides on the true one. Members of a batch that
have finished take steps of size 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import ratio, sums
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.dtypes import real_dtype

Operator = Callable[[Array], Array]

# The step of the plain iteration. Below 1, it also damps what a contraction only turns.
_RELAXATION = 0.7
# A recurrence has stagnated after this many steps, plus twice those taken, with no new least residual.
_BICGSTAB_PATIENCE = 1000
# COCG's residual can wander for long before it falls, and a restart would lose all that was learnt.
_COCG_PATIENCE = 3000


class Symmetrisable(NamedTuple):
    """The operator `I + D·S`, where D is diagonal and S is complex symmetric."""

    diagonal: Array
    symmetric: Operator
    # The caller's residual is this one times √weights.
    weights: Array | None = None

    def apply(self, x: Array) -> Array:
        return x + self.diagonal * self.symmetric(x)

    def weighted_squares(self, r: Array) -> Array:
        return r.conj() * r if self.weights is None else r.conj() * r * self.weights


class StoppingRule(NamedTuple):
    """When an iteration stops, and how it reports its progress."""

    tolerance: Array
    max_steps: Array
    # Takes the steps so far, the residual, and the steps since it was last called.
    report: Callable[[Array, Array, int], None]
    # Takes the steps so far and the least residual, and says whether the rate is worth going on with.
    fast_enough: Callable[[Array, Array], Array | bool]

    def only_if(self, condition: Array) -> "StoppingRule":
        """Give the same rule, which allows no step unless the condition holds."""
        return self._replace(max_steps=jnp.where(condition, self.max_steps, 0))


class _Monitor(NamedTuple):
    """Stops a short recurrence when it has converged, has broken down, or has stagnated."""

    steps: Array
    best: Array
    best_step: Array
    active: Array

    @classmethod
    def start(cls, rule: StoppingRule, b: Array, cost: int) -> "_Monitor":
        """Start to monitor an iteration.

        `cost` is the applications of the operator in one pass of the loop.
        """
        infinite = jnp.array(jnp.inf, real_dtype(b.dtype))
        return cls(steps=jnp.int32(0), best=infinite, best_step=jnp.int32(0), active=rule.max_steps >= cost)

    def after(
        self, rule: StoppingRule, residual: Array, *, cost: int, breakdown: Array, patience: int
    ) -> "_Monitor":
        steps = jnp.where(self.active, self.steps + cost, self.steps)
        rule.report(steps, residual, cost)
        best = jnp.minimum(residual, self.best)
        best_step = jnp.where(residual < self.best, steps, self.best_step)
        stagnation = steps >= 3 * best_step + patience
        unfinished = (residual > rule.tolerance) & (steps + cost <= rule.max_steps)
        active = self.active & unfinished & ~breakdown & ~stagnation & rule.fast_enough(steps, best)
        return _Monitor(steps, best, best_step, active)


class _Recurrence(NamedTuple):
    """The iterate x, its residual r, the direction p, and what else the method carries."""

    x: Array
    r: Array
    p: Array
    monitor: _Monitor
    carried: tuple[Array, ...]


def _iterate(step: Callable[[_Recurrence], _Recurrence], start: _Recurrence) -> tuple[Array, Array]:
    end = lax.while_loop(lambda state: any_member(state.monitor.active), step, start)
    return end.x, end.monitor.steps


def bicgstab(
    system: Symmetrisable, b: Array, rule: StoppingRule, *, relaxed: Array | bool = False
) -> tuple[Array, Array]:
    """Solve by BiCGStab, or if `relaxed` by the plain iteration.

    The plain iteration converges whenever D·S is a contraction.

    COCG takes fewer steps on coarse grids, but stagnates on a smooth medium that is finely sampled.
    """

    def step(state: _Recurrence) -> _Recurrence:
        x, r, p, monitor, (rho,) = state

        def length(numerator: Array, denominator: Array) -> Array:
            return jnp.where(
                monitor.active, jnp.where(relaxed, _RELAXATION, ratio(numerator, denominator)), 0
            )

        v = system.apply(p)
        alpha = length(rho, sums(b.conj() * v)[0])
        s = r - alpha * v
        t = system.apply(s)
        omega = length(*sums(t.conj() * s, t.conj() * t))
        x = x + alpha * p + omega * s
        r = s - omega * t
        new_rho, square = sums(b.conj() * r, system.weighted_squares(r))
        beta = jnp.where(relaxed, 0, ratio(new_rho, rho) * ratio(alpha, omega))
        breakdown = jnp.logical_not(relaxed) & (beta == 0)
        after = monitor.after(
            rule, jnp.sqrt(square.real), cost=2, breakdown=breakdown, patience=_BICGSTAB_PATIENCE
        )
        return _Recurrence(x, r, r + beta * (p - omega * v), after, (new_rho,))

    rho = sums(b.conj() * b)[0]
    return _iterate(step, _Recurrence(jnp.zeros_like(b), b, b, _Monitor.start(rule, b, cost=2), (rho,)))


def cocg(system: Symmetrisable, b: Array, rule: StoppingRule) -> tuple[Array, Array]:
    """Solve by conjugate gradients in the bilinear form `aᵀ·S·b`, in which the operator is symmetric.

    This is Chronopoulos and Gear's arrangement, whose inner products share one pass over memory.
    """

    def step(state: _Recurrence) -> _Recurrence:
        x, r, p, monitor, (v, old_rho, sigma) = state
        s = system.symmetric(r)
        rho, rest = sums(r * s, system.diagonal * s * s)
        beta = jnp.where(monitor.active, ratio(rho, old_rho), 0)
        sigma = rho + rest - beta**2 * sigma
        alpha = jnp.where(monitor.active, ratio(rho, sigma), 0)
        p = r + beta * p
        v = r + system.diagonal * s + beta * v
        r = r - alpha * v
        residual = jnp.sqrt(sums(system.weighted_squares(r))[0].real)
        monitor = monitor.after(rule, residual, cost=1, breakdown=alpha == 0, patience=_COCG_PATIENCE)
        return _Recurrence(x + alpha * p, r, p, monitor, (v, rho, sigma))

    zero = jnp.zeros_like(b)
    none = jnp.zeros((), b.dtype)
    return _iterate(step, _Recurrence(zero, b, zero, _Monitor.start(rule, b, cost=1), (zero, none, none)))


def conjugate_gradients(apply: Operator, b: Array, steps: int) -> Array:
    """Take so many steps for a real, symmetric operator that is not negative.

    It stops early at a residual of 1e-4.
    """

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, p, count = state
        curved = apply(p)
        alpha = ratio(jnp.sum(r * r), jnp.sum(p * curved))
        new = r - alpha * curved
        return x + alpha * p, new, new + ratio(jnp.sum(new * new), jnp.sum(r * r)) * p, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, r, _, count = state
        return (count < steps) & (jnp.linalg.norm(r) > 1e-4 * jnp.linalg.norm(b))

    return lax.while_loop(unfinished, iterate, (0 * b, b, b, jnp.int32(0)))[0]
