"""The steps of a solve: check the arguments, discretise, run the compiled program, and report."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from jax_oft.arrays.arithmetic import is_finite
from jax_oft.arrays.callbacks import interruptible
from jax_oft.arrays.constants import is_traced, opaque, under_jit
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.slabs import Device
from jax_oft.linalg.progress import Progress
from jax_oft.model.boundaries import bloch_wavenumbers
from jax_oft.model.diagnosis.sources import warn_of_buried_sources
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import (
    PerFrequency,
    Source,
    feeds_of,
    has_plane_waves,
    is_plane_waves,
    without_wrapper,
)
from jax_oft.model.transducers import positions_of
from jax_oft.solvers.low_rank.system import LowRankSystem
from jax_oft.solvers.sharding import (
    as_devices,
    gathered,
    map_solves,
    slabs_for,
    stored_shape,
    without_spare_rows,
)
from jax_oft.solvers.solution import Solution, outcome_of, system_of
from jax_oft.solvers.solver import Solver
from jax_oft.status import AccuracyWarning, SolveError, Status, first_failure, is_bad_input, raise_when_run
from jax_oft.systems.bounded.system import BoundedSystem
from jax_oft.systems.discretise import discretise
from jax_oft.systems.system import Outcome, System
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM

# A quadrature that is cut off with more than this share of the answer to come gets a warning.
_WARNING_TAIL = 0.01


class WarmStart(NamedTuple):
    """The part of a solution that another solve starts from."""

    state: Array

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(outcome_of(solution).state)


def _status(system: System, outcome: Outcome, of_problem: Array) -> Array:
    """Give each solve its status.

    Bad input comes before whatever the solver made of it.
    """

    def all_finite(tree: PyTree, leading: int) -> Array:
        return functools.reduce(operator.and_, [is_finite(x, leading) for x in jax.tree.leaves(tree)])

    g = without_wrapper(system.g)
    outside = False
    if isinstance(g, Source) and not is_plane_waves(g):
        outside = ~jnp.all(system.contains(positions_of(g, system.problem.grid)), -1)
    return first_failure(
        (of_problem != 0, of_problem),
        (~all_finite(g, 2 if isinstance(system.g, PerFrequency) else 1), Status.nonfinite_source),
        (outside, Status.outside),
        ((outcome.status == 0) & ~all_finite(outcome.state, 2), Status.overflow),
        otherwise=outcome.status,
    )


@eqx.filter_jit
def _solve_compiled(
    system: System,
    solver: Solver,
    initial: Array | None,
    factors: PyTree,
    *,
    input_status: Array,
    raises: bool,
) -> tuple[PyTree, Outcome]:
    """Give the sources with one axis, and the outcome. With `raises`, a failure raises from within."""
    system, initial, factors = jax.tree.map(opaque, (system, initial, factors))
    system = system.flattened()
    settings = system.settings
    if initial is not None:
        initial = without_spare_rows(initial, system.problem)
    solve = functools.partial(type(system).solve, solver=solver, valid=input_status == 0)
    outcome = map_solves(solve, system, initial, factors)
    state = outcome.state
    figures = gathered(
        outcome._replace(state=None, status=_status(system, outcome, input_status)), settings.devices
    )
    if slabs := settings.slabs:
        figures = jax.tree.map(lambda x: slabs.placed(x, None), figures)
        state = slabs.placed(slabs.filled(state, 2), 2)
    if raises:
        budget = system.suggested_budget(figures)
        figures = raise_when_run(figures, figures.status, shape=settings.batch, budget=budget)
    return system.g, figures._replace(state=state)


def _check(system: System, solver: Solver, compression: CrossDEIM | None) -> None:
    if not isinstance(compression, CrossDEIM | None):
        raise TypeError(f"compression must be CrossDEIM(...) or None, not {compression!r:.60}.")
    solver.check(system, compression)
    system.check()
    g = without_wrapper(system.g)
    needs_whole_lines = has_plane_waves(g) or feeds_of(g) or bloch_wavenumbers(system.problem.boundary)
    if needs_whole_lines and isinstance(system, BoundedSystem) and (compression or system.settings.slabs):
        raise ValueError(
            'Plane waves on layers, ports and Bloch phases take neither compression nor split="grid". '
            "Leave that out."
        )


@interruptible()
def run_solver(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source | PerFrequency,
    solver: Solver,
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
    """Do the work of `solve` and `apply`, with each frequency's `factors` if they were made beforehand."""
    if not isinstance(problem, Helmholtz):
        raise TypeError(f"problem must be a Helmholtz, not {problem!r:.60}.")
    if g is None:
        raise TypeError("g must be an array, a LowRank or a source such as PointSource, not None.")
    devices = as_devices(devices)
    slabs = slabs_for(split, devices, problem, g, solver, compression)
    system = discretise(problem, g, chunk=chunk, throw=throw, progress=progress, devices=devices, slabs=slabs)
    _check(system, solver, compression)
    settings = system.settings
    # Under grad alone the values are known, so a solve raises as it does outside.
    inputs = system, solver, initial, factors
    is_staged = under_jit() or is_traced(stop_gradient(inputs))
    if compression is None:
        on_each_device = math.ceil(math.prod(settings.batch) / len(settings.devices or [None]))
        system.require_memory(on_each_device, settings.dtype.itemsize, solver.basis_memory)
    else:
        system = LowRankSystem.of(system, solver, compression)
        if compression.grow and (is_staged or is_traced(inputs)):
            raise TypeError(
                "grow=True changes shapes, so it cannot be traced. Find the budget outside jit and grad."
            )

    start = _warm_start(initial, system, solver)
    system = system.for_solving()
    status = system.input_status(is_factored=factors is not None)
    while True:
        flat, outcome = _solve_compiled(
            system, solver, start, factors, input_status=status, raises=throw and is_staged
        )
        kept = dataclasses.replace(system, problem=None, g=flat, tables=None, source_tables=None)
        solution = Solution(problem, kept, outcome)
        budget = int(np.max(np.asarray(solution.suggested_budget))) if compression and compression.grow else 0
        if compression is None or budget <= compression.budget:
            break
        compression = dataclasses.replace(compression, budget=budget)
        system = LowRankSystem.of(system, solver, compression)
    if (
        isinstance(source := without_wrapper(system.g), Source)
        and not under_jit()
        and problem.laplacian != "elements"
    ):
        warn_of_buried_sources(system.problem.grid, problem.m, problem.kappa, source)
    if throw and not is_staged:
        _report(stop_gradient(solution))
    return solution


def _warm_start(initial: Solution | WarmStart | None, system: System, solver: Solver) -> Array | None:
    if initial is None:
        return None
    if isinstance(system, LowRankSystem) or not solver.is_exact:
        raise ValueError("initial serves only Direct and the dense Resolvent. Leave it out.")
    if isinstance(initial, Solution) and type(system_of(initial)) is type(system):
        initial = WarmStart.of(initial)
    settings = system.settings
    shape = (settings.frequencies, settings.sources, *stored_shape(system.problem))
    if not isinstance(initial, WarmStart) or initial.state.shape != shape:
        raise ValueError(
            "initial must be a dense Solution with the same grid, boundary and numbers of sources and kappas."
        )
    return initial.state.astype(settings.dtype)


def _report(solution: Solution) -> None:
    status = np.asarray(outcome_of(solution).status)
    tail = outcome_of(solution).tail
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
