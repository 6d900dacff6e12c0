"""The windowed sinc, by which values between the samples are read, and points are spread onto them."""

import math

import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import sinc
from jax_oft.arrays.constants import namespace

# With this half-width it is accurate to about 1e-7 down to 4 points per wavelength.
HALF_WIDTH = 10
_WINDOW = 15.0


def windowed_sinc(distance: Array) -> Array:
    """Give the weight of a sample at this distance in cells, which is at most `HALF_WIDTH`."""
    xp = namespace(distance)
    # The square root has its zero just outside the stencil, which keeps its derivative finite. Ending the
    # window in a double zero keeps two derivatives of the weights continuous as a point crosses a sample.
    window = xp.exp(_WINDOW * (xp.sqrt(1 - (distance / (HALF_WIDTH + 0.05)) ** 2) - 1))
    edge = math.exp(_WINDOW * (math.sqrt(1 - (HALF_WIDTH / (HALF_WIDTH + 0.05)) ** 2) - 1))
    return sinc(np.pi * distance) * ((window - edge) ** 2 / (window * (1 - edge) ** 2))
