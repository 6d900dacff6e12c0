"""The split `A = L + V`: a background `m₀` near m, and a basis in which `L = m₀ + Δ/κ²` is diagonal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import reciprocal
from jax_oft.arrays.products import along, apply_matrix, outer_sum
from jax_oft.model.domain import Domain
from jax_oft.systems.bounded.operator import BoundedOperator, is_mirrored
from jax_oft.transform.rotation import rotation


def _is_open_volume(domain: Domain) -> bool:
    """Tell whether the domain is 3D, with `Absorbing` layers.

    There the extremes of m lie in corners and at interfaces, and say little.
    """
    return len(domain.axes) == 3 and not domain.closed and not domain.has_pml


class Shift(NamedTuple):
    """The rotations `C_B = (ie - B)/(ie + B)` of the two parts, where `e = 2/dt`. For every e, exactly,

        (I - C_V·C_L) z = (I + C_V) g,    v = (ie + L)⁻¹z,

    and the same holds with L and V exchanged. Each function takes the eigenvalues of a part.
    """

    e: Array

    @classmethod
    def for_contrast(cls, contrast: Array, domain: Domain | None = None) -> "Shift":
        """Choose the shift e for a contrast.

        Any e gives the same answer. These shares gave the fewest steps on varied media.
        """
        of_spread = 2.0 if domain and domain.has_pml else 1.1
        of_loss = 0.13
        if domain and _is_open_volume(domain):
            of_spread = 2.2
            of_loss = 0.033
        spread = of_spread * jnp.sqrt(jnp.mean(contrast.real**2))
        return cls(jnp.maximum(jnp.hypot(spread, of_loss * jnp.max(contrast.imag)), 1e-6))

    def rotation(self, part: Array) -> Array:
        return rotation(part, 2 / self.e)

    def resolvent(self, part: Array) -> Array:
        """Give (ie + B)⁻¹."""
        return reciprocal(part + 1j * self.e)

    def one_plus_rotation(self, part: Array) -> Array:
        """Give I + C_B, in a form that does not cancel where B is large."""
        return 2j * self.e * self.resolvent(part)


class Eigenvectors(NamedTuple):
    """The eigenvectors of a PML axis and their inverse. A mirrored axis has an even and an odd set."""

    vectors: Array
    inverse: Array


class Split(NamedTuple):
    """An operator as the sum of L, which is `symbol` in its modes, and the diagonal `contrast`."""

    operator: BoundedOperator
    symbol: Array
    contrast: Array
    modes: tuple[Eigenvectors | None, ...]

    def multiply(self, multiplier: Array, x: Array) -> Array:
        """Apply a function of L, given by its values at `symbol`."""
        stretched = [(a, modes) for a, modes in enumerate(self.modes) if modes is not None]
        if not stretched:
            return self.operator.multiply(multiplier, x)
        x = self.operator.transform(x)
        for a, modes in stretched:
            x = _product(modes.inverse, _fold(x, a) if modes.inverse.ndim == 3 else x, a)
        x = multiplier * x
        for a, modes in reversed(stretched):
            x = _product(modes.vectors, x, a)
            x = _unfold(x, a) if modes.vectors.ndim == 3 else x
        return self.operator.transform(x, inverse=True)


def _fold(x: Array, axis: int) -> Array:
    low, high = jnp.split(x, 2, axis)
    high = jnp.flip(high, axis)
    return jnp.concatenate([low + high, low - high], axis)


def _unfold(x: Array, axis: int) -> Array:
    even, odd = jnp.split(x, 2, axis)
    return jnp.concatenate([even + odd, jnp.flip(even - odd, axis)], axis) * 0.5


def _product(matrix: Array, x: Array, axis: int) -> Array:
    if matrix.ndim == 2:
        return apply_matrix(matrix, x, axis)
    halves = zip(matrix, jnp.split(x, 2, axis), strict=True)
    return jnp.concatenate([apply_matrix(part, half, axis) for part, half in halves], axis)


def middle(m: Array, axes: tuple[int, ...] | None = None) -> Array:
    """Give the middle of the range of Re m, with the least loss, so that both L and V stay passive."""
    real = (jnp.max(m.real, axes) + jnp.min(m.real, axes)) / 2
    return real + 1j * jnp.maximum(jnp.min(m.imag, axes), 0)


def _layers_of(m: Array, axis: int) -> Array:
    """Give the middle of each plane. Where ringing gives a whole plane Im m < 0, that goes into L too."""
    others = tuple(a for a in range(m.ndim) if a != axis)
    profile = middle(m, others)
    greatest = jnp.max(m.imag, others)
    return lax.complex(profile.real, jnp.where(greatest < 0, greatest, profile.imag))


def split(operator: BoundedOperator) -> Split:
    """Split an operator into a part L that its modes diagonalise, and a contrast V.

    Each PML axis that is not mirrored takes in a layered background, the last axis first.
    """
    ndim = len(operator.domain.axes)
    contrast = jnp.broadcast_to(operator.m, operator.domain.shape)
    eigenvalues = operator.eigenvalues()
    modes = []
    for a, matrix in reversed(list(enumerate(operator.stretched))):
        if matrix is None:
            modes.append(None)
            continue
        if is_mirrored(operator.domain, a):
            half = len(matrix) // 2
            near = matrix[:half, :half]
            far = matrix[:half, half:][:, ::-1]
            matrix = jnp.stack([near + far, near - far])
        else:
            profile = _layers_of(contrast, a)
            contrast = contrast - along(profile, a, ndim)
            matrix = matrix + jnp.diag(profile)
        values, vectors, inverse = (jax.vmap(lapack.eigen) if matrix.ndim == 3 else lapack.eigen)(matrix)
        eigenvalues[a] = values.ravel()
        modes.append(Eigenvectors(vectors, inverse))
    constant = middle(contrast)
    if _is_open_volume(operator.domain):
        constant = lax.complex(jnp.mean(contrast.real), constant.imag)
    return Split(operator, constant + outer_sum(eigenvalues), contrast - constant, tuple(modes[::-1]))
