"""Factor once: each further source, and each adjoint, then costs a few matrix products."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jax_oft.arrays.arguments import as_count, as_tolerance
from jax_oft.linalg.elimination import Levels
from jax_oft.lowrank.cross import default_rtol
from jax_oft.methods.factors import has_factors
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Batch, DenseOperator, Method, Outcome, Settings
from jax_oft.methods.switching import exact_scheme, factors_for, require_room, solve_dense
from jax_oft.operators.problem import Helmholtz, domain_for


class Direct(eqx.Module):
    """Factor a 2D problem once for all sources and their adjoints, and refine until `‖Av - g‖ ≤ rtol·‖g‖`.

    The factors are exact for "compact" and "fd2". With the spectral Laplacian and in `FreeSpace` they
    precondition, so the answer is still the spectral one. `rtol` defaults to 1e-8 in double precision and
    1e-4 in single. `max_steps` counts applications of the operator, and defaults to 2,000.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, rtol: float | None = None, max_steps: int | None = None) -> None:
        self.rtol = as_tolerance(rtol)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")


class DirectMethod(Method):
    options: Direct
    restarts: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    def check(self, problem: Helmholtz, g: PyTree, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        if compression is not None:
            raise ValueError("Direct keeps whole fields, so it takes no compression. Use Resolvent with it.")
        if not has_factors(domain_for(problem)):
            raise ValueError("Direct needs a 2D grid that is not periodic on both axes. Use Resolvent().")

    def dense(self, operator: DenseOperator, batch: Batch, settings: Settings) -> Outcome:
        rtol = self.options.rtol or default_rtol(settings.dtype)
        return solve_dense(
            operator, batch, settings, rtol=rtol, max_steps=self.options.max_steps, iteration=None
        )

    def factor(self, operator: DenseOperator, settings: Settings) -> Levels:
        """What `dense` would make, and takes as `Batch.factors`."""
        scheme = exact_scheme(operator)
        factors = factors_for(
            operator, self.options.rtol or default_rtol(settings.dtype), exact=scheme is not None
        )
        assert factors is not None
        require_room(factors, settings)
        return factors.made_for(operator if scheme is None else scheme.stencil)
