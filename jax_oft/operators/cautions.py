"""Set-ups that solve without fault and yet give a wrong field. Here m has a leading frequency axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import ratio, squared
from jax_oft.arrays.products import outer_sum
from jax_oft.operators.layers import PML_STRETCH, pml_decay
from jax_oft.space.bases import Laplacian, discrete_wavenumber
from jax_oft.space.boundaries import Absorbing, FreeSpace, Sides
from jax_oft.space.domain import Domain, domain_of
from jax_oft.space.grid import Grid, edge_values

_FEWEST_POINTS = {"spectral": 3.0, "fd2": 10.0, "compact": 3.5}
_FEWEST_WAVELENGTHS = 4.5
_MOST_REFLECTION = 0.004

# In the order of `assess`. Each may quote its figure.
TEXTS = (
    "The grid is coarse for this medium: {:.2g} points per shortest wavelength, counting the decay in a "
    "lossy medium. Use 4 or more, and far more than 10 with fd2.",
    "The Absorbing layer is thin: {:.1f} of the longest wavelengths at its edge, so it reflects. Use "
    "Absorbing.sized_for(grid, m, kappa), more cells, or PML().",
    "Waves meet a layer almost edge on, along a long side or as an order near its cut-off, and about {:.1%} "
    "of them would return. Use PML(), with more cells if it is one already, or move kappa away from the "
    "cut-off.",
    "m differs from the FreeSpace background along every edge of the grid, so the whole grid scatters like "
    "a block. If the medium continues, set FreeSpace(background=...), or with from_speed give reference= "
    "the outer speed, or use PML().",
    "m rings like a band-limited shape, and at this contrast or in this lossy host the ringing itself "
    "scatters. "
    'Build the shape with edge="area".',
    "The density varies by {:.0%} along the edges of the grid, but FreeSpace has one density outside. "
    "Enlarge the grid, or use PML().",
)


class Caution(NamedTuple):
    flag: Array | bool
    figure: Array | float = 0.0


def _wavenumbers(m: Array, kappa: Array) -> Array:
    """With Im k ≥ 0, and the frequency axis first."""
    root = jnp.sqrt(m + 0j)
    return kappa.reshape(-1, *[1] * (m.ndim - 1)) * lax.complex(root.real, jnp.abs(root.imag))


def is_opaque(m: Array, step: Array) -> Array:
    """Whether a wave falls by over 1/e within a cell, for `step` = κh. Then it hardly enters."""
    return (jnp.abs(m) - m.real) * step**2 > 2


def _coarse(grid: Grid, m: Array, kappa: Array, outside: Array | None, laplacian: Laplacian) -> Caution:
    """An opaque region need not be resolved, as long as there is some other medium for waves to be in."""
    m, step = m.reshape(len(m), -1), kappa[:, None] * max(grid.spacing)
    if outside is not None:
        m = jnp.concatenate([m, jnp.full((len(m), 1), outside)], 1)
    size = jnp.abs(m)
    waves = jnp.max(jnp.where(is_opaque(m, step), 0, (size + m.real) / 2), 1)
    points = jnp.min(2 * np.pi / (step[:, 0] * jnp.sqrt(jnp.maximum(waves, jnp.min(size, 1)))))
    return Caution(points < _FEWEST_POINTS[laplacian], points)


def _thin(grid: Grid, m: Array, kappa: Array, sides: Sides) -> Caution:
    cycles = jnp.array(jnp.inf, kappa.dtype)
    for a, pair in enumerate(sides):
        for end, side in zip((0, -1), pair, strict=True):
            if isinstance(side, Absorbing):
                least = jnp.min(jnp.abs(lax.index_in_dim(m, end, a + 1)).reshape(len(m), -1), 1)
                cycles = jnp.minimum(
                    cycles, jnp.min(kappa * jnp.sqrt(least)) * side.cells * grid.spacing[a] / (2 * np.pi)
                )
    return Caution(cycles < _FEWEST_WAVELENGTHS, cycles)


def _reflection(domain: Domain, a: int, face: Array, kappa: Array, cells: int, laplacian: Laplacian) -> Array:
    """The most that one layer returns of a wave which the shape of the domain forces on it."""
    axis, others = domain.axes[a], [other for b, other in enumerate(domain.axes) if b != a]
    face, thickness = face.reshape(len(face), -1), cells * axis.spacing
    mean = jnp.mean(face, 1)
    k = _wavenumbers(mean, kappa)[:, None]
    if all(other.layer is None for other in others):
        kind = "fd2" if laplacian == "fd2" else "spectral"
        orders = [
            discrete_wavenumber(other.basis.angles(kappa.dtype)[:4096], kind) / other.spacing
            for other in others
        ]
        normal = jnp.sqrt(k**2 - outer_sum([order**2 for order in orders]).ravel())
        normal = lax.complex(normal.real, jnp.abs(normal.imag))
        known = jnp.max(jnp.abs(face - mean[:, None]), 1) <= 0.02 * jnp.abs(mean)
    elif axis.layer is Absorbing:
        across = axis.size * axis.spacing + thickness
        normal, known = k * float(across / np.hypot(across, max(x.size * x.spacing for x in others))), True
    else:
        return jnp.zeros((), kappa.dtype)
    if axis.layer is Absorbing:
        # The onset of the cubic ramp, to first order.
        returned = 7.5 * jnp.abs(k) / (thickness**4 * jnp.abs(normal) ** 5) * jnp.exp(-k.imag * thickness)
    else:
        depth = thickness + PML_STRETCH * pml_decay(domain, a, kappa[0]).min() / jnp.abs(k)
        returned = jnp.exp(-2 * (normal * depth).imag)
    return jnp.max(jnp.where(known, jnp.max(returned, 1), 0))


def _grazing(grid: Grid, m: Array, kappa: Array, sides: Sides, laplacian: Laplacian) -> Caution:
    domain, worst = domain_of(grid, sides), jnp.zeros((), kappa.dtype)
    for a, axis in enumerate(domain.axes * (grid.ndim > 1)):
        for end, cells in zip((0, -1), axis.padding, strict=True):
            if cells:
                face = lax.index_in_dim(m, end, a + 1)
                worst = jnp.maximum(worst, _reflection(domain, a, face, kappa, cells, laplacian))
    return Caution(worst > _MOST_REFLECTION, jnp.minimum(worst, 1))


def _wrong_background(grid: Grid, m: Array, kappa: Array, outside: Array) -> Caution:
    """The edges are uniform and apart from it by enough to matter, or each is far from it on average."""
    # The mean of the two outer samples has no ringing.
    faces = [
        jnp.moveaxis(m, a, 0)[end].mean(0).ravel()
        for a in range(m.ndim)
        for end in (slice(2), slice(-2, None))
    ]
    edges = jnp.concatenate(faces) - outside
    offset, width = jnp.abs(jnp.mean(edges)), max(np.multiply(grid.shape, grid.spacing).tolist())
    uniform = (offset > 3 * jnp.std(edges)) & (offset * kappa * width > 0.01 * jnp.abs(outside) ** 0.5)
    means = [
        jnp.mean(jnp.abs(lax.index_in_dim(m, end, a) - outside)) for a in range(m.ndim) for end in (0, -1)
    ]
    return Caution(uniform | (jnp.min(jnp.stack(means)) > 0.5 * jnp.max(jnp.abs(m - outside))))


def _ringing(grid: Grid, m: Array, kappa: Array) -> Caution:
    """Along the lines through the largest contrast. Both measures were calibrated against the Mie series."""
    host, flag = m.ravel()[0], jnp.array(False)
    peak = jnp.unravel_index(jnp.argmax(squared(m - host)), m.shape)
    k = _wavenumbers(host, kappa)[0]
    for a, h in [(a, h) for a, h in enumerate(grid.spacing) if m.shape[a] >= 12]:
        line = m[(*peak[:a], slice(None), *peak[a + 1 :])] - host
        contrast = jnp.max(jnp.abs(line))
        inside = jnp.abs(line) > contrast / 2
        cells = jnp.maximum(jnp.maximum(jnp.argmax(inside), jnp.argmax(inside[::-1])), 1)
        strong = contrast**2 * (kappa * h) ** 3 > 480 * jnp.abs(host) ** 0.5
        # Ringing upstream is lit more strongly than the shape, and is seen through less of the host.
        exposed = jnp.abs(k) * h * jnp.exp(2 * k.imag * cells * h) > 3 * cells
        # Over half of a ringing medium alternates so from sample to sample, and a third of white noise.
        few = m[tuple(slice(None, None, 1 if b == a else 1 + n // 32) for b, n in enumerate(m.shape))]
        bend = jnp.diff(jnp.moveaxis(few, a, 0), 2, 0)
        sizes = squared(bend[1:])
        alternates = (4 * squared(bend[1:] + bend[:-1]) < sizes) & (sizes > (1e-6 * contrast) ** 2)
        flag |= (jnp.mean(alternates) > 0.46) & (strong | exposed)
    return Caution(flag)


def _uneven_density(density: Array) -> Caution:
    edges = edge_values(density)
    spread = ratio(jnp.std(edges), jnp.abs(jnp.mean(edges)))
    return Caution(spread > 0.05, spread)


def assess(
    grid: Grid,
    m: Array,
    kappa: Array,
    boundary: Sides | FreeSpace,
    laplacian: Laplacian,
    density: Array | None,
) -> tuple[Array, Array]:
    """A flag and a figure for each of `TEXTS`."""
    none, highest = Caution(False), jnp.argmax(kappa)
    top = m[highest if len(m) > 1 else 0]
    thin = grazing = background = uneven = none
    if isinstance(boundary, FreeSpace):
        outside = boundary.background
        background = _wrong_background(grid, top, kappa[highest], outside)
        if density is not None and density.ndim:
            uneven = _uneven_density(density.reshape(-1, *grid.shape)[0])
    else:
        outside, thin = None, _thin(grid, m, kappa, boundary)
        grazing = _grazing(grid, m, kappa, boundary, laplacian)
        grazing = grazing._replace(flag=grazing.flag & ~jnp.asarray(thin.flag))
    ringing = _ringing(grid, top, kappa[highest]) if top.shape == grid.shape else none
    found = _coarse(grid, m, kappa, outside, laplacian), thin, grazing, background, ringing, uneven
    return jnp.array([one.flag for one in found]), jnp.array([one.figure for one in found], kappa.dtype)
