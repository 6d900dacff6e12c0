"""MUMPS, factoring our compact matrix in single precision, in its symmetric mode. Assembly is not timed.

Of the orderings AMF, AMD, PORD and Scotch, AMF was the fastest on these cases. Run as a script, it times a
file from `benchmarks.stencil`, with dense and with sparse right-hand sides, and gives the faster.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import mumps
import numpy as np
import scipy.sparse

from benchmarks.cases import Case
from benchmarks.measure import warm

ITERATIVE = False
notes: dict[str, float] = {}


def settings(case: Case) -> list[dict]:
    return [{"refinement": refinement} for refinement in case.stencil_refinements]


def solver_of(path: Path, *, sparse: bool = False) -> Callable[[], np.ndarray]:
    with np.load(path) as file:
        (center, along_x, along_y, across), scale = file["couplings"], file["scale"]
        inside = (..., *map(slice, file["low"], file["high"]))
        local, b = file["local"][inside], np.asfortranarray(file["b"].reshape(-1, center.size).T)
    b, n = scipy.sparse.csc_matrix(b) if sparse else b, center.shape[1]
    bands = {0: center, 1: along_y, n - 1: np.roll(across, 1, 1), n: along_x, n + 1: across}
    upper = scipy.sparse.diags_array([x.ravel()[: x.size - k] for k, x in bands.items()], offsets=list(bands))
    matrix = (upper + scipy.sparse.triu(upper, 1).T).astype(np.complex64).tocoo()

    def run() -> np.ndarray:
        start, context = time.perf_counter(), mumps.Context()
        context.set_matrix(matrix, symmetric=True)
        context.factor(ordering="amf")
        factored = time.perf_counter()
        w = context.solve(b)
        notes.update(factor_seconds=factored - start, solve_seconds=time.perf_counter() - factored)
        return scale[inside] * w.T.reshape(-1, *center.shape)[inside] + local

    return run


def prepare(case: Case, refinement: float) -> Callable:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scheme.npz")
        arguments = [path, sys.argv[2], str(refinement), str(case.stencil_layer)]
        subprocess.run([os.environ["JAX_OFT_PYTHON"], "-m", "benchmarks.stencil", *arguments], check=True)
        run = solver_of(path)
    return lambda tolerance: run


if __name__ == "__main__":
    runs = (warm(solver_of(Path(sys.argv[1]), sparse=sparse), 2) for sparse in (False, True))
    field, seconds = min(runs, key=lambda run: run[1])
    np.save(Path(sys.argv[1]).with_suffix(".npy"), field[0])
    print(json.dumps({"seconds": seconds}))
