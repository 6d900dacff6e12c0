"""The paper's method: its options, and how it judges a march."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.arithmetic import divide, magnitude, norm, ratio
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.dtypes import epsilon
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Batch, DenseOperator, Method, Outcome, Settings, require_basis
from jax_oft.methods.quadrature.march import Schedule, Tail, march
from jax_oft.methods.quadrature.march_low_rank import integrate_low_rank
from jax_oft.methods.quadrature.weights import InverseSqrt, Kernel, Power
from jax_oft.methods.storage import DenseStorage
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.damping import is_damped
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.space.sources import has_plane_waves
from jax_oft.status import Status, first_failure

_MOST_STEPS = 10**7


class Quadrature(eqx.Module):
    """Steps that grow exponentially from `dt0` to `dtf` at time `t_final`. It is second order in the step.

    The integral is cut off at `t_final`. That fails if the integrand is still above `tail` times its start,
    with each mode weighted by what it adds to the sum.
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
    schedule: Schedule
    quadrature: Quadrature = eqx.field(static=True)
    power: float | None = eqx.field(static=True)

    def __init__(self, function: Power | Kernel, quadrature: Quadrature, passes: int = 1) -> None:
        self.quadrature, self.schedule = quadrature, Schedule(function, quadrature.times, passes)
        self.power = function.exponent * passes if isinstance(function, Power) else None

    @property
    def inverts(self) -> bool:
        return self.power == -1

    @classmethod
    def inverse(cls, quadrature: Quadrature) -> "QuadratureMethod":
        """The paper's two passes of the inverse square root."""
        return cls(InverseSqrt(), quadrature, passes=2)

    def check(self, problem: Helmholtz, g: PyTree, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        if has_plane_waves(g) and not self.inverts:
            raise ValueError("A PlaneWave is a field and no g, so apply cannot take it. Give g as an array.")
        require_basis(problem)
        if is_damped(problem.kappa) and not self.inverts:
            raise ValueError("apply needs a real kappa. Only solve takes a complex one.")
        if compression and compression.summed and (problem.m.shape or not domain_for(problem).closed):
            raise ValueError("summed=True needs constant m in a closed box. Leave it out, or use Resolvent.")

    def dense(self, operator: DenseOperator, batch: Batch, settings: Settings) -> Outcome:
        assert isinstance(operator, BoundedOperator)
        storage, constant = DenseStorage(operator, operator.eigenvalues()), operator.is_constant

        def integrate(g: Array) -> Outcome:
            scale = magnitude(g)
            g = divide(g, scale)
            v, tail, _ = march(
                storage, operator.transform(g) if constant else g, self.schedule, settings.progress
            )
            v = operator.transform(v, inverse=True) if constant else v
            residual = ratio(norm(operator.apply(v) - g), norm(g)) if self.inverts else tail.left
            status = self._status(tail, (~jnp.isfinite(scale), Status.nonfinite_source))
            return Outcome(v * scale, status, residual, jnp.int32(self.schedule.count), tail=tail.missing)

        return map_chunks(integrate, batch.b, settings.chunk)

    def low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        valid: Array,
        settings: Settings,
    ) -> Outcome:
        rtol = self.compression_rtol(compression, settings.dtype)
        found = integrate_low_rank(operator, g, scale, self.schedule, compression, rtol, settings.progress)
        if compression.rtol or compression.paper_tolerance:
            held = found.every_cross_held | (found.error <= rtol)
        else:
            held = found.error <= 100 * rtol
        status = self._status(found.tail, (~held, Status.budget))
        residual = operator.low_rank_residual(found.field, g) if self.inverts else found.tail.left
        steps = jnp.int32(self.schedule.count)
        return Outcome(found.field, status, residual, steps, found.ranks, found.error, found.tail.missing)

    @property
    def _step_error(self) -> float:
        """A tenth of the time-step error on the paper's example. A hundred times it counts as a failure."""
        return min(self.quadrature.dt0 * self.quadrature.dtf / 100, 1e-4)

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        return compression.rtol or max(self._step_error, 100 * epsilon(dtype))

    def _status(self, tail: Tail, fault: tuple[Array, Status]) -> Array:
        return first_failure(
            (~jnp.isfinite(self.schedule.weights).all(), Status.nonfinite_source),
            fault,
            (~(tail.left <= self.quadrature.tail), Status.no_decay),
        )

    def multiplier(self, symbol: Array) -> Array:
        return self.schedule.multiplier(symbol)
