"""What a fit returns."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.transform.low_rank import LowRank

# Echoes give back a few hundredths of a smooth change, and waves that pass through most of it.
_LEAST_RECOVERY = 0.2


@dataclasses.dataclass(frozen=True)
class FitResult:
    """`medium` is of the kind that was passed, and `m` and `density` are its samples.

    `misfit` is the loss without penalties, over all frequencies. `history` is a record array of stage, step,
    loss and misfit. `reasons` says why each stage stopped: "converged", "max_steps" or "no_descent".
    `rejected` counts trial steps that were shortened because a solve failed. `prediction` is the data that
    the medium gives.

    Where data were held out, `held_out_misfit` is the misfit on those, `start_misfit` is the start's, and
    `noise` is what noise alone would give. Each is NaN where it is not known. `trusted` is False if they do
    not support the image, and `objection` and a warning then say why. With no data held out, only a misfit
    above 0.5 counts against it. With `illumination`, `coverage` is the waves' energy in each pixel, relative
    to its usual size.

    For pixels, `recovery` is the share of a smooth change, where the fit changed the medium, that the data
    give back. Near 0 the image shows where the edges are and not what is inside, and it is not trusted.
    """

    medium: PyTree
    m: Array | LowRank
    misfit: float
    history: np.ndarray
    reasons: tuple[str, ...]
    rejected: int
    density: Array | None = None
    prediction: np.ndarray | None = None
    held_out_misfit: float = math.nan
    start_misfit: float = math.nan
    noise: float = math.nan
    trusted: bool = False
    coverage: np.ndarray | None = None
    recovery: float = math.nan
    objection: str | None = None
    _errors: Callable[[], PyTree] | None = dataclasses.field(default=None, repr=False, compare=False)

    @functools.cached_property
    def standard_errors(self) -> PyTree:
        """For a module of up to 200 parameters: the same structure, from the covariance. Otherwise None.

        It takes a solve for each parameter, when it is first read. It counts noise, and no error of the
        model.
        """
        return None if self._errors is None else self._errors()

    @property
    def reason(self) -> str:
        """Why the last stage stopped."""
        return self.reasons[-1]


def edges_only(recovery: float) -> str | None:
    """The objection, if the data do not hold the image's values."""
    if not recovery < _LEAST_RECOVERY:
        return None
    return (
        f"The image has edges only: the data give back {max(recovery, 0):.0%} of a smooth change, "
        "so it does not show what is inside."
    )


def verdict_of(result: FitResult) -> str:
    """One line for the command and the picture."""
    verdict = "Trusted" if result.trusted else "NOT TRUSTED"
    if result.objection:
        return f"{verdict}. {result.objection}"
    if math.isnan(result.held_out_misfit):
        return "No data were held out, so the fit is not checked" if result.trusted else verdict
    noise = "is unknown" if math.isnan(result.noise) else f"gives {result.noise:.2g}"
    return (
        f"{verdict}: held-out misfit {result.held_out_misfit:.2g}. The start has "
        f"{result.start_misfit:.2g}, and noise {noise}"
    )
