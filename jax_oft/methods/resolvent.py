"""The summed quadrature: with uniform steps, `A⁻¹ = -i∫exp(itA)dt` is a geometric series."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays import as_count, as_positive, frozen
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.batch import solve_batch
from jax_oft.methods.low_rank_storage import CrossDEIM, LowRankStorage
from jax_oft.methods.method import Method, Outcome, Settings, require_walls_or_absorbing
from jax_oft.methods.resolvent_bounded import bounded_solver, prepare
from jax_oft.methods.resolvent_free_space import basis_length, scattering_solver, transposed_solver
from jax_oft.methods.resolvent_low_rank import SKETCH, closed_form, iterate
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.scatterer import Scatterer

_DENSE_STEPS = 50_000
_LOW_RANK_STEPS = 500


class Resolvent(eqx.Module):
    """The default method. It has no time-step error, and stops when `‖Av - g‖ ≤ rtol·‖g‖`.

    `rtol` defaults to 1e-8 in double precision and 1e-4 in single. `max_steps` counts applications of the
    operator, and defaults to 50,000, or 500 in low rank. `memory` caps the bytes of the GMRES basis that
    `FreeSpace` keeps.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    memory: float = eqx.field(static=True)

    def __init__(
        self, rtol: float | None = None, max_steps: int | None = None, memory: float = 2**30
    ) -> None:
        self.rtol = None if rtol is None else as_positive(rtol, "rtol")
        if self.rtol is not None and self.rtol >= 1:
            raise ValueError(f"rtol must be below 1, not {rtol}: a zero field would meet it.")
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        self.memory = as_positive(memory, "memory")


class ResolventMethod(Method):
    options: Resolvent
    restarts: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    def check(self, problem: Helmholtz, compression: CrossDEIM | None) -> None:
        if compression is not None:
            require_walls_or_absorbing(problem)

    def _limits(self, settings: Settings) -> tuple[float, int]:
        return self.options.rtol or default_rtol(settings.dtype), self.options.max_steps or _DENSE_STEPS

    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        (rtol, limit), prepared = self._limits(settings), prepare(frozen(operator))
        return solve_batch(
            operator, prepared, g, initial, sound, limit, settings, lambda p: bounded_solver(p, rtol)
        )

    def free_space(
        self, scatterer: Scatterer, b: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        rtol, limit = self._limits(settings)
        length = basis_length(self.options.memory, settings.chunk * b[0].nbytes)
        return solve_batch(
            *(scatterer, frozen(scatterer), b, initial, sound, limit, settings),
            lambda scatterer: scattering_solver(scatterer, rtol, length),
            lambda scatterer: transposed_solver(scatterer, rtol, length),
        )

    def low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        sound: Array,
        settings: Settings,
    ) -> Outcome:
        rtol, least = (
            self.compression_rtol(compression, settings.dtype),
            0 if operator.is_constant else SKETCH,
        )
        storage = LowRankStorage.of(
            operator, compression, rtol, lambda width: (max(width, least), max(width, least))
        )
        if operator.is_constant:
            return closed_form(storage, g)
        limit = self.options.max_steps or _LOW_RANK_STEPS
        return iterate(storage, g, self.options.rtol or rtol, limit, sound, settings.progress)

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        """It cannot be more accurate than its compression, so the tighter of the two tolerances counts."""
        return min(super().compression_rtol(compression, dtype), self.options.rtol or 1)

    def within(self, rtol: float) -> Method:
        return ResolventMethod(Resolvent(rtol, self.options.max_steps, self.options.memory))
