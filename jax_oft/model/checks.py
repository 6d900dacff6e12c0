"""Checks on the values of a problem. Traced and known values get the same ones."""

import functools
import operator
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from jax_oft.arrays.arithmetic import is_finite
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import is_traced, namespace, to_host, under_jit
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import on_accelerator
from jax_oft.arrays.products import index_along
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.cautions import ProblemValues, cautions, may_need_caution
from jax_oft.model.damping import is_wavenumber, real_wave
from jax_oft.model.grid import Grid, slabs_of
from jax_oft.model.sources import Source, is_plane_waves
from jax_oft.model.transducers import positions_of
from jax_oft.status import AccuracyWarning, Status, first_failure
from jax_oft.transform.low_rank import LowRank, coarse

# NumPy checks a medium of this many samples in a few hundredths of a second.
_HOST_SAMPLES = 2**18
# The cautions see this many samples along each axis of a medium that lies on several devices.
_THINNED = 33


class Findings(NamedTuple):
    status: Array
    points_per_wavelength: Array
    # Whether `cautions` has to be asked.
    suspect: Array | bool


def _samples(m: Array | LowRank, ndim: int) -> Array:
    """m with one leading axis. A `LowRank` is judged on a sub-grid that includes its edges."""
    if isinstance(m, LowRank):
        return coarse(m)[None]
    return m.reshape((1,) * (ndim + 1 - m.ndim) + m.shape)


def _has_gain(m: Array) -> Array:
    """Im m < 0 beyond the ringing of a band-limited lossy shape, which smoothing removes."""
    xp = namespace(m)
    if not xp.iscomplexobj(m):
        return xp.zeros((), bool)
    smooth = m.imag
    for axis in [axis for axis in range(1, m.ndim) if m.shape[axis] > 2]:
        for _ in range(2):
            smooth = (index_along(smooth, axis, slice(1, None)) + index_along(smooth, axis, slice(-1))) / 2
    peak = xp.max(m.imag)
    rounding = 100 * xp.finfo(m.dtype).eps * xp.max(xp.abs(m.real))
    return (xp.min(m.imag) < -peak / 3 - rounding) | (xp.min(smooth) < -peak / 50 - rounding)


def with_leading_axes(values: ProblemValues) -> ProblemValues:
    """And with a real κ."""
    m = _samples(values.m, values.grid.ndim)
    kappa = values.kappa.reshape(-1)
    boundary = values.boundary
    if isinstance(boundary, FreeSpace):
        boundary = jax.tree.map(lambda background: real_wave(kappa, background.reshape(-1))[1], boundary)
    kappa, m = real_wave(kappa, m)
    return values._replace(m=m, kappa=kappa, boundary=boundary)


def _inspect(values: ProblemValues) -> Findings:
    given = values
    values = with_leading_axes(values)
    grid, m, kappa, boundary, _, density = values
    xp = namespace(m)
    outside = boundary.background if isinstance(boundary, FreeSpace) else m[(0,) * m.ndim]
    finite, of_boundary = (
        functools.reduce(operator.and_, map(is_finite, jax.tree.leaves(x)), np.True_)
        for x in (given.m, given.boundary)
    )
    largest = xp.maximum(xp.max(m.real, axis=tuple(range(1, m.ndim))), xp.maximum(outside.real, 0))
    points = xp.min(2 * np.pi / (kappa * max(grid.spacing) * xp.sqrt(largest)))
    gain = _has_gain(m)
    if isinstance(boundary, FreeSpace):
        gain |= (outside.imag < 0).any()
    status = first_failure(
        (~finite, Status.nonfinite_medium),
        (~of_boundary, Status.nonfinite_medium if isinstance(boundary, FreeSpace) else Status.bad_phase),
        (~is_wavenumber(given.kappa).all(), Status.bad_kappa),
        (density is not None and ~(xp.isfinite(density) & (density.real > 0)).all(), Status.bad_density),
        (gain, Status.gain),
        (points < 2, Status.undersampled),
    )
    return Findings(
        status,
        points,
        (status == 0)
        & (xp is np or may_need_caution(values if slabs_of(grid) is None else for_host(values))),
    )


_inspect_compiled = eqx.filter_jit(_inspect)


def inspect(values: ProblemValues) -> Findings:
    """m may be a `LowRank` here, and m and kappa have no leading axis unless the user gave one."""
    values = stop_gradient(values)
    if (
        is_traced(values)
        or isinstance(values.m, LowRank)
        or values.m.size > _HOST_SAMPLES
        or _is_split(values)
    ):
        return _inspect_compiled(values)
    with np.errstate(all="ignore"):
        return _inspect(to_host(values))


def _warn(values: ProblemValues) -> np.int32:
    with np.errstate(all="ignore"):
        # Under `vmap` every member comes here, and one with bad values is an error rather than a caution.
        texts = [] if _inspect(values).status else cautions(with_leading_axes(values))
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    return np.int32(0)


def _is_split(values: ProblemValues) -> bool:
    arrays = [x for x in (values.m, values.density) if isinstance(x, jax.Array) and not is_traced(x)]
    return slabs_of(values.grid) is not None or any(not x.is_fully_replicated for x in arrays)


@functools.partial(jax.jit, static_argnames="ndim")
def _thinned(x: Array, ndim: int) -> Array:
    """On an even sub-grid that includes the edges. The split axis goes last, when little is left to send."""
    for axis in reversed(range(max(x.ndim - ndim, 0), x.ndim)):
        x = x.take(
            np.linspace(0, x.shape[axis] - 1, min(x.shape[axis], _THINNED)).astype(np.int32),
            axis,
            mode="clip",
        )
    return x


def _on_every_device(x: Array) -> Array:
    """So that this process can read it, where other processes hold parts of it."""
    if is_traced(x) or x.is_fully_addressable:
        return x
    return jax.jit(lambda x: x, out_shardings=NamedSharding(x.sharding.mesh, PartitionSpec()))(x)  # pyright: ignore[reportAttributeAccessIssue]


def for_host(values: ProblemValues) -> ProblemValues:
    """A medium in low rank or in slabs is never made whole, so the cautions see a part of it."""
    if isinstance(values.m, LowRank):
        return values._replace(m=_samples(values.m, values.grid.ndim))
    if not _is_split(values):
        return values
    m, density = jax.tree.map(
        lambda x: _on_every_device(_thinned(x, values.grid.ndim)), (values.m, values.density)
    )
    return values._replace(m=m, density=density)


def complain(values: ProblemValues) -> None:
    """Raise and warn now, if the values are known now."""
    if is_traced(values := stop_gradient(values)) or is_traced(findings := inspect(values)):
        return
    # Under jit, a bad value becomes the status of the solve even if it is known.
    status = Status.success if under_jit() else Status(int(findings.status))
    if status == Status.undersampled:
        raise ValueError(f"{status.message} It has {float(findings.points_per_wavelength):.2g}.")
    if status:
        raise ValueError(status.message)
    if findings.suspect:
        _warn(to_host(for_host(values)))


def status_with_warnings(values: ProblemValues) -> Array:
    """The status. If the values are traced, compiled code that uses it also gives the warnings."""
    values = stop_gradient(values)
    findings = inspect(values)
    if not is_traced(values):
        return findings.status
    arrays, rest = eqx.partition(for_host(values), eqx.is_array)
    zero = np.int32(0)

    def warn() -> Array:
        shape = jax.ShapeDtypeStruct((), zero.dtype)
        return on_host(lambda arrays: _warn(eqx.combine(arrays, rest)), shape, arrays)

    return findings.status + lax.cond(any_member(findings.suspect), warn, lambda: zero)


def _at_cells(m: Array, cells: np.ndarray) -> np.ndarray:
    """Only these samples of a medium on an accelerator, or on several devices, leave them."""
    if not isinstance(m, jax.Array) or (m.is_fully_replicated and not on_accelerator()):
        return np.asarray(m)[(..., *cells.T)]
    return np.asarray(_on_every_device(m[(..., *cells.T)]))


def warn_of_buried_sources(grid: Grid, m: Array | LowRank, kappa: Array, source: Source) -> None:
    """An opaque region is left unresolved, which is wrong for a source inside it."""
    m, kappa, source = stop_gradient((m, kappa, source))
    if is_traced(m, kappa, source) or isinstance(m, LowRank) or not m.ndim or is_plane_waves(source):
        return
    positions = positions_of(to_host(source), grid).reshape(-1, grid.ndim)
    cells = np.rint((np.asarray(positions) - np.array(grid.origin)) / np.array(grid.spacing))
    local = _at_cells(m, cells[((cells >= 0) & (cells < grid.shape)).all(1)].astype(int))
    step = np.abs(np.asarray(kappa)).reshape(-1, 1) * max(grid.spacing)
    unresolved = np.abs(local) * step**2 > (2 * np.pi / 3) ** 2
    lossy = np.abs(local) > 1.5 * np.real(local)
    if (unresolved & lossy).any():
        text = "A source lies in a lossy region whose decay the grid does not resolve. Use a finer spacing."
        warnings.warn(text, AccuracyWarning, stacklevel=4)
