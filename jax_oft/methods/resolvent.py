"""The summed quadrature: with uniform steps, `A⁻¹ = -i∫exp(itA)dt` is a geometric series."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import as_count, as_positive, as_tolerance
from jax_oft.arrays.derivatives import frozen
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods import direct
from jax_oft.methods.batch import Solver
from jax_oft.methods.direct import Direct, DirectMethod
from jax_oft.methods.low_rank_storage import CrossDEIM, LowRankStorage
from jax_oft.methods.method import Method, Outcome, Settings, require_basis
from jax_oft.methods.precision import check_precision
from jax_oft.methods.resolvent_bounded import bounded_solver, prepare
from jax_oft.methods.resolvent_free_space import basis_length, scattering_solver, transposed_solver
from jax_oft.methods.resolvent_low_rank import SKETCH, closed_form, iterate
from jax_oft.methods.switching import Ways, iterate_or_switch, weigh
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

    In 2D it turns to the factors of `Direct` where they pay and fit in memory, unless `factor=False`.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    memory: float = eqx.field(static=True)
    factor: bool = eqx.field(static=True)

    def __init__(
        self,
        rtol: float | None = None,
        max_steps: int | None = None,
        memory: float = 2**30,
        *,
        factor: bool = True,
    ) -> None:
        self.rtol, self.factor = as_tolerance(rtol), bool(factor)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        self.memory = as_positive(memory, "memory")


class ResolventMethod(Method):
    options: Resolvent
    restarts: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    def check(self, problem: Helmholtz, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        if compression is not None:
            require_basis(problem)
        elif problem.laplacian == "compact" and not self.options.factor:
            raise ValueError('laplacian="compact" is solved by its factors. Leave out factor=False.')
        elif problem.laplacian != "compact":
            check_precision(problem, dtype)

    def _limits(self, settings: Settings) -> tuple[float, int]:
        return self.options.rtol or default_rtol(settings.dtype), self.options.max_steps or _DENSE_STEPS

    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        rtol, limit = self._limits(settings)
        choice = (
            weigh(operator, False, rtol, settings)
            if self.options.factor and not operator.is_constant
            else None
        )
        if operator.laplacian == "compact" or (choice is not None and choice.pace is None):
            return self.after_stopping().bounded(operator, g, initial, sound, settings)
        ways = Ways(
            lambda prepared, pace, _: bounded_solver(prepared, rtol, pace),
            lambda parts, factored, _: direct.bounded_solver(parts.operator, factored, rtol),
            lambda parts: parts.operator,
            symmetric=True,
        )
        return iterate_or_switch(
            operator, prepare(frozen(operator)), ways, choice, g, initial, limit, sound, settings
        )

    def free_space(
        self, scatterer: Scatterer, b: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        (rtol, limit), enclosed = self._limits(settings), scatterer.enclosed
        length = basis_length(self.options.memory, settings.chunk * b[0].nbytes)
        choice = (
            weigh(enclosed, True, rtol, settings) if self.options.factor and enclosed is not None else None
        )

        def turned(scatterer: Scatterer, forward: Solver, transposed: bool) -> Solver:
            return transposed_solver(scatterer, forward) if transposed else forward

        ways = Ways(
            lambda x, pace, transposed: turned(x, scattering_solver(x, rtol, length, pace), transposed),
            lambda x, factored, transposed: turned(
                x, direct.scattering_solver(x, factored, rtol), transposed
            ),
            lambda x: x.enclosed,
            symmetric=False,
        )
        return iterate_or_switch(
            scatterer, frozen(scatterer), ways, choice, b, initial, limit, sound, settings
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

    def after_stopping(self) -> Method:
        return DirectMethod(Direct(self.options.rtol, self.options.max_steps))

    def within(self, rtol: float) -> Method:
        return ResolventMethod(dataclasses.replace(self.options, rtol=rtol))
