"""`OneWay`: one sweep of forward scattering, judged by its true residual."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.arguments import as_tolerance
from jax_oft.arrays.arithmetic import norm, ratio
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.model.sources import is_plane_waves, without_wrapper
from jax_oft.solvers.solver import Solver
from jax_oft.status import Status, first_failure
from jax_oft.systems.free_space.system import FreeSpaceSystem, swept
from jax_oft.systems.system import Equation, Outcome, System
from jax_oft.transform.low_rank_storage import CrossDEIM


class OneWay(Solver):
    """Forward scattering alone, for plane waves on a thick, weak object in `FreeSpace`, in 2D or 3D.

    It costs less than one step of `Resolvent`, and is an approximation: it leaves out reflections and waves
    that turn by more than about 70°. `Solution.residual` is the true `‖Av - g‖/‖g‖`, and above `rtol` the
    solve fails. Derivatives are those of the sweep itself.

    Args:
        rtol: The greatest relative residual that counts as a success.

    Raises:
        ValueError: If `rtol` is not between 0 and 1.

    >>> from jax_oft import FreeSpace, Grid, Helmholtz, PlaneWave, disc, solve
    >>> grid = Grid.centered((48, 48), 0.2)
    >>> problem = Helmholtz(grid, 1 + 0.03 * disc(grid, 0, 4.0), 6.28, FreeSpace())
    >>> bool(solve(problem, PlaneWave([1.0, 0.3]), OneWay()).residual < 0.03)
    True
    """

    rtol: float = eqx.field(static=True)

    def __init__(self, rtol: float = 0.1) -> None:
        self.rtol = as_tolerance(rtol) or 0.1

    def check(self, system: System, compression: CrossDEIM | None) -> None:
        if (
            not isinstance(system, FreeSpaceSystem)
            or system.problem.grid.ndim == 1
            or compression is not None
        ):
            raise ValueError(
                "OneWay needs FreeSpace() on a 2D or 3D grid, and neither an obstacle nor compression. Use "
                "Resolvent()."
            )
        if not is_plane_waves(without_wrapper(system.g)):
            raise ValueError(
                "OneWay takes only PlaneWave sources, whose direction it follows. Use Resolvent()."
            )

    def solve_dense(self, system: System, equation: Equation) -> Outcome:
        unknown = swept(equation.operator, system.g.waves)
        operator = stop_gradient(equation.operator)

        def residual(member: tuple[Array, Array]) -> Array:
            w, b = member
            return ratio(norm(operator.apply(w) - b), norm(b))

        residuals = map_chunks(residual, stop_gradient((unknown, equation.sides.b)), system.settings.chunk)
        status = first_failure((~(residuals <= self.rtol), Status.not_forward))
        return Outcome(unknown, status, residuals, jnp.ones(len(unknown), jnp.int32))
