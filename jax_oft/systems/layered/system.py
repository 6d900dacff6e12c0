"""`LayeredSystem`, whose state is the total field, though it solves for the field that is scattered."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import solves_at_once
from jax_oft.model.boundaries import axes_without_phase, is_open, sides_of, with_wavenumbers
from jax_oft.model.diagnosis.plane_waves import status_of_plane_waves
from jax_oft.model.grid import Grid
from jax_oft.model.media.metal import is_metal
from jax_oft.model.problem import Helmholtz, values_of
from jax_oft.model.sources import Source, is_plane_waves, without_wrapper
from jax_oft.status import first_failure
from jax_oft.systems.bounded.bloch import Bloch
from jax_oft.systems.bounded.system import BoundedSystem, Incident
from jax_oft.systems.layered.incident import (
    Arrival,
    contrast_to_layers,
    incident_fields,
    wavevector,
    with_even_edges,
)
from jax_oft.systems.layered.orders import shares_of_power
from jax_oft.systems.system import Equation, Outcome, System


class LayeredSystem(BoundedSystem):
    """A bounded system that plane waves enter through a layered background.

    Between periodic sides, each plane wave sets its own Bloch phase, and so has its own operator.
    """

    def check(self) -> None:
        super().check()
        *others, last = sides_of(self.problem.boundary)
        lets_waves_by = (
            axis.wraps or all(map(is_open, pair))
            for pair, axis in zip(others, self.domain.axes, strict=False)
        )
        if not all(lets_waves_by) or not any(map(is_open, last)):
            raise ValueError(
                "A PlaneWave needs boundary=FreeSpace(), or for layers PML or Absorbing on the last axis, "
                "and one of those or Periodic on the others. Between walls, use a Port or a line of "
                "PointSource."
            )

    def require_guide(self) -> None:
        if axes_without_phase(self.problem.boundary):
            System.require_guide(self)
        super().require_guide()

    @classmethod
    def frequencies_at_once(cls, problem: Helmholtz, dtype: np.dtype, sources: int) -> int:
        if axes_without_phase(problem.boundary):
            return max(super().frequencies_at_once(problem, dtype, 1) // sources, 1)
        return super().frequencies_at_once(problem, dtype, sources)

    def input_status(self, *, is_factored: bool) -> Array:
        if is_factored and axes_without_phase(self.problem.boundary):
            raise ValueError(
                "These factors have no Bloch phase. Factor with the plane wave's own Periodic(wavenumber)."
            )
        status = super().input_status(is_factored=is_factored)
        directions = without_wrapper(self.g).waves.vectors
        return status_of_plane_waves(
            values_of(self.problem), directions, status, may_warn=self.settings.throw
        )

    def simplified(self) -> "LayeredSystem":
        system = super().simplified()
        return dataclasses.replace(system, problem=with_even_edges(system.problem))

    def by_operator(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        if not (unset := axes_without_phase(self.problem.boundary)):
            return function
        alone = dataclasses.replace(self.settings, sources=1, chunk=1)

        def for_one(member: tuple[Source, PyTree], by_frequency: PyTree) -> PyTree:
            k = wavevector(self.problem, member[0].waves.vectors[0])
            sides = with_wavenumbers(sides_of(self.problem.boundary), {a: k[a] for a in unset})
            problem = eqx.tree_at(lambda p: p.boundary, self.problem, sides)
            g, by_solve = jax.tree.map(lambda x: x[None], member)
            return jax.tree.map(
                lambda x: x[0], function(type(self)(problem, g, alone), by_solve, by_frequency)
            )

        chunk = self.frequencies_at_once(self.problem, self.settings.dtype, 1)
        return lambda _, by_solve, own: map_chunks(
            lambda member: for_one(member, own), (self.g, by_solve), chunk
        )

    def equation(self, initial: Array | None, incident: Incident | None = None) -> Equation:
        problem = self.problem
        dtype = self.settings.dtype
        v, status = incident_fields(problem, self.g.waves, dtype)
        contrast, u = contrast_to_layers(problem, dtype)
        w = u * jnp.where(status.reshape(-1, *[1] * problem.grid.ndim) == 0, v, 0)
        incident = Incident(w, -contrast * w)
        if problem.laplacian != "compact":
            incident = self._outside_metal(incident, contrast)
        equation = super().equation(initial, incident)

        def finish(outcome: Outcome) -> Outcome:
            outcome = equation.finish(outcome)
            return outcome._replace(status=first_failure((status != 0, status), otherwise=outcome.status))

        return equation._replace(finish=finish)

    def _outside_metal(self, incident: Incident, contrast: Array) -> Incident:
        """Remove the incident field inside metal, and change the source to match.

        In a metal the source is so large that a small relative residual would say nothing of the field.

        So there the whole field is solved for, and the source is left on the metal's surface.
        """
        operator = self.operator()
        bloch = Bloch.of(self.problem, self.settings.dtype)
        inside = jnp.where(
            is_metal(stop_gradient(contrast), operator.kappa * min(bloch.grid.spacing)), incident.w, 0
        )
        moved = map_chunks(operator.apply, bloch.periodic_part(inside), solves_at_once(contrast.size))
        return Incident(incident.w - inside, incident.source + bloch.field(moved))

    def scattered_part(self, state: Array) -> Array:
        return state - incident_fields(self.problem, self.g.waves, state.dtype)[0]

    def on_coarser(self, state: Array, *, grid: Grid, scattered: bool) -> Array:
        return System.on_coarser(self, state, grid=grid, scattered=scattered)

    def diffraction(self, state: Array, *, orders: Array) -> Array:
        waves = self.g.waves
        is_one_wave = is_plane_waves(self.g) and waves.amplitudes.shape[-1] == 1
        if not is_one_wave or not all(axis.wraps for axis in self.domain.axes[:-1]):
            return super().diffraction(state, orders=orders)

        def shares(direction: Array, amplitude: Array, v: Array) -> Array:
            return shares_of_power(self.problem, Arrival.of(self.problem, direction, amplitude), v, orders)

        return jax.vmap(shares)(waves.vectors[:, 0], waves.amplitudes[:, 0], self.dense(state)).astype(
            state.real.dtype
        )
