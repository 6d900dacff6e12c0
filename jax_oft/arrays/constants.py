"""Values that are known before a program runs.

Compiling one array operation takes as long as NumPy needs for a million entries. So what depends only on
known values, and is small, is worked out on the host. A function serves both ways by taking its array
library from its arguments, `xp = namespace(x)`: NumPy arrays go in and come out under the type `Array`.
"""

from contextlib import AbstractContextManager
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

T = TypeVar("T")

# The compiler may evaluate what follows from a constant of up to this many entries.
_SMALL_CONSTANT = 100


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def under_jit() -> bool:
    """Tell whether operations are being recorded for a compiled program, rather than run."""
    return is_traced(jax.device_put(0.0))


def at_once() -> AbstractContextManager:
    """Give a context in which operations on known values run at once, even under jit.

    A compiled function stays one program.
    """
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def namespace(*trees: PyTree) -> ModuleType:
    """Give `jax.numpy` if there is a JAX array among the arguments, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def to_host(tree: T) -> T:
    """Convert a tree's JAX arrays to NumPy arrays. None of them may be traced."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def to_device(tree: PyTree) -> PyTree:
    """Convert a tree's leaves to JAX arrays.

    Known values stay known under jit, which `jnp.asarray` would trace.
    """
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def opaque(x: Array) -> Array:
    """Give `x`, which the compiler must store, rather than evaluate it beforehand or again for each use."""
    return lax.optimization_barrier(x) if isinstance(x, jax.Array) and x.size > _SMALL_CONSTANT else x


def table(values: np.ndarray, dtype: DTypeLike, xp: ModuleType = jnp) -> Array:
    """Give a constant of a program. The compiler would slowly evaluate all that follows from a large one."""
    return opaque(xp.asarray(values, dtype))


def added(x: Array, index: PyTree, values: Array) -> Array:
    """Add the values to `x` at an index that has no repeats. A NumPy array is changed in place.

    Use it on zeros in place of `.at[index].set`, which in complex128 is a serial loop on a GPU.
    """
    if namespace(x, values) is jnp:
        return jnp.asarray(x).at[index].add(values)
    x[index] += values
    return x


def fft_for(*trees: PyTree) -> ModuleType:
    """Give `jax.numpy.fft`, or for NumPy arrays SciPy's, which is the faster."""
    return jnp.fft if namespace(trees) is jnp else scipy.fft
