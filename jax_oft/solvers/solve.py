"""`solve` and `apply`, as users call them."""

from __future__ import annotations

from collections.abc import Sequence

from jax.sharding import Mesh
from jaxtyping import ArrayLike

from jax_oft.arrays.slabs import Device
from jax_oft.linalg.progress import Progress
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import PerFrequency, Source
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.one_way import OneWay
from jax_oft.solvers.quadrature import FunctionQuadrature, Quadrature
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.running import WarmStart, run_solver
from jax_oft.solvers.solution import Solution
from jax_oft.solvers.solver import Solver
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM
from jax_oft.transform.weights import Kernel, Power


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

    It works under `jit`, `vmap` and `grad`. A gradient costs one more solve.

    Args:
        problem: The equation: its grid, medium, wavenumbers and boundary.
        g: The sources. That is an array of the grid's shape, whose leading axes are a batch, or a `LowRank`,
            or sources such as `PointSource`. With `PerFrequency` they differ from one κ to the next.
        method: How to solve: `Resolvent`, `Direct`, `OneWay` or `Quadrature`.
        compression: With `CrossDEIM(...)`, a 2D field is kept in low rank.
        throw: Whether a failure raises, under jit too. Otherwise read the result's `converged` and `message`.
        initial: An earlier dense solution to start from, for `Resolvent` or `Direct`.
        progress: A meter that reports the residual.
        chunk: How many sources are in work at a time. By default that suits the device.
        devices: The devices that share the work, such as `jax.devices()`.
        split: With "sources" the devices share the frequencies and the sources. With "grid" they share each
            solve, in slabs along the first axis.

    Returns:
        A `Solution`, from which the field is read. Its results have the axes (frequencies, *sources).

    Raises:
        ValueError: If the input is not valid, or the method cannot solve this problem.
        TypeError: If an argument is of the wrong kind.
        MemoryError: If the solve cannot fit.
        SolveError: If the solve fails. Under jit, that and bad values raise a `RuntimeError` instead.

    >>> from jax_oft import FreeSpace, Grid, PlaneWave, disc
    >>> grid = Grid.centered((32, 32), 0.1)
    >>> problem = Helmholtz(grid, 1 + 0.5 * disc(grid, (0, 0), 1.0), 6.28, FreeSpace())
    >>> solution = solve(problem, PlaneWave([[1.0, 0.0], [0.0, 1.0]]))
    >>> solution.dense().shape, solution.converged.tolist()
    ((2, 32, 32), [True, True])
    """
    if not isinstance(method, Solver):
        raise TypeError(
            f"method must be Resolvent(), Direct(), OneWay() or Quadrature(), not {method!r:.60}."
        )
    return run_solver(
        problem,
        g,
        method,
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
    """Apply a function of the operator `A = m + Δ/κ²` to `g`, by the Operator Fourier Transform.

    Args:
        function: `InverseSqrt()`, `Power(exponent)` or `Kernel(function)`.
        problem: The operator. Its boundary may be neither `FreeSpace` nor `PML`.
        g: What to apply it to, as for `solve`, but with no plane wave.
        method: The time steps of the march.
        compression: With `CrossDEIM(...)`, a 2D field is kept in low rank.
        throw: Whether a failure raises, under jit too.
        progress: A meter that reports the size of the integrand.
        chunk: How many sources are in work at a time.
        devices: The devices that share the frequencies and the sources.

    Returns:
        A `Solution`, whose field is `function(A)·g`.

    Raises:
        ValueError: If the input is not valid.
        TypeError: If an argument is of the wrong kind.
        SolveError: If the integrand has not decayed, or the budget of the compression is too small.
    """
    if not isinstance(function, (Power, Kernel)):
        raise TypeError(f"function must be InverseSqrt(), Power(...) or Kernel(...), not {function!r:.60}.")
    if not isinstance(method, Quadrature):
        raise TypeError(f"apply needs method=Quadrature(...), not {method!r:.60}. Resolvent only inverts.")
    march = FunctionQuadrature(function, method)
    return run_solver(
        problem, g, march, compression, throw=throw, progress=progress, chunk=chunk, devices=devices
    )
