"""Edges between materials that differ in density."""

from __future__ import annotations

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jax_oft.arrays.arguments import as_inexact
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.constants import is_traced, table
from jax_oft.arrays.products import apply_matrix
from jax_oft.model.media.moving_edges import harmless
from jax_oft.model.media.shapes import Wrap, wraps_of
from jax_oft.transform.dst import Fourier, Standing

# The filter's c is the first of these less the second times the squared jump in log ρ. The integrals of ρ
# and of 1/ρ across the edge are then those of a sharp one. That holds up to the third, a jump of about 50.
_SHARPENING = 0.83, 0.0066, 16.0
# Densities within this share of each other leave no ripple that matters.
_SLIGHT_JUMP = 0.05


class Medium(eqx.Module):
    """A medium with a density. `fit` and `Loss` take it as pixels, or from a module's `__call__`.

    Attributes:
        m: As for `Helmholtz`.
        density: The density, in any unit.
    """

    m: PyTree
    density: PyTree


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
    if not is_traced(u) and not (u.real > 0).all():
        raise ValueError(
            "The densities must be positive, and at this contrast the shape must not ring. Give it "
            'edge="area".'
        )
    return jnp.where(u.real > 0, u**-2, jnp.nan)


def _smooth_density(shape: Array, inner: Array, outer: Array, wrap: Wrap) -> Array:
    if not is_traced(inner, outer) and not all((np.real(np.asarray(x)) > 0).all() for x in (inner, outer)):
        raise ValueError("The densities must be positive.")
    jump = jnp.log(inner) - jnp.log(outer)
    most, slope, limit = _SHARPENING
    sharpening = most - slope * jnp.minimum(squared(jump), limit)
    return outer * jnp.exp(jump * _filtered(shape, sharpening, wraps_of(wrap, shape.ndim)))


def mix(
    shape: ArrayLike, inside: Medium, outside: Medium, *, smooth: bool = False, wrap: Wrap = False
) -> Medium:
    """Put an object with a density of its own into another medium.

    What is band-limited is 1/√ρ and the compressibility m/ρ. Blending m and ρ themselves is far less
    accurate.

    Args:
        shape: An array that is 1 in the object, such as a `disc`.
        inside: The object's medium.
        outside: The medium around it, which may itself be a `mix`.
        smooth: Whether to spread the density's edge over a few cells. A derivative in the shape's geometry
            needs that.
        wrap: With `smooth`, the shape's own `wrap`, if its edge comes near the end of a periodic axis.

    Returns:
        The `Medium` of both.

    Examples:
        >>> bone = mix(jnp.array([0.0, 1.0]), Medium(0.25, 1900.0), Medium(1.0, 1000.0))
        >>> bone.m.round(3).tolist(), bone.density.round().tolist()
        ([1.0, 0.25], [1000.0, 1900.0])
    """
    if np.any(wrap) and not smooth:
        raise ValueError("wrap is for smooth=True. A sharp edge needs only that of the shape.")
    share = as_inexact(shape, "shape", real=True)
    inner, outer = (as_inexact(x.density, "density", known=True) for x in (inside, outside))
    if smooth or (not is_traced(inner, outer) and np.allclose(inner, outer, _SLIGHT_JUMP, 0)):
        share = harmless(share)
    density = _smooth_density(share, inner, outer, wrap) if smooth else _sharp_density(share, inner, outer)
    within = as_inexact(inside.m, "m") / inner
    around = as_inexact(outside.m, "m") / outer
    return Medium((around + (within - around) * share) * density, density)
