"""`judge`: the one place that decides whether a fit is trusted."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.loss import Loss, misfit_on_host
from jax_oft.inverse.plan import Plan
from jax_oft.inverse.verdict.validation import SIGNIFICANT, Evidence
from jax_oft.solvers.one_way import OneWay

# A pixel counts as determined if the data give back over this share of a change there.
DETERMINED = 0.5
# Echoes give back a few hundredths of a smooth change, and waves that pass through most of it.
_LEAST_RECOVERY = 0.15
# A fit is trusted if it leaves at most this share of what the start left, both less the noise.
_MOST_UNEXPLAINED = 0.25
# Where the misfit is large beside the noise, it has to be this smaller share.
_MOST_UNEXPLAINED_STRICTLY = 0.1
# That is so at this multiple of the noise, since an instrument that is so quiet is seldom so far off. It is
# also so if the fit got its gain mostly from pixels that the data do not determine.
_FAR_ABOVE_NOISE = 10.0
# With no data left out, only a misfit above this shows that a fit has failed.
_POOR_MISFIT = 0.5


class Ending(NamedTuple):
    """What the fitted medium gives, over all frequencies."""

    # None after a failed solve.
    prediction: np.ndarray | None
    evidence: Evidence
    energy: np.ndarray | None = None
    determined: np.ndarray | None = None


def edges_only(recovery: float) -> str | None:
    """Give the objection, if the data do not hold the image's values."""
    if not recovery < _LEAST_RECOVERY:
        return None
    return (
        f"The image has edges only: the data give back {max(recovery, 0):.0%} of a change where the fit "
        "made one, so it does not show what is inside."
    )


def objection(
    loss: Loss, evidence: Evidence, prediction: np.ndarray | None, misfit: float, recovery: float = math.nan
) -> str | None:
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
    # Where a few data have most of the start's misfit, even a tenfold gain has a wide spread.
    if gain < SIGNIFICANT and fitted > _MOST_UNEXPLAINED_STRICTLY * start:
        return "It predicts held-out data no better than the start does."
    if leaves_much and not sweep_residual <= OneWay().rtol:
        return (
            f"It scatters too strongly for the one-way sweep (residual {sweep_residual:.0%}), and does not "
            f"explain the data, so it may be a false minimum. Give a `start` "
            "near the object, or put the object in a medium of a nearer index."
        )
    strict = leaves_much and (evidence.remainder > _FAR_ABOVE_NOISE * noise or recovery < DETERMINED)
    if evidence.unexplained > (_MOST_UNEXPLAINED_STRICTLY if strict else _MOST_UNEXPLAINED):
        return f"It leaves {evidence.unexplained:.0%} of what the start did not explain."
    return None


def recovery_of(determined: np.ndarray | None, change: PyTree) -> float:
    """Give the mean of the map, weighted by the square of the fit's change."""
    if determined is None or not np.any(change):
        return math.nan
    return float(np.average(determined, weights=np.abs(change) ** 2))


def judge(plan: Plan, m: PyTree, ending: Ending, misfit: float, recovery: float) -> str | None:
    """Give the first reason not to trust the fitted samples `m`, or None if there is none."""
    if doubt := objection(plan.loss, ending.evidence, ending.prediction, misfit, recovery):
        return doubt
    of_checks = (check.objection(np.asarray(m), plan.loss.grid, plan.speed) for check in plan.checks)
    if doubt := next(filter(None, of_checks), None) or edges_only(recovery):
        return doubt
    if ending.determined is not None and ending.determined.max() <= DETERMINED:
        return "The data determine no part of the image."
    return None


def figures_of(plan: Plan, ending: Ending) -> str:
    """Give the figures on which the verdict rests, in sentences."""
    start, fitted, noise, *_ = ending.evidence
    text = "No data were held out."
    if not math.isnan(fitted):
        of_noise = "is unknown" if math.isnan(noise) else f"gives {noise:.2g}"
        text = f"The held-out misfit is {fitted:.2g}. The start has {start:.2g}, and noise {of_noise}."
    if ending.determined is None:
        return text
    is_free = np.less(*plan.limits)[: ending.determined.size]
    share = np.mean(ending.determined.ravel()[is_free] > DETERMINED)
    return f"{text} The data determine {share:.0%} of the image, and the verdict is of that part."
