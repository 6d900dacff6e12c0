"""The layers whose waves are most nearly in phase with the data: first by rays, and then by their modes."""

from collections.abc import Sequence

import numpy as np
import scipy

from jax_oft.arrays.batching import spread_evenly
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.threads import SINGLE_BLAS
from jax_oft.inverse.experiment import Experiment, source_positions
from jax_oft.model.boundaries import PML, Side
from jax_oft.model.domain import domain_of
from jax_oft.model.grid import Grid
from jax_oft.model.interpolation import columns
from jax_oft.model.layers import stretch, stretched_laplacian
from jax_oft.recordings.starts.arrivals import Layers

# At most this many sources take part.
_SOURCES = 8
# The gradients that rays try, as the change of the speed over the longest offset, relative to the speed.
_SLOPES = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 9.0)
# The modes have this many points per wavelength, and this many in all at most.
_POINTS = 5
_MOST_POINTS = 100


class _Scan:
    """`omega` is 2π times the experiment's frequencies, plus i times the rate of its traces' damping."""

    def __init__(self, experiment: Experiment, omega: np.ndarray, depths: np.ndarray) -> None:
        self.omega = omega
        self.depths = depths
        shots = spread_evenly(experiment.data.shape[1], _SOURCES)
        data = np.asarray(experiment.data)[:, shots] * (np.asarray(experiment.weights)[:, shots] > 0)
        shot, receiver = np.nonzero(data.any(0))
        self.sources = source_positions(experiment)[shots[shot]]
        self.receivers = np.asarray(experiment.receivers)[receiver]
        data = data[:, shot, receiver]
        self.offsets = np.linalg.norm(self.sources - self.receivers, axis=1)
        # Spreading and loss are not known, so all but the weakest data count alike.
        self.data = data / np.maximum(np.abs(data), np.median(np.abs(data), 1, keepdims=True))
        self.by_shot = np.eye(len(shots))[shot]
        self.depth = float(np.mean([self.sources[:, -1], self.receivers[:, -1]]))

    def coherence(self, phases: np.ndarray) -> float:
        """Give the coherence, from 0 to 1, whatever the phase of each source."""
        return float(np.abs(self.data * np.exp(-1j * phases) @ self.by_shot).sum() / np.abs(self.data).sum())

    def layers(self, slowness: float, slope: float) -> Layers:
        return Layers(1 / slowness, self.depth, slope / (slowness * self.offsets.max()))

    def by_rays(self, slowest: float) -> tuple[float, float]:
        """Find the slowness and the slope whose rays agree best with the data.

        From one slowness to the next, the farthest wave turns by a radian.
        """
        step = 1 / (np.real(self.omega).max() * self.offsets.max())
        paths = {slope: self.layers(1.0, slope).times(self.sources, self.receivers) for slope in _SLOPES}
        return max(
            ((float(x), slope) for x in np.arange(step, 1 / slowest + step, step) for slope in _SLOPES),
            key=lambda x: self.coherence(np.outer(np.real(self.omega), x[0] * paths[x[1]])),
        )

    def phases(self, layers: Layers, top: Side, spacing: float) -> np.ndarray:
        """Give the phases of the field, as a sum over the modes that run along the layers."""
        depths = np.arange(self.depths[0] + spacing * top.gap, self.depths[1] + spacing, spacing)
        grid = Grid((1, len(depths)), (self.offsets.max(), spacing), (0, depths[0]))
        domain = domain_of(grid, ((PML(), PML()), (top, PML(12))))
        axis = domain.axes[1]
        m = (layers.speed / layers.at(depths)) ** 2
        levels, level = np.unique(np.r_[self.sources[:, -1], self.receivers[:, -1]], return_inverse=True)
        weights = np.asarray(columns(axis, namespace().asarray(levels), np.dtype(float)))
        first, last = np.split(level, 2)
        apart = np.linalg.norm((self.sources - self.receivers)[:, :-1], axis=1).clip(spacing)
        fields = []
        for k in self.omega / layers.speed:
            factors = stretch(domain, 1, m[None], np.abs(k), symmetric=False)  # pyright: ignore[reportArgumentType]
            laplacian = np.asarray(stretched_laplacian(axis, np.abs(k), factors, "spectral")) * abs(k) ** 2
            squares, modes = np.linalg.eig(laplacian + np.diag(k**2 * np.pad(m, axis.padding, "edge")))
            # Each decays away from the source. Rounding may leave a guided one just below the real axis.
            along = np.sqrt(np.real(squares) + 1j * np.abs(np.imag(squares)))
            phases = np.outer(apart, along)
            waves = (
                scipy.special.hankel1(0, phases)
                if self.sources.shape[1] == 3
                else np.exp(1j * phases) / along
            )
            fields.append(
                np.sum(np.linalg.solve(modes, weights).T[first] * (weights.T @ modes)[last] * waves, 1)
            )
        return np.angle(fields)

    def by_modes(self, slowness: float, slope: float, top: Side) -> tuple[float, Layers]:
        """Give the best layers that are near, and their coherence."""
        cycles = np.real(self.omega).max() * slowness / (2 * np.pi)
        spacing = max(1 / (_POINTS * cycles), float(np.ptp(self.depths)) / _MOST_POINTS)
        unit = 1 / (2 * np.pi * cycles * self.offsets.max())

        def layers(x: np.ndarray) -> Layers:
            return self.layers(slowness * np.exp(unit * x[0]), slope + x[1] / 2)

        end = scipy.optimize.minimize(
            lambda x: -self.coherence(self.phases(layers(x), top, spacing)),
            np.zeros(2),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(3, 2, -1) / 2, "xatol": 0.01, "fatol": 1e-5, "maxfev": 80},
        )
        return -end.fun, layers(end.x)


def scanned(
    experiment: Experiment, omega: np.ndarray, depths: np.ndarray, tops: Sequence[Side], slowest: float
) -> Layers:
    """Scan for the layered medium that agrees best with the data.

    The medium lies between the `depths`, under one of the `tops`, and is no slower than `slowest`.
    """
    scan = _Scan(experiment, omega, depths)
    with SINGLE_BLAS.held():
        rough = scan.by_rays(slowest)
        return max((scan.by_modes(*rough, top) for top in tops), key=lambda found: found[0])[1]
