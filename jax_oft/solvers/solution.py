"""`Solution`: the result of a solve, and how its field is read."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from jax_oft.arrays.arguments import Numbers
from jax_oft.arrays.constants import is_traced, opaque, to_device, to_host
from jax_oft.arrays.derivatives import forbid_derivative, nan_where, stop_gradient
from jax_oft.model.grid import as_points, rounding_of
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import Source, feeds_of, groups_of, has_plane_waves, is_plane_waves, unit_vectors
from jax_oft.solvers.low_rank.derivatives import cropped
from jax_oft.solvers.low_rank.system import LowRankSystem
from jax_oft.solvers.sharding import gathered, in_slabs, map_solves, without_spare_rows
from jax_oft.status import Status, first_failure, is_bad_input, lacks_rank, raise_when_run
from jax_oft.systems.frame import local_points, local_problem, require_near_origin
from jax_oft.systems.system import Outcome, System
from jax_oft.transform.factors import NO_DERIVATIVE
from jax_oft.transform.low_rank import LowRank


class Solution(eqx.Module):
    """A field, and how its solve went. Results have the axes (frequencies, *sources), where there are any.

    After a failure with `throw=False` the field is the best that was reached, or NaN for bad input, and
    its derivatives are NaN, unless it is masked out of the result.

    Attributes:
        problem: The problem that was solved.
    """

    problem: Helmholtz
    # Without its own copy of the problem, and without its tables.
    _system: System
    # Its arrays have the leading axes (frequencies, sources), after any that `vmap` added.
    _outcome: Outcome

    def _shaped(self, x: Array) -> Array:
        """Put the user's axes in place of (frequencies, sources)."""
        mapped = self._outcome.status.shape[:-2]
        return x.reshape(mapped + self._system.settings.batch + x.shape[len(mapped) + 2 :])

    @property
    def status(self) -> Array:
        """A `Status` code for each solve."""
        return self._shaped(self._outcome.status)

    @property
    def converged(self) -> Array:
        """Whether each solve succeeded."""
        return self.status == Status.success.value

    @property
    def residual(self) -> Array:
        """`‖Av - g‖/‖g‖`. The manual's page on errors says what stands in where that has no meaning."""
        return self._shaped(self._outcome.residual)

    @property
    def steps(self) -> Array:
        """Applications of the operator, or time steps."""
        return self._shaped(self._outcome.steps)

    @property
    def ranks(self) -> Array | None:
        """The rank after each step, along the last axis, or None if dense. Under jit, zeros fill it up."""
        if (ranks := self._outcome.ranks) is None:
            return None
        return self._shaped(ranks if is_traced(ranks) else ranks[..., : max(np.max(self._outcome.steps), 1)])

    @property
    def error(self) -> Array | None:
        """An estimate of the relative error that compression added, or None if dense."""
        return None if self._outcome.error is None else self._shaped(self._outcome.error)

    @property
    def suggested_budget(self) -> Array | None:
        """A budget to try if this one was too small, or else this one. None if dense."""
        budget = system_of(self).suggested_budget(self._outcome)
        return None if budget is None else self._shaped(budget)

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
        if lacks_rank(code) and self.suggested_budget is not None:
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
        if not isinstance(self._system, LowRankSystem):
            raise ValueError("Only a solve with compression=CrossDEIM(...) has factors. Use dense().")
        inputs = eqx.filter((self.problem, self._system), eqx.is_inexact_array)
        state, _ = forbid_derivative((self._outcome.state, inputs), NO_DERIVATIVE)
        return jax.tree.map(self._shaped, cropped(self.problem, state))

    def dense(self, scattered: bool = False) -> Complex[Array, "*batch x y"]:
        """Read the field on the grid, without its absorbing layers.

        Args:
            scattered: Whether to take off the incident field. In `FreeSpace` that is the field in the
                background, and otherwise that of plane waves on the layers alone.

        Returns:
            The field, with the grid's axes last.

        Raises:
            ValueError: If the problem has no incident field to take off.
            MemoryError: If a low-rank field is too large to form.
        """
        return read(self, type(self._system).dense, is_field=True, scattered=scattered)

    def at(self, points: Numbers | Source, scattered: bool = False) -> Complex[Array, "*batch points"]:
        """Read the band-limited field at points, on or off the samples, or in a `Port`.

        Args:
            points: Positions of the shape (..., d), in the grid's unit of length. Or a `Port`, which reads
                the amplitude of its mode, going in its direction.
            scattered: Whether to take off the incident field, as for `dense`.

        Returns:
            The values, with the points' own axes last.

        Raises:
            ValueError: If a point is outside the grid, and the boundary is not `FreeSpace`. Or if the guide
                lacks a port's mode.
        """
        if isinstance(points, Source):
            return _at_ports(self, points, scattered=scattered)
        positions = as_points(points, self.problem.grid.ndim, "points")
        return field_at(self, positions, rounding_of(points), scattered=scattered)

    def far_field(self, directions: ArrayLike | Sequence) -> Complex[Array, "*batch directions"]:
        """Read the far-field pattern, in `FreeSpace`.

        Args:
            directions: Vectors of the shape (..., d), which need not have unit length.

        Returns:
            f such that the scattered field tends to `f·exp(ikr)/r^((d-1)/2)`, with k = κ√background.

        Raises:
            ValueError: If the boundary is another.
        """
        require_near_origin(self.problem, "A far field")
        directions = unit_vectors(as_points(directions, self.problem.grid.ndim, "directions"))
        return read(self, type(self._system).far_field, directions)

    def diffraction(
        self, orders: Numbers
    ) -> tuple[Float[Array, "*batch orders"], Float[Array, "*batch orders"]]:
        """Read the shares of a plane wave's power that each order carries, between periodic sides.

        The grid's first and last rows must lie in uniform media. The shares are those that cross the face of
        each of these half-spaces, so an absorbing one gives the same at any margin.

        Args:
            orders: Whole numbers. Order j has the wavenumber `k_x + 2πj/L`. In 3D an order is a pair, and in
                1D there is only 0.

        Returns:
            The reflected shares, and the transmitted ones.

        Raises:
            ValueError: Unless each solve has one `PlaneWave`, and every axis but the last is `Periodic`.
            TypeError: If the orders are traced, or are not whole.
        """
        sides = self.problem.grid.ndim - 1
        if is_traced(orders) or (whole := np.asarray(orders)).dtype.kind not in "iuf" or (whole % 1).any():
            raise TypeError(f"orders must be plain whole numbers, not {orders!r:.60}.")
        whole = whole if sides > 1 else whole[..., None]
        if not whole.size or whole.shape[-1:] != (max(sides, 1),) or (not sides and whole.any()):
            raise ValueError("An order is a whole number in 2D, a pair of them in 3D, and 0 in 1D.")
        table = to_device(whole.reshape(-1, whole.shape[-1])[:, :sides].astype(float))
        shares = read(self, type(self._system).diffraction, orders=table)
        shape = self.status.shape + whole.shape[:-1]
        return shares[..., 0, :].reshape(shape), shares[..., 1, :].reshape(shape)


def system_of(solution: Solution) -> System:
    """Give the rest of the package the system that was solved, with one axis of sources."""
    system = solution._system  # noqa: SLF001 (this module owns the class)
    return dataclasses.replace(system, problem=local_problem(solution.problem, system.settings.slabs))


def outcome_of(solution: Solution) -> Outcome:
    """Give the rest of the package what the solver found."""
    return solution._outcome  # noqa: SLF001


def _at_ports(solution: Solution, ports: Source, *, scattered: bool) -> Array:
    system = system_of(solution)
    if len(feeds_of(ports)) < len(groups_of(ports)) or ports.points.amplitudes.size or has_plane_waves(ports):
        raise TypeError("at takes points or a Port, and no other kind of source.")
    system.require_guide()
    require_near_origin(solution.problem, "A Port")
    if isinstance(system, LowRankSystem) or system.settings.slabs:
        raise ValueError('A Port takes neither compression nor split="grid". Leave that out.')
    values = read(solution, type(system).at_ports, scattered=scattered, ports=ports)
    values = values.reshape(solution.status.shape + ports.shape)
    if not system.settings.throw:
        return values
    status = first_failure((jnp.isnan(stop_gradient(values)).any(), Status.no_mode))
    if is_traced(status):
        return raise_when_run(values, status)
    if status:
        raise ValueError(Status.no_mode.message)
    return values


def field_at(solution: Solution, points: Array, rounding: Array | None, *, scattered: bool) -> Array:
    """Do the work of `Solution.at`, for checked points and what they lost in rounding to single precision."""
    system = system_of(solution)
    local = local_points(solution.problem, points, rounding)
    if not is_traced(local) and not (inside := np.asarray(system.contains(to_host(local)))).all():
        first = np.asarray(points)[~inside][0].tolist()
        raise ValueError(f"points: {Status.outside.message} The first is {first}.")
    return read(solution, type(system).at, local, scattered=scattered)


def secondary_sources(solution: Solution, waves: Source) -> Array:
    """Give what radiates the scattered field of these plane waves, with the axes (frequencies, sources)."""
    g = system_of(solution).g
    outcome = outcome_of(solution)
    if (
        not isinstance(g, Source)
        or not is_plane_waves(g)
        or g.waves.vectors.shape != waves.waves.vectors.shape
    ):
        raise ValueError("A detector records its own plane waves. Solve for detector.sources.")
    if solution.problem.laplacian == "elements":
        raise ValueError("A detector images no obstacle, metal or sharp density. Use far_field or at.")
    if system_of(solution).settings.slabs:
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


def read(
    solution: Solution,
    reader: Callable[..., Array],
    vectors: Array | None = None,
    *,
    is_field: bool = False,
    **options: PyTree,
) -> Array:
    """Call a reader of the system at all frequencies.

    `vectors` are its points or directions. With `is_field` its result fills the grid, and so stays sharded.
    """
    system = system_of(solution)
    outcome = outcome_of(solution)
    # Under `vmap` the problem has axes of its own, and its tables are compiled.
    system = system.for_reading(
        vectors if reader is type(system).at else None, with_tables=outcome.status.ndim == 2
    )
    return _read_compiled(system, outcome, reader, vectors, options, is_field=is_field)


@eqx.filter_jit
def _read_compiled(
    system: System,
    outcome: Outcome,
    reader: Callable[..., Array],
    vectors: Array | None,
    options: dict[str, PyTree],
    *,
    is_field: bool,
) -> Array:
    if outcome.status.ndim > 2:
        own = functools.partial(
            _read_compiled, reader=reader, vectors=vectors, options=options, is_field=is_field
        )
        return eqx.filter_vmap(own)(system, outcome)
    settings = system.settings
    flat = [] if vectors is None else [vectors.reshape(-1, vectors.shape[-1])]
    system = dataclasses.replace(system, tables=jax.tree.map(opaque, system.tables))
    state = without_spare_rows(outcome.state, system.problem)
    values = map_solves(lambda own, state, _: reader(own, state, *flat, **options), system, state)
    status = outcome.status.reshape(outcome.status.shape + (1,) * (values.ndim - 2))
    if isinstance(system, LowRankSystem):
        status = jnp.where(status == Status.no_decay.value, Status.stalled.value, status)
    if flat and (inside := system.contains(*flat)) is not True:
        outside = jnp.where(inside, 0, Status.outside.value).astype(status.dtype)
        outside = raise_when_run(outside, outside, "points: ") if settings.throw else outside
        status = jnp.where(outside != 0, outside, status)
    values = _nan_where_failed(values if is_field else gathered(values, settings.devices), status)
    values = values.reshape(settings.batch + (values.shape[2:] if vectors is None else vectors.shape[:-1]))
    if settings.slabs is None:
        return values
    return (
        settings.slabs.placed(values, None)
        if flat
        else in_slabs(values, settings.slabs, system.problem.grid.ndim)
    )
