"""Which precision a solve runs in, and where its steps may be taken in a lower one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import norm
from jax_oft.arrays.dtypes import is_double
from jax_oft.lowrank.matrix import LowRank
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.operators.splitting import Split
from jax_oft.space.domain import Domain
from jax_oft.space.sources import Source

# A round in single precision lowers the residual by this factor at most.
SINGLE_GAIN = 1e-4
# It cannot use PML eigenvectors whose inverse has a larger norm than this.
_SINGLE_CONDITION = 1e6


def working_dtype(problem: Helmholtz, g: Array | LowRank | Source | None) -> np.dtype:
    """The widest of m, kappa, the density and a sampled g. Positions and amplitudes do not count."""
    arrays = []
    for x in (problem.m, problem.kappa, problem.density, g):
        arrays += [x.left, x.right] if isinstance(x, LowRank) else [x] if eqx.is_array(x) else []
    return np.dtype(jnp.result_type(*arrays, 1j))


def check_precision(problem: Helmholtz, dtype: np.dtype) -> None:
    if domain_for(problem).has_pml and not is_double(dtype):
        raise ValueError(
            'Resolvent with PML needs 64-bit: call jax.config.update("jax_enable_x64", True) first, and pass '
            "m, kappa or g in double precision. In single precision, use Absorbing() or FreeSpace(), in "
            '3D Absorbing.thin(grid, m, kappa), or in 2D method=Direct() or laplacian="compact".'
        )


def factor_dtype(domain: Domain, dtype: np.dtype, rtol: float | None) -> np.dtype:
    """Factors in single precision take half the time and memory, and refinement restores the digits.

    That is slower if exact factors would reach `rtol` at once. It can fail in a closed box, which may be
    close to a resonance.
    """
    needs_double = domain.closed or (rtol is not None and rtol < SINGLE_GAIN / 10)
    return np.dtype(dtype if needs_double else np.complex64)


def single_steps(parts: Split, rtol: float) -> Array | None:
    """Whether a solve in double precision tries steps in single, which take half the time.

    Far more of them are needed in a closed box, and after the first round with a PML axis. The
    eigenvectors of two such axes leave them no digits. It is None where the shapes rule them out.
    """
    inverses = [modes.inverse for modes in parts.modes if modes is not None]
    most_pml_axes = 1 if rtol >= SINGLE_GAIN else 0
    if not is_double(parts.symbol.dtype) or parts.operator.domain.closed or len(inverses) > most_pml_axes:
        return None
    return norm(inverses[0]) < _SINGLE_CONDITION if inverses else jnp.ones((), bool)
