"""`System`: what every kind of problem provides to the solvers and to `Solution`."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.ndimage
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft import memory
from jax_oft.arrays.arguments import spelled_shape
from jax_oft.arrays.derivatives import with_value
from jax_oft.arrays.device import on_accelerator, solves_at_once
from jax_oft.arrays.slabs import Device, DeviceSlabs
from jax_oft.linalg.linear_solve import Algorithm, Iteration, RightHandSides
from jax_oft.linalg.preconditioned import Preconditioner
from jax_oft.linalg.progress import Progress
from jax_oft.model.boundaries import PML, sides_of
from jax_oft.model.damping import damping_factor, is_damped, is_wavenumber
from jax_oft.model.diagnosis.findings import status_of
from jax_oft.model.domain import Domain
from jax_oft.model.grid import Grid, cells_to, samples_of
from jax_oft.model.patches import Windows
from jax_oft.model.problem import Helmholtz, domain_for, state_shape, values_of
from jax_oft.model.sources import (
    Emitters,
    PerFrequency,
    Source,
    Surfaces,
    each_part,
    feeds_of,
    surfaces_of,
    without_wrapper,
)
from jax_oft.model.transducers import surface_points
from jax_oft.transform.low_rank import LowRank

Sources = Array | LowRank | Source
Devices = tuple[Device, ...] | None

# A spectral PML axis holds about this many matrices: its derivative, its eigenvectors and their inverse.
_PML_MATRICES = 8
# On a CPU: Python, JAX and the compiler.
_PROGRAM_BYTES = 2**29
# A frequency's own arrays, such as its factors, take as much memory as this many solves.
_SET_UP_SOLVES = 4
# Its tables, of receivers for example, may take as much as a solve on this many samples.
_SET_UP_SAMPLES = 2**20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """All that is fixed when a solve is compiled, beside the shapes of its arrays."""

    dtype: np.dtype
    # The user's axes of frequencies and of sources, and the count of each.
    batch: tuple[int, ...]
    frequencies: int
    sources: int
    # How many sources and frequencies are in work together, and the first number if the user gave it.
    chunk: int
    frequency_chunk: int
    given_chunk: int | None
    throw: bool
    progress: Progress | None
    # The devices that share the solves, or else those that each hold a slab of the grid.
    devices: Devices
    slabs: DeviceSlabs | None

    @property
    def derivatives_throw(self) -> bool:
        """Compiled code cannot raise from inside a shard, so there a failed adjoint gives NaN."""
        return self.throw and not self.devices and not self.slabs


class Outcome(NamedTuple):
    """What a solver found for each source. The last three are for low rank and for the quadrature."""

    state: PyTree
    status: Array
    residual: Array
    steps: Array
    ranks: Array | None = None
    error: Array | None = None
    tail: Array | None = None


class Equation(NamedTuple):
    """`operator.apply(x) = b` at one frequency, for a batch of sources."""

    operator: PyTree
    sides: RightHandSides
    # Turns the outcome for x into that for the system's state.
    finish: Callable[[Outcome], Outcome] = lambda outcome: outcome
    # If each right-hand side is one point's: the windows that hold them.
    windows: Windows | None = None
    # Where the input is not valid the result is discarded, so a solver does as little as it can.
    valid: Array | bool = True
    # The factors, if they were made beforehand.
    factors: PyTree = None


class DenseSolver(Protocol):
    """A solver that can solve a system on its whole grid."""

    def solve_dense(self, system: "System", equation: Equation) -> Outcome: ...


class IterationCost(NamedTuple):
    """Rough seconds on two CPU cores, as a preconditioner's `Cost` has them."""

    set_up: float
    # For one source.
    step: float
    fewest_steps_per_digit: int


class System(eqx.Module):
    """A problem and its sources, as equations to solve and as fields to read.

    `discretise` makes one for all frequencies, in the frame of its grid. `map_solves` then hands each
    frequency's own to `solve` and to the readers, with a real κ and one axis of sources. The *state* is what
    a system keeps of a solve, from which it reads the field.
    """

    problem: Helmholtz
    # A `PerFrequency` only until the frequencies are taken apart, and None where there are no sources yet.
    g: PyTree
    settings: Settings
    # What NumPy has worked out, so that it is not compiled: for each frequency, and for each source of each.
    tables: PyTree = None
    source_tables: PyTree = None

    # A bound on the complex numbers that a solve in work holds for each sample.
    most_fields: ClassVar[int] = 48

    @property
    def domain(self) -> Domain:
        return domain_for(self.problem)

    # These see all frequencies.

    def check(self) -> None:
        """Refuse sources that this kind of system cannot take."""
        if feeds_of(without_wrapper(self.g)):
            self.require_guide()

    def require_guide(self) -> None:
        """Refuse a `Port`, as a source or as a receiver, unless the system can have one."""
        raise ValueError(
            "A Port needs a 2D grid, and sides that continue its guide: PML() or Absorbing(). It takes "
            "neither FreeSpace nor a Bloch phase."
        )

    @abc.abstractmethod
    def require_basis(self) -> None:
        """Refuse a march, or low rank, unless the Laplacian is diagonal in a product basis."""

    @classmethod
    def frequencies_at_once(cls, problem: Helmholtz, dtype: np.dtype, sources: int) -> int:
        """Count the frequencies, each with so many sources, that should be in work together."""
        samples = math.prod(state_shape(problem))
        set_up = max(_SET_UP_SOLVES * samples + _matrix_entries(problem), _SET_UP_SAMPLES)
        return solves_at_once(sources * samples + set_up, bytes_per_sample=cls.most_fields * dtype.itemsize)

    def input_status(self, *, is_factored: bool) -> Array:
        """Judge the problem's values. With `throw`, compiled code that uses the result gives any warnings."""
        values = values_of(self.problem)
        return status_of(values, may_warn=self.settings.throw)

    def suggested_budget(self, outcome: Outcome) -> Array | None:
        """Give a budget for each solve in low rank, which is larger if the solve failed for want of one."""
        return None

    def for_solving(self) -> Self:
        """Add the tables that a solve can use."""
        return self

    def for_reading(self, points: Array | None, *, with_tables: bool) -> Self:
        """Prepare to read the field, at these points if there are any."""
        return self

    @abc.abstractmethod
    def contains(self, points: PyTree) -> Array | bool:
        """Tell for each point whether a source or a receiver may lie there."""

    def flattened(self) -> Self:
        """Give the sources one axis, after that of the frequencies if they have one."""
        batch = (self.settings.sources,)
        if isinstance(self.g, PerFrequency):
            g = PerFrequency(_with_batch(self.g.g, (self.settings.frequencies, *batch), self.problem.grid))
        else:
            g = _with_batch(self.g, batch, self.problem.grid)
        return dataclasses.replace(self, g=g)

    @abc.abstractmethod
    def working_fields(self, vector_bytes: int, basis_memory: float | None) -> float:
        """Count the fields that a solve adds while it is in work, if each has that many bytes."""

    def footprint(self, solves: int, itemsize: int, basis_memory: float | None = None) -> tuple[float, float]:
        """Estimate the bytes on each device for so many dense solves, and the part of them for matrices.

        `benchmarks.skull` compares that with a CPU's peaks, and `benchmarks.device` with what XLA reserves.
        """
        settings = self.settings
        field = math.prod(state_shape(self.problem)) * itemsize
        in_work = field * min(settings.chunk * settings.frequency_chunk, solves)
        fields = (
            in_work * self.working_fields(in_work, basis_memory)
            + (3 if on_accelerator() else 2) * solves * field
        )
        matrices = itemsize * _PML_MATRICES * _matrix_entries(self.problem) * settings.frequency_chunk
        program = _PROGRAM_BYTES if self.problem.grid.ndim == 3 and not on_accelerator() else 0
        return fields / (settings.slabs.count if settings.slabs else 1) + matrices + program, matrices

    def require_memory(self, solves: int, itemsize: int, basis_memory: float | None = None) -> None:
        """Refuse dense solves that cannot fit."""
        total, matrices = self.footprint(solves, itemsize, basis_memory)
        remedy = (
            'Use a smaller grid, fewer sources at a time, split="grid" on several devices, or in 2D '
            "compression=CrossDEIM()."
        )
        if matrices > total / 2:
            remedy = (
                'Most is for the matrices of a long PML axis: use Absorbing, or in 2D laplacian="compact".'
            )
        shape = spelled_shape(state_shape(self.problem))
        memory.require(
            total, f"A dense solve of {solves} field(s) on {shape} samples", remedy, on_device=True
        )

    # These see one frequency.

    def simplified(self) -> Self:
        """Give the same system with a real κ, and with its transducers as point sources."""
        system = self if self.settings.throw else self._harmless()
        if is_damped(system.problem.kappa):
            system = system.scaled(damping_factor(system.problem.kappa))
        if not isinstance(g := system.g, Source) or not surfaces_of(g):
            return system
        parts = [Emitters(g.points.vectors, g.points.amplitudes)]
        for group in surfaces_of(g):
            # A surface of pressure p₀ is a layer of g with the strength 2ik·p₀/κ².
            points, pressures, _ = surface_points(group, system.problem.grid)
            index = jnp.sqrt(system.medium_at(points) + 0j)
            pressures *= jnp.where(system.is_in_rigid_wall(group, points), 0.5, 1).astype(pressures.dtype)
            parts.append(Emitters(points, pressures * index * (2j / system.problem.kappa)))
        points = jax.tree.map(lambda *x: jnp.concatenate(x, len(g.shape)), *parts)
        return dataclasses.replace(system, g=Source(points, g.waves, feeds_of(g)))

    def is_in_rigid_wall(self, group: Surfaces, points: Array) -> Array:
        """Flag the points of flat transducers that lie in a rigid wall, whose mirror image doubles them."""
        grid = self.problem.grid
        caps = group.caps.vectors
        cells = cells_to(grid, caps[..., : grid.ndim])
        is_set = jnp.zeros(caps.shape[:-1], bool)
        for a, pair in enumerate(sides_of(self.problem.boundary)):
            for side, depth in zip(pair, (cells[..., a], grid.shape[a] - 1 - cells[..., a]), strict=True):
                if not side.vanishes:
                    is_set |= (depth < 0.01) & (abs(caps[..., grid.ndim + a]) > 0.9999) & (caps[..., -1] == 0)
        return jnp.repeat(is_set, points.shape[-2] // caps.shape[-2], -1)

    def _harmless(self) -> Self:
        """Put 1 for each value that the status refuses anyway, so that a masked result passes on no NaN."""

        def mended(x: Array, is_right: Callable[[Array], Array] = jnp.isfinite) -> Array:
            return with_value(x, jnp.where(is_right(x), x, 1)) if eqx.is_inexact_array(x) else x

        problem, g = jax.tree.map(mended, (self.problem, self.g))
        problem = eqx.tree_at(lambda p: p.kappa, problem, mended(problem.kappa, is_wavenumber))
        if problem.density is not None:
            problem = eqx.tree_at(lambda p: p.density, problem, mended(problem.density, lambda x: x.real > 0))
        return dataclasses.replace(self, problem=problem, g=g)

    def scaled(self, factor: Array) -> Self:
        """Multiply the equation by (κ/|κ|)², which leaves |κ| in the place of κ."""
        real = jnp.abs(self.problem.kappa), _times(self.problem.m, factor)
        problem = eqx.tree_at(lambda p: (p.kappa, p.m), self.problem, real)
        return dataclasses.replace(
            self, problem=problem, g=None if self.g is None else _times(self.g, factor)
        )

    def medium_at(self, points: Array) -> Array:
        """Interpolate m linearly. Beyond the grid it is the edge's."""
        grid = self.problem.grid
        m = self.problem.m
        cells = cells_to(grid, points)
        if isinstance(m, LowRank):
            nearest = jnp.clip(jnp.rint(cells), 0, np.array(grid.shape) - 1).astype(np.int32)
            return jnp.sum(m.left[nearest[..., 0]] * m.right[nearest[..., 1]], -1)
        if not m.ndim:
            return m
        return jax.scipy.ndimage.map_coordinates(m, list(jnp.moveaxis(cells, -1, 0)), order=1, mode="nearest")

    def by_operator(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Adapt a function for `map_solves`, where the sources of a frequency do not share one operator."""
        return function

    @abc.abstractmethod
    def operator(self) -> PyTree:
        """Give the `LinearOperator` of the equation."""

    @abc.abstractmethod
    def equation(self, initial: Array | None) -> Equation:
        """Give the equation for the sources. `initial` is an earlier state to start from."""

    def solve(self, initial: Array | None, factors: PyTree, *, solver: DenseSolver, valid: Array) -> Outcome:
        equation = self.equation(initial)._replace(valid=valid, factors=factors)
        return equation.finish(solver.solve_dense(self, equation))

    @abc.abstractmethod
    def iteration(self, operator: PyTree, rtol: float, basis_memory: float | None) -> Iteration | None:
        """Give the iteration that suits the operator, or None if only the factors can solve."""

    @abc.abstractmethod
    def iteration_cost(self) -> IterationCost: ...

    def first_guess(self, equation: Equation) -> Array | None:
        """Give the unknowns that an iteration should start from."""
        return equation.sides.initial

    @abc.abstractmethod
    def factors(self, rtol: float | None = None) -> Preconditioner | None:
        """Give the factors, or None if there are none.

        They precondition the operator. With an `rtol` to reach, they are exact for its `scheme`.
        """

    def scheme(self, operator: PyTree) -> PyTree:
        """Give the nine-point `Scheme` that is the operator itself, or None if there is none."""
        return None

    def judging(self, algorithm: Algorithm) -> Algorithm:
        """Add to an algorithm with the factors what this system knows of why it may fail."""
        return algorithm

    @abc.abstractmethod
    def dense(self, state: PyTree, *, scattered: bool = False) -> Array:
        """Read the field on the grid."""

    @abc.abstractmethod
    def at(self, state: PyTree, points: Array, *, scattered: bool = False) -> Array:
        """Read the field at points of the shape (count, d)."""

    def on_coarser(self, state: PyTree, *, grid: Grid, scattered: bool) -> Array:
        """Read the field on the grid that `estimate_error` has refined to this one's."""
        points = samples_of(grid, jnp).reshape(-1, grid.ndim)
        return self.at(state, points, scattered=scattered).reshape(-1, *grid.shape)

    def guide(self) -> PyTree:
        """Give the `Guide` that ports need. It is called only once `require_guide` has passed."""
        raise NotImplementedError

    def at_ports(self, state: PyTree, *, ports: Source, scattered: bool) -> Array:
        """Read the amplitudes of guided modes. It is called only once `require_guide` has passed."""
        raise NotImplementedError

    def far_field(self, state: PyTree, directions: Array) -> Array:
        raise ValueError("Only FreeSpace has a far field. For periodic layers, use diffraction(orders).")

    def diffraction(self, state: PyTree, *, orders: Array) -> Array:
        """Read the shares of the power, with the axes (sources, reflected or transmitted, orders)."""
        raise ValueError(
            "diffraction needs one PlaneWave in each solve, with Periodic on every axis but the last."
        )


def _matrix_entries(problem: Helmholtz) -> int:
    """Count the entries of one matrix for each spectral PML axis."""
    axes = [] if problem.laplacian in ("compact", "elements") else domain_for(problem).axes
    return sum(axis.total**2 for axis in axes if axis.layer is PML)


def _with_batch(g: Sources, batch: tuple[int, ...], grid: Grid) -> PyTree:
    if isinstance(g, Source):
        return each_part(g, lambda part: part.reshape(batch))
    if isinstance(g, LowRank):
        return jax.tree.map(lambda x: x[None], g)
    return g.reshape(*batch, *grid.shape)


def _times(x: Sources, factor: Array) -> Sources:
    """Multiply sources by a factor.

    Plane waves, transducers and ports give a field rather than a g, and so stay as they are.
    """
    if isinstance(x, Source):
        return eqx.tree_at(lambda g: g.points.amplitudes, x, x.points.amplitudes * factor)
    return eqx.tree_at(lambda x: x.left, x, x.left * factor) if isinstance(x, LowRank) else x * factor
