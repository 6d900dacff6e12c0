"""Values that are known while a program is traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def opaque(x: Array) -> Array:
    """`x`, hidden from the compiler, which would slowly evaluate all that follows from a large constant."""
    return lax.optimization_barrier(x) if x.size > 100 else x


def table(values: np.ndarray, dtype: Any) -> Array:
    return opaque(jnp.asarray(values, dtype))
