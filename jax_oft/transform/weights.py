"""Functions of the operator, as integrals of `exp(itA)`, and their quadrature weights."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.arguments import as_positive
from jax_oft.arrays.arithmetic import magnitude
from jax_oft.arrays.constants import is_traced

_MOST_STEPS = 10**7


class Power(eqx.Module):
    """A negative power of the operator, on the principal branch.

    With s = -exponent, it is `(-i)^s/Γ(s) ∫ t^(s-1)·exp(itA) dt`.

    Args:
        exponent: The power, with -1 ≤ exponent < 0.
    """

    exponent: float = eqx.field(static=True)

    def __init__(self, exponent: float) -> None:
        if is_traced(exponent) or not -1 <= exponent < 0:
            raise ValueError(f"exponent must be a plain number with -1 ≤ exponent < 0, not {exponent}.")
        self.exponent = -as_positive(-exponent, "exponent")


class InverseSqrt(Power):
    """`A^(-1/2)`: one of the paper's two passes."""

    def __init__(self) -> None:
        self.exponent = -0.5


class Kernel(eqx.Module):
    """The function `∫ function(t)·exp(itA) dt` of the operator, by the trapezoidal rule.

    Attributes:
        function: Maps an array of times to an array of the same shape.
    """

    function: Callable[[Array], ArrayLike]


def time_grid(dt0: float, dtf: float, t_final: float) -> np.ndarray:
    """Give the times `t_n = a(bⁿ - 1)`, whose steps grow from `dt0` to `dtf`, until they reach `t_final`.

    Equal steps are the limit of that formula.
    """
    growth = (dtf - dt0) / t_final
    rate = math.log1p(growth)
    count = math.log(dtf / dt0) / rate if growth > 1e-14 else t_final / dt0
    if count > _MOST_STEPS:
        raise ValueError(f"Quadrature would take {count:.1e} steps. Raise dt0 and dtf, or use Resolvent.")
    n = np.arange(math.ceil(count * (1 - 1e-12)) + 1)
    return dt0 * (np.expm1(rate * n) / growth if growth > 1e-14 else n)


@functools.lru_cache(maxsize=16)
def _gauss(count: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Give Gauss's nodes and weights on [0, 1] for the weight function x^power."""
    nodes, weights = scipy.special.roots_jacobi(count, 0, power)
    return (nodes + 1) / 2, weights / 2 ** (power + 1)


def power_weights(times: np.ndarray, s: float) -> np.ndarray:
    """Give the weights that integrate `(-i)^s/Γ(s)·t^(s-1)·exp(it)` against hat functions.

    At s = ½ these are the paper's Fresnel weights. Their closed forms cancel, and Gauss rules do not.
    """
    starts = times[:-1, None]
    steps = np.diff(times)[:, None]
    count = 16 + math.ceil(steps.max())
    x, w = (np.tile(part, (len(steps), 1)) for part in _gauss(count, 0.0))
    x[0], first = _gauss(count, s - 1)
    t = starts + steps * x
    density = w * steps * t ** (s - 1)
    density[0] = first * steps[0] ** s
    density = density * np.exp(1j * t - 0.5j * np.pi * s) / math.gamma(s)
    return np.append((density * (1 - x)).sum(1), 0) + np.append(0, (density * x).sum(1))


def kernel_weights(times: np.ndarray, kernel: Kernel) -> tuple[Array, Array]:
    """Give the trapezoidal weights, and the size of the kernel at the last time relative to its peak."""
    values = jnp.asarray(kernel.function(jnp.asarray(times)))
    if values.shape not in ((), times.shape):
        raise ValueError(f"A Kernel's function must give one value for each time, not shape {values.shape}.")
    values = jnp.broadcast_to(values * 1.0, times.shape)
    steps = np.diff(times)
    return values * (np.append(steps, 0) + np.append(0, steps)) / 2, magnitude(values[-1]) * (
        values[-1] != 0
    ) / magnitude(values)
