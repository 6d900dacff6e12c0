"""The coefficients with which nine points carry a wave at its true speed and amplitude in every direction.

With q = (κh)²m, a = 4sin²(ξx/2) and b = 4sin²(ξy/2), the stencil's symbol is `f - K`, where
`K = (1 + γ)·a + (1 - γ)·b - α·ab`. γ, α and f make it vanish on the circle |ξ|² = q. Then

    1/(q - |ξ|²) ≈ S²/(f - K) + D,

where S² is the slope of K across the circle, and D is a second stencil for what stays near a source.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import Numbers
from jax_oft.arrays.arithmetic import polynomials, reciprocal, squared
from jax_oft.arrays.constants import namespace, opaque

_DEGREE = 7
# D's couplings change little with q, and are taken at 5 points per wavelength.
_TYPICAL = 1.5


class Weights(NamedTuple):
    """The symbol `center - x·a - y·b + mixed·ab`."""

    center: Numbers
    x: Array | float
    y: Array | float
    mixed: Array | float


class Coefficients(NamedTuple):
    """D is `diagonal + share·local·share`, so that it couples nothing to a metal."""

    stencil: Weights
    scale: Array
    diagonal: Array
    local: Weights
    share: Array


def _differences(xi: list[np.ndarray], ratios: tuple[float, float]) -> list[np.ndarray]:
    return [4 * r * np.sin(x / np.sqrt(r) / 2) ** 2 for x, r in zip(xi, ratios, strict=True)]


def _least_squares(columns: list[np.ndarray], target: np.ndarray) -> np.ndarray:
    """Solve without conjugates, so that the answer is analytic in q."""
    matrix = np.stack(columns)
    return np.linalg.solve(matrix @ matrix.T, matrix @ target)


def _exact(q: complex, ratios: tuple[float, float]) -> list[complex]:
    """Give the four numbers that `coefficients` has polynomials for, and the couplings of D."""
    angles = (np.arange(8) + 0.5) * np.pi / 16

    def circle(radius_squared: complex) -> list[np.ndarray]:
        return _differences([np.sqrt(radius_squared) * f(angles) for f in (np.cos, np.sin)], ratios)

    a, b = circle(q)
    gamma, alpha, f = _least_squares([b - a, a * b, np.ones_like(a)], a + b)

    def symbol(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (1 + gamma) * a + (1 - gamma) * b - alpha * a * b

    slope = np.mean(symbol(*circle(q + 1e-4)) - symbol(*circle(q - 1e-4))) / 2e-4
    xi = [x.ravel() for x in np.meshgrid(*[(np.arange(12) + 0.5) / 12 * np.pi * r**0.5 for r in ratios])]
    a, b = _differences(xi, ratios)
    true = q - xi[0] ** 2 - xi[1] ** 2
    center = 1 / q - slope / f
    # Next to the circle the quotient below is 0/0, and D has no weight there.
    apart = np.abs(true) > 0.5
    missing = (1 - true * (slope / (f - symbol(a, b)) + center))[apart]
    local = _least_squares([(true * term)[apart] for term in (-a, -b, a * b)], missing)
    pade = 1 + q / 12
    return [
        (f * pade / q - 1) / q,
        (np.sqrt(slope) * pade - 1) / q,
        gamma / q,
        alpha,
        *local,
    ]


@functools.lru_cache(maxsize=16)
def _polynomials(ratios: tuple[float, float]) -> np.ndarray:
    """Fit the polynomials that give the scheme's coefficients.

    The fit is close on the real waves that a grid resolves, and loose on a ring of lossy and evanescent ones.
    """
    waves = 3.5 - 3.45 * np.cos(np.linspace(0, np.pi, 24))
    ring = 1.5 + 5.5 * np.exp(1j * np.linspace(0.6, 3.1, 8))
    nodes = np.r_[waves, ring]
    weights = np.r_[1 / (1 + (waves / 4) ** 8), np.full(len(ring), 1e-3)][:, None]
    system = np.hstack([np.vander(nodes / 4, _DEGREE + 1), [_exact(q, ratios)[:4] for q in nodes]]) * weights
    system = np.vstack([system.real, system.imag])
    return np.linalg.lstsq(system[:, : _DEGREE + 1], system[:, _DEGREE + 1 :])[0].T


def coefficients(q: Array, ratios: tuple[float, float]) -> Coefficients:
    """Give the coefficients of the compact scheme at each sample.

    `ratios` are h² over each axis's squared spacing, and multiply a and b.

    The polynomials correct Numerov's scheme. They fade out where |q| is too large for a wave, as in a metal,
    and sooner where a wave dies within a cell or two.
    """
    xp = namespace(q)
    share = opaque(1 / (1 + xp.minimum((squared(q - 3) + 8 * q.imag**2) / 64, 100) ** 6))
    t = opaque(q * share)
    f, s, gamma, alpha = polynomials(_polynomials(ratios).T, t / 4)
    # The pole at q = -12 cancels between S, f and D, but not in rounding.
    q = xp.where(squared(q + 12) < 0.04, q.real + 0.2j, q)
    pade = reciprocal(1 + q / 12)
    stencil = Weights(q * pade * (1 + t * f), 1 + t * gamma, 1 - t * gamma, alpha)
    local = Weights(0.0, *np.real(_exact(_TYPICAL, ratios)[4:]).tolist())
    # This is 1/q - S²/f, so a uniform source has its exact field at any q. A strong scatterer's
    # preconditioner is a small difference that rests on that.
    diagonal = (pade / 12 + share * (f - pade * s * (2 + t * s))) * reciprocal(1 + t * f)
    return Coefficients(stencil, pade * (1 + t * s), diagonal, local, share)
