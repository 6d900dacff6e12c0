"""Sinograms from exact series, and `OneWay` itself. Name any of faults, beads, accuracy and scaling."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from benchmarks.measure import isolated, relative, warm
from tests.references import bead_images, scanned_bead, turning_cylinder

HOST = 1.333
EVEN = np.arange(30) * 2 * np.pi / 30


def report(name: str, arrays: dict, index: float, radius: float, center: tuple[float, ...]) -> None:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.savez(path := Path(folder, "sinogram.npz"), **arrays)
        plan = oft.plan_fit(oft.io.read_measurements(path))
        result = plan.run(progress=False)
    points = np.stack(np.meshgrid(*plan.grid.axes, indexing="ij"), -1)
    r, fitted = np.linalg.norm(points - center, axis=-1), plan.values(result.m).real
    core, error = fitted[r < 0.6 * radius].mean(), relative(fitted - HOST, (index - HOST) * (r < radius))
    print(
        f"{name}: core {core:.4f} for {index}, off by {(core - index) / (index - HOST):+.1%} of the "
        f"contrast, "
        f"error {error:.2f}, {'trusted' if result.trusted else 'NOT trusted'}, held-out misfit "
        f"{result.held_out_misfit:.2g}, {time.perf_counter() - began:.0f} s",
        flush=True,
    )


def faults() -> None:
    """A cylinder of radius 4 wavelengths, in 30 views of 96 pixels."""
    rng, center = np.random.default_rng(0), (0.5, -0.3)
    tilts = np.exp(1j * (rng.uniform(-3, 3, (30, 1)) + rng.uniform(-0.03, 0.03, (30, 1)) * np.arange(96)))
    column = np.broadcast_to(np.arange(96) != 40, (30, 96))

    def case(name: str, index: float, spoil=lambda u: u, weights=1.0, angles=EVEN, **optics: float) -> None:  # noqa: ANN001
        arrays = turning_cylinder(index, 4.0, center, angles, **optics)
        report(name, arrays | {"sinogram": spoil(arrays["sinogram"]), "weights": weights}, index, 4.0, center)

    case("clean", 1.36)
    case("opposite time convention", 1.36, np.conj)
    reversed_angles = turning_cylinder(1.36, 4.0, center, EVEN) | {"angles": -EVEN}
    report("angles that count the other way", reversed_angles, 1.36, 4.0, center)
    case("below the medium's index", 1.306)
    case("strong", 1.42)
    case("strong, with a column masked", 1.42, lambda u: np.where(column, u, -5), column)
    case("golden angle", 1.36, angles=2.39996 * np.arange(30))
    case("axis 2 pixels off", 1.36, offset=2.0)
    case("phase offsets and tilts", 1.36, lambda u: u * tilts)
    case("noise of 0.1", 1.36, lambda u: u + rng.normal(size=(30, 96, 2)) @ [0.07, 0.07j])
    case("vortices, 14 wavelengths behind", 1.42, distance=14.0, pixels=160)


def beads() -> None:
    """Scanned illumination, with the bead off the centre."""
    for center in [(0.8, 0.4), (0.8, -0.5, 0.4)]:
        for index, radius in [(1.38, 2.5), (1.36, 3.5), (1.42, 1.5)]:
            arrays = scanned_bead(index, radius, center)
            report(f"{len(center)}D bead of radius {radius}", arrays, index, radius, center)


def accuracy() -> None:
    """A cylinder's image at an aperture of 0.85, with the light at an angle to the grid."""
    print("| Index | Diameter | Phase | Angle | Residual | Against the series | Against `Resolvent` |")
    for index, radius in [(1.35, 5), (1.37, 5), (1.37, 20), (1.42, 5), (1.42, 20), (1.5, 5), (1.59, 2.5)]:
        grid = oft.Grid.centered((int(20 * radius) + 8,) * 2, 0.1)
        m = HOST**2 + (index**2 - HOST**2) * oft.disc(grid, (0, 0), radius)
        problem, count = oft.Helmholtz(grid, m, 2 * np.pi, oft.FreeSpace(HOST**2)), int(12 * radius)
        points = np.c_[0.25 * (np.arange(count) - (count - 1) / 2), np.zeros(count)]
        series = bead_images(index, radius, np.zeros(2), np.array([[0.0, 1.0]]), points, 0.85)[0] - 1
        detector = oft.Detector(np.radians([0, 40]), count, 0.25, aperture=0.85)
        swept = oft.solve(problem, detector.sources, oft.OneWay(0.999))
        exact = detector(oft.solve(problem, detector.sources, oft.Resolvent(1e-4, factor=False))) - 1
        for angle, residual, image, other in zip(
            (0, 40), swept.residual, detector(swept) - 1, exact, strict=True
        ):
            print(
                f"| {index} | {2 * radius:g} | {4 * np.pi * radius * (index - HOST):.1f} | {angle}° | "
                f"{residual:.1%} | {relative(image, series):.1%} | {relative(image, other):.1%} |"
            )


def gradient_seconds(side: int) -> float:
    grid, detector = oft.Grid.centered((side,) * 3, 0.24), oft.Detector([0.3], (side, side), 0.24)

    def intensity(m: jax.Array) -> jax.Array:
        problem = oft.Helmholtz(grid, m, 2 * np.pi, oft.FreeSpace(HOST**2))
        return jnp.sum(jnp.abs(detector(oft.solve(problem, detector.sources, oft.OneWay()))) ** 2)

    radii = np.linalg.norm(np.stack(np.meshgrid(*grid.axes)), axis=0)
    m, gradient = jnp.asarray(HOST**2 + 0.02 * (radii < 0.1 * side), "float32"), jax.jit(jax.grad(intensity))
    return warm(lambda: gradient(m))[1]


def scaling() -> None:
    """One view's gradient, with the sweep's true residual and the detector."""
    for side in (64, 128, 256):
        seconds, gib = isolated(gradient_seconds, side)
        print(f"{side}³: {seconds:.3g} s, {gib:.2f} GiB", flush=True)


if __name__ == "__main__":
    for part in (scaling, faults, beads, accuracy):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
