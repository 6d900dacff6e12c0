"""Whether the samples hold an edge that they cannot stand for, or waves that they cannot resolve."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.constants import namespace
from jax_oft.model.boundaries import (
    sides_of,
)
from jax_oft.model.diagnosis.values import (
    ProblemValues,
    wavenumbers_in,
)
from jax_oft.model.grid import Grid, edge_values
from jax_oft.model.media.metal import has_sheets, has_walls, is_metal, is_opaque, partial_cells
from jax_oft.model.media.soft_bodies import is_barrier
from jax_oft.status import Status

# Below these points per wavelength, each Laplacian's error grows quickly.
_FEWEST_POINTS = {"spectral": 3.0, "fd2": 10.0, "compact": 3.5, "elements": 7.5}
# The greatest sharp jump in the density for which the change of variable has been shown to be accurate.
GREATEST_JUMP = 5.0
# With these points per wavelength, a heavy body with up to this jump is still within about 5%.
_HEAVIEST = 10.0
_POINTS_FOR_HEAVY = 15.9
# An edge overshoots, so its logarithm can seem to jump by up to this multiple. A blur tells the two apart.
_OVERSHOOT = 1.5
# A shorter axis has too few samples to tell ringing from a shape.
_SHORTEST_LINE = 12


# In 3D, samples stand for a soft body while |m|·(κh)² is below this. Beyond it a cell that is barely
# covered is opaque too.
_SOFTEST = 100.0
# Within half a cell of a soft body, -m·(κh)² is above this.
_NEAR_BARRIER = 0.6
_COARSE = (
    "The grid is coarse for this medium: {:.2g} points per shortest wavelength, counting the decay in a "
    'lossy medium. Refine it: "fd2" needs far more than 10, "elements" 10, and the others 4 or more.'
)


def without_gas(values: ProblemValues) -> Array:
    """Give m, but 0 in and next to a gas that the elements take, whose waves need not be resolved."""
    if values.gas is None or values.density is None or not values.density.ndim:
        return values.m
    xp = namespace(values.m, values.density)
    is_gas = abs(values.density) < values.gas
    for axis in range(-values.grid.ndim, 0):
        is_gas = is_gas | xp.roll(is_gas, 1, axis) | xp.roll(is_gas, -1, axis)
    return xp.where(is_gas, 0, values.m)


def of_resolution(values: ProblemValues, outside: Array | None) -> tuple[str, ...]:
    """Warn of a coarse grid.

    An opaque region need not be resolved, if there is another for waves to be in.
    """
    step = values.kappa[:, None] * max(values.grid.spacing)
    m = without_gas(values)
    m = m.reshape(len(m), -1)
    if outside is not None:
        m = np.hstack([np.broadcast_to(x, (len(step), x.shape[1])) for x in (m, outside.reshape(-1, 1))])
    size = np.abs(m)
    waves = np.max(np.where(is_opaque(m, step), 0, (size + np.real(m)) / 2), 1)
    points = np.min(
        2 * np.pi * values.refinement / (step[:, 0] * np.sqrt(np.maximum(waves, np.min(size, 1))))
    )
    return (_COARSE.format(points),) if points < _FEWEST_POINTS[values.laplacian] else ()


def _strong(contrast: Array, host: Array, step: Array) -> Array:
    """Tell whether ringing scatters at this contrast, for `step` = κh."""
    return contrast**2 * step**3 > 480 * abs(host) ** 0.5


def _exposed(k: Array, decay: Array, spacing: float, cells: int) -> Array:
    """Tell whether a host's loss exposes the ringing at this many cells from a shape.

    Ringing this many cells upstream gets more of the wave than the shape, and less host hides it.
    """
    return k * spacing * namespace(k).exp(2 * decay * cells * spacing) > 3 * cells


def ringing_scatters(contrast: Array, hosts: Array, kappa: Array, grid: Grid) -> Array:
    """Tell whether a band-limited shape of this contrast could go wrong, wherever it lay in these hosts."""
    xp = namespace(contrast, hosts, kappa)
    size = xp.sqrt(squared(hosts))
    spacing = max(grid.spacing)
    k = kappa * xp.sqrt(size)
    decay = kappa * xp.sqrt(xp.maximum(size - hosts.real, 0) / 2)
    # `_exposed` is convex in the distance, so it is greatest at one end.
    is_exposed = _exposed(k, decay, spacing, 1) | _exposed(k, decay, spacing, max(grid.shape))
    return xp.any(_strong(contrast, size, kappa * spacing) | is_exposed)


def _ringing(grid: Grid, m: Array, kappa: Array) -> bool:
    """Look along the lines through the largest contrast.

    Both measures were calibrated against the Mie series.
    """
    host = m.ravel()[0]
    peak = np.unravel_index(np.argmax(squared(m - host)), m.shape)
    k = wavenumbers_in(host, kappa)[0]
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
            return True
    return False


def has_jump(grid: Grid, density: PyTree, greatest: float = GREATEST_JUMP) -> bool:
    """Tell whether the density changes by more than the greatest jump within three cells."""
    if density is None or not density.ndim or abs(density).max() <= greatest * abs(density).min():
        return False

    def steepest(sizes: np.ndarray, cells: int) -> float:
        """Of a medium in slabs we see only every so many samples."""
        jumps = [0.0]
        for axis, count in enumerate(grid.shape, sizes.ndim - grid.ndim):
            lines = np.moveaxis(sizes, axis, 0)
            for gap in range(1, min(max(cells * len(lines) // count, 1), len(lines) - 1) + 1):
                jumps.append(np.abs(lines[gap:] - lines[:-gap]).max())
        return max(jumps) / np.log(greatest)

    sizes = np.log(np.abs(density))
    if 1 < (jump := steepest(sizes, 3)) < _OVERSHOOT:
        jump = steepest(scipy.ndimage.gaussian_filter(sizes, 1.3, axes=range(-grid.ndim, 0)), 9)
    return bool(jump > 1)


def _has_unsolved_metal(values: ProblemValues, m: np.ndarray, step: Array) -> bool:
    if m.ndim == 3 and values.laplacian != "fd2" and is_barrier(m, step):
        return has_sheets(np.real(m) * float(step) ** 2 < -_NEAR_BARRIER, m, step)
    metal = is_metal(m, step)
    if not metal.any() or metal.all():
        return False
    if values.laplacian == "fd2":
        return m.ndim < 3 and bool(partial_cells(m, step).is_partial.any())
    if m.ndim < 3 or np.abs(m).max() * step**2 > _SOFTEST:
        return True
    return has_walls(m, step, in_free_space=not sides_of(values.boundary))


def _greatest_jump(values: ProblemValues) -> float:
    """Give the greatest jump of the density that samples may have.

    In 3D there is no other way to solve, so a heavy body such as steel is let pass on a fine grid.
    """
    if values.grid.ndim < 3 or values.density is None or not values.density.ndim:
        return GREATEST_JUMP
    sizes = np.abs(values.density).reshape(-1, *values.density.shape[-3:])[0]
    is_heavy = sizes.min() > np.median(np.asarray(edge_values(sizes))) / 2
    step = values.kappa.max() * max(values.grid.spacing) * np.median(np.abs(values.m)) ** 0.5
    return _HEAVIEST if is_heavy and 2 * np.pi / step > _POINTS_FOR_HEAVY else GREATEST_JUMP


def of_edges(values: ProblemValues) -> Status:
    """Judge on the host whether the samples can be solved as they are."""
    grid, m, kappa, _, laplacian, density, *_ = values
    highest = np.argmax(kappa)
    top = m[highest % len(m)]
    if laplacian == "elements":
        return Status.success
    if has_jump(grid, density, _greatest_jump(values)):
        return Status.sharp_edge
    if top.shape != grid.shape:
        return Status.success
    if _ringing(grid, top, kappa[highest]):
        return Status.ringing
    is_unsolved = _has_unsolved_metal(values, np.asarray(top), kappa[highest] * min(grid.spacing))
    return Status.sharp_edge if is_unsolved else Status.success


def contrasts_may_matter(values: ProblemValues, outside: Array) -> Array:
    """Tell whether `of_resolution` or `of_edges` has to be asked.

    This runs in compiled code, and takes a few sums over m.
    """
    grid, _, kappa, _, laplacian, density, refinement, *_ = values
    m = without_gas(values)
    highest = jnp.max(kappa)
    step = highest * max(grid.spacing) / refinement
    hosts = m[(slice(None), *[slice(1)] * grid.ndim)]
    largest, contrast = jnp.sqrt(jnp.max(jnp.stack([squared(m), squared(m - hosts)]).reshape(2, -1), 1))
    suspect = (2 * np.pi / step) ** 2 < _FEWEST_POINTS[laplacian] ** 2 * jnp.maximum(
        largest, jnp.max(jnp.abs(outside))
    )
    if laplacian == "elements":
        return suspect
    if density is not None and density.ndim:
        suspect |= jnp.max(squared(density)) > GREATEST_JUMP**2 * jnp.min(squared(density))
    return suspect | ringing_scatters(contrast, hosts, highest, grid)
