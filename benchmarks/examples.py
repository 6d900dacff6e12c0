"""The paper's second example, with or without a bump in the medium, and its exact discrete solution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jax_oft as oft

jax.config.update("jax_enable_x64", True)

M, KAPPA = 3 + 0.1j, 2.0
RECEIVERS = np.array([[1.93, 0.41], [-1.2, 1.77], [0.3, -2.1], [-2.2, -0.9]])


class Bump(eqx.Module):
    amplitude: jax.Array
    center: jax.Array
    width: jax.Array

    def __init__(
        self, amplitude: float = 0.5, center: tuple[float, float] = (0.7, -0.4), width: float = 0.5
    ) -> None:
        self.amplitude, self.center, self.width = (
            jnp.asarray(np.array(x, float)) for x in (amplitude, center, width)
        )

    def __call__(self, grid: oft.Grid) -> oft.LowRank:
        x, y = (
            jnp.exp(-(((axis - c) / self.width) ** 2) / 2)
            for axis, c in zip(grid.axes, self.center, strict=True)
        )
        return M + self.amplitude * oft.LowRank.outer(x, y)


def example(
    n: int, bump: Bump | None = None, laplacian: str = "spectral"
) -> tuple[oft.Helmholtz, oft.LowRank]:
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (n, n))
    line = jnp.exp(-6 * grid.axes[0] ** 2)
    return oft.Helmholtz(
        grid, M if bump is None else bump(grid), KAPPA, laplacian=laplacian
    ), oft.LowRank.outer(line, line)


def sine_solve(g: np.ndarray, laplacian: str = "spectral") -> np.ndarray:
    angles = np.arange(1, len(g) + 1) * np.pi / (len(g) + 1)
    values = (
        (angles if laplacian == "spectral" else 2 * np.sin(angles / 2)) * (len(g) + 1) / (2 * np.pi * KAPPA)
    ) ** 2
    return scipy.fft.idstn(
        scipy.fft.dstn(g, 1, workers=-1) / (M - np.add.outer(values, values)), 1, workers=-1, overwrite_x=True
    )
