"""The file of a fit."""

import numpy as np

from jax_oft import files
from jax_oft.inverse.result import FitResult
from jax_oft.model.grid import coordinates
from jax_oft.recordings.echoes.plan import EchoPlan
from jax_oft.recordings.plan import FitPlan


def write_fit(path: files.PathLike, plan: FitPlan | EchoPlan, result: FitResult) -> None:
    """Write a fit's result."""
    m = np.asarray(result.m) * np.float64(1)
    arrays = {"m": m, "misfit": result.misfit, "history": result.history, "reasons": result.reasons}
    arrays |= {
        name: getattr(result, name) for name in ("held_out_misfit", "start_misfit", "noise", "recovery")
    }
    arrays |= {"trusted": bool(result.trusted), "objection": result.objection or ""}
    arrays |= {"determined": np.full(m.shape, np.nan) if result.determined is None else result.determined}
    kappa = np.asarray((plan.echoes if isinstance(plan, EchoPlan) else plan.loss.experiment).kappa, float)
    files.save(path, "fit", {**arrays, **plan.images(result), **coordinates(plan.grid), "kappa": kappa})
