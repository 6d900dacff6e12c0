"""The error of each open boundary against the Green's function, and of shapes against the Mie series."""

import itertools
import warnings

import jax
import numpy as np

import jax_oft as oft
from benchmarks.measure import once
from tests.references import green, mie_ball, mie_disc, relative

jax.config.update("jax_enable_x64", True)
TAU = 2 * np.pi


def point_sources() -> None:
    """Random points in shells about a source that lies between samples, at 4 and 10 points per wavelength."""
    shells, kappas = ((3, 5), (5, 8), (8, 12), (12, 16)), TAU / np.array([4, 10])
    print("| Boundary | Axes |", *[f"{near} to {far} cells |" for near, far in shells])
    for boundary, ndim in itertools.product((oft.FreeSpace(), oft.PML(), oft.Absorbing()), (1, 2, 3)):
        source, rng, cells = np.full(ndim, 0.237), np.random.default_rng(0), []
        problem = oft.Helmholtz(oft.Grid.centered((34,) * ndim, 1.0), 1.0, kappas, boundary)
        solution = oft.solve(problem, oft.PointSource(source), oft.Resolvent(1e-5))
        for shell in shells:
            directions, r = rng.normal(size=(500, ndim)), rng.uniform(*shell, 500)
            values = solution.at(source + directions * (r / np.linalg.norm(directions, axis=1))[:, None])
            errors = [relative(v, green(r, kappa, ndim)) for v, kappa in zip(values, kappas, strict=True)]
            cells.append(", ".join(f"{error:.1e}" for error in errors))
        print(f"| {type(boundary).__name__} | {ndim} |", " | ".join(cells), "|", flush=True)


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
