"""Krylov methods on the Lippmann–Schwinger equation of `FreeSpace`."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member
from jax_oft.arrays.dtypes import is_double
from jax_oft.linalg.gmres import BLOCK, gmres
from jax_oft.linalg.iterative_refinement import Correction, History, RateTest, Solved, refine
from jax_oft.linalg.krylov import Operator, StoppingRule, System, bicgstab, cocg
from jax_oft.linalg.progress import Progress
from jax_oft.methods.batch import Solver
from jax_oft.operators.scatterer import Scatterer

# The bytes of a GMRES basis, unless the user says otherwise.
BASIS_MEMORY = 2**30
# Beyond this many vectors, orthogonalising costs more than the steps that it saves.
_LONGEST_BASIS = 64
# To clear a basis of more bytes than this takes as long as a weak medium's solve.
_LARGE_BASIS = 2**23
# So this many steps that need no such basis go first.
_FIRST_STEPS = 12


def basis_length(memory: float, vector_bytes: int) -> int:
    return max(min(_LONGEST_BASIS, int(memory / vector_bytes)) // BLOCK, 1) * BLOCK


def _refining(scatterer: Scatterer, correct: Correction, rtol: float, rate_test: RateTest | None) -> Solver:
    def solve(b: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        return refine(
            scatterer.evaluate,
            correct,
            b,
            rtol=rtol,
            max_steps=max_steps,
            initial=initial,
            progress=progress,
            rate_test=rate_test,
        )

    return solve


def restarted_gmres(
    scatterer: Scatterer,
    rtol: float,
    length: int,
    *,
    rate_test: RateTest | None = None,
    precondition: Operator | None = None,
) -> Solver:
    """XLA compiles equal kernels once, so a second copy with a preconditioner adds little compilation."""

    def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        def cycle(length: int) -> tuple[Array, Array]:
            return gmres(scatterer.apply, r, rule, length, precondition)

        if precondition is not None or length <= _FIRST_STEPS or length * r.nbytes <= _LARGE_BASIS:
            return cycle(length)
        return lax.cond(
            any_member(history.steps >= _FIRST_STEPS), lambda: cycle(length), lambda: cycle(_FIRST_STEPS)
        )

    return _refining(scatterer, correct, rtol, rate_test)


def gmres_then_short_recurrence(scatterer: Scatterer, rtol: float, length: int) -> Solver:
    """Where no factors can take over: one cycle of GMRES, a short recurrence, and GMRES where that stagnates.

    On strong scatterers COCG takes half the steps of BiCGStab, but in single precision it does not converge.
    """
    system = System(scatterer.contrast, scatterer.radiate)
    short_recurrence = cocg if is_double(scatterer.contrast.dtype) else bicgstab

    def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        first_try = (history.steps < _FIRST_STEPS // 2) & (length * r.nbytes > _LARGE_BASIS)
        use_gmres = ((history.steps < length) | (history.stagnant > 0)) & ~first_try & (rule.max_steps > 0)
        x, steps = lax.cond(
            any_member(use_gmres),
            lambda: gmres(system.apply, r, rule.only_if(use_gmres), length),
            lambda: (jnp.zeros_like(r), jnp.int32(0)),
        )
        limit = jnp.where(first_try, jnp.minimum(rule.max_steps, _FIRST_STEPS), rule.max_steps)
        y, more = short_recurrence(system, r, rule._replace(max_steps=limit).only_if(~use_gmres))
        return x + y, steps + more

    return _refining(scatterer, correct, rtol, None)
