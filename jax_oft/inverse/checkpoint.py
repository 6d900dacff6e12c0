"""Where a fit has got to, and that on disk."""

import dataclasses
import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jax_oft import files
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.objective import Point

HISTORY = np.dtype([("stage", int), ("step", int), ("loss", float), ("misfit", float)])


@dataclasses.dataclass
class Position:
    x: np.ndarray
    stage: int = 0
    history: list[tuple[int, int, float, float]] = dataclasses.field(default_factory=list)
    reasons: list[str] = dataclasses.field(default_factory=list)
    rejected: int = 0
    # Within a stage: the last point, and the optimiser's state. From disk, trees are lists of leaves.
    point: Point | None = None
    state: Any = None
    scales: np.ndarray | None = None


def identity(loss: Loss, stages: Sequence[Sequence[int]], *arrays: np.ndarray) -> np.ndarray:
    """A digest of what defines a fit. Old checkpoints hold it, so what goes into it must never change."""
    experiment, grid = loss.experiment, loss.grid
    penalties = [getattr(penalty, "weight", 0.0) for penalty in loss.penalties]
    options = [experiment.scattered, loss.unknown_amplitudes, loss.robust or 0, *penalties]
    measured = experiment.kappa, experiment.receivers, experiment.data, experiment.weights
    sources = jax.tree.leaves(eqx.filter(experiment.sources, eqx.is_inexact_array))
    parts = (grid.shape, grid.spacing, grid.origin, options, *stages, *measured, *sources, *arrays)
    # Rounding to single precision lets a fit move to a machine whose last digits differ.
    with np.errstate(over="ignore"):
        content = b"".join((np.asarray(part, np.complex64) + 0).astype("<c8").tobytes() for part in parts)
    return np.asarray(hashlib.sha256(content).hexdigest())


def write(path: files.PathLike, digest: np.ndarray, position: Position) -> None:
    arrays = {
        "identity": digest,
        "parameters": position.x,
        "stage": position.stage,
        "history": np.array(position.history, HISTORY),
        "reasons": np.array(position.reasons, str),
        "rejected": position.rejected,
    }
    if position.point is not None:
        arrays |= {"gradient": position.point.gradient, "scales": position.scales}
        for name, tree in (("warm", position.point.warm), ("optimiser", position.state)):
            arrays |= {f"{name}_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
    files.save(path, "checkpoint", arrays)


def read(path: files.PathLike, digest: np.ndarray) -> Position:
    arrays = files.load(path, "checkpoint")
    if arrays["identity"] != digest:
        raise ValueError(
            f"{path} is the checkpoint of another fit: its data, grid, start, bounds, stages or penalties "
            "differ. Delete it, or name another file."
        )
    history, reasons = arrays["history"].tolist(), arrays["reasons"].tolist()
    position = Position(arrays["parameters"], int(arrays["stage"]), history, reasons, int(arrays["rejected"]))
    if "gradient" in arrays:
        warm, position.state = (
            [arrays[f"{name}_{i}"] for i in range(sum(key.startswith(f"{name}_") for key in arrays))]
            for name in ("warm", "optimiser")
        )
        position.scales = arrays.get("scales", np.ones_like(position.x))
        *_, value, misfit = history[-1]
        position.point = Point(position.x, value, misfit, arrays["gradient"], warm)
    return position


def restored(leaves: list[np.ndarray], fresh: Any, what: str) -> Any:
    """The stored leaves in the structure of `fresh`. If they do not fit it, the medium is still kept."""
    expected, structure = jax.tree.flatten(fresh)
    if [(x.shape, x.dtype) for x in leaves] != [(x.shape, x.dtype) for x in expected]:
        warnings.warn(
            f"The checkpoint's {what} is of another kind, so it starts afresh from the stored medium.",
            stacklevel=4,
        )
        return fresh
    return jax.tree.unflatten(structure, [jnp.asarray(x) for x in leaves])
