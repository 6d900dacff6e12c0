"""`fit`, as users call it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import optax
from jaxtyping import PyTree

from jax_oft import files
from jax_oft.arrays.arguments import Numbers
from jax_oft.inverse.loop import Reporter, run_fit
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.optimisers.descent import Descent
from jax_oft.inverse.optimisers.step_rules import GaussNewton
from jax_oft.inverse.plan import Plan, Stage, alone_then_together
from jax_oft.inverse.result import FitResult
from jax_oft.inverse.verdict.validation import flags_for, hold_out


def fit(
    loss: Loss,
    medium: PyTree,
    *,
    optimizer: optax.GradientTransformation | GaussNewton | None = None,
    stages: Sequence[Stage] | None = None,
    steps: int = 20,
    tolerance: float = 1e-4,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    illumination: bool = False,
    held_out: Numbers | None = None,
    checkpoint: files.PathLike | None = None,
    progress: Reporter = True,
) -> FitResult:
    """Fit a medium to measurements, by minimising a loss in stages.

    Args:
        loss: What to minimise.
        medium: The start: pixels of m or a `Medium` of them, a `LowRank`, or a module. Every floating array
            of a module is fitted. Im m is fitted only where the start is complex.
        optimizer: An Optax optimiser or `GaussNewton`. By default it is L-BFGS.
        stages: For each stage, the indices of its frequencies. The default takes each alone, rising, and then
            all together. A stage may also be a `Loss` of its own, say on a coarser grid, to which pixels are
            resampled.
        steps: The most steps in each stage.
        tolerance: A stage ends once five steps change the loss by less than this share. It also ends once the
            loss is as small as the solves can resolve.
        bounds: The lower and the upper bound, each a number, None, or shaped like the medium.
        fixed: A mask of the parameters to hold, shaped like the medium.
        illumination: Whether to scale each pixel's steps by how weakly the waves reach it.
        held_out: A share of the receivers, or flags that broadcast to the data. Those data are left out of
            the fit, and judge it. Compare `held_out_misfit` between fits to choose a penalty or a model.
        checkpoint: A file that is written at every step, and resumed if it exists.
        progress: Whether to show the steps, or a function that is given each row of the history.

    Returns:
        The fitted medium, with its history and the verdict on it.

    Raises:
        SolveError: If a solve fails where no shorter step helps. Its `solution` is the `FitResult` so far.
        ValueError: If an option is bad, or the checkpoint is that of another fit.
    """
    if not isinstance(loss, Loss):
        raise TypeError("fit takes a Loss(experiment, grid, ...) and then the starting medium.")
    if stages is None:
        stages = alone_then_together(np.argsort(np.abs(np.asarray(loss.experiment.kappa))).tolist())
    if held_out is not None:
        flags = np.asarray(held_out)
        held_out = hold_out(loss.experiment, float(flags)) if flags.ndim == 0 else flags.astype(bool)
        if (
            held_out is None
            or not (flags_for(loss, held_out) & (np.asarray(loss.experiment.weights) > 0)).any()
        ):
            raise ValueError("held_out has no data: a share needs three receivers, and flags need a True.")
    plan = Plan(
        loss=loss,
        start=medium,
        stages=stages,
        steps=steps,
        tolerance=tolerance,
        bounds=(None, None) if bounds is None else bounds,
        fixed=fixed,
        illumination=illumination,
        held_out=held_out,
    )
    return run_fit(Descent(plan, optimizer), checkpoint=checkpoint, progress=progress)
