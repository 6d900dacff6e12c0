"""`Direct`: factor once, and each further source and each adjoint costs a few matrix products."""

from __future__ import annotations

from typing import ClassVar

import equinox as eqx

from jax_oft.arrays.arguments import as_count, as_tolerance
from jax_oft.solvers.factoring import solve_factored
from jax_oft.solvers.solver import Solver
from jax_oft.systems.system import Equation, Outcome, System
from jax_oft.transform.cross_deim import default_rtol
from jax_oft.transform.low_rank_storage import CrossDEIM


class Direct(Solver):
    """Factor a 2D problem once for all sources and their adjoints, and refine until `‖Av - g‖ ≤ rtol·‖g‖`.

    The factors are exact for "compact" and "fd2". With the spectral Laplacian and in `FreeSpace` they
    precondition, so the answer is still the spectral one.

    Args:
        rtol: The relative residual to reach. It defaults to 1e-8 in double precision and 1e-4 in single.
        max_steps: The most applications of the operator. It defaults to 2,000.

    Raises:
        ValueError: If `rtol` is not between 0 and 1, or `max_steps` is below 1.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    is_exact: ClassVar[bool] = True

    def __init__(self, rtol: float | None = None, max_steps: int | None = None) -> None:
        self.rtol = as_tolerance(rtol)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")

    def check(self, system: System, compression: CrossDEIM | None) -> None:
        if compression is not None:
            raise ValueError("Direct keeps whole fields, so it takes no compression. Use Resolvent with it.")
        if system.factors() is None:
            raise ValueError("Direct needs a 2D grid that is not periodic on both axes. Use Resolvent().")

    def solve_dense(self, system: System, equation: Equation) -> Outcome:
        return solve_factored(
            system, equation, self.rtol or default_rtol(system.settings.dtype), self.max_steps
        )
