"""`factor`: a problem's factors, kept for sources that are not yet known."""

from collections.abc import Sequence

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.slabs import Device
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.direct import Direct, DirectMethod
from jax_oft.methods.precision import working_dtype
from jax_oft.operators.factored import Factored
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.stencil import is_exact
from jax_oft.solvers.choice import choose_route
from jax_oft.solvers.running import Options, run_method, settings_for
from jax_oft.solvers.sharding import as_devices, map_solves
from jax_oft.solvers.solution import Solution
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.sources import Source


class Factors(eqx.Module):
    """What `factor` returns: a pytree, which may pass in and out of jit."""

    problem: Helmholtz
    _options: Direct
    # With a leading axis of frequencies.
    _factored: Factored

    def solve(
        self,
        g: ArrayLike | LowRank | Source,
        *,
        throw: bool = True,
        progress: Progress | None = None,
        chunk: int | None = None,
        devices: Sequence[Device] | Mesh | None = None,
    ) -> Solution:
        """As `solve(problem, g, Direct())`, derivatives included, but without factoring again."""
        options = Options(throw=throw, progress=progress, chunk=chunk, devices=as_devices(devices))
        return run_method(self.problem, g, DirectMethod(self._options), options, factored=self._factored)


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
def _factor(problem: Helmholtz, method: DirectMethod) -> Factored:
    settings = settings_for(problem, working_dtype(problem, None), 1, Options(throw=False))
    route = choose_route(problem, method, None, settings)

    def one(problem: Helmholtz, *_: None) -> Factored:
        operator = route.to_factor(problem)
        exact = is_exact(operator) and not isinstance(problem.boundary, FreeSpace)
        return method.factor(operator, settings, exact=exact)

    return map_solves(one, problem)
