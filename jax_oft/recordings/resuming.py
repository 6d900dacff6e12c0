"""What a checkpoint says of the plan that began it.

One of version 4 holds the choices that the trials made, so the same plan is made again with no trial. Where
today's plan is another, as for a checkpoint of an earlier release, the fit goes on from the stored medium.
"""

import contextlib
import hashlib
import json
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jax_oft.inverse.checkpoint import Position, position_of, rounded_bytes, source_arrays
from jax_oft.inverse.parameters import Conductor, Traced
from jax_oft.inverse.plan import Plan
from jax_oft.model.grid import Grid
from jax_oft.model.regrid import regrid
from jax_oft.recordings.measurements import Measurements, TimeRecords
from jax_oft.recordings.old_grids import old_grid
from jax_oft.recordings.options import is_given
from jax_oft.recordings.request import Request

Arrays = Mapping[str, np.ndarray]


class Choices(NamedTuple):
    """What the trials decided: the answer to each open question, and the words for the user."""

    answers: Mapping[str, Hashable] = {}
    notes: tuple[str, ...] = ()
    # Why an option that the user gave is in doubt.
    refutations: tuple[str, ...] = ()


def request_digest(measured: Measurements, options: Mapping[str, PyTree]) -> str:
    """Give a digest of the data and the options. Checkpoints hold it, so what goes into it must never change.

    Options at their defaults do not count, so that a release may add some. Nor do the steps, which may be
    raised when a fit is resumed.
    """
    if isinstance(measured, TimeRecords):
        traces = measured.traces
        data = [traces.samples, traces.step, traces.delays, traces.sources, traces.receivers, traces.pairs]
        data += [[] if measured.frequencies is None else measured.frequencies, [1] * traces.scattered]
    else:
        experiment = measured.experiment
        data = [
            experiment.kappa,
            experiment.receivers,
            experiment.data,
            experiment.weights,
            experiment.scattered,
        ]
        data += source_arrays(experiment.sources)
    scene = {
        name: getattr(measured, name) for name in ("background", "extent", "least_m", "polarisation", "speed")
    }
    named = dict(options) | {f"file {name}": value for name, value in scene.items()}
    digest = hashlib.sha256(b"".join(map(rounded_bytes, data)))
    for name, value in sorted(named.items()):
        if is_given(name, value) and name != "steps":
            digest.update(
                name.encode() + (value.encode() if isinstance(value, str) else rounded_bytes(value))
            )
    return digest.hexdigest()


def arrays_of(digest: str, choices: Choices, grid: Grid) -> dict[str, np.ndarray]:
    """Give what a checkpoint keeps of its plan."""
    described = {"request": digest, "choices": json.dumps(choices._asdict())}
    described |= {"shape": grid.shape, "spacing": grid.spacing, "origin": grid.origin}
    return {name: np.asarray(value) for name, value in described.items()}


def stored_choices(stored: Arrays) -> Choices | None:
    return Choices(**json.loads(str(stored["choices"]))) if "choices" in stored else None


def answers_in_model(stored: Arrays) -> dict[str, Hashable]:
    """Give the answers that a checkpoint with no choices shows, and on which its pixels' meaning rests."""
    model = str(stored.get("model", ""))
    return {
        "material": "conductor" if model.startswith("Conductor") else "dielectric",
        "polarisation": "te" if ", te" in model else "tm",
    }


def stored_grid(stored: Arrays, measured: Measurements, request: Request, digest: str) -> Grid | None:
    """Give the grid of its pixels, or None if it is not the checkpoint of these data and options."""
    grid = None
    if stored["format_version"] < 3:
        # Where that release refused the request, the checkpoint is not its work.
        with contextlib.suppress(ValueError):
            grid = old_grid(str(stored.get("model", "")), measured, request)
    elif str(stored.get("request")) != digest:
        return None
    elif "plan" in stored:
        arguments = json.loads(str(stored["plan"]))["loss"]["arguments"]["grid"]["arguments"]
        grid = Grid(**{name: value["tuple"] for name, value in arguments.items()})
    else:
        grid = Grid(stored["shape"], stored["spacing"], stored["origin"])
    return grid if grid and stored["parameters"].size / np.prod(grid.shape) in (1, 2) else None


def carried_over(stored: Arrays, grid: Grid, plan: Plan, stages: int) -> Position:
    """Give the stored medium and history as a position in the plan, with the optimiser to start afresh.

    The parameters are one field of pixels, or two: the parts of a complex m, or those of a conductor.
    """
    position = position_of(stored)
    own = plan.loss.grid
    fields = np.zeros_like(plan.parameters).reshape(-1, *own.shape)
    for field, values in zip(fields, position.x.reshape(-1, *grid.shape), strict=False):
        field[...] = regrid(values, grid, own)
    if isinstance(plan.medium, Conductor):
        # Its order is that of the conductivity times the spacing.
        fields[1] = np.arcsinh(np.sinh(fields[1]) * max(own.spacing) / max(grid.spacing))
    last = stages if position.state is None else stages - 1
    x = np.clip(fields.ravel(), *plan.limits)
    return position._replace(x=x, stage=min(position.stage, last), state=None, point=None, scales=None)


def explains_the_data(stored: Arrays, grid: Grid, plan: Plan) -> bool:
    """Tell whether the stored medium does so at least as well as the start, in the stage that it was in.

    Nothing else in a checkpoint of version 1 or 2 shows that it is of these data.
    """
    stages = plan.solved_stages
    loss = plan.loss_of(stages[min(stored["history"]["stage"][-1], len(stages) - 1)])

    def misfit(x: np.ndarray) -> float:
        return float(np.sum(np.square(loss.residual(Traced.of(plan.medium_on(loss.grid, x), loss)))))

    return misfit(carried_over(stored, grid, plan, len(stages)).x) <= 1.001 * misfit(plan.parameters)
