"""Scattering in a uniform, unbounded background: the Lippmann–Schwinger equation.

The unknown is `w = L·v` on the grid, less the point sources and plane waves, whose fields are analytic.
It solves `(I + V·L⁻¹) w = g - V·v_incident`, and L⁻¹ is convolution with the Green's function.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import frozen, is_double, map_chunks
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import as_dense
from jax_oft.solvers.krylov import BLOCK, Goal, System, bicgstab, cocg, gmres
from jax_oft.solvers.problem import Helmholtz
from jax_oft.solvers.progress import Progress
from jax_oft.solvers.radiation import Radiation
from jax_oft.solvers.refine import Solved, refine
from jax_oft.solvers.resolvent import Resolvent, Solver
from jax_oft.solvers.route import Outcome, Route, Sources, solve_batch
from jax_oft.space.green import convolve
from jax_oft.space.sources import Source

_LONGEST_BASIS = 64


class Scatterer(eqx.Module):
    contrast: Array
    multiplier: Array

    def radiate(self, w: Array) -> Array:
        return convolve(self.multiplier, w, w.shape)

    def apply(self, w: Array) -> Array:
        return w + self.contrast * self.radiate(w)


def _solver(scatterer: Scatterer, rtol: float, length: int) -> Solver:
    """GMRES while its basis is short. Then a short recurrence, and where that stalls, GMRES again.

    On strong scatterers COCG takes half the steps of BiCGStab, but in single precision it does not converge.
    """
    system = System(scatterer.contrast, scatterer.radiate)
    short = (
        cocg if is_double(scatterer.contrast.dtype) else functools.partial(bicgstab, relaxed=jnp.array(False))
    )

    def evaluate(w: Array) -> tuple[Array, Array]:
        v = scatterer.radiate(w)
        return w + scatterer.contrast * v, v

    def correct(r: Array, goal: Goal, steps: Array, strikes: Array) -> tuple[Array, Array]:
        optimal = (steps < length) | (strikes > 0)
        first, count = gmres(system, r, goal._replace(budget=goal.budget * optimal), length)
        second, more = short(system, r, goal._replace(budget=goal.budget * ~optimal))
        return first + second, count + more

    return lambda b, initial, max_steps, progress: refine(
        evaluate, correct, b, initial, rtol, max_steps, progress
    )


def _transposed_solver(scatterer: Scatterer, rtol: float, length: int) -> Solver:
    """`(I + L⁻¹V) y = c` has the solution `c - L⁻¹u`, where u solves the forward equation for `V·c`."""
    forward = _solver(scatterer, rtol, length)

    def solve(c: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        solved = forward(scatterer.contrast * c, initial, max_steps, progress)
        return solved._replace(unknown=c - solved.field)

    return solve


class FreeSpaceRoute(Route):
    method: Resolvent

    def _length(self, size: int) -> int:
        fits = int(self.method.memory / (self.settings.chunk * size * self.settings.dtype.itemsize))
        return max(min(_LONGEST_BASIS, fits) // BLOCK, 1) * BLOCK

    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        dtype, radiation = self.settings.dtype, Radiation(problem, self.settings.dtype)
        contrast = jnp.broadcast_to(
            as_dense(problem.m).astype(dtype) - radiation.background, problem.grid.shape
        )
        scatterer = Scatterer(contrast, radiation.multiplier())
        if isinstance(g, Source):
            b = -contrast * map_chunks(radiation.exciting, g, self.settings.chunk)
        else:
            b = as_dense(g).astype(dtype)
        rtol, length = self.method.rtol or default_rtol(dtype), self._length(contrast.size)
        return solve_batch(
            *(scatterer, frozen(scatterer), b, initial, sound, self.method, self.settings),
            lambda scatterer: _solver(scatterer, rtol, length),
            lambda scatterer: _transposed_solver(scatterer, rtol, length),
        )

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
