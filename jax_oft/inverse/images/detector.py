"""A microscope's camera, which may be focused inside the object."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jax_oft.arrays.arguments import Numbers, as_count, as_inexact, as_positive
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.constants import is_traced, namespace, opaque, to_device, to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import solves_at_once
from jax_oft.arrays.dtypes import in_precision, real_dtype
from jax_oft.arrays.products import outer_product
from jax_oft.inverse.images.phase import unwrapped_images
from jax_oft.inverse.images.refocusing import Layout, Line, refocus
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.damping import real_wave
from jax_oft.model.grid import Grid
from jax_oft.model.sources import PlaneWave
from jax_oft.solvers.solution import Solution, secondary_sources

# In 2D, this many views are imaged at a time.
_LINE_VIEWS = 8


class Detector(eqx.Module):
    """A camera: `detector(solution)` is u/u_incident on its pixels, for a solve of `detector.sources`.

    At the angle φ the camera looks along s = (-sin φ, cos φ), and pixel j of N is at `distance·s + ((j -
    (N-1)/2)·pixel - offset)·t`, with t = (cos φ, sin φ). The detector holds the outgoing waves of the forward
    half space, refocused, so its plane may cut the object. The boundary must be `FreeSpace`.

    Args:
        angles: The angle φ of each view, in radians. With None the camera stands still: its axes are x (and
            y), and it looks along the last axis.
        shape: The number of pixels. In 3D it is the counts along t and z.
        pixel: The size of a pixel.
        distance: How far the plane of focus lies beyond the origin. The images are differentiable in it.
        aperture: The sine of the widest angle that the camera collects, in the medium around the object. That
            is the numerical aperture over the medium's index.
        illumination: The direction of each view's incident wave, in that medium, as components along the
            camera's axes. By default the wave travels along s.
        offset: Where the axis of rotation lies in the image, measured from its middle.
        farthest: The limit of a traced `distance`, beyond which the images are NaN. By default it is four
            times the reach of the grid and the pixels from the origin. A smaller limit is faster.

    Examples:
        >>> from jax_oft import FreeSpace, Grid, Helmholtz, solve
        >>> detector = Detector([0.0, 1.0], 5, pixel=0.2)
        >>> empty = Helmholtz(Grid.centered((8, 8), 0.1), 1.0, 6.28, FreeSpace())
        >>> float(abs(detector(solve(empty, detector.sources)) - 1).max())
        0.0
    """

    angles: Float[Array, " views"] | None
    illumination: Float[Array, "views axes"] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    pixel: float = eqx.field(static=True)
    distance: Any
    aperture: float = eqx.field(static=True)
    offset: float = eqx.field(static=True)
    farthest: float | None = eqx.field(static=True)

    def __init__(
        self,
        angles: Numbers | None,
        shape: Numbers,
        pixel: float,
        distance: Numbers = 0.0,
        aperture: float = 1.0,
        illumination: Numbers | None = None,
        *,
        offset: float = 0.0,
        farthest: float | None = None,
    ) -> None:
        self.shape = tuple(as_count(n, "Each entry of shape") for n in np.atleast_1d(shape).tolist())
        self.pixel = as_positive(pixel, "pixel")
        self.offset = float(offset)
        self.distance = distance.reshape(()) if isinstance(distance, jax.Array) else float(distance)  # pyright: ignore[reportArgumentType]
        known = None if is_traced(stop_gradient(self.distance)) else abs(float(stop_gradient(self.distance)))
        limit = known if isinstance(self.distance, float) else None
        self.farthest = limit if farthest is None else max(float(farthest), limit or 0.0)
        self.aperture = as_positive(aperture, "aperture")
        if len(self.shape) > 2 or self.aperture > 1 or not math.isfinite((known or 0.0) + self.offset):
            raise ValueError(
                "A detector needs one or two axes, a finite distance and offset, and an aperture of at "
                "most 1, "
                f"not {self.shape}, {distance}, {offset} and {aperture}."
            )
        if angles is None and illumination is None:
            raise ValueError("A detector needs angles, illumination or both.")
        self.angles = None if angles is None else _shaped(angles, "angles", (-1,))
        self.illumination = (
            None if illumination is None else _sines(illumination, len(self.shape), self.aperture)
        )
        if (
            self.angles is not None
            and self.illumination is not None
            and len(self.angles) != len(self.illumination)
        ):
            raise ValueError(
                f"There are {len(self.angles)} angles, and {len(self.illumination)} illuminations."
            )

    @property
    def sources(self) -> PlaneWave:
        """The plane wave of each view."""
        return PlaneWave(directions_of(self, views_of(self)))

    def __call__(self, solution: Solution) -> Complex[Array, "..."]:
        problem = solution.problem
        views = views_of(self)
        if not isinstance(problem.boundary, FreeSpace) or problem.grid.ndim != len(self.shape) + 1:
            raise ValueError(f"This detector needs FreeSpace() and a {len(self.shape) + 1}D grid.")
        if solution.status.shape != (*problem.kappa.shape, len(views.angle)):
            raise ValueError(f"The detector has {len(views.angle)} views. Solve for detector.sources.")
        layout = layout_of(self, problem.grid, problem.kappa, problem.boundary.background)
        secondary = secondary_sources(solution, self.sources)
        images = _images(self, layout, problem.kappa, problem.boundary.background, views, secondary)
        return images.reshape(*problem.kappa.shape, len(views.angle), *self.shape)


class Views(NamedTuple):
    """The geometry of one view or several.

    It has the camera's angle, and the incident direction's components along the camera's axes.
    """

    angle: Array
    sines: Array


def _shaped(values: Numbers, name: str, shape: tuple[int, ...]) -> Array:
    values = as_inexact(values, name, real=True, known=True)
    return values.reshape(shape) if is_traced(values) else to_device(np.asarray(values).reshape(shape))


def _sines(illumination: Numbers, axes: int, aperture: float) -> Array:
    sines = as_inexact(illumination, "illumination", real=True, known=True)
    if sines.shape[1:] != (axes,) and (sines.ndim, axes) != (1, 1):
        raise ValueError(f"illumination must have the shape (views, {axes}), not {sines.shape}.")
    sines = _shaped(sines, "illumination", (-1, axes))
    if not is_traced(sines) and not (widest := np.linalg.norm(np.asarray(sines), axis=1).max()) <= min(
        aperture, 0.999
    ):
        raise ValueError(
            f"illumination has a sine of {widest:.3g}, so the aperture of {aperture:g} misses the incident "
            "wave. "
            "Give the components of a unit vector, which is a numerical aperture over the medium's index."
        )
    return sines


def views_of(detector: Detector) -> Views:
    """Give the views in NumPy, unless they are traced."""
    given = detector.angles, detector.illumination
    angles, sines = given if is_traced(given) else to_host(given)
    xp = namespace(angles, sines)
    count = len(jax.tree.leaves(given)[0])
    return Views(
        xp.zeros(count) if angles is None else angles,
        xp.zeros((count, len(detector.shape))) if sines is None else sines,
    )


def frame_axes(detector: Detector) -> tuple[int, ...]:
    """Give the grid's axes that are the camera's t, s and columns at the angle 0.

    The order is its own inverse.
    """
    return (
        (0, 2, 1)
        if detector.angles is None and len(detector.shape) == 2
        else (0, 1, 2)[: len(detector.shape) + 1]
    )


def directions_of(detector: Detector, views: Views) -> Array:
    """Give the incident directions on the grid's axes."""
    xp = namespace(views)
    angle, sines = views
    across = sines[..., 0]
    forward = xp.sqrt(1 - xp.sum(sines**2, -1))
    cos = xp.cos(angle)
    sin = xp.sin(angle)
    parts = across * cos - forward * sin, across * sin + forward * cos, sines[..., -1]
    return xp.stack([parts[a] for a in frame_axes(detector)], -1)


def _pixel_lines(detector: Detector) -> list[Line]:
    offsets = detector.offset, 0.0
    return [
        Line(-(n - 1) / 2 * detector.pixel - x, detector.pixel, n)
        for n, x in zip(detector.shape, offsets, strict=False)
    ]


def layout_of(detector: Detector, grid: Grid, kappa: Array, background: Array) -> Layout:
    """Give the layout for these wavenumbers.

    If they are traced, it serves any wavenumber that the grid resolves.
    """
    k = np.pi / max(grid.spacing) / 1.25
    if not is_traced(kappa, background):
        k = float(np.max(np.abs(np.asarray(kappa)) * np.abs(np.asarray(background)) ** 0.5))
    lines = [Line(grid.origin[a], grid.spacing[a], grid.shape[a]) for a in frame_axes(detector)]
    pixels = _pixel_lines(detector)
    distance = stop_gradient(detector.distance)
    reach = sum(math.hypot(*[line.reach for line in own]) for own in (lines, pixels))
    farthest = 4 * reach if detector.farthest is None else detector.farthest
    return Layout.of(
        lines, pixels, farthest if is_traced(distance) else abs(float(distance)), detector.aperture, k
    )


def image_of(
    detector: Detector,
    layout: Layout,
    kappa: Array,
    background: Array,
    view: Views,
    w: Array,
    defocus: Array | float = 0.0,
) -> Array:
    """Give u/u_incident for one view, from the unknown of the Lippmann–Schwinger equation."""
    real = real_dtype(w.dtype)
    kappa = kappa.astype(real)
    angle, sines = (x.astype(real) for x in view)
    k = kappa * jnp.sqrt(in_precision(background, w.dtype))
    distance = jnp.asarray(detector.distance + defocus, real)
    if not isinstance(detector.distance, float):
        distance *= jnp.where(abs(detector.distance) <= layout.farthest * (1 + 1e-6), 1, jnp.nan).astype(real)
    scattered = refocus(layout, k, angle, distance, w.transpose(frame_axes(detector)))
    tilts = [jnp.exp(-1j * k * sines[a] * jnp.asarray(x, real)) for a, x in enumerate(pixel_axes(detector))]
    factor = kappa**2 * jnp.exp(-1j * k * distance * jnp.sqrt(1 - jnp.sum(sines**2)))
    return 1 - scattered * outer_product([opaque(factor * tilts[0]), *map(opaque, tilts[1:])])


@eqx.filter_jit
def _images(
    detector: Detector, layout: Layout, kappa: Array, background: Array, views: Views, secondary: Array
) -> Array:
    def frequency(part: tuple[Array, Array, Array]) -> Array:
        kappa, background, sources = part
        chunk = max(
            solves_at_once(sources.size // len(sources)), _LINE_VIEWS if len(detector.shape) == 1 else 1
        )

        # A view's tables of exponentials are larger than its field, so a gradient forms them again.
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def image(part: tuple[Views, Array]) -> Array:
            return image_of(detector, layout, kappa, background, *part)

        return map_chunks(image, (views, sources), chunk)

    waves = real_wave(kappa.reshape(-1), jnp.broadcast_to(background, kappa.size))
    return map_chunks(frequency, (*waves, secondary), solves_at_once(secondary.size // len(secondary)))


def pixel_axes(detector: Detector) -> list[np.ndarray]:
    return [line.points for line in _pixel_lines(detector)]


def squared_frequencies(detector: Detector) -> np.ndarray:
    """Give the squared wavenumber across the beam of each entry of an image's transform."""
    frequencies = [2 * np.pi * np.fft.fftfreq(n, detector.pixel) for n in detector.shape]
    return np.asarray(sum(x**2 for x in np.ix_(*frequencies)))


def pixel_positions(detector: Detector) -> np.ndarray:
    """Give the pixels' positions in the view at the angle 0."""
    across, *up = pixel_axes(detector)
    points = np.stack(
        np.meshgrid(across, [0.0 if is_traced(detector.distance) else detector.distance], *up, indexing="ij"),
        -1,
    ).reshape(-1, len(up) + 2)
    return points[:, frame_axes(detector)]


def focused(detector: Detector, k: Array, images: Array, measured: Array, weights: Array) -> Array:
    """Give `images` moved along the beam, by up to two wavelengths, to where they best match those measured.

    All have a view in each row. Gauss–Newton's steps on the logarithm are few enough to differentiate.
    """
    axes = tuple(range(1, images.ndim))
    across = squared_frequencies(detector)
    rate = 1j * (jnp.sqrt(jnp.maximum(1 - jnp.asarray(across, k.dtype) / k**2, 1e-12)) - 1)
    spectrum = jnp.fft.fftn(images - 1, axes=axes)
    target = unwrapped_images(measured, weights > 0)
    # Until the images show the object, they say nothing of the focus.
    damping = 1e-5 * jnp.sum(weights * squared(target))
    phase = jnp.zeros((), k.dtype)
    for _ in range(2):
        moved, slope = (jnp.fft.ifftn(spectrum * jnp.exp(rate * phase) * x, axes=axes) for x in (1, rate))
        slope = slope / (1 + moved)
        residual = target - unwrapped_images(1 + moved, weights > 0)
        step = jnp.sum(weights * slope.conj() * residual).real / (jnp.sum(weights * squared(slope)) + damping)
        phase += 2 * np.pi * jnp.tanh(step / (2 * np.pi))
    return 1 + jnp.fft.ifftn(spectrum * jnp.exp(rate * phase), axes=axes)
