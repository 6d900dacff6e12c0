"""What a density and an error estimate cost, and how sharp objects with a density converge."""

import functools

import jax
import numpy as np

import jax_oft as oft
from benchmarks.measure import relative, warm
from tests.references import mie_disc

jax.config.update("jax_enable_x64", True)
KAPPA = 2 * np.pi


def costs() -> None:
    grid, source = oft.Grid.centered((128, 128), 0.15), oft.PointSource([-7.0, 1.0])
    bump = np.exp(-np.add.outer(*[np.asarray(x) ** 2 for x in grid.axes]) / 12)
    for boundary in (oft.FreeSpace(), oft.PML()):
        plain, dense = (
            oft.Helmholtz(grid, 1 + 0.2 * bump, KAPPA, boundary, density=x) for x in (None, 1 + 0.8 * bump)
        )
        without, with_it = (warm(lambda p=p: oft.solve(p, source).dense(), 1)[1] for p in (plain, dense))
        estimate = warm(functools.partial(oft.estimate_error, plain, source), 0)[1]
        print(
            f"{type(boundary).__name__}: a solve takes {without:.3g} s, with a density "
            f"{with_it / without:.2f} times "
            f"that, and estimate_error {estimate / without:.1f} times"
        )


def convergence() -> None:
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    points, errors = 2 * np.c_[np.cos(angles), np.sin(angles)], {}
    for count in (12, 24, 48):
        grid = oft.Grid.centered((3 * count,) * 2, 1 / count)
        for name, (m, density) in {"TE, ε = 3": (3.0, 3.0), "Bone": ((15 / 28) ** 2, 1.9)}.items():
            medium = oft.mix(oft.disc(grid, 0, 1.0), oft.Medium(m, density), oft.Medium(1.0, 1.0))
            problem = oft.Helmholtz(grid, medium.m, KAPPA, oft.FreeSpace(), density=medium.density)
            field = oft.solve(problem, oft.PlaneWave([1.0, 0.0]), oft.Resolvent(1e-6, factor=False)).at(
                points, True
            )
            errors.setdefault(name, []).append(relative(field, mie_disc(points, KAPPA, 1.0, m, density)))
    for name, found in errors.items():
        print(
            f"{name}, 12, 24 and 48 points:",
            *[f"{e:.1e}" for e in found],
            f"order {np.log2(found[0] / found[2]) / 2:.1f}",
        )


if __name__ == "__main__":
    costs()
    convergence()
