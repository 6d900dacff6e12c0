"""The paper's method: march the Schrödinger equation `u' = iAu`, and sum the steps with weights."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays import as_positive, ratio, real_dtype
from jax_oft.solvers.box import rotation
from jax_oft.solvers.functions import Kernel, Power, kernel_weights, power_weights
from jax_oft.solvers.progress import Progress, report
from jax_oft.solvers.storage import BASIS, GRID, Storage
from jax_oft.status import Status, first_failure

_MOST_STEPS = 10**7


class Quadrature(eqx.Module):
    """Steps that grow exponentially from `dt0` to `dtf` at time `t_final`. It is second order in the step.

    The integral is cut off at `t_final`. That fails if the integrand is still above `tail` times its start.
    """

    dt0: float = eqx.field(static=True)
    dtf: float = eqx.field(static=True)
    t_final: float = eqx.field(static=True)
    tail: float = eqx.field(static=True)

    def __init__(
        self, dt0: float = 0.01, dtf: float = 0.1, t_final: float = 100.0, tail: float = 0.2
    ) -> None:
        self.dt0, self.dtf = as_positive(dt0, "dt0"), as_positive(dtf, "dtf")
        self.t_final, self.tail = as_positive(t_final, "t_final"), as_positive(tail, "tail")
        if not self.dt0 <= self.dtf <= self.t_final:
            raise ValueError(f"Quadrature needs dt0 ≤ dtf ≤ t_final, not {dt0}, {dtf} and {t_final}.")

    @property
    def times(self) -> np.ndarray:
        """`t_n = a(bⁿ - 1)`, up to the first at or beyond `t_final`. Equal steps are its limit."""
        growth = (self.dtf - self.dt0) / self.t_final
        rate = math.log1p(growth)
        count = math.log(self.dtf / self.dt0) / rate if growth > 1e-14 else self.t_final / self.dt0
        if count > _MOST_STEPS:
            raise ValueError(f"Quadrature would take {count:.1e} steps. Raise dt0 and dtf, or use Resolvent.")
        n = np.arange(math.ceil(count * (1 - 1e-12)) + 1)
        return self.dt0 * (np.expm1(rate * n) / growth if growth > 1e-14 else n)


class Schedule(eqx.Module):
    """`passes` times, sum `weights[n]·u(t_n)`, where u marches with `A - shift`."""

    weights: Array
    # The size of the kernel at the last time, relative to its peak.
    envelope: Array
    quadrature: Quadrature = eqx.field(static=True)
    shift: float = eqx.field(static=True)
    passes: int = eqx.field(static=True)
    inverts: bool = eqx.field(static=True)

    def __init__(self, function: Power | Kernel, quadrature: Quadrature, passes: int = 1) -> None:
        self.quadrature, self.passes = quadrature, passes
        self.inverts = isinstance(function, Power) and function.exponent * passes == -1
        if isinstance(function, Power):
            # The weights integrate exp(it) exactly, which leaves the march a slower phase.
            self.shift, self.envelope = 1.0, jnp.ones(())
            self.weights = jnp.asarray(power_weights(quadrature.times, -function.exponent))
        else:
            self.shift = 0.0
            self.weights, self.envelope = kernel_weights(quadrature.times, function)

    @property
    def total_steps(self) -> int:
        return self.passes * (self.weights.shape[-1] - 1)

    def arrays(self, dtype: np.dtype) -> tuple[Array, Array]:
        return jnp.asarray(np.diff(self.quadrature.times), real_dtype(dtype)), self.weights.astype(dtype)

    def status(self, tail: Array) -> Array:
        return first_failure(
            (~jnp.isfinite(self.weights).all(), Status.nonfinite_source),
            (~(tail <= self.quadrature.tail), Status.no_decay),
        )

    def multiplier(self, symbol: Array) -> Array:
        """What the whole march does to a mode of a constant medium."""
        steps, weights = self.arrays(symbol.dtype)

        def step(carry: tuple[Array, Array], x: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            u = carry[0] * rotation(symbol - self.shift, x[0])
            return (u, carry[1] + x[1] * u), None

        one = jnp.ones_like(symbol)
        return lax.scan(step, (one, weights[0] * one), (steps, weights[1:]))[0][1] ** self.passes


def time_step(storage: Storage, u: Any, dt: Array, shift: float) -> Any:
    """One rotation in the basis, where a constant medium stays. A varying one takes a Strang step."""
    background = storage.background()
    if not storage.box.is_constant:
        u = storage.transform(storage.multiply(u, GRID, lambda m: rotation(m - background, dt / 2), dt))
    u = storage.multiply(u, BASIS, lambda laplacian: rotation(laplacian + (background - shift), dt), dt)
    if not storage.box.is_constant:
        u = storage.multiply(
            storage.transform(u, inverse=True), GRID, lambda m: rotation(m - background, dt / 2), dt
        )
    return u


def _checkpointed_scan(step: Any, carry: Any, xs: tuple[Array, ...]) -> tuple[Any, None]:
    """A scan whose gradient keeps about 2√N fields. Steps of length and weight 0 fill the last block."""
    size = math.isqrt(len(xs[0]) - 1) + 1
    blocks = tuple(jnp.pad(x, (0, -len(x) % size)).reshape(-1, size) for x in xs)
    block = jax.checkpoint(lambda carry, xs: lax.scan(step, carry, xs), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return lax.scan(block, carry, blocks)[0], None


def march(storage: Storage, g: Any, schedule: Schedule, progress: Progress | None) -> tuple[Any, Array, Any]:
    """The result, the size of the integrand where it was cut off, and what the storage recorded."""
    steps, weights = schedule.arrays(storage.dtype)
    scan = _checkpointed_scan if storage.is_dense else lax.scan

    def one_pass(u: Any, index: Array) -> tuple[Any, tuple[Array, Any]]:
        size = storage.norm(u)

        def step(carry: tuple[Any, Any], x: tuple[Array, ...]) -> tuple[tuple[Any, Any], Any]:
            dt, weight, count = x
            u = time_step(storage, carry[0], dt, schedule.shift)
            if progress is not None:
                report(progress, jnp.where(dt > 0, count, -1), ratio(storage.norm(u), size))
            return (u, storage.add(carry[1], weight, u)), storage.record(u)

        counts = index * len(steps) + 1 + jnp.arange(len(steps))
        (last, total), records = scan(
            step, (u, storage.add(None, weights[0], u)), (steps, weights[1:], counts)
        )
        return storage.finish(total, last), (ratio(storage.norm(last), size), records)

    constant = storage.box.is_constant
    u, (tails, records) = lax.scan(
        one_pass, storage.transform(g) if constant else g, jnp.arange(schedule.passes)
    )
    tail = lax.stop_gradient(jnp.max(tails) * schedule.envelope).astype(tails.dtype)
    return storage.transform(u, inverse=True) if constant else u, tail, records
