"""The memory that a dense solve takes. `benchmarks.skull` compares the estimate with measured peaks."""

import math
from typing import NamedTuple

import jax

from jax_oft import memory
from jax_oft.linalg.gmres import basis_length
from jax_oft.methods.resolvent_free_space import BASIS_MEMORY
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.space.boundaries import PML, FreeSpace
from jax_oft.space.grid import slabs_of

# The fields that a solve holds at its peak, beside its sources' own. Free space also holds those of its
# convolution, on twice the length of every axis, and a GMRES basis.
_FIELDS = 19
_PML_FIELDS = 24
_FREE_SPACE_FIELDS = 22
_CONVOLUTION_FIELDS = 3
# A spectral PML axis holds about this many whole matrices: its derivative, its eigenvectors and their
# inverse.
_PML_MATRICES = 8
# On a CPU: Python, JAX and the compiler.
_PROGRAM_BYTES = 2**29


class Footprint(NamedTuple):
    """In bytes, on each device."""

    fields: float
    matrices: float
    program: float


def footprint_of(
    problem: Helmholtz, solves: int, itemsize: int, basis_memory: float = BASIS_MEMORY
) -> Footprint:
    domain, slabs = domain_for(problem), slabs_of(problem.grid)
    field, working = math.prod(domain.shape) * itemsize, _PML_FIELDS if domain.has_pml else _FIELDS
    if isinstance(problem.boundary, FreeSpace):
        working = _FREE_SPACE_FIELDS + _CONVOLUTION_FIELDS * 2**problem.grid.ndim
        working += basis_length(basis_memory, field)
    spectral = [axis for axis in domain.axes if axis.layer is PML and problem.laplacian != "compact"]
    return Footprint(
        fields=field * (working + 2 * solves) / (1 if slabs is None else slabs.count),
        matrices=itemsize * sum(_PML_MATRICES * axis.total**2 for axis in spectral),
        program=_PROGRAM_BYTES if jax.default_backend() == "cpu" and problem.grid.ndim == 3 else 0,
    )


def require_memory(
    problem: Helmholtz, solves: int, itemsize: int, basis_memory: float = BASIS_MEMORY
) -> None:
    """Refuse a dense solve that cannot fit."""
    needs = footprint_of(problem, solves, itemsize, basis_memory)
    remedy = (
        'Use a smaller grid, fewer sources at a time, split="grid" on several devices, or in 2D '
        "compression=CrossDEIM()."
    )
    if needs.matrices > needs.fields:
        remedy = 'Most is for the matrices of a long PML axis: use Absorbing, or in 2D laplacian="compact".'
    shape = " × ".join(map(str, domain_for(problem).shape))
    memory.require(
        sum(needs), f"A dense solve of {solves} field(s) on {shape} samples", remedy, on_device=True
    )
