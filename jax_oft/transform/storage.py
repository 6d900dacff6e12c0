"""The moves that a march is made of, and how a dense field makes them."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import norm
from jax_oft.arrays.products import outer_sum

# Where a multiplier acts. On the grid it is a function of m, and in the basis one of Δ/κ².
GRID = 0
BASIS = 1
Multiplier = Callable[[Array], Array]

Field = TypeVar("Field")
Sum = TypeVar("Sum")


class SplitOperator(Protocol):
    """A = m + Δ/κ², whose first part is diagonal on the grid, and whose second is diagonal in a basis."""

    @property
    def m(self) -> PyTree: ...

    @property
    def is_constant(self) -> bool: ...

    def eigenvalues(self) -> list[Array]:
        """Give those of Δ/κ² along each axis."""
        ...

    def transform(self, x: PyTree, inverse: bool = False) -> PyTree:
        """Take a dense or a low-rank field into the basis, or back."""
        ...


class Storage(Protocol[Field, Sum]):
    """A way to keep a `Field`, and a weighted `Sum` of many."""

    @property
    def operator(self) -> SplitOperator: ...

    @property
    def dtype(self) -> np.dtype: ...

    def background(self) -> Array:
        """Give the constant part of m, which the rotation in the basis takes."""
        ...

    def transform(self, u: Field, inverse: bool = False) -> Field:
        """Transform into the basis, or back."""
        ...

    def multiply(self, u: Field, where: int, multiplier: Multiplier, dt: Array) -> Field:
        """Multiply a field entry by entry, as part of a step of length `dt`."""
        ...

    def add(self, total: Sum | None, weight: Array, u: Field) -> Sum: ...

    def finish(self, total: Sum, last: Field) -> Field:
        """Give the sum as a field, given its last term."""
        ...

    def norm(self, u: Field) -> Array: ...

    def weighted_norm(self, u: Field, gain: Multiplier) -> Array:
        """Give the norm of `gain(Δ/κ²)·u`, for a field that is in the basis."""
        ...

    def record(self, u: Field) -> Array | None:
        """Give what to keep of each step."""
        ...

    def scan(self, step: Callable, carry: PyTree, xs: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        """Loop as `lax.scan`. It may add steps in which all of `xs` are 0."""
        ...


class DenseStorage(eqx.Module):
    """The operations on a field that is kept whole."""

    operator: SplitOperator
    # Those of Δ/κ² on each axis, for the modes that the field holds.
    eigenvalues: list[Array]

    @property
    def dtype(self) -> np.dtype:
        return self.operator.m.dtype

    def background(self) -> Array:
        return self.operator.m if self.operator.is_constant else jnp.mean(self.operator.m.real)

    def transform(self, u: Array, inverse: bool = False) -> Array:
        return self.operator.transform(u, inverse)

    def multiply(self, u: Array, where: int, multiplier: Multiplier, dt: Array) -> Array:
        return multiplier(self.operator.m if where == GRID else outer_sum(self.eigenvalues)) * u

    def add(self, total: Array | None, weight: Array, u: Array) -> Array:
        return weight * u if total is None else total + weight * u

    def finish(self, total: Array, last: Array) -> Array:
        return total

    def norm(self, u: Array) -> Array:
        return norm(u)

    def weighted_norm(self, u: Array, gain: Multiplier) -> Array:
        return norm(gain(outer_sum(self.eigenvalues)) * u)

    def record(self, u: Array) -> None:
        return None

    def scan(self, step: Callable, carry: PyTree, xs: tuple[Array, ...]) -> tuple[PyTree, None]:
        """Loop in blocks, so that its gradient keeps about 2√N fields."""
        size = math.isqrt(len(xs[0]) - 1) + 1
        blocks = tuple(jnp.pad(x, (0, -len(x) % size)).reshape(-1, size) for x in xs)
        block = jax.checkpoint(lambda carry, xs: lax.scan(step, carry, xs), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(block, carry, blocks)[0], None
