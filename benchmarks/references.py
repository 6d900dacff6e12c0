"""Converged answers to the cases, by NumPy and SciPy alone. Each comes with an estimate of its own error."""

import dataclasses
import functools

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.sparse.linalg
from scipy import special

from benchmarks.cases import CASES, DISC, KAPPA, Case
from benchmarks.discretise import Compact, ramped
from benchmarks.measure import relative


def _spectral(case: Case, refinement: int, wavelengths: float) -> np.ndarray:
    """Fourier collocation inside a thick ramp, by BiCGStab with a shifted Laplacian."""
    m, sources, crop = ramped(case, refinement, wavelengths, decay=12)
    squares = [(np.fft.fftfreq(n, case.spacing / refinement)) ** 2 for n in m.shape]
    shift = (m.real.max() + m.real.min()) / 2 + 1j * max(0.1, np.ptp(m.real) / 2)
    inverse = 1 / (shift - functools.reduce(np.add.outer, squares))

    def precondition(z: np.ndarray) -> np.ndarray:
        return scipy.fft.ifftn(inverse * scipy.fft.fftn(z.reshape(m.shape), workers=-1), workers=-1)

    def solve(g: np.ndarray) -> np.ndarray:
        operator = scipy.sparse.linalg.LinearOperator(
            (m.size,) * 2, lambda z: z + ((m - shift) * precondition(z)).ravel(), dtype=complex
        )
        z, failed = scipy.sparse.linalg.bicgstab(operator, g.ravel() + 0j, rtol=1e-6)
        assert not failed
        return precondition(z)[crop][(slice(None, None, refinement),) * m.ndim]

    fields = np.stack([solve(g) for g in sources])
    if not case.gradient:
        return fields
    gradient = 0
    for v in fields:
        g = np.zeros(m.shape, complex)
        g[crop][::refinement, ::refinement][case.receivers] = v[case.receivers].conj() * refinement**2
        gradient -= 2 * (solve(g) * v).real
    return gradient[None]


def _series(case: Case, orders: int) -> np.ndarray:
    """The Gaussian's own field, plus the disc's response by Graf's addition theorem."""
    z = np.add.outer(case.axes()[0], 1j * case.axes()[1])
    center, source = complex(*DISC["center"]), complex(*case.centers[0])
    s = np.linspace(1e-9, 12 * case.width, 4000 * orders)
    density = np.exp(-((s / case.width) ** 2) / 2) * s
    inner, outer = (
        scipy.integrate.cumulative_trapezoid(f(0, KAPPA * s) * density, s, initial=0)
        for f in (special.jv, special.hankel1)
    )
    r, scale = np.abs(z - source), -0.5j * np.pi * KAPPA**2
    direct = special.hankel1(0, KAPPA * r) * np.interp(r, s, inner) + special.j0(KAPPA * r) * (
        outer[-1] - np.interp(r, s, outer)
    )

    n, x, index = np.arange(-orders, orders + 1)[:, None, None], KAPPA * DISC["radius"], np.sqrt(DISC["m"])
    incoming = (
        inner[-1]
        * special.hankel1(n, KAPPA * abs(source - center))
        * np.exp(1j * n * (np.angle(z - center) - np.angle(source - center)))
    )
    value, slope = special.jv(n, index * x), index * special.jvp(n, index * x)
    reflected = (slope * special.jv(n, x) - value * special.jvp(n, x)) / (
        value * special.h1vp(n, x) - slope * special.hankel1(n, x)
    )
    transmitted = (special.jv(n, x) + reflected * special.hankel1(n, x)) / value
    rho = KAPPA * np.abs(z - center)
    inside = (incoming * transmitted * special.jv(n, index * np.minimum(rho, x))).sum(0)
    outside = direct + (incoming * reflected * special.hankel1(n, np.maximum(rho, x))).sum(0)
    return scale * np.where(rho < x, inside, outside)[None]


@functools.cache
def _marmousi(refinement: int) -> np.ndarray:
    """Sparse LU for the single source and the 64 together."""
    case = CASES["marmousi"]()
    scheme = Compact(case, refinement, cells=20 * refinement, decay=25 * refinement)
    factors = scipy.sparse.linalg.splu(
        scheme.matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    centers = np.vstack([case.centers, CASES["marmousi64"]().centers])
    sides = (
        scheme.right_hand_sides(dataclasses.replace(case, centers=part)) for part in np.split(centers, 13)
    )
    return np.concatenate(
        [scheme.fields(factors.solve(b))[:, ::refinement, ::refinement].copy() for b in sides]
    )


def reference(name: str) -> tuple[np.ndarray, float]:
    """The answer on the base grid, and its distance from a less exact one."""
    case = CASES[name]()
    if name.startswith("marmousi"):
        rough, fine = (
            _marmousi(refinement)[slice(1) if name == "marmousi" else slice(1, None)] for refinement in (3, 4)
        )
        best, lesser = fine + (fine - rough) / ((4 / 3) ** 4 - 1), fine
    elif name == "disc":
        best, lesser = _series(case, 45), _series(case, 35)
    else:
        # A gradient of point values belongs to its grid, which the other cases show to be fine enough.
        refinement = 2 if name in ("weak", "lens") else 1
        best, lesser = _spectral(case, refinement, 10), _spectral(case, 1, 8)
    return best, relative(lesser, best)
