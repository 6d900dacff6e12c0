"""`OneWay`: one sweep of forward scattering, judged by its true residual."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import as_tolerance
from jax_oft.arrays.arithmetic import norm, ratio
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.device import solves_at_once
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Batch, DenseOperator, Method, Outcome, Settings
from jax_oft.operators.forward_sweep import forward_scattering
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.scatterer import Scatterer
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.sources import Emitters, is_plane_waves
from jax_oft.status import Status, first_failure


class OneWay(eqx.Module):
    """Forward scattering alone, for plane waves on a thick, weak object in `FreeSpace`, in 2D or 3D.

    It costs less than one step of `Resolvent`, and is an approximation: it leaves out reflections and waves
    that turn by more than about 70°. `Solution.residual` is the true `‖Av - g‖/‖g‖`, and above `rtol` the
    solve fails. Derivatives are those of the sweep itself.

    >>> from jax_oft import Grid, PlaneWave, disc, solve
    >>> grid = Grid.centered((48, 48), 0.2)
    >>> problem = Helmholtz(grid, 1 + 0.03 * disc(grid, 0, 4.0), 6.28, FreeSpace())
    >>> bool(solve(problem, PlaneWave([1.0, 0.3]), OneWay()).residual < 0.03)
    True
    """

    rtol: float = eqx.field(static=True)

    def __init__(self, rtol: float = 0.1) -> None:
        self.rtol = as_tolerance(rtol) or 0.1


def swept(scatterer: Scatterer, waves: Emitters) -> Array:
    """For each source of a flat batch, the sum of the sweeps of its plane waves."""

    def wave(one: Emitters) -> Array:
        radiation, contrast = scatterer.radiation, scatterer.contrast
        unknown = forward_scattering(
            radiation.grid, contrast, radiation.kappa, radiation.background, one.vectors
        )
        return one.amplitudes.astype(unknown.dtype) * unknown

    # A batch sweeps along every axis. That pays on an accelerator, which a single plane leaves idle.
    chunk = solves_at_once(scatterer.contrast.size)
    return map_chunks(lambda source: jnp.sum(map_chunks(wave, source), 0), waves, chunk)


class OneWayMethod(Method):
    options: OneWay

    def check(self, problem: Helmholtz, g: PyTree, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        if not isinstance(problem.boundary, FreeSpace) or problem.grid.ndim == 1 or compression is not None:
            raise ValueError(
                "OneWay needs FreeSpace() on a 2D or 3D grid, and no compression. Use Resolvent()."
            )
        if not is_plane_waves(g):
            raise ValueError(
                "OneWay takes only PlaneWave sources, whose direction it follows. Use Resolvent()."
            )

    def dense(self, operator: DenseOperator, batch: Batch, settings: Settings) -> Outcome:
        assert isinstance(operator, Scatterer) and batch.waves is not None
        unknown, fixed, b = swept(operator, batch.waves), frozen(operator), batch.b

        def residual(member: tuple[Array, Array]) -> Array:
            w, b = member
            return ratio(norm(fixed.apply(w) - b), norm(b))

        residuals = map_chunks(residual, frozen((unknown, b)), settings.chunk)
        status = first_failure((~(residuals <= self.options.rtol), Status.not_forward))
        return Outcome(unknown, status, residuals, jnp.ones(len(b), jnp.int32))
