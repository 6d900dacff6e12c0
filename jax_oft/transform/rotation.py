"""One time step of a mode, which every method is built from."""

from jax import lax
from jaxtyping import Array


def rotation(b: Array, dt: Array | float) -> Array:
    """Give the paper's 2×2 rotation as one complex number: a Crank–Nicolson step of `u' = i·b·u`."""
    x = b.real * (dt / 2)
    y = b.imag * (dt / 2)
    # (1 + i·dt·b/2)/(1 - i·dt·b/2), by real arithmetic, which is several times faster.
    scale = 2 / ((1 + y) ** 2 + x**2)
    return lax.complex((1 + y) * scale - 1, x * scale)
