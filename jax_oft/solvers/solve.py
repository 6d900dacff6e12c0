"""`solve` and `apply`, as users call them."""

from collections.abc import Sequence

from jax.sharding import Mesh
from jaxtyping import ArrayLike

from jax_oft.arrays.slabs import Device
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.direct import Direct
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.one_way import OneWay
from jax_oft.methods.quadrature.method import Quadrature, QuadratureMethod
from jax_oft.methods.quadrature.weights import Kernel, Power
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.solvers.choice import choose_method
from jax_oft.solvers.running import WarmStart, run_method
from jax_oft.solvers.solution import Solution
from jax_oft.space.sources import PerFrequency, Source


def solve(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source | PerFrequency,
    method: Resolvent | Direct | OneWay | Quadrature = Resolvent(),
    compression: CrossDEIM | None = None,
    *,
    throw: bool = True,
    initial: Solution | WarmStart | None = None,
    progress: Progress | None = None,
    chunk: int | None = None,
    devices: Sequence[Device] | Mesh | None = None,
    split: str = "sources",
) -> Solution:
    """Solve `m·v + Δv/κ² = g`.

    `g` is an array whose leading axes are a batch, a `LowRank`, or sources such as `PointSource`. With
    `PerFrequency` it differs from one κ to the next.
    `compression` keeps the field in low rank. With `throw`, a failure raises, under jit too; without, read
    `converged` and `message`. `initial` is an earlier dense `Resolvent` solution to start from. `chunk`
    sources are in work at a time. Frequencies and sources are shared among `devices`, or with `split="grid"`
    each solve is, in slabs along the first axis.

    >>> from jax_oft import FreeSpace, Grid, PlaneWave, disc
    >>> grid = Grid.centered((32, 32), 0.1)
    >>> problem = Helmholtz(grid, 1 + 0.5 * disc(grid, (0, 0), 1.0), 6.28, FreeSpace())
    >>> solution = solve(problem, PlaneWave([[1.0, 0.0], [0.0, 1.0]]))
    >>> solution.dense().shape, solution.converged.tolist()
    ((2, 32, 32), [True, True])
    """
    return run_method(
        problem,
        g,
        choose_method(method),
        compression,
        throw=throw,
        progress=progress,
        chunk=chunk,
        devices=devices,
        split=split,
        initial=initial,
    )


def apply(
    function: Power | Kernel,
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source | PerFrequency,
    method: Quadrature = Quadrature(),
    compression: CrossDEIM | None = None,
    *,
    throw: bool = True,
    progress: Progress | None = None,
    chunk: int | None = None,
    devices: Sequence[Device] | Mesh | None = None,
) -> Solution:
    """`function(A)·g` by the Operator Fourier Transform. The other arguments are those of `solve`."""
    if not isinstance(function, (Power, Kernel)):
        raise TypeError(f"function must be InverseSqrt(), Power(...) or Kernel(...), not {function!r:.60}.")
    if not isinstance(method, Quadrature):
        raise TypeError(f"apply needs method=Quadrature(...), not {method!r:.60}. Resolvent only inverts.")
    march = QuadratureMethod(function, method)
    return run_method(
        problem, g, march, compression, throw=throw, progress=progress, chunk=chunk, devices=devices
    )
