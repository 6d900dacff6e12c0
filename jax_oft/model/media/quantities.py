"""From the quantities that people measure to `m` and `kappa`."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.arguments import as_inexact
from jax_oft.arrays.constants import is_traced
from jax_oft.model.media.units import HERTZ, LENGTHS, NEPERS

LIGHT_SPEED = 299_792_458.0
# Any faster wave is electromagnetic.
FASTEST_SOUND = LIGHT_SPEED / 100


def _checked(value: ArrayLike, name: str, zero_allowed: bool = False) -> Array:
    """Give `value`, which must be positive. Traced values that are not become NaN, which a solve reports."""
    array = as_inexact(value, name, real=True)
    if is_traced(array):
        return jnp.where(array >= 0 if zero_allowed else array > 0, array, jnp.nan)
    values = np.asarray(array)
    faults = {"NaN or infinite": ~np.isfinite(values), "negative": values < 0}
    if not zero_allowed:
        faults["zero"] = values == 0
    for fault, mask in faults.items():
        if mask.any() and values.size == 1:
            raise ValueError(f"{name} is {fault}, but it must be positive and finite.")
        if mask.any():
            share = f"{100 * mask.mean():.0f}%" if mask.mean() >= 0.01 else f"{mask.sum()}"
            first = tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))
            raise ValueError(
                f"{share} of the {name}s are {fault} (the first at index {first}), which no solver can "
                "take. Fill those samples with a physical value, or crop them away."
            )
    return array


def _by_frequency(loss: Array, name: str, speed: Array, frequencies: tuple[int, ...]) -> tuple[Array, int]:
    """Give `loss` with any frequency axis in front of those of space, and the number of the latter."""
    leads = len(frequencies) == 1 and loss.shape[:1] == frequencies and loss.size > 1
    if leads and ((loss.shape == speed.shape and loss.ndim == 1) or (speed.ndim == 0 and loss.ndim > 1)):
        raise ValueError(
            f"The first axis of {name}, of shape {loss.shape}, could be frequency or space. Give speed the "
            f"grid's shape, and {name} one more axis in front: of length {frequencies[0]}, or 1 if it is "
            "the same at all."
        )
    if leads and loss.ndim == 1:
        return loss.reshape(-1, *[1] * speed.ndim), speed.ndim
    has_axis = bool(frequencies) and speed.ndim > 0 and loss.ndim == speed.ndim + 1
    return loss, max(speed.ndim, loss.ndim - has_axis)


def from_speed(
    speed: ArrayLike,
    frequency: ArrayLike,
    *,
    attenuation: ArrayLike | None = None,
    quality: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    power_law: tuple[ArrayLike, ArrayLike] | None = None,
) -> tuple[Array, Array]:
    """Convert a wave speed and a frequency to the terms of the equation.

    Args:
        speed: The wave speed c.
        frequency: The frequency f, or a vector of F frequencies.
        attenuation: The loss in nepers per unit of length, where 1 Np is 8.686 dB. With F frequencies it may
            have the shape (F,) or (F, *speed.shape).
        quality: The loss as a quality factor Q, in the same shapes.
        reference: The speed c₀ where m = 1, by default the lowest. The field of a given g scales with c₀², so
            fix it when you compare media.
        power_law: The pair (α, y) of an attenuation of α dB/(cm·MHzʸ), for speeds in m/s and frequencies in
            Hz.

    Returns:
        `m = (c₀/c)²` and `kappa = 2πf/c₀`. Where the loss differs by frequency, m has that axis first.

    Examples:
        >>> m, kappa = from_speed(jnp.array([1500.0, 3000.0]), 10.0)
        >>> m.tolist(), round(float(kappa), 4)
        ([1.0, 0.25], 0.0419)
    """
    if sum(loss is not None for loss in (attenuation, quality, power_law)) > 1:
        raise ValueError("Give the loss as attenuation, as quality or as power_law, not both.")
    speed = _checked(speed, "speed")
    frequency = _checked(frequency, "frequency")
    reference = jnp.min(speed) if reference is None else _checked(reference, "reference")
    kappa = 2 * np.pi * frequency / reference
    index = reference / speed

    def in_front(x: Array, ndim: int) -> Array:
        return x.reshape(x.shape + (1,) * ndim)

    if quality is not None:
        index = index * (
            1 + 0.5j / _by_frequency(_checked(quality, "quality"), "quality", speed, kappa.shape)[0]
        )
    if attenuation is not None:
        loss = _checked(attenuation, "attenuation", zero_allowed=True)
        loss, ndim = _by_frequency(loss, "attenuation", speed, kappa.shape)
        index = index + 1j * loss / in_front(kappa, ndim)
    if power_law is not None:
        alpha, power = (_checked(x, "power_law value", zero_allowed=True) for x in power_law)
        ndim = max(speed.ndim, alpha.ndim, power.ndim)
        nepers = alpha * (NEPERS["db"] / LENGTHS["cm"]) * in_front(frequency / HERTZ["mhz"], ndim) ** power
        index = index + 1j * nepers / in_front(kappa, ndim)
    return index**2, kappa


def from_index(index: ArrayLike, wavelength: ArrayLike) -> tuple[Array, Array]:
    """Convert a refractive index and a wavelength to the terms of the equation.

    Args:
        index: The refractive index n. Absorption is Im n > 0.
        wavelength: The wavelength λ in vacuum, or a vector of them.

    Returns:
        `m = n²` and `kappa = 2π/λ`.
    """
    index = as_inexact(index, "index")
    _checked(index.real, "index value", zero_allowed=jnp.iscomplexobj(index))
    return index**2, 2 * np.pi / _checked(wavelength, "wavelength")


def medium_from(
    values: np.ndarray, quantity: str, reference: float | None
) -> tuple[np.ndarray, float | None]:
    """Give m from samples of "m", "index" or "speed", and the speed where m = 1 if that is known."""
    if quantity == "speed":
        m, unit = from_speed(values, 1.0, reference=reference)
        return np.asarray(m), 2 * np.pi / float(unit)
    if quantity not in ("m", "index"):
        raise ValueError(f'quantity must be "m", "index" or "speed", not {quantity!r}.')
    m = np.asarray(from_index(values, 1.0)[0]) if quantity == "index" else values
    if count := np.count_nonzero(~np.isfinite(m)):
        raise ValueError(f"The medium has {count} missing (NaN) or infinite values. Replace them.")
    return m, reference


def as_polarisation(name: str) -> str:
    if str(name).lower() not in ("tm", "te"):
        raise ValueError(f'polarisation must be "tm" or "te", not {name!r}.')
    return str(name).lower()
