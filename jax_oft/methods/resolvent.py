"""The summed quadrature: with uniform steps, `A⁻¹ = -i∫exp(itA)dt` is a geometric series."""

import dataclasses
import functools
import math
from operator import attrgetter
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import as_count, as_positive, as_tolerance
from jax_oft.arrays.derivatives import frozen
from jax_oft.linalg.iterative_refinement import RateTest
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods import direct
from jax_oft.methods.batch import Solver
from jax_oft.methods.direct import Direct, DirectMethod
from jax_oft.methods.low_rank_storage import CrossDEIM, LowRankStorage
from jax_oft.methods.method import Method, Outcome, Settings, require_basis
from jax_oft.methods.one_way import swept
from jax_oft.methods.precision import check_precision
from jax_oft.methods.resolvent_bounded import bounded_solver, prepare
from jax_oft.methods.resolvent_free_space import (
    BASIS_MEMORY,
    basis_length,
    gmres_then_short_recurrence,
    restarted_gmres,
)
from jax_oft.methods.resolvent_low_rank import SKETCH, closed_form, iterate_low_rank
from jax_oft.methods.switching import Choice, Solvers, iterate, iterate_or_switch, weigh_factors
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import Radiation
from jax_oft.operators.scatterer import Scatterer
from jax_oft.space.grid import slabs_of
from jax_oft.space.sources import Emitters

# The default limits. A resonant object that only iterates can take 30,000 steps.
_DENSE_STEPS = 50_000
_LOW_RANK_STEPS = 500
# From this many samples in all, the steps that a one-way sweep saves outweigh its compilation.
_WORTH_A_SWEEP = 2**21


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
        memory: float = BASIS_MEMORY,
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

    def _choice(
        self, operator: BoundedOperator | None, settings: Settings, *, free_space: bool
    ) -> Choice | None:
        """None if it should only iterate."""
        if not self.options.factor or operator is None or operator.is_constant or operator.domain.slabs:
            return None
        rtol, limit = self._limits(settings)
        choice = weigh_factors(operator, rtol, settings, free_space=free_space)
        never_tested = choice is not None and choice.rate_test is not None and limit <= choice.rate_test.start
        return None if never_tested else choice

    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, valid: Array, settings: Settings
    ) -> Outcome:
        (rtol, limit), choice = self._limits(settings), self._choice(operator, settings, free_space=False)
        if operator.laplacian == "compact" or (choice is not None and choice.rate_test is None):
            return self.after_stopping().bounded(operator, g, initial, valid, settings)
        solvers = Solvers(
            iterative=lambda parts, rate_test: bounded_solver(parts, rtol, rate_test),
            preconditioned=lambda parts, factored, _: direct.bounded_solver(parts.operator, factored, rtol),
            to_factor=lambda parts: parts.operator,
        )
        run = iterate if choice is None else functools.partial(iterate_or_switch, choice=choice)
        prepared = prepare(frozen(operator))
        return run(operator, prepared, solvers, g, initial, limit=limit, valid=valid, settings=settings)

    def free_space(
        self, scatterer: Scatterer, b: Array, initial: Array | None, valid: Array, settings: Settings
    ) -> Outcome:
        rtol, limit = self._limits(settings)
        length = basis_length(self.options.memory, settings.chunk * scatterer.contrast.nbytes)

        def iterative(scatterer: Scatterer, rate_test: RateTest | None) -> Solver:
            if rate_test is None:
                return gmres_then_short_recurrence(scatterer, rtol, length)
            return restarted_gmres(scatterer, rtol, length, rate_test=rate_test)

        solvers = Solvers(
            iterative=iterative,
            preconditioned=lambda scatterer, factored, chunk: direct.scattering_solver(
                scatterer, factored, rtol, chunk
            ),
            to_factor=attrgetter("enclosed"),
        )
        choice = self._choice(scatterer.enclosed, settings, free_space=True)
        run = iterate if choice is None else functools.partial(iterate_or_switch, choice=choice)
        return run(
            scatterer, frozen(scatterer), solvers, b, initial, limit=limit, valid=valid, settings=settings
        )

    def plane_waves(
        self,
        scatterer: Scatterer,
        radiation: Radiation,
        waves: Emitters,
        b: Array,
        initial: Array | None,
        valid: Array,
        settings: Settings,
    ) -> Outcome:
        """A sweep is the start, unless it is worse than none."""
        grid = radiation.grid
        large = grid.ndim == 3 and settings.sources * math.prod(grid.shape) >= _WORTH_A_SWEEP
        if initial is None and large and slabs_of(grid) is None:
            initial = swept(*frozen((scatterer, radiation, waves)))
        return self.free_space(scatterer, b, initial, valid, settings)

    def low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        valid: Array,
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
        return iterate_low_rank(storage, g, self.options.rtol or rtol, limit, valid, settings.progress)

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        """It cannot be more accurate than its compression, so the tighter of the two tolerances counts."""
        return min(super().compression_rtol(compression, dtype), self.options.rtol or 1)

    @property
    def basis_memory(self) -> float:
        return self.options.memory

    def after_stopping(self) -> Method:
        return DirectMethod(Direct(self.options.rtol, self.options.max_steps))

    def within(self, rtol: float) -> Method:
        return ResolventMethod(dataclasses.replace(self.options, rtol=rtol))
