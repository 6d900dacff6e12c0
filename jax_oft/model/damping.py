"""Treat a complex κ as a real one.

The equation times (κ/|κ|)² has |κ| in the place of κ, and m and g times that factor.
"""

from jaxtyping import Array

from jax_oft.arrays.arithmetic import as_complex, squared
from jax_oft.arrays.constants import namespace


def is_wavenumber(kappa: Array) -> Array:
    return namespace(kappa).isfinite(kappa) & (kappa.real >= 0) & (kappa.imag >= 0) & (kappa != 0)


def is_damped(kappa: Array) -> bool:
    return kappa.dtype.kind == "c"


def damping_factor(kappa: Array) -> Array:
    size = squared(kappa)
    return as_complex((kappa.real**2 - kappa.imag**2) / size, 2 * kappa.real * kappa.imag / size)


def real_wave(kappa: Array, m: Array) -> tuple[Array, Array]:
    """Give the real κ, and the m that goes with it.

    Both have the frequencies along a first axis, if m has one.
    """
    if not is_damped(kappa):
        return kappa, m
    factor = damping_factor(kappa).reshape(kappa.shape + (1,) * (m.ndim - kappa.ndim))
    return namespace(kappa).abs(kappa), m * factor
