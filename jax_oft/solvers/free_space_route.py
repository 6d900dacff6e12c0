"""Fields in `FreeSpace`. The state is the unknown of the Lippmann–Schwinger equation."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import map_chunks
from jax_oft.lowrank.matrix import as_dense
from jax_oft.methods.method import Outcome
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import Radiation
from jax_oft.operators.scatterer import Scatterer, enclose
from jax_oft.solvers.route import Route, Sources
from jax_oft.space.green import convolve
from jax_oft.space.sources import Source


class FreeSpaceRoute(Route):
    def _scatterer(self, problem: Helmholtz, radiation: Radiation) -> Scatterer:
        m = as_dense(problem.m).astype(self.settings.dtype)
        contrast = jnp.broadcast_to(m - radiation.background, problem.grid.shape)
        return Scatterer(contrast, radiation.multiplier(), enclose(problem, contrast, radiation.background))

    def to_factor(self, problem: Helmholtz) -> tuple[BoundedOperator, bool]:
        enclosed = self._scatterer(problem, Radiation(problem, self.settings.dtype)).enclosed
        assert enclosed is not None
        return enclosed, False

    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        dtype, radiation = self.settings.dtype, Radiation(problem, self.settings.dtype)
        scatterer = self._scatterer(problem, radiation)
        if isinstance(g, Source):
            b = -scatterer.contrast * map_chunks(radiation.exciting, g, self.settings.chunk)
        else:
            b = as_dense(g).astype(dtype)
        return self.method.free_space(scatterer, b, initial, sound, self.settings)

    def _radiating(self, g: Sources, w: Array, scattered: bool) -> Array:
        return w - as_dense(g).astype(w.dtype) if scattered and not isinstance(g, Source) else w

    def dense(self, problem: Helmholtz, g: Sources, state: Array, scattered: bool = False) -> Array:
        radiation, chunk = Radiation(problem, self.settings.dtype), self.settings.chunk
        multiplier = radiation.multiplier()
        v = map_chunks(
            lambda w: convolve(multiplier, w, w.shape), self._radiating(g, state, scattered), chunk
        )
        return v + map_chunks(radiation.incident, g, chunk) if isinstance(g, Source) and not scattered else v

    def at(
        self, problem: Helmholtz, g: Sources, state: Array, points: Array, scattered: bool = False
    ) -> Array:
        radiation = Radiation(problem, self.settings.dtype)
        v = radiation.received(self._radiating(g, state, scattered), points, self.settings.chunk)
        if isinstance(g, Source) and not scattered:
            v += jax.vmap(lambda g: radiation.incident(g, points))(g)
        return v

    def far_field(self, problem: Helmholtz, g: Sources, state: Array, directions: Array) -> Array:
        return Radiation(problem, self.settings.dtype).far_field(self._radiating(g, state, True), directions)
