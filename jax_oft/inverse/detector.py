"""A microscope's camera, which turns with each view and may be focused inside the object."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jax_oft.arrays.arguments import Numbers, as_count, as_inexact, as_positive
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import apply_matrix
from jax_oft.solvers.solution import Solution, secondary_sources
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.grid import Grid
from jax_oft.space.sources import PlaneWave


class Detector(eqx.Module):
    """`detector(solution)` is u/u_incident on each view's pixels, for a solve of `detector.sources`.

    At the angle φ the wave travels along s = (-sin φ, cos φ), and pixel j of N is at
    `distance·s + (j - (N-1)/2)·pixel·t`, with t = (cos φ, sin φ). In 3D `shape` is the counts along t and z.
    The detector holds the outgoing waves of the forward half space, refocused, so its plane may cut the
    object. `aperture` is the sine of the widest angle that it collects. The boundary must be `FreeSpace`.

    >>> from jax_oft import FreeSpace, Grid, Helmholtz, solve
    >>> detector = Detector([0.0, 1.0], 5, pixel=0.2)
    >>> empty = Helmholtz(Grid.centered((8, 8), 0.1), 1.0, 6.28, FreeSpace())
    >>> float(abs(detector(solve(empty, detector.sources)) - 1).max())
    0.0
    """

    angles: Float[Array, " views"]
    shape: tuple[int, ...] = eqx.field(static=True)
    pixel: float = eqx.field(static=True)
    distance: float = eqx.field(static=True)
    aperture: float = eqx.field(static=True)

    def __init__(
        self, angles: Numbers, shape: Numbers, pixel: float, distance: float = 0.0, aperture: float = 1.0
    ) -> None:
        self.angles = as_inexact(angles, "angles", real=True).reshape(-1)
        self.shape = tuple(as_count(n, "Each entry of shape") for n in np.atleast_1d(shape).tolist())
        self.pixel, self.distance = as_positive(pixel, "pixel"), float(distance)
        self.aperture = as_positive(aperture, "aperture")
        if len(self.shape) > 2 or self.aperture > 1 or not math.isfinite(self.distance):
            raise ValueError(
                "A detector needs one or two axes, a finite distance and an aperture of at most 1, not "
                f"{self.shape}, {distance} and {aperture}."
            )

    @property
    def sources(self) -> PlaneWave:
        """The plane wave of each view."""
        parts = [-jnp.sin(self.angles), jnp.cos(self.angles), 0 * self.angles]
        return PlaneWave(jnp.stack(parts[: len(self.shape) + 1], -1))

    def __call__(self, solution: Solution) -> Complex[Array, "..."]:
        problem, views = solution.problem, len(self.angles)
        if not isinstance(problem.boundary, FreeSpace) or problem.grid.ndim != len(self.shape) + 1:
            raise ValueError(f"This detector needs FreeSpace() and a {len(self.shape) + 1}D grid.")
        if solution.status.shape != (*problem.kappa.shape, views):
            raise ValueError(f"The detector has {views} views. Solve for detector.sources.")
        secondary = secondary_sources(solution, self.sources)
        kappa = problem.kappa.reshape(-1).astype(real_dtype(secondary.dtype))
        k = kappa * jnp.sqrt(problem.boundary.background.astype(secondary.dtype))
        scattered = map_chunks(lambda part: _refocus(self, problem.grid, part[0], part[1]), (k, secondary))
        ratio = 1 - scattered * kappa.reshape(-1, *[1] * (scattered.ndim - 1)) ** 2
        return ratio.reshape(*problem.kappa.shape, views, *self.shape)


def pixel_axes(detector: Detector) -> list[np.ndarray]:
    return [(np.arange(n) - (n - 1) / 2) * detector.pixel for n in detector.shape]


def pixel_positions(detector: Detector) -> np.ndarray:
    """In the view at the angle 0."""
    across, *up = pixel_axes(detector)
    return np.stack(np.meshgrid(across, [detector.distance], *up, indexing="ij"), -1).reshape(-1, len(up) + 2)


def _rule(reach: float, grid: Grid, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on ±widest for exp(ik·reach·sin θ), for any k that the grid resolves."""
    phase = reach * np.pi / max(grid.spacing) / 1.25
    nodes, weights = np.polynomial.legendre.leggauss(int(0.5 * phase * widest) + 12)
    return nodes * widest, weights * widest


@eqx.filter_jit
def _refocus(detector: Detector, grid: Grid, k: Array, w: Array) -> Array:
    """∫ G·w over the incident wave, where G keeps only its plane waves of the forward half space.

    By Weyl's expansion those are (i/4π)∫dθ in 2D, and (ik/8π²)∬cos α dα dθ in 3D, with elevation α.
    """
    real, (across, *up) = real_dtype(w.dtype), pixel_axes(detector)
    ends = [
        max(abs(o), abs(o + (n - 1) * h))
        for o, n, h in zip(grid.origin, grid.shape, grid.spacing, strict=True)
    ]
    reach = math.hypot(*ends[:2]) + math.hypot(across[-1], detector.distance)
    widest = math.asin(detector.aperture)
    theta, weights = (jnp.asarray(x, real) for x in _rule(reach, grid, widest))
    x, y, *z = (axis.astype(real) for axis in grid.axes)

    def fan(wavenumber: Array, scale: Array | float, angle: Array, w: Array) -> Array:
        """The waves of one elevation, whose directions are θ from s towards t."""
        spread = theta * scale
        along_x, along_y = (
            jnp.exp(-1j * wavenumber * jnp.outer(d, axis))
            for d, axis in ((jnp.sin(spread - angle), x), (jnp.cos(spread - angle), y))
        )
        spectrum = jnp.sum(apply_matrix(along_x, w, 0) * along_y, 1)
        paths = jnp.outer(jnp.asarray(across, real), jnp.sin(spread)) + detector.distance * jnp.cos(spread)
        return jnp.sum(jnp.exp(1j * wavenumber * paths) * (weights * scale * spectrum), 1)

    angles, factor = detector.angles.astype(real), grid.cell_volume * jnp.exp(-1j * k * detector.distance)
    if not up:
        return jax.vmap(lambda angle, w: fan(k, 1.0, angle, w))(angles, w) * (factor * 0.25j / np.pi)
    alpha, shares = _rule(math.hypot(reach, ends[2] + up[0][-1]), grid, widest)
    # The aperture is a cone, so a higher elevation has a narrower fan.
    scales = np.arccos(np.minimum(math.cos(widest) / np.cos(alpha), 1)) / widest
    sine, cosine, scales, shares = (
        jnp.asarray(v, real) for v in (np.sin(alpha), np.cos(alpha), scales, shares)
    )
    layers = apply_matrix(jnp.exp(-1j * k * jnp.outer(sine, z[0])), jnp.moveaxis(w, -1, 0), 0)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def elevation(part: tuple[Array, ...]) -> Array:
        return jax.vmap(lambda angle, w: fan(k * part[0], part[1], angle, w))(angles, part[2])

    rows = map_chunks(elevation, (cosine, scales, layers))
    heights = jnp.exp(1j * k * jnp.outer(jnp.asarray(up[0], real), sine)) * (shares * cosine)
    return jnp.moveaxis(apply_matrix(heights, rows, 0), 0, -1) * (factor * k * 0.125j / np.pi**2)


def unwrapped_log(u: Numbers, axis: int = -1) -> Array:
    """log u, whose phase runs on without jumps along `axis`, from the two ends where it is nearest 0.

    >>> round(float(unwrapped_log(np.exp(1j * np.array([0, 2, 4, 2, 0]))).imag[2]), 4)
    4.0
    """
    return unwrapped(as_inexact(u, "u"), axis)


def unwrapped(u: Array, axis: int) -> Array:
    """`unwrapped_log`, in NumPy too."""
    xp = namespace(u)
    logarithm = xp.log(xp.where(u == 0, 1, u) + 0j)
    phase = frozen(logarithm.imag)
    turns = xp.unwrap(phase, axis=axis) - phase
    ends = xp.take(phase + turns, np.array([0, u.shape[axis] - 1]), axis).mean(axis, keepdims=True)
    return logarithm + 1j * (turns - 2 * np.pi * xp.round(ends / (2 * np.pi)))


def focused(detector: Detector, k: Array, images: Array, measured: Array, weights: Array) -> Array:
    """`images` moved along the beam, by up to two wavelengths, to where they best match those measured.

    All have a view in each row. Gauss–Newton's steps on the logarithm are few enough to differentiate.
    """
    axes = tuple(range(1, images.ndim))
    across = sum(
        x**2 for x in np.ix_(*[2 * np.pi * np.fft.fftfreq(n, detector.pixel) for n in detector.shape])
    )
    rate = 1j * (jnp.sqrt(jnp.maximum(1 - jnp.asarray(across, k.dtype) / k**2, 1e-12)) - 1)
    spectrum, target = jnp.fft.fftn(images - 1, axes=axes), unwrapped_log(measured, 1)
    # Until the images show the object, they say nothing of the focus.
    damping, phase = 1e-5 * jnp.sum(weights * squared(target)), jnp.zeros((), k.dtype)
    for _ in range(2):
        moved, slope = (jnp.fft.ifftn(spectrum * jnp.exp(rate * phase) * x, axes=axes) for x in (1, rate))
        slope, residual = slope / (1 + moved), target - unwrapped_log(1 + moved, 1)
        step = jnp.sum(weights * slope.conj() * residual).real / (jnp.sum(weights * squared(slope)) + damping)
        phase += 2 * np.pi * jnp.tanh(step / (2 * np.pi))
    return 1 + jnp.fft.ifftn(spectrum * jnp.exp(rate * phase), axes=axes)
