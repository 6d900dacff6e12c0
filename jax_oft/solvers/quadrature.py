"""The paper's method: its options, and how it judges a march."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.arithmetic import divide, magnitude, norm, ratio
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.dtypes import epsilon
from jax_oft.model.damping import is_damped
from jax_oft.model.sources import has_plane_waves, without_wrapper
from jax_oft.solvers.solver import Solver
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.system import Equation, Outcome, Settings, System
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM
from jax_oft.transform.quadrature import Schedule, Tail, march
from jax_oft.transform.quadrature_low_rank import integrate_low_rank
from jax_oft.transform.storage import DenseStorage
from jax_oft.transform.weights import InverseSqrt, Kernel, Power, time_grid


class Quadrature(Solver):
    """The paper's method: march `u' = iAu` in time, and sum the steps. It is second order in the step.

    Args:
        dt0: The first time step. The steps grow exponentially.
        dtf: The last time step.
        t_final: The time at which the integral is cut off.
        tail: The solve fails if the integrand is then still above this share of its start. Each mode is
            weighted by what it adds to the sum.

    Raises:
        ValueError: If a number is not positive, or unless `dt0 ≤ dtf ≤ t_final`.
    """

    dt0: float = eqx.field(static=True)
    dtf: float = eqx.field(static=True)
    t_final: float = eqx.field(static=True)
    tail: float = eqx.field(static=True)

    def __init__(
        self, dt0: float = 0.01, dtf: float = 0.1, t_final: float = 100.0, tail: float = 0.2
    ) -> None:
        self.dt0 = as_positive(dt0, "dt0")
        self.dtf = as_positive(dtf, "dtf")
        self.t_final = as_positive(t_final, "t_final")
        self.tail = as_positive(tail, "tail")
        if not self.dt0 <= self.dtf <= self.t_final:
            raise ValueError(f"Quadrature needs dt0 ≤ dtf ≤ t_final, not {dt0}, {dtf} and {t_final}.")

    @property
    def times(self) -> np.ndarray:
        """The time grid."""
        return time_grid(self.dt0, self.dtf, self.t_final)

    @property
    def _schedule(self) -> Schedule:
        """The paper's inverse is two passes of the inverse square root."""
        return Schedule(InverseSqrt(), self.times, passes=2)

    def check(self, system: System, compression: CrossDEIM | None) -> None:
        system.require_basis()
        if compression and compression.summed and (system.problem.m.shape or not system.domain.closed):
            raise ValueError("summed=True needs constant m in a closed box. Leave it out, or use Resolvent.")

    def solve_dense(self, system: System, equation: Equation) -> Outcome:
        operator = equation.operator
        settings = system.settings
        schedule = self._schedule
        storage = DenseStorage(operator, operator.eigenvalues())
        constant = operator.is_constant

        def integrate(g: Array) -> Outcome:
            scale = magnitude(g)
            g = divide(g, scale)
            v, tail, _ = march(storage, operator.transform(g) if constant else g, schedule, settings.progress)
            v = operator.transform(v, inverse=True) if constant else v
            residual = ratio(norm(operator.apply(v) - g), norm(g)) if self.inverts else tail.left
            status = self._status(schedule, tail, (~jnp.isfinite(scale), Status.nonfinite_source))
            return Outcome(v * scale, status, residual, jnp.int32(schedule.count), tail=tail.missing)

        return map_chunks(integrate, equation.sides.b, settings.chunk)

    def solve_low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        valid: Array,
        settings: Settings,
    ) -> Outcome:
        rtol = self.compression_rtol(compression, settings.dtype)
        schedule = self._schedule
        found = integrate_low_rank(operator, g, scale, schedule, compression, rtol, settings.progress)
        if compression.rtol or compression.paper_tolerance:
            held = found.every_cross_held | (found.error <= rtol)
        else:
            held = found.error <= 100 * rtol
        status = self._status(schedule, found.tail, (~held, Status.budget))
        residual = operator.low_rank_residual(found.field, g) if self.inverts else found.tail.left
        steps = jnp.int32(schedule.count)
        return Outcome(found.field, status, residual, steps, found.ranks, found.error, found.tail.missing)

    @property
    def _step_error(self) -> float:
        """A tenth of the time-step error on the paper's example. A hundred times it counts as a failure."""
        return min(self.dt0 * self.dtf / 100, 1e-4)

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        return compression.rtol or max(self._step_error, 100 * epsilon(dtype))

    def _status(self, schedule: Schedule, tail: Tail, fault: tuple[Array, Status]) -> Array:
        return first_failure(
            (~jnp.isfinite(schedule.weights).all(), Status.nonfinite_source),
            fault,
            (~(tail.left <= self.tail), Status.no_decay),
        )

    def multiplier(self, symbol: Array) -> Array:
        return self._schedule.multiplier(symbol)


class FunctionQuadrature(Quadrature):
    """One pass for another function of A, as `apply` takes it. Its weights may be traced."""

    schedule: Schedule
    is_inverse: bool = eqx.field(static=True)

    def __init__(self, function: Power | Kernel, quadrature: Quadrature) -> None:
        super().__init__(quadrature.dt0, quadrature.dtf, quadrature.t_final, quadrature.tail)
        self.schedule = Schedule(function, self.times, passes=1)
        self.is_inverse = isinstance(function, Power) and function.exponent == -1

    @property
    def _schedule(self) -> Schedule:
        return self.schedule

    @property
    def inverts(self) -> bool:
        return self.is_inverse

    def check(self, system: System, compression: CrossDEIM | None) -> None:
        if has_plane_waves(without_wrapper(system.g)) and not self.inverts:
            raise ValueError("A PlaneWave is a field and no g, so apply cannot take it. Give g as an array.")
        super().check(system, compression)
        if is_damped(system.problem.kappa) and not self.inverts:
            raise ValueError("apply needs a real kappa. Only solve takes a complex one.")
