"""Whether the edges of the grid are the background of `FreeSpace`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.products import index_along
from jax_oft.model.boundaries import (
    FreeSpace,
)
from jax_oft.model.diagnosis.values import (
    ProblemValues,
)
from jax_oft.model.grid import OTHER_MEDIUM, Grid, edge_means, edge_values, widths_of
from jax_oft.status import Status

# A shorter axis has too few samples to tell a layer from a tail.
_SHORTEST_LINE = 12


def _matters(offset: Array, kappa: Array, width: float, outside: Array) -> Array:
    """Tell whether an offset in m shifts the phase across the grid by a two-hundredth of a radian."""
    return offset * kappa * width > 0.01 * abs(outside) ** 0.5


def _wrong_background(grid: Grid, m: Array, kappa: Array, outside: Array) -> bool:
    """Tell whether the edges are uniform and apart from it, or each is far from it on average."""
    contrast = m - outside
    width = max(widths_of(grid))
    edges = edge_means(contrast)
    offset = abs(edges.mean())
    uniform = (offset > 3 * edges.std()) & _matters(offset, kappa, width, outside)
    least = min(abs(index_along(contrast, a, end)).mean() for a in range(m.ndim) for end in (0, -1))
    is_block = (least > abs(contrast).max() / 2) & _matters(least, kappa, width, outside)
    return bool(uniform | is_block)


def _reaches_edge(m: np.ndarray, outside: np.ndarray, axis: int, end: int) -> bool:
    """Tell whether something runs straight into that face.

    A layer or a guide does, and the tail of a bump does not.
    """
    inwards = np.moveaxis(m, axis, 0)[:: -1 if end else 1][:8]
    pairs = (inwards[1:] + inwards[:-1]) / 2 - outside
    offset = np.abs(pairs[0])
    change = np.abs(pairs - pairs[0]).max(0)
    is_apart = offset > OTHER_MEDIUM * np.abs(outside)
    return bool(
        np.mean(is_apart & (change < offset / 20)) >= 0.25 or np.any(is_apart & (change < offset / 500))
    )


def runs_into_edge(m: np.ndarray, outside: complex | np.ndarray) -> bool:
    """Tell whether a layer or a guide reaches any face of the grid."""
    faces = [(a, end) for a, size in enumerate(m.shape) if size >= _SHORTEST_LINE for end in (0, -1)]
    return any(_reaches_edge(m, np.asarray(outside), *face) for face in faces)


def _has_uneven_density(values: ProblemValues) -> Array | bool:
    if (density := values.density) is None or not density.ndim:
        return False
    xp = namespace(density)
    edges = edge_values(density[0] if density.ndim > values.grid.ndim else density)
    return ratio(xp.std(edges), xp.abs(xp.mean(edges))) > 0.05


def of_background(values: ProblemValues, boundary: FreeSpace) -> Status:
    """Judge on the host whether the medium suits the background of `FreeSpace`.

    A background that the user stated is taken at its word.
    """
    grid, m, kappa = values[:3]
    if _has_uneven_density(values):
        return Status.shape_cut_off
    if boundary.is_stated:
        return Status.success
    # Each frequency may have its own medium, and the highest feels an offset most.
    for own in np.argsort(kappa)[-max(len(m), boundary.background.size) :]:
        medium = m[own % len(m)]
        outside = boundary.background.reshape(-1)[own % boundary.background.size]
        if _wrong_background(grid, medium, kappa[own], outside):
            return Status.other_background
        if runs_into_edge(np.asarray(medium), np.asarray(outside)):
            return Status.cut_off
    return Status.success


def background_may_differ(values: ProblemValues, boundary: FreeSpace) -> Array | bool:
    """Tell in compiled code whether `of_background` has to be asked."""
    grid, m, kappa = values[:3]
    if boundary.is_stated:
        return _has_uneven_density(values)
    if len(m) > 1:
        each = jax.vmap(lambda own: background_may_differ(values._replace(m=own[None]), boundary))
        return jnp.any(each(m))
    outside = boundary.background.reshape(-1)[0]
    pairs = edge_means(m[0]) - outside
    parts = pairs, jnp.abs(edge_values(m[0]) - outside), jnp.abs(pairs)
    # One reduction compiles to one kernel.
    offset, size, peak = jax.lax.reduce(
        parts,
        tuple(np.zeros((), part.dtype) for part in parts),
        lambda a, b: (a[0] + b[0], a[1] + b[1], jnp.maximum(a[2], b[2])),
        (0,),
    )
    is_apart = peak > OTHER_MEDIUM * jnp.abs(outside)
    is_block = size / pairs.size > jnp.max(jnp.abs(m[0] - outside)) / 2
    width = max(widths_of(grid))
    matters = _matters(jnp.abs(offset) / pairs.size, jnp.max(kappa), width, outside)
    return matters | is_block | is_apart | _has_uneven_density(values)
