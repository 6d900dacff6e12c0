"""Where a fit has got to, and that on disk."""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft import files
from jax_oft.arrays.dtypes import is_key
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.objective import Point
from jax_oft.inverse.verdict.validation import Evidence
from jax_oft.lowrank.matrix import LowRank
from jax_oft.space.boundaries import FreeSpace, per_side
from jax_oft.space.sources import Source, surfaces_of

HISTORY = np.dtype([("stage", int), ("step", int), ("loss", float), ("misfit", float)])


class Row(NamedTuple):
    """One step of the history."""

    stage: int
    step: int
    loss: float
    misfit: float


@dataclasses.dataclass
class Position:
    """The parameters `x`, the stage that is under way, and why each earlier one stopped."""

    x: np.ndarray
    stage: int = 0
    history: list[Row] = dataclasses.field(default_factory=list)
    reasons: list[str] = dataclasses.field(default_factory=list)
    rejected: int = 0
    # Within a stage: the last point, and the optimiser's state. From disk, trees are lists of leaves.
    point: Point | None = None
    state: PyTree = None
    scales: np.ndarray | None = None
    # Once the stages that hold data out are done.
    evidence: Evidence | None = None


def history_of(position: Position) -> np.ndarray:
    return np.array([tuple(row) for row in position.history], HISTORY)


def rounded_bytes(values: PyTree) -> bytes:
    """Rounding to single precision lets a fit move to a machine whose last digits differ."""
    with np.errstate(over="ignore"):
        return (np.asarray(values, np.complex64) + 0).astype("<c8").tobytes()


def source_arrays(sources: Source | LowRank | Array) -> list[Array]:
    if isinstance(sources, Source):
        parts = sources.points, sources.waves, *(group.caps for group in surfaces_of(sources))
        return [x for part in parts for x in (part.vectors, part.amplitudes)]
    return jax.tree.leaves(eqx.filter(sources, eqx.is_inexact_array))


def identity(loss: Loss, stages: Sequence[Sequence[int]], *arrays: np.ndarray) -> np.ndarray:
    """A digest of what defines a fit. Old checkpoints hold it, so what goes into it must never change."""
    experiment, grid = loss.experiment, loss.grid
    penalties = [getattr(penalty, "weight", 0.0) for penalty in loss.penalties]
    options = [experiment.scattered, loss.unknown_amplitudes, loss.robust or 0, *penalties]
    measured = experiment.kappa, experiment.receivers, experiment.data, experiment.weights
    sources = source_arrays(experiment.sources)
    parts = (grid.shape, grid.spacing, grid.origin, options, *stages, *measured, *sources, *arrays)
    return np.asarray(hashlib.sha256(b"".join(map(rounded_bytes, parts))).hexdigest())


class Fingerprint(NamedTuple):
    """What tells one fit from another. Version 1 of the format has only the digest."""

    identity: np.ndarray
    model: str
    penalties: np.ndarray

    @classmethod
    def of(
        cls, loss: Loss, medium: PyTree, stages: Sequence[Sequence[int] | Loss], *arrays: np.ndarray
    ) -> "Fingerprint":
        """A penalty may be any function, so it is known by its values on a fixed medium."""
        if isinstance(loss.boundary, FreeSpace):
            boundary = f"FreeSpace {complex(np.asarray(loss.boundary.background)):.5g}"
        else:
            sides = per_side(loss.boundary, loss.grid.ndim)
            boundary = " ".join(
                f"{type(side).__name__}{getattr(side, 'cells', '')}" for pair in sides for side in pair
            )
        kind = "pixels" if eqx.is_array(medium) else type(medium).__name__
        values = []
        if loss.penalties:
            probe = jnp.asarray(
                1 + np.sin(np.arange(math.prod(loss.grid.shape)) ** 1.5).reshape(loss.grid.shape) / 2
            )
            values = [float(penalty(probe, loss.grid)) for penalty in loss.penalties]
        model = f"{kind}, {boundary}, {loss.laplacian}, {loss.polarisation}"
        if loss.logarithm:
            model += ", logarithm"
        if loss.phase_only or not loss.unwrap:
            model += f", unwrap {loss.unwrap}, phase only {loss.phase_only}"
        if (detector := loss.experiment.detector) is not None:
            model += f", aperture {detector.aperture:.5g}"
        own = [cls.of(stage, medium, []) for stage in stages if isinstance(stage, Loss)]
        model += "".join(f"; {stage.model} {stage.identity}" for stage in own)
        values += [value for stage in own for value in stage.penalties]
        indices = [[-1] if isinstance(stage, Loss) else stage for stage in stages]
        return cls(identity(loss, indices, *arrays), model, np.array(values))

    def matches(self, arrays: dict[str, np.ndarray]) -> bool:
        penalties = arrays.get("penalties", self.penalties)
        same = penalties.shape == self.penalties.shape and np.allclose(penalties, self.penalties, 1e-4, 0)
        return bool(
            same and arrays["identity"] == self.identity and arrays.get("model", self.model) == self.model
        )


def _plain(leaf: PyTree) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def write(
    path: files.PathLike, fingerprint: Fingerprint, position: Position, plan: Mapping[str, np.ndarray]
) -> None:
    """`plan` holds the arrays that describe the fit, if a planner made it."""
    arrays = {
        **plan,
        **fingerprint._asdict(),
        "parameters": position.x,
        "stage": position.stage,
        "history": history_of(position),
        "reasons": np.array(position.reasons, str),
        "rejected": position.rejected,
    }
    if position.evidence is not None:
        arrays["evidence"] = np.array(position.evidence)
    if position.point is not None:
        arrays |= {"gradient": position.point.gradient, "scales": position.scales}
        for name, tree in (("warm", position.point.warm), ("optimiser", position.state)):
            arrays |= {f"{name}_{i}": _plain(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
    files.save(path, "checkpoint", arrays)


def read(path: files.PathLike, fingerprint: Fingerprint) -> Position:
    arrays = files.load(path, "checkpoint")
    if not fingerprint.matches(arrays):
        raise ValueError(
            f"{path} is the checkpoint of another fit: its data, grid, boundary, Laplacian, start, bounds, "
            "stages or penalties differ. Delete it, or name another file."
        )
    history, reasons = [Row(*row) for row in arrays["history"].tolist()], arrays["reasons"].tolist()
    position = Position(arrays["parameters"], int(arrays["stage"]), history, reasons, int(arrays["rejected"]))
    if "evidence" in arrays:
        position.evidence = Evidence(*arrays["evidence"].tolist())
    if "gradient" in arrays:
        warm, position.state = (
            [arrays[f"{name}_{i}"] for i in range(sum(key.startswith(f"{name}_") for key in arrays))]
            for name in ("warm", "optimiser")
        )
        position.scales = arrays.get("scales", np.ones_like(position.x))
        position.point = Point(position.x, history[-1].loss, history[-1].misfit, arrays["gradient"], warm)
    return position


def restored(leaves: list[np.ndarray], fresh: PyTree, what: str) -> PyTree:
    """The stored leaves in the structure of `fresh`. If they do not fit it, the medium is still kept."""
    expected, structure = jax.tree.flatten(fresh)
    if [(x.shape, x.dtype) for x in leaves] != [(x.shape, x.dtype) for x in map(_plain, expected)]:
        warnings.warn(
            f"The checkpoint's {what} is of another kind, so it starts afresh from the stored medium.",
            stacklevel=4,
        )
        return fresh
    return jax.tree.unflatten(
        structure,
        [
            jax.random.wrap_key_data(jnp.asarray(x), impl=jax.random.key_impl(like))
            if is_key(like)
            else jnp.asarray(x)
            for x, like in zip(leaves, expected, strict=True)
        ],
    )
