"""March the Schrödinger equation `u' = iAu`, and sum the steps with weights."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import greatest, ratio, squared
from jax_oft.arrays.constants import table
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.linalg.progress import Progress, report
from jax_oft.transform.low_rank import LowRank, coarse
from jax_oft.transform.rotation import rotation
from jax_oft.transform.storage import BASIS, GRID, Field, Multiplier, SplitOperator, Storage, Sum
from jax_oft.transform.weights import Kernel, Power, kernel_weights, power_weights


class Schedule(eqx.Module):
    """`passes` times, sum `weights[n]·u(t_n)`, where u marches with `A - shift`."""

    steps: Array
    weights: Array
    # The size of a `Kernel` at the last time, relative to its peak. A power has none.
    envelope: Array | None
    shift: float = eqx.field(static=True)
    passes: int = eqx.field(static=True)

    def __init__(self, function: Power | Kernel, times: np.ndarray, passes: int) -> None:
        self.steps = table(np.diff(times), float)
        self.passes = passes
        if isinstance(function, Power):
            # The weights integrate exp(it) exactly, which leaves the march a slower phase.
            self.shift = 1.0
            self.envelope = None
            self.weights = table(power_weights(times, -function.exponent), complex)
        else:
            self.shift = 0.0
            self.weights, self.envelope = kernel_weights(times, function)

    @property
    def count(self) -> int:
        return self.passes * self.steps.shape[-1]

    def arrays(self, dtype: np.dtype) -> tuple[Array, Array]:
        return lax.stop_gradient(self.steps.astype(real_dtype(dtype))), self.weights.astype(dtype)

    def multiplier(self, symbol: Array) -> Array:
        """Give what the whole march does to a mode of a constant medium, by Horner's rule."""
        steps, weights = self.arrays(symbol.dtype)

        def step(total: Array, x: tuple[Array, Array]) -> tuple[Array, None]:
            return x[1] + rotation(symbol - self.shift, x[0]) * total, None

        last = weights[-1] * jnp.ones_like(symbol)
        return lax.scan(step, last, (steps, weights[:-1]), reverse=True, unroll=4)[0] ** self.passes


class Tail(NamedTuple):
    """The integrand where it was cut off: over its start, and what it would add, over the answer."""

    left: Array
    missing: Array


def mode_gain(operator: SplitOperator, t_final: Array) -> Multiplier:
    """Estimate each mode's gain in the quadrature.

    A mode of A with eigenvalue λ adds 1/|λ| of itself to an integral over time.

    So the high modes, which turn by nearly π each step and hardly decay, do not count. Where m varies, λ is
    known only to within its spread.
    """
    m = stop_gradient(operator.m)
    m = coarse(m) if isinstance(m, LowRank) else m
    mean = jnp.mean(m)
    blur = jnp.std(m.real) + 1 / t_final
    return lambda laplacian: lax.rsqrt(squared(mean + laplacian) + blur**2)


def time_step(storage: Storage[Field, Sum], u: Field, dt: Array, shift: float) -> Field:
    """Make one rotation in the basis, where a constant medium stays. A varying one takes a Strang step."""
    background = storage.background()
    if not storage.operator.is_constant:
        u = storage.transform(storage.multiply(u, GRID, lambda m: rotation(m - background, dt / 2), dt))
    u = storage.multiply(u, BASIS, lambda laplacian: rotation(laplacian + (background - shift), dt), dt)
    if not storage.operator.is_constant:
        u = storage.multiply(
            storage.transform(u, inverse=True), GRID, lambda m: rotation(m - background, dt / 2), dt
        )
    return u


def _tail(storage: Storage[Field, Sum], schedule: Schedule, first: Field, last: Field, total: Field) -> Tail:
    storage, schedule, first, last, total = stop_gradient((storage, schedule, first, last, total))
    if schedule.envelope is not None:
        # A kernel may oscillate in step with any mode, so all count alike.
        left = ratio(storage.norm(last), storage.norm(first))
        return Tail(*[(left * schedule.envelope).astype(left.dtype)] * 2)
    steps, weights = schedule.arrays(storage.dtype)
    gain = mode_gain(storage.operator, jnp.sum(steps))
    start, end = (
        storage.weighted_norm(u if storage.operator.is_constant else storage.transform(u), gain)
        for u in (first, last)
    )
    kernel = 2 * jnp.abs(weights[-1]) / steps[-1]
    return Tail(ratio(end, start), ratio(kernel * end, storage.norm(total)))


def march(
    storage: Storage[Field, Sum], g: Field, schedule: Schedule, progress: Progress | None
) -> tuple[Field, Tail, PyTree]:
    """Give the result, its tail, and what the storage recorded. With constant m, fields are in the basis."""
    steps, weights = schedule.arrays(storage.dtype)

    def one_pass(first: Field, index: Array) -> tuple[Field, tuple[Tail, PyTree]]:
        size = storage.norm(first)

        def step(carry: tuple[Field, Sum], x: tuple[Array, ...]) -> tuple[tuple[Field, Sum], PyTree]:
            dt, weight, count = x
            u = time_step(storage, carry[0], dt, schedule.shift)
            if progress is not None:
                report(progress, jnp.where(dt > 0, count, -1), ratio(storage.norm(u), size))
            return (u, storage.add(carry[1], weight, u)), storage.record(u)

        counts = index * len(steps) + 1 + jnp.arange(len(steps))
        # Unless the steps seem to depend on the pass, a gradient stores all rotations for passes to share.
        own_steps = jnp.where(counts > 0, steps, 0)
        (last, total), records = storage.scan(
            step, (first, storage.add(None, weights[0], first)), (own_steps, weights[1:], counts)
        )
        result = storage.finish(total, last)
        return result, (_tail(storage, schedule, first, last, result), records)

    u, (tails, records) = lax.scan(one_pass, g, jnp.arange(schedule.passes))
    return u, Tail(greatest(tails.left), jnp.sum(tails.missing)), records
