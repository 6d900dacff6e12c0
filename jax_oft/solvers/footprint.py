"""The memory that a dense solve takes, and how many solves are in work at a time.

`benchmarks.skull` compares the estimate with a CPU's peaks, and `benchmarks.device` with what XLA reserves.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jax_oft import memory
from jax_oft.arrays.device import CACHED_SAMPLES, on_accelerator, solves_at_once
from jax_oft.linalg.gmres import basis_length
from jax_oft.methods.resolvent_free_space import default_basis_memory
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.space.boundaries import PML, FreeSpace
from jax_oft.space.grid import slabs_of


class _Fields(NamedTuple):
    """The fields that a solve holds: each one's own, and those that it adds while it is in work."""

    own: float
    bounded: float
    pml: float
    # Free space also holds a GMRES basis, and the arrays of its convolution, on twice every axis's length.
    free_space: float
    convolution: float


_ON_CPU = _Fields(own=2, bounded=19, pml=24, free_space=22, convolution=3)
_ON_ACCELERATOR = _Fields(own=3, bounded=12, pml=14, free_space=4, convolution=2.5)
# A spectral PML axis holds about this many whole matrices: its derivative, its eigenvectors and their
# inverse.
_PML_MATRICES = 8
# On a CPU: Python, JAX and the compiler.
_PROGRAM_BYTES = 2**29
# A frequency's own arrays, such as its factors, take as much memory as this many solves.
_SET_UP_SOLVES = 4
# Its tables, of receivers for example, may take as much as a solve on this many samples.
_SET_UP_SAMPLES = 2**20


class Footprint(NamedTuple):
    """In bytes, on each device."""

    fields: float
    matrices: float
    program: float


def _matrix_entries(problem: Helmholtz) -> int:
    """Count the entries of one matrix for each spectral PML axis."""
    axes = [] if problem.laplacian == "compact" else domain_for(problem).axes
    return sum(axis.total**2 for axis in axes if axis.layer is PML)


def _bytes_per_sample(problem: Helmholtz, dtype: np.dtype) -> int:
    """Bound what a solve in work takes. In free space, that includes the longest basis."""
    return (128 if isinstance(problem.boundary, FreeSpace) else 48) * dtype.itemsize


def sources_at_once(problem: Helmholtz, dtype: np.dtype) -> int:
    """Count the sources that should be in work together."""
    samples = math.prod(domain_for(problem).shape)
    return solves_at_once(
        samples, cpu_samples=CACHED_SAMPLES, bytes_per_sample=_bytes_per_sample(problem, dtype)
    )


def operators_at_once(problem: Helmholtz, dtype: np.dtype, *, sources: int = 1, each: int = 1) -> int:
    """Count the frequencies that should be in work together, where each has so many sources and operators."""
    samples = math.prod(domain_for(problem).shape)
    set_up = max(_SET_UP_SOLVES * samples + _matrix_entries(problem), _SET_UP_SAMPLES)
    return solves_at_once(
        sources * samples + each * set_up, bytes_per_sample=_bytes_per_sample(problem, dtype)
    )


def footprint_of(
    problem: Helmholtz,
    solves: int,
    itemsize: int,
    *,
    chunk: int = 1,
    frequency_chunk: int = 1,
    basis_memory: float | None = None,
) -> Footprint:
    """Estimate the memory of so many solves, of which `chunk` sources at `frequency_chunk` are in work."""
    domain, slabs = domain_for(problem), slabs_of(problem.grid)
    field = math.prod(domain.shape) * itemsize
    in_work = field * chunk * frequency_chunk
    counts = _ON_ACCELERATOR if on_accelerator() else _ON_CPU
    working = counts.pml if domain.has_pml else counts.bounded
    if isinstance(problem.boundary, FreeSpace):
        working = counts.free_space + counts.convolution * 2**problem.grid.ndim
        working += basis_length(default_basis_memory() if basis_memory is None else basis_memory, in_work)
    return Footprint(
        fields=(in_work * working + counts.own * solves * field) / (1 if slabs is None else slabs.count),
        matrices=itemsize * _PML_MATRICES * _matrix_entries(problem) * frequency_chunk,
        program=_PROGRAM_BYTES if problem.grid.ndim == 3 and not on_accelerator() else 0,
    )


def require_memory(problem: Helmholtz, solves: int, itemsize: int, **in_work: Any) -> None:
    """Refuse a dense solve that cannot fit. The arguments are those of `footprint_of`."""
    needs = footprint_of(problem, solves, itemsize, **in_work)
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
