"""A guide's modes across its ports.

A mode solves `K·φ = λ·M·φ` on the samples across its port. It is found on the host, which has nothing to
compile. Two steps of Newton's method, which change no value, then give it its first two derivatives.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import namespace, table
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import matmul
from jax_oft.model.domain import Axis
from jax_oft.model.grid import Grid
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.model.sources import CrossSection
from jax_oft.systems.bounded.line import on_a_line
from jax_oft.systems.density import Density, reduced_medium
from jax_oft.transform.dst import Laplacian
from jax_oft.transform.low_rank import as_dense

# A mode counts as held by its port if cutting off its tails loses less than about this share of its power.
_MOST_LOST = 0.01
# Modes whose eigenvalues are within this share of each other cannot be told apart.
_SAME_MODE = 1e-4
# A function's Taylor series comes from its values on this circle, relative to the point.
_CIRCLE = 0.03 * np.exp(2j * np.pi * np.arange(8) / 8)


def cell_of(grid: Grid, section: CrossSection, axis: int) -> float:
    return round((section.center[axis] - grid.origin[axis]) / grid.spacing[axis], 6)


def window_of(grid: Grid, section: CrossSection) -> range:
    """Give the samples across the guide."""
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


class PortLine(NamedTuple):
    """What is fixed of one port."""

    # Its samples across the guide, and their spacing in units of that along it.
    window: range
    spacing: float
    # Whether the port cuts the mode off at each end. Otherwise the grid has a wall there.
    is_cut: tuple[bool, bool]
    mode: int

    @classmethod
    def of(cls, grid: Grid, section: CrossSection, window: range, across: Axis, first: int) -> "PortLine":
        """Describe a port whose grid begins at the sample `first` of the axis `across`."""
        low = window.start + first > 0
        high = window.stop + first < across.total
        is_cut = (low or high, low or high) if across.wraps else (low, high)
        return cls(window, across.spacing / grid.spacing[section.axis], is_cut, section.mode)


class Pencils(NamedTuple):
    """The matrices of each port, padded to the widest. An eigenvalue is the `square` of a `Wave`."""

    stiffness: Array
    # None stands for the identity.
    mass: Array | None
    # (κh)²·m at the two ends, by which a mode's tails decay.
    ends: Array


class _Found(NamedTuple):
    # With `profileᵀ·M·profile = 1`, and its first lobe positive.
    profile: Array
    # The inverse of `K - value·M`, on all other modes.
    resolvent: Array
    value: Array
    exists: Array


def _find(line: PortLine, pencil: Pencils) -> _Found:
    xp = namespace(pencil)
    count = len(line.window)
    eigen = lapack.eigen if xp is jnp else _eigen
    matrix = pencil.stiffness[:count, :count]
    mass = inverse_mass = xp.eye(count, dtype=matrix.dtype)
    if pencil.mass is not None:
        mass = pencil.mass[:count, :count]
        inverse_mass = lapack.inverses(mass[None])[0]
    values, vectors, inverse = eigen(matmul(inverse_mass, matrix))
    # The elements also have eigenvalues that no wave on a lattice can have.
    own = xp.argsort(xp.where((pencil.mass is None) | (abs(values) < 4), -values.real, np.inf))[line.mode]
    gaps = values - values[own]
    profile = vectors[:, own]
    resolvent = matmul(matmul(vectors * ratio(1, gaps), inverse), inverse_mass)
    profile = profile / profile[xp.argmax(abs(profile) > 0.3 * abs(profile).max())]
    profile = profile / xp.sqrt(xp.sum(profile * matmul(mass, profile)))
    decay = line.spacing * xp.sqrt(values[own] - pencil.ends).real
    tails = abs(profile * matmul(mass, profile))[np.array([0, -1])]
    is_held = tails < 4 * _MOST_LOST * decay**3 + 1e-10
    is_alone = xp.sum(abs(gaps) < _SAME_MODE * abs(values[own])) == 1
    exists = (values[own].real > 0) & is_alone & (is_held | ~np.array(line.is_cut)).all()
    spare = len(pencil.stiffness) - count
    return _Found(xp.pad(profile, (0, spare)), xp.pad(resolvent, (0, spare)), values[own], exists)


def _eigen(matrix: Array) -> PyTree:
    """Find a matrix's eigenvalues, its eigenvectors and their inverse, in NumPy.

    Bad input gives NaN, and has a status of its own.
    """
    if not np.isfinite(matrix).all():
        return tuple(np.asarray(x * np.nan) for x in (matrix[0], matrix, matrix))
    values, vectors = np.linalg.eig(matrix) if matrix.imag.any() else np.linalg.eigh(matrix.real)
    return values + 0j, vectors + 0j, np.asarray(lapack.inverses(vectors))  # pyright: ignore[reportArgumentType]


def _expansion(
    lines: Sequence[PortLine], derive: Callable[[Array], Array], pencils: Pencils
) -> tuple[Array, ...]:
    """Expand the modes about their eigenvalues.

    The result has the profiles, the resolvents, the Taylor series of `derive` at each eigenvalue, and which
    modes exist.
    """
    xp = namespace(pencils)
    found = [_find(line, jax.tree.map(operator.itemgetter(n), pencils)) for n, line in enumerate(lines)]
    profiles, resolvents, values, exist = (xp.stack(x) for x in zip(*found, strict=True))
    values = xp.where(exist, values, 1)
    around = derive(values * (1 + _CIRCLE[:, None]))
    series = [xp.mean(around / (_CIRCLE[:, None] * values)[..., None] ** order, 0) for order in range(3)]
    return profiles, resolvents, xp.stack(series), exist


class Modes(NamedTuple):
    """The modes of some ports, with a leading axis of ports."""

    # Those of M·φ, padded to the widest.
    profiles: Array
    derived: Array
    exist: Array

    @classmethod
    def of(
        cls,
        lines: Sequence[PortLine],
        pencils: Pencils,
        derive: Callable[[Array], Array] = lambda square: square[..., None],
    ) -> "Modes":
        """Find them. `derive` is an analytic function, in NumPy or JAX, from each eigenvalue to a vector."""
        stiffness, mass, _ = pencils
        count, size, _ = stiffness.shape
        sizes = (count, size), (count, size, size), (3, *derive(namespace().ones(count, complex)).shape)
        shapes = (
            *(jax.ShapeDtypeStruct(x, stiffness.dtype) for x in sizes),
            jax.ShapeDtypeStruct((count,), bool),
        )
        expand = functools.partial(_expansion, lines, derive)
        profiles, resolvents, series, exist = on_host(expand, shapes, pencils, elsewhere=expand)

        def times(matrices: Array | None, x: Array) -> Array:
            return x if matrices is None else jnp.sum(matrices * x[:, None], -1)

        def quotient(x: Array) -> Array:
            above, below = (jnp.sum(x * times(own, x), -1, keepdims=True) for own in (stiffness, mass))
            return above / below

        for _ in range(2):
            profiles -= times(
                resolvents, times(stiffness, profiles) - quotient(profiles) * times(mass, profiles)
            )
        value = quotient(profiles)
        shift = value - stop_gradient(value)
        weighted = times(mass, profiles)
        # The norm is 1 but for its derivatives, so two terms of its root serve.
        weighted *= 1.5 - jnp.sum(profiles * weighted, -1, keepdims=True) / 2
        return cls(weighted, series[0] + shift * (series[1] + shift * series[2]), exist)


class Guide(NamedTuple):
    """What ports need of a system."""

    grid: Grid
    kappa: Array
    laplacian: Laplacian
    # Gives the ports' lines, and their modes with what a function derives from each eigenvalue.
    modes: Callable[..., tuple[list[PortLine], Modes]]


def guide_on_samples(problem: Helmholtz, dtype: np.dtype) -> Guide:
    """Give the guide whose profiles are those of w = v/√ρ."""
    grid = problem.grid
    domain = domain_for(problem)
    real = real_dtype(dtype)
    kappa = problem.kappa.astype(real)
    laplacian = on_a_line(problem.laplacian)

    def modes(
        sections: Sequence[CrossSection], *derive: Callable[[Array], Array]
    ) -> tuple[list[PortLine], Modes]:
        reduced = m = jnp.broadcast_to(as_dense(problem.m), grid.shape).astype(dtype)
        if (density := Density.of(problem, dtype)) is not None:
            reduced = domain.crop(reduced_medium(domain, m, density, kappa, laplacian))
        windows = [window_of(grid, section) for section in sections]
        size = max(map(len, windows))
        samples = np.zeros((3, len(sections), size), int)
        curvatures = np.zeros((len(sections), size, size))
        lines = []
        for n, (section, window) in enumerate(zip(sections, windows, strict=True)):
            across = domain.axes[1 - section.axis]
            rows = round(cell_of(grid, section, section.axis)) + np.arange(-1, 2)[:, None]
            index = np.broadcast_arrays(rows, window)[:: 1 - 2 * section.axis]
            samples[:, n, : len(window)] = np.ravel_multi_index(index, grid.shape, "clip")
            padded = np.add(window, across.padding[0])
            curvature = across.curvature(laplacian)[np.ix_(padded, padded)]
            curvatures[n, : len(window), : len(window)] = curvature * grid.spacing[section.axis] ** 2
            lines.append(PortLine.of(grid, section, window, across, across.padding[0]))
        steps = (kappa * np.array([[grid.spacing[x.axis]] for x in sections], real)) ** 2
        # The mean of three rows has none of the ringing of what lies further along the guide.
        weights = np.array([0.25, 0.5, 0.25], real)[:, None, None]
        reduced, m = (steps * jnp.sum(x.ravel()[samples] * weights, 0) for x in (reduced, stop_gradient(m)))
        ends = np.array([[0, 1, len(window) - 2, len(window) - 1] for window in windows])
        stiffness = reduced[..., None] * np.eye(size, dtype=real) - table(curvatures, real)
        pencils = Pencils(stiffness, None, jnp.take_along_axis(m, ends, 1).reshape(-1, 2, 2).mean(-1))
        return lines, Modes.of(lines, pencils, *derive)

    return Guide(grid, kappa, laplacian, modes)
