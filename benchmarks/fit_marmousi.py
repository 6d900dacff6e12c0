"""Waveform inversion of Marmousi2 from its smooth model, at 1 to 2.5 Hz, with data from a finer grid."""

import time

import jax
import numpy as np
import scipy.ndimage

import jax_oft as oft
from benchmarks import RESULTS
from benchmarks.cases import marmousi_speed
from benchmarks.measure import relative
from jax_oft.io.plots import draw, panels, save_figure

jax.config.update("jax_enable_x64", True)
WATER, SEA_FLOOR = 1500.0, 440.0


def resampled(smooth: bool, stride: int) -> tuple[oft.Grid, np.ndarray]:
    m = scipy.ndimage.gaussian_filter((WATER / marmousi_speed(smooth)) ** 2, stride / 3, mode="nearest")[
        ::stride, ::stride
    ]
    return oft.Grid(m.shape, 20.0 * stride), m


def main() -> None:
    began, kappa = time.perf_counter(), 2 * np.pi * np.array([1.0, 1.5, 2.0, 2.5]) / WATER
    sources = oft.PointSource(np.c_[np.linspace(600, 16400, 10), np.full(10, 100.0)])
    receivers = np.c_[np.arange(100, 17000, 200.0), np.full(85, 100.0)]
    boundary = oft.PML(10)
    data = oft.solve(oft.Helmholtz(*resampled(False, 3), kappa, oft.PML()), sources, oft.Resolvent(1e-4)).at(
        receivers
    )
    # Next to a source the field depends on the grid, and says nothing of the earth.
    weights = np.abs(np.asarray(sources.points.vectors)[:, :, 0] - receivers[:, 0]) > 800

    (grid, truth), (_, start) = resampled(False, 5), resampled(True, 5)
    loss = oft.Loss(
        oft.Experiment(sources, receivers, kappa, data, weights), grid, boundary, method=oft.Resolvent(1e-4)
    )
    before = float(jax.jit(lambda m: loss(m))(start))
    water = np.broadcast_to(grid.axes[1] < SEA_FLOOR, grid.shape)
    result = oft.fit(loss, start, steps=15, bounds=((WATER / 4800) ** 2, (WATER / 1200) ** 2), fixed=water)
    speeds = {
        name: WATER / np.sqrt(m) for name, m in (("True", truth), ("Starting", start), ("Fitted", result.m))
    }
    print(
        f"Misfit {before:.2e} to {result.misfit:.2e}, a fall of {before / result.misfit:.0f}-fold, "
        f"in {time.perf_counter() - began:.0f} s in all"
    )
    print(f"Error in m {relative(start, truth):.4f} to {relative(result.m, truth):.4f}")
    print(
        f"Error in speed {relative(speeds['Starting'], speeds['True']):.4f} to "
        f"{relative(speeds['Fitted'], speeds['True']):.4f}"
    )
    figure, axes = panels(grid, 3, "Marmousi2 (Martin, Wiley and Marfurt, 2006; CC BY 4.0)")
    for panel, (name, speed) in zip(axes, speeds.items(), strict=True):
        draw(panel, grid, speed, f"{name} speed, m/s", y_down=True)
        panel.images[0].set_clim(WATER, 4700)
    save_figure(figure, RESULTS / "marmousi_fit.png")


if __name__ == "__main__":
    main()
