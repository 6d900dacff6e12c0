"""What the solvers need of a matrix."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from jax_oft.arrays.batching import in_cache


class Transpose(NamedTuple):
    """How Aᵀy = c is solved: `operator.apply(x) = source(c)`, and then y is `answer(c, field(x))`.

    Both functions take a batch, and None leaves a vector as it is. Where `operator` is A itself, the adjoint
    solve shares the forward one's set-up.
    """

    operator: "LinearOperator"
    source: Callable[[Array], Array] | None = None
    answer: Callable[[Array, Array], Array] | None = None

    def is_symmetric(self, original: "LinearOperator") -> bool:
        return self.operator is original and self.source is None and self.answer is None


class LinearOperator(Protocol):
    """A pytree."""

    def apply(self, x: Array, /) -> Array:
        """Apply the operator to x, which in NumPy may be a batch."""
        ...

    def field(self, x: Array, /) -> Array:
        """Give what the unknown stands for. It is x itself, except in an integral equation."""
        ...

    def transpose(self) -> Transpose: ...


def for_batches(operator: LinearOperator) -> Callable[[Array], Array]:
    """Make `apply` in NumPy for a batch of any size."""
    return lambda x: np.concatenate([operator.apply(x[few]) for few in in_cache(x)])  # pyright: ignore[reportReturnType]
