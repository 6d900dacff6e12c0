"""MUMPS, factoring the symmetric fourth-order matrix in single precision. Assembly is not timed.

Of the orderings AMF, AMD, PORD and Scotch, AMF was the fastest on these cases.
"""

import time
from collections.abc import Callable

import mumps
import numpy as np

from benchmarks.cases import Case
from benchmarks.discretise import Compact

ITERATIVE = False
notes: dict[str, float] = {}


def settings(case: Case) -> list[dict]:
    # Each list starts at a grid that is too coarse for the target.
    refinements = (2, 2.5, 3, 4) if case.shape[0] < 100 else (4, 4.5, 5, 5.5, 6, 7, 8)
    refinements = refinements if case.compact else (1.5, 1.625, 1.75, 1.875, 2, 2.25)
    return [{"refinement": refinement} for refinement in refinements]


def prepare(case: Case, refinement: float) -> Callable:
    scheme = Compact(case, refinement, decay=48)
    matrix, b = (
        scheme.matrix.astype(np.complex64).tocoo(),
        np.asfortranarray(scheme.right_hand_sides(case), np.complex64),
    )

    def run() -> np.ndarray:
        start, context = time.perf_counter(), mumps.Context()
        context.set_matrix(matrix, symmetric=True)
        context.factor(ordering="amf")
        factored = time.perf_counter()
        w = context.solve(b)
        notes.update(
            factor_seconds=round(factored - start, 3), solve_seconds=round(time.perf_counter() - factored, 3)
        )
        return scheme.fields(w)

    return lambda tolerance: run
