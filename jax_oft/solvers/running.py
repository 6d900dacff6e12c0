"""The steps of a solve: check the arguments, pick a route, run it compiled, and report."""

import dataclasses
import functools
import math
import operator
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jax_oft.arrays.arguments import as_count, as_inexact
from jax_oft.arrays.arithmetic import is_finite
from jax_oft.arrays.constants import is_traced, opaque, to_host, under_jit
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.slabs import freely_sharded
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.methods.precision import working_dtype
from jax_oft.operators.checks import inspect, status_with_warnings, warn_of_buried_sources
from jax_oft.operators.factored import Factored
from jax_oft.operators.problem import Helmholtz, domain_for, setting_of
from jax_oft.operators.tabulated import tabulated_incident, tabulated_radiation
from jax_oft.solvers.choice import choose_route
from jax_oft.solvers.footprint import require_memory
from jax_oft.solvers.frame import local_problem, local_source
from jax_oft.solvers.low_rank.route import LowRankRoute
from jax_oft.solvers.point_sets import as_point_sources, span_of_sources
from jax_oft.solvers.route import Given, Route, Sources
from jax_oft.solvers.sharding import (
    Devices,
    gathered,
    map_solves,
    slabs_for,
    stored_shape,
    without_spare_rows,
)
from jax_oft.solvers.solution import Record, Solution, record_of
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.grid import slabs_of
from jax_oft.space.interpolation import within
from jax_oft.space.sources import Source, each_part, surfaces_of
from jax_oft.space.transducers import positions_of
from jax_oft.status import AccuracyWarning, SolveError, Status, first_failure, is_bad_input, raise_when_run

# Sources are solved together up to this many samples in all: on a CPU, what stays in cache.
_CHUNK_SAMPLES = {"cpu": 2**15, "other": 2**24}
# A quadrature that is cut off with more than this share of the answer to come gets a warning.
_WARNING_TAIL = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that `solve`, `apply` and `Factors.solve` share."""

    compression: CrossDEIM | None = None
    throw: bool = True
    progress: Progress | None = None
    chunk: int | None = None
    devices: Devices = None
    split: str = "sources"


class WarmStart(NamedTuple):
    """The part of a solution that another solve starts from."""

    state: Array

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(record_of(solution).outcome.state)


def _source(problem: Helmholtz, g: ArrayLike | LowRank | Source) -> tuple[Sources, tuple[int, ...]]:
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
    g = g if isinstance(g, LowRank) else freely_sharded(as_inexact(g, "g"))
    if g.shape[-grid.ndim :] != grid.shape or 0 in g.shape:
        raise ValueError(f"g must have the grid's shape {grid.shape}, after any batch axes, not {g.shape}.")
    return g, g.shape[: -grid.ndim]


def settings_for(problem: Helmholtz, dtype: np.dtype, sources: int, options: Options) -> Settings:
    given = None if options.chunk is None else as_count(options.chunk, "chunk")
    samples = _CHUNK_SAMPLES["cpu" if jax.default_backend() == "cpu" else "other"]
    return Settings(
        dtype=dtype,
        sources=sources,
        frequencies=problem.kappa.size,
        chunk=1
        if slabs_of(problem.grid)
        else min(given or max(samples // math.prod(domain_for(problem).shape), 1), sources),
        given_chunk=given,
        # Compiled code cannot raise from inside a shard, so there a failed adjoint gives NaN.
        throw=options.throw and options.devices is None,
        progress=options.progress,
    )


def _flat(g: Sources, problem: Helmholtz, count: int) -> Sources:
    """With one batch axis."""
    if isinstance(g, Source):
        return each_part(g, lambda part: part.reshape((count,)))
    if isinstance(g, LowRank):
        return jax.tree.map(lambda x: x[None], g)
    return g.reshape(count, *problem.grid.shape)


def _tabulated(problem: Helmholtz, g: Sources, settings: Settings) -> Given:
    """What NumPy can work out beforehand, so that it is not compiled."""
    incident = None
    if isinstance(g, Source) and not is_traced(g) and problem.density is None and not surfaces_of(g):
        flat = _flat(to_host(g), problem, settings.sources)
        assert isinstance(flat, Source)
        incident = tabulated_incident(problem, flat, settings.dtype)
    return Given(incident=incident, radiation=tabulated_radiation(problem, settings.dtype))


def _status(problem: Helmholtz, g: Sources, outcome: Outcome, of_problem: Array) -> Array:
    """Bad input comes before whatever the method made of it."""

    def all_finite(tree: PyTree, leading: int) -> Array:
        return functools.reduce(operator.and_, [is_finite(x, leading) for x in jax.tree.leaves(tree)])

    outside = False
    if isinstance(g, Source) and not isinstance(problem.boundary, FreeSpace):
        outside = ~within(domain_for(problem), positions_of(g, problem.grid)).all(-1)
    return first_failure(
        (of_problem != 0, of_problem),
        (~all_finite(g, 1), Status.nonfinite_source),
        (outside, Status.outside),
        ((outcome.status == 0) & ~all_finite(outcome.state, 2), Status.overflow),
        otherwise=outcome.status,
    )


@eqx.filter_jit
def _run(
    route: Route,
    problem: Helmholtz,
    g: Sources,
    given: Given,
    *,
    factored: Factored | None,
    input_status: Array,
    devices: Devices,
    throw: bool,
) -> tuple[Sources, Outcome]:
    problem, g, given = jax.tree.map(opaque, (problem, g, given))
    g, slabs = _flat(g, problem, route.settings.sources), slabs_of(problem.grid)
    given = given._replace(
        initial=None if given.initial is None else without_spare_rows(given.initial, problem)
    )

    def run(problem: Helmholtz, g: Sources, by_solve: PyTree, by_frequency: PyTree) -> Outcome:
        (initial, incident), (radiation, factored) = by_solve, by_frequency
        ready = dataclasses.replace(route, settings=dataclasses.replace(route.settings, factored=factored))
        points = as_point_sources(problem, g)
        return ready.run(problem, points, Given(initial, incident, radiation), valid=input_status == 0)

    outcome = map_solves(
        run,
        problem,
        by_source=g,
        by_solve=(given.initial, given.incident),
        by_frequency=(given.radiation, factored),
        devices=devices,
    )
    figures = gathered(
        outcome._replace(state=None, status=_status(problem, g, outcome, input_status)), devices
    )
    state = outcome.state
    if slabs is not None:
        figures = jax.tree.map(lambda x: slabs.placed(x, None), figures)
        state = slabs.placed(slabs.filled(state, 2), 2)
    return g, (raise_when_run(figures, figures.status) if throw else figures)._replace(state=state)


def run_method(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source,
    method: Method,
    options: Options,
    *,
    initial: Solution | WarmStart | None = None,
    factored: Factored | None = None,
) -> Solution:
    if not isinstance(problem, Helmholtz):
        raise TypeError(f"problem must be a Helmholtz, not {problem!r:.60}.")
    if not isinstance(options.progress, Progress | None):
        raise TypeError(f"progress must be Progress(...) or None, not {options.progress!r:.60}.")
    sources, batch = _source(problem, g)
    compression, throw = options.compression, options.throw
    slabs = slabs_for(options.split, options.devices, problem, sources, method, compression)
    devices = options.devices if slabs is None else None
    local, sources = local_problem(problem, slabs), local_source(problem, sources)
    method.check_sources(sources)
    settings = settings_for(local, working_dtype(local, sources), math.prod(batch), options)
    settings = dataclasses.replace(settings, span=span_of_sources(local, sources))
    inputs = local, sources, method, initial, factored
    # Under grad alone the values are known, so a solve may stop and raise as it does outside.
    staged = under_jit() or is_traced(frozen(inputs))
    route = choose_route(local, method, compression, dataclasses.replace(settings, eager=not staged))
    solves = (settings.frequencies, settings.sources)
    if compression is None:
        on_each_device = math.ceil(math.prod(solves) / len(devices or [None]))
        require_memory(local, on_each_device, settings.dtype.itemsize, method.basis_memory)
    elif compression.grow and (staged or is_traced(inputs)):
        raise TypeError(
            "grow=True changes shapes, so it cannot be traced. Find the budget outside jit and grad."
        )
    start = _warm_start(initial, route, (*solves, *stored_shape(local)))
    given = _tabulated(local, sources, settings)._replace(initial=start)
    status = status_with_warnings(setting_of(local)) if throw else inspect(setting_of(local)).status
    run = functools.partial(_run, problem=local, g=sources, given=given, input_status=status, devices=devices)
    flat, outcome = run(route, factored=factored, throw=throw and staged)
    if outcome.stopped is not None and np.any(np.asarray(outcome.stopped)):
        route, spent = choose_route(local, method.after_stopping(), None, route.settings), outcome.steps
        flat, outcome = run(route, factored=None, throw=False)
        outcome = outcome._replace(steps=outcome.steps + spent)
    record = Record(
        flat, route, outcome._replace(stopped=None), local.kappa.shape + batch, devices, throw, slabs
    )
    solution = Solution(problem, record)

    if compression is not None and compression.grow:
        budget = int(np.max(np.asarray(solution.suggested_budget)))
        if budget > compression.budget:
            larger = dataclasses.replace(options, compression=dataclasses.replace(compression, budget=budget))
            return run_method(problem, g, method, larger, initial=initial)
    if isinstance(sources, Source) and not under_jit():
        warn_of_buried_sources(local.grid, local.m, local.kappa, sources)
    if throw and not staged:
        _report(frozen(solution))
    return solution


def _warm_start(initial: Solution | WarmStart | None, route: Route, shape: tuple[int, ...]) -> Array | None:
    if initial is None:
        return None
    if isinstance(route, LowRankRoute) or not route.method.restarts:
        raise ValueError("initial serves only Direct and the dense Resolvent. Leave it out.")
    if isinstance(initial, Solution) and type(record_of(initial).route) is type(route):
        initial = WarmStart.of(initial)
    if not isinstance(initial, WarmStart) or initial.state.shape != shape:
        raise ValueError(
            "initial must be a dense Solution with the same grid, boundary and numbers of sources and kappas."
        )
    return initial.state.astype(route.settings.dtype)


def _report(solution: Solution) -> None:
    status, tail = np.asarray(record_of(solution).outcome.status), record_of(solution).outcome.tail
    if np.any(is_bad_input(status)):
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
