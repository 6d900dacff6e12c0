"""A plane wave on the layers of the grid's first column, and what the rest of the medium scatters of it."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.device import rows_at_once
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import outer_product
from jax_oft.model.boundaries import PML, Periodic, bloch_wavenumbers, is_open, sides_of
from jax_oft.model.domain import Axis, domain_of
from jax_oft.model.grid import Grid
from jax_oft.model.layers import stretch, stretched_laplacian
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.model.sinc import HALF_WIDTH
from jax_oft.model.sources import Emitters
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.bloch import wrapped
from jax_oft.systems.bounded.line import Wave, on_a_line
from jax_oft.systems.density import Density, reduced_medium
from jax_oft.transform.dst import discrete_wavenumber
from jax_oft.transform.low_rank import as_dense

# The wave is launched by a Gaussian of this width in cells, which has nothing at the grid's limit. It stands
# clear of what interpolation reads, and of the column's own PML, which is thicker than any needs.
_SPREAD = 2.0
_LAUNCH = HALF_WIDTH + 12
_EXTENSION = _LAUNCH + 12
_LAYER = PML(32)
# In radians over a period. Ringing at the edge can leave this much between a wave and a phase that is given.
_PHASE_ERROR = 0.01
# A wave whose direction has a smaller part than this across the layers runs along them.
_GRAZING = 1e-4
# It needs a column that is uniform within this share.
_NO_LAYERS = 2e-3


def _without_ringing(x: Array, axis: int, end: int) -> Array:
    """Take the ringing out of the samples at one end of an axis.

    A layer would continue the edge's sample, and with it the ringing of a band-limited shape.

    So that ringing ends here as Euler's sum of an alternating series does, which scatters next to nothing.
    """
    x = jnp.moveaxis(x, axis, 0)
    outer = [n if end == 0 else -1 - n for n in range(4)]
    a, b, c, d = (x[n] for n in outer)
    ripple = (a - 2 * b + c) / 4
    next_ripple = (2 * c - b - d) / 4
    ripple = jnp.where(
        16 * squared(ripple - next_ripple) < squared(ripple), 1.5 * ripple - next_ripple / 2, 0
    )
    shares = np.zeros(len(x), real_dtype(x.dtype))
    shares[outer[:2]] = -1, 0.5
    return jnp.moveaxis(x + shares.reshape(-1, *[1] * ripple.ndim) * ripple, 0, axis)


def with_even_edges(problem: Helmholtz) -> Helmholtz:
    """Give the problem at one frequency, with m as an array."""

    def even(x: Array) -> Array:
        x = jnp.broadcast_to(x, problem.grid.shape)
        for a, pair in enumerate(sides_of(problem.boundary)):
            for end, side in zip((0, -1), pair, strict=True):
                x = _without_ringing(x, a, end) if is_open(side) and x.shape[a] >= 8 else x
        return x

    problem = eqx.tree_at(lambda p: p.m, problem, even(as_dense(problem.m)))
    if problem.density is None or not problem.density.ndim:
        return problem
    return eqx.tree_at(lambda p: p.density, problem, even(problem.density))


def _column(x: Array | None) -> Array | None:
    return None if x is None or not x.ndim else x[(0,) * (x.ndim - 1)]


def wavevector(problem: Helmholtz, direction: Array) -> Array:
    """Give the wavevector in the half-space that the wave comes from."""
    m = as_dense(problem.m)[(0,) * (problem.grid.ndim - 1)]
    return problem.kappa * jnp.sqrt(jnp.where(direction[-1] > 0, m[0], m[-1]) + 0j) * direction


def normal_wave(problem: Helmholtz, m: Array, along: Array) -> Wave:
    """Give the wave along the last axis, where the medium is m.

    The other axes have the wavenumbers `along`.
    """
    spacing = np.asarray(problem.grid.spacing, real_dtype(along.dtype))
    sideways = discrete_wavenumber(along * spacing[:-1], on_a_line(problem.laplacian)) / spacing[:-1]
    return Wave.of((problem.kappa**2 * m - jnp.sum(sideways**2, -1)) * spacing[-1] ** 2, problem.laplacian)


class Arrival(NamedTuple):
    """One plane wave, as it enters the grid."""

    # Its wavenumbers along the layers, which on a periodic axis are exactly those of one of its orders.
    along: Array
    wave: Wave
    from_low_end: Array
    # Its value in the row where it enters, at the origin of the other axes.
    value: Array
    # Whether it runs along a medium that has no layers, and then its slight wavenumber across them.
    is_level: Array
    across: Array
    status: Array

    @classmethod
    def of(cls, problem: Helmholtz, direction: Array, amplitude: Array) -> "Arrival":
        grid = problem.grid
        k = wavevector(problem, direction)
        from_low_end = direction[-1] > 0
        along = k[:-1]
        is_order = jnp.ones((), bool)
        sides = sides_of(problem.boundary)
        for a, wavenumber in bloch_wavenumbers(problem.boundary).items():
            period = grid.shape[a] * grid.spacing[a]
            excess = wrapped((k[a] - wavenumber) * period)
            along = along.at[a].add(-excess / period)
            is_order = is_order & (abs(excess) < _PHASE_ERROR)
        for a, (low, _) in enumerate(sides[:-1]):
            if problem.laplacian == "fd2" and is_open(low):
                # So that the grid's dispersion does not turn the wave.
                along = along.at[a].set(2 * jnp.arcsin(k[a] * grid.spacing[a] / 2) / grid.spacing[a])
        column = as_dense(problem.m)[(0,) * (grid.ndim - 1)]
        is_level = abs(direction[-1]) < _GRAZING
        m = jnp.where(from_low_end, column[0], column[-1])
        ends = map(is_open, sides[-1])
        is_free = all(is_open(side) for pair in sides for side in pair)
        for x in jax.tree.leaves((column, _column(problem.density))):
            is_free &= jnp.all(squared(x - x[0]) < _NO_LAYERS**2 * squared(x[0]))
        enters = jnp.where(is_level, is_free, jnp.where(from_low_end, *ends)) & (abs(m) + m.real > 0)
        entry = grid.origin[-1] + jnp.where(from_low_end, 0, (grid.shape[-1] - 1) * grid.spacing[-1])
        status = first_failure((~enters, Status.no_incidence), (~is_order, Status.bad_phase))
        wave = normal_wave(problem, m, jnp.where(is_level, 0, along))
        return cls(
            along, wave, from_low_end, amplitude * jnp.exp(1j * k[-1] * entry), is_level, k[-1], status
        )


def _profile(problem: Helmholtz, arrival: Arrival, dtype: np.dtype) -> Complex[Array, " samples"]:
    """Give v along the last axis, with its layers. It is 0 deeper in those than interpolation reads."""
    own = domain_for(problem).axes[-1]
    kappa = problem.kappa.astype(real_dtype(dtype))
    sides = sides_of(problem.boundary)[-1]
    laplacian = on_a_line(problem.laplacian)
    added = [_EXTENSION * is_open(side) for side in sides]
    low, high = (_LAYER if is_open(side) else side for side in sides)
    domain = domain_of(Grid(own.size + sum(added), own.spacing), ((low, high),))
    m, density = jax.tree.map(
        lambda x: jnp.pad(x, added, "edge"), (_column(as_dense(problem.m)), _column(problem.density))
    )
    m = m.astype(dtype)
    density = Density.on(domain, density, dtype)
    step = (kappa * own.spacing) ** 2
    along = jnp.where(arrival.is_level, 0, arrival.along)
    # With this added to m, the wave is one that meets the layers head on.
    slant = normal_wave(problem, jnp.zeros((), dtype), along).square.astype(dtype) / step
    factors = stretch(domain, 0, m + slant, kappa, symmetric=False)
    matrix = stretched_laplacian(domain.axes[0], kappa, factors, laplacian)
    matrix += jnp.diag(reduced_medium(domain, m, density, kappa, laplacian) + slant)

    first = domain.axes[0].padding[0] + added[0]
    phase, flux, _ = arrival.wave
    entry = jnp.where(arrival.from_low_end, first, first + own.size - 1)
    offsets = np.arange(domain.shape[0]) - entry + jnp.where(arrival.from_low_end, _LAUNCH, -_LAUNCH)
    near = np.arange(_LAUNCH - _EXTENSION, _EXTENSION - _LAUNCH + 1)
    spectrum = jnp.sum(np.exp(-0.5 * (near / _SPREAD) ** 2) * jnp.cos(phase * near))
    strength = 2j * flux / (step * spectrum) * jnp.exp(-1j * phase * _LAUNCH)
    w = lapack.solve_symmetric(matrix, jnp.exp(-0.5 * (offsets / _SPREAD) ** 2).astype(dtype))
    v = w if density is None else w * density.u[entry] / density.u
    below, above = (min(cells, HALF_WIDTH) for cells in own.padding)
    level = jnp.exp(1j * arrival.across * own.spacing * (np.arange(domain.shape[0]) - entry))
    v = (jnp.where(arrival.is_level, level, v * strength) * arrival.value).astype(dtype)
    v = v[first - below : first + own.size + above]
    return jnp.pad(v, (own.padding[0] - below, own.padding[1] - above))


def _cells(axis: Axis) -> np.ndarray:
    """Count the cells from the user's first sample.

    Deeper in a layer than interpolation reads, they stay the same.
    """
    return (np.arange(axis.total) - axis.padding[0]).clip(-HALF_WIDTH, axis.size - 1 + HALF_WIDTH)


def incident_fields(problem: Helmholtz, waves: Emitters, dtype: np.dtype) -> tuple[Array, Array]:
    """Solve for v on the whole domain as if there were only the layers.

    Each member of the flat batch also gets a status.
    """
    *sideways, last = (domain := domain_for(problem)).axes
    # Each wave has a field, and the matrix of its column.
    entries = math.prod(domain.shape) + (last.size + 2 * (_EXTENSION + _LAYER.cells)) ** 2

    def field(wave: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival = Arrival.of(problem, *wave)
        factors = [
            jnp.exp(1j * k * (axis.origin + axis.spacing * _cells(axis))).astype(dtype)
            for k, axis in zip(arrival.along, sideways, strict=True)
        ]
        return outer_product([*factors, _profile(problem, arrival, dtype)]), arrival.status

    def member(own: tuple[Array, Array]) -> tuple[Array, Array]:
        fields, status = map_chunks(field, own, rows_at_once(len(waves.vectors) * entries))
        return fields.sum(0), status.max(0)

    return map_chunks(member, (waves.vectors, waves.amplitudes), rows_at_once(entries))


def _taper(axis: Axis) -> np.ndarray:
    """Give a taper that is 1 on the grid and falls smoothly to 0 in the layers.

    A density's ringing reaches into the layers.
    """
    below, above = (min(cells, HALF_WIDTH) + 1 for cells in axis.padding)
    cells = np.arange(axis.total) - axis.padding[0]
    depths = np.maximum(-cells / below, (cells - axis.size + 1) / above).clip(0, 1)
    return np.cos(np.pi / 2 * depths) ** 2


def contrast_to_layers(problem: Helmholtz, dtype: np.dtype) -> tuple[Array, Array | float]:
    """Give the contrast in the equation with no density, on the whole domain.

    And the u that turns the layers' v into w.
    """
    domain = domain_for(problem)
    grid = problem.grid
    kappa = problem.kappa
    m = as_dense(problem.m).astype(dtype)
    density = Density.of(problem, dtype)
    first = np.s_[:1]
    corner = (first,) * (grid.ndim - 1)
    thin_shape = (*[1] * (grid.ndim - 1), grid.shape[-1])
    thin = domain_of(
        Grid(thin_shape, grid.spacing),
        (*[(Periodic(), Periodic())] * len(corner), sides_of(problem.boundary)[-1]),
    )
    layered = None if density is None or problem.density is None else problem.density[corner]
    contrast = reduced_medium(domain, m, density, kappa, problem.laplacian) - reduced_medium(
        thin, m[corner], Density.on(thin, layered, dtype), kappa, problem.laplacian
    )
    taper = outer_product([jnp.asarray(_taper(axis), real_dtype(dtype)) for axis in domain.axes])
    on_first_column = tuple(axis.padding[0] for axis in domain.axes[:-1])
    return contrast * taper, 1.0 if density is None else density.u[on_first_column]
