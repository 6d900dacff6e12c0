"""Preconditioned solves in NumPy, for a batch of right-hand sides: the host's twins of `refine` and `gmres`.

A program that may turn to the factors then has nothing to compile for that, and no memory to set aside.
"""

import itertools
import math
from typing import Any

import numpy as np

from jax_oft.arrays.dtypes import epsilon, real_dtype
from jax_oft.arrays.threads import on_every_core
from jax_oft.linalg.iterative_refinement import MOST_STAGNANT, STAGNATION, Solved, ending
from jax_oft.linalg.krylov import Operator
from jax_oft.linalg.progress import Progress, report

# Plain refinement goes on while each pass leaves less than this share of the residual.
_EXACT_GAIN = 0.25
# Threads take longer to pass Python's lock back and forth than NumPy takes for fewer samples than this.
_FEWEST_FOR_THREADS = 2**14


def _lengths(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    return np.sqrt(np.vecdot(flat, flat).real)


def _length(x: np.ndarray) -> float:
    """Give the length of one member, at any scale."""
    with np.errstate(over="ignore", invalid="ignore"):
        length = float(_lengths(x[None])[0])
    if 1e-15 < length < 1e15 or not 0 < (peak := float(np.abs(x).max())) < np.inf:
        return length
    return peak * float(_lengths(x[None].astype(complex) / peak)[0])


def _times(x: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply with a real factor for each member of the batch."""
    return x * factors.astype(real_dtype(x.dtype)).reshape(-1, *[1] * (x.ndim - 1))


def _cycle(
    apply: Any, precondition: Any, b: np.ndarray, tolerances: np.ndarray, length: int
) -> tuple[np.ndarray, int]:
    """Run one cycle of flexible GMRES from 0, for members of norm 1, until all meet their tolerance.

    It also gives the steps.
    """
    count = len(b)
    size = b[0].size
    # Only the rows that are reached take any memory.
    basis, directions = (np.empty((length, count, size), b.dtype).swapaxes(0, 1) for _ in range(2))
    hessenberg = np.zeros((count, length, length + 1), complex)
    null = np.zeros((count, length + 1), complex)
    null[:, 0] = 1
    newest = b
    steps = 0
    for steps in range(1, length + 1):
        direction = precondition(newest)
        j = steps - 1
        basis[:, j] = newest.reshape(count, size)
        directions[:, j] = direction.reshape(count, size)
        w = apply(direction).reshape(count, size)
        column = np.vecdot(basis[:, :steps], w[:, None])
        w -= (column[:, None] @ basis[:, :steps])[:, 0]
        height = np.fmax(_lengths(w), epsilon(b.dtype))
        hessenberg[:, j, :steps] = column
        hessenberg[:, j, steps] = height
        # As in `gmres`, the residual is 1 over the norm of a left null vector of the Hessenberg matrix.
        null[:, steps] = -np.vecdot(column, null[:, :steps]) / height
        newest = _times(w, 1 / height).reshape(b.shape)
        if not (_lengths(null) * tolerances < 1).any():
            break
    weights = -null[:, 1 : steps + 1] / _lengths(null)[:, None] ** 2
    for j in reversed(range(steps)):
        weights[:, j] -= np.sum(weights[:, j + 1 :] * hessenberg[:, j + 1 : steps, j + 1], 1)
        weights[:, j] /= hessenberg[:, j, j + 1]
    return (weights.astype(b.dtype)[:, None] @ directions[:, :steps]).reshape(b.shape), steps


def host_gmres(
    apply: Operator,
    precondition: Operator,
    b: np.ndarray,
    initial: np.ndarray | None,
    *,
    rtol: float,
    max_steps: int,
    length: int,
    rough: tuple[Operator, float] | None = None,
    progress: Progress | None = None,
) -> Solved:
    """Solve a batch by GMRES in NumPy.

    A cycle has up to `length` steps, and is judged by the true residual. The operators take a batch.

    `rough` is the operator in single precision, for the steps, and the most that a cycle can then gain.
    """
    sizes = np.array([_length(member) for member in b])
    scales = np.where(sizes == 0, 1, sizes)
    b = _times(b, 1 / scales)
    x = np.zeros_like(b)
    r = b.copy()
    residuals = sizes / scales
    steps, stagnant = np.zeros((2, len(b)), np.int32)
    step_with, floor = rough or (apply, 10 * epsilon(b.dtype))

    def keep_if_better(members: np.ndarray, tried: Any) -> None:
        left = b[members] - np.asarray(apply(tried))
        lengths = _lengths(left)
        better = lengths < residuals[members]
        members = members[better]
        x[members] = tried[better]
        r[members] = left[better]
        residuals[members] = lengths[better]

    if initial is not None:
        keep_if_better(np.arange(len(b)), _times(initial, 1 / scales))
        steps += 1
    while len(
        active := np.flatnonzero((residuals > rtol) & (steps + 2 < max_steps) & (stagnant < MOST_STAGNANT))
    ):
        before = residuals[active]
        allowed = min(length, max_steps - int(steps[active].max()) - 1)
        unit = _times(r[active], 1 / before).astype(np.complex64 if rough else b.dtype, copy=False)
        correction, taken = _cycle(
            step_with, precondition, unit, np.maximum(0.9 * rtol / before, floor), allowed
        )
        keep_if_better(active, x[active] + _times(correction.astype(b.dtype, copy=False), before))
        steps[active] += taken + 1
        stagnant[active] = np.where(residuals[active] < STAGNATION * before, 0, stagnant[active] + 1)
        report(progress, steps.max(), residuals.max(), taken + 1)
    parts: Any = _times(x, scales), sizes, residuals, steps
    x, sizes, residuals, steps = parts
    return Solved(
        x,
        x,
        ending(sizes, converged=residuals <= rtol, out_of_steps=steps + 2 >= max_steps),
        residuals,
        steps,
    )


def host_refine(
    apply: Operator,
    invert: Any,
    b: Any,
    *,
    out: Any,
    rtol: float,
    max_steps: int,
    chunk: int,
    progress: Progress | None = None,
) -> Solved:
    """Solve a batch by iterative refinement in NumPy, where `invert` is exact but for rounding.

    It makes far fewer passes over memory than GMRES.

    `invert` takes up to `chunk` members at a time, and an array to write into, which may be the same one.
    `apply` takes one member.
    """
    x = out
    size = math.ceil(len(b) / math.ceil(len(b) / chunk))
    x[: 0 if max_steps else None] = 0
    sizes = np.zeros(len(b))
    residuals = np.ones(len(b))
    steps = np.zeros(len(b), np.int32)
    # Only the rows that are reached take any memory.
    errors = np.empty_like(b[:size])

    def needs_another_pass(member: int) -> bool:
        excess = apply(x[member])
        before = residuals[member]
        excess -= b[member]
        sizes[member] = sizes[member] or _length(b[member])
        steps[member] += 1
        residuals[member] = _length(excess) / (sizes[member] or 1)  # pyright: ignore[reportArgumentType]
        if goes_on := rtol < residuals[member] < _EXACT_GAIN * before and steps[member] < max_steps:
            errors[member % size] = excess
        return goes_on

    each = on_every_core if b[0].size >= _FEWEST_FOR_THREADS else map
    for first in range(0, len(b) if max_steps else 0, size):
        members = range(len(b))[part := slice(first, first + size)]
        invert(b[part], x[part])
        while members := list(itertools.compress(members, each(needs_another_pass, members))):
            for row, member in enumerate(members):
                errors[row] = errors[member % size]
            for member, error in zip(members, invert(*[errors[: len(members)]] * 2), strict=True):
                x[member] -= error
        report(progress, steps[part].max(), residuals[part].max())
    parts: Any = sizes, residuals, steps
    sizes, residuals, steps = parts
    return Solved(
        x, x, ending(sizes, converged=residuals <= rtol, out_of_steps=steps >= max_steps), residuals, steps
    )
