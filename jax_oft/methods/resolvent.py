"""The summed quadrature: with uniform steps, `A⁻¹ = -i∫exp(itA)dt` is a geometric series."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import as_count, as_positive, as_tolerance
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.device import on_accelerator
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM, LowRankStorage
from jax_oft.methods.method import Batch, DenseOperator, Method, Outcome, Settings, require_basis
from jax_oft.methods.one_way import swept
from jax_oft.methods.precision import check_precision
from jax_oft.methods.resolvent_bounded import ClosedForm, SplitRotation
from jax_oft.methods.resolvent_free_space import Scattering, default_basis_memory
from jax_oft.methods.resolvent_low_rank import SKETCH, closed_form, iterate_low_rank
from jax_oft.methods.switching import solve_dense
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.scatterer import Scatterer

# The default limit in low rank.
_LOW_RANK_STEPS = 500
# On a CPU, from this many samples in all, the steps that a one-way sweep saves outweigh its compilation.
_WORTH_A_SWEEP = 2**21


class Resolvent(eqx.Module):
    """The default method. It has no time-step error, and stops when `‖Av - g‖ ≤ rtol·‖g‖`.

    `rtol` defaults to 1e-8 in double precision and 1e-4 in single. `max_steps` counts applications of the
    operator, and defaults to 50,000, or 500 in low rank. `memory` caps the bytes of the GMRES basis that
    `FreeSpace` keeps, and defaults to 1 GiB on a CPU and a quarter of an accelerator's memory.

    In 2D it turns to the factors of `Direct` where they pay and fit in memory, unless `factor=False`.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    memory: float | None = eqx.field(static=True)
    factor: bool = eqx.field(static=True)

    def __init__(
        self,
        rtol: float | None = None,
        max_steps: int | None = None,
        memory: float | None = None,
        *,
        factor: bool = True,
    ) -> None:
        self.rtol, self.factor = as_tolerance(rtol), bool(factor)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        self.memory = None if memory is None else as_positive(memory, "memory")


class ResolventMethod(Method):
    options: Resolvent
    restarts: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    def check(self, problem: Helmholtz, g: PyTree, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        if compression is not None:
            require_basis(problem)
        elif problem.laplacian == "compact" and not self.options.factor:
            raise ValueError('laplacian="compact" is solved by its factors. Leave out factor=False.')
        elif problem.laplacian != "compact":
            check_precision(problem, dtype)

    def dense(self, operator: DenseOperator, batch: Batch, settings: Settings) -> Outcome:
        options, rtol = self.options, self.options.rtol or default_rtol(settings.dtype)
        may_factor = options.factor
        if isinstance(operator, Scatterer):
            iteration = Scattering(rtol, settings.chunk, self.basis_memory / settings.frequency_chunk)
            large = operator.contrast.ndim == 3 and batch.b.size >= _WORTH_A_SWEEP and operator.slabs is None
            if large and batch.initial is None and batch.waves is not None and not on_accelerator():
                # It is the start, unless it is worse than none.
                batch = batch._replace(initial=swept(*frozen((operator, batch.waves))))
        elif operator.laplacian == "compact":
            iteration = None
        elif operator.is_constant:
            iteration, may_factor = ClosedForm(rtol, settings.chunk), False
        else:
            iteration = SplitRotation(rtol, settings.chunk)
        return solve_dense(
            operator,
            batch,
            settings,
            rtol=rtol,
            max_steps=options.max_steps,
            iteration=iteration,
            may_factor=may_factor,
        )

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
        return self.options.memory or default_basis_memory()

    def within(self, rtol: float) -> Method:
        return ResolventMethod(dataclasses.replace(self.options, rtol=rtol))
