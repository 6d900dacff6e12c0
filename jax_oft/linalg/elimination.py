"""The factors of a nine-point matrix by nested dissection, and solves with them, in NumPy or in JAX.

A box whose matrix is [[A, B], [Bᵀ, C]] eliminates its first block. It keeps A⁻¹ and X = A⁻¹B, and hands
C - BᵀX to the level above. A solve is then gathers of rows and matrix products, which sources share.

JAX takes a whole level in one step. NumPy takes a subtree at a time, which stays in cache, on every core.
What a level hands on is `opaque`. XLA would otherwise fuse the gathers of many levels into one kernel, which
takes minutes to compile for a GPU.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jax_oft.arrays import lapack
from jax_oft.arrays.batching import joining_sources
from jax_oft.arrays.constants import added, namespace, opaque, table
from jax_oft.arrays.products import matmul
from jax_oft.arrays.threads import cores, on_every_core
from jax_oft.linalg.dissection import Dissection, Merge, Share, shares_of

# NumPy factors subtrees of about this many samples, and solves on this many samples times sources.
_FACTOR_SAMPLES = 2**13
_SOLVE_SAMPLES = 2**18
# A symmetric product is cut into one more strip for each so many samples that are eliminated.
_STRIP = 24


class Level(NamedTuple):
    """The factors of all the boxes at one level of the tree."""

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
        """Give its part of an array over all the boxes of one level."""
        share = len(x) // self.total
        return x[self.number * share : (self.number + 1) * share]


def _tiers(tables: Dissection, samples: float | None) -> Iterator[list[_Subtree]]:
    """Yield the subtrees that do not depend on each other, from the leaves up.

    With no `samples`, one has all.
    """
    top = len(tables.merges)
    halvings = 0 if samples is None else int(np.log2(max(np.prod(tables.shape) / samples, 1)))
    first = 0
    count = 2 ** min(halvings, top)
    while first <= top:
        last = top - count.bit_length() + 1
        yield [_Subtree(range(first, last + 1), number, count) for number in range(count)]
        first = last + 1
        count = max(min(count // 2, max(count // 8, 2 ** int(np.log2(cores())))), 1)


def _joined(parts: Sequence[Array], subtree: _Subtree) -> Array:
    """Give what the tier below has left for this subtree."""
    own = subtree.own(parts)  # pyright: ignore[reportArgumentType]
    return own[0] if len(own) == 1 else np.concatenate(own)  # pyright: ignore[reportReturnType]


def _leaf_matrices(tables: Dissection, couplings: Array, subtree: _Subtree) -> Array:
    """Gather each leaf's matrix from `couplings`, which has the weights of `Taps` along its first axis."""
    xp = namespace(couplings)
    x, y = tables.axes
    count = len(tables.nodes)
    place = np.full([axis.samples.shape[1] for axis in tables.axes], -1)
    place[tuple(tables.nodes.T)] = np.arange(count)
    rows, columns = (place[np.ix_(x.pairs[:, end], y.pairs[:, end])] for end in (0, 1))
    across, along = np.nonzero((rows >= 0) & (columns >= 0))
    samples = tables.shape[0] * tables.shape[1]
    offsets = (
        x.samples[:, x.pairs[:, 0]] * tables.shape[1] + (x.steps + 1) * 3 * samples,
        y.samples[:, y.pairs[:, 0]] + (y.steps + 1) * samples,
    )
    (i, x_weights), (j, y_weights) = (
        [opaque(xp.asarray(x.take(pairs, 1)))[subtree.own(axis.row)] for x in (offset, axis.weights)]  # pyright: ignore[reportArgumentType]
        for axis, offset, pairs in zip(tables.axes, offsets, (across, along), strict=True)
    )
    rows = rows[across, along]
    columns = columns[across, along]
    weights = x_weights * y_weights
    # A spare sample gets a row of the identity.
    values = couplings.ravel().take(i + j) * weights + ((weights == 0) & (rows == columns))
    blank = xp.zeros((len(values), count * count), couplings.dtype)
    return added(blank, np.s_[:, rows * count + columns], values.astype(blank.dtype)).reshape(
        -1, count, count
    )


def _symmetric_product(a: Array, b: Array) -> Array:
    """Multiply two NumPy stacks whose product is symmetric, and work out little more than half of it."""
    size = a.shape[1]
    product = namespace().empty((len(a), size, size), a.dtype)
    edges = np.linspace(0, size, 2 + min(a.shape[2] // _STRIP, 5)).astype(int)
    for start, stop in itertools.pairwise(edges):
        np.matmul(a[:, start:stop], b[:, :, start:], out=product[:, start:stop, start:])
        product[:, stop:, start:stop] = product[:, start:stop, stop:].mT
    return product


def _eliminated(a: Array, b: Array) -> tuple[Level, Array]:
    """Give the level, and -BᵀX."""
    # Rounding leaves the two halves of A different, and a solve takes them to be the same.
    inverses = lapack.inverses((a + a.mT) * 0.5)
    transfers = matmul(inverses, b)
    rest = _symmetric_product(-b.mT, transfers) if namespace(b) is np else -matmul(b.mT, transfers)
    return Level(inverses, transfers), rest


def _assembled(matrices: Array, merge: Merge, rows: slice, columns: slice) -> Array:
    """Add up each pair of boxes in JAX, on one block of their joined matrix."""
    take = functools.partial(jnp.take, mode="fill", fill_value=0)
    first, second = (
        take(take(matrices[box::2], positions[rows], 1), positions[columns], 2)
        for box, positions in enumerate(merge.positions)
    )
    return first + second


def _merged(matrices: Array, merge: Merge) -> tuple[Level, Array]:
    xp = namespace(matrices)
    face, corners = merge[:2]
    rim = matrices.shape[1]
    if xp is jnp:
        # Each block is one kernel this way. NumPy's additions in place, below, would take a kernel each.
        block = functools.partial(_assembled, opaque(matrices), merge)
        own = slice(face)
        kept = slice(face, None)
        level, rest = _eliminated(block(own, own), block(own, kept))
        return level, rest + block(kept, kept)
    pairs = matrices.reshape(len(matrices) // 2, 2 * rim, rim)
    first, second = (
        pairs.take(order + offset, 1).take(order, 2)
        for order, offset in ((merge.first, 0), (merge.second, rim))
    )
    low = slice(len(merge.first) - face)
    high = slice(merge.rim - len(merge.second) + face, None)
    b = xp.concatenate([first[:, :face, face:], second[:, :face, face + corners :]], 2)
    b = added(b, np.s_[:, :, high.start : low.stop], second[:, :face, face : face + corners])
    level, rest = _eliminated(first[:, :face, :face] + second[:, :face, :face], b)
    rest = added(rest, np.s_[:, low, low], first[:, face:, face:])
    return level, added(rest, np.s_[:, high, high], second[:, face:, face:])


def factorise(
    tables: Dissection,
    couplings: Complex[Array, "9 x y"],
    dtype: np.dtype,
    twist: Array | float = 1.0,
    out: Levels | None = None,
) -> Levels:
    """Factor a symmetric matrix, given as the weights of `Taps`, in their own precision.

    The factors are stored as `dtype`, and NumPy may write them into `out`.

    One period further along the axis that wraps, the unknown is `twist` times what it was.
    """
    xp = namespace(couplings)
    inner = tables.inner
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
                matrices = added(rest, np.s_[:, :], matrices[:, inner:, inner:])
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


def transposed(levels: Levels) -> Levels:
    """Give the factors of the transposed matrix, which are those for the inverse of the twist."""
    seam = levels[-1]
    return (*levels[:-1], seam._replace(inverses=seam.inverses.mT))


def substitute(
    tables: Dissection,
    levels: Levels,
    b: Complex[Array, "sources x y"],
    out: Array | None = None,
    twist: Array | float = 1.0,
) -> Array:
    """Give the solution for each source, in the precision of the factors. NumPy may write it into `out`."""
    if namespace(levels, b) is np:
        return _substitute_by_subtrees(tables, levels, b, out, twist)

    def solve(factors: tuple[Levels, Array], b: Array) -> Array:
        return _substitute_by_levels(tables, *factors, b)

    # Plain `vmap` would put its axis first, and every level would then transpose twice.
    return joining_sources(solve)((levels, jnp.asarray(twist)), b)


def _across_seam(tables: Dissection, seam: Level, rim: Array, twist: Array | float) -> Array:
    """Solve for the rim of the whole grid, which is empty unless an axis is periodic."""
    values = matmul(seam.inverses, rim[:, tables.seam[0]] + rim[:, tables.seam[1]] / twist)
    return namespace(rim).concatenate([values, values * twist], 1).take(np.argsort(tables.seam.ravel()), 1)


def _rows(boxes: Array, positions: np.ndarray) -> Array:
    """Take these rows of each box, with zeros for a position beyond it.

    One flat gather is one kernel.
    """
    count, size, sources = boxes.shape
    index = jnp.arange(count, dtype=np.int32)[:, None] * size + table(positions, np.int32)
    rows = boxes.reshape(-1, sources).take(index, 0, mode="clip")
    return jnp.where((positions < size)[:, None], rows, 0)


def _substitute_by_levels(tables: Dissection, levels: Levels, twist: Array, b: Array) -> Array:
    [share] = shares_of(tables, 1)
    sources = len(b)
    samples = b.astype(levels[0].inverses.dtype).reshape(sources, -1).T
    leaves = opaque(samples).take(table(share.in_box, np.int32), 0, mode="fill", fill_value=0)
    own = leaves[:, : tables.inner]
    kept = leaves[:, tables.inner :]
    partial = []
    for (inverses, transfers), merge in zip(levels[:-1], (*tables.merges, None), strict=True):
        # XLA would join two products of the same array, and copy the factors for that in every solve.
        partial.append(matmul(inverses, opaque(own)))
        kept = opaque(kept - matmul(transfers.mT, own))
        if merge is not None:
            first, second = merge.positions
            size = kept.shape[1]
            pairs = kept.reshape(len(kept) // 2, 2 * size, sources)
            own, kept = (
                _rows(pairs, first[part]) + _rows(pairs, second[part] + size)
                for part in (slice(merge.face), slice(merge.face, None))
            )
    values = _across_seam(tables, levels[-1], kept, twist)
    for (_, transfers), merge in zip(levels[-2::-1], (*tables.merges[::-1], None), strict=True):
        values = jnp.concatenate([partial.pop() - matmul(transfers, values), values], 1)
        if merge is not None:
            values = opaque(_rows(values, merge.back).reshape(2 * len(values), len(merge.back) // 2, sources))
    samples = values.reshape(-1, sources).take(table(share.in_leaves, np.int32), 0, mode="clip")
    return samples.T.reshape(b.shape)


def _leaf_sources(share: Share, b: Array) -> tuple[Array, np.ndarray | slice]:
    """Give the right-hand sides on the leaves, along a last axis, and which of the sources they are.

    It leaves out those that are 0 on all of them, as most are where sources and receivers are points.
    """
    xp = namespace(b)
    chosen = slice(None)
    own = b[:, *share.box]
    if (is_live := (own.view(b.real.dtype) != 0).any((1, 2))).mean() <= 0.5:
        own = own[chosen := np.flatnonzero(is_live)]
    samples = xp.moveaxis(own, 0, -1).copy().reshape(len(share.in_leaves), len(own))
    return xp.concatenate([samples, xp.zeros((1, len(own)), b.dtype)]).take(share.in_box, 0), chosen


def _substitute_by_subtrees(
    tables: Dissection, levels: Levels, b: Array, out: Array | None, twist: Array | float
) -> Array:
    xp = namespace(b)
    dtype = levels[0].inverses.dtype
    count = len(b)
    b = xp.ascontiguousarray(b, dtype)
    tiers = list(_tiers(tables, _SOLVE_SAMPLES / count))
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
                merge = tables.merges[number - 1]
                size = rims.shape[1]
                pairs = rims.reshape(len(rims) // 2, 2 * size, rims.shape[2])
                first = pairs.take(merge.first, 1)
                second = pairs.take(merge.second + size, 1)
                own = first[:, : merge.face] + second[:, : merge.face]
                kept = [
                    (first[:, merge.face :], 0),
                    (second[:, merge.face :], merge.rim + merge.face - second.shape[1]),
                ]
            else:
                own = rims[:, : tables.inner]
                kept = [(rims[:, tables.inner :], 0)]
            partial[number, subtree.number] = matmul(inverses, own), chosen
            rims = matmul(transfers.mT, -own)
            for part, start in kept:
                rims = added(rims, np.s_[:, start : start + part.shape[1]], part)
        if isinstance(chosen, slice):
            return rims
        return added(xp.zeros((*rims.shape[:2], count), dtype), np.s_[..., chosen], rims)

    def downwards(subtree: _Subtree) -> Array:
        siblings = subtree.total // len(left)
        values = _Subtree(range(0), subtree.number % siblings, siblings).own(left[subtree.number // siblings])
        for number in reversed(subtree.levels):
            own, chosen = partial.pop((number, subtree.number))
            transfers = levels[number].transfers
            if isinstance(chosen, slice):
                own -= matmul(subtree.own(transfers), values)
            else:
                own = added(matmul(-subtree.own(transfers), values), np.s_[..., chosen], own)
            values = xp.concatenate([own, values], 1)
            if number:
                back = tables.merges[number - 1].back
                values = values.take(back, 1).reshape(2 * len(values), len(back) // 2, count)
        if subtree.levels[0]:
            return values
        box, _, in_leaves = shares[subtree.number]
        x[:, *box] = values.reshape(-1, count).take(in_leaves, 0).T.reshape(x[:, *box].shape)
        return x

    left: list[Array] = []
    for tier in tiers:
        left = on_every_core(upwards, tier)
    left = [_across_seam(tables, levels[-1], left[0], twist)]
    x = xp.empty(b.shape, dtype) if out is None else out
    for tier in reversed(tiers):
        left = on_every_core(downwards, tier)
    return left[0]
