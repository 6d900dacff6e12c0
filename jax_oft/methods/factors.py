"""The factors of a nine-point matrix as a preconditioner, for each kind of operator."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.dtypes import is_double, to_single
from jax_oft.linalg.dissection import Dissection, dissect
from jax_oft.linalg.elimination import Levels, factorise, level_shapes, substitute
from jax_oft.linalg.iterative_refinement import refine_exact
from jax_oft.linalg.krylov import Operator
from jax_oft.methods.preconditioned import Cost, Preconditioner, Ready
from jax_oft.methods.solver import Iteration, SolveOne
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.scatterer import Scatterer
from jax_oft.operators.stencil import Stencil, scheme_for
from jax_oft.space.domain import Domain

# An inner box of the dissection is a closed cavity, and may resonate. So this share of |m| is added to Im m,
# by whether the factors are stored in double precision. Refinement undoes it.
_LOSS = {False: 3e-6, True: 1e-11}


def has_factors(domain: Domain) -> bool:
    return len(domain.axes) == 2 and domain.slabs is None and not all(axis.wraps for axis in domain.axes)


class StencilFactors(Preconditioner):
    """For a `Stencil`, of which they are the inverse but for rounding."""

    domain: Domain = eqx.field(static=True)
    # What they are stored as.
    dtype: np.dtype = eqx.field(static=True)

    @property
    def tables(self) -> Dissection:
        x, y = self.domain.axes
        return dissect((x.total, y.total), (x.wraps, y.wraps))

    def shapes(self) -> Levels:
        return level_shapes(self.tables, self.dtype)

    def cost(self, sources: int) -> Cost:
        (short, long), samples = sorted(self.domain.shape), math.prod(self.domain.shape)
        size = sum(math.prod(x.shape) for x in jax.tree.leaves(self.shapes())) * self.dtype.itemsize
        # A few sources cannot hide the time that it takes to read the factors.
        reading = (2e-3 + 0.15e-9 * size) / min(sources, 32)
        return Cost(
            set_up=0.01 + samples * (1.4e-6 + 4.5e-9 * short * (2 - short / long)),
            application=samples * 3.5e-9 * self.dtype.itemsize + reading,
            bytes=size,
        )

    def set_up(self, operator: Stencil) -> Levels:
        # The host has double precision whatever JAX's setting.
        double, dtype = (
            np.dtype(kind) if namespace(operator) is np else jax.dtypes.canonicalize_dtype(kind)
            for kind in (complex, self.dtype)
        )
        matrix = jax.tree.map(lambda x: x.astype(double), operator.taps.matrix)
        lossy = matrix.center + 1j * _LOSS[is_double(dtype)] * abs(operator.m)
        return factorise(self.tables, dataclasses.replace(matrix, center=lossy), dtype)

    def inverse(self, operator: Stencil, ready: Levels) -> Operator:
        return lambda b: substitute(self.tables, ready, b).astype(b.dtype, copy=False)


class SchemeFactors(StencilFactors):
    """For a `BoundedOperator`, which its nine-point scheme only approximates."""

    @property
    def steps_in_single(self) -> bool:
        return not is_double(self.dtype)

    def set_up(self, operator: BoundedOperator) -> Levels:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().set_up(scheme_for(self._rounded(operator)).stencil)

    def inverse(self, operator: BoundedOperator, ready: Levels) -> Operator:  # pyright: ignore[reportIncompatibleMethodOverride]
        scheme = scheme_for(self._rounded(operator))

        def inverse(g: Array) -> Array:
            rough = g.astype(self.dtype, copy=False)
            w = substitute(self.tables, ready, scheme.right_hand_side(rough))
            return scheme.field(w, rough).astype(g.dtype, copy=False)

        return inverse

    def _rounded(self, operator: BoundedOperator) -> BoundedOperator:
        return operator if is_double(self.dtype) else to_single(operator)


class EnclosedFactors(SchemeFactors):
    """For a `Scatterer`: `(I + V·L⁻¹)⁻¹ = I - V·A⁻¹`, with A⁻¹ from the same medium inside a thin PML."""

    @property
    def steps_in_single(self) -> bool:
        # A resonant object needs one long cycle, which single precision would cut short.
        return False

    def set_up(self, operator: Scatterer) -> Levels:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().set_up(operator.enclosed())

    def inverse(self, operator: Scatterer, ready: Levels) -> Operator:  # pyright: ignore[reportIncompatibleMethodOverride]
        inverse, margins = super().inverse(operator.enclosed(), ready), [(0, 0), *operator.margins]
        inside = (..., *[slice(low, -high) for low, high in operator.margins])
        return lambda r: r - operator.contrast * inverse(namespace(r).pad(r, margins))[inside]


@functools.cache
def _substitution(tables: Dissection) -> PyTree:
    """From a compiled program. Under `vmap`, all right-hand sides still go through each product together."""

    def plain(levels: Levels, b: Array) -> Array:
        solve = functools.partial(substitute, tables)
        return on_host(solve, b, levels, b, elsewhere=solve)

    together = jax.custom_batching.custom_vmap(plain)

    @together.def_vmap
    def _(size: int, batched: PyTree, levels: Levels, b: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, list(batched)))
            return jax.vmap(plain, axes)(levels, b), True
        return together(levels, b.reshape(-1, *b.shape[2:])).reshape(b.shape), True

    return together


class Refinement(Iteration):
    """Plain iterative refinement with a stencil's own factors. It gives up as soon as a pass gains little."""

    factors: StencilFactors

    def set_up(self, operator: Stencil, factors: Levels | None = None) -> Ready:
        return Ready(operator, self.factors.made_for(operator) if factors is None else factors)

    def for_one(self, state: Ready) -> SolveOne:
        def invert(r: Array) -> Array:
            return _substitution(self.factors.tables)(state.parts, r[None])[0]

        return lambda b, _, max_steps, progress: refine_exact(
            state.operator.apply, invert, b, rtol=self.rtol, max_steps=max_steps, progress=progress
        )
