"""A medium as one real vector with bounds, which is all that the optimisers see."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import as_inexact
from jax_oft.arrays.arithmetic import as_complex
from jax_oft.arrays.constants import is_traced, namespace, to_device, to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.inverse.experiment import highest_kappa
from jax_oft.inverse.loss import Loss, Samples, problem_for, sampled
from jax_oft.model.diagnosis.contrasts import has_jump
from jax_oft.model.grid import Grid
from jax_oft.model.media.metal import is_metal
from jax_oft.model.media.mixing import Medium, Mixture
from jax_oft.model.problem import refinement_of
from jax_oft.model.regrid import band_limited
from jax_oft.transform.low_rank import LowRank, coarse

# A density stays above this share of its start.
_LEAST_DENSITY = 0.05
# Beyond this, a greater m does not make a shape's steps smaller.
_GREATEST_M = 20.0
# No pixel counts as darker than this share of the mean illumination.
_DARKEST = 1e-3


class Limits(NamedTuple):
    """The least and the greatest value of each parameter."""

    lower: np.ndarray
    upper: np.ndarray


def flatten(tree: PyTree) -> Array:
    """Join all the floating arrays of a tree into one vector, with real and imaginary parts apart."""
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    leaves = leaves if is_traced(leaves) else to_host(leaves)
    parts = [part for x in leaves for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return to_device(namespace(parts).concatenate([part.ravel() for part in parts]))


def unflatten(x: Array | np.ndarray, template: PyTree) -> PyTree:
    """Undo `flatten`: put a vector's entries into a tree like `template`."""
    start = 0

    def take(leaf: PyTree) -> PyTree:
        nonlocal start
        if not eqx.is_inexact_array(leaf):
            return leaf
        count = 2 if jnp.iscomplexobj(leaf) else 1
        parts = x[start : start + count * leaf.size].reshape(count, *leaf.shape)
        start = start + count * leaf.size
        return to_device((as_complex(*parts) if count == 2 else parts[0]).astype(leaf.dtype))

    return jax.tree.map(take, template)


class Regridded(eqx.Module):
    """Pixels as a stage on another grid sees them. The parameters stay the same, so no detail is lost."""

    pixels: PyTree
    grid: Grid = eqx.field(static=True)

    def __call__(self, grid: Grid) -> PyTree:
        pixels = self.pixels if is_traced(self.pixels) else to_host(self.pixels)
        return jax.tree.map(lambda x: band_limited(x, self.grid, grid), pixels)


def on_grid(grid: Grid, medium: PyTree, own: Grid) -> PyTree:
    """Let a medium on its `own` grid be evaluated on another."""
    if grid == own or callable(medium):
        return medium
    if isinstance(medium, LowRank):
        raise ValueError("A LowRank medium has one grid, so every stage must use it.")
    return Regridded(medium, own)


class Conductor(eqx.Module):
    """Pixels for metal. Conduction falls as 1/κ, and a step in `order` changes it by a share of its size."""

    real: Array
    order: Array

    def __call__(self, grid: Grid) -> Samples:
        return Samples(self.real, None, jnp.sinh(self.order) / max(grid.spacing))


@dataclasses.dataclass(frozen=True)
class DispersiveBackground:
    """A background that differs by frequency: its m at each of these wavenumbers, which rise."""

    kappa: tuple[float, ...]
    m: tuple[complex, ...]

    def at(self, kappa: Array) -> Array:
        xp = namespace(kappa)
        nearest = xp.argmin(abs(kappa[..., None] - xp.asarray(self.kappa, kappa.dtype)), -1)
        return xp.asarray(self.m, xp.result_type(kappa, np.complex64))[nearest]


class Immersed(eqx.Module):
    """Pixels of m at the lowest frequency, which add a permittivity and a conductivity to a background."""

    m: Array
    background: DispersiveBackground = eqx.field(static=True)

    def __call__(self, grid: Grid) -> Samples:
        lowest = self.background.kappa[0]
        around = self.background.m[0]
        space = (..., *[None] * grid.ndim)

        def change(kappa: Array) -> Array:
            return (
                self.background.at(kappa)[space]
                - around
                + 1j * (self.m - around).imag * (lowest / kappa[space] - 1)
            )

        return Samples(self.m, change=change)


def as_medium(medium: PyTree, loss: Loss) -> PyTree:
    """Convert what the user gave as a start into a medium that can be fitted.

    A number or an array becomes pixels, and so do the samples of a mixture.
    """
    if isinstance(medium, Mixture) and medium.m is not None:
        medium = Medium(medium.m, medium.density)
    if callable(medium) or isinstance(medium, LowRank):
        if not jax.tree.leaves(eqx.filter(medium, eqx.is_inexact_array)):
            raise ValueError(
                "medium has nothing to fit. Store its parameters as floating arrays, not plain numbers."
            )
        return medium
    if isinstance(medium, Medium):
        return jax.tree.map(lambda x: as_medium(x, loss), medium)
    m = as_inexact(medium, "medium")
    if m.shape not in ((), loss.grid.shape):
        raise ValueError(
            f"medium must be a scalar or have the grid's shape {loss.grid.shape}, not {m.shape}."
        )
    return jnp.broadcast_to(m, loss.grid.shape).astype(m.dtype)


def _like(value: PyTree, medium: PyTree, name: str) -> np.ndarray:
    """Give `value` for each parameter.

    It is a module of the medium's structure, or one value for all arrays.
    """

    def spread(leaf: PyTree, value: PyTree) -> PyTree:
        if not eqx.is_inexact_array(leaf):
            return None
        value = np.broadcast_to(value, leaf.shape)
        return value.astype(complex) if jnp.iscomplexobj(leaf) else value.real.astype(float)

    try:
        if type(value) is type(medium) and not eqx.is_array(medium):
            return np.array(flatten(jax.tree.map(spread, medium, value)))
        return np.array(flatten(jax.tree.map(lambda leaf: spread(leaf, value), medium)))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be a number, or have the shape and structure of the medium."
        ) from error


def is_real_part(medium: PyTree) -> np.ndarray:
    """Flag the parameters that are real parts."""
    return _like(1, medium, "") > 0


def is_pixels(medium: PyTree) -> bool:
    return not callable(medium) or isinstance(medium, Regridded | Conductor | Immersed)


class Traced(eqx.Module):
    """A medium for compiled code, where its values are traced. It is solved as its known start would be."""

    medium: PyTree
    refinement: int = eqx.field(static=True)

    @classmethod
    def of(cls, medium: PyTree, loss: Loss) -> "Traced":
        if is_traced(medium, loss) or isinstance(medium, LowRank) or (callable(medium) and is_pixels(medium)):
            return cls(medium, 0)
        samples = sampled(medium, loss.grid)
        if samples.mixture is not None:
            return cls(medium, refinement_of(problem_for(loss, samples._replace(is_trial=True))))
        if callable(medium) or loss.grid.ndim > 2:
            return cls(medium, 0)
        m, density = to_host((samples.m, samples.m if loss.polarisation == "te" else samples.density))
        metal = is_metal(m, highest_kappa(loss.experiment) * min(loss.grid.spacing))
        return cls(medium, int(has_jump(loss.grid, density) or (metal.any() and not metal.all())))

    def __call__(self, grid: Grid) -> Samples:
        samples = sampled(self.medium, grid)
        if is_pixels(self.medium):
            return samples._replace(is_trial=True, needs_elements=self.refinement > 0)
        if samples.mixture is None or not self.refinement:
            return samples
        mixture = dataclasses.replace(samples.mixture, refinement=self.refinement)
        return samples._replace(mixture=mixture, needs_elements=True)


def greatest_m(loss: Loss) -> float:
    """Give the m that keeps just over two points per wavelength."""
    return 0.99 * (np.pi / (highest_kappa(loss.experiment) * max(loss.grid.spacing))) ** 2


def limits(medium: PyTree, loss: Loss, bounds: tuple[PyTree, PyTree] | None, fixed: PyTree) -> Limits:
    """Give each parameter its lower and upper limit.

    A real bound leaves imaginary parts alone.
    """
    start = np.asarray(flatten(medium))
    lower = np.full(start.shape, -np.inf)
    upper = np.full(start.shape, np.inf)
    if eqx.is_array(medium) or type(medium) is Medium:
        # Pixels stay passive and resolved.
        least = _LEAST_DENSITY if loss.polarisation == "te" else 0.0
        most = complex(greatest_m(loss), np.inf)
        if isinstance(medium, Medium):
            least = Medium(least, _LEAST_DENSITY * float(np.min(medium.density.real)))
            most = Medium(most, complex(np.inf, np.inf))
        lower = np.minimum(_like(least, medium, "bounds"), start)
        upper = _like(most, medium, "bounds")
    if bounds is not None and len(bounds) != 2:
        raise ValueError("bounds must be a (lower, upper) pair. Either may be None.")
    for side, (bound, default) in enumerate(
        zip(() if bounds is None else bounds, (lower, upper), strict=False)
    ):
        if bound is not None:
            given = (
                _like(jax.tree.map(lambda x: 1 + 1j if np.iscomplexobj(x) else 1, bound), medium, "bounds")
                > 0
            )
            values = _like(bound, medium, "bounds")
            default[given] = np.minimum(values, default)[given] if side else values[given]
    if fixed is not None:
        held = _like(jax.tree.map(lambda x: np.asarray(x, bool) * (1 + 1j), fixed), medium, "fixed") > 0
        lower[held] = upper[held] = start[held]
    if not ((lower <= start) & (start <= upper)).all():
        raise ValueError(
            "The starting medium lies outside the bounds, contains NaN, or has fewer than two points per "
            "wavelength at the highest kappa. Change the start, the bounds or the grid."
        )
    return Limits(lower.astype(start.dtype), upper.astype(start.dtype))


@eqx.filter_jit
def _response(medium: PyTree, grid: Grid, direction: np.ndarray) -> Array:
    """Give the largest change in m for a unit step of the parameters."""

    def samples(x: Array) -> Array:
        found = sampled(unflatten(x, medium), grid)
        m = coarse(found.m) if isinstance(found.m, LowRank) else found.m
        if found.mixture is not None:
            # The waves see where a metal's edge lies, and hardly how great its m is.
            m /= jnp.maximum(jnp.abs(stop_gradient(m)).max() / _GREATEST_M, 1)
        return m if found.density is None else m + 1j * jnp.log(found.density)

    return jnp.max(jnp.abs(jax.jvp(samples, (jnp.asarray(flatten(medium)),), (direction,))[1]))


def natural_scales(medium: PyTree, grid: Grid) -> np.ndarray:
    """Estimate the step of each parameter that changes m by 1.

    With these scales, a fit does not depend on the parameters' units.
    """
    x = np.asarray(flatten(medium))
    if type(medium) is Medium:
        return _like(Medium(1 + 1j, float(np.mean(np.abs(medium.density))) * (1 + 1j)), medium, "").astype(
            x.dtype
        )
    if isinstance(medium, Conductor):
        # With equal steps, a false dielectric shell makes up for a conductor that is too wide.
        return np.repeat([0.1, 1.0], len(x) // 2).astype(x.dtype)
    if not callable(medium):
        return np.ones_like(x)
    leaves = jax.tree.leaves(eqx.filter(medium, eqx.is_inexact_array))
    owner = np.repeat(np.arange(len(leaves)), [flatten(leaf).size for leaf in leaves])
    signs = np.random.default_rng(0).choice([-1, 1], len(x)).astype(x.dtype)
    scales = np.zeros_like(x)
    for own in (owner == index for index in np.unique(owner)):
        size = np.abs(x[own]).max()
        change = float(_response(medium, grid, signs * own))
        # A parameter that has next to no effect yet, as a faint object's place, goes by its own size.
        scales[own] = min(1 / change, 100 * size or np.inf) if 0 < change < np.inf else size
    return np.where(scales > 0, scales, scales[scales > 0].min(initial=1))


def illumination_scales(medium: PyTree, grid: Grid, energy: np.ndarray, solved_on: Grid) -> np.ndarray:
    """Give larger steps for pixels that the waves hardly reach, or they would never move."""
    energy = band_limited(energy / np.mean(energy), solved_on, grid, cubic=False)
    scales = np.sqrt(np.abs(np.asarray(sampled(medium, grid).m)) / (energy + _DARKEST) + _DARKEST)
    return _like(scales * (1 + 1j), medium, "")
