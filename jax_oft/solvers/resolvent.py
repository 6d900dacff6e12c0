"""`Resolvent`: the quadrature, summed. With equal steps, `A⁻¹ = -i∫exp(itA)dt` is a geometric series."""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import as_count, as_positive, as_tolerance
from jax_oft.arrays.dtypes import is_double
from jax_oft.linalg.linear_solve import Switch
from jax_oft.solvers.factoring import in_reserve, patience, solve_by, solve_factored
from jax_oft.solvers.resolvent_low_rank import SKETCH, closed_form, iterate_low_rank
from jax_oft.solvers.solver import Solver
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.system import Equation, Outcome, Settings, System
from jax_oft.transform.cross_deim import default_rtol
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM, LowRankStorage

# The default limits on the steps. A resonant object can take 30,000 on whole fields.
_DENSE_STEPS = 50_000
_LOW_RANK_STEPS = 500
# An iteration on fewer samples than this is not worth a second way to solve.
_SMALL = 1024


class Resolvent(Solver):
    """The default method. It has no time-step error, and stops when `‖Av - g‖ ≤ rtol·‖g‖`.

    Args:
        rtol: The relative residual to reach. It defaults to 1e-8 in double precision and 1e-4 in single.
        max_steps: The most applications of the operator. It defaults to 50,000, or to 500 in low rank.
        memory: The most bytes of the GMRES basis that `FreeSpace` keeps. It defaults to 1 GiB on a CPU, and
            to a quarter of an accelerator's memory.
        factor: Whether a 2D solve may turn to the factors of `Direct`, where they pay and fit in memory.

    Raises:
        ValueError: If `rtol` is not between 0 and 1, or another number is not positive.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    memory: float | None = eqx.field(static=True)
    factor: bool = eqx.field(static=True)

    is_exact: ClassVar[bool] = True

    def __init__(
        self,
        rtol: float | None = None,
        max_steps: int | None = None,
        memory: float | None = None,
        *,
        factor: bool = True,
    ) -> None:
        self.rtol = as_tolerance(rtol)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        self.memory = None if memory is None else as_positive(memory, "memory")
        self.factor = bool(factor)

    def check(self, system: System, compression: CrossDEIM | None) -> None:
        if compression is not None:
            system.require_basis()
        elif system.problem.laplacian == "compact":
            if not self.factor:
                raise ValueError('laplacian="compact" is solved by its factors. Leave out factor=False.')
        elif (
            system.problem.laplacian != "elements"
            and system.domain.has_pml
            and not is_double(system.settings.dtype)
        ):
            raise ValueError(
                'Resolvent with PML needs 64-bit: call jax.config.update("jax_enable_x64", True) first, and '
                "pass m, kappa or g in double precision. In single precision, use Absorbing() or "
                "FreeSpace(), in 3D Absorbing.thin(grid, m, kappa), or in 2D method=Direct() or "
                'laplacian="compact".'
            )

    def solve_dense(self, system: System, equation: Equation) -> Outcome:
        """Use the factors never, from the start, or once the iteration proves slow."""
        settings = system.settings
        rtol = self.rtol or default_rtol(settings.dtype)
        limit = self.max_steps or _DENSE_STEPS
        algorithm = system.iteration(equation.operator, rtol, self.memory)
        if algorithm is None:
            return solve_factored(system, equation, rtol, self.max_steps)
        may_factor = self.factor and algorithm.may_be_slow and math.prod(system.domain.shape) >= _SMALL
        if may_factor and (factors := system.factors()):
            rate_test = patience(system, factors, rtol)
            if rate_test is None:
                return solve_factored(system, equation, rtol, self.max_steps)
            if rate_test.start < limit and (reserve := in_reserve(factors, rtol, settings)):
                algorithm = system.judging(
                    Switch(dataclasses.replace(algorithm, rate_test=rate_test), reserve)
                )
        sides = equation.sides._replace(initial=system.first_guess(equation))
        return solve_by(algorithm, equation._replace(sides=sides), limit, settings)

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
        least = 0 if operator.is_constant else SKETCH
        storage = LowRankStorage.of(
            operator, compression, rtol, lambda width: (max(width, least), max(width, least))
        )
        if operator.is_constant:
            return closed_form(storage, g, operator.domain)
        return iterate_low_rank(
            storage,
            g,
            operator.domain,
            rtol=self.rtol or rtol,
            max_steps=self.max_steps or _LOW_RANK_STEPS,
            valid=valid,
            progress=settings.progress,
        )

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        """Give the compression's tolerance.

        A solve cannot be more accurate than its compression, so the tighter of the two tolerances counts.
        """
        return min(super().compression_rtol(compression, dtype), self.rtol or 1)

    @property
    def basis_memory(self) -> float | None:
        return self.memory

    def within(self, rtol: float) -> "Resolvent":
        return dataclasses.replace(self, rtol=rtol)
