"""`Resolvent` in `FreeSpace`: Krylov methods on the Lippmann–Schwinger equation."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member
from jax_oft.arrays.dtypes import is_double
from jax_oft.linalg.iterative_refinement import Pace, Solved, refine
from jax_oft.linalg.krylov import BLOCK, Goal, System, bicgstab, cocg, gmres
from jax_oft.linalg.progress import Progress
from jax_oft.methods.batch import Solver
from jax_oft.operators.scatterer import Scatterer

_LONGEST_BASIS = 64
# To clear a basis of more bytes than this takes as long as a weak medium's solve, so a few steps go first.
_LARGE_BASIS, _PROBE = 2**23, 10


def basis_length(memory: float, vector_bytes: int) -> int:
    return max(min(_LONGEST_BASIS, int(memory / vector_bytes)) // BLOCK, 1) * BLOCK


def scattering_solver(scatterer: Scatterer, rtol: float, length: int, pace: Pace | None = None) -> Solver:
    """GMRES while its basis is short. Then a short recurrence, and where that stalls, GMRES again.

    On strong scatterers COCG takes half the steps of BiCGStab, but in single precision it does not converge.
    """
    system = System(scatterer.contrast, scatterer.radiate)
    short = (
        cocg if is_double(scatterer.contrast.dtype) else functools.partial(bicgstab, relaxed=jnp.array(False))
    )

    def correct(r: Array, goal: Goal, steps: Array, strikes: Array) -> tuple[Array, Array]:
        probing = (steps < _PROBE // 2) & (length * r.nbytes > _LARGE_BASIS)
        optimal = ((steps < length) | (strikes > 0)) & ~probing & (goal.budget > 0)
        first, count = lax.cond(
            any_member(optimal),
            lambda: gmres(system, r, goal._replace(budget=goal.budget * optimal), length),
            lambda: (jnp.zeros_like(r), jnp.int32(0)),
        )
        budget = jnp.where(probing, jnp.minimum(goal.budget, _PROBE), goal.budget * ~optimal)
        second, more = short(system, r, goal._replace(budget=budget))
        return first + second, count + more

    return lambda b, initial, max_steps, progress: refine(
        scatterer.evaluate, correct, b, initial, rtol, max_steps, progress, pace=pace
    )


def transposed_solver(scatterer: Scatterer, forward: Solver) -> Solver:
    """`(I + L⁻¹V) y = c` has the solution `c - L⁻¹u`, where u solves the forward equation for `V·c`."""

    def solve(c: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        solved = forward(scatterer.contrast * c, initial, max_steps, progress)
        return solved._replace(unknown=c - solved.field)

    return solve
