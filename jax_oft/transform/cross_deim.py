"""Cross-DEIM with a fixed index budget (Appelö and Cheng, 2025): a low-rank matrix from a few samples."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jax_oft import memory
from jax_oft.arrays import lapack
from jax_oft.arrays.arguments import as_count, as_positive
from jax_oft.arrays.arithmetic import divide, magnitude, norm, ratio, squared
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.derivatives import forbid_derivative
from jax_oft.arrays.dtypes import is_double, real_dtype
from jax_oft.arrays.products import matmul
from jax_oft.status import SolveError, Status, first_failure, raise_when_run
from jax_oft.transform.factors import NO_DERIVATIVE, Factored, Factors, block, product, truncation
from jax_oft.transform.selection import Probes, deim, worst_columns

# The entries of a matrix in some rows and columns, where None means all.
Sampler = Callable[[Array | None, Array | None], Array]

Matrix = TypeVar("Matrix", bound=Factored)

MAX_SWEEPS = 8
# XLA reserves this many arrays of the size of one factor.
_ARRAYS_OF_A_CROSS = 12
_ARRAYS_OF_A_SOLVE = 42
_GOLDEN = 0.6180339887498949


class Cross(eqx.Module, Generic[Matrix]):
    """A low-rank approximation, with `budget` columns of which `rank` are active.

    `matrix.right` is orthonormal, padding included. `error` estimates the relative Frobenius error, and
    `columns` are the indices that a next sweep would start from.
    """

    matrix: Matrix
    rank: Array
    error: Array
    converged: Array
    columns: Int[Array, " budget"]

    def dense(self) -> Array:
        return matmul(self.matrix.left, jnp.swapaxes(self.matrix.right, -1, -2))


class Tolerance(NamedTuple):
    """The error allowed is `max(relative·norm, absolute)`. Truncation spends the `spend` share of it.

    A square cross amplifies what it cannot hold. Where one feeds the next, they have to be `oversampled`.
    """

    relative: ArrayLike
    absolute: ArrayLike = 0.0
    spend: float = 0.5
    oversampled: bool = False


def default_rtol(dtype: DTypeLike) -> float:
    return 1e-8 if is_double(dtype) else 1e-4


def draw_noise(
    key: PRNGKeyArray | None, shape: tuple[int, int], widths: tuple[int, int], dtype: DTypeLike
) -> tuple[Array, Array]:
    """Draw noise of unit variance for each side of a matrix.

    It pads bases, starts sweeps and sketches sums.
    """
    size = (max(shape), max(widths))
    noise = jax.random.uniform(jax.random.key(0) if key is None else key, size, jnp.float32, -1, 1)
    noise = noise.astype(real_dtype(dtype)) * math.sqrt(3)
    return noise[: shape[0], : widths[0]], noise[: shape[1], : widths[1]][::-1]


def require_room_for_crosses(
    shape: tuple[int, ...], budget: int, dtype: DTypeLike, *, is_one_cross: bool
) -> None:
    """Refuse low-rank work that cannot fit."""
    factor = max(shape) * min(budget, *shape) * jnp.dtype(dtype).itemsize
    memory.require(
        factor * (_ARRAYS_OF_A_CROSS if is_one_cross else _ARRAYS_OF_A_SOLVE),
        f"Low rank on {shape[0]:,} × {shape[1]:,} samples",
        "Use a smaller grid or budget.",
        on_device=True,
    )


def _triangle(basis: Array) -> Array:
    """Give R of `basis = QR`.

    A DEIM basis is well conditioned, so in 64-bit its Gram matrix is safe.
    """
    if not is_double(basis.dtype):
        return lapack.triangle_of_qr(basis)
    if jnp.iscomplexobj(basis):
        width = basis.shape[1]
        parts = jnp.hstack([basis.real, basis.imag])
        real = matmul(parts.T, parts).reshape(2, width, 2, width)
        gram = lax.complex(real[0, :, 0] + real[1, :, 1], real[0, :, 1] - real[1, :, 0])
    else:
        gram = matmul(basis.T, basis)
    return lapack.cholesky(gram).conj().T


def stabilised_cross(
    sample: Sampler, columns: Array, noise: tuple[Array, Array]
) -> tuple[Factors, Array, Array, tuple[Array, Array]]:
    """Make one sweep of the paper's `scross`, choosing rows from the columns and new columns from the rows.

    Returns the cross in SVD form, its singular values, the new columns, and each side's leverage.
    """
    width = len(columns)
    rows, left, _ = deim(sample(None, columns), noise[0][:, :width])
    columns, right, upper = deim(sample(rows, None).T, noise[1][:, :width])
    # G ≈ left · left[rows]⁻¹ · G[rows, :], and G[rows, :] = upperᵀ · rightᵀ.
    r_left = _triangle(left)
    r_right = _triangle(right)
    core = lapack.solve_unit_lower(left[rows], matmul(r_right, upper).T)
    _, values, vh = lapack.thin_svd(matmul(r_left, core))
    matrix = Factors(
        product(left, matmul(core, vh.conj().T)), product(right, lapack.solve_upper(r_right, vh.T))
    )

    def leverage(basis: Array, r: Array) -> Array:
        return jnp.sum(squared(basis) / jnp.sum(squared(r), axis=0), axis=1)

    return matrix, values, columns, (leverage(left, r_left), leverage(right, r_right))


def _refitted(matrix: Factors, values: Array, probes: Probes, residual: Array) -> Factors:
    """Scale each singular triple to fit the weighted `residual`, which makes the cross a projection."""
    sizes = jnp.where(values == 0, 1, values)
    left = divide(matrix.left[probes.rows], sizes) * probes.row_weights[:, None]
    right = matrix.right[probes.columns] * probes.column_weights[:, None]
    overlaps = jnp.sum(left.conj() * matmul(residual, right.conj()), axis=0)
    # A triple below the cross's own error is noise, and may shrink but not grow.
    change = divide(overlaps, jnp.maximum(sizes, jnp.abs(overlaps)))
    return Factors(matrix.left * (1 + change), matrix.right)


def approximate(
    sample: Sampler,
    columns: Array,
    tolerance: Tolerance,
    noise: tuple[Array, Array],
    sweeps: ArrayLike = MAX_SWEEPS,
    phase: ArrayLike = 0.0,
) -> Cross[Factors]:
    """Sweep from `columns` until entries that the cross did not use agree with it.

    The test is a sub-grid with about as many entries as a sweep samples, placed by `phase`. Where it
    fails, its worst columns replace the least important ones.
    """
    shape = (len(noise[0]), len(noise[1]))
    width = len(columns)
    dtype = jax.eval_shape(lambda: sample(columns, columns)).dtype
    real = real_dtype(dtype)
    count = max(math.ceil(math.sqrt(max(shape) * width)), 64)
    full_rank = width == min(shape)

    def sweep(state: tuple[Cross, Array]) -> tuple[Cross, Array]:
        previous, done = state
        matrix, values, columns, leverages = stabilised_cross(sample, previous.columns, noise)
        probes = Probes.draw(leverages, count, (phase + (done + 1) * _GOLDEN) % 1)
        residual = (sample(*probes[:2]) - block(matrix, *probes[:2])) * probes.weights
        held_out = norm(residual)
        size = norm(values)
        allowed = jnp.maximum(tolerance.relative * size, tolerance.absolute)
        kept, tail = truncation(values, tolerance.spend * allowed)
        if tolerance.oversampled and not full_rank:
            # Keep no triple that the cross's own error drowns, but three quarters of them in any case.
            least = jnp.maximum(truncation(values, held_out)[0], max(3 * width // 4, 1))
            kept = jnp.minimum(kept, least)
            tail = norm(values * (jnp.arange(width) >= kept))
            inexact = any_member(held_out > tolerance.spend * allowed)
            matrix = lax.cond(inexact, _refitted, lambda x, *_: x, matrix, values, probes, residual)
        converged = held_out <= (1 if tolerance.spend == 1 else 0.8) * allowed
        converged |= full_rank & jnp.isfinite(held_out)

        def explore() -> Array:
            fresh = probes.columns[worst_columns(residual, max(1, width // 8))]
            return jnp.concatenate([fresh, deim(matrix.right, noise[1][:, :width]).indices])[:width]

        retry = ~converged & (done + 1 < sweeps)
        if not full_rank:
            columns = lax.cond(retry, explore, lambda: columns)
        matrix = Factors(matrix.left * (jnp.arange(width) < kept), matrix.right)
        error = ratio(jnp.hypot(held_out, tail), jnp.maximum(size, held_out))
        rank = jnp.minimum(truncation(values, max(tolerance.spend, 0.5) * allowed)[0], kept)
        return Cross(matrix, rank, error, converged, columns), done + 1

    empty = Factors(jnp.zeros((shape[0], width), dtype), jnp.zeros((shape[1], width), dtype))
    start = Cross(empty, jnp.int32(0), jnp.zeros((), real), jnp.zeros((), bool), columns.astype(jnp.int32))
    return lax.while_loop(
        lambda state: any_member(~state[0].converged & (state[1] < sweeps)), sweep, (start, jnp.int32(0))
    )[0]


def starting_columns(right: Array, noise: Array, width: int) -> Array:
    """Choose columns to start from, for a matrix whose rows resemble the columns of `right`."""
    noise = noise[:, :width]
    if right.shape[1] == width:
        return deim(right, noise).indices
    weight = jnp.sum(squared(divide(right, magnitude(right))), axis=1, keepdims=True)
    return deim(weight * noise, noise[::-1]).indices


def suggested_budget(budget: int, error: Array, rtol: float) -> Array:
    """Give a budget to try after a failure, supposing that singular values go on falling geometrically."""
    growth = jnp.nan_to_num(math.log(rtol) / jnp.log(jnp.clip(error, rtol, 0.5)), nan=2.0)
    return (8 * jnp.ceil(budget * jnp.clip(1.25 * growth, 1.5, 4) / 8)).astype(jnp.int32)


def compress(
    entries: Callable[[Array, Array], Array],
    shape: tuple[int, int],
    budget: int,
    rtol: float | None,
    key: PRNGKeyArray | None,
    throw: bool,
    kind: Callable[[Array, Array], Matrix],
) -> Cross[Matrix]:
    """Check the arguments, and run Cross-DEIM from a cold start. `kind(left, right)` builds the matrix."""
    if len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), not {shape}.")
    shape = as_count(shape[0], "shape[0]"), as_count(shape[1], "shape[1]")
    width = min(as_count(budget, "budget"), *shape)
    rtol = None if rtol is None else as_positive(rtol, "rtol")

    def sample(rows: Array | None, columns: Array | None) -> Array:
        i = jnp.arange(shape[0]) if rows is None else rows.astype(int)
        j = jnp.arange(shape[1]) if columns is None else columns.astype(int)
        values = jnp.broadcast_to(entries(i[:, None], j[None, :]) * 1.0, (len(i), len(j)))
        return forbid_derivative(values.astype(values.dtype), NO_DERIVATIVE)

    dtype = jax.eval_shape(lambda: sample(None, jnp.arange(1))).dtype
    rtol = rtol or default_rtol(dtype)
    require_room_for_crosses(shape, width, dtype, is_one_cross=True)

    @jax.jit
    def run() -> Cross:
        noise = draw_noise(key, shape, (width, width), dtype)
        columns = ((jnp.arange(width) + 0.5) * (shape[1] / width)).astype(jnp.int32)
        found = approximate(sample, columns, Tolerance(rtol), noise, 2 * MAX_SWEEPS)
        return Cross(kind(*found.matrix), found.rank, found.error, found.converged, found.columns)

    result = run()
    if throw and is_traced(result):
        status = first_failure((~result.converged, Status.budget))
        return raise_when_run(result, status, budget=suggested_budget(width, result.error, rtol))
    if throw and not jnp.isfinite(result.error):
        raise ValueError("The entries contain NaN or infinity. Replace those values.")
    if throw and not result.converged:
        raise SolveError(
            f"The budget of {budget} is too small: the error is about {result.error:.1e}, and rtol is "
            f"{rtol:.1e}. Try budget={suggested_budget(width, result.error, rtol)}, or loosen rtol.",
            result,
        )
    return result
