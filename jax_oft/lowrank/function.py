"""A function of two coordinates, compressed without forming its samples."""

from collections.abc import Callable, Sequence

from jaxtyping import Array, PRNGKeyArray

from jax_oft.arrays import is_traced
from jax_oft.lowrank.cross import cross_deim
from jax_oft.lowrank.matrix import LowRank


def compress_function(
    f: Callable[[Array, Array], Array],
    axes: Sequence[Array],
    budget: int,
    rtol: float | None,
    key: PRNGKeyArray | None,
) -> LowRank:
    if len(axes) != 2:
        raise ValueError(f"LowRank.from_function needs a 2D grid, but this one is {len(axes)}D.")
    x, y = axes
    result = cross_deim(lambda i, j: f(x[i], y[j]), (len(x), len(y)), budget, rtol, key=key)
    if is_traced(result):
        return result.matrix
    rank = max(int(result.rank), 1)
    return LowRank(result.matrix.left[:, :rank], result.matrix.right[:, :rank])
