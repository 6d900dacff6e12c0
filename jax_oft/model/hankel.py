"""Hankel functions of the first kind, which JAX lacks, for arguments in the first quadrant."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.dtypes import is_double

# Power series serve below this modulus, and a polynomial in its ratio to z above.
_SWITCH = 4.0


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    if np.iscomplexobj(coefficients) and not jnp.iscomplexobj(x):
        return lax.complex(_horner(np.real(coefficients), x), _horner(np.imag(coefficients), x))
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1].tolist(), jnp.zeros_like(x))


@functools.cache
def _envelope(order: int, real: bool, degree: int) -> tuple[complex, np.ndarray]:
    """Give a centre c, and the polynomial in 2·(switch/z - c) that fits the slow factor √z·exp(-iz)·H(z)."""
    t = (1 - np.cos(np.linspace(0, np.pi, 400)[1:])) / 2
    # An analytic function's error peaks on the rim of the quarter disc, so the rim is enough.
    nodes, center = (t, 0.5) if real else (np.r_[t, -1j * t, np.exp(-0.5j * np.pi * t)], 0.4 - 0.4j)
    values = np.sqrt(_SWITCH / nodes) * scipy.special.hankel1e(order, _SWITCH / nodes)
    return center, np.polynomial.polynomial.polyfit(2 * (nodes - center), values, degree)


def _far(order: int, z: Array) -> Array:
    real = not jnp.iscomplexobj(z)
    center, coefficients = _envelope(order, real, (16 if real else 20) if is_double(z.dtype) else 7)
    phase = lax.complex(jnp.cos(z), jnp.sin(z)) if real else jnp.exp(1j * z)
    return _horner(coefficients, 2 * (_SWITCH / z - center)) * phase * lax.rsqrt(z)


def _near(order: int, z: Array) -> Array:
    k = np.arange(17 if is_double(z.dtype) else 11)
    terms = (-1.0) ** k / (scipy.special.factorial(k) * scipy.special.factorial(k + order))
    digammas = scipy.special.digamma(k + 1) + scipy.special.digamma(k + order + 1)
    half = z / 2
    j = half**order * _horner(terms, half**2)
    y = (2 * jnp.log(half) * j - half**order * _horner(terms * digammas, half**2) - order / half) / math.pi
    return j + 1j * y


def hankel(order: int, z: Array) -> Array:
    """Evaluate the Hankel function H⁽¹⁾ of order 0 or 1. For real z, its real part is Bessel's J."""
    if namespace(z) is jnp:
        return _compiled(order, z)
    if np.iscomplexobj(z):
        return scipy.special.hankel1(order, z)
    first, second = (scipy.special.j1, scipy.special.y1) if order else (scipy.special.j0, scipy.special.y0)
    return first(z) + 1j * second(z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _compiled(order: int, z: Array) -> Array:
    near = jnp.abs(z) < _SWITCH
    return jnp.where(near, _near(order, jnp.where(near, z, 1)), _far(order, jnp.where(near, _SWITCH, z)))


@_compiled.defjvp
def _hankel_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    (dz,) = tangents
    value = hankel(order, z)
    return value, (hankel(0, z) - value / z if order else -hankel(1, z)) * dz
