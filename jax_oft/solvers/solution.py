"""The result of a solve."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jax_oft import memory
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.derivatives import forbid_derivative
from jax_oft.lowrank.cross import suggested_budget
from jax_oft.lowrank.factors import NO_DERIVATIVE
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.method import Outcome
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.frame import local_points, local_problem, require_near_origin
from jax_oft.solvers.free_space_route import FreeSpaceRoute
from jax_oft.solvers.low_rank_derivatives import cropped
from jax_oft.solvers.low_rank_route import LowRankRoute
from jax_oft.solvers.route import Route, Sources
from jax_oft.solvers.sharding import Devices, gathered, map_solves
from jax_oft.space.grid import as_points, rounding_of
from jax_oft.space.interpolation import within
from jax_oft.space.sources import Source, unit_vectors
from jax_oft.status import Status, is_bad_input, raise_when_run


class Solution(eqx.Module):
    """A field, and how its solve went. Results have the axes (frequencies, *sources), where there are any.

    After a failure with `throw=False` the field is the best that was reached, or NaN for bad input, and
    its derivatives are NaN.
    """

    problem: Helmholtz
    _g: Sources
    _route: Route
    # Its arrays have the leading axes (frequencies, sources), after any that `vmap` added.
    _outcome: Outcome
    _batch: tuple[int, ...] = eqx.field(static=True)
    _devices: Devices = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)

    @property
    def _mapped(self) -> tuple[int, ...]:
        return self._outcome.status.shape[:-2]

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self._mapped + self._batch + x.shape[len(self._mapped) + 2 :])

    @property
    def status(self) -> Array:
        """A `Status` code for each solve."""
        return self._shaped(self._outcome.status)

    @property
    def converged(self) -> Array:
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
        route, error = self._route, self.error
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
        if not isinstance(self._route, LowRankRoute):
            raise ValueError("Only a solve with compression=CrossDEIM(...) has factors. Use dense().")
        inputs = eqx.filter((self.problem, self._g, self._route), eqx.is_inexact_array)
        state, _ = forbid_derivative((self._outcome.state, inputs), NO_DERIVATIVE)
        return jax.tree.map(self._shaped, cropped(self.problem, state))

    def dense(self, scattered: bool = False) -> Complex[Array, "*batch x y"]:
        """The field on the grid, without absorbing layers. In `FreeSpace`, optionally the scattered one."""
        if isinstance(self._route, LowRankRoute):
            size = math.prod(self.problem.grid.shape) * self._outcome.status.size
            memory.require(
                size * self._route.settings.dtype.itemsize,
                "This field",
                "Use at() or factors.",
                on_device=True,
            )
        return _read(self, "dense", (), self._scattered(scattered))

    def at(self, points: Any, scattered: bool = False) -> Complex[Array, "*batch points"]:
        """The band-limited field at points of shape (P, d), in physical units, on or off the samples."""
        return self._at(as_points(points, self.problem.grid.ndim, "points"), rounding_of(points), scattered)

    def _at(self, given: Array, rounding: Array | None, scattered: bool) -> Array:
        points = local_points(self.problem, given, rounding)
        if not isinstance(self._route, FreeSpaceRoute):
            inside = within(domain_for(local_problem(self.problem)), points)
            if not is_traced(inside) and not inside.all():
                raise ValueError(
                    f"points: {Status.outside.message} The first is {given[~inside][0].tolist()}."
                )
        return _read(self, "at", (points,), self._scattered(scattered))

    def far_field(self, directions: Any) -> Complex[Array, "*batch directions"]:
        """f such that the scattered field tends to `f·exp(ikr)/r^((d-1)/2)`, with k = κ√background."""
        self._scattered(True)
        require_near_origin(self.problem, "A far field")
        return _read(
            self,
            "far_field",
            (unit_vectors(as_points(directions, self.problem.grid.ndim, "directions")),),
            (),
        )

    def _radiating(self, waves: Source) -> Array:
        """What radiates the scattered field of these plane waves, with the axes (frequencies, sources)."""
        g, (state, status) = self._g, (self._outcome.state, self._outcome.status)
        if (
            not isinstance(g, Source)
            or g.points.amplitudes.size
            or g.waves.vectors.shape != waves.waves.vectors.shape
        ):
            raise ValueError("A detector records its own plane waves. Solve for detector.sources.")
        require_near_origin(self.problem, "A detector")
        same = jnp.all(jnp.abs(g.waves.vectors - waves.waves.vectors) < 1e-4)
        if not is_traced(same) and not same:
            raise ValueError("These plane waves are not the detector's views. Solve for detector.sources.")
        space = (..., *[None] * self.problem.grid.ndim)
        amplitudes = jnp.where(same, g.waves.amplitudes[:, 0], jnp.nan).astype(state.dtype)
        return _trusted(state / amplitudes[space], status[space])

    def _scattered(self, scattered: bool) -> tuple[bool, ...]:
        if scattered and not isinstance(self._route, FreeSpaceRoute):
            raise ValueError(
                "Only FreeSpace has a scattered field and a far field. With another boundary, subtract a "
                "solve in the background medium."
            )
        return (True,) if scattered else ()


@jax.custom_jvp
def _trusted(x: Array, status: Array) -> Array:
    return x * jnp.where(is_bad_input(status), jnp.nan, 1).astype(x.real.dtype)


@_trusted.defjvp
def _trusted_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    x, status = primals
    # A dense quadrature that was cut off early still has the exact derivative of its own sum.
    failed = (status != Status.success.value) & (status != Status.no_decay.value)
    return _trusted(x, status), tangents[0] * jnp.where(failed, jnp.nan, 1).astype(x.real.dtype)


@eqx.filter_jit
def _read(solution: Solution, what: str, vectors: tuple[Array, ...], options: tuple[bool, ...]) -> Array:
    if solution._mapped:
        return eqx.filter_vmap(lambda member: _read(member, what, vectors, options))(solution)
    reader: Callable[..., Array] = getattr(solution._route, what)
    problem, outcome, devices = local_problem(solution.problem), solution._outcome, solution._devices
    flat = [x.reshape(-1, x.shape[-1]) for x in vectors]
    values = map_solves(
        lambda *single: reader(*single[:3], *flat, *options),
        problem,
        solution._g,
        outcome.state,
        None,
        devices,
    )
    status = outcome.status.reshape(outcome.status.shape + (1,) * (values.ndim - 2))
    if isinstance(solution._route, LowRankRoute):
        status = jnp.where(status == Status.no_decay.value, Status.stalled.value, status)
    if flat:
        inside = (
            jnp.isfinite(flat[0]).all(-1)
            if isinstance(solution._route, FreeSpaceRoute)
            else within(domain_for(problem), flat[0])
        )
        outside = jnp.where(inside, 0, Status.outside.value).astype(status.dtype)
        outside = raise_when_run(outside, outside, "points: ") if solution._throw else outside
        status, values = jnp.where(outside != 0, outside, status), gathered(values, devices)
    values = _trusted(values, status)
    return values.reshape(solution._batch + (vectors[0].shape[:-1] if vectors else problem.grid.shape))
