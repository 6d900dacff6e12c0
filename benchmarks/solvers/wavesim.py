"""wavesim's convergent Born series in single precision, on a periodic grid with a cubic ramp."""

import sys
from collections.abc import Callable
from unittest import mock

import numpy as np
import scipy.fft

from benchmarks.cases import KAPPA, Case
from benchmarks.discretise import ramped

ITERATIVE = True


def settings(case: Case) -> list[dict]:
    return [{"refinement": r, "wavelengths": w} for r in case.refinements for w in (4, 6, 8)]


def prepare(case: Case, refinement: float, wavelengths: float) -> Callable:
    # It imports CuPy even on a CPU.
    sys.modules.setdefault("cupy", mock.MagicMock(ndarray=type("ndarray", (), {})))
    from wavesim.engine import NumpyArray
    from wavesim.helmholtzdomain import Helmholtz
    from wavesim.iteration import preconditioned_richardson

    m, sources, crop = ramped(case, refinement, wavelengths, decay=8)
    # It takes three axes. A second core slows its FFTs down in 2D.
    shape = (1,) * (3 - m.ndim) + m.shape
    m3, sources3 = (
        m.reshape(shape).astype(np.complex64),
        (-(KAPPA**2) * sources).reshape(-1, *shape).astype(np.complex64),
    )

    def run(tolerance: float, steps: int = 10**6) -> np.ndarray:
        with scipy.fft.set_workers(-1 if m.ndim == 3 else 1):
            domain = Helmholtz(
                permittivity=NumpyArray(m3.copy()),
                pixel_size=case.spacing / refinement,
                wavelength=1.0,
                periodic=(True,) * 3,
            )
            # Its threshold is on the squared residual.
            options = {"threshold": tolerance**2, "max_iterations": steps}
            return np.stack(
                [
                    preconditioned_richardson(domain, NumpyArray(g), **options)[0].reshape(m.shape)
                    for g in sources3
                ]
            )[crop]

    run(1, steps=1)
    return lambda tolerance: lambda: run(tolerance)
