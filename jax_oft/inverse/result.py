"""What a fit returns."""

import dataclasses

import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.lowrank.matrix import LowRank


@dataclasses.dataclass(frozen=True)
class FitResult:
    """`medium` is of the kind that was passed, and `m` and `density` are its samples.

    `misfit` is the loss without penalties, over all frequencies. `history` is a record array of stage, step,
    loss and misfit. `reasons` says why each stage stopped: "converged", "max_steps" or "no_descent".
    `rejected` counts trial steps that were shortened because a solve failed. `prediction` is the data that
    the medium gives.
    """

    medium: PyTree
    m: Array | LowRank
    misfit: float
    history: np.ndarray
    reasons: tuple[str, ...]
    rejected: int
    density: Array | None = None
    prediction: np.ndarray | None = None

    @property
    def reason(self) -> str:
        """Why the last stage stopped."""
        return self.reasons[-1]
