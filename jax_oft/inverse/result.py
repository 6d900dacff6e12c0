"""What a fit returns."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.transform.low_rank import LowRank


@dataclasses.dataclass(frozen=True)
class FitResult:
    """What a fit found, and whether the data support it.

    Attributes:
        medium: The fitted medium, of the kind that was passed.
        m: Its samples on the grid.
        density: The samples of its density, or None.
        misfit: The loss without penalties, over all frequencies.
        history: A record array of stage, step, loss and misfit.
        reasons: Why each stage stopped: "converged", "max_steps" or "no_descent".
        rejected: The number of trial steps that were shortened because a solve failed.
        prediction: The data that the medium gives.
        held_out_misfit: The misfit on the data that were held out, or NaN.
        start_misfit: The start's misfit on those data, or NaN.
        noise: The misfit that noise alone would give, or NaN.
        trusted: Whether the held-out data support the part of the image that is determined. It is None if no
            data were held out, so that nothing was tested.
        objection: Why the image is not trusted. A warning says the same.
        coverage: With `illumination`, the waves' energy in each pixel, relative to its usual size.
        determined: For each pixel, the share of a uniform change of the medium that the data give back there.
            Below 0.5 the image is mostly the start, or a guess. It is None for a module, low rank, a
            conductor, or a sinogram of fields.
        recovery: Its mean where the fit changed the medium, or NaN. Near 0 the image shows where the edges
            are and not what is inside, and it is not trusted.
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
    trusted: bool | None = None
    coverage: np.ndarray | None = None
    recovery: float = math.nan
    objection: str | None = None
    determined: np.ndarray | None = None
    _figures: str = dataclasses.field(default="", repr=False)
    _errors: Callable[[], PyTree] | None = dataclasses.field(default=None, repr=False, compare=False)

    @functools.cached_property
    def standard_errors(self) -> PyTree:
        """The parameters' standard errors from the covariance, in the structure of the medium.

        They are None unless the medium is a module of up to 200 parameters.

        It takes a solve for each parameter, when it is first read. It counts noise, and no error of the
        model.
        """
        return None if self._errors is None else self._errors()

    @property
    def reason(self) -> str:
        """Why the last stage stopped."""
        return self.reasons[-1]


def verdict_of(result: FitResult) -> str:
    """Give one line for the command and the picture."""
    verdict = (
        "NOT TRUSTED."
        if result.objection or result.trusted is False
        else "Trusted."
        if result.trusted
        else "Not tested."
    )
    return " ".join(filter(None, [verdict, result.objection, result._figures]))  # noqa: SLF001
