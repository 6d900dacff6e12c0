"""Loops over a batch, with bounded memory."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree, Shaped

from jax_oft.arrays.device import CACHED_SAMPLES

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def greatest_member(x: Shaped[ArrayLike, ""]) -> Array:
    """Give `x`, but under `vmap` one value for the whole batch: the greatest."""
    return jnp.asarray(x)


@greatest_member.def_vmap
def _greatest_member_batched(size: int, batched: Sequence[bool], x: Array) -> tuple[Array, bool]:
    return greatest_member(jnp.max(x)), False


def any_member(flag: Bool[ArrayLike, ""]) -> Array:
    """Give `flag`, but under `vmap` one flag for the whole batch.

    A loop with a batched condition copies all of its state through a select at every step. With this
    condition it does not, and the body must leave finished members alone by itself.
    """
    return greatest_member(flag)


def joining_sources(
    solve: Callable[[PyTree, PyTree], T], chunk_for: Callable[[int], int] | None = None
) -> Callable[[PyTree, PyTree], T]:
    """Give `solve(shared, sources)` a rule for `vmap`. Its sources and results have a first axis in common.

    A batch of sources alone joins that axis. Any other batch is taken `chunk_for(samples)` members at a time,
    where a member's first array of sources has that many samples, or by default all at once.
    """
    joining = jax.custom_batching.custom_vmap(solve)

    @joining.def_vmap
    def _(size: int, batched: list[PyTree], shared: PyTree, sources: PyTree) -> tuple[T, PyTree]:
        of_shared, of_sources = map(jax.tree.leaves, batched)
        if all(of_sources) and not any(of_shared):
            results = joining(shared, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), sources))
            results = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), results)
        else:
            members, common = eqx.partition([shared, sources], list(batched))
            samples = math.prod(jax.tree.leaves(sources)[0].shape[of_sources[0] :])
            chunk = chunk_for(samples) if chunk_for else size
            results = map_chunks(lambda member: solve(*eqx.combine(member, common)), members, chunk)
        return results, jax.tree.map(lambda _: True, results)

    return joining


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


def even_chunk(count: int, chunk: int) -> int:
    """Give the size, up to `chunk`, of the equal parts in which `count` members are taken.

    Where no even split is near, the last member is repeated, so that a loop's body is compiled only once.
    """
    least = -(-count // chunk)
    rounds = next((n for n in range(least, 3 * least // 2 + 1) if count % n == 0), least)
    return -(-count // rounds)


def scan_chunks(
    function: Callable[[PyTree, PyTree], tuple[PyTree, T]], carry: PyTree, members: PyTree, chunk: int
) -> tuple[PyTree, T]:
    """Loop as `lax.scan`, over up to `chunk` members at a time."""
    count = jax.tree.leaves(members)[0].shape[0]
    if chunk >= count:
        return function(carry, members)
    size = even_chunk(count, chunk)
    rounds = -(-count // size)

    def split(x: Array) -> Array:
        filled = x[np.minimum(np.arange(rounds * size), count - 1)] if rounds * size > count else x
        return filled.reshape(rounds, size, *x.shape[1:])

    carry, results = lax.scan(function, carry, jax.tree.map(split, members))
    return carry, jax.tree.map(lambda x: x.reshape(rounds * size, *x.shape[2:])[:count], results)


def select(condition: Array | bool, new: T, old: T) -> T:
    """Give `jnp.where` on each array of two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def in_cache(batch: Array) -> list[slice]:
    """Split a batch into runs of members that stay in the CPU's cache.

    Taking small members singly would leave NumPy at the speed of Python.
    """
    size = max(CACHED_SAMPLES // math.prod(batch.shape[1:]), 1)
    return [slice(first, first + size) for first in range(0, len(batch), size)]


def spread_evenly(count: int, most: int) -> np.ndarray:
    """Choose up to `most` of `count` members, with the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
