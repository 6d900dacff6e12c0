"""The media of the ITRUSST benchmarks of transcranial ultrasound (Aubry and others, JASA 152, 1003, 2022).

It uses only what release 0.2 has too. Depth is the last axis.
"""

import numpy as np
import scipy.integrate

import jax_oft as oft

FREQUENCY = 500e3
PRESSURE = 60e3
SPACING = 0.5e-3
# The speed, the density, and the attenuation in dB/cm.
WATER = 1500.0, 1000.0, 0.0
SKIN = 1610.0, 1090.0, 0.2
BRAIN = 1560.0, 1040.0, 0.3
CORTICAL = 2800.0, 1850.0, 4.0
TRABECULAR = 2300.0, 1700.0, 8.0
NEPERS_PER_METRE = 100 / 8.685889638
# Each tissue, with the depth at which it begins on the axis, in mm.
BONE = [(30, CORTICAL), (36.5, WATER)]
HEAD = [(26, SKIN), (30, CORTICAL), (31.5, TRABECULAR), (35.5, CORTICAL), (36.5, BRAIN)]
LAYERS = {1: [(30, WATER)], 3: BONE, 4: HEAD, 5: BONE, 6: HEAD}
GRID = oft.Grid((141, 141, 241), SPACING, (-0.035, -0.035, 0))


def layer_table(number: int) -> list[tuple[float, ...]]:
    """As `tests.references.through_layers` takes it."""
    return [
        (top * 1e-3, c, rho, loss * NEPERS_PER_METRE) for top, (c, rho, loss) in [(0, WATER), *LAYERS[number]]
    ]


def _step(cells: np.ndarray) -> np.ndarray:
    """A band-limited rise from 0 to 1."""
    x = np.linspace(-8, 8, 1601)
    rise = scipy.integrate.cumulative_trapezoid(np.sinc(x) * np.cos(np.pi * x / 16) ** 2, x, initial=0)
    return np.interp(cells, x, rise / rise[-1])


def tissue(speed: float, density: float, loss: float) -> oft.Medium:
    m, _ = oft.from_speed(speed, FREQUENCY, attenuation=loss * NEPERS_PER_METRE, reference=WATER[0])
    return oft.Medium(m, density)


def medium(number: int, grid: oft.Grid = GRID, axis: tuple[float, ...] = (0, 0, 1)) -> oft.Medium:
    """The layers lie across `axis`, or for 5 and 6 around a centre 105 mm along it."""
    x = np.ix_(*map(np.asarray, grid.axes))
    depth = sum(a * b for a, b in zip(x, axis, strict=True) if b)
    if number >= 5:
        depth = 0.105 - np.sqrt(sum((a - 0.105 * b) ** 2 for a, b in zip(x, axis, strict=True)))
    tissues = [tissue(*WATER), *(tissue(*values) for _, values in LAYERS[number])]
    shares = [_step((depth - top * 1e-3) / grid.spacing[0]) for top, _ in LAYERS[number]]

    def blended(values: list[complex]) -> np.ndarray:
        return values[0] + sum(step * share for step, share in zip(np.diff(values), shares, strict=True))

    # As `mix` does it, for interfaces that are so close that their ringing overlaps.
    density = blended([x.density**-0.5 for x in tissues]) ** -2
    m = blended([complex(x.m) / x.density for x in tissues]) * density
    return oft.Medium(*(np.broadcast_to(x, grid.shape) for x in (m, density)))


def skull(mask: np.ndarray) -> oft.Medium:
    bone = tissue(*CORTICAL)
    return oft.Medium(np.where(mask, complex(bone.m), 1), np.where(mask, bone.density, WATER[1]))


def bowl_of_points(count: int = 14_000) -> "oft.PointSource":
    """The bowl as release 0.2 needs it, in a spiral of equal areas."""
    height, turns = 0.064 * (1 - 0.75**0.5), 2.39996323 * np.arange(count)
    z = height * (np.arange(count) + 0.5) / count
    r, area, kappa = (
        np.sqrt(z * (0.128 - z)),
        2 * np.pi * 0.064 * height / count,
        2 * np.pi * FREQUENCY / WATER[0],
    )
    return oft.PointSource(np.c_[r * np.cos(turns), r * np.sin(turns), z], 2j * PRESSURE * area / kappa).sum()
