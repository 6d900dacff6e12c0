"""Krylov methods on the Lippmann–Schwinger equation of `FreeSpace`."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member
from jax_oft.arrays.device import on_accelerator
from jax_oft.arrays.dtypes import is_double
from jax_oft.linalg.gmres import basis_length, gmres
from jax_oft.linalg.iterative_refinement import Correction, History, Solved, refine
from jax_oft.linalg.krylov import StoppingRule, Symmetrisable, bicgstab, cocg
from jax_oft.linalg.linear_solve import Iteration, RightHandSides
from jax_oft.linalg.progress import Progress
from jax_oft.systems.free_space.scatterer import Scatterer

# On a CPU, to clear a basis of more bytes than this takes as long as a weak medium's solve.
_LARGE_BASIS = 2**23
# So this many steps that need no such basis go first.
_FIRST_STEPS = 12


def _is_slow_to_clear(length: int, vector: Array) -> bool:
    return length * vector.nbytes > _LARGE_BASIS and not on_accelerator()


class Scattering(Iteration):
    """The iteration for a `Scatterer`."""

    # The bytes of the GMRES basis.
    memory: float = eqx.field(static=True)

    def for_one(
        self, state: Scatterer, max_steps: Array, progress: Progress | None
    ) -> Callable[[RightHandSides], Solved]:
        length = basis_length(self.memory, self.chunk * state.contrast.nbytes)
        correction = _gmres_then_short_recurrence if self.rate_test is None else _restarted_gmres
        return lambda side: refine(
            state.evaluate,
            correction(state, length),
            side.b,
            rtol=self.rtol,
            max_steps=max_steps,
            initial=side.initial,
            progress=progress,
            rate_test=self.rate_test,
        )


def _restarted_gmres(scatterer: Scatterer, length: int) -> Correction:
    def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        long, short = (functools.partial(gmres, scatterer.apply, r, rule, n) for n in (length, _FIRST_STEPS))
        if length <= _FIRST_STEPS or not _is_slow_to_clear(length, r):
            return long()
        return lax.cond(any_member(history.steps >= _FIRST_STEPS), long, short)

    return correct


def _gmres_then_short_recurrence(scatterer: Scatterer, length: int) -> Correction:
    """Make the correction for solves in which no factors can take over.

    It uses one cycle of GMRES, then a short recurrence, and GMRES again where that stagnates.

    On strong scatterers COCG takes half the steps of BiCGStab, but in single precision it does not converge.
    """
    system = Symmetrisable(scatterer.contrast, scatterer.field)
    short_recurrence = cocg if is_double(scatterer.contrast.dtype) else bicgstab

    def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        first_try = (history.steps < _FIRST_STEPS // 2) & _is_slow_to_clear(length, r)
        use_gmres = ((history.steps < length) | (history.stagnant > 0)) & ~first_try & (rule.max_steps > 0)
        x, steps = lax.cond(
            any_member(use_gmres),
            lambda: gmres(system.apply, r, rule.only_if(use_gmres), length),
            lambda: (jnp.zeros_like(r), jnp.int32(0)),
        )
        limit = jnp.where(first_try, jnp.minimum(rule.max_steps, _FIRST_STEPS), rule.max_steps)
        y, more = short_recurrence(system, r, rule._replace(max_steps=limit).only_if(~use_gmres))
        return x + y, steps + more

    return correct
