"""The split `A = L + V`: a background `m₀` near m, and a basis in which `L = m₀ + Δ/κ²` is diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays import along, apply_matrix, outer_sum
from jax_oft.solvers.box import Box, is_mirrored


class Modes(NamedTuple):
    """The eigenvectors of a PML axis and their inverse. A mirrored axis has an even and an odd set."""

    vectors: Array
    inverse: Array


class Split(NamedTuple):
    box: Box
    symbol: Array
    contrast: Array
    modes: tuple[Modes | None, ...]

    def multiply(self, multiplier: Array, x: Array) -> Array:
        """Apply a function of L, given by its values at `symbol`."""
        x = self.box.transform(x)
        stretched = [(a, modes) for a, modes in enumerate(self.modes) if modes is not None]
        for a, modes in stretched:
            x = _product(modes.inverse, _fold(x, a) if modes.inverse.ndim == 3 else x, a)
        x = multiplier * x
        for a, modes in reversed(stretched):
            x = _product(modes.vectors, x, a)
            x = _unfold(x, a) if modes.vectors.ndim == 3 else x
        return self.box.transform(x, inverse=True)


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
    """The middle of the range of Re m, with the least loss, so that both L and V stay passive."""
    real = (jnp.max(m.real, axes) + jnp.min(m.real, axes)) / 2
    return real + 1j * jnp.maximum(jnp.min(m.imag, axes), 0)


def split(box: Box) -> Split:
    """Each PML axis that is not mirrored takes in a layered background, the last axis first."""
    ndim = len(box.domain.axes)
    contrast, eigenvalues, modes = jnp.broadcast_to(box.m, box.domain.shape), box.eigenvalues(), []
    for a, matrix in reversed(list(enumerate(box.stretched))):
        if matrix is None:
            modes.append(None)
            continue
        if is_mirrored(box.domain, a):
            half = len(matrix) // 2
            near, far = matrix[:half, :half], matrix[:half, half:][:, ::-1]
            matrix = jnp.stack([near + far, near - far])
        else:
            profile = middle(contrast, tuple(b for b in range(ndim) if b != a))
            contrast, matrix = contrast - along(profile, a, ndim), matrix + jnp.diag(profile)
        values, vectors = jnp.linalg.eig(matrix)
        eigenvalues[a] = values.ravel()
        modes.append(Modes(vectors, jnp.linalg.inv(vectors)))
    constant = middle(contrast)
    return Split(box, constant + outer_sum(eigenvalues), contrast - constant, tuple(modes[::-1]))
