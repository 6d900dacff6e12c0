"""Orthonormal bases of one axis in which the second derivative is diagonal: the DST and its relatives."""

import dataclasses
import functools
from types import ModuleType
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jax_oft.arrays.constants import added, fft_for, namespace, table
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import along, apply_matrix

Laplacian = Literal["spectral", "fd2", "compact", "elements"]


def has_factors_up_to(length: int, largest: int) -> bool:
    """Tell whether no prime factor of `length` is above `largest`, so that its FFT is fast."""
    for factor in range(2, largest + 1):
        while length % factor == 0:
            length //= factor
    return length == 1


def discrete_wavenumber(angles: Array | np.ndarray, laplacian: Laplacian) -> Array:
    """Give the wavenumber whose square is the eigenvalue of -h²·d²/dx².

    The sine form does not cancel on long axes.
    """
    xp = namespace(angles)
    return xp.asarray(angles) if laplacian == "spectral" else 2 * xp.sin(angles / 2)


@dataclasses.dataclass(frozen=True)
class Fourier:
    """The modes of a periodic axis."""

    size: int

    def angles(self, dtype: DTypeLike, xp: ModuleType = jnp) -> Array:
        index = (xp.arange(self.size) + self.size // 2) % self.size - self.size // 2
        return index.astype(dtype) * (2 * np.pi / self.size)

    def multiplier(self, values: np.ndarray) -> np.ndarray:
        """Give the matrix that multiplies each mode by its value, which is even in the angle."""
        return np.fft.ifft(values[:, None] * np.fft.fft(np.eye(self.size), axis=0), axis=0).real

    def forward(self, x: Array, axis: int) -> Array:
        return jnp.fft.fft(x, axis=axis) * self.size**-0.5

    def inverse(self, x: Array, axis: int) -> Array:
        return jnp.fft.ifft(x, axis=axis) * self.size**0.5

    def fold(self, index: Array) -> tuple[Array, Array]:
        """Give the sample, and the sign, that an index beyond the ends stands for."""
        return index % self.size, namespace(index).ones_like(index)


@dataclasses.dataclass(frozen=True)
class Standing:
    """The modes between two walls: sines from a Dirichlet wall, cosines from a Neumann one.

    Mode k is `sin or cos(θ_k·(i + gap))`, where `gap` is the distance from the low wall to sample 0.
    """

    size: int
    dirichlet: tuple[bool, bool] = (True, True)

    @property
    def gap(self) -> float:
        return 1.0 if self.dirichlet[0] else 0.5

    @property
    def length(self) -> float:
        return self.size + sum(self.dirichlet) / 2

    @property
    def _stride(self) -> int:
        return 1 if self.dirichlet[0] == self.dirichlet[1] else 2

    @property
    def _first(self) -> int:
        return int(any(self.dirichlet))

    @property
    def period(self) -> int:
        """Reflection in both walls repeats after this many samples, so θ_k = 2π·(first + stride·k)/period."""
        return round(2 * self.length * self._stride)

    @property
    def by_matrix(self) -> bool:
        awkward = not has_factors_up_to(self.period, 11)
        return self.size <= (1024 if awkward else 256)

    def angles(self, dtype: DTypeLike, xp: ModuleType = jnp) -> Array:
        return (self._first + self._stride * xp.arange(self.size, dtype=dtype)) * (2 * np.pi / self.period)

    @functools.lru_cache(maxsize=32)  # noqa: B019
    def matrix(self, derivative: Laplacian | None = None) -> np.ndarray:
        """Give the modes as columns: at the samples, or their derivatives at the midpoints -½ … size-½."""
        angles = (self._first + self._stride * np.arange(self.size)) * (2 * np.pi / self.period)
        scale = np.sqrt(np.where(angles == 0, 1, 2) / self.length)
        shift = 0 if self.dirichlet[0] else np.pi / 2
        if derivative is None:
            return scale * np.sin(np.outer(np.arange(self.size) + self.gap, angles) + shift)
        phases = np.outer(np.arange(self.size + 1) - 0.5 + self.gap, angles) + shift
        return scale * discrete_wavenumber(angles, derivative) * np.cos(phases)

    def multiplier(self, values: np.ndarray) -> np.ndarray:
        """Give the matrix that multiplies each mode by its value."""
        return self.matrix() * values @ self.matrix().T

    def forward(self, x: Array, axis: int) -> Array:
        if self.by_matrix:
            return apply_matrix(table(self.matrix().T, real_dtype(x.dtype), namespace(x)), x, axis)
        return self.forward_fft(x, axis)

    def inverse(self, x: Array, axis: int) -> Array:
        if self.by_matrix:
            return apply_matrix(table(self.matrix(), real_dtype(x.dtype), namespace(x)), x, axis)
        return self.inverse_fft(x, axis)

    def _coefficients(self, dtype: DTypeLike, xp: ModuleType) -> Array:
        """Give c_k such that mode k is `c_k·exp(-iθ_k·i)` plus its conjugate."""
        angles = self.angles(real_dtype(dtype), xp)
        scale = xp.sqrt(xp.where(angles == 0, 1, 2) / self.length).astype(angles.dtype)
        return scale * xp.exp(-1j * self.gap * angles) * (0.5j if self.dirichlet[0] else 0.5)

    def forward_fft(self, x: Array, axis: int) -> Array:
        xp = namespace(x)
        x = xp.moveaxis(x, axis, -1)
        if all(self.dirichlet):
            # The FFT of the odd extension is -2i times the sine sum.
            zero = xp.zeros_like(x[..., :1])
            spectrum = fft_for(x).fft(xp.concatenate([zero, x, zero, -x[..., ::-1]], axis=-1))
            return xp.moveaxis(spectrum[..., 1 : self.size + 1] * (1j / (2 * self.length) ** 0.5), -1, axis)
        spectrum = fft_for(x).fft(x, n=self.period)
        mirrored = xp.roll(spectrum[..., ::-1], 1, axis=-1)
        modes = slice(self._first, self._first + self._stride * self.size, self._stride)
        c = along(self._coefficients(x.dtype, xp), x.ndim - 1, x.ndim)
        return xp.moveaxis(c * spectrum[..., modes] + c.conj() * mirrored[..., modes], -1, axis)

    def inverse_fft(self, x: Array, axis: int) -> Array:
        if all(self.dirichlet):
            return self.forward_fft(x, axis)
        xp = namespace(x)
        x = xp.moveaxis(x, axis, -1)
        c = along(self._coefficients(x.dtype, xp), x.ndim - 1, x.ndim)
        modes = (..., slice(self._first, self._first + self._stride * self.size, self._stride))
        direct, mirrored = (
            added(xp.zeros((*x.shape[:-1], self.period), c.dtype), modes, part * x) for part in (c, c.conj())
        )
        values = fft_for(x).fft(direct + xp.roll(mirrored[..., ::-1], 1, axis=-1))
        return xp.moveaxis(values[..., : self.size], -1, axis)

    def fold(self, index: Array) -> tuple[Array, Array]:
        """Give the sample, and the sign, that an index beyond the ends stands for, by reflection."""
        # One period of the reflections, counted in half cells from the low wall.
        gap = round(2 * self.gap)
        length = round(2 * self.length)
        xp = namespace(index)
        position = (2 * index + gap) % (4 * length)
        crossings = position // length
        rest = position - crossings * length
        sample = (xp.where(crossings & 1, length - rest, rest) - gap) >> 1
        flips = (crossings >> 1) * int(self.dirichlet[0]) + ((crossings + 1) >> 1) * int(self.dirichlet[1])
        on_wall = (sample < 0) | (sample >= self.size)
        return xp.clip(sample, 0, self.size - 1), xp.where(on_wall, 0, 1 - 2 * (flips & 1))
