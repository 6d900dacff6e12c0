"""A wave along one axis of the grid."""

from typing import NamedTuple

from jaxtyping import Array

from jax_oft.arrays.constants import namespace
from jax_oft.transform.dst import Laplacian


def on_a_line(laplacian: Laplacian) -> Laplacian:
    """Give the Laplacian that is used in 1D.

    The compact stencil has no form in 1D, and stands for the spectral Laplacian.
    """
    return "fd2" if laplacian == "fd2" else "spectral"


class Wave(NamedTuple):
    """`exp(i·phase·j)` at the sample j, which carries power, or decays, towards higher j."""

    phase: Array
    # Im(conj(v)·dv/dj) is the real part of this for |v| = 1. It is the phase, but for the grid's dispersion.
    flux: Array
    # That of the wavenumber along the axis, times the spacing.
    square: Array

    @classmethod
    def of(cls, square: Array, laplacian: Laplacian) -> "Wave":
        xp = namespace(square)
        # The root's cut is turned away from the negative axis, which rounding may cross.
        root = (1 + 1j) / 2**0.5 * xp.sqrt(-1j * square)
        if laplacian != "fd2":
            return cls(root, root, square)
        flux = root * xp.sqrt(1 - square / 4 + 0j)
        return cls(-1j * xp.log(1 - square / 2 + 1j * flux), flux, square)
