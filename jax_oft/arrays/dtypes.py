"""Questions about precision, and conversion to single precision."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_key(x: Any) -> bool:
    return eqx.is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def real_dtype(dtype: Any) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_double(dtype: Any) -> bool:
    return jnp.finfo(dtype).bits == 64


def to_single(tree: T) -> T:
    return jax.tree.map(lambda x: x.astype(jnp.complex64 if jnp.iscomplexobj(x) else jnp.float32), tree)
