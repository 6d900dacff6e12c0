"""Media, and objects of one medium in another."""

from __future__ import annotations

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jax_oft.arrays.arguments import Numbers, as_inexact
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.constants import is_traced, table
from jax_oft.arrays.products import apply_matrix
from jax_oft.model.boundaries import Obstacle
from jax_oft.model.grid import Grid
from jax_oft.model.media.indicators import Wrap, wraps_of
from jax_oft.model.media.shapes import Shape
from jax_oft.transform.dst import Fourier, Standing

# The filter's c is the first of these less the second times the squared jump in log ρ. The integrals of ρ
# and of 1/ρ across the edge are then those of a sharp one. That holds up to the third, a jump of about 50.
_SHARPENING = 0.83, 0.0066, 16.0
# Densities within this share of each other leave no ripple that matters.
SLIGHT_JUMP = 0.05


class Medium(eqx.Module):
    """A medium with a density. `Helmholtz`, `fit` and `Loss` take it in place of m.

    Attributes:
        m: As for `Helmholtz`.
        density: The density, in any unit. For TE polarisation it is m.
    """

    m: PyTree
    density: PyTree = 1.0


class Mixture(Medium):
    """What `mix` gives. It has samples of m and the density only if its shapes are arrays of media."""

    shape: Shape | Array = eqx.field(kw_only=True)
    inside: Medium | Obstacle = eqx.field(kw_only=True)
    outside: Medium | Obstacle = eqx.field(kw_only=True)
    # The fewest steps of a mesh to each cell. A fit sets it from its start, since its own values are traced.
    refinement: int = eqx.field(default=1, static=True, kw_only=True)

    def __call__(self, grid: Grid) -> Mixture:
        """Serve as the model of a fit, which is the same on every grid."""
        return self


def with_each_medium(change: Callable[[Medium], Medium], part: PyTree) -> PyTree:
    """Change every medium of a mixture that has no samples."""
    if isinstance(part, Mixture):
        return mix(part.shape, with_each_medium(change, part.inside), with_each_medium(change, part.outside))
    return part if isinstance(part, Obstacle) else change(part)


def _filtered(shape: Array, sharpening: Array, wraps: tuple[bool, ...]) -> Array:
    """Filter the shape by `(1 + sharpening·q²)·exp(-q²/2)`, where q is the wavenumber times the spacing."""
    smooth = shape
    bend = jnp.zeros_like(shape)
    for a, (size, wrap) in enumerate(zip(shape.shape, wraps, strict=True)):
        basis = Fourier(size) if wrap else Standing(size, (False, False))
        q = np.asarray(basis.angles(float, np))
        gaussian, curvature = (
            functools.partial(apply_matrix, table(basis.multiplier(x), shape.dtype), axis=a)
            for x in (np.exp(-(q**2) / 2), q**2 * np.exp(-(q**2) / 2))
        )
        smooth, bend = gaussian(smooth), gaussian(bend) + curvature(smooth)
    return smooth + sharpening * bend


def _sharp_density(shape: Array, inner: Array, outer: Array) -> Array:
    u = outer**-0.5 + (inner**-0.5 - outer**-0.5) * shape
    # Ringing times a great jump would pass through 0. Such samples are refused as too sharp in any case.
    least = jnp.minimum(abs(inner**-0.5), abs(outer**-0.5)) / 2
    return jnp.where(abs(u) > least, u, least) ** -2


def _smooth_density(shape: Array, inner: Array, outer: Array, wrap: Wrap) -> Array:
    jump = jnp.log(inner) - jnp.log(outer)
    most, slope, limit = _SHARPENING
    sharpening = most - slope * jnp.minimum(squared(jump), limit)
    return outer * jnp.exp(jump * _filtered(shape, sharpening, wraps_of(wrap, shape.ndim)))


def blend(share: Array, inside: Medium, outside: Medium, *, smooth: bool | None, wrap: Wrap) -> Medium:
    """Give the samples of two media with this share of the first.

    What is band-limited is 1/√ρ and the compressibility m/ρ. Blending m and ρ themselves is far less
    accurate. A sharp density has a derivative that ripples as its edge crosses a cell, so one whose shape is
    traced is spread over a few cells.
    """
    inner, outer = (as_inexact(x.density, "density", known=True) for x in (inside, outside))
    is_known = not is_traced(inner, outer)
    if is_known and not all((np.real(np.asarray(x)) > 0).all() for x in (inner, outer)):
        raise ValueError("The densities must be positive.")
    if smooth is None:
        smooth = is_traced(share) and not (is_known and np.allclose(inner, outer, SLIGHT_JUMP, 0))
    density = _smooth_density(share, inner, outer, wrap) if smooth else _sharp_density(share, inner, outer)
    within = as_inexact(inside.m, "m") / inner
    around = as_inexact(outside.m, "m") / outer
    return Medium((around + (within - around) * share) * density, density)


def mix(
    shape: Shape | ArrayLike,
    inside: Medium | Obstacle | Numbers,
    outside: Medium | Obstacle | Numbers,
    *,
    smooth: bool | None = None,
    wrap: Wrap = False,
) -> Medium:
    """Put an object into another medium. Give the result to `Helmholtz` in place of m and the density.

    Args:
        shape: A `Shape`, or an array that is 1 in the object, whose edge is then where it is ½.
        inside: The object's `Medium`, or its m, or else `Hard()`, `Soft()` or `Impedance(z)`.
        outside: The same for what lies around it. Either may itself be a `mix`.
        smooth: For the samples of an array's mixture, whether the density's edge is spread over a few cells.
            By default it is so if the shape is traced, as a derivative in the geometry needs.
        wrap: For those samples, the shape's own `wrap`, if its edge comes near the end of a periodic axis.

    Returns:
        The `Medium` of both. If its shapes are all arrays and it has no obstacle, its `m` and `density` are
        samples. Otherwise they are None, and the problem decides how to put it on its grid.

    Examples:
        >>> bone = mix(jnp.array([0.0, 1.0]), Medium(0.25, 1900.0), Medium(1.0, 1000.0))
        >>> bone.m.round(3).tolist(), bone.density.round().tolist()
        ([1.0, 0.25], [1000.0, 1900.0])
    """
    inside, outside = (x if isinstance(x, Medium | Obstacle) else Medium(x) for x in (inside, outside))
    samples = Medium(None, None)
    if not isinstance(shape, Shape):
        shape = as_inexact(shape, "shape", real=True, known=True)
        if (
            isinstance(inside, Medium)
            and isinstance(outside, Medium)
            and inside.m is not None
            and outside.m is not None
        ):
            samples = blend(shape, inside, outside, smooth=smooth, wrap=wrap)
    return Mixture(samples.m, samples.density, shape=shape, inside=inside, outside=outside)
