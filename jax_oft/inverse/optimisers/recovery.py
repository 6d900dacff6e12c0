"""How much of a smooth change the data give back, by a short fit to data that are made up for it.

Echoes hold only the medium's finest detail, so a fit can explain them wholly and still miss what is inside
an object. Nothing in its misfit shows that.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from jax_oft.arrays.products import outer_product
from jax_oft.inverse.objective import FailedSolve, Objective, Point
from jax_oft.inverse.optimisers.step_rules import LBFGS
from jax_oft.model.grid import Grid, axes_of

# The change is a Gaussian whose deviation is this many wavelengths, or on a small grid this share of its
# width.
_WAVELENGTHS = 0.5
_SHARE_OF_GRID = 1 / 6
# Its peak is this share of m, which delays a wave by a tenth of a radian.
_STRENGTH = 0.03
# The fit takes this many steps, unless it has given back this much sooner.
_STEPS = 10
_ENOUGH = 0.9


def smooth_change(grid: Grid, m: np.ndarray, change: np.ndarray, kappa: float) -> np.ndarray:
    """Give a bump in the middle of the fit's own change.

    It leads back towards the start, and so off any bound.
    """
    middle = tuple(np.rint(scipy.ndimage.center_of_mass(np.abs(change) ** 2)).astype(int))
    wavelength = 2 * np.pi / (kappa * np.median(np.abs(m)) ** 0.5)
    deviation = min(_WAVELENGTHS * wavelength, _SHARE_OF_GRID * np.multiply(grid.shape, grid.spacing).min())
    lines = [
        np.exp(-(((x - x[i]) / deviation) ** 2) / 2) for x, i in zip(axes_of(grid, np), middle, strict=True)
    ]
    bump = np.asarray(outer_product(lines))  # pyright: ignore[reportArgumentType]
    return bump * math.copysign(_STRENGTH * np.median(np.abs(m)), -np.sum(bump * np.real(change)))


def recovery(
    objective: Objective, x: np.ndarray, bump: np.ndarray, scales: Callable[[Point], np.ndarray]
) -> float:
    """Give the share of `bump`, which is added to the first of the parameters x. NaN if a solve fails."""
    changed = objective.clip(x + np.pad(bump.ravel(), (0, x.size - bump.size))).astype(x.dtype)
    probe = (changed - x).astype(float)
    share = 0.0
    if not probe.any():
        return math.nan
    try:
        made_up = objective.aimed_at(target := objective.at(changed, objective.cold()))
        rule = LBFGS()
        point = made_up.at(x, target.warm)
        made_up.scales, state = scales(point), rule.init(made_up, x)
        for _ in range(_STEPS):
            if share >= _ENOUGH or point.misfit <= made_up.floor:
                break
            point, state = rule.step(made_up, point, state)
            if isinstance(point, str):
                break
            share = float((point.x - x) @ probe / (probe @ probe))
    except FailedSolve:
        return math.nan
    return share
