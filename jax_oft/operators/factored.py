"""The factors of an operator's nine-point scheme: their layout, what they cost, and what they give."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.callbacks import on_host_when_run
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.dtypes import epsilon, real_dtype
from jax_oft.linalg.nine_point import NinePoint
from jax_oft.linalg.sweep import Chain, Slabs, factorise, substitute
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.stencil import Scheme, scheme_for
from jax_oft.space.domain import Domain

# Rows of up to this many samples are too short for slabs to pay.
_SHORT_ROW = 32


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sweep runs along `rows` rows of `columns` samples, with slabs of `width` rows or none."""

    transposed: bool
    flips: tuple[int, ...]
    rows: int
    columns: int
    width: int
    dtype: np.dtype

    @classmethod
    def of(cls, domain: Domain, dtype: np.dtype) -> "Layout | None":
        """None if there can be no factors."""
        if len(domain.axes) != 2 or all(axis.wraps for axis in domain.axes):
            return None

        def turned(transposed: bool) -> Layout:
            x, y = domain.axes[::-1] if transposed else domain.axes
            # Unless a sweep starts in a layer, what it has covered is a closed box, and may resonate.
            slabs = y.total > _SHORT_ROW and not y.wraps and (y.layer is not None or domain.closed)
            flips = tuple(a for a, axis in enumerate((x, y)) if axis.padding[1] and not axis.padding[0])
            width = 4 * max(round(math.sqrt(y.total) / 5.5), 1) if slabs else 0
            return cls(transposed, flips, x.total, y.total, width, dtype)

        options = [turned(bool(a)) for a, axis in enumerate(domain.axes) if not axis.wraps]
        return min(options, key=lambda layout: layout.factor_seconds)

    @property
    def _block_entries(self) -> int:
        return -(-self.rows // (self.width + 1)) * self.columns**2

    @property
    def bytes(self) -> int:
        return self.dtype.itemsize * (
            2 * self._block_entries + (6 * self.width + 7) * self.rows * self.columns
        )

    # Rough seconds on two cores. Only their ratios to other such figures matter.
    @property
    def factor_seconds(self) -> float:
        slabs = self.rows * self.columns * (0.8e-6 + 8e-9 * self.columns) if self.width else 0
        return (self._block_entries * (40e-9 + 0.4e-9 * self.columns) + slabs) * self.dtype.itemsize / 8

    @property
    def plain(self) -> "Layout":
        """The same with no slabs, which is slower to run and much faster to compile."""
        return dataclasses.replace(self, width=0)

    def solve_seconds(self, sources: int) -> float:
        """For each source. A few cannot hide the time that it takes to read the factors."""
        products = 0.35e-9 * self._block_entries + self.rows * self.columns * (15e-9 + 2e-9 * self.width)
        return products * self.dtype.itemsize / 8 + 0.25e-9 * self.bytes / min(sources, 32)


class Factored(eqx.Module):
    """It has no derivative. Each method takes one right-hand side, and is meant for `vmap`."""

    factors: Chain | Slabs
    scheme: Scheme
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(
        cls, operator: BoundedOperator, layout: Layout, scheme: Scheme | None = None, *, may_call_back: bool
    ) -> "Factored":
        """`scheme` is the operator's own, if that is at hand.

        On a CPU a plain sweep is LAPACK's work either way, so where the program may call back it is left to
        NumPy, which saves a second of compilation.
        """
        operator, scheme = frozen((operator, None if operator.domain.closed else scheme))
        if not may_call_back or layout.width or jax.default_backend() != "cpu":
            return _factored(operator, scheme, layout)
        blocks: PyTree = jax.ShapeDtypeStruct((layout.rows, layout.columns, layout.columns), layout.dtype)
        rounded = jax.eval_shape(functools.partial(_rounded_scheme, layout=layout), operator, scheme)
        shapes = Factored(Chain(blocks, blocks), rounded, layout)
        return on_host_when_run(functools.partial(_factored, layout=layout), shapes, operator, scheme)

    def solve(self, b: Array) -> Array:
        """P⁻¹b."""
        layout = self.layout
        rough = jnp.flip(b.T if layout.transposed else b, layout.flips).astype(layout.dtype)
        w = jnp.flip(substitute(self.factors, rough[None])[0], layout.flips)
        return (w.T if layout.transposed else w).astype(b.dtype)

    def approximate(self, g: Array) -> Array:
        """Nearly A⁻¹g."""
        return self.scheme.field(self.solve(self.scheme.right_hand_side(g)), g).astype(g.dtype)


def _rounded_scheme(operator: BoundedOperator, scheme: Scheme | None, layout: Layout) -> Scheme:
    if scheme is None:
        # A part of a closed box can resonate where the whole does not. Refinement undoes this loss.
        scheme = scheme_for(
            operator, 0.1 * epsilon(layout.dtype) ** (1 / 3) if operator.domain.closed else 0.0
        )
    return jax.tree.map(
        lambda x: x.astype(layout.dtype if np.iscomplexobj(x) else real_dtype(layout.dtype)), scheme
    )


def _factored(operator: BoundedOperator, scheme: Scheme | None, layout: Layout) -> Factored:
    scheme = _rounded_scheme(operator, scheme, layout)
    matrix = scheme.matrix.transposed() if layout.transposed else scheme.matrix
    factors = factorise(functools.reduce(NinePoint.flipped, layout.flips, matrix), layout.width)
    return Factored(factors, scheme, layout)
