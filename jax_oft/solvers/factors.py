"""`factor`: a problem's factors, kept for sources that are not yet known."""

from collections.abc import Sequence

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.slabs import Device
from jax_oft.linalg.elimination import Levels
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.direct import Direct, DirectMethod
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.choice import choose_route
from jax_oft.solvers.routes.route import Given
from jax_oft.solvers.running import run_method, settings_for
from jax_oft.solvers.sharding import map_solves
from jax_oft.solvers.solution import Solution
from jax_oft.space.sources import PerFrequency, Source


class Factors(eqx.Module):
    """What `factor` returns: a pytree, which may pass in and out of jit."""

    problem: Helmholtz
    _options: Direct
    # With a leading axis of frequencies.
    _factored: Levels

    def solve(
        self,
        g: ArrayLike | LowRank | Source | PerFrequency,
        *,
        throw: bool = True,
        progress: Progress | None = None,
        chunk: int | None = None,
        devices: Sequence[Device] | Mesh | None = None,
    ) -> Solution:
        """As `solve(problem, g, Direct())`, derivatives included, but without factoring again."""
        method, factors = DirectMethod(self._options), self._factored
        return run_method(
            self.problem,
            g,
            method,
            throw=throw,
            progress=progress,
            chunk=chunk,
            devices=devices,
            factors=factors,
        )


def factor(problem: Helmholtz, method: Direct = Direct()) -> Factors:
    """Factor a 2D problem at each of its frequencies.

    >>> from jax_oft import PML, Grid, PointSource
    >>> factors = factor(Helmholtz(Grid((24, 20), 0.2), 1.0, 6.28, PML(), "compact"))
    >>> factors.solve(PointSource([[1.0, 2.0], [3.0, 1.5]])).converged.tolist()
    [True, True]
    """
    if not isinstance(problem, Helmholtz) or not isinstance(method, Direct):
        raise TypeError("factor takes a Helmholtz, and then Direct(...) if the default does not suit.")
    return Factors(problem, method, _factor(frozen(problem), DirectMethod(method)))


@eqx.filter_jit
def _factor(problem: Helmholtz, method: DirectMethod) -> Levels:
    settings = settings_for(problem, None, sources=1)
    route = choose_route(problem, None, method, None, settings)
    return map_solves(
        lambda problem, *_: method.factor(route.operator(problem, Given()), settings),
        problem,
        chunk=settings.frequency_chunk,
    )
