"""`solve` and `apply`: check the arguments, pick a route, run it compiled, and report."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from jax_oft import memory
from jax_oft.arrays import as_count, as_inexact, is_traced, opaque
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.methods.precision import working_dtype
from jax_oft.methods.quadrature import Quadrature, QuadratureMethod
from jax_oft.methods.resolvent import Resolvent
from jax_oft.methods.weights import Kernel, Power
from jax_oft.operators.checks import inspect, warn_when_run
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.choice import choose_method, choose_route
from jax_oft.solvers.low_rank_route import LowRankRoute
from jax_oft.solvers.route import Route, Sources
from jax_oft.solvers.sharding import Devices, as_devices, gathered, map_solves
from jax_oft.solvers.solution import Solution
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.interpolation import within
from jax_oft.space.sources import Source
from jax_oft.status import AccuracyWarning, SolveError, Status, first_failure, is_bad_input, raise_when_run

# Sources are solved together up to this many samples in all: on a CPU, what stays in cache.
_CHUNK_SAMPLES = {"cpu": 2**15, "other": 2**24}
_WARNING_TAIL = 0.01


class WarmStart(NamedTuple):
    """The part of a solution that another solve starts from."""

    state: Array

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(solution._outcome.state)


def solve(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source,
    method: Resolvent | Quadrature = Resolvent(),
    compression: CrossDEIM | None = None,
    *,
    throw: bool = True,
    initial: Solution | WarmStart | None = None,
    progress: Progress | None = None,
    chunk: int | None = None,
    devices: Sequence[Any] | Mesh | None = None,
) -> Solution:
    """Solve `m·v + Δv/κ² = g`.

    `g` is an array whose leading axes are a batch, a `LowRank`, or point sources and plane waves.
    `compression` keeps the field in low rank. With `throw`, a failure raises, under jit too; without, read
    `converged` and `message`. `initial` is an earlier dense `Resolvent` solution to start from. `chunk`
    sources are in work at a time. Frequencies and sources are shared among `devices`.

    >>> from jax_oft import FreeSpace, Grid, PlaneWave, disc
    >>> grid = Grid.centered((32, 32), 0.1)
    >>> problem = Helmholtz(grid, 1 + 0.5 * disc(grid, (0, 0), 1.0), 6.28, FreeSpace())
    >>> solution = solve(problem, PlaneWave([[1.0, 0.0], [0.0, 1.0]]))
    >>> solution.dense().shape, solution.converged.tolist()
    ((2, 32, 32), [True, True])
    """
    plan = choose_method(method)
    return _solve(problem, g, plan, compression, throw, initial, progress, chunk, as_devices(devices))


def apply(
    function: Power | Kernel,
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source,
    method: Quadrature = Quadrature(),
    compression: CrossDEIM | None = None,
    *,
    throw: bool = True,
    progress: Progress | None = None,
    chunk: int | None = None,
    devices: Sequence[Any] | Mesh | None = None,
) -> Solution:
    """`function(A)·g` by the Operator Fourier Transform. The other arguments are those of `solve`."""
    if not isinstance(function, (Power, Kernel)):
        raise TypeError(f"function must be InverseSqrt(), Power(...) or Kernel(...), not {function!r:.60}.")
    if not isinstance(method, Quadrature):
        raise TypeError(f"apply needs method=Quadrature(...), not {method!r:.60}. Resolvent only inverts.")
    return _solve(
        problem,
        g,
        QuadratureMethod(function, method),
        compression,
        throw,
        None,
        progress,
        chunk,
        as_devices(devices),
    )


def _source(problem: Helmholtz, g: Any) -> tuple[Sources, tuple[int, ...]]:
    """The source, checked, and its batch shape."""
    grid = problem.grid
    if isinstance(g, Source):
        if (ndim := g.points.vectors.shape[-1]) != grid.ndim:
            raise ValueError(
                f"g has positions or directions with {ndim} coordinates, but the grid is {grid.ndim}D."
            )
        if g.waves.amplitudes.size and not isinstance(problem.boundary, FreeSpace):
            raise ValueError("A PlaneWave needs boundary=FreeSpace(). Otherwise use a line of PointSource.")
        return g, g.shape
    g = g if isinstance(g, LowRank) else as_inexact(g, "g")
    if g.shape[-grid.ndim :] != grid.shape or 0 in g.shape:
        raise ValueError(f"g must have the grid's shape {grid.shape}, after any batch axes, not {g.shape}.")
    return g, g.shape[: -grid.ndim]


def require_memory(problem: Helmholtz, solves: int, itemsize: int) -> None:
    """Refuse a dense solve that cannot fit."""
    working = 30 + 5 * 2**problem.grid.ndim if isinstance(problem.boundary, FreeSpace) else 21
    memory.require(
        math.prod(domain_for(problem).shape) * itemsize * (working + 2 * solves),
        f"A dense solve of {solves} field(s) on {' × '.join(map(str, domain_for(problem).shape))} samples",
        "Use a smaller grid, fewer sources at a time, or in 2D compression=CrossDEIM().",
    )


def _warm_start(initial: Solution | WarmStart | None, route: Route, shape: tuple[int, ...]) -> Array | None:
    if initial is None:
        return None
    if isinstance(route, LowRankRoute) or not route.method.restarts:
        raise ValueError("initial serves only the dense Resolvent. Leave it out.")
    if isinstance(initial, Solution) and type(initial._route) is type(route):
        initial = WarmStart.of(initial)
    if not isinstance(initial, WarmStart) or initial.state.shape != shape:
        raise ValueError(
            "initial must be a dense Solution with the same grid, boundary and numbers of sources and kappas."
        )
    return initial.state.astype(route.settings.dtype)


@eqx.filter_jit
def _run(
    route: Route,
    problem: Helmholtz,
    g: Sources,
    count: int,
    initial: Array | None,
    devices: Devices,
    throw: bool,
    warn: bool,
) -> tuple[Sources, Outcome]:
    problem, g = jax.tree.map(opaque, (problem, g))
    if isinstance(g, Source):
        g = Source(g.points.reshape((count,)), g.waves.reshape((count,)))
    else:
        g = (
            jax.tree.map(lambda x: x[None], g)
            if isinstance(g, LowRank)
            else g.reshape(count, *problem.grid.shape)
        )
    findings = inspect(problem.grid, problem.m, problem.kappa, problem.boundary, problem.laplacian)
    verdict = warn_when_run(findings) if warn else findings.status
    outcome = map_solves(
        functools.partial(route.run, sound=findings.status == 0), problem, g, initial, devices
    )

    def is_finite(tree: Any, leading: int) -> Array:
        flags = [jnp.isfinite(x).all(tuple(range(leading, x.ndim))) for x in jax.tree.leaves(tree)]
        return jnp.stack(flags).all(0)

    outside = False
    if isinstance(g, Source) and not isinstance(problem.boundary, FreeSpace):
        outside = ~within(domain_for(problem), g.points.vectors).all(-1)
    status = first_failure(
        (verdict != 0, verdict),
        (~is_finite(g, 1), Status.nonfinite_source),
        (outside, Status.outside),
        ((outcome.status == 0) & ~is_finite(outcome.state, 2), Status.overflow),
        (True, outcome.status),
    )
    figures = gathered(outcome._replace(state=None, status=status), devices)
    return g, (raise_when_run(figures, figures.status) if throw else figures)._replace(state=outcome.state)


def _solve(
    problem: Helmholtz,
    g: Any,
    method: Method,
    compression: CrossDEIM | None,
    throw: bool,
    initial: Solution | WarmStart | None,
    progress: Progress | None,
    chunk: int | None,
    devices: Devices,
) -> Solution:
    if not isinstance(problem, Helmholtz):
        raise TypeError(f"problem must be a Helmholtz, not {problem!r:.60}.")
    if not isinstance(progress, Progress | None):
        raise TypeError(f"progress must be Progress(...) or None, not {progress!r:.60}.")
    g, batch = _source(problem, g)
    dtype, count, shape = working_dtype(problem, g), math.prod(batch), domain_for(problem).shape
    on_cpu = jax.default_backend() == "cpu"
    chunk = (
        max(_CHUNK_SAMPLES["cpu" if on_cpu else "other"] // math.prod(shape), 1) if chunk is None else chunk
    )
    # Compiled code cannot raise from inside a shard, so there a failed adjoint gives NaN.
    settings = Settings(dtype, min(as_count(chunk, "chunk"), count), throw and devices is None, progress)
    route = choose_route(problem, method, compression, settings)
    if on_cpu and compression is None:
        require_memory(problem, -(-count * problem.kappa.size // len(devices or [None])), dtype.itemsize)
    start = _warm_start(initial, route, (problem.kappa.size, count, *shape))
    staged = is_traced(problem, g, method, start, jnp.zeros(()))
    flat, outcome = _run(
        route, problem, g, count, start, devices, throw and staged, throw and is_traced(problem)
    )
    solution = Solution(problem, flat, route, outcome, problem.kappa.shape + batch, devices, throw)

    if compression is not None and compression.grow:
        if staged:
            raise TypeError(
                "grow=True changes shapes, so it cannot be traced. Find the budget outside jit and grad."
            )
        if (budget := int(np.max(np.asarray(solution.suggested_budget)))) > compression.budget:
            larger = dataclasses.replace(compression, budget=budget)
            return _solve(problem, g, method, larger, throw, initial, progress, chunk, devices)
    if throw and not staged:
        _report(solution)
    return solution


def _report(solution: Solution) -> None:
    status, tail = np.asarray(solution._outcome.status), solution._outcome.tail
    if is_bad_input(status).any():
        raise ValueError(solution.message)
    if status.any():
        raise SolveError(solution.message, solution)
    if tail is not None and (worst := float(np.max(np.asarray(tail)))) > _WARNING_TAIL:
        warnings.warn(
            f"The integral was cut off at t_final with about {worst:.0%} of the answer still to come. Raise "
            "Quadrature(t_final=...), or for a rough g lower dtf.",
            AccuracyWarning,
            stacklevel=4,
        )
