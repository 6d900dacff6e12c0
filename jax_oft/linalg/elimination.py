"""The factors of a nine-point matrix by nested dissection, and solves with them, in NumPy or in JAX.

A box whose matrix is [[A, B], [Bᵀ, C]] eliminates its first block. It keeps A⁻¹ and X = A⁻¹B, and hands
C - BᵀX to the level above. A solve is then gathers of rows and matrix products, which sources share.

JAX takes a whole level in one step. NumPy takes a subtree at a time, which stays in cache, on every core.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jax_oft.arrays import lapack
from jax_oft.arrays.constants import namespace, updated
from jax_oft.arrays.products import matmul
from jax_oft.arrays.threads import cores, on_every_core
from jax_oft.linalg.dissection import Dissection, Merge, Share, shares_of
from jax_oft.linalg.nine_point import NinePoint

# NumPy factors subtrees of about this many samples, and solves on this many samples times sources.
_FACTOR_SAMPLES = 2**13
_SOLVE_SAMPLES = 2**18
# A symmetric product is cut into one more strip for each so many samples that are eliminated.
_STRIP = 24


class Level(NamedTuple):
    inverses: Complex[Array, "boxes eliminated eliminated"]
    # X, which gives the eliminated samples from those that are kept.
    transfers: Complex[Array, "boxes eliminated kept"]


# The leaves, each merge, and the seam.
Levels = tuple[Level, ...]


def level_shapes(tables: Dissection, dtype: np.dtype) -> Levels:
    def level(boxes: int, eliminated: int, kept: int) -> Level:
        return Level(*(jax.ShapeDtypeStruct((boxes, eliminated, n), dtype) for n in (eliminated, kept)))  # pyright: ignore[reportArgumentType]

    return tuple(itertools.starmap(level, tables.fronts))


class _Subtree(NamedTuple):
    """Some consecutive levels of one of `total` equal parts of the tree. Level 0 is the leaves."""

    levels: range
    number: int
    total: int

    def own(self, x: Array) -> Array:
        """Its part of an array over all the boxes of one level."""
        share = len(x) // self.total
        return x[self.number * share : (self.number + 1) * share]


def _tiers(tables: Dissection, samples: float | None) -> Iterator[list[_Subtree]]:
    """From the leaves up, subtrees that do not depend on each other. With no `samples`, one has all."""
    top = len(tables.merges)
    halvings = 0 if samples is None else int(np.log2(max(np.prod(tables.shape) / samples, 1)))
    first, count = 0, 2 ** min(halvings, top)
    while first <= top:
        last = top - count.bit_length() + 1
        yield [_Subtree(range(first, last + 1), number, count) for number in range(count)]
        first, count = last + 1, max(min(count // 2, max(count // 8, 2 ** int(np.log2(cores())))), 1)


def _joined(parts: Sequence[Array], subtree: _Subtree) -> Array:
    """What the tier below has left for this subtree."""
    own = subtree.own(parts)  # pyright: ignore[reportArgumentType]
    return own[0] if len(own) == 1 else np.concatenate(own)  # pyright: ignore[reportReturnType]


def _leaf_matrices(tables: Dissection, couplings: Array, subtree: _Subtree) -> Array:
    """`couplings` has the axes (whether x differs, whether y differs, x, y)."""
    xp, (x, y), count = namespace(couplings), tables.axes, len(tables.nodes)
    place = np.full([axis.samples.shape[1] for axis in tables.axes], -1)
    place[tuple(tables.nodes.T)] = np.arange(count)
    rows, columns = (place[np.ix_(x.pairs[:, end], y.pairs[:, end])] for end in (0, 1))
    across, along = np.nonzero((rows >= 0) & (columns >= 0))
    samples = tables.shape[0] * tables.shape[1]
    offsets = x.lower * tables.shape[1] + x.apart * 2 * samples, y.lower + y.apart * samples
    (i, x_weights), (j, y_weights) = (
        [xp.asarray(table.take(pairs, 1))[subtree.own(axis.row)] for table in (offset, axis.weights)]  # pyright: ignore[reportArgumentType]
        for axis, offset, pairs in zip(tables.axes, offsets, (across, along), strict=True)
    )
    rows, columns, weights = rows[across, along], columns[across, along], x_weights * y_weights
    # A spare sample gets a row of the identity.
    values = couplings.ravel().take(i + j) * weights + ((weights == 0) & (rows == columns))
    blank = xp.zeros((len(values), count * count), couplings.dtype)
    return updated(blank, np.s_[:, rows * count + columns], values.astype(blank.dtype)).reshape(
        -1, count, count
    )


def _symmetric_product(a: Array, b: Array) -> Array:
    """Of two stacks whose product is symmetric. NumPy works out little more than half of a large one."""
    if namespace(a, b) is jnp:
        product = matmul(a, b)
        return (product + product.mT) * 0.5
    size = a.shape[1]
    product = namespace().empty((len(a), size, size), a.dtype)
    edges = np.linspace(0, size, 2 + min(a.shape[2] // _STRIP, 5)).astype(int)
    for start, stop in itertools.pairwise(edges):
        np.matmul(a[:, start:stop], b[:, :, start:], out=product[:, start:stop, start:])
        product[:, stop:, start:stop] = product[:, start:stop, stop:].mT
    return product


def _eliminated(a: Array, b: Array) -> tuple[Level, Array]:
    """The level, and -BᵀX."""
    # Rounding leaves the two halves of A different, and a solve takes them to be the same.
    inverses = lapack.inverses((a + a.mT) * 0.5)
    transfers = matmul(inverses, b)
    return Level(inverses, transfers), _symmetric_product(-b.mT, transfers)


def _added(x: Array, index: tuple, values: Array) -> Array:
    if namespace(x) is jnp:
        return x.at[index].add(values)
    x[index] += values
    return x


def _merged(matrices: Array, merge: Merge) -> tuple[Level, Array]:
    xp, (face, corners), rim = namespace(matrices), merge[:2], matrices.shape[1]
    pairs = matrices.reshape(len(matrices) // 2, 2 * rim, rim)
    first, second = (
        pairs.take(order + offset, 1).take(order, 2)
        for order, offset in ((merge.first, 0), (merge.second, rim))
    )
    low, high = slice(len(merge.first) - face), slice(merge.rim - len(merge.second) + face, None)
    b = xp.concatenate([first[:, :face, face:], second[:, :face, face + corners :]], 2)
    b = _added(b, np.s_[:, :, high.start : low.stop], second[:, :face, face : face + corners])
    level, rest = _eliminated(first[:, :face, :face] + second[:, :face, :face], b)
    rest = _added(rest, np.s_[:, low, low], first[:, face:, face:])
    return level, _added(rest, np.s_[:, high, high], second[:, face:, face:])


def factorise(
    tables: Dissection,
    matrix: NinePoint,
    dtype: np.dtype,
    twist: Array | float = 1.0,
    out: Levels | None = None,
) -> Levels:
    """In the matrix's own precision, and then stored as `dtype`. NumPy may write them into `out`.

    One period further along the axis that wraps, the unknown is `twist` times what it was.
    """
    xp, inner = namespace(matrix), tables.inner
    couplings = xp.stack([matrix.center, matrix.along_y, matrix.along_x, matrix.across])
    shapes = level_shapes(tables, dtype)
    stored = list(shapes if xp is jnp else out or jax.tree.map(lambda x: np.empty(x.shape, dtype), shapes))

    def store(number: int, level: Level, subtree: _Subtree) -> None:
        if xp is jnp:
            stored[number] = Level(*(x.astype(dtype) for x in level))
        else:
            for whole, part in zip(stored[number], level, strict=True):
                subtree.own(whole)[...] = part

    def eliminate(subtree: _Subtree) -> Array:
        matrices = _joined(left, subtree) if left else _leaf_matrices(tables, couplings, subtree)
        for number in subtree.levels:
            if number:
                level, matrices = _merged(matrices, tables.merges[number - 1])
            else:
                level, rest = _eliminated(matrices[:, :inner, :inner], matrices[:, :inner, inner:])
                matrices = _added(rest, np.s_[:, :], matrices[:, inner:, inner:])
            store(number, level, subtree)
        return matrices

    left: list[Array] = []
    for tier in _tiers(tables, _FACTOR_SAMPLES if xp is np else None):
        left = on_every_core(eliminate, tier)
    # The two ends of a periodic axis are one line. Only this block feels the twist, and is not symmetric.
    ends = left[0][:, tables.seam[:, :, None, None], tables.seam]
    ends = ends[:, 0] + ends[:, 1] / twist
    seam = ends[:, :, 0] + ends[:, :, 1] * twist
    store(-1, Level(lapack.inverses(seam), seam[..., :0]), _Subtree(range(0), 0, 1))
    return tuple(stored)


def _leaf_sources(share: Share, b: Array) -> tuple[Array, np.ndarray | slice]:
    """The right-hand sides on the leaves, along a last axis, and which of the sources they are.

    NumPy leaves out those that are 0 on all of them, as most are where sources and receivers are points.
    """
    xp, chosen, own = namespace(b), slice(None), b[:, *share.box]
    if xp is np and (is_live := (own.view(b.real.dtype) != 0).any((1, 2))).mean() <= 0.5:
        own = own[chosen := np.flatnonzero(is_live)]
    samples = xp.moveaxis(own, 0, -1).copy().reshape(len(share.in_leaves), len(own))
    return xp.concatenate([samples, xp.zeros((1, len(own)), b.dtype)]).take(share.in_box, 0), chosen


def substitute(
    tables: Dissection,
    levels: Levels,
    b: Complex[Array, "sources x y"],
    out: Array | None = None,
    twist: Array | float = 1.0,
) -> Array:
    """The solution for each source, in the precision of the factors. NumPy may write it into `out`."""
    xp, dtype, count = namespace(levels, b), levels[0].inverses.dtype, len(b)
    b = xp.asarray(b, dtype) if xp is jnp else np.ascontiguousarray(b, dtype)  # pyright: ignore[reportAssignmentType]
    tiers = list(_tiers(tables, _SOLVE_SAMPLES / count if xp is np else None))
    shares = shares_of(tables, len(tiers[0]))
    # For each level of each subtree: A⁻¹ times the right-hand sides of its eliminated samples, and their
    # sources.
    partial: dict[tuple[int, int], tuple[Array, np.ndarray | slice]] = {}

    def upwards(subtree: _Subtree) -> Array:
        rims, chosen = (
            (_joined(left, subtree), slice(None)) if left else _leaf_sources(shares[subtree.number], b)
        )
        for number in subtree.levels:
            inverses, transfers = map(subtree.own, levels[number])
            if number:
                merge, size = tables.merges[number - 1], rims.shape[1]
                pairs = rims.reshape(len(rims) // 2, 2 * size, rims.shape[2])
                first, second = pairs.take(merge.first, 1), pairs.take(merge.second + size, 1)
                own = first[:, : merge.face] + second[:, : merge.face]
                kept = [
                    (first[:, merge.face :], 0),
                    (second[:, merge.face :], merge.rim + merge.face - second.shape[1]),
                ]
            else:
                own, kept = rims[:, : tables.inner], [(rims[:, tables.inner :], 0)]
            partial[number, subtree.number] = matmul(inverses, own), chosen
            rims = matmul(transfers.mT, -own)
            for part, start in kept:
                rims = _added(rims, np.s_[:, start : start + part.shape[1]], part)
        if isinstance(chosen, slice):
            return rims
        return updated(xp.zeros((*rims.shape[:2], count), dtype), np.s_[..., chosen], rims)

    def downwards(subtree: _Subtree) -> Array:
        siblings = subtree.total // len(left)
        values = _Subtree(range(0), subtree.number % siblings, siblings).own(left[subtree.number // siblings])
        for number in reversed(subtree.levels):
            (own, chosen), transfers = partial.pop((number, subtree.number)), levels[number].transfers
            if isinstance(chosen, slice):
                own -= matmul(subtree.own(transfers), values)
            else:
                own = _added(matmul(-subtree.own(transfers), values), np.s_[..., chosen], own)
            values = xp.concatenate([own, values], 1)
            if number:
                back = tables.merges[number - 1].back
                values = values.take(back, 1).reshape(2 * len(values), len(back) // 2, count)
        if subtree.levels[0]:
            return values
        box, _, in_leaves = shares[subtree.number]
        own = values.reshape(-1, count).take(in_leaves, 0).T.reshape(x[:, *box].shape)
        return updated(x, np.s_[:, *box], own)

    left: list[Array] = []
    for tier in tiers:
        left = on_every_core(upwards, tier)
    on_seam = matmul(levels[-1].inverses, left[0][:, tables.seam[0]] + left[0][:, tables.seam[1]] / twist)
    left = [xp.concatenate([on_seam, on_seam * twist], 1).take(np.argsort(tables.seam.ravel()), 1)]
    x = xp.empty(b.shape, dtype) if out is None else out
    for tier in reversed(tiers):
        left = on_every_core(downwards, tier)
    return left[0]
