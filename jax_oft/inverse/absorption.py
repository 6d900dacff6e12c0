"""How a medium's loss changes with the frequency."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import Numbers, all_positive, as_inexact
from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.constants import is_traced, namespace


class Absorption(eqx.Module):
    """For `Loss`: the medium's m is that at the wavenumber `kappa`, and Im m follows this power of κ.

    A `power` of 0 is a constant Q, and -1 a conductivity. The attenuation goes as one power higher. With
    `dispersion`, Re m changes as the Kramers–Kronig relation says it must, which for -1 is not at all.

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
        """m at these wavenumbers, which broadcast to it."""
        xp = namespace(self, m, kappa)
        logarithm = xp.log(kappa / self.kappa)
        half, angle = self.power * logarithm / 2, self.power * (np.pi / 2)
        # cot(angle)·(1 - (κ/κ₀)^power), in a form that holds at the power 0.
        change = -2 / np.pi * logarithm * xp.exp(half) * sinc(1j * half) * xp.cos(angle) / sinc(angle)
        factor = self.dispersion * change + 1j * xp.exp(2 * half)
        return xp.real(m) + xp.imag(m) * factor.astype(xp.result_type(m, kappa, np.complex64))
