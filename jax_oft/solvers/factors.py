"""`factor`: a problem's factors, kept for sources that are not yet known."""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from jax_oft.arrays.callbacks import interruptible
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.slabs import Device
from jax_oft.linalg.elimination import Levels
from jax_oft.linalg.progress import Progress
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import PerFrequency, Source
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.factoring import factored
from jax_oft.solvers.running import run_solver
from jax_oft.solvers.sharding import map_solves
from jax_oft.solvers.solution import Solution
from jax_oft.systems.discretise import discretise
from jax_oft.transform.cross_deim import default_rtol
from jax_oft.transform.low_rank import LowRank


class Factors(eqx.Module):
    """What `factor` returns: a pytree, which may pass in and out of jit."""

    problem: Helmholtz
    _solver: Direct
    # With a leading axis of frequencies.
    _levels: Levels

    def solve(
        self,
        g: ArrayLike | LowRank | Source | PerFrequency,
        *,
        throw: bool = True,
        progress: Progress | None = None,
        chunk: int | None = None,
        devices: Sequence[Device] | Mesh | None = None,
    ) -> Solution:
        """Solve for these sources as `solve(problem, g, Direct())` does, but without factoring again.

        Args:
            g: The sources, as for `solve`.
            throw: Whether a failure raises, under jit too.
            progress: A meter that reports the residual.
            chunk: How many sources are in work at a time.
            devices: The devices that share the frequencies and the sources.

        Returns:
            A `Solution`, with the same derivatives as that of `solve`.

        Raises:
            ValueError: If the sources are not valid.
            SolveError: If the solve fails.
        """
        return run_solver(
            self.problem,
            g,
            self._solver,
            throw=throw,
            progress=progress,
            chunk=chunk,
            devices=devices,
            factors=self._levels,
        )


def factor(problem: Helmholtz, method: Direct = Direct()) -> Factors:
    """Factor a 2D problem at each of its frequencies, for sources that are not yet known.

    Args:
        problem: The equation to factor.
        method: The tolerance and the limit on the steps of later solves.

    Returns:
        `Factors`, whose `solve` takes the sources.

    Raises:
        ValueError: If the grid is not 2D, or is periodic on both axes.
        MemoryError: If the factors cannot fit.

    >>> from jax_oft import PML, Grid, PointSource
    >>> factors = factor(Helmholtz(Grid((24, 20), 0.2), 1.0, 6.28, PML(), "compact"))
    >>> factors.solve(PointSource([[1.0, 2.0], [3.0, 1.5]])).converged.tolist()
    [True, True]
    """
    if not isinstance(problem, Helmholtz) or not isinstance(method, Direct):
        raise TypeError("factor takes a Helmholtz, and then Direct(...) if the default does not suit.")
    with interruptible():
        return Factors(problem, method, _factor(stop_gradient(problem), method))


@eqx.filter_jit
def _factor(problem: Helmholtz, solver: Direct) -> Levels:
    system = discretise(problem)
    solver.check(system, None)
    system.require_memory(1, system.settings.dtype.itemsize)
    rtol = solver.rtol or default_rtol(system.settings.dtype)
    return map_solves(lambda own, *_: factored(own, own.operator(), rtol)[2].parts, system)
