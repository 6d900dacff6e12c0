"""Set-ups that solve without fault and yet give a wrong field. Here m has a leading frequency axis."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import as_complex, ratio, squared
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.products import index_along
from jax_oft.model.boundaries import (
    Absorbing,
    FreeSpace,
    Sides,
    bloch_wavenumbers,
    usual_index,
)
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.grid import OTHER_MEDIUM, Grid, edge_means, edge_values
from jax_oft.model.layers import PML_STRETCH, pml_decay
from jax_oft.model.media.metal import has_walls, is_opaque
from jax_oft.transform.dst import Laplacian, discrete_wavenumber

# Below these points per wavelength, each Laplacian's error grows quickly.
_FEWEST_POINTS = {"spectral": 3.0, "fd2": 10.0, "compact": 3.5}
# An `Absorbing` layer of fewer wavelengths reflects more than about a thousandth.
_FEWEST_WAVELENGTHS = 4.5
# In 3D that would be most of the work. There a face's mean wavelength counts, and the bar is a hundredth.
_FEWEST_WAVELENGTHS_3D = 2.4
# The share of a grazing wave that a layer may return.
_MOST_REFLECTION = 0.004
_MOST_REFLECTION_3D = 0.02
# The greatest sharp jump in the density for which the change of variable has been shown to be accurate.
_GREATEST_JUMP = 5.0
# An edge overshoots, so its logarithm can seem to jump by up to this multiple. A blur tells the two apart.
_OVERSHOOT = 1.5
# With this Im m·(κh)², a shape's edge reflects as a free surface in the same place would.
_VANISHING = 30.0
# A shorter axis has too few samples to tell ringing from a shape.
_SHORTEST_LINE = 12


# Each may quote its figure.
_TEXTS = {
    "coarse": (
        "The grid is coarse for this medium: {:.2g} points per shortest wavelength, counting the decay in a "
        'lossy medium. Refine it: "fd2" needs far more than 10, and the other Laplacians 4 or more.'
    ),
    "thin": (
        "The Absorbing layer is thin: {:.1f} of the wavelengths at its edge, so it reflects. Use "
        "Absorbing.sized_for(grid, m, kappa), in 3D Absorbing.thin(grid, m, kappa), more cells, or PML()."
    ),
    "grazing": (
        "Waves meet a layer almost edge on, along a long side or as an order near its cut-off, and about "
        "{:.1%} of them would return. Use PML(), with more cells if it is one already, or move kappa away "
        "from the cut-off."
    ),
    "background": (
        "m differs from the FreeSpace background along every edge of the grid, so the whole grid scatters "
        "like a block. If the medium continues, set FreeSpace(background=...), or with from_speed give "
        "reference= the outer speed, or use PML()."
    ),
    "cut_off": (
        "m is not uniform along the edges of the grid, and FreeSpace cuts off what reaches them: a layer "
        "becomes a block. Use PML(), which continues the edges and takes plane waves too. If the object "
        "does end there, leave a margin around it."
    ),
    "ringing": (
        "m rings like a band-limited shape, and at this contrast or in this lossy host the ringing itself "
        'scatters. Build the shape with edge="area".'
    ),
    "leak": (
        "Waves leak through this wall or sheet of metal, since the Laplacian reaches across it: up to half "
        'of a wave passes one cell. Use laplacian="fd2", which does not, with PML() and 30 points per '
        "wavelength."
    ),
    "uneven": (
        "The density varies by {:.0%} along the edges of the grid, but FreeSpace has one density outside. "
        "Enlarge the grid, or use PML()."
    ),
    "jump": (
        "The density (in TE, m) jumps by over 5 times within a few cells, so the field can be far off. For "
        "a dielectric or a solid, build the edge with mix(smooth=True), and compare with a grid twice as "
        "fine. Model a gas, or any far lighter body, as a region where the field vanishes: give it the "
        'density around it and m = {:.0f}j, on a shape with edge="area".'
    ),
}


class ProblemValues(NamedTuple):
    """A problem's values, with one leading axis on m and on kappa."""

    grid: Grid
    m: Array
    kappa: Array
    boundary: Sides | FreeSpace
    laplacian: Laplacian
    density: Array | None


class Caution(NamedTuple):
    flag: Array | bool
    figure: Array | float = 0.0


_NONE = Caution(flag=False)


def _wavenumbers(m: Array, kappa: Array) -> Array:
    """With Im k ≥ 0, and the frequency axis first."""
    xp = namespace(m, kappa)
    root = xp.sqrt(m + 0j)
    return kappa.reshape(-1, *[1] * (m.ndim - 1)) * as_complex(root.real, xp.abs(root.imag))


def _coarse(grid: Grid, m: Array, kappa: Array, outside: Array | None, laplacian: Laplacian) -> Caution:
    """An opaque region need not be resolved, as long as there is some other medium for waves to be in."""
    xp = namespace(m)
    m = m.reshape(len(m), -1)
    step = kappa[:, None] * max(grid.spacing)
    if outside is not None:
        parts = m, outside.reshape(-1, 1)
        m = xp.concatenate([xp.broadcast_to(x, (len(step), x.shape[1])) for x in parts], 1)
    size = xp.abs(m)
    waves = xp.max(xp.where(is_opaque(m, step), 0, (size + m.real) / 2), 1)
    points = xp.min(2 * np.pi / (step[:, 0] * xp.sqrt(xp.maximum(waves, xp.min(size, 1)))))
    return Caution(points < _FEWEST_POINTS[laplacian], points)


def _thin(grid: Grid, m: Array, kappa: Array, sides: Sides) -> Caution:
    xp = namespace(m)
    cycles = xp.array(xp.inf, kappa.dtype)
    for a, pair in enumerate(sides):
        for end, side in zip((0, -1), pair, strict=True):
            if isinstance(side, Absorbing):
                face = index_along(m, a + 1, end)
                index = (
                    usual_index(face)
                    if grid.ndim == 3
                    else xp.sqrt(xp.min(xp.abs(face).reshape(len(m), -1), 1))
                )
                cycles = xp.minimum(
                    cycles, xp.min(kappa * index) * side.cells * grid.spacing[a] / (2 * np.pi)
                )
    return Caution(cycles < (_FEWEST_WAVELENGTHS_3D if grid.ndim == 3 else _FEWEST_WAVELENGTHS), cycles)


def _orders(domain: Domain, b: int, kappa: Array, sides: Sides, laplacian: Laplacian) -> Array:
    """For each frequency, the squared wavenumbers of the modes of a closed or periodic axis."""
    xp = namespace(kappa)
    axis = domain.axes[b]
    angles = xp.broadcast_to(axis.basis.angles(kappa.dtype, xp)[:4096], (len(kappa), min(axis.total, 4096)))
    if (wavenumber := bloch_wavenumbers(sides).get(b)) is not None:
        angles = (angles + wavenumber.real.reshape(-1, 1) * axis.spacing + np.pi) % (2 * np.pi) - np.pi
    return (discrete_wavenumber(angles, "fd2" if laplacian == "fd2" else "spectral") / axis.spacing) ** 2


def _reflection(
    domain: Domain, a: int, face: Array, kappa: Array, cells: int, orders: Callable[[int], Array]
) -> Array:
    """The most that one layer returns of a wave which the shape of the domain forces on it."""
    xp = namespace(face)
    axis = domain.axes[a]
    others = [other for b, other in enumerate(domain.axes) if b != a]
    face = face.reshape(len(face), -1)
    thickness = cells * axis.spacing
    mean = xp.mean(face, 1)
    k = _wavenumbers(mean, kappa)[:, None]
    if all(other.layer is None for other in others):
        squares = k**2
        for b in (b for b in range(len(domain.axes)) if b != a):
            squares = (squares[:, :, None] - orders(b)[:, None]).reshape(len(kappa), -1)
        normal = xp.sqrt(squares)
        normal = as_complex(normal.real, xp.abs(normal.imag))
        known = xp.max(xp.abs(face - mean[:, None]), 1) <= 0.02 * xp.abs(mean)
    elif axis.layer is Absorbing:
        across = axis.size * axis.spacing + thickness
        normal = k * float(across / np.hypot(across, max(x.size * x.spacing for x in others)))
        known = True
    else:
        return xp.zeros((), kappa.dtype)
    if axis.layer is Absorbing:
        # The onset of the cubic ramp, to first order.
        returned = 7.5 * xp.abs(k) / (thickness**4 * xp.abs(normal) ** 5) * xp.exp(-k.imag * thickness)
    else:
        depth = thickness + PML_STRETCH * pml_decay(domain, a, kappa[0]).min() / xp.abs(k)
        returned = xp.exp(-2 * (normal * depth).imag)
    return xp.max(xp.where(known, xp.max(returned, 1), 0))


def _grazing(grid: Grid, rims: list[Array], kappa: Array, sides: Sides, laplacian: Laplacian) -> Caution:
    """For each axis, `rims` has m, or a part of it that has both ends of that axis."""
    xp = namespace(rims)
    domain = domain_of(grid, sides)
    worst = xp.zeros((), kappa.dtype)
    if grid.ndim == 1:
        return _NONE
    orders = functools.partial(_orders, domain, kappa=kappa, sides=sides, laplacian=laplacian)
    for a, axis in enumerate(domain.axes):
        for end, cells in zip((0, -1), axis.padding, strict=True):
            if cells:
                face = index_along(rims[a], a + 1, end)
                worst = xp.maximum(worst, _reflection(domain, a, face, kappa, cells, orders))
    # In a guide every wave meets the layer at the same angle. With open sides, few are as flat as the worst.
    all_open = grid.ndim == 3 and all(axis.layer is not None for axis in domain.axes)
    return Caution(worst > (_MOST_REFLECTION_3D if all_open else _MOST_REFLECTION), xp.minimum(worst, 1))


def _matters(offset: Array, kappa: Array, width: float, outside: Array) -> Array:
    """Whether an offset in m shifts the phase across the grid by a two-hundredth of a radian."""
    return offset * kappa * width > 0.01 * abs(outside) ** 0.5


def _wrong_background(grid: Grid, m: Array, kappa: Array, outside: Array) -> Caution:
    """The edges are uniform and apart from it by enough to matter, or each is far from it on average."""
    contrast = m - outside
    width = max(np.multiply(grid.shape, grid.spacing).tolist())
    edges = edge_means(contrast)
    offset = abs(edges.mean())
    uniform = (offset > 3 * edges.std()) & _matters(offset, kappa, width, outside)
    least = min(abs(index_along(contrast, a, end)).mean() for a in range(m.ndim) for end in (0, -1))
    # m may be the background, rounded to single precision.
    return Caution(uniform | (least > max(0.5 * abs(contrast).max(), 1e-6 * abs(outside))))


def _reaches_edge(m: np.ndarray, outside: np.ndarray, axis: int, end: int) -> bool:
    """Whether something runs straight into that face, as a layer or a guide does, and a tail does not."""
    inwards = np.moveaxis(m, axis, 0)[:: -1 if end else 1][:8]
    pairs = (inwards[1:] + inwards[:-1]) / 2 - outside
    offset = np.abs(pairs[0])
    change = np.abs(pairs - pairs[0]).max(0)
    is_apart = offset > OTHER_MEDIUM * np.abs(outside)
    return bool(
        np.mean(is_apart & (change < offset / 20)) >= 0.25 or np.any(is_apart & (change < offset / 500))
    )


def _cut_off(m: Array, outside: Array) -> Caution:
    faces = [(a, end) for a, size in enumerate(m.shape) if size >= _SHORTEST_LINE for end in (0, -1)]
    return Caution(any(_reaches_edge(np.asarray(m), np.asarray(outside), *face) for face in faces))


def _strong(contrast: Array, host: Array, step: Array) -> Array:
    """Whether ringing scatters at this contrast, for `step` = κh."""
    return contrast**2 * step**3 > 480 * abs(host) ** 0.5


def _exposed(k: Array, decay: Array, spacing: float, cells: int) -> Array:
    """Ringing this many cells upstream gets more of the wave than the shape, and less host hides it."""
    return k * spacing * namespace(k).exp(2 * decay * cells * spacing) > 3 * cells


def _ringing(grid: Grid, m: Array, kappa: Array) -> Caution:
    """Along the lines through the largest contrast. Both measures were calibrated against the Mie series."""
    host = m.ravel()[0]
    peak = np.unravel_index(np.argmax(squared(m - host)), m.shape)
    k = _wavenumbers(host, kappa)[0]
    for a, h in enumerate(grid.spacing):
        if m.shape[a] < _SHORTEST_LINE:
            continue
        line = abs(m[(*peak[:a], slice(None), *peak[a + 1 :])] - host)
        contrast = line.max()
        inside = line > contrast / 2
        cells = int(max(np.argmax(inside), np.argmax(inside[::-1]), 1))
        # Over half of a ringing medium alternates so from sample to sample, and a third of white noise.
        few = m[tuple(slice(None, None, 1 if b == a else 1 + n // 32) for b, n in enumerate(m.shape))]
        bend = np.diff(np.moveaxis(np.asarray(few), a, 0), 2, 0)
        sizes = np.abs(bend[1:]) ** 2
        alternates = (4 * np.abs(bend[1:] + bend[:-1]) ** 2 < sizes) & (sizes > (1e-6 * contrast) ** 2)
        if alternates.mean() > 0.46 and (
            _strong(contrast, host, kappa * h) or _exposed(abs(k), k.imag, h, cells)
        ):
            return Caution(flag=True)
    return _NONE


def _uneven_density(grid: Grid, density: Array | None) -> Caution:
    if density is None or not density.ndim:
        return _NONE
    xp = namespace(density)
    edges = edge_values(density[0] if density.ndim > grid.ndim else density)
    spread = ratio(xp.std(edges), xp.abs(xp.mean(edges)))
    return Caution(spread > 0.05, spread)


def _density_jump(grid: Grid, density: Array | None, kappa: Array) -> Caution:
    if density is None or not density.ndim:
        return _NONE
    # Imported here, since it would slow the package's import.
    import scipy.ndimage

    def steepest(sizes: np.ndarray, cells: int) -> float:
        """Of a medium in slabs we see only every so many samples."""
        jumps = [0.0]
        for axis, count in enumerate(grid.shape, sizes.ndim - grid.ndim):
            lines = np.moveaxis(sizes, axis, 0)
            for gap in range(1, min(max(cells * len(lines) // count, 1), len(lines) - 1) + 1):
                jumps.append(np.abs(lines[gap:] - lines[:-gap]).max())
        return max(jumps) / np.log(_GREATEST_JUMP)

    sizes = np.log(np.abs(density))
    if 1 < (jump := steepest(sizes, 3)) < _OVERSHOOT:
        jump = steepest(scipy.ndimage.gaussian_filter(sizes, 1.3, axes=range(-grid.ndim, 0)), 9)
    return Caution(bool(jump > 1), _VANISHING / (float(kappa.max()) * max(grid.spacing)) ** 2)


def _of_layers(
    grid: Grid, m: Array, kappa: Array, sides: Sides, laplacian: Laplacian
) -> tuple[Caution, Caution]:
    thin = _thin(grid, m, kappa, sides)
    grazing = _grazing(grid, [m] * grid.ndim, kappa, sides, laplacian)
    return thin, grazing._replace(flag=grazing.flag & ~thin.flag)


def cautions(values: ProblemValues) -> list[str]:
    """The warnings that are due. It runs on the host."""
    grid, m, kappa, boundary, laplacian, density = values
    highest = np.argmax(kappa)
    top = m[highest if len(m) > 1 else 0]
    outside = None
    thin = grazing = background = cut_off = uneven = _NONE
    if isinstance(boundary, FreeSpace):
        outside = boundary.background.reshape(-1)
        uneven = _uneven_density(grid, density)
        # Where the background is the same for all, the highest frequency feels an offset most.
        judged = range(len(kappa)) if len(outside) > 1 else [highest]
        found = [_wrong_background(grid, m[f % len(m)], kappa[f], outside[f % len(outside)]) for f in judged]
        background = Caution(any(one.flag for one in found))
        cut_off = _NONE if background.flag else _cut_off(top, outside[highest % len(outside)])
    else:
        thin, grazing = _of_layers(grid, m, kappa, boundary, laplacian)
    is_whole = top.shape == grid.shape
    ringing = _ringing(grid, top, kappa[highest]) if is_whole else _NONE
    # Ringing around metal looks like thin sheets of it.
    may_leak = is_whole and laplacian != "fd2" and not ringing.flag
    step = kappa[highest] * min(grid.spacing)
    by_name = {
        "coarse": _coarse(grid, m, kappa, outside, laplacian),
        "thin": thin,
        "grazing": grazing,
        "background": background,
        "cut_off": cut_off,
        "ringing": ringing,
        "leak": Caution(may_leak and has_walls(np.asarray(top), step, in_free_space=outside is not None)),
        "uneven": uneven,
        "jump": _density_jump(grid, density, kappa),
    }
    return [_TEXTS[name].format(one.figure) for name, one in by_name.items() if one.flag]


def caution_of_grazing(
    grid: Grid, rims: list[Array], kappa: Array, sides: Sides, laplacian: Laplacian
) -> list[str]:
    """That one alone, for a problem with layers."""
    found = _grazing(grid, rims, kappa, sides, laplacian)
    return [_TEXTS["grazing"].format(found.figure)] if found.flag else []


def may_need_caution(values: ProblemValues) -> Array:
    """True wherever `cautions` would find one, and seldom otherwise, for a fraction of its compilation.

    Bounds from a few sums over m stand in for the tests of the grid, the background and ringing.
    """
    grid, m, kappa, boundary, laplacian, density = values
    highest = jnp.max(kappa)
    outside = boundary.background if isinstance(boundary, FreeSpace) else m[(0,) * m.ndim]
    step = highest * max(grid.spacing)
    width = max(np.multiply(grid.shape, grid.spacing).tolist())
    hosts = m[(slice(None), *[slice(1)] * grid.ndim)]
    largest, contrast = jnp.sqrt(jnp.max(jnp.stack([squared(m), squared(m - hosts)]).reshape(2, -1), 1))
    suspect = (2 * np.pi / step) ** 2 < _FEWEST_POINTS[laplacian] ** 2 * jnp.maximum(
        largest, jnp.max(jnp.abs(outside))
    )
    size = jnp.sqrt(squared(hosts))
    k = highest * jnp.sqrt(size)
    decay = highest * jnp.sqrt(jnp.maximum(size - hosts.real, 0) / 2)
    # `_exposed` is convex in the distance, so it is greatest at one end.
    exposed = _exposed(k, decay, max(grid.spacing), 1) | _exposed(
        k, decay, max(grid.spacing), max(grid.shape)
    )
    suspect |= jnp.any(_strong(contrast, size, step) | exposed)
    if density is not None and density.ndim:
        suspect |= jnp.max(squared(density)) > _GREATEST_JUMP**2 * jnp.min(squared(density))
    if not isinstance(boundary, FreeSpace):
        thin, grazing = _of_layers(grid, m, kappa, boundary, laplacian)
        return suspect | thin.flag | grazing.flag

    def is_offset(m: Array, outside: Array) -> Array:
        contrast = m - outside
        pairs = edge_means(contrast)
        edges = jnp.mean(jnp.abs(edge_values(contrast)))
        is_apart = jnp.max(squared(pairs)) > OTHER_MEDIUM**2 * squared(outside)
        is_block = edges > jnp.max(jnp.abs(contrast)) / 2
        return _matters(jnp.abs(jnp.mean(pairs)), highest, width, outside) | is_block | is_apart

    if outside.size > 1:
        suspect |= jax.vmap(is_offset)(jnp.broadcast_to(m, (outside.size, *m.shape[1:])), outside).any()
    else:
        suspect |= is_offset(m[jnp.argmax(kappa) if len(m) > 1 else 0], outside.reshape(()))
    return suspect | _uneven_density(grid, density).flag
