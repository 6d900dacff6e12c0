"""A progress meter that works under jit."""

from __future__ import annotations

import sys
from collections.abc import Callable

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arguments import as_count
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.callbacks import notify


def _print_line(step: int, residual: float) -> None:
    print(f"step {step}: residual {residual:.2e}", file=sys.stderr, flush=True)


class Progress(eqx.Module):
    """A meter for a forward solve, which works under jit.

    Args:
        every: About how many steps lie between two reports.
        callback: Is called as `callback(step, residual)`, and by default prints. For `Quadrature`, the
            residual is the size of the integrand relative to its start.
    """

    every: int = eqx.field(static=True)
    callback: Callable[[int, float], None] = eqx.field(static=True)

    def __init__(self, every: int = 20, callback: Callable[[int, float], None] = _print_line) -> None:
        self.every = as_count(every, "every")
        self.callback = callback


def report(progress: Progress | None, step: Array, residual: Array, stride: int = 1) -> None:
    """Call the user's progress meter, if there is one and this step is due."""
    if progress is None:
        return

    def call(step: Array, residual: Array) -> None:
        progress.callback(int(step), float(residual))

    due = (step > 0) & (step % progress.every < stride)
    if isinstance(due, jax.Array):
        lax.cond(any_member(due), lambda: notify(call, step, residual), lambda: None)
    elif due:
        call(step, residual)
