"""A guide's modes across its ports.

They are found on the host, which has nothing to compile, together with what their perturbation needs. That
series is summed to the second order, in a change that is 0, and gives the first two derivatives.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import matmul
from jax_oft.model.grid import Grid
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.model.sources import CrossSection
from jax_oft.systems.bounded.line import on_a_line
from jax_oft.systems.density import Density, reduced_medium
from jax_oft.transform.low_rank import as_dense

# A mode counts as held by its port if cutting off its tails loses less than about this share of its power.
_MOST_LOST = 0.01
# A function's Taylor series comes from its values on this circle, relative to the point.
_CIRCLE = 0.03 * np.exp(2j * np.pi * np.arange(8) / 8)


def cell_of(grid: Grid, section: CrossSection, axis: int) -> float:
    return round((section.center[axis] - grid.origin[axis]) / grid.spacing[axis], 6)


def window_of(grid: Grid, section: CrossSection) -> range:
    """The samples across the guide."""
    if not all(-0.5 <= cell_of(grid, section, a) <= n - 0.5 for a, n in enumerate(grid.shape)):
        raise ValueError(f"The port at {section.center} lies outside the grid. Move it, or enlarge the grid.")
    a = 1 - section.axis
    middle = cell_of(grid, section, a)
    half = section.width / 2 / grid.spacing[a] + 1e-6
    window = range(max(math.ceil(middle - half), 0), min(math.floor(middle + half) + 1, grid.shape[a]))
    if len(window) < max(section.mode + 1, 2):
        raise ValueError(
            f"The port at {section.center} is {len(window)} samples wide, too few for the mode "
            f"{section.mode}. Check that its width is in the grid's unit."
        )
    return window


class _Line(NamedTuple):
    """The samples across one port."""

    # Their flat indices, in the port's own row and the two beside it.
    samples: np.ndarray
    # The matrix of -d²/dx², and the spacing across the guide, both in units of the spacing along it.
    curvature: np.ndarray
    spacing: float
    # Whether the port cuts the mode off at each end. Otherwise the grid has a wall there.
    is_cut: tuple[bool, bool]
    mode: int

    @classmethod
    def of(cls, problem: Helmholtz, section: CrossSection) -> "_Line":
        grid = problem.grid
        window = window_of(problem.grid, section)
        across = domain_for(problem).axes[1 - section.axis]
        step = grid.spacing[section.axis]
        rows = round(cell_of(grid, section, section.axis)) + np.arange(-1, 2)[:, None]
        samples = np.ravel_multi_index(
            np.broadcast_arrays(rows, window)[:: 1 - 2 * section.axis], grid.shape, "clip"
        )
        padded = np.add(window, across.padding[0])
        curvature = across.curvature(on_a_line(problem.laplacian))[np.ix_(padded, padded)] * step**2
        low = padded[0] > 0
        high = padded[-1] < across.total - 1
        is_cut = (bool(low or high),) * 2 if across.wraps else (bool(low), bool(high))
        return cls(samples, curvature, across.spacing / step, (is_cut[0], is_cut[1]), section.mode)


class _Found(NamedTuple):
    # With `profileᵀ·profile = 1`, and its first lobe positive.
    profile: Array
    # The inverse of the matrix less the eigenvalue, on all other modes.
    resolvent: Array
    value: Array
    exists: Array


def _find(line: _Line, reduced: Array, m: Array, size: int) -> _Found:
    """Padded to `size`. The media are times (κh)², so an eigenvalue is the `square` of a `Wave`."""
    xp = namespace(m)
    count = len(line.curvature)
    matrix = xp.diag(reduced[:count]) - line.curvature
    m = m[:count]
    values, vectors, inverse = lapack.eigen(matrix) if xp is jnp else _eigen(matrix)
    own = xp.argsort(-values.real)[line.mode]
    gaps = values - values[own]
    profile = vectors[:, own]
    resolvent = matmul(vectors * ratio(1, gaps), inverse)
    profile = profile / profile[xp.argmax(abs(profile) > 0.3 * abs(profile).max())]
    profile = profile / xp.sqrt(xp.sum(profile**2))
    decay = line.spacing * xp.sqrt(values[own] - xp.stack([m[:2].mean(), m[-2:].mean()])).real
    is_held = 4 * _MOST_LOST * decay**3 > abs(profile[np.array([0, -1])]) ** 2
    exists = (values[own].real > 0) & (is_held | ~np.array(line.is_cut)).all()
    return _Found(
        xp.pad(profile, (0, size - count)), xp.pad(resolvent, (0, size - count)), values[own], exists
    )


def _eigen(matrix: Array) -> PyTree:
    """In NumPy. Bad input gives NaN, and has a status of its own."""
    if not np.isfinite(matrix).all():
        return tuple(np.asarray(x * np.nan) for x in (matrix[0], matrix, matrix))
    values, vectors = np.linalg.eig(matrix) if matrix.imag.any() else np.linalg.eigh(matrix.real)
    return values + 0j, vectors + 0j, np.asarray(lapack.inverses(vectors))  # pyright: ignore[reportArgumentType]


def _expansion(lines: Sequence[_Line], derive: Callable[[Array], Array], media: Array) -> tuple[Array, ...]:
    """The profiles, the resolvents, the Taylor series of `derive` about each eigenvalue, and which exist."""
    xp = namespace(media)
    found = [_find(line, *media[:, n], size=media.shape[-1]) for n, line in enumerate(lines)]
    profiles, resolvents, values, exist = (xp.stack(x) for x in zip(*found, strict=True))
    values = xp.where(exist, values, 1)
    around = derive(values * (1 + _CIRCLE[:, None]))
    series = [xp.mean(around / (_CIRCLE[:, None] * values)[..., None] ** order, 0) for order in range(3)]
    return profiles, resolvents, xp.stack(series), exist


class Modes(NamedTuple):
    """With a leading axis of ports."""

    # Those of w = v/√ρ, padded to the widest.
    profiles: Array
    derived: Array
    exist: Array

    @classmethod
    def of(
        cls,
        problem: Helmholtz,
        sections: Sequence[CrossSection],
        dtype: np.dtype,
        derive: Callable[[Array], Array] = lambda square: square[..., None],
    ) -> "Modes":
        """`derive` is an analytic function, in NumPy or JAX, from each mode's `Wave.square` to a vector."""
        grid = problem.grid
        domain = domain_for(problem)
        real = real_dtype(dtype)
        lines = [_Line.of(problem, section) for section in sections]
        kappa = problem.kappa.astype(real)
        reduced = m = jnp.broadcast_to(as_dense(problem.m), grid.shape).astype(dtype)
        if (density := Density.of(problem, dtype)) is not None:
            reduced = domain.crop(reduced_medium(domain, m, density, kappa, on_a_line(problem.laplacian)))
        count = len(lines)
        size = max(len(line.curvature) for line in lines)
        samples = np.stack([np.pad(x.samples, ((0, 0), (0, size - len(x.curvature)))) for x in lines], 1)
        steps = (kappa * np.array([[grid.spacing[x.axis]] for x in sections], real)) ** 2
        # The mean of three rows has none of the ringing of what lies further along the guide.
        weights = np.array([0.25, 0.5, 0.25], real)[:, None, None]
        reduced, m = (steps * jnp.sum(x.ravel()[samples] * weights, 0) for x in (reduced, stop_gradient(m)))
        sizes = (count, size), (count, size, size), (3, *derive(namespace().ones(count, complex)).shape)
        shapes = *(jax.ShapeDtypeStruct(x, dtype) for x in sizes), jax.ShapeDtypeStruct((count,), bool)
        expand = functools.partial(_expansion, lines, derive)
        profiles, resolvents, series, exist = on_host(
            expand, shapes, jnp.stack([reduced, m]), elsewhere=expand
        )

        change = reduced - stop_gradient(reduced)
        first = -jnp.sum(resolvents * (change * profiles)[:, None], -1)
        shift = jnp.sum(profiles * change * (profiles + first), -1, keepdims=True)
        second = -jnp.sum(resolvents * ((change - shift) * first)[:, None], -1)
        profiles = profiles * (1 - jnp.sum(first**2, -1, keepdims=True) / 2) + first + second
        return cls(profiles, series[0] + shift * (series[1] + shift * series[2]), exist)
