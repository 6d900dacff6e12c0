"""Our compact scheme for a case, written to a file, so that a peer can factor the very same matrix."""

import sys
from pathlib import Path

import jax
import numpy as np

import jax_oft as oft
from benchmarks.cases import CASES, KAPPA
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.bounded.stencil import scheme_for


def export(path: Path, problem: oft.Helmholtz, g: np.ndarray) -> None:
    """The field is `(scale·P⁻¹b + local)` between `low` and `high`."""
    operator = BoundedOperator.of(problem, problem.m, np.dtype(np.complex64))

    @jax.jit
    def parts(operator: BoundedOperator, g: jax.Array) -> dict:
        scheme, g = scheme_for(operator), operator.domain.pad(g.astype(np.complex64))
        local = jax.vmap(lambda g: scheme.field(0 * g, g))(g)
        couplings = jax.numpy.stack([scheme.stencil.taps.weights[n] for n in (4, 7, 5, 8)])
        return {"couplings": couplings, "scale": scheme.scale, "b": scheme.right_hand_side(g), "local": local}

    low, high = np.transpose([(part.start, part.stop) for part in operator.domain.interior])
    np.savez(path, format_version=1, low=low, high=high, **parts(operator, g))


if __name__ == "__main__":
    case, refinement, cells = CASES[sys.argv[2]](), float(sys.argv[3]), int(sys.argv[4])
    axes = case.axes(refinement)
    m = case.medium(axes)
    grid = oft.Grid(m.shape, case.spacing / refinement)
    export(Path(sys.argv[1]), oft.Helmholtz(grid, m, KAPPA, oft.PML(cells), "compact"), case.sources(axes))
