"""Loops over a batch, with bounded memory."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


def samples_at_once() -> int:
    """Solves are in work together up to this many samples in all: on a CPU, what stays in cache."""
    return 2**15 if jax.default_backend() == "cpu" else 2**24


@jax.custom_batching.custom_vmap
def any_member(flag: Bool[ArrayLike, ""]) -> Array:
    """`flag`, but under `vmap` one flag for the whole batch.

    A loop with a batched condition copies all of its state through a select at every step. With this
    condition it does not, and the body must leave finished members alone by itself.
    """
    return jnp.asarray(flag)


@any_member.def_vmap
def _any_member_batched(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flag)), False


def map_chunks(function: Callable[[PyTree], T], members: PyTree, chunk: int = 1) -> T:
    """Map over the leading axis, `chunk` members at a time, so that working memory stays bounded."""
    count = jax.tree.leaves(members)[0].shape[0]
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], members)))
    if chunk >= count:
        return jax.vmap(function)(members)
    if chunk == 1:
        return lax.map(function, members)
    return scan_chunks(lambda _, part: (None, jax.vmap(function)(part)), None, members, chunk)[1]


def scan_chunks(
    function: Callable[[PyTree, PyTree], tuple[PyTree, T]], carry: PyTree, members: PyTree, chunk: int
) -> tuple[PyTree, T]:
    """As `lax.scan`, over up to `chunk` members at a time."""
    count = jax.tree.leaves(members)[0].shape[0]
    if chunk >= count:
        return function(carry, members)
    # Where no even split is near, the last member is repeated, so that the body is compiled only once.
    least = -(-count // chunk)
    rounds = next((n for n in range(least, 3 * least // 2 + 1) if count % n == 0), least)
    size = -(-count // rounds)

    def split(x: Array) -> Array:
        filled = x[np.minimum(np.arange(rounds * size), count - 1)] if rounds * size > count else x
        return filled.reshape(rounds, size, *x.shape[1:])

    carry, results = lax.scan(function, carry, jax.tree.map(split, members))
    return carry, jax.tree.map(lambda x: x.reshape(rounds * size, *x.shape[2:])[:count], results)


def select(condition: Array | bool, new: T, old: T) -> T:
    """`jnp.where` on each array of two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def in_cache(batch: Array) -> list[slice]:
    """Runs of members that stay in cache. NumPy would take small ones singly at the speed of Python."""
    size = max(samples_at_once() // math.prod(batch.shape[1:]), 1)
    return [slice(first, first + size) for first in range(0, len(batch), size)]
