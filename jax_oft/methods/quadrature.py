"""The paper's method: march the Schrödinger equation `u' = iAu`, and sum the steps with weights."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays import as_positive, divide, magnitude, map_chunks, norm, ratio, real_dtype
from jax_oft.linalg.progress import Progress, report
from jax_oft.lowrank.matrix import LowRank
from jax_oft.lowrank.rounding import RunningSum
from jax_oft.methods.low_rank_storage import CrossDEIM, LowRankStorage
from jax_oft.methods.method import Method, Outcome, Settings, require_walls_or_absorbing
from jax_oft.methods.storage import BASIS, GRID, DenseStorage, Field, Storage, Sum
from jax_oft.methods.weights import InverseSqrt, Kernel, Power, kernel_weights, power_weights
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.splitting import rotation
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


class QuadratureMethod(Method):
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

    @classmethod
    def inverse(cls, quadrature: Quadrature) -> "QuadratureMethod":
        """The paper's two passes of the inverse square root."""
        return cls(InverseSqrt(), quadrature, passes=2)

    def check(self, problem: Helmholtz, compressed: bool) -> None:
        require_walls_or_absorbing(problem)

    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        def integrate(g: Array) -> Outcome:
            scale = magnitude(g)
            g = divide(g, scale)
            v, tail, _ = march(DenseStorage(operator), g, self, settings.progress)
            residual = ratio(norm(operator.apply(v) - g), norm(g)) if self.inverts else tail
            status = first_failure((~jnp.isfinite(scale), Status.nonfinite_source), (True, self.status(tail)))
            return Outcome(v * scale, status, residual, jnp.int32(self.total_steps), tail=tail)

        return map_chunks(integrate, g, settings.chunk)

    def low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        sound: Array,
        settings: Settings,
    ) -> Outcome:
        rtol = self.compression_rtol(compression, settings.dtype)
        storage = LowRankStorage.of(operator, compression, rtol, RunningSum.widths, scale)
        v, tail, ranks = march(storage, storage.start(g), self, settings.progress)
        status = first_failure((~v.converged, Status.budget), (True, self.status(tail)))
        status = jnp.where(jnp.isfinite(self.weights).all(), status, Status.nonfinite_source.value)
        residual = operator.low_rank_residual(v.matrix, g) if self.inverts else tail
        return Outcome(v.matrix, status, residual, jnp.int32(self.total_steps), ranks.ravel(), v.error, tail)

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


def time_step(storage: Storage[Field, Sum], u: Field, dt: Array, shift: float) -> Field:
    """One rotation in the basis, where a constant medium stays. A varying one takes a Strang step."""
    background = storage.background()
    if not storage.operator.is_constant:
        u = storage.transform(storage.multiply(u, GRID, lambda m: rotation(m - background, dt / 2), dt))
    u = storage.multiply(u, BASIS, lambda laplacian: rotation(laplacian + (background - shift), dt), dt)
    if not storage.operator.is_constant:
        u = storage.multiply(
            storage.transform(u, inverse=True), GRID, lambda m: rotation(m - background, dt / 2), dt
        )
    return u


def march(
    storage: Storage[Field, Sum], g: Field, method: QuadratureMethod, progress: Progress | None
) -> tuple[Field, Array, Any]:
    """The result, the size of the integrand where it was cut off, and what the storage recorded."""
    steps, weights = method.arrays(storage.dtype)

    def one_pass(u: Field, index: Array) -> tuple[Field, tuple[Array, Any]]:
        size = storage.norm(u)

        def step(carry: tuple[Field, Sum], x: tuple[Array, ...]) -> tuple[tuple[Field, Sum], Any]:
            dt, weight, count = x
            u = time_step(storage, carry[0], dt, method.shift)
            if progress is not None:
                report(progress, jnp.where(dt > 0, count, -1), ratio(storage.norm(u), size))
            return (u, storage.add(carry[1], weight, u)), storage.record(u)

        counts = index * len(steps) + 1 + jnp.arange(len(steps))
        (last, total), records = storage.scan(
            step, (u, storage.add(None, weights[0], u)), (steps, weights[1:], counts)
        )
        return storage.finish(total, last), (ratio(storage.norm(last), size), records)

    constant = storage.operator.is_constant
    u, (tails, records) = lax.scan(
        one_pass, storage.transform(g) if constant else g, jnp.arange(method.passes)
    )
    tail = lax.stop_gradient(jnp.max(tails) * method.envelope).astype(tails.dtype)
    return storage.transform(u, inverse=True) if constant else u, tail, records
