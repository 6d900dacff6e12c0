"""The error of each open boundary against the Green's function, and of shapes against the Mie series."""

import warnings

import jax
import numpy as np

import jax_oft as oft
from benchmarks.measure import once
from tests.references import green, mie_ball, mie_disc, relative

jax.config.update("jax_enable_x64", True)
TAU = 2 * np.pi


def point_sources() -> None:
    """Random points at least five cells from a source that lies between samples."""
    print("| Boundary | Axes | 4 points per wavelength | 10 | 20 |\n|---|---|---|---|---|")
    for boundary in (oft.FreeSpace(), oft.PML(), oft.Absorbing()):
        for ndim, n in ((1, 100), (2, 64), (3, 24)):
            grid, source, kappas = (
                oft.Grid.centered((n,) * ndim, 1.0),
                np.full(ndim, 0.237),
                TAU / np.array([4, 10, 20]),
            )
            points = np.random.default_rng(0).uniform(-1, 1, (2000, ndim)) * (n - 1) / 2
            points = points[np.linalg.norm(points - source, axis=1) > 5]
            values = oft.solve(
                oft.Helmholtz(grid, 1.0, kappas, boundary), oft.PointSource(source), oft.Resolvent(1e-5)
            ).at(points)
            exact = [green(np.linalg.norm(points - source, axis=1), kappa, ndim) for kappa in kappas]
            print(
                f"| {type(boundary).__name__} | {ndim} |",
                *[f"{relative(*pair):.1e} |" for pair in zip(values, exact, strict=True)],
                flush=True,
            )


def shapes() -> None:
    angles = np.linspace(0, TAU, 64, endpoint=False)
    for ndim, radius, m, n in ((2, 1, 2, 40), (2, 1, 2 + 0.3j, 40), (3, 1, 2, 32), (2, 5, 4, 128)):
        grid, points = (
            oft.Grid.centered((n,) * ndim, 1 / 12),
            2 * radius * np.c_[np.cos(angles), np.sin(angles), 0 * angles][:, :ndim],
        )
        problem = oft.Helmholtz(grid, 1 + (m - 1 + 0j) * oft.disc(grid, 0, radius), TAU, oft.FreeSpace())
        solution, seconds = once(
            lambda problem=problem, ndim=ndim: oft.solve(problem, oft.PlaneWave(np.eye(ndim)[0]))
        )
        error = relative(
            solution.at(points, scattered=True), (mie_disc if ndim == 2 else mie_ball)(points, TAU, radius, m)
        )
        print(
            f"{ndim}D, radius {radius}, m = {m}: error {error:.1e}, {solution.steps} steps, "
            f"{seconds:.0f} s with compilation",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", oft.AccuracyWarning)
    point_sources()
    shapes()
