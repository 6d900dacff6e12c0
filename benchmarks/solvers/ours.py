"""jax_oft with its defaults, and the manual's choices. Only a spectral `PML` is in double precision."""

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


BOUNDARIES = {"free": oft.FreeSpace(), "absorbing,pml": [oft.Absorbing(), oft.PML()]}


def settings(case: Case) -> list[dict]:
    names = ["free", "absorbing"] if case.compact else ["compact", "absorbing,pml"]
    # The second choice is tried on the single-source 2D cases only, to keep the run short.
    names = names[: 2 if len(case.centers) == 1 and len(case.shape) == 2 else 1]
    return [
        {"refinement": refinement, "variant": name}
        for name in names
        for refinement in (case.stencil_refinements if name == "compact" else case.refinements)
    ]


def prepare(case: Case, refinement: float, variant: str) -> Callable:
    axes, dtype = case.axes(refinement), np.float64 if variant == "absorbing,pml" else np.float32
    m, g = jnp.asarray(case.medium(axes), dtype), jnp.asarray(case.sources(axes), dtype)
    grid, laplacian = (
        oft.Grid(m.shape, case.spacing / refinement),
        "compact" if variant == "compact" else "spectral",
    )
    boundary = BOUNDARIES.get(variant) or oft.PML(case.stencil_layer)
    boundary = oft.Absorbing.sized_for(grid, m, KAPPA) if variant == "absorbing" else boundary

    def compile_for(tolerance: float) -> Callable:
        def fields(m: jax.Array, g: jax.Array) -> jax.Array:
            return oft.solve(
                oft.Helmholtz(grid, m, KAPPA, boundary, laplacian), g, oft.Resolvent(tolerance)
            ).dense()

        def loss(m: jax.Array, g: jax.Array) -> jax.Array:
            return jnp.sum(jnp.abs(fields(m, g)[:, *case.receivers]) ** 2)

        compiled = jax.jit(jax.value_and_grad(loss) if case.gradient else fields).lower(m, g).compile()
        return lambda: compiled(m, g)

    return compile_for
