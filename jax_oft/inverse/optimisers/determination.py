"""What the data determine, pixel by pixel, by a short fit to data that are made up for it.

The medium is changed by the same share everywhere, and the fit has to find that change again. This is the
depth of investigation of geophysics. Nothing in a misfit shows it: echoes, for one, can be explained wholly
by a medium that is wrong inside every object.
"""

from collections.abc import Callable

import numpy as np
import scipy

from jax_oft.inverse.experiment import highest_kappa
from jax_oft.inverse.judge import DETERMINED
from jax_oft.inverse.objective import FailedSolve, Objective, Point
from jax_oft.inverse.optimisers.step_rules import LBFGS
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.grid import Grid, widths_of

# The change delays a wave across the grid by this many radians, and is at most this share of m.
_DELAY = 0.3
_STRONGEST = 0.03
# The fit takes this many steps at a time, for so many rounds at most. Ill-posed surveys need the later ones.
_STEPS = 10
_ROUNDS = 4
# It stops after a round that has determined this share of the pixels, or after any step that has this.
_SOME = 0.25
_NEARLY_ALL = 0.96


def determined(
    objective: Objective, x: np.ndarray, grid: Grid, scales: Callable[[Point], np.ndarray]
) -> np.ndarray | None:
    """Give the share of the change that comes back in each pixel, or None if a solve fails.

    The first of the parameters x are the pixels of Re m on this grid.
    """
    sizes = np.abs(x[: np.prod(grid.shape)])
    wavenumber = highest_kappa(objective.loss.experiment) * np.median(sizes) ** 0.5
    strength = min(2 * _DELAY / (wavenumber * max(widths_of(grid))), _STRONGEST)
    changed = objective.clip(x + np.pad(strength * sizes, (0, x.size - sizes.size))).astype(x.dtype)
    change = (changed - x)[: sizes.size].astype(float)
    if not change.any():
        return None
    # Waves tell nothing apart within half a wavelength, so each pixel takes the mean over that.
    deviations = np.pi / 2 / wavenumber / np.array(grid.spacing)
    is_free = np.less(*objective.limits)[: sizes.size].reshape(grid.shape)

    def shares(found: np.ndarray) -> np.ndarray:
        back, sent = (
            scipy.ndimage.gaussian_filter(own.reshape(grid.shape), deviations) for own in (found, change)
        )
        return np.where(is_free, np.clip(back / np.maximum(sent, 1e-300), 0, 1), 0)

    found = np.zeros_like(change)
    try:
        made_up = objective.aimed_at(target := objective.at(changed, objective.cold()), x)
        rule = LBFGS()
        point = made_up.at(x, target.warm)
        made_up.scales = scales(point)
        state = rule.init(made_up, x)
        # In free space the change ends with the grid, and more rounds would only find that edge.
        rounds = 1 if isinstance(objective.loss.boundary, FreeSpace) else _ROUNDS
        for step in range(1, _STEPS * rounds + 1):
            point, state = rule.step(made_up, point, state)
            if isinstance(point, str):
                break
            found = (point.x - x)[: sizes.size]
            enough = _NEARLY_ALL if step % _STEPS else _SOME
            if np.mean(shares(found)[is_free] > DETERMINED) > enough:
                break
    except FailedSolve:
        return None
    return shares(found)
