"""Fields in `FreeSpace`. The state is the unknown of the Lippmann–Schwinger equation."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.products import matmul
from jax_oft.lowrank.matrix import as_dense
from jax_oft.methods.method import Batch, Outcome
from jax_oft.operators.density import Density
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import Radiation, Span
from jax_oft.operators.scatterer import Scatterer, contrast_of
from jax_oft.solvers.routes.route import Given, Route, Sources
from jax_oft.space.sources import Source, is_plane_waves, weighted


def _reduced(g: Sources, density: Density | None) -> Sources:
    """The source of the equation with no density."""
    if density is None:
        return g
    if isinstance(g, Source):
        return weighted(g, density.at(g.points.vectors)) if g.points.amplitudes.size else g
    return as_dense(g) * density.u


class FreeSpaceRoute(Route):
    def _radiation(self, problem: Helmholtz, given: Given) -> Radiation:
        radiation = Radiation.of(problem, self.settings.dtype) if given.radiation is None else given.radiation
        return dataclasses.replace(radiation, sources=self.settings.sources)

    def operator(self, problem: Helmholtz, given: Given) -> Scatterer:
        return Scatterer(contrast_of(problem, self.settings.dtype), self._radiation(problem, given))

    def run(self, problem: Helmholtz, g: Sources, given: Given, valid: Array) -> Outcome:
        dtype, scatterer = self.settings.dtype, self.operator(problem, given)
        radiation, g = scatterer.radiation, _reduced(g, Density.of(problem, dtype))
        if given.incident is not None:
            b = -scatterer.contrast * given.incident
        elif isinstance(g, Source):
            b = -scatterer.contrast * map_chunks(
                lambda one: radiation.exciting(one, self.settings.span), g, self.settings.chunk
            )
        else:
            b = as_dense(g).astype(dtype)
        waves = g.waves if isinstance(g, Source) and is_plane_waves(g) else None
        return self.method.dense(
            scatterer, Batch(b, valid, given.initial, given.factors, waves), self.settings
        )

    def _read(
        self,
        problem: Helmholtz,
        g: Sources,
        state: Array,
        *,
        scattered: bool,
        radiate: Callable[[Array], Array],
        incident: Callable[[Sources], Array],
        u: Callable[[Density], Array | float],
    ) -> Array:
        """`radiate` gives the field of samples and `incident` that of a `Source`. `u` reads a density."""
        density = Density.of(problem, self.settings.dtype)
        if density is None:
            if isinstance(g, Source):
                return radiate(state) if scattered else radiate(state) + incident(g)
            return radiate(state - as_dense(g).astype(state.dtype) if scattered else state)
        local = u(density)
        v = radiate(state) / local
        if not isinstance(g, Source):
            return v - radiate(as_dense(g).astype(state.dtype)) if scattered else v
        direct = incident(_reduced(g, density)) / local
        return v + (direct - incident(g) if scattered else direct)

    def dense(
        self, problem: Helmholtz, g: Sources, given: Given, state: Array, scattered: bool = False
    ) -> Array:
        radiation, chunk = self._radiation(problem, given), self.settings.chunk
        return self._read(
            problem,
            g,
            state,
            scattered=scattered,
            radiate=lambda w: map_chunks(radiation.radiate, w, chunk),
            incident=lambda g: map_chunks(lambda one: radiation.on_grid(one, self.settings.span), g, chunk),
            u=lambda density: density.u,
        )

    def at(
        self,
        problem: Helmholtz,
        g: Sources,
        given: Given,
        state: Array,
        points: Array,
        scattered: bool = False,
        span: Span = None,
    ) -> Array:
        radiation = self._radiation(problem, given)

        def radiate(w: Array) -> Array:
            if given.receivers is None:
                return radiation.received(w, points, self.settings.chunk, span)
            return matmul(w.reshape(len(w), -1), given.receivers.reshape(len(points), -1).T)

        return self._read(
            problem,
            g,
            state,
            scattered=scattered,
            radiate=radiate,
            incident=lambda g: map_chunks(lambda one: radiation.incident(one, points), g, len(state)),
            u=lambda density: density.at(points),
        )

    def far_field(
        self, problem: Helmholtz, g: Sources, given: Given, state: Array, directions: Array
    ) -> Array:
        radiation = self._radiation(problem, given)

        def incident(g: Sources) -> Array:
            assert isinstance(g, Source)
            return radiation.far_field_of_points(g.points, directions)

        return self._read(
            problem,
            g,
            state,
            scattered=True,
            radiate=lambda w: radiation.far_field(w, directions),
            incident=incident,
            u=lambda _: 1.0,
        )
