"""The errors of discs against their series, and what an obstacle costs."""

import argparse

import jax
import numpy as np

import jax_oft as oft
from benchmarks.measure import isolated, once, relative, warm
from tests.edge_references import disc_series
from tests.references import central, circle

jax.config.update("jax_enable_x64", True)
KAPPA = 2 * np.pi
# What fills the disc, the same for the series, its radius, and the shortest wavelength.
DISCS = {
    "Hard": (oft.Hard(), dict(z=np.inf), 0.8, 1),
    "Soft": (oft.Soft(), dict(z=0), 0.8, 1),
    "Impedance, z = 1 + 0.5i": (oft.Impedance(1 + 0.5j), dict(z=1 + 0.5j), 0.8, 1),
    "Air in water": (oft.Medium(19.12, 0.0012), dict(m=19.12, density=0.0012), 0.338, 19.12**-0.5),
    "Steel in water": (oft.Medium(0.0646, 7.8), dict(m=0.0646, density=7.8), 0.8, 1),
    "Bone in water": (oft.Medium(0.287, 1.9), dict(m=0.287, density=1.9), 0.8, 1),
    "Silicon in TE": (oft.Medium(12.0, 12.0), dict(m=12, density=12), 0.31, 12**-0.5),
    "Copper in TM": (1 + 1e8j, dict(m=1 + 1e8j), 0.8, 1),
}


def errors(name: str, points: int) -> np.ndarray:
    """The greatest errors of the field and of its slopes in the centre and the radius, over 8 placings."""
    inside, reference, radius, wavelength = DISCS[name]
    spacing = wavelength / points
    grid = oft.Grid.centered((int(2 * radius / spacing) + 8,) * 2, spacing)
    ring = 3 * circle(48)

    def field(p: jax.Array) -> jax.Array:
        medium = oft.mix(oft.Disc(p[:2], p[2]), inside, 1.0)
        problem = oft.Helmholtz(grid, medium, KAPPA, oft.FreeSpace())
        return oft.solve(problem, oft.PlaneWave([1.0, 0.0])).at(ring, scattered=True)

    def series(p: np.ndarray) -> np.ndarray:
        return disc_series(ring, KAPPA, p[2], center=p[:2], **reference)

    with_slope = jax.jit(lambda p, direction: jax.jvp(field, (p,), (direction,)))
    found = []
    for p in spacing * np.random.default_rng(0).uniform(-0.5, 0.5, (8, 3)) + np.array([0, 0, radius]):
        pairs = [with_slope(p, direction) for direction in np.eye(3)]
        x, y, r = (relative(pair[1], central(series, p, d)) for pair, d in zip(pairs, np.eye(3), strict=True))
        found.append([relative(pairs[0][0], series(p)), max(x, y), r])
    return np.max(found, 0)


def seconds(case: str) -> tuple[float, float]:
    """The first and a warm solve under jit, on 300² samples with 16 sources, read at 64 points."""
    grid = oft.Grid.centered((300, 300), 1 / 12)

    @jax.jit
    def record(radius: jax.Array) -> jax.Array:
        if case == "compact":
            problem = oft.Helmholtz(grid, 1 + 0.5 * oft.disc(grid, 0, radius), KAPPA, oft.PML(), "compact")
        else:
            problem = oft.Helmholtz(grid, oft.mix(oft.Disc(0, radius), oft.Hard(), 1.0), KAPPA, oft.PML())
        return oft.solve(problem, oft.PointSource(10 * circle(16))).at(11 * circle(64))

    return once(lambda: record(4.0))[1], warm(lambda: record(4.0))[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["errors", "times"])
    if parser.parse_args().part == "errors":
        for name in DISCS:
            (field, center, radius), (finer, _, _) = errors(name, 12), errors(name, 24)
            print(f"| {name} | {field:.2%} | {finer:.2%} | {radius:.1%} | {center:.1%} |", flush=True)
    else:
        runs = [[isolated(seconds, case)[0] for case in ("compact", "hard")] for _ in range(3)]
        for name, (compact, hard) in zip(("First", "Warm"), np.min(runs, 0).T, strict=True):
            print(
                f"{name}: {compact:.2f} s with compact, {hard:.2f} s with an obstacle ({hard / compact:.2f})"
            )
