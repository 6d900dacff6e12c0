"""The benchmark problems, as functions of position, so that each solver can sample them as it needs.

Lengths are in wavelengths of the medium m = 1, so κ = 2π. Only NumPy and SciPy are used here.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.special

KAPPA = 2 * np.pi
Axes = list[np.ndarray]


@dataclasses.dataclass(frozen=True)
class Case:
    """Errors are measured on the base grid, whose first sample is at 0. Sources are Gaussians."""

    shape: tuple[int, ...]
    spacing: float
    medium: Callable[[Axes], np.ndarray]
    centers: np.ndarray
    width: float
    target: float = 1e-3
    # Whether m = 1 outside the grid. Otherwise its edge values continue.
    compact: bool = True
    gradient: bool = False
    # The finer grids that a spectral solver may try.
    refinements: tuple[float, ...] = (1, 2)
    # Likewise for the compact stencil, and the cells of its layer.
    stencil_refinements: tuple[float, ...] = (1, 1.5, 2, 2.5, 3)
    stencil_layer: int = 12

    def axes(self, refinement: float = 1) -> Axes:
        counts = [int(np.ceil((n - 1) * refinement - 1e-9)) + 1 for n in self.shape]
        return [np.arange(n) * self.spacing / refinement for n in counts]

    def sources(self, axes: Axes) -> np.ndarray:
        def gaussian(center: np.ndarray) -> np.ndarray:
            lines = [np.exp(-(((x - c) / self.width) ** 2) / 2) for x, c in zip(axes, center, strict=True)]
            return functools.reduce(np.multiply.outer, lines)

        return np.stack([gaussian(center) for center in self.centers])

    @property
    def receivers(self) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the base grid, along a line opposite the sources."""
        columns = np.arange(4, self.shape[1] - 4, 2)
        return np.full(len(columns), self.shape[0] - 8), columns


def _random(size: float, ndim: int) -> Callable[[Axes], np.ndarray]:
    """Index 1 + δ, with δ of deviation 0.015 and wavelengths down to 2, fading out over the last 3."""
    count = int(size / 2)
    modes = np.arange(-count, count + 1) / size
    rng = np.random.default_rng(0)
    spectrum = rng.normal(size=(len(modes),) * ndim) * np.exp(2j * np.pi * rng.random((len(modes),) * ndim))
    spectrum *= np.exp(-functools.reduce(np.add.outer, [(modes / 0.25) ** 2] * ndim))
    spectrum *= 0.015 * np.sqrt(2) / np.linalg.norm(spectrum)

    def medium(axes: Axes) -> np.ndarray:
        delta = spectrum
        for x in axes:
            fade = (1 + scipy.special.erf(2 * (np.minimum(x, size - x) - 2))) / 2
            delta = np.tensordot(delta, np.exp(2j * np.pi * np.outer(modes, x)) * fade, (0, 0))
        return (1 + delta.real) ** 2

    return medium


def _lens(axes: Axes) -> np.ndarray:
    radius = np.hypot(axes[0][:, None] - 13, axes[1] - 12)
    return (1 + 0.25 * scipy.special.erfc(radius - 7) / 2) ** 2


DISC = {"center": np.array([2.5, 2.0]), "radius": 1.0, "m": 3.0}


def _disc(axes: Axes) -> np.ndarray:
    """The sharp disc, band-limited to the grid, which is the best that any of the solvers can be given."""
    h = axes[0][1] - axes[0][0]
    xi = [2 * np.pi * np.fft.fftfreq(2 * len(x), h) for x in axes]
    r = np.maximum(np.hypot(xi[0][:, None], xi[1]), 1e-9) * DISC["radius"]
    phase = np.add.outer(*[k * (x[0] - c) for k, x, c in zip(xi, axes, DISC["center"], strict=True)])
    transform = 2 * np.pi * DISC["radius"] ** 2 * scipy.special.j1(r) / r * np.exp(1j * phase)
    return 1 + (DISC["m"] - 1) * np.fft.ifft2(transform).real[: len(axes[0]), : len(axes[1])] / h**2


def marmousi_speed(smooth: bool = False) -> np.ndarray:
    """Speeds in m/s, 20 m apart, with depth as the last axis (Martin, Wiley and Marfurt, 2006)."""
    if not os.environ.get("JAX_OFT_DATA"):
        raise FileNotFoundError("JAX_OFT_DATA is not set, so Marmousi2 is not at hand")
    name = f"marmousi_vp{'_smooth' * smooth}_20m_176x851.bin"
    return (
        np.fromfile(Path(os.environ["JAX_OFT_DATA"], "marmousi2", name), "<f4")
        .reshape(851, 176)
        .astype(float)
    )


_MARMOUSI_SPACING = 40 * 6 / 1500


def _marmousi(axes: Axes) -> np.ndarray:
    """The band-limited function through every second sample, at 6 Hz. Water has m = 1."""
    m = (1500 / marmousi_speed()[::2, ::2]) ** 2
    for x in axes:
        n = len(m)
        phases = np.outer(np.arange(n), np.clip(x / _MARMOUSI_SPACING, 0, n - 1)) * (np.pi / (n - 1))
        m = np.tensordot(
            scipy.fft.idct(m, 1, axis=0), np.cos(phases) * np.r_[1, [2] * (n - 2), 1][:, None], (0, 0)
        )
    return m


def weak(n: int = 168, ndim: int = 2) -> Case:
    spacing = 40 / 168
    center = np.array([[0.2, 0.45, 0.55][:ndim]]) * n * spacing
    return Case((n,) * ndim, spacing, _random((n - 1) * spacing, ndim), center, 0.33)


def _shots(count: int) -> Case:
    x = np.linspace(0, 425 * _MARMOUSI_SPACING, count + 2)[1:-1]
    return Case(
        (426, 88),
        _MARMOUSI_SPACING,
        _marmousi,
        np.c_[x, np.full(count, 1.0)],
        0.22,
        1e-2,
        compact=False,
        refinements=(1.125, 1.25, 1.5),
        stencil_refinements=(1, 1.125, 1.25, 1.5, 2),
    )


CASES: dict[str, Callable[[], Case]] = {
    "weak": weak,
    "lens": lambda: Case((120, 120), 0.2, _lens, np.array([[2.0, 11.0]]), 0.33),
    "disc": lambda: Case((48, 48), 1 / 12, _disc, np.array([[0.7, 1.8]]), 0.12, refinements=(1, 1.5, 2, 3)),
    "marmousi": lambda: _shots(1),
    "marmousi64": lambda: _shots(64),
    "weak_x3": lambda: weak(291),
    "weak_x10": lambda: weak(532),
    "weak3d": lambda: weak(96, 3),
    "gradient": lambda: dataclasses.replace(
        weak(), centers=np.c_[np.full(16, 2.0), np.linspace(4, 36, 16)], gradient=True, refinements=(1,)
    ),
}
