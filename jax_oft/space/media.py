"""From the quantities that people measure to `m` and `kappa`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays import as_inexact, is_traced

LIGHT_SPEED = 299_792_458.0


def _checked(value: ArrayLike, name: str, zero_allowed: bool = False) -> Array:
    """`value`, which must be positive. Traced values that are not become NaN, which a solve reports."""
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


def from_speed(
    speed: ArrayLike,
    frequency: ArrayLike,
    *,
    attenuation: ArrayLike | None = None,
    quality: ArrayLike | None = None,
    reference: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """`m = (c₀/c)²` and `kappa = 2πf/c₀`, where c₀ is `reference`, by default the lowest speed.

    Give loss as `attenuation`, in nepers per unit length (1 Np is 8.686 dB), or as a `quality` factor Q.
    The field of a given g scales with c₀², so fix `reference` when you compare media. Several
    frequencies give several kappas, and with `attenuation` one m for each.

    >>> m, kappa = from_speed(jnp.array([1500.0, 3000.0]), 10.0)
    >>> m.tolist(), round(float(kappa), 4)
    ([1.0, 0.25], 0.0419)
    """
    if attenuation is not None and quality is not None:
        raise ValueError("Give the loss as attenuation or as quality, not both.")
    speed = _checked(speed, "speed")
    reference = jnp.min(speed) if reference is None else _checked(reference, "reference")
    kappa = 2 * np.pi * _checked(frequency, "frequency") / reference
    index = reference / speed
    if quality is not None:
        index = index * (1 + 0.5j / _checked(quality, "quality"))
    if attenuation is not None:
        attenuation = _checked(attenuation, "attenuation", zero_allowed=True)
        index = index + 1j * attenuation / kappa.reshape(
            kappa.shape + (1,) * max(index.ndim, attenuation.ndim)
        )
    return index**2, kappa


def from_index(index: ArrayLike, wavelength: ArrayLike) -> tuple[Array, Array]:
    """`m = n²` and `kappa = 2π/λ`, for the vacuum wavelength λ. Absorption is Im n > 0."""
    index = as_inexact(index, "index")
    _checked(index.real, "index value", zero_allowed=jnp.iscomplexobj(index))
    return index**2, 2 * np.pi / _checked(wavelength, "wavelength")


def medium_from(
    values: np.ndarray, quantity: str, reference: float | None
) -> tuple[np.ndarray, float | None]:
    """m from samples of "m", "index" or "speed", and the speed where m = 1 if that is known."""
    if quantity == "speed":
        m, unit = from_speed(values, 1.0, reference=reference)
        return np.asarray(m), 2 * np.pi / float(unit)
    if quantity not in ("m", "index"):
        raise ValueError(f'quantity must be "m", "index" or "speed", not {quantity!r}.')
    m = np.asarray(from_index(values, 1.0)[0]) if quantity == "index" else values
    if count := np.count_nonzero(~np.isfinite(m)):
        raise ValueError(f"The medium has {count} NaN or infinite values. Replace them.")
    return m, reference
