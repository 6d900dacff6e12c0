"""Factors of a nine-point matrix, by block elimination.

A plain sweep along x inverts a block for each row, which costs n⁴. So thin slabs of rows are eliminated
first, each by a sweep along y, and only the rows between them take the plain sweep (SlabLU: Yesypenko and
Martinsson, 2024). All that is stored is inverses, so a solve is matrix products, which sources share.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.products import apply_matrix, matmul
from jax_oft.linalg.nine_point import NinePoint, tridiagonal, tridiagonal_product


class Chain(NamedTuple):
    """A symmetric block tridiagonal matrix as `Uᵀ·T·U`, where U has `transfers` above a unit diagonal."""

    inverses: Complex[Array, "n b b"]
    transfers: Complex[Array, "n b b"]

    def solve(self, b: Complex[Array, "s x y"]) -> Array:
        def down(carried: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
            row, transfer = x
            y = row - carried
            return matmul(y, transfer), y

        def up(later: Array, x: tuple[Array, Chain]) -> tuple[Array, Array]:
            y, block = x
            solved = matmul(y, block.inverses) - matmul(later, block.transfers.T)
            return solved, solved

        zero = jnp.zeros_like(b[:, 0])
        y = lax.scan(down, zero, (b.swapaxes(0, 1), self.transfers))[1]
        return lax.scan(up, zero, (y, self), reverse=True)[1].swapaxes(0, 1)


def _as_real(x: Array) -> Array:
    """The matrix that acts on real parts stacked above imaginary ones. Small products are faster so."""
    return jnp.concatenate(
        [jnp.concatenate([x.real, -x.imag], -1), jnp.concatenate([x.imag, x.real], -1)], -2
    )


def _product(a: Array, b: Array) -> Array:
    return apply_matrix(a, b, 0) if len(a) > 256 else matmul(a, b)


def _eliminate(blocks: Callable[[PyTree], tuple[Array, Array, PyTree]], xs: PyTree, start: Array) -> Chain:
    """`blocks(x)` gives a diagonal block, its coupling to the next, and what to add to the next."""

    def step(carried: Array, x: PyTree) -> tuple[Array, Chain]:
        diagonal, coupling, later = blocks(x)
        inverse = jnp.linalg.inv(diagonal + carried)
        transfer = _product(inverse, coupling)
        return later - _product(coupling.T, transfer), Chain(inverse, transfer)

    return lax.scan(step, start, xs)[1]


def _sweep(matrix: NinePoint) -> Chain:
    def blocks(row: NinePoint) -> tuple[Array, Array, PyTree]:
        return tridiagonal(row.center, row.along_y), tridiagonal(row.along_x, row.across), 0.0

    return _eliminate(blocks, matrix, jnp.zeros((matrix.center.shape[1],) * 2, matrix.center.dtype))


def _sweep_on_host(matrix: NinePoint) -> Chain:
    """The same in NumPy, where a product with a coupling can use that it is tridiagonal."""
    rows, columns = matrix.center.shape
    inverses, transfers = namespace(matrix).empty((2, rows, columns, columns), matrix.center.dtype)
    factor, invert = scipy.linalg.get_lapack_funcs(("getrf", "getri"), [inverses])
    here, block = np.arange(columns), np.zeros_like(inverses[0])
    onward = np.roll(here, -1)
    for i in range(rows):
        block[here, here] += matrix.center[i]
        block[here, onward] += matrix.along_y[i]
        block[onward, here] += matrix.along_y[i]
        inverses[i] = invert(*factor(block)[:2], lwork=64 * columns)[0]
        coupling = matrix.along_x[i], matrix.across[i]
        transfers[i] = tridiagonal_product(*coupling, inverses[i])
        block = -tridiagonal_product(*coupling, transfers[i].T).T
    return Chain(inverses, transfers)


def _faces(slab: Chain) -> Complex[Array, "2 y 2 y"]:
    """The entries of a slab's inverse between its first and its last row, given its diagonal blocks."""
    count, width = slab.inverses.shape[:2]
    zero, index = jnp.int32(0), jnp.arange(count, dtype=jnp.int32)

    def step(row: Array, x: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        # Block row j of the inverse, right of its diagonal, is -transfer times the next block row.
        diagonal, transfer, j = x
        row = lax.dynamic_update_slice(
            matmul(transfer, row), diagonal, (zero, 2 * j), allow_negative_indices=False
        )
        return row, row.reshape(2, width, -1)[:, :: width - 1]

    ends = slab.inverses[..., :: width - 1]
    xs = jnp.concatenate([ends.real, ends.imag], 1), _as_real(-slab.transfers), index
    parts = lax.scan(step, jnp.zeros((2 * width, 2 * count), ends.real.dtype), xs, reverse=True)[1]
    upper = lax.complex(parts[:, 0], parts[:, 1]).reshape(count, 2, count, 2).transpose(1, 0, 3, 2)
    return jnp.where((index[:, None] <= index)[:, None], upper, upper.transpose(2, 3, 0, 1))


def _with_diagonal_of_inverse(slab: Chain) -> Chain:
    def step(later: Array, block: Chain) -> tuple[Array, Array]:
        diagonal = block.inverses + matmul(matmul(block.transfers, later), block.transfers.T)
        return diagonal, diagonal

    return slab._replace(inverses=lax.scan(step, jnp.zeros_like(slab.inverses[0]), slab, reverse=True)[1])


class Slabs(NamedTuple):
    """Rows come in groups of one that separates and then a slab. Rows of the identity fill the last."""

    # Each slab's `Chain` in real form: the transposed transfers, the inverses and the transfers.
    blocks: tuple[Float[Array, "y slabs b b"], ...]
    separators: Chain
    # The diagonal and the off-diagonal that couple each slab to the row before it, and to the row after.
    before: tuple[Array, Array]
    after: tuple[Array, Array]

    def _inside(
        self, rows: Callable[[PyTree], Array], xs: PyTree, keep: Callable[[Array, PyTree], PyTree]
    ) -> PyTree:
        """Solve all slabs, whose right-hand sides at each y are `rows(x)`, and `keep` some of the answer.

        Whatever can is done within a step, while its data are in cache.
        """

        def down(carried: Array, x: tuple[Array, PyTree]) -> tuple[Array, Array]:
            lower, own = x
            b = rows(own)
            y = jnp.concatenate([b.real, b.imag], 1) - carried
            return matmul(lower, y), y

        def up(later: Array, x: tuple[Array, Array, Array, PyTree]) -> tuple[Array, PyTree]:
            inverse, upper, y, own = x
            solved = matmul(inverse, y) - matmul(upper, later)
            return solved, keep(lax.complex(*jnp.split(solved, 2, 1)), own)

        lower, inverses, upper = self.blocks
        zero = jnp.zeros((*lower.shape[1:3], jax.tree.leaves(xs)[0].shape[-1]), lower.dtype)
        _, eliminated = lax.scan(down, zero, (lower, xs))
        _, kept = lax.scan(up, zero, (inverses, upper, eliminated, xs), reverse=True)
        return kept

    def solve(self, b: Complex[Array, "s x y"]) -> Array:
        sources, rows, columns = b.shape
        width = self.blocks[0].shape[2] // 2
        groups = jnp.pad(b, ((0, 0), (0, -rows % (width + 1)), (0, 0))).T.reshape(
            columns, -1, width + 1, sources
        )
        first, last = (
            face.T for face in self._inside(lambda x: x[:, 1:], groups, lambda x, _: (x[:, 0], x[:, -1]))
        )
        pull = tridiagonal_product(*self.before, first) + jnp.roll(
            tridiagonal_product(*self.after, last), 1, 1
        )
        between = self.separators.solve(groups[:, :, 0].T - pull)
        first = tridiagonal_product(*self.before, between)
        last = tridiagonal_product(*self.after, jnp.roll(between, -1, 1))
        row = jnp.arange(width)[:, None]

        def less_separators(x: tuple[Array, ...]) -> Array:
            group, before, after, _ = x
            return group[:, 1:] - jnp.where(row == 0, before, 0) - jnp.where(row == width - 1, after, 0)

        def with_separator(solved: Array, x: tuple[Array, ...]) -> Array:
            *_, separator = x
            return jnp.concatenate([separator, solved], 1)

        x = self._inside(
            less_separators,
            (groups, *[part.T[:, :, None] for part in (first, last, between)]),
            with_separator,
        )
        return x.reshape(columns, -1, sources).T[:, :rows]


def _slabs(matrix: NinePoint, width: int) -> Slabs:
    rows, columns = matrix.center.shape
    spare = ((0, -rows % (width + 1)), (0, 0))

    def grouped(x: Array, fill: int) -> Array:
        return jnp.pad(x, spare, constant_values=fill).reshape(-1, width + 1, columns)

    groups = jax.tree.map(grouped, matrix, jax.tree.unflatten(jax.tree.structure(matrix), (1, 0, 0, 0)))
    inside = (jnp.arange(width) < width - 1)[:, None]
    center, along_x, along_y, across = (x[:, 1:] for x in jax.tree.leaves(groups))
    slabs = jax.vmap(lambda slab: _sweep(slab.transposed()))(
        NinePoint(center, along_x * inside, along_y, across * inside)
    )
    before, after = ((groups.along_x[:, i], groups.across[:, i]) for i in (0, -1))

    def blocks(x: tuple) -> tuple[Array, Array, Array]:
        slab, own, *sides = x
        faces = _faces(slab)

        def coupled(side: int, x: Array) -> Array:
            return tridiagonal_product(sides[side][0], sides[side][1], x)

        def schur(p: int, q: int) -> Array:
            return -coupled(p, coupled(q, faces[p, :, q]).T).T

        return tridiagonal(*own) + schur(0, 0), schur(0, 1), schur(1, 1)

    own, start = (groups.center[:, 0], groups.along_y[:, 0]), jnp.zeros((columns, columns), center.dtype)
    separators = _eliminate(blocks, (jax.vmap(_with_diagonal_of_inverse)(slabs), own, before, after), start)
    parts = slabs.transfers.swapaxes(-1, -2), slabs.inverses, slabs.transfers
    return Slabs(tuple(_as_real(x.swapaxes(0, 1)) for x in parts), separators, before, after)


def factorise(matrix: NinePoint, width: int) -> Chain | Slabs:
    """With slabs of `width` rows, which needs no wrapping along y, or if that is 0 by the plain sweep."""
    if width:
        return _slabs(matrix, width)
    return _sweep(matrix) if namespace(matrix) is jnp else _sweep_on_host(matrix)


@jax.custom_batching.custom_vmap
def substitute(factors: Chain | Slabs, b: Complex[Array, "s x y"]) -> Array:
    """The solutions. Under `vmap`, all right-hand sides still go through each product together."""
    return factors.solve(b)


@substitute.def_vmap
def _substitute_batched(size: int, batched: PyTree, factors: Chain | Slabs, b: Array) -> tuple[Array, bool]:
    if any(jax.tree.leaves(batched[0])):
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, list(batched)))
        return jax.vmap(lambda factors, b: factors.solve(b), axes)(factors, b), True
    return substitute(factors, b.reshape(-1, *b.shape[2:])).reshape(b.shape), True
