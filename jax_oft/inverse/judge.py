"""`judge`: the one place that decides whether a fit is trusted."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.loss import Loss, misfit_on_host
from jax_oft.inverse.plan import Plan
from jax_oft.inverse.verdict.validation import SIGNIFICANT, Evidence
from jax_oft.model.boundaries import FreeSpace
from jax_oft.solvers.one_way import OneWay

# Echoes give back a few hundredths of a smooth change, and waves that pass through most of it.
_LEAST_RECOVERY = 0.2
# A fit is trusted if it leaves at most this share of what the start left, both less the noise.
_MOST_UNEXPLAINED = 0.25
# Where the misfit is large beside the noise, it has to be this smaller share.
_MOST_UNEXPLAINED_STRICTLY = 0.1
# That is so at this multiple of the noise, since an instrument that is so quiet is seldom so far off. If the
# noise is unknown, it is so where the stations stand in the medium, and the direct wave is most of the data.
_FAR_ABOVE_NOISE = 10.0
# With no data left out, only a misfit above this shows that a fit has failed.
_POOR_MISFIT = 0.5


class Ending(NamedTuple):
    """What the fitted medium gives, over all frequencies."""

    # None after a failed solve.
    prediction: np.ndarray | None
    evidence: Evidence
    energy: np.ndarray | None = None
    recovery: float = math.nan


def edges_only(recovery: float) -> str | None:
    """Give the objection, if the data do not hold the image's values."""
    if not recovery < _LEAST_RECOVERY:
        return None
    return (
        f"The image has edges only: the data give back {max(recovery, 0):.0%} of a smooth change, "
        "so it does not show what is inside."
    )


def objection(loss: Loss, evidence: Evidence, prediction: np.ndarray | None, misfit: float) -> str | None:
    """Give the objection that the held-out data raise, or with none held out the misfit itself."""
    start, fitted, noise, gain, sweep_residual = evidence
    own = misfit_on_host(loss)
    unit = own.unit(prediction)
    # Held-out misfits are relative to the data, whatever sigma is.
    leaves_much = evidence.leaves_much(unit / own.unit(None))
    if math.isnan(fitted):
        return (
            f"It explains little of the data (misfit {misfit:.2g})." if misfit > _POOR_MISFIT * unit else None
        )
    figures = f"{fitted:.2g}, against {start:.2g} for the start" + (
        "" if math.isnan(noise) else f" and {noise:.2g} for noise"
    )
    # Where a few data have most of the start's misfit, even a tenfold gain has a wide spread.
    if gain < SIGNIFICANT and fitted > _MOST_UNEXPLAINED_STRICTLY * start:
        return f"It predicts held-out data no better than the start does (misfit {figures})."
    if leaves_much and not sweep_residual <= OneWay().rtol:
        return (
            f"It scatters too strongly for the one-way sweep (residual {sweep_residual:.0%}), and does not "
            f"explain the data (held-out misfit {figures}), so it may be a false minimum. Give a `start` "
            "near the object, or put the object in a medium of a nearer index."
        )
    is_in_medium = not isinstance(loss.boundary, FreeSpace)
    strict = leaves_much and (
        is_in_medium if math.isnan(noise) else evidence.remainder > _FAR_ABOVE_NOISE * noise
    )
    if evidence.unexplained > (_MOST_UNEXPLAINED_STRICTLY if strict else _MOST_UNEXPLAINED):
        return (
            f"It leaves {evidence.unexplained:.0%} of what the start did not explain (held-out misfit "
            f"{figures})."
        )
    return None


def judge(plan: Plan, m: PyTree, ending: Ending, misfit: float) -> str | None:
    """Give the first reason not to trust the fitted samples `m`, or None if there is none."""
    if doubt := edges_only(ending.recovery) or objection(
        plan.loss, ending.evidence, ending.prediction, misfit
    ):
        return doubt
    of_checks = (check.objection(np.asarray(m), plan.loss.grid, plan.speed) for check in plan.checks)
    return next(filter(None, of_checks), None)
