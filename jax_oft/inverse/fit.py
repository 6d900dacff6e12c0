"""`fit`, as users call it."""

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
from jax_oft.inverse.result import FitResult
from jax_oft.inverse.task import Plan, Stage, alone_then_together, task_of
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
    """Minimise `loss`, from `medium`: pixels of m or a `Medium` of them, a `LowRank`, or a module.

    Every floating array of a module is fitted, and Im m only where the start is complex. `optimizer` is
    L-BFGS by default. Each stage lists indices of frequencies; the default takes each alone, rising, and then
    all together. A stage may also be a `Loss` of its own, say on a coarser grid, to which pixels are
    resampled. `illumination` scales each pixel's steps by how weakly the waves reach it. A stage ends after
    `steps`, or once five steps change the loss by less than the share `tolerance`, or once it is as small as
    the solves can resolve. `bounds` (lower, upper) and the mask `fixed` are numbers, or shaped like the
    medium. A `checkpoint` file is written at every step, and resumed if it exists. `progress` may be a
    function of each row of the history.

    `held_out` is a share of the receivers, or flags that broadcast to the data. They are left out of the fit,
    and judge it: see `FitResult`. Compare `held_out_misfit` between fits to choose a penalty or a model.

    If a solve fails where no shorter step helps, `SolveError.solution` holds the `FitResult` so far.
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
    return run_fit(Descent(task_of(plan), optimizer), checkpoint=checkpoint, progress=progress)
