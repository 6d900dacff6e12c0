"""How a medium's loss changes with the frequency."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import Numbers, all_positive, as_inexact
from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.constants import is_traced, namespace


class Absorption(eqx.Module):
    """A law by which the loss in a medium changes with the frequency, for use in `Loss`.

    Args:
        kappa: The wavenumber at which the medium's m is stated.
        power: Im m follows this power of κ, and the attenuation one power higher. A constant Q is 0, and a
            conductivity is -1.
        dispersion: Whether Re m changes as the Kramers–Kronig relation says it must. For a conductivity it
            does not change.

    Examples:
        >>> conductivity = Absorption(kappa=2.0, power=-1)
        >>> round(float(conductivity(np.array(4 + 1j), np.array(1.0)).imag), 2)
        2.0
    """

    kappa: Array
    power: Array
    # As 0 or 1, so that every law shares one compiled program.
    dispersion: Array

    def __init__(self, kappa: Numbers, power: Numbers = 0.0, dispersion: Numbers = True) -> None:
        self.kappa, self.power, self.dispersion = (
            as_inexact(x, name, real=True)
            for name, x in {"kappa": kappa, "power": power, "dispersion": dispersion}.items()
        )
        if self.kappa.ndim or self.power.ndim or self.dispersion.ndim:
            raise ValueError("Absorption takes one kappa, one power, and dispersion as True or False.")
        if not is_traced(self):
            all_positive(self.kappa, "kappa")
            if not abs(self.power) <= 1:
                raise ValueError(f"power must be from -1 (a conductivity) to 1 (viscosity), not {power}.")

    def __call__(self, m: Array, kappa: Array) -> Array:
        """Give m at these wavenumbers, which broadcast to it."""
        xp = namespace(self, m, kappa)
        logarithm = xp.log(kappa / self.kappa)
        half = self.power * logarithm / 2
        angle = self.power * (np.pi / 2)
        # cot(angle)·(1 - (κ/κ₀)^power), in a form that holds at the power 0.
        change = -2 / np.pi * logarithm * xp.exp(half) * sinc(1j * half) * xp.cos(angle) / sinc(angle)
        factor = self.dispersion * change + 1j * xp.exp(2 * half)
        return xp.real(m) + xp.imag(m) * factor.astype(xp.result_type(m, kappa, np.complex64))
