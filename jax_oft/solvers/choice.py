"""Which method and which route solve a problem."""

from collections.abc import Callable

from jax_oft.methods.direct import Direct, DirectMethod
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Settings
from jax_oft.methods.one_way import OneWay, OneWayMethod
from jax_oft.methods.quadrature.method import Quadrature, QuadratureMethod
from jax_oft.methods.resolvent import Resolvent, ResolventMethod
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.low_rank.route import LowRankRoute
from jax_oft.solvers.routes.bounded import BoundedRoute, require_guide
from jax_oft.solvers.routes.free_space import FreeSpaceRoute
from jax_oft.solvers.routes.layered import LayeredRoute, require_layers
from jax_oft.solvers.routes.route import Route, Sources
from jax_oft.space.boundaries import FreeSpace, bloch_wavenumbers
from jax_oft.space.grid import slabs_of
from jax_oft.space.sources import feeds_of, has_plane_waves

# What users pass as `method`, and what runs it.
_METHODS: dict[type, Callable[..., Method]] = {
    Resolvent: ResolventMethod,
    Direct: DirectMethod,
    OneWay: OneWayMethod,
    Quadrature: QuadratureMethod.inverse,
}


def choose_method(options: object) -> Method:
    for kind, build in _METHODS.items():
        if isinstance(options, kind):
            return build(options)
    kinds = " or ".join(f"{kind.__name__}(...)" for kind in _METHODS)
    raise TypeError(f"method must be {kinds}, not {options!r:.60}.")


def choose_route(
    problem: Helmholtz, g: Sources | None, method: Method, compression: CrossDEIM | None, settings: Settings
) -> Route:
    if not isinstance(compression, CrossDEIM | None):
        raise TypeError(f"compression must be CrossDEIM(...) or None, not {compression!r:.60}.")
    method.check(problem, g, compression, settings.dtype)
    if feeds_of(g):
        require_guide(problem, g)
    if isinstance(problem.boundary, FreeSpace):
        return FreeSpaceRoute(settings, method)
    if has_plane_waves(g):
        require_layers(problem)
    if (compression or slabs_of(problem.grid)) and (
        has_plane_waves(g) or feeds_of(g) or bloch_wavenumbers(problem.boundary)
    ):
        raise ValueError(
            'Plane waves on layers, ports and Bloch phases take neither compression nor split="grid". '
            "Leave that out."
        )
    if compression is None:
        return (LayeredRoute if has_plane_waves(g) else BoundedRoute)(settings, method)
    if problem.grid.ndim != 2:
        raise ValueError(f"compression needs a 2D grid, but this one is {problem.grid.ndim}D. Leave it out.")
    if problem.density is not None and problem.density.ndim:
        raise ValueError("compression takes no varying density. Leave one of them out.")
    return LowRankRoute(settings, method, compression)
