"""The steps of a solve: check the arguments, pick a route, run it compiled, and report."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from jax_oft.arrays.arguments import as_count, as_inexact
from jax_oft.arrays.arithmetic import is_finite
from jax_oft.arrays.batching import even_chunk
from jax_oft.arrays.constants import is_traced, opaque, to_host, under_jit
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.slabs import Device, freely_sharded
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.methods.precision import working_dtype
from jax_oft.operators.checks import (
    inspect,
    status_with_warnings,
    warn_of_buried_sources,
)
from jax_oft.operators.damping import is_damped
from jax_oft.operators.layered.cautions import warnings_of_plane_waves
from jax_oft.operators.problem import Helmholtz, domain_for, setting_of
from jax_oft.operators.tabulated import tabulated_incident, tabulated_radiation
from jax_oft.solvers.choice import choose_route
from jax_oft.solvers.footprint import operators_at_once, require_memory, sources_at_once
from jax_oft.solvers.frame import local_problem, local_source
from jax_oft.solvers.low_rank.route import LowRankRoute
from jax_oft.solvers.point_sets import for_route, span_of_sources
from jax_oft.solvers.routes.layered import LayeredRoute
from jax_oft.solvers.routes.route import Given, Route, Sources
from jax_oft.solvers.sharding import (
    Devices,
    as_devices,
    gathered,
    map_solves,
    slabs_for,
    stored_shape,
    without_spare_rows,
)
from jax_oft.solvers.solution import Record, Solution, record_of
from jax_oft.space.boundaries import FreeSpace, axes_without_phase
from jax_oft.space.grid import slabs_of
from jax_oft.space.interpolation import within
from jax_oft.space.sources import PerFrequency, Source, each_part, groups_of, has_plane_waves, without_wrapper
from jax_oft.space.transducers import positions_of
from jax_oft.status import AccuracyWarning, SolveError, Status, first_failure, is_bad_input, raise_when_run

# A quadrature that is cut off with more than this share of the answer to come gets a warning.
_WARNING_TAIL = 0.01


class WarmStart(NamedTuple):
    """The part of a solution that another solve starts from."""

    state: Array

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(record_of(solution).outcome.state)


def _source(
    problem: Helmholtz, g: ArrayLike | LowRank | Source | PerFrequency
) -> tuple[Sources, tuple[int, ...]]:
    """The source, checked, and its batch shape.

    One for each frequency loses its wrapper, and that axis of the batch.
    """
    grid = problem.grid
    if isinstance(g, PerFrequency):
        g, batch = _source(problem, g.g)
        if not batch or batch[:1] != problem.kappa.shape:
            raise ValueError(
                f"PerFrequency needs a vector kappa, and a first axis of its length. kappa has the shape "
                f"{problem.kappa.shape}, and the batch of sources {batch}."
            )
        return g, batch[1:]
    if isinstance(g, Source):
        if (ndim := g.points.vectors.shape[-1]) != grid.ndim:
            raise ValueError(
                f"g has positions or directions with {ndim} coordinates, but the grid is {grid.ndim}D."
            )
        return g, g.shape
    g = g if isinstance(g, LowRank) else freely_sharded(as_inexact(g, "g"))
    if g.shape[-grid.ndim :] != grid.shape or 0 in g.shape:
        raise ValueError(f"g must have the grid's shape {grid.shape}, after any batch axes, not {g.shape}.")
    return g, g.shape[: -grid.ndim]


def settings_for(
    problem: Helmholtz,
    g: Sources | None,
    *,
    sources: int,
    chunk: int | None = None,
    throw: bool = False,
    progress: Progress | None = None,
) -> Settings:
    if not isinstance(progress, Progress | None):
        raise TypeError(f"progress must be Progress(...) or None, not {progress!r:.60}.")
    given = None if chunk is None else as_count(chunk, "chunk")
    dtype = working_dtype(problem, g)
    # Between periodic sides, each plane wave has its own Bloch phase, and so its own operator.
    operators = sources if has_plane_waves(g) and axes_without_phase(problem.boundary) else 1
    frequency_chunk = min(
        operators_at_once(problem, dtype, sources=sources, each=operators), problem.kappa.size
    )
    return Settings(
        dtype=dtype,
        sources=sources,
        frequencies=problem.kappa.size,
        chunk=1 if slabs_of(problem.grid) else even_chunk(sources, given or sources_at_once(problem, dtype)),
        given_chunk=given,
        throw=throw,
        progress=progress,
        span=span_of_sources(problem, g),
        frequency_chunk=1 if given or slabs_of(problem.grid) else frequency_chunk,
    )


def _flat(g: PyTree, problem: Helmholtz, *batch: int) -> PyTree:
    """With one axis for the sources."""
    if isinstance(g, PerFrequency):
        return PerFrequency(_flat(g.g, problem, problem.kappa.size, *batch))
    if isinstance(g, Source):
        return each_part(g, lambda part: part.reshape(batch))
    if isinstance(g, LowRank):
        return jax.tree.map(lambda x: x[None], g)
    return g.reshape(*batch, *problem.grid.shape)


def _tabulated(problem: Helmholtz, g: Sources | PerFrequency, settings: Settings) -> Given:
    """What NumPy can work out beforehand, so that it is not compiled."""
    incident = None
    as_given = problem.density is None and not is_damped(problem.kappa)
    if isinstance(g, Source) and not is_traced(g) and as_given and not groups_of(g):
        flat = _flat(to_host(g), problem, settings.sources)
        assert isinstance(flat, Source)
        incident = tabulated_incident(problem, flat, settings.dtype)
    return Given(incident=incident, radiation=tabulated_radiation(problem, settings.dtype))


def _status(problem: Helmholtz, g: PyTree, outcome: Outcome, of_problem: Array) -> Array:
    """Bad input comes before whatever the method made of it."""

    def all_finite(tree: PyTree, leading: int) -> Array:
        return functools.reduce(operator.and_, [is_finite(x, leading) for x in jax.tree.leaves(tree)])

    outside, leading, g = False, 1 + isinstance(g, PerFrequency), without_wrapper(g)
    if isinstance(g, Source) and not isinstance(problem.boundary, FreeSpace):
        outside = ~within(domain_for(problem), positions_of(g, problem.grid)).all(-1)
    return first_failure(
        (of_problem != 0, of_problem),
        (~all_finite(g, leading), Status.nonfinite_source),
        (outside, Status.outside),
        ((outcome.status == 0) & ~all_finite(outcome.state, 2), Status.overflow),
        otherwise=outcome.status,
    )


@eqx.filter_jit
def _run(
    route: Route,
    problem: Helmholtz,
    g: Sources | PerFrequency,
    given: Given,
    *,
    input_status: Array,
    devices: Devices,
    raise_for: tuple[int, ...] | None,
) -> tuple[Sources | PerFrequency, Outcome]:
    """`raise_for` is the user's axes of the solves, if a failure should raise from within."""
    problem, g, given = jax.tree.map(opaque, (problem, g, given))
    g, slabs = _flat(g, problem, route.settings.sources), slabs_of(problem.grid)
    given = given._replace(
        initial=None if given.initial is None else without_spare_rows(given.initial, problem)
    )

    def run(problem: Helmholtz, g: Sources, by_solve: Given, by_frequency: Given) -> Outcome:
        own = by_frequency._replace(initial=by_solve.initial, incident=by_solve.incident)
        return route.run(*for_route(problem, g, throw=route.settings.throw), own, valid=input_status == 0)

    outcome = map_solves(
        run,
        problem,
        by_source=g,
        by_solve=Given(initial=given.initial, incident=given.incident),
        by_frequency=Given(radiation=given.radiation, factors=given.factors),
        devices=devices,
        chunk=route.settings.frequency_chunk,
    )
    figures = gathered(
        outcome._replace(state=None, status=_status(problem, g, outcome, input_status)), devices
    )
    state = outcome.state
    if slabs is not None:
        figures = jax.tree.map(lambda x: slabs.placed(x, None), figures)
        state = slabs.placed(slabs.filled(state, 2), 2)
    if raise_for is not None:
        figures = raise_when_run(figures, figures.status, shape=raise_for)
    return g, figures._replace(state=state)


def run_method(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source | PerFrequency,
    method: Method,
    compression: CrossDEIM | None = None,
    *,
    throw: bool,
    progress: Progress | None,
    chunk: int | None,
    devices: Sequence[Device] | Mesh | None,
    split: str = "sources",
    initial: Solution | WarmStart | None = None,
    factors: PyTree = None,
) -> Solution:
    """With the arguments of `solve`, and each frequency's `factors` if they were made beforehand."""
    if not isinstance(problem, Helmholtz):
        raise TypeError(f"problem must be a Helmholtz, not {problem!r:.60}.")
    (sources, batch), devices = _source(problem, g), as_devices(devices)
    slabs = slabs_for(split, devices, problem, sources, method, compression)
    local, sources = local_problem(problem, slabs), local_source(problem, sources)
    # Compiled code cannot raise from inside a shard, so there a failed adjoint gives NaN.
    settings = settings_for(
        local, sources, sources=math.prod(batch), chunk=chunk, throw=throw and not devices, progress=progress
    )
    route, devices = choose_route(local, sources, method, compression, settings), None if slabs else devices
    inputs, solves = (local, sources, method, initial, factors), (settings.frequencies, settings.sources)
    # Under grad alone the values are known, so a solve raises as it does outside.
    staged = under_jit() or is_traced(frozen(inputs))
    if compression is None:
        on_each_device = math.ceil(math.prod(solves) / len(devices or [None]))
        require_memory(
            local,
            on_each_device,
            settings.dtype.itemsize,
            chunk=min(settings.chunk, on_each_device),
            frequency_chunk=min(settings.frequency_chunk, math.ceil(on_each_device / settings.chunk)),
            basis_memory=method.basis_memory,
        )
    elif compression.grow and (staged or is_traced(inputs)):
        raise TypeError(
            "grow=True changes shapes, so it cannot be traced. Find the budget outside jit and grad."
        )

    start = _warm_start(initial, route, (*solves, *stored_shape(local)))
    wrapped, axes = (
        PerFrequency(sources) if isinstance(g, PerFrequency) else sources,
        local.kappa.shape + batch,
    )
    given = _tabulated(local, wrapped, settings)._replace(initial=start, factors=factors)
    status = status_with_warnings(setting_of(local)) if throw else inspect(setting_of(local)).status
    if isinstance(route, LayeredRoute):
        assert isinstance(sources, Source)
        if factors is not None and axes_without_phase(local.boundary):
            raise ValueError(
                "These factors have no Bloch phase. Factor with the plane wave's own Periodic(wavenumber)."
            )
        status += warnings_of_plane_waves(setting_of(local), sources.waves.vectors, status, under_trace=throw)
    while True:
        flat, outcome = _run(
            route,
            local,
            wrapped,
            given,
            input_status=status,
            devices=devices,
            raise_for=axes if throw and staged else None,
        )
        solution = Solution(problem, Record(flat, route, outcome, axes, devices, throw, slabs))
        budget = int(np.max(np.asarray(solution.suggested_budget))) if compression and compression.grow else 0
        if compression is None or budget <= compression.budget:
            break
        compression = dataclasses.replace(compression, budget=budget)
        route = dataclasses.replace(route, compression=compression)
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
