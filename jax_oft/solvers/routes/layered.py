"""Plane waves on a medium that is layered along its last axis, but for what scatters them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.device import solves_at_once
from jax_oft.methods.method import Outcome
from jax_oft.operators.bloch import Bloch
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.layered.incident import (
    Arrival,
    contrast_to_layers,
    incident_fields,
    sides_of,
    wavevector,
    with_even_edges,
)
from jax_oft.operators.layered.orders import shares_of_power
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.footprint import operators_at_once
from jax_oft.solvers.routes.bounded import BoundedRoute, Known
from jax_oft.solvers.routes.route import Given, Sources
from jax_oft.space.boundaries import axes_without_phase, is_open, with_wavenumbers
from jax_oft.space.media.metal import is_metal
from jax_oft.space.sources import Source
from jax_oft.status import first_failure


def require_layers(problem: Helmholtz) -> None:
    *others, last = sides_of(problem)
    is_closed = any(
        not all(map(is_open, pair))
        for pair, axis in zip(others, domain_for(problem).axes, strict=False)
        if not axis.wraps
    )
    if is_closed or not any(map(is_open, last)):
        raise ValueError(
            "A PlaneWave needs boundary=FreeSpace(), or for layers PML or Absorbing on the last axis, and "
            "one of those or Periodic on the others. Between walls, use a Port or a line of PointSource."
        )


def _by_phase(function: Callable[..., PyTree], problem: Helmholtz, g: Sources, by_source: PyTree) -> PyTree:
    """`function(problem, g, by_source)`. Where each wave sets a phase, it is mapped over the waves."""
    problem, unset = with_even_edges(problem), axes_without_phase(problem.boundary)
    if not unset:
        return function(problem, g, by_source)

    def one(member: tuple[Source, PyTree]) -> PyTree:
        k = wavevector(problem, member[0].waves.vectors[0])
        sides = with_wavenumbers(sides_of(problem), {a: k[a] for a in unset})
        own = eqx.tree_at(lambda p: p.boundary, problem, sides)
        return jax.tree.map(lambda x: x[0], function(own, *jax.tree.map(lambda x: x[None], member)))

    return map_chunks(one, (g, by_source), operators_at_once(problem, np.dtype(complex)))


def _outside_metal(known: Known, operator: BoundedOperator, bloch: Bloch, contrast: Array) -> Known:
    """In a metal the source is so large that a small relative residual would say nothing of the field.

    So there the whole field is solved for, and the source is left on the metal's surface.
    """
    step = operator.kappa * min(bloch.grid.spacing)
    inside = jnp.where(is_metal(frozen(contrast), step), known.w, 0)
    moved = bloch.field(
        map_chunks(operator.apply, bloch.periodic_part(inside), solves_at_once(contrast.size))
    )
    return Known(known.w - inside, known.source + moved)


class LayeredRoute(BoundedRoute):
    """The state is the total field, though what is solved for is the field that is scattered."""

    def run(self, problem: Helmholtz, g: Sources, given: Given, valid: Array) -> Outcome:
        route, dtype = self, self.settings.dtype
        if axes_without_phase(problem.boundary):
            route = dataclasses.replace(self, settings=dataclasses.replace(self.settings, sources=1, chunk=1))

        def solve(problem: Helmholtz, g: Source, initial: Array | None) -> Outcome:
            v, status = incident_fields(problem, g.waves, dtype)
            contrast, u = contrast_to_layers(problem, dtype)
            w = u * jnp.where(status.reshape(-1, *[1] * problem.grid.ndim) == 0, v, 0)
            known = Known(w, -contrast * w)
            if problem.laplacian != "compact":
                known = _outside_metal(
                    known, route.operator(problem, given), Bloch.of(problem, dtype), contrast
                )
            outcome = route.run_beside(known, problem, g, given._replace(initial=initial), valid)
            return outcome._replace(status=first_failure((status != 0, status), otherwise=outcome.status))

        return _by_phase(solve, problem, g, given.initial)

    def _read(
        self, read: Callable[..., Array], problem: Helmholtz, g: Sources, state: Array, *, scattered: bool
    ) -> Array:
        def one(problem: Helmholtz, g: Source, v: Array) -> Array:
            return read(problem, g, v - incident_fields(problem, g.waves, v.dtype)[0] if scattered else v)

        return _by_phase(one, problem, g, state)

    def dense(
        self, problem: Helmholtz, g: Sources, given: Given, state: Array, scattered: bool = False
    ) -> Array:
        dense = super().dense
        return self._read(
            lambda problem, g, v: dense(problem, g, given, v), problem, g, state, scattered=scattered
        )

    def at(
        self,
        problem: Helmholtz,
        g: Sources,
        given: Given,
        state: Array,
        points: Array,
        scattered: bool = False,
    ) -> Array:
        at = super().at
        return self._read(
            lambda problem, g, v: at(problem, g, given, v, points), problem, g, state, scattered=scattered
        )

    def diffraction(self, problem: Helmholtz, g: Sources, given: Given, state: Array, orders: Array) -> Array:
        """With the axes (sources, reflected or transmitted, orders)."""

        def shares(problem: Helmholtz, g: Source, state: Array) -> Array:
            def one(direction: Array, amplitude: Array, v: Array) -> Array:
                return shares_of_power(problem, Arrival.of(problem, direction, amplitude), v, orders)

            return jax.vmap(one)(
                g.waves.vectors[:, 0], g.waves.amplitudes[:, 0], domain_for(problem).crop(state)
            )

        return _by_phase(shares, problem, g, state).astype(state.real.dtype)
