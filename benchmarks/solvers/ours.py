"""jax_oft with its defaults, and the manual's choice of boundary. All but `PML` run in single precision."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from benchmarks.cases import KAPPA, Case

ITERATIVE = True
# The error is measured here, so a warning about it adds nothing.
warnings.simplefilter("ignore", oft.AccuracyWarning)
jax.config.update("jax_enable_x64", True)


BOUNDARIES = {"free": oft.FreeSpace(), "absorbing,pml": [oft.Absorbing(), oft.PML()], "pml": oft.PML()}


def settings(case: Case) -> list[dict]:
    names = ["free", "absorbing"] if case.compact else ["absorbing,pml", "pml"]
    # The second choice is tried on the single-source 2D cases only, to keep the run short.
    names = names[: 2 if len(case.centers) == 1 and len(case.shape) == 2 else 1]
    return [{"refinement": refinement, "variant": name} for name in names for refinement in case.refinements]


def prepare(case: Case, refinement: float, variant: str) -> Callable:
    axes, dtype = case.axes(refinement), np.float32 if case.compact else np.float64
    m, g = jnp.asarray(case.medium(axes), dtype), jnp.asarray(case.sources(axes), dtype)
    grid = oft.Grid(m.shape, case.spacing / refinement)
    boundary = oft.Absorbing.sized_for(grid, m, KAPPA) if variant == "absorbing" else BOUNDARIES[variant]

    def compile_for(tolerance: float) -> Callable:
        def fields(m: jax.Array, g: jax.Array) -> jax.Array:
            return oft.solve(oft.Helmholtz(grid, m, KAPPA, boundary), g, oft.Resolvent(tolerance)).dense()

        def loss(m: jax.Array, g: jax.Array) -> jax.Array:
            return jnp.sum(jnp.abs(fields(m, g)[:, *case.receivers]) ** 2)

        compiled = jax.jit(jax.value_and_grad(loss) if case.gradient else fields).lower(m, g).compile()
        return lambda: compiled(m, g)

    return compile_for
