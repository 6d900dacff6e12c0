"""Fields in `FreeSpace`. The state is the unknown of the Lippmann–Schwinger equation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.batching import map_chunks
from jax_oft.lowrank.matrix import as_dense
from jax_oft.methods.method import Outcome
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.density import Density
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import Radiation
from jax_oft.operators.scatterer import Scatterer, enclose
from jax_oft.solvers.route import Route, Sources
from jax_oft.space.green import convolve
from jax_oft.space.sources import Source, weighted


def _reduced(g: Sources, density: Density | None) -> Sources:
    """The source of the equation with no density."""
    if density is None:
        return g
    if isinstance(g, Source):
        return weighted(g, density.at(g.points.vectors)) if g.points.amplitudes.size else g
    return as_dense(g) * density.u


class FreeSpaceRoute(Route):
    def _scatterer(self, problem: Helmholtz, radiation: Radiation) -> Scatterer:
        m = as_dense(problem.m).astype(self.settings.dtype)
        if density := Density.of(problem, self.settings.dtype):
            m += density.potential(problem)
        contrast = jnp.broadcast_to(m - radiation.background, problem.grid.shape)
        return Scatterer(contrast, radiation.multiplier(), enclose(problem, contrast, radiation.background))

    def to_factor(self, problem: Helmholtz) -> tuple[BoundedOperator, bool]:
        enclosed = self._scatterer(problem, Radiation(problem, self.settings.dtype)).enclosed
        assert enclosed is not None
        return enclosed, False

    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        dtype, radiation = self.settings.dtype, Radiation(problem, self.settings.dtype)
        scatterer, g = self._scatterer(problem, radiation), _reduced(g, Density.of(problem, dtype))
        if isinstance(g, Source):
            b = -scatterer.contrast * map_chunks(radiation.exciting, g, self.settings.chunk)
        else:
            b = as_dense(g).astype(dtype)
        return self.method.free_space(scatterer, b, initial, sound, self.settings)

    def _read(
        self,
        problem: Helmholtz,
        g: Sources,
        state: Array,
        scattered: bool,
        radiate: Callable,
        incident: Callable,
        u: Callable,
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

    def dense(self, problem: Helmholtz, g: Sources, state: Array, scattered: bool = False) -> Array:
        radiation, chunk = Radiation(problem, self.settings.dtype), self.settings.chunk
        multiplier = radiation.multiplier()
        return self._read(
            *(problem, g, state, scattered),
            lambda w: map_chunks(lambda w: convolve(multiplier, w, w.shape), w, chunk),
            lambda g: map_chunks(radiation.incident, g, chunk),
            lambda density: density.u,
        )

    def at(
        self, problem: Helmholtz, g: Sources, state: Array, points: Array, scattered: bool = False
    ) -> Array:
        radiation = Radiation(problem, self.settings.dtype)
        return self._read(
            *(problem, g, state, scattered),
            lambda w: radiation.received(w, points, self.settings.chunk),
            jax.vmap(lambda g: radiation.incident(g, points)),
            lambda density: density.at(points),
        )

    def far_field(self, problem: Helmholtz, g: Sources, state: Array, directions: Array) -> Array:
        radiation = Radiation(problem, self.settings.dtype)
        return self._read(
            *(problem, g, state, True),
            lambda w: radiation.far_field(w, directions),
            lambda g: radiation.far_field_of_points(g.points, directions),
            lambda _: 1,
        )
