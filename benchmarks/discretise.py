"""Plain discretisations of a case, for the references and for the peers that bring no layer."""

import functools

import numpy as np
import scipy.fft
import scipy.sparse as sparse

from benchmarks.cases import KAPPA, Case


def padded(case: Case, refinement: float, cells: int, fast: bool = True) -> tuple[list[np.ndarray], tuple]:
    """Axes with at least `cells` more at each end, and the slices that crop them away."""
    axes, crop, h = [], [...], case.spacing / refinement
    for x in case.axes(refinement):
        total = scipy.fft.next_fast_len(len(x) + 2 * cells, real=True) if fast else len(x) + 2 * cells
        low = (total - len(x)) // 2
        axes.append((np.arange(total) - low) * h)
        crop.append(slice(low, low + len(x)))
    return axes, tuple(crop)


def ramped(
    case: Case, refinement: float, wavelengths: float, decay: float
) -> tuple[np.ndarray, np.ndarray, tuple]:
    """The medium and sources on a periodic grid whose cubic ramp damps a crossing wave by exp(-decay)."""
    index = np.sqrt(case.medium(case.axes())[0].min())
    axes, crop = padded(case, refinement, int(wavelengths / index / case.spacing * refinement))
    m = case.medium(axes)
    ramps = []
    for x, inner in zip(axes, crop[1:], strict=True):
        depth = np.maximum(np.maximum(-x, x - x[inner][-1]), 0)
        ramps.append(4 * decay / (KAPPA * depth.max()) * (depth / depth.max()) ** 3)
    return m + 1j * np.sqrt(np.abs(m)) * functools.reduce(np.add.outer, ramps), case.sources(axes), crop


class Compact:
    """The fourth-order nine-point scheme with a PML, in Numerov's form, which keeps the matrix symmetric.

    With `c = (κh)²/12` and `w = (1 + c·m)v`, it is `Δw/κ² + m·w/(1 + c·m) = g + c·Δg/κ²`.
    """

    def __init__(self, case: Case, refinement: float, decay: float, cells: int = 20) -> None:
        axes, self.crop = padded(case, refinement, cells, fast=False)
        step, m = KAPPA * case.spacing / refinement, case.medium(axes)
        strength = 1.5 * decay / (step * cells * np.sqrt(np.abs(m[0]).mean()))

        def second_difference(count: int) -> sparse.sparray:
            nodes, between = (
                1
                + 1j * strength * (np.maximum(np.maximum(cells - x, x - (count - 1 - cells)), 0) / cells) ** 2
                for x in (np.arange(count), np.arange(count + 1) - 0.5)
            )
            slope = sparse.diags_array(
                [1.0, -1.0], offsets=[0, -1], shape=(count + 1, count)
            ) @ sparse.diags_array(nodes**-0.5)
            return -slope.T @ sparse.diags_array(1 / between) @ slope

        x, y = map(second_difference, m.shape)
        self.laplacian = (sparse.kronsum(y, x) + sparse.kron(x, y) / 6).tocsr()
        self.axes, self.factor = axes, 1 + step**2 / 12 * m
        self.matrix = (self.laplacian / step**2 + sparse.diags_array((m / self.factor).ravel())).tocsc()

    def right_hand_sides(self, case: Case) -> np.ndarray:
        g = case.sources(self.axes).reshape(len(case.centers), -1).T
        return g + self.laplacian @ g / 12

    def fields(self, w: np.ndarray) -> np.ndarray:
        return (w.T.reshape(-1, *self.factor.shape) / self.factor)[self.crop]
