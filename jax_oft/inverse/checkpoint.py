"""Where a fit has got to, and that on disk."""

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
from jax_oft.model.boundaries import FreeSpace, per_side
from jax_oft.model.sources import Source, feeds_of, groups_of, without_wrapper

HISTORY = np.dtype([("stage", int), ("step", int), ("loss", float), ("misfit", float)])


class Row(NamedTuple):
    """One step of the history."""

    stage: int
    step: int
    loss: float
    misfit: float


class Position(NamedTuple):
    """The parameters `x`, the stage that is under way, and why each earlier one stopped."""

    x: np.ndarray
    stage: int = 0
    history: tuple[Row, ...] = ()
    reasons: tuple[str, ...] = ()
    rejected: int = 0
    # The optimiser's state, and if it has them its last point and its units. From disk, trees are lists.
    state: PyTree = None
    point: Point | None = None
    scales: np.ndarray | None = None
    # Once the stages that hold data out are done.
    evidence: Evidence | None = None

    @property
    def rows(self) -> list[Row]:
        """The rows of the history that belong to the present stage."""
        return [row for row in self.history if row.stage == self.stage]

    def with_row(self, step: int, loss: float, misfit: float) -> "Position":
        return self._replace(history=(*self.history, Row(self.stage, step, loss, misfit)))


def history_of(position: Position) -> np.ndarray:
    return np.array([tuple(row) for row in position.history], HISTORY)


def rounded_bytes(values: PyTree) -> bytes:
    """Give the bytes from which the digest of some values is made.

    Rounding to single precision lets a fit move to a machine whose last digits differ.
    """
    with np.errstate(over="ignore"):
        return (np.asarray(values, np.complex64) + 0).astype("<c8").tobytes()


def source_arrays(sources: PyTree) -> list[Array]:
    """List the arrays that identify some sources."""
    sources = without_wrapper(sources)
    if isinstance(sources, Source):
        parts = sources.points, sources.waves, *(group.caps for group in groups_of(sources))
        return [x for part in parts for x in (part.vectors, part.amplitudes)]
    return jax.tree.leaves(eqx.filter(sources, eqx.is_inexact_array))


def identity(loss: Loss, stages: Sequence[Sequence[int]], *arrays: np.ndarray) -> np.ndarray:
    """Give a digest of what defines a fit.

    Old checkpoints hold it, so what goes into it must never change.
    """
    experiment = loss.experiment
    grid = loss.grid
    penalties = [getattr(penalty, "weight", 0.0) for penalty in loss.penalties]
    options = [experiment.scattered, loss.unknown_amplitudes, loss.robust or 0, *penalties]
    measured = (
        experiment.kappa,
        [] if callable(experiment.receivers) else experiment.receivers,
        experiment.data,
        experiment.weights,
    )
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
        """Make the fingerprint of a fit.

        A penalty may be any function, so it is known by its values on a fixed medium.
        """
        if isinstance(loss.boundary, FreeSpace):
            boundary = " ".join(
                ["FreeSpace", *(f"{complex(x):.5g}" for x in np.ravel(loss.boundary.background))]
            )
        else:
            sides = per_side(loss.boundary, loss.grid.ndim)
            boundary = " ".join(
                f"{type(side).__name__}{getattr(side, 'cells', '')}" for pair in sides for side in pair
            )
            boundary += "".join(f" {complex(x):.5g}" for k in jax.tree.leaves(sides) for x in np.ravel(k))
        boundary += "".join(f" {feed.section}" for feed in feeds_of(without_wrapper(loss.experiment.sources)))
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
        if loss.sigma is not None:
            model += f", sigma {hashlib.sha256(rounded_bytes(loss.sigma)).hexdigest()}"
        if loss.absorption is not None:
            model += ", absorption " + " ".join(f"{float(x):.5g}" for x in jax.tree.leaves(loss.absorption))
        # A function can be known only by its values, which `Descent.resumed` compares.
        if loss.misfit is not None:
            model += ", own misfit"
        if callable(loss.experiment.receivers):
            model += ", own receivers"
        if (detector := loss.experiment.detector) is not None:
            model += f", aperture {detector.aperture:.5g}"
        own = [cls.of(stage, medium, []) for stage in stages if isinstance(stage, Loss)]
        model += "".join(f"; {stage.model} {stage.identity}" for stage in own)
        values += [value for stage in own for value in stage.penalties]
        indices = [[-1] if isinstance(stage, Loss) else stage for stage in stages]
        return cls(identity(loss, indices, *arrays), model, np.array(values))

    def matches(self, arrays: Mapping[str, np.ndarray]) -> bool:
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
    """Write a checkpoint.

    `plan` holds the arrays that describe the fit, if a planner made it.
    """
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
    if (point := position.point) is not None or position.state is not None:
        # The format has these two wherever it has a state. They are empty if the optimiser has no point.
        gradient, scales = (np.zeros(0), np.zeros(0)) if point is None else (point.gradient, position.scales)
        arrays |= {"gradient": gradient, "scales": scales}
        for name, tree in (("warm", point and point.warm), ("optimiser", position.state)):
            arrays |= {f"{name}_{i}": _plain(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
    files.save(path, "checkpoint", arrays)


def read(path: files.PathLike, fingerprint: Fingerprint) -> Position:
    """Read a checkpoint, which must be of the fit with this fingerprint."""
    arrays = files.load(path, "checkpoint")
    if not fingerprint.matches(arrays):
        raise ValueError(
            f"{path} is the checkpoint of another fit: its data, grid, boundary, Laplacian, start, bounds, "
            "stages or penalties differ. Delete it, or name another file."
        )
    return position_of(arrays)


def position_of(arrays: Mapping[str, np.ndarray]) -> Position:
    """Make a fit's position from a checkpoint's arrays, of any format version."""
    x = arrays["parameters"]
    history = tuple(Row(*row) for row in arrays["history"].tolist())
    position = Position(
        x=x,
        stage=int(arrays["stage"]),
        history=history,
        reasons=tuple(arrays["reasons"].tolist()),
        rejected=int(arrays["rejected"]),
        evidence=Evidence(*arrays["evidence"].tolist()) if "evidence" in arrays else None,
    )
    if "gradient" not in arrays:
        return position
    warm, state = (
        [arrays[f"{name}_{i}"] for i in range(sum(key.startswith(f"{name}_") for key in arrays))]
        for name in ("warm", "optimiser")
    )
    if not arrays["gradient"].size:
        return position._replace(state=state)
    point = Point(x, history[-1].loss, history[-1].misfit, arrays["gradient"], warm)
    return position._replace(state=state, point=point, scales=arrays.get("scales", np.ones_like(x)))


def restored(leaves: list[np.ndarray], fresh: PyTree, what: str) -> PyTree:
    """Give the stored leaves in the structure of `fresh`. If they do not fit it, the medium is still kept."""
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
