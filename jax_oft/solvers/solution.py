"""The result of a solve."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from jax_oft import memory
from jax_oft.arrays.arguments import Numbers
from jax_oft.arrays.constants import is_traced, opaque, to_device, to_host
from jax_oft.arrays.derivatives import forbid_derivative, frozen, nan_where
from jax_oft.arrays.slabs import DeviceSlabs
from jax_oft.lowrank.cross import suggested_budget
from jax_oft.lowrank.factors import NO_DERIVATIVE
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.method import Outcome
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.operators.radiation import may_need_box
from jax_oft.operators.tabulated import tabulated_radiation, tabulated_receivers
from jax_oft.solvers.frame import local_points, local_problem, require_near_origin
from jax_oft.solvers.low_rank.derivatives import cropped
from jax_oft.solvers.low_rank.route import LowRankRoute
from jax_oft.solvers.point_sets import for_route, span_of
from jax_oft.solvers.routes.bounded import BoundedRoute, require_guide
from jax_oft.solvers.routes.free_space import FreeSpaceRoute
from jax_oft.solvers.routes.layered import LayeredRoute
from jax_oft.solvers.routes.route import Given, Route, Sources
from jax_oft.solvers.sharding import Devices, gathered, in_slabs, map_solves, without_spare_rows
from jax_oft.space.grid import as_points, rounding_of
from jax_oft.space.interpolation import within
from jax_oft.space.sources import (
    PerFrequency,
    Source,
    feeds_of,
    groups_of,
    has_plane_waves,
    is_plane_waves,
    unit_vectors,
    without_wrapper,
)
from jax_oft.status import Status, first_failure, is_bad_input, raise_when_run

Reader = Callable[..., Array]


class Record(eqx.Module):
    """What a solve keeps so that its field can be read. Users do not see it."""

    # With one batch axis.
    g: Sources | PerFrequency
    route: Route
    # Its arrays have the leading axes (frequencies, sources), after any that `vmap` added.
    outcome: Outcome
    # The user's axes of frequencies and sources.
    batch: tuple[int, ...] = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    slabs: DeviceSlabs | None = eqx.field(static=True, default=None)

    @property
    def mapped(self) -> tuple[int, ...]:
        """The axes that `vmap` added."""
        return self.outcome.status.shape[:-2]

    def shaped(self, x: Array) -> Array:
        """With the user's axes in place of (frequencies, sources)."""
        shape = self.mapped + self.batch + x.shape[len(self.mapped) + 2 :]
        return x.reshape(shape)


class Solution(eqx.Module):
    """A field, and how its solve went. Results have the axes (frequencies, *sources), where there are any.

    After a failure with `throw=False` the field is the best that was reached, or NaN for bad input, and
    its derivatives are NaN, unless it is masked out of the result.
    """

    problem: Helmholtz
    _record: Record

    @property
    def status(self) -> Array:
        """A `Status` code for each solve."""
        return self._record.shaped(self._record.outcome.status)

    @property
    def converged(self) -> Array:
        return self.status == Status.success.value

    @property
    def residual(self) -> Array:
        """`‖Av - g‖/‖g‖`. The manual's page on errors says what stands in where that has no meaning."""
        return self._record.shaped(self._record.outcome.residual)

    @property
    def steps(self) -> Array:
        """Applications of the operator, or time steps."""
        return self._record.shaped(self._record.outcome.steps)

    @property
    def ranks(self) -> Array | None:
        """The rank after each step, along the last axis, or None if dense. Under jit, zeros fill it up."""
        if (ranks := self._record.outcome.ranks) is None:
            return None
        return self._record.shaped(
            ranks if is_traced(ranks) else ranks[..., : max(np.max(self._record.outcome.steps), 1)]
        )

    @property
    def error(self) -> Array | None:
        """An estimate of the relative error that compression added, or None if dense."""
        return None if self._record.outcome.error is None else self._record.shaped(self._record.outcome.error)

    @property
    def suggested_budget(self) -> Array | None:
        """A budget to try if this one was too small, or else this one. None if dense."""
        route, error = self._record.route, self.error
        if not isinstance(route, LowRankRoute) or error is None:
            return None
        budget, most = route.compression.budget, min(domain_for(self.problem).shape)
        small = (self.status == Status.budget.value) | (self.status == Status.input_rank.value)
        return jnp.where(
            small, jnp.minimum(suggested_budget(budget, error, route.compressor.rtol), most), budget
        )

    @property
    def message(self) -> str:
        """The cause and remedy of the first failure, or that all went well. Call it outside jit."""
        status = np.asarray(self.status)
        if not status.any():
            return Status.success.message
        first = np.unravel_index(np.argmax(status != 0), status.shape)
        code = Status(int(status[first]))
        text = code.message
        if status.size > 1:
            text += (
                f" {np.count_nonzero(status)} of {status.size} solves failed, first {tuple(map(int, first))}."
            )
        if code in (Status.budget, Status.input_rank) and self.suggested_budget is not None:
            text += f" Try budget={np.max(self.suggested_budget)}."
        elif not is_bad_input(code):
            text += (
                f" The residual is {np.asarray(self.residual)[first]:.1e} after "
                f"{np.asarray(self.steps)[first]} steps."
            )
        return text

    @property
    def factors(self) -> LowRank:
        """The field of a low-rank solve, on the grid. Differentiating it raises: use `at` or `dense`."""
        if not isinstance(self._record.route, LowRankRoute):
            raise ValueError("Only a solve with compression=CrossDEIM(...) has factors. Use dense().")
        inputs = eqx.filter((self.problem, self._record.g, self._record.route), eqx.is_inexact_array)
        state, _ = forbid_derivative((self._record.outcome.state, inputs), NO_DERIVATIVE)
        return jax.tree.map(self._record.shaped, cropped(self.problem, state))

    def dense(self, scattered: bool = False) -> Complex[Array, "*batch x y"]:
        """The field on the grid, without absorbing layers.

        `scattered` takes off the incident field: in `FreeSpace` the background's, and otherwise that of plane
        waves on the layers alone.
        """
        if isinstance(self._record.route, LowRankRoute):
            size = math.prod(self.problem.grid.shape) * self._record.outcome.status.size
            memory.require(
                size * self._record.route.settings.dtype.itemsize,
                "This field",
                "Use at() or factors.",
                on_device=True,
            )
        return _read(self, type(self._record.route).dense, None, scattered=scattered)

    def at(self, points: Numbers | Source, scattered: bool = False) -> Complex[Array, "*batch points"]:
        """The band-limited field at points of shape (P, d), in physical units, on or off the samples.

        At a `Port` it is the amplitude of that mode, going in that direction.
        """
        if isinstance(points, Source):
            return _at_ports(self, points, scattered=scattered)
        return field_at(
            self,
            as_points(points, self.problem.grid.ndim, "points"),
            rounding_of(points),
            scattered=scattered,
        )

    def far_field(self, directions: ArrayLike | Sequence) -> Complex[Array, "*batch directions"]:
        """f such that the scattered field tends to `f·exp(ikr)/r^((d-1)/2)`, with k = κ√background."""
        if not isinstance(self._record.route, FreeSpaceRoute):
            raise ValueError("Only FreeSpace has a far field. For periodic layers, use diffraction(orders).")
        require_near_origin(self.problem, "A far field")
        directions = unit_vectors(as_points(directions, self.problem.grid.ndim, "directions"))
        return _read(self, FreeSpaceRoute.far_field, directions)

    def diffraction(
        self, orders: Numbers
    ) -> tuple[Float[Array, "*batch orders"], Float[Array, "*batch orders"]]:
        """The shares of a plane wave's power that are reflected and transmitted, between periodic sides.

        Order j has the wavenumber `k_x + 2πj/L`. In 3D an order is a pair, and in 1D there is only 0. The
        shares are those through the grid's first and last rows, which must lie in uniform media.
        """
        return _diffraction(self, orders)


def record_of(solution: Solution) -> Record:
    """For the rest of the package."""
    return solution._record  # noqa: SLF001 (this module owns the class)


def _at_ports(solution: Solution, ports: Source, *, scattered: bool) -> Array:
    record = record_of(solution)
    if len(feeds_of(ports)) < len(groups_of(ports)) or ports.points.amplitudes.size or has_plane_waves(ports):
        raise TypeError("at takes points or a Port, and no other kind of source.")
    require_guide(solution.problem, without_wrapper(record.g))
    require_near_origin(solution.problem, "A Port")
    if not isinstance(record.route, BoundedRoute) or record.slabs is not None:
        raise ValueError('A Port takes neither compression nor split="grid". Leave that out.')
    values = _read(solution, BoundedRoute.at_ports, None, scattered=scattered, ports=ports)
    values = values.reshape(solution.status.shape + ports.shape)
    if not record.throw:
        return values
    status = first_failure((jnp.isnan(frozen(values)).any(), Status.no_mode))
    if is_traced(status):
        return raise_when_run(values, status)
    if status:
        raise ValueError(Status.no_mode.message)
    return values


def _diffraction(solution: Solution, orders: Numbers) -> tuple[Array, Array]:
    record, (*sides, _) = record_of(solution), domain_for(solution.problem).axes
    g = without_wrapper(record.g)
    is_one_wave = is_plane_waves(g) and g.waves.amplitudes.shape[-1] == 1
    if not (isinstance(record.route, LayeredRoute) and is_one_wave and all(axis.wraps for axis in sides)):
        raise ValueError(
            "diffraction needs one PlaneWave in each solve, with Periodic on every axis but the last."
        )
    if is_traced(orders) or (whole := np.asarray(orders)).dtype.kind not in "iuf" or (whole % 1).any():
        raise TypeError(f"orders must be plain whole numbers, not {orders!r:.60}.")
    whole = whole if len(sides) > 1 else whole[..., None]
    if not whole.size or whole.shape[-1:] != (max(len(sides), 1),) or (not sides and whole.any()):
        raise ValueError("An order is a whole number in 2D, a pair of them in 3D, and 0 in 1D.")
    table = to_device(whole.reshape(-1, whole.shape[-1])[:, : len(sides)].astype(float))
    shares = _read(solution, LayeredRoute.diffraction, None, orders=table)
    reflected, transmitted = (
        shares[..., n, :].reshape(solution.status.shape + whole.shape[:-1]) for n in (0, 1)
    )
    return reflected, transmitted


def field_at(solution: Solution, points: Array, rounding: Array | None, *, scattered: bool) -> Array:
    """`Solution.at`, for checked points and what they lost in rounding to single precision."""
    local = local_points(solution.problem, points, rounding)
    if not isinstance(record_of(solution).route, FreeSpaceRoute) and not is_traced(local):
        inside = within(domain_for(local_problem(solution.problem)), to_host(local))
        if not inside.all():
            first = np.asarray(points)[~inside][0].tolist()
            raise ValueError(f"points: {Status.outside.message} The first is {first}.")
    return _read(solution, type(record_of(solution).route).at, local, scattered=scattered)


def secondary_sources(solution: Solution, waves: Source) -> Array:
    """What radiates the scattered field of these plane waves, with the axes (frequencies, sources)."""
    g, outcome = record_of(solution).g, record_of(solution).outcome
    if (
        not isinstance(g, Source)
        or not is_plane_waves(g)
        or g.waves.vectors.shape != waves.waves.vectors.shape
    ):
        raise ValueError("A detector records its own plane waves. Solve for detector.sources.")
    if record_of(solution).slabs is not None:
        raise ValueError(
            'A detector takes no split="grid". Share its views among the devices with split="sources".'
        )
    require_near_origin(solution.problem, "A detector")
    same = jnp.all(jnp.abs(g.waves.vectors - waves.waves.vectors) < 1e-4)
    if not is_traced(same) and not same:
        raise ValueError("These plane waves are not the detector's views. Solve for detector.sources.")
    space = (..., *[None] * solution.problem.grid.ndim)
    amplitudes = jnp.where(same, g.waves.amplitudes[:, 0], jnp.nan).astype(outcome.state.dtype)
    return _nan_where_failed(outcome.state / amplitudes[space], outcome.status[space])


@jax.custom_jvp
def _nan_where_failed(x: Array, status: Array) -> Array:
    return x * jnp.where(is_bad_input(status), jnp.nan, 1).astype(x.real.dtype)


@_nan_where_failed.defjvp
def _nan_where_failed_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, PyTree]
) -> tuple[Array, Array]:
    x, status = primals
    # A dense quadrature that was cut off early still has the exact derivative of its own sum.
    failed = (status != Status.success.value) & (status != Status.no_decay.value)
    return _nan_where_failed(x, status), nan_where(failed, tangents[0])


def _read(
    solution: Solution, reader: Reader, vectors: Array | None, *, scattered: bool = False, **options: PyTree
) -> Array:
    """A method of the route, at all frequencies. `vectors` are its points or directions."""
    record = record_of(solution)
    problem = local_problem(solution.problem, record.slabs)
    if scattered and not isinstance(record.route, FreeSpaceRoute | LayeredRoute):
        raise ValueError(
            "Only FreeSpace, or a PlaneWave on layers, has a scattered field. Otherwise subtract a solve in "
            "the background medium."
        )
    dtype, receivers = record.route.settings.dtype, None
    # Under `vmap` the problem has axes of its own, and its tables are compiled.
    radiation = None if record.mapped else tabulated_radiation(problem, dtype)
    if radiation is not None and vectors is not None and reader is FreeSpaceRoute.at:
        receivers = tabulated_receivers(problem, vectors, dtype)
    given = Given(radiation=radiation, receivers=receivers)
    options |= {"scattered": True} if scattered else {}
    if reader is FreeSpaceRoute.at and vectors is not None:
        points = vectors if is_traced(vectors) else to_host(vectors).reshape(-1, problem.grid.ndim)
        if may_need_box(len(points), problem.grid):
            options["span"] = span_of(points, problem.grid)
    return _read_compiled(problem, record, given, reader, vectors, options)


@eqx.filter_jit
def _read_compiled(
    problem: Helmholtz,
    record: Record,
    given: Given,
    reader: Reader,
    vectors: Array | None,
    options: dict[str, PyTree],
) -> Array:
    if record.mapped:
        return eqx.filter_vmap(
            lambda problem, record: _read_compiled(problem, record, given, reader, vectors, options)
        )(problem, record)
    route, outcome = record.route, record.outcome
    flat = [] if vectors is None else [vectors.reshape(-1, vectors.shape[-1])]

    def read(problem: Helmholtz, g: Sources, state: PyTree, given: Given) -> Array:
        return reader(route, *for_route(problem, g, throw=record.throw), given, state, *flat, **options)

    values = map_solves(
        read,
        problem,
        by_source=record.g,
        by_solve=without_spare_rows(outcome.state, problem),
        by_frequency=jax.tree.map(opaque, given),
        devices=record.devices,
        chunk=route.settings.frequency_chunk,
    )
    status = outcome.status.reshape(outcome.status.shape + (1,) * (values.ndim - 2))
    if isinstance(route, LowRankRoute):
        status = jnp.where(status == Status.no_decay.value, Status.stalled.value, status)
    # Tabulated receivers were known, and so have been checked.
    if flat and given.receivers is None:
        [points] = flat
        inside = (
            jnp.isfinite(points).all(-1)
            if isinstance(route, FreeSpaceRoute)
            else within(domain_for(problem), points)
        )
        outside = jnp.where(inside, 0, Status.outside.value).astype(status.dtype)
        outside = raise_when_run(outside, outside, "points: ") if record.throw else outside
        status = jnp.where(outside != 0, outside, status)
    values = _nan_where_failed(
        values if reader is type(route).dense else gathered(values, record.devices), status
    )
    values = values.reshape(record.batch + (values.shape[2:] if vectors is None else vectors.shape[:-1]))
    if record.slabs is None:
        return values
    return record.slabs.placed(values, None) if flat else in_slabs(values, record.slabs, problem.grid.ndim)
