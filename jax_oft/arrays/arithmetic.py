"""Norms, sums and quotients that are safe from overflow and from division by zero."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.constants import namespace, opaque
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import is_double


def squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def magnitude(x: Array) -> Array:
    """Give the size of the largest entry (1 if all are 0), to divide by before squaring."""
    x = lax.stop_gradient(x)
    peak = jnp.max(jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)))
    return jnp.where(peak == 0, 1, peak)


def divide(x: Array, real: Array) -> Array:
    """Give `x / real` by parts, which is cheaper than complex division and has its full range."""
    return as_complex(x.real / real, x.imag / real) if jnp.iscomplexobj(x) else x / real


def reciprocal(x: Array) -> Array:
    return _reciprocal(x) if namespace(x) is jnp else 1 / x


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    """Invert x by parts, which is cheaper than complex division.

    Its derivative by parts would be slow to compile.
    """
    return divide(x.conj(), squared(x))


_reciprocal.defjvps(lambda change, y, _: -y * y * change)


def inverse_root(x: Array) -> Array:
    """Give 1/√x for complex x well away from the negative axis.

    XLA's own root takes a dozen kernels.
    """
    return _inverse_root(x) if namespace(x) is jnp else x**-0.5


@jax.custom_jvp
def _inverse_root(x: Array) -> Array:
    size = jnp.sqrt(squared(x))
    return (x.conj() + size) * (lax.rsqrt(2 * (size + x.real)) / size)


_inverse_root.defjvps(lambda change, y, _: -0.5 * y * y * y * change)


def polynomials(terms: np.ndarray, x: Array) -> Array:
    """Evaluate a polynomial for each column of the terms, along a new first axis.

    The terms start at the highest power.
    """
    return _polynomials(x, terms) if namespace(x) is jnp else _horner(x, terms)


def _horner(x: Array, terms: np.ndarray) -> Array:
    rows = terms.astype(x.real.dtype).reshape(*terms.shape, *[1] * x.ndim)
    return opaque(functools.reduce(lambda total, row: total * x + row, rows[1:], rows[0] + 0 * x))


def _polynomials(x: Array, terms: np.ndarray) -> Array:
    """Evaluate several polynomials at x.

    The derivative is a polynomial too, where the chain rule would store every partial sum.
    """
    values = jax.custom_jvp(lambda x: _horner(x, terms))
    slopes = terms[:-1] * np.arange(len(terms) - 1, 0, -1)[:, None]
    values.defjvps(lambda change, _, x: _horner(x, slopes) * change)
    return values(x)


def norm(x: Array) -> Array:
    """Give the 2-norm of all entries, safe from overflow and underflow. It has no derivative."""
    scale = magnitude(x)
    return scale * jnp.sqrt(jnp.sum(squared(divide(lax.stop_gradient(x), scale))))


def _summed(parts: list[Array], axis: int) -> list[Array]:
    zeros = [jnp.zeros((), part.dtype) for part in parts]
    return lax.reduce(parts, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (axis,))


def sums(*terms: Array) -> list[Array]:
    """Give the sum of each complex array, in one pass. On a CPU, `jnp.sum` stores each product first."""
    parts = [part.reshape(-1, part.shape[-1]) for term in terms for part in (term.real, term.imag)]
    parts = _summed(_summed(parts, 1), 0)
    return [lax.complex(*parts[i : i + 2]) for i in range(0, len(parts), 2)]


def is_finite(x: Array, leading: int = 0) -> Array:
    """Tell whether x is finite, for each index of the leading axes.

    0·x is NaN unless x is finite, and a sum is faster than a test.
    """
    x = stop_gradient(x)
    parts = [0 * x.real, 0 * x.imag]
    if namespace(x) is jnp and jnp.iscomplexobj(x) and x.ndim > leading + 1:
        parts = _summed(parts, x.ndim - 1)
    return namespace(x).sum(parts[0] + parts[1], tuple(range(leading, parts[0].ndim))) == 0


def greatest(x: Array) -> Array:
    """Give the maximum, or NaN if there is one. On a CPU, XLA's own drops a NaN from a large array."""
    return jnp.where(jnp.isnan(x).any(), jnp.nan, jnp.max(x))


def ratio(numerator: Array | np.ndarray | float, denominator: Array | np.ndarray) -> Array:
    """Give the quotient, with 0 where the denominator is 0."""
    xp = namespace(numerator, denominator)
    zero = denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


def sinc(x: Array) -> Array:
    """Give sin(x)/x. The series keeps the derivatives accurate next to 0, where `jnp.sinc`'s cancel."""
    xp = namespace(x)
    small = xp.abs(x) < 0.2
    s = xp.where(small, x, 0) ** 2
    series = 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110))))
    safe = xp.where(small, 1, x)
    return xp.where(small, series, xp.sin(safe) / safe)


def as_complex(real: Array, imaginary: Array) -> Array:
    return lax.complex(real, imaginary) if namespace(real, imaginary) is jnp else real + 1j * imaginary


def cos_and_sin(x: Array) -> tuple[Array, Array]:
    """Give the cosine and the sine of real x.

    In single precision they are polynomials, which run far faster on a CPU than XLA's own.
    """
    if is_double(x.dtype):
        return jnp.cos(x), jnp.sin(x)
    turns = x * (0.5 / np.pi)
    turns -= lax.round(lax.stop_gradient(turns), lax.RoundingMethod.TO_NEAREST_EVEN)
    square = turns * turns

    def series(first: int) -> Array:
        """Taylor's series is within rounding on half a turn after these terms."""
        terms = [(-1) ** n * (2 * np.pi) ** (2 * n + first) / math.factorial(2 * n + first) for n in range(9)]
        return functools.reduce(lambda total, term: total * square + term, terms[-2::-1], terms[-1])

    return series(0), turns * series(1)
