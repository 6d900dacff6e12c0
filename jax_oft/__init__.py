"""A compiled, differentiable solver for `m(x)·v + Δv/κ² = g`, built on the Operator Fourier Transform."""

import importlib
from typing import TYPE_CHECKING

from jax_oft.cache import cache_compilations
from jax_oft.linalg.progress import Progress
from jax_oft.model.boundaries import (
    PML,
    Absorbing,
    Dirichlet,
    FreeSpace,
    Hard,
    Impedance,
    Neumann,
    Periodic,
    Soft,
)
from jax_oft.model.grid import Grid
from jax_oft.model.media.indicators import ball, box, disc, ellipse
from jax_oft.model.media.mixing import Medium, mix
from jax_oft.model.media.quantities import from_index, from_speed
from jax_oft.model.media.shapes import Ball, Box, Disc, Ellipse, Polygon, Shape
from jax_oft.model.ports import Port
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import PerFrequency, PlaneWave, PointSource
from jax_oft.model.transducers import Bowl, Piston
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.estimate import estimate_error
from jax_oft.solvers.factors import Factors, factor
from jax_oft.solvers.one_way import OneWay
from jax_oft.solvers.planning import plan_solve
from jax_oft.solvers.quadrature import Quadrature
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.solution import Solution
from jax_oft.solvers.solve import apply, solve
from jax_oft.solvers.solve_plan import SolvePlan
from jax_oft.status import AccuracyWarning, SolveError, Status
from jax_oft.transform.low_rank import LowRank, cross_deim
from jax_oft.transform.low_rank_storage import CrossDEIM
from jax_oft.transform.weights import InverseSqrt, Kernel, Power

if TYPE_CHECKING:
    from jax_oft import io
    from jax_oft.inverse.absorption import Absorption
    from jax_oft.inverse.experiment import Experiment
    from jax_oft.inverse.fit import fit
    from jax_oft.inverse.images.detector import Detector
    from jax_oft.inverse.images.phase import unwrapped_log
    from jax_oft.inverse.linearisation import linearise
    from jax_oft.inverse.loss import Loss
    from jax_oft.inverse.optimisers.step_rules import GaussNewton
    from jax_oft.inverse.penalties import Smoothness, Tikhonov, TotalVariation
    from jax_oft.inverse.result import FitResult
    from jax_oft.recordings.plan import FitPlan
    from jax_oft.recordings.planning import plan_fit

# Fitting and the readers bring in Optax and much of SciPy, so they load when they are first used.
_DEFERRED = {
    "Absorption": "jax_oft.inverse.absorption",
    "Detector": "jax_oft.inverse.images.detector",
    "unwrapped_log": "jax_oft.inverse.images.phase",
    "Experiment": "jax_oft.inverse.experiment",
    "FitResult": "jax_oft.inverse.result",
    "fit": "jax_oft.inverse.fit",
    "linearise": "jax_oft.inverse.linearisation",
    "Loss": "jax_oft.inverse.loss",
    "GaussNewton": "jax_oft.inverse.optimisers.step_rules",
    "Smoothness": "jax_oft.inverse.penalties",
    "Tikhonov": "jax_oft.inverse.penalties",
    "TotalVariation": "jax_oft.inverse.penalties",
    "plan_fit": "jax_oft.recordings.planning",
    "FitPlan": "jax_oft.recordings.plan",
}

__all__ = [
    "PML",
    "Absorbing",
    "Absorption",
    "AccuracyWarning",
    "Ball",
    "Bowl",
    "Box",
    "CrossDEIM",
    "Detector",
    "Direct",
    "Dirichlet",
    "Disc",
    "Ellipse",
    "Experiment",
    "Factors",
    "FitPlan",
    "FitResult",
    "FreeSpace",
    "GaussNewton",
    "Grid",
    "Hard",
    "Helmholtz",
    "Impedance",
    "InverseSqrt",
    "Kernel",
    "Loss",
    "LowRank",
    "Medium",
    "Neumann",
    "OneWay",
    "PerFrequency",
    "Periodic",
    "Piston",
    "PlaneWave",
    "PointSource",
    "Polygon",
    "Port",
    "Power",
    "Progress",
    "Quadrature",
    "Resolvent",
    "Shape",
    "Smoothness",
    "Soft",
    "Solution",
    "SolveError",
    "SolvePlan",
    "Status",
    "Tikhonov",
    "TotalVariation",
    "apply",
    "ball",
    "box",
    "cache_compilations",
    "cross_deim",
    "disc",
    "ellipse",
    "estimate_error",
    "factor",
    "fit",
    "from_index",
    "from_speed",
    "io",
    "linearise",
    "mix",
    "plan_fit",
    "plan_solve",
    "solve",
    "unwrapped_log",
]


def __getattr__(name: str) -> object:
    if name == "io":
        return importlib.import_module("jax_oft.io")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("jax-oft")
    if name not in _DEFERRED:
        raise AttributeError(f"module 'jax_oft' has no attribute {name!r}")
    return getattr(importlib.import_module(_DEFERRED[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
