"""The memory that a dense solve takes."""

import math

from jax_oft import memory
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.space.boundaries import PML, FreeSpace

# A spectral PML axis holds about this many whole matrices at its peak.
_PML_MATRICES = 8


def require_memory(problem: Helmholtz, solves: int, itemsize: int) -> None:
    """Refuse a dense solve that cannot fit."""
    working = 30 + 5 * 2**problem.grid.ndim if isinstance(problem.boundary, FreeSpace) else 21
    domain, remedy = (
        domain_for(problem),
        "Use a smaller grid, fewer sources at a time, or in 2D compression=CrossDEIM().",
    )
    fields = math.prod(domain.shape) * (working + 2 * solves)
    # A spectral PML axis has its derivative, its eigenvectors and their inverse as whole matrices.
    matrices = sum(
        _PML_MATRICES * axis.total**2
        for axis in domain.axes
        if axis.layer is PML and problem.laplacian != "compact"
    )
    memory.require(
        (fields + matrices) * itemsize,
        f"A dense solve of {solves} field(s) on {' × '.join(map(str, domain.shape))} samples",
        'Most is for the matrices of a long PML axis: use Absorbing, or in 2D laplacian="compact".'
        if matrices > fields
        else remedy,
        on_device=True,
    )
