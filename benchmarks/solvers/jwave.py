"""j-Wave's `helmholtz_solver`, with BiCGStab. Its PML lies inside the grid."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jwave import FourierSeries
from jwave.acoustics.time_harmonic import helmholtz_solver
from jwave.geometry import Domain, Medium

from benchmarks.cases import KAPPA, Case
from benchmarks.discretise import padded

ITERATIVE = True


def settings(case: Case) -> list[dict]:
    # In 2D, single precision diverged or was slower on every case, and 12 cells reflected too much.
    kinds = [(20, True), (32, True)] if len(case.shape) == 2 else [(20, False), (20, True)]
    return [
        {"refinement": r, "cells": int(cells * r), "double": double}
        for r in case.refinements
        for cells, double in kinds
    ]


def prepare(case: Case, refinement: float, cells: int, double: bool) -> Callable:
    jax.config.update("jax_enable_x64", double)
    (axes, crop), h = padded(case, refinement, cells), case.spacing / refinement
    m, sources = jnp.asarray(case.medium(axes)), jnp.asarray(case.sources(axes) + 0j)
    domain, cells = Domain(m.shape, (h,) * m.ndim), min(part.start for part in crop[1:])

    def field(m: jax.Array, tolerance: float, g: jax.Array) -> jax.Array:
        medium = Medium(domain, sound_speed=FourierSeries(m[..., None] ** -0.5, domain), pml_size=cells)
        options = {"method": "bicgstab", "checkpoint": False, "tol": tolerance, "maxiter": 100_000}
        u = helmholtz_solver(medium, KAPPA, FourierSeries(g[..., None], domain), **options)
        # It scales the source by -2iω/(h·c_min), and solves κ²·A.
        return u.on_grid[..., 0][crop] * (KAPPA * h * jnp.max(m) ** -0.5 / -2j)

    def fields(m: jax.Array, sources: jax.Array, tolerance: float) -> jax.Array:
        return jax.lax.map(functools.partial(field, m, tolerance), sources)

    def loss_and_gradient(m: jax.Array, sources: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
        loss, gradient = jax.value_and_grad(
            lambda m: jnp.sum(jnp.abs(fields(m, sources, tolerance)[:, *case.receivers]) ** 2)
        )(m)
        return loss, gradient[crop]

    compiled = (
        jax.jit(loss_and_gradient if case.gradient else fields).lower(m, sources, np.float32(1)).compile()
    )
    return lambda tolerance: lambda: compiled(m, sources, np.float32(tolerance))
