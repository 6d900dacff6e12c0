"""The factors of a nine-point matrix as a preconditioner."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import in_cache
from jax_oft.arrays.constants import added, namespace
from jax_oft.arrays.dtypes import is_double, to_single
from jax_oft.arrays.products import along
from jax_oft.linalg.dissection import Dissection, dissect
from jax_oft.linalg.elimination import Levels, factorise, level_shapes, substitute, transposed
from jax_oft.linalg.iterative_refinement import SINGLE_GAIN
from jax_oft.linalg.krylov import Operator
from jax_oft.linalg.nine_point import OFFSETS
from jax_oft.linalg.preconditioned import Cost, Preconditioner
from jax_oft.model.domain import Domain
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.bounded.stencil import Stencil, scheme_for

# An inner box of the dissection is a closed cavity, and may resonate. So a share of |m| is added to Im m,
# which refinement undoes. The first two are as little as is usually enough, by the precision of the factors.
_LOSS_IN_SINGLE = 3e-6
_LOSS_IN_DOUBLE = 1e-11
# This bounds the rounding in double precision even where every box is exactly at a resonance.
_STURDY_LOSS = 1e-6
# And this is for an accelerator without 64-bit, which has to factor in single precision.
_LOSS_WITHOUT_DOUBLE = 1e-4


def factor_dtype(domain: Domain, dtype: np.dtype, rtol: float | None) -> np.dtype:
    """Choose the precision of the factors.

    Factors in single precision take half the time and memory, and refinement restores the digits.

    That is slower if exact factors would reach `rtol` at once. It can fail in a closed box, which may be
    close to a resonance.
    """
    needs_double = domain.closed or (rtol is not None and rtol < SINGLE_GAIN / 10)
    return np.dtype(dtype if needs_double else np.complex64)


class StencilFactors(Preconditioner):
    """The factors of a `Stencil`, which are its inverse but for rounding."""

    domain: Domain = eqx.field(static=True)
    # What they are stored as.
    dtype: np.dtype = eqx.field(static=True)
    is_sturdy: bool = eqx.field(static=True, default=False)

    @property
    def tables(self) -> Dissection:
        x, y = self.domain.axes
        return dissect((x.total, y.total), (x.wraps, y.wraps))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.domain.shape

    def shapes(self) -> Levels:
        return level_shapes(self.tables, self.dtype)

    @property
    def is_exact(self) -> bool:
        return type(self) is StencilFactors

    def sturdier(self) -> "StencilFactors":
        return dataclasses.replace(self, dtype=np.dtype(complex), is_sturdy=True)

    def cost(self, sources: int) -> Cost:
        short, long = sorted(self.domain.shape)
        samples = math.prod(self.domain.shape)
        size = sum(math.prod(x.shape) for x in jax.tree.leaves(self.shapes())) * self.dtype.itemsize
        # A few sources cannot hide the time that it takes to read the factors.
        reading = (2e-3 + 0.15e-9 * size) / min(sources, 32)
        return Cost(
            set_up=0.01 + samples * (1.4e-6 + 4.5e-9 * short * (2 - short / long)),
            application=samples * 3.5e-9 * self.dtype.itemsize + reading,
            bytes=size,
        )

    def stencil_of(self, operator: PyTree) -> Stencil:
        return operator

    def set_up(self, operator: PyTree) -> Levels:
        return self.set_up_into(operator)

    def set_up_into(self, operator: PyTree, out: Levels | None = None) -> Levels:
        operator = self.stencil_of(operator)
        # The host has double precision whatever JAX's setting, and it alone gets a second try.
        on_host = namespace(operator) is np
        dtype = self.dtype
        widest = np.dtype(complex) if on_host else jax.dtypes.canonicalize_dtype(complex)
        loss = _LOSS_IN_SINGLE if is_double(widest) else _LOSS_WITHOUT_DOUBLE
        if is_double(dtype):
            loss = _LOSS_IN_DOUBLE if on_host and not self.is_sturdy else _STURDY_LOSS
        couplings = namespace(operator).stack(operator.taps.weights, dtype=widest)
        lossy = added(couplings, OFFSETS.index((0, 0)), 1j * loss * abs(operator.m))
        twist = 1.0 if operator.taps.phase is None else self._wave(operator.taps.phase, widest)[1]
        return factorise(self.tables, lossy, dtype, twist, out)

    def transposed(self, ready: Levels, operator: PyTree) -> Levels:
        return transposed(ready)

    def _wave(self, phase: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """Give what turns a periodic part into its field, whose matrix has the phase at the seam alone.

        And its value one period on.
        """
        xp = namespace(phase)
        a = int(self.domain.axes[1].wraps)
        wave = xp.exp(1j * phase * xp.arange(self.domain.shape[a] + 1, dtype=float)).astype(dtype)
        return along(wave[:-1], a, 2), wave[-1]

    def inverse(self, operator: Stencil, ready: Levels) -> Operator:
        if operator.taps.phase is None:
            return lambda b, out=None: substitute(self.tables, ready, b, out).astype(b.dtype, copy=False)
        wave, twist = self._wave(operator.taps.phase, self.dtype)

        def inverse(b: Array, out: Array | None = None) -> Array:
            x = substitute(self.tables, ready, b * wave, out, twist)
            x /= wave
            return x.astype(b.dtype, copy=False)

        return inverse


class SchemeFactors(StencilFactors):
    """The factors of the nine-point scheme that approximates a `BoundedOperator`."""

    @property
    def steps_in_single(self) -> bool:
        return not is_double(self.dtype)

    def stencil_of(self, operator: PyTree) -> Stencil:
        return scheme_for(self._rounded(operator)).stencil

    def inverse(self, operator: BoundedOperator, ready: Levels) -> Operator:  # pyright: ignore[reportIncompatibleMethodOverride]
        scheme = scheme_for(self._rounded(operator))
        of_stencil = super().inverse(scheme.stencil, ready)
        local = scheme.local and scheme.local.taps()

        def inverse(g: Array) -> Array:
            rough = g.astype(self.dtype, copy=False)
            v = of_stencil(scheme.right_hand_side(rough))
            v *= scheme.scale
            for few in in_cache(rough) if local else ():
                v = added(v, few, local.apply(rough[few]))  # pyright: ignore[reportOptionalMemberAccess]
            return v.astype(g.dtype, copy=False)

        return inverse

    def _rounded(self, operator: BoundedOperator) -> BoundedOperator:
        return operator if is_double(self.dtype) else to_single(operator)
