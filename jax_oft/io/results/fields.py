"""The file of a solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jax_oft import files
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.grid import coordinates
from jax_oft.model.sources import surfaces_of
from jax_oft.solvers.focus import Focus
from jax_oft.solvers.solution import Solution
from jax_oft.solvers.solve_plan import SolvePlan


class Shares(NamedTuple):
    """The shares of plane waves' power in each diffraction order.

    They have the axes (frequencies, sources, orders).
    """

    orders: np.ndarray
    reflected: np.ndarray
    transmitted: np.ndarray


def write_field(
    path: files.PathLike,
    plan: SolvePlan,
    solution: Solution,
    field: np.ndarray,
    foci: Sequence[Focus] = (),
    shares: Shares | None = None,
) -> None:
    """Write a field file.

    With receivers and no transducer, the file also has the layout of measurements.
    """
    problem = plan.problem
    sources = plan.sources
    axes = coordinates(plan.grid)
    boundary = problem.boundary
    batch = [n for n in field.shape[:2] if n > 1]
    if surfaces_of(sources):
        name = "transducers"
        emitters = surfaces_of(sources)[0].caps
    else:
        name, emitters = (
            ("sources", sources.points) if sources.points.amplitudes.size else ("directions", sources.waves)
        )
    arrays = {
        "field": field.reshape(*batch, *plan.grid.shape),
        **axes,
        "kappa": np.asarray(problem.kappa),
        name: np.asarray(emitters.vectors[:, 0]),
        "residual": np.asarray(solution.residual),
        "converged": np.asarray(solution.converged),
    }
    for part in ("amplitude", "position", "widths", "beam_widths") if foci else ():
        if (values := np.array([getattr(focus, part) for focus in foci])).dtype != object:
            arrays[f"focus_{part}"] = values.reshape((*batch, *values.shape[1:]))
    if shares is not None:
        arrays |= {"orders": shares.orders}
        arrays |= {name: getattr(shares, name).reshape(*batch, -1) for name in ("reflected", "transmitted")}
    if plan.receivers is not None:
        arrays |= {
            "receivers": plan.receivers,
            "data": np.asarray(solution.at(plan.receivers)),
            "background": np.asarray(boundary.background) if isinstance(boundary, FreeSpace) else np.nan,
            "extent": np.array([x[[0, -1]] for x in axes.values()]),
        }
        arrays |= {} if plan.reference_speed is None else {"speed": plan.reference_speed}
    files.save(path, "field", arrays)
