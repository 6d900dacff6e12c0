"""Checks on the values of a problem. They run compiled, so traced and concrete inputs get the same ones."""

import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays import any_member, frozen, is_traced
from jax_oft.lowrank.matrix import LowRank, coarse
from jax_oft.space.boundaries import Absorbing, FreeSpace, Sides
from jax_oft.space.grid import Grid
from jax_oft.status import AccuracyWarning, Status, first_failure

_FEWEST_POINTS = {"spectral": 3.0, "fd2": 10.0, "compact": 3.5}
_FEWEST_WAVELENGTHS = 4.5
_EDGE_CONTRAST = 0.5


class Findings(NamedTuple):
    status: Array
    points_per_wavelength: Array
    layer_wavelengths: Array
    # Whether the grid is coarse, a layer is thin, and the medium is cut off by the grid's edge.
    cautions: Array


def _samples(m: Array | LowRank, ndim: int) -> Array:
    """m with one leading axis. A `LowRank` is judged on a sub-grid that includes its edges."""
    if isinstance(m, LowRank):
        # The last term is 0, or NaN if any entry of the factors is not finite.
        return coarse(m)[None] + 0 * (jnp.sum(m.left) + jnp.sum(m.right))
    return m.reshape((1,) * (ndim + 1 - m.ndim) + m.shape)


def _has_gain(m: Array) -> Array:
    """Im m < 0 beyond the ringing of a band-limited lossy shape, which smoothing removes."""
    if not jnp.iscomplexobj(m):
        return jnp.array(False)
    smooth = m.imag
    for axis in [axis for axis in range(1, m.ndim) if m.shape[axis] > 2]:
        for _ in range(2):
            smooth = (
                lax.slice_in_dim(smooth, 1, None, 1, axis) + lax.slice_in_dim(smooth, 0, -1, 1, axis)
            ) / 2
    peak, rounding = jnp.max(m.imag), 100 * jnp.finfo(m.dtype).eps * jnp.max(jnp.abs(m.real))
    return (jnp.min(m.imag) < -peak / 3 - rounding) | (jnp.min(smooth) < -peak / 50 - rounding)


@eqx.filter_jit
def inspect(
    grid: Grid, m: Array | LowRank, kappa: Array, boundary: Sides | FreeSpace, laplacian: str
) -> Findings:
    m, kappa, boundary = frozen((m, kappa, boundary))
    m, kappa = _samples(m, grid.ndim), kappa.reshape(-1)
    outside = boundary.background if isinstance(boundary, FreeSpace) else m.ravel()[0]
    space = tuple(range(1, m.ndim))
    largest = jnp.maximum(jnp.max(m.real, axis=space), jnp.maximum(outside.real, 0))
    points = jnp.min(2 * np.pi / (kappa * max(grid.spacing) * jnp.sqrt(largest)))

    thickness, cut_off = jnp.array(jnp.inf, points.dtype), jnp.array(False)
    for axis in range(grid.ndim):
        for end in (0, -1):
            edge = lax.index_in_dim(m, end, axis + 1)
            if isinstance(boundary, FreeSpace):
                # Every edge is far from the background, on average: it is probably the wrong one.
                apart = jnp.mean(jnp.abs(edge - outside)) > _EDGE_CONTRAST * jnp.max(jnp.abs(m - outside))
                cut_off = apart if (axis, end) == (0, 0) else cut_off & apart
            elif isinstance(side := boundary[axis][end], Absorbing):
                wavenumber = kappa * jnp.sqrt(jnp.min(jnp.abs(edge), axis=space))
                cycles = jnp.min(wavenumber) * side.cells * grid.spacing[axis] / (2 * np.pi)
                thickness = jnp.minimum(thickness, cycles)

    gain = _has_gain(m)
    if isinstance(boundary, FreeSpace):
        gain |= outside.imag < 0
    status = first_failure(
        (~(jnp.isfinite(m).all() & jnp.isfinite(outside)), Status.nonfinite_medium),
        (~(jnp.isfinite(kappa) & (kappa > 0)).all(), Status.bad_kappa),
        (gain, Status.gain),
        (points < 2, Status.undersampled),
    )
    cautions = jnp.stack([points < _FEWEST_POINTS[laplacian], thickness < _FEWEST_WAVELENGTHS, cut_off])
    return Findings(status, points, thickness, cautions & (status == 0))


def _warn(findings: Findings) -> np.int32:
    texts = [
        f"The grid is coarse for this medium: {float(findings.points_per_wavelength):.1f} points per "
        "shortest wavelength. Use 4 or more, and far more than 10 with fd2.",
        f"The Absorbing layer is thin: {float(findings.layer_wavelengths):.1f} of the longest wavelengths at "
        "its edge, so it reflects. Use Absorbing.sized_for(grid, m, kappa), more cells, or PML().",
        "m differs from the FreeSpace background along every edge of the grid, so the whole grid scatters "
        "like a block. If the medium continues, set FreeSpace(background=...) or use PML().",
    ]
    for flagged, text in zip(np.asarray(findings.cautions), texts, strict=True):
        if flagged:
            warnings.warn(text, AccuracyWarning, stacklevel=2)
    return np.int32(0)


def complain(findings: Findings) -> None:
    """Raise and warn now, if the findings are known now."""
    if is_traced(findings):
        return
    status = Status(int(findings.status))
    if status == Status.undersampled:
        raise ValueError(f"{status.message} It has {float(findings.points_per_wavelength):.2g}.")
    if status:
        raise ValueError(status.message)
    _warn(findings)


def warn_when_run(findings: Findings) -> Array:
    """The status, but compiled code that uses it also gives the warnings."""
    zero = jnp.int32(0)
    return findings.status + lax.cond(
        any_member(findings.cautions.any()),
        lambda: jax.pure_callback(
            _warn, jax.ShapeDtypeStruct((), zero.dtype), findings, vmap_method="sequential"
        ),
        lambda: zero,
    )
