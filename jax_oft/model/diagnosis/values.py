"""A problem's values as the diagnosis sees them, and what it finds."""

from __future__ import annotations

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import as_complex
from jax_oft.arrays.constants import is_traced, namespace
from jax_oft.model.boundaries import (
    FreeSpace,
    Sides,
)
from jax_oft.model.damping import real_wave
from jax_oft.model.grid import Grid, slabs_of
from jax_oft.status import AccuracyWarning, Status
from jax_oft.transform.dst import Laplacian
from jax_oft.transform.low_rank import LowRank, coarse

# The diagnosis sees this many samples along each axis of a medium that lies on several devices.
_THINNED = 33


class ProblemValues(NamedTuple):
    """The parts of a `Helmholtz` problem that are judged."""

    grid: Grid
    m: PyTree
    kappa: Array
    boundary: Sides | FreeSpace
    laplacian: Laplacian
    density: Array | None
    # For elements: their steps to each cell of the grid, and the density below which they take a gas.
    refinement: int = 1
    gas: PyTree = None
    # Whether these are the pixels of a fit, which the data judge. Only bad values are then refused.
    is_trial: bool = False
    # Whether `FreeSpace` cuts off a traced shape, if there is one.
    is_cut_off: Array | None = None


class Findings(NamedTuple):
    """The status that the values give a solve, and the warnings that are due if it is success."""

    status: Status = Status.success
    warnings: tuple[str, ...] = ()
    # Whether a layer would do better with more cells.
    has_reflections: bool = False


def told(findings: Findings, *, may_warn: bool) -> np.int32:
    """Give the warnings, and return the status."""
    for text in findings.warnings if may_warn and not findings.status else ():
        warnings.warn(text, AccuracyWarning, stacklevel=5)
    return np.int32(findings.status)


def _samples(m: Array | LowRank, ndim: int) -> Array:
    """Give m with one leading axis. A `LowRank` is judged on a sub-grid that includes its edges."""
    if isinstance(m, LowRank):
        return coarse(m)[None]
    return m.reshape((1,) * (ndim + 1 - m.ndim) + m.shape)


def with_leading_axes(values: ProblemValues) -> ProblemValues:
    """Give m and κ one leading axis, and make κ real."""
    m = _samples(values.m, values.grid.ndim)
    kappa = values.kappa.reshape(-1)
    boundary = values.boundary
    if isinstance(boundary, FreeSpace):
        boundary = jax.tree.map(lambda background: real_wave(kappa, background.reshape(-1))[1], boundary)
    kappa, m = real_wave(kappa, m)
    return values._replace(m=m, kappa=kappa, boundary=boundary)


def is_split(values: ProblemValues) -> bool:
    arrays = [x for x in (values.m, values.density) if isinstance(x, jax.Array) and not is_traced(x)]
    return slabs_of(values.grid) is not None or any(not x.is_fully_replicated for x in arrays)


@functools.partial(jax.jit, static_argnames="ndim")
def _thinned(x: Array, ndim: int) -> Array:
    """Take an even sub-grid that includes the edges.

    The split axis goes last, when little is left to send.
    """
    for axis in reversed(range(max(x.ndim - ndim, 0), x.ndim)):
        x = x.take(
            np.linspace(0, x.shape[axis] - 1, min(x.shape[axis], _THINNED)).astype(np.int32),
            axis,
            mode="clip",
        )
    return x


def on_every_device(x: Array) -> Array:
    """Let this process read an array of which other processes hold parts."""
    if is_traced(x) or x.is_fully_addressable:
        return x
    return jax.jit(lambda x: x, out_shardings=NamedSharding(x.sharding.mesh, PartitionSpec()))(x)  # pyright: ignore[reportAttributeAccessIssue]


def for_host(values: ProblemValues) -> ProblemValues:
    """Give the values that the host's diagnosis sees.

    A medium in low rank or in slabs is never made whole, so the diagnosis sees a part of it.
    """
    if isinstance(values.m, LowRank):
        return values._replace(m=_samples(values.m, values.grid.ndim))
    if not is_split(values):
        return values
    m, density = jax.tree.map(
        lambda x: on_every_device(_thinned(x, values.grid.ndim)), (values.m, values.density)
    )
    return values._replace(m=m, density=density)


def wavenumbers_in(m: Array, kappa: Array) -> Array:
    """Give k, with Im k ≥ 0 and the frequency axis first."""
    xp = namespace(m, kappa)
    root = xp.sqrt(m + 0j)
    return kappa.reshape(-1, *[1] * (m.ndim - 1)) * as_complex(root.real, xp.abs(root.imag))
