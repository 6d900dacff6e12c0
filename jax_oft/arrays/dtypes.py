"""Questions about precision, and conversion to single precision."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import is_traced, to_device

T = TypeVar("T")


def is_key(x: PyTree) -> bool:
    return eqx.is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def is_double(dtype: DTypeLike) -> bool:
    return jnp.finfo(dtype).bits == 64


def in_precision(x: Array, dtype: DTypeLike) -> Array:
    """Give x in the precision of this complex dtype. If it is real it stays so."""
    return x.astype(dtype if np.iscomplexobj(x) else real_dtype(dtype))


def to_single(tree: T) -> T:
    """Convert a tree's arrays to single precision."""

    def single(x: Array) -> Array:
        dtype = np.complex64 if np.iscomplexobj(x) else np.float32
        return (
            to_device(np.asarray(x, dtype))
            if isinstance(x, jax.Array) and not is_traced(x)
            else x.astype(dtype)
        )

    return jax.tree.map(lambda x: single(x) if eqx.is_array(x) else x, tree)
