"""Checks on the values of a problem. They run compiled, so traced and concrete inputs get the same ones."""

import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member
from jax_oft.arrays.constants import is_traced
from jax_oft.arrays.derivatives import frozen
from jax_oft.lowrank.matrix import LowRank, coarse
from jax_oft.operators.cautions import TEXTS, assess
from jax_oft.space.bases import Laplacian
from jax_oft.space.boundaries import FreeSpace, Sides
from jax_oft.space.grid import Grid
from jax_oft.status import AccuracyWarning, Status, first_failure


class Findings(NamedTuple):
    status: Array
    points_per_wavelength: Array
    # For each of the cautions, whether it applies, and the figure that it quotes.
    cautions: Array
    figures: Array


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
    grid: Grid,
    m: Array | LowRank,
    kappa: Array,
    boundary: Sides | FreeSpace,
    laplacian: Laplacian,
    density: Array | None,
) -> Findings:
    m, kappa, boundary, density = frozen((m, kappa, boundary, density))
    m, kappa = _samples(m, grid.ndim), kappa.reshape(-1)
    outside = boundary.background if isinstance(boundary, FreeSpace) else m.ravel()[0]
    space = tuple(range(1, m.ndim))
    largest = jnp.maximum(jnp.max(m.real, axis=space), jnp.maximum(outside.real, 0))
    points = jnp.min(2 * np.pi / (kappa * max(grid.spacing) * jnp.sqrt(largest)))

    gain = _has_gain(m)
    if isinstance(boundary, FreeSpace):
        gain |= outside.imag < 0
    status = first_failure(
        (~(jnp.isfinite(m).all() & jnp.isfinite(outside)), Status.nonfinite_medium),
        (~(jnp.isfinite(kappa) & (kappa > 0)).all(), Status.bad_kappa),
        (density is not None and ~(jnp.isfinite(density) & (density.real > 0)).all(), Status.bad_density),
        (gain, Status.gain),
        (points < 2, Status.undersampled),
    )
    cautions, figures = assess(grid, m, kappa, boundary, laplacian, density)
    return Findings(status, points, cautions & (status == 0), figures)


def _warn(findings: Findings) -> np.int32:
    for flagged, figure, text in zip(
        np.asarray(findings.cautions), np.asarray(findings.figures), TEXTS, strict=True
    ):
        if flagged:
            warnings.warn(text.format(figure), AccuracyWarning, stacklevel=2)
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


def warn_of_buried_sources(grid: Grid, m: Array | LowRank, kappa: Array, positions: Array) -> None:
    """An opaque region is left unresolved, which is wrong for a source inside it."""
    if is_traced(m, kappa, positions) or isinstance(m, LowRank) or not m.ndim:
        return
    cells = np.rint((np.asarray(positions).reshape(-1, grid.ndim) - grid.origin) / grid.spacing)
    cells = cells[((cells >= 0) & (cells < grid.shape)).all(1)].astype(int)
    local, step = np.asarray(m)[(..., *cells.T)], np.asarray(kappa).reshape(-1, 1) * max(grid.spacing)
    if (np.abs(local) * step**2 > (2 * np.pi / 3) ** 2).any() and (
        np.abs(local) > 1.5 * np.real(local)
    ).any():
        text = "A source lies in a lossy region whose decay the grid does not resolve. Use a finer spacing."
        warnings.warn(text, AccuracyWarning, stacklevel=4)
