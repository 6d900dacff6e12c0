"""`jax-oft demo`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree
from typer import Option

import jax_oft as oft
from jax_oft import files
from jax_oft.cli.options import require_replaceable
from jax_oft.files import check_writable
from jax_oft.inverse.result import verdict_of
from jax_oft.io.pictures.fields import draw, panels, save_figure
from jax_oft.io.pictures.fits import fit_figure


def _timed(run: Callable[[], PyTree]) -> tuple[PyTree, str]:
    def once() -> tuple[PyTree, float]:
        start = time.perf_counter()
        return jax.block_until_ready(run()), time.perf_counter() - start

    _, first = once()
    result, second = once()
    return result, f"{second:.3f} s ({first:.1f} s the first time, with compilation)"


def _relative(x: PyTree, reference: PyTree) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def _low_rank(path: Path) -> None:
    n = 1023
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (n, n))
    line = np.exp(-6 * np.asarray(grid.axes[0]) ** 2)
    problem = oft.Helmholtz(grid, 3 + 0.1j, 2.0)
    g = oft.LowRank.outer(line, line)
    solution, took = _timed(lambda: oft.solve(problem, g, compression=oft.CrossDEIM(16)))
    eigenvalues = (np.arange(1, n + 1) / 4) ** 2
    spectrum = np.asarray(scipy.fft.dstn(np.outer(line, line), 1))
    exact = scipy.fft.idstn(spectrum / (3 + 0.1j - np.add.outer(eigenvalues, eigenvalues)), 1)
    field = np.asarray(solution.dense())
    print(f"1. The paper's Example 2 in low rank, on {n} × {n} samples: {took}")
    print(
        f"   rank {np.max(np.asarray(solution.ranks))}, estimated error {solution.error:.1e}, "
        f"error against SciPy's sine transform {_relative(field, exact):.1e}"
    )
    figure, axes = panels(grid, 2, "The paper's Example 2, in low rank")
    draw(axes[0], grid, np.real(field), "Re v", wave=True)
    draw(axes[1], grid, np.imag(field), "Im v", wave=True)
    save_figure(figure, path)


def _lens(path: Path) -> None:
    grid = oft.Grid.centered((120, 120), 0.125)
    focus = np.array([[6.0, 1.0]])
    x, y = (np.asarray(axis) for axis in grid.axes)
    lens = 1 + 0.25 * (1 - np.tanh(2 * (np.hypot(x[:, None], y) - 3.5)))

    def intensity(m: jax.Array) -> tuple[jax.Array, PyTree]:
        problem = oft.Helmholtz(grid, m, 2 * np.pi, oft.Absorbing(48))
        solution = oft.solve(problem, oft.PointSource([-6.0, -1.0]), oft.Resolvent(1e-10), throw=False)
        return jnp.abs(solution.at(focus)[0]) ** 2, (solution.dense(), solution.steps, solution.residual)

    both = jax.jit(jax.value_and_grad(intensity, has_aux=True))
    ((_, (field, steps, residual)), gradient), took = _timed(lambda: both(lens))
    nudge = 1e-5 * np.exp(-((x[:, None] - 1) ** 2) - y**2)
    difference = (both(lens + nudge)[0][0] - both(lens - nudge)[0][0]) / 2
    print(f"2. A lens with open boundaries, and the gradient of the intensity behind it: {took}")
    print(
        f"   {steps} steps to residual {residual:.1e}; the gradient differs from finite differences by "
        f"{_relative(np.sum(gradient * nudge), difference):.1e}"
    )
    figure, axes = panels(grid, 3, "A point source in front of a lens")
    draw(axes[0], grid, lens, "m")
    draw(axes[1], grid, np.real(field), "Re v", wave=True)
    draw(axes[2], grid, gradient, "Gradient in m of |v|² at (6, 1)", wave=True)
    save_figure(figure, path)


def _fit(path: Path) -> None:
    start = time.perf_counter()
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    kappa = np.array([3.0, 7.0])
    sources = oft.PlaneWave(circle[::3])

    def phantom(grid: oft.Grid) -> np.ndarray:
        x, y = (np.asarray(axis) for axis in grid.axes)
        blobs = [
            (0.6, np.hypot(x[:, None] + 0.4, y - 0.3) - 0.45),
            (0.3, np.hypot(x[:, None] - 0.5, y + 0.4) - 0.4),
        ]
        return np.asarray(1 + sum(height * (1 - np.tanh(12 * distance)) / 2 for height, distance in blobs))

    fine = oft.Grid.centered((48, 48), 0.06)
    grid = oft.Grid.centered((32, 32), 0.09)
    data = oft.solve(oft.Helmholtz(fine, phantom(fine), kappa, oft.FreeSpace()), sources).at(
        5 * circle, scattered=True
    )
    experiment = oft.Experiment(sources, 5 * circle, kappa, data, scattered=True)
    loss = oft.Loss(experiment, grid, penalties=[oft.TotalVariation(1e-3)])
    layout = {"directions": circle[::3], "receivers": 5 * circle, "extent": [[-1.4, 1.4]] * 2, "scattered": 1}
    files.save(
        path.with_name("scattered.npz"), "sample", {"data": np.asarray(data), "kappa": kappa, **layout}
    )
    every_eighth = np.arange(len(circle)) % 8 == 4
    plan = oft.FitPlan(loss, np.ones(grid.shape), [[0], [1], [0, 1]], 12, (None, None), held_out=every_eighth)
    result = plan.run(progress=False)
    print(
        f"3. A fit to synthetic data from a finer grid: {time.perf_counter() - start:.1f} s with compilation"
    )
    print(
        f"   squared relative misfit {result.misfit:.1e}, "
        f"error in the contrast {_relative(result.m - 1, phantom(grid) - 1):.0%}"
    )
    print(f"   {verdict_of(result)}")
    save_figure(fit_figure(plan, result, "Two discs, from 8 plane waves and 24 receivers"), path)


def _sample_medium(path: Path) -> None:
    x, depth = np.ix_(20.0 * np.arange(100), 20.0 * np.arange(40))
    speed = 1500 + 0.8 * depth + 400 * (np.hypot(x - 1200, 2 * (depth - 400)) < 250)
    files.save(path, "sample", {"speed": speed, "x": x.ravel(), "y": depth.ravel()})


def demo(
    out: Annotated[Path, Option(help="The folder for the pictures and samples.")] = Path("demo"),
) -> None:
    """Solve, differentiate and fit, with errors, times and pictures. Write samples for the other commands."""
    parts = {out / "low_rank.png": _low_rank, out / "lens.png": _lens, out / "fit.png": _fit}
    out.mkdir(parents=True, exist_ok=True)
    for path in parts:
        check_writable(path)
        require_replaceable(path, "picture", "--out")
    for path in (medium := out / "speeds.npz", data := out / "scattered.npz"):
        require_replaceable(path, "sample", "--out")
    for path, part in parts.items():
        part(path)
    _sample_medium(medium)
    print(f"Wrote {', '.join(map(str, [*parts, medium, data]))}")
