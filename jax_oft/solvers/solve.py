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
from jax_oft.arrays.arguments import as_count, as_inexact
from jax_oft.arrays.arithmetic import is_finite
from jax_oft.arrays.constants import is_traced, opaque
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.direct import Direct
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.methods.precision import working_dtype
from jax_oft.methods.quadrature import Quadrature, QuadratureMethod
from jax_oft.methods.resolvent import Resolvent
from jax_oft.methods.weights import Kernel, Power
from jax_oft.operators.checks import warn_of_buried_sources, warn_when_run
from jax_oft.operators.factored import Factored
from jax_oft.operators.problem import Helmholtz, domain_for, findings_for
from jax_oft.solvers.choice import choose_method, choose_route
from jax_oft.solvers.frame import local_problem, local_source
from jax_oft.solvers.low_rank_route import LowRankRoute
from jax_oft.solvers.route import Route, Sources
from jax_oft.solvers.sharding import Devices, as_devices, gathered, map_solves
from jax_oft.solvers.solution import Solution
from jax_oft.space.boundaries import PML, FreeSpace
from jax_oft.space.interpolation import within
from jax_oft.space.sources import Source
from jax_oft.status import AccuracyWarning, SolveError, Status, first_failure, is_bad_input, raise_when_run

# Sources are solved together up to this many samples in all: on a CPU, what stays in cache.
_PML_MATRICES = 8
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
    method: Resolvent | Direct | Quadrature = Resolvent(),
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
    return run_method(problem, g, plan, compression, throw, initial, progress, chunk, as_devices(devices))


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
    return run_method(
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
    domain, remedy = (
        domain_for(problem),
        "Use a smaller grid, fewer sources at a time, or in 2D compression=CrossDEIM().",
    )
    fields = math.prod(domain.shape) * (working + 2 * solves)
    # A spectral PML axis has its derivative, its eigenvectors and their inverse as whole matrices.
    matrices = sum(
        _PML_MATRICES * axis.total**2
        for axis in domain.axes
        if axis.layer is PML and problem.laplacian != "compact"
    )
    memory.require(
        (fields + matrices) * itemsize,
        f"A dense solve of {solves} field(s) on {' × '.join(map(str, domain.shape))} samples",
        'Most is for the matrices of a long PML axis: use Absorbing, or in 2D laplacian="compact".'
        if matrices > fields
        else remedy,
        on_device=True,
    )


def settings_for(
    problem: Helmholtz, dtype: np.dtype, count: int, chunk: int | None, throw: bool, progress: Progress | None
) -> Settings:
    given = None if chunk is None else as_count(chunk, "chunk")
    samples = _CHUNK_SAMPLES["cpu" if jax.default_backend() == "cpu" else "other"]
    chunk = min(given or max(samples // math.prod(domain_for(problem).shape), 1), count)
    return Settings(dtype, count, problem.kappa.size, chunk, given, throw, progress)


def _warm_start(initial: Solution | WarmStart | None, route: Route, shape: tuple[int, ...]) -> Array | None:
    if initial is None:
        return None
    if isinstance(route, LowRankRoute) or not route.method.restarts:
        raise ValueError("initial serves only Direct and the dense Resolvent. Leave it out.")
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
    factored: Factored | None,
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
    findings = findings_for(problem)
    verdict = warn_when_run(findings) if warn else findings.status

    def run(problem: Helmholtz, g: Sources, initial: Array | None, factored: Factored | None) -> Outcome:
        ready = dataclasses.replace(route, settings=dataclasses.replace(route.settings, factored=factored))
        return ready.run(problem, g, initial, findings.status == 0)

    outcome = map_solves(run, problem, g, initial, factored, devices)

    def all_finite(tree: Any, leading: int) -> Array:
        test = functools.reduce(lambda f, _: jax.vmap(f), range(leading), is_finite)
        return jnp.stack([test(x) for x in jax.tree.leaves(tree)]).all(0)

    outside = False
    if isinstance(g, Source) and not isinstance(problem.boundary, FreeSpace):
        outside = ~within(domain_for(problem), g.points.vectors).all(-1)
    status = first_failure(
        (verdict != 0, verdict),
        (~all_finite(g, 1), Status.nonfinite_source),
        (outside, Status.outside),
        ((outcome.status == 0) & ~all_finite(outcome.state, 2), Status.overflow),
        (True, outcome.status),
    )
    figures = gathered(outcome._replace(state=None, status=status), devices)
    return g, (raise_when_run(figures, figures.status) if throw else figures)._replace(state=outcome.state)


def run_method(
    problem: Helmholtz,
    g: Any,
    method: Method,
    compression: CrossDEIM | None,
    throw: bool,
    initial: Solution | WarmStart | None,
    progress: Progress | None,
    chunk: int | None,
    devices: Devices,
    factored: Factored | None = None,
) -> Solution:
    if not isinstance(problem, Helmholtz):
        raise TypeError(f"problem must be a Helmholtz, not {problem!r:.60}.")
    if not isinstance(progress, Progress | None):
        raise TypeError(f"progress must be Progress(...) or None, not {progress!r:.60}.")
    given, (g, batch) = (problem, g), _source(problem, g)
    problem, g = local_problem(problem), local_source(problem, g)
    dtype, count, shape = working_dtype(problem, g), math.prod(batch), domain_for(problem).shape
    # Compiled code cannot raise from inside a shard, so there a failed adjoint gives NaN.
    settings = settings_for(problem, dtype, count, chunk, throw and devices is None, progress)
    staged = is_traced(problem, g, method, initial, factored, jnp.zeros(()))
    route = choose_route(problem, method, compression, dataclasses.replace(settings, may_stop=not staged))
    if compression is None:
        require_memory(problem, -(-count * problem.kappa.size // len(devices or [None])), dtype.itemsize)
    start = _warm_start(initial, route, (problem.kappa.size, count, *shape))
    flat, outcome = _run(
        route, problem, g, count, start, factored, devices, throw and staged, throw and is_traced(problem)
    )
    if outcome.stopped is not None and outcome.stopped.any():
        route, spent = choose_route(problem, method.after_stopping(), None, settings), outcome.steps
        flat, outcome = _run(route, problem, g, count, start, None, devices, False, False)
        outcome = outcome._replace(steps=outcome.steps + spent)
    outcome = outcome._replace(stopped=None)
    solution = Solution(given[0], flat, route, outcome, problem.kappa.shape + batch, devices, throw)

    if compression is not None and compression.grow:
        if staged:
            raise TypeError(
                "grow=True changes shapes, so it cannot be traced. Find the budget outside jit and grad."
            )
        if (budget := int(np.max(np.asarray(solution.suggested_budget)))) > compression.budget:
            larger = dataclasses.replace(compression, budget=budget)
            return run_method(given[0], given[1], method, larger, throw, initial, progress, chunk, devices)
    if throw and isinstance(g, Source):
        warn_of_buried_sources(problem.grid, problem.m, problem.kappa, g.points.vectors)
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
