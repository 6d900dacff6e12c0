"""The stages of a fit by views: unwrapped phases, fields, corrections by the exact solver, and all views."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.constants import to_device, to_host
from jax_oft.inverse.checkpoint import Position, Row, restored
from jax_oft.inverse.images.detector import Detector, directions_of, views_of
from jax_oft.inverse.images.phase import unwrapped_images
from jax_oft.inverse.loss import Loss, residual_of, with_unwrap
from jax_oft.inverse.objective import FailedSolve, Point
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.task import Task
from jax_oft.inverse.verdict.validation import Evidence, flags_for, noise_misfit, score
from jax_oft.inverse.view_steps import Constants, Model, Pass, State, detector_of, exact_image, take_pass
from jax_oft.space.boundaries import FreeSpace
from jax_oft.status import Status

# The relaxation and the momentum of a step. With more of either, the views' disagreements build up.
_RELAXATION = 1.0
_MOMENTUM = 0.7
# The last passes take this share of a step, which averages the noise of the views.
_SETTLING = 0.3
# The exact solver's residual, which is well below that of a sweep worth correcting.
_EXACT_RTOL = 3e-3
# The sweep is corrected this often at most. Each time takes an exact solve of every view.
_CORRECTIONS = 2
# Where those solves have fewer samples than this in all, they take seconds, and a difference of this share of
# the misfit is worth correcting.
_QUICK = 2e6
_SLIGHT = 0.1
# The stages, in order. The corrections lie between the last two.
_UNWRAPPED = 0
_FIELDS = 1
_ALL_VIEWS = 2 + _CORRECTIONS


class _Saved(NamedTuple):
    """What a checkpoint holds beside the position."""

    state: State
    corrections: Array
    # The share of the usual step. It is halved whenever a pass makes things worse.
    caution: Array


def _constants(task: Task, loss: Loss) -> Constants:
    experiment, grid, detector = to_host(loss.experiment), loss.grid, detector_of(loss)
    assert isinstance(loss.boundary, FreeSpace)
    real, weights = task.parameters.dtype, experiment.weights.reshape(-1, *detector.shape)
    logarithms = unwrapped_images(experiment.data.reshape(weights.shape), weights > 0)
    logarithms, pixels = (
        np.asarray(logarithms.imag if loss.phase_only else logarithms),
        tuple(range(1, weights.ndim)),
    )
    sums = np.sum(weights * np.abs(logarithms) ** 2, pixels)
    mean, kappa, index = (
        sums[sums > 0].mean(),
        float(experiment.kappa.max()),
        abs(complex(loss.boundary.background)) ** 0.5,
    )
    # Defocus turns the plane wave of each spatial frequency at its own rate.
    across = sum(
        x**2 for x in np.ix_(*[2 * np.pi * np.fft.fftfreq(n, detector.pixel) for n in detector.shape])
    )
    rates = np.where(
        across < (kappa * index) ** 2, kappa * index - np.sqrt(np.abs((kappa * index) ** 2 - across)), 0
    )
    spectra = np.abs(np.fft.fftn(logarithms, axes=pixels, norm="ortho")) ** 2
    curvatures = 2 * weights.max(pixels) * np.sum(rates**2 * spectra, pixels)
    # A change of m along a ray of this length delays its pixel by κ·length·Δm/2n, and more if the ray is
    # oblique.
    lower, upper = (x.reshape(-1, *grid.shape) for x in task.limits)
    length = max(
        (lower < upper)[0].sum(a).max() * h for a, h in enumerate(grid.spacing) if a in Model.of(loss).axes
    )
    cosine = np.sqrt(1 - np.sum(np.asarray(views_of(detector).sines) ** 2, 1)).mean()
    gain = (
        (kappa / (2 * index)) ** 2
        * length
        * grid.cell_volume
        / (detector.pixel ** len(detector.shape) * cosine)
    )
    # `TotalVariation` measures slopes in widths of the grid, and takes their mean.
    size = math.prod(grid.shape)
    variation = (
        sum(p.weight for p in loss.penalties if isinstance(p, TotalVariation))
        * size ** (1 / grid.ndim)
        / size
    )
    constants = lower, upper, sums / mean, curvatures / mean, mean / (2 * weights.max() * gain), variation
    corrections = np.zeros((len(weights), weights[0].size), np.result_type(real, np.complex64))
    return to_device(Constants(*(np.asarray(x, real) for x in constants), corrections=corrections))


def _interleaved(detector: Detector, numbers: np.ndarray, turn: int) -> np.ndarray:
    """Each view next to others that are far from it, by steps of the golden ratio round their directions."""
    directions = np.asarray(directions_of(detector, views_of(detector)))
    x, y = directions[numbers % len(directions), :2].T
    by_direction = numbers[np.argsort(np.arctan2(y, x) % np.pi, kind="stable")]
    places = (np.arange(len(numbers)) + turn * len(numbers) + 0.5) * (math.sqrt(5) - 1) / 2 % 1
    return by_direction[np.argsort(np.argsort(places))]


class ViewFit:
    """`task.stages[0]` may be a loss of its own, refocused to where the phase can be unwrapped."""

    def __init__(
        self, task: Task, position: Position, save: Callable[[], None], report: Callable[[], None]
    ) -> None:
        self.task, self.position, self.save, self.report = task, position, save, report
        self.loss, shape = with_unwrap(task.loss, unwrap=False), task.loss.experiment.data.shape
        self.model, self.constants = Model.of(self.loss), _constants(task, self.loss)
        held_out = np.zeros(shape, bool) if task.held_out is None else flags_for(self.loss, task.held_out)
        self.used = np.flatnonzero(np.asarray(self.constants.energies) > 0)
        self.held_out = np.intersect1d(self.used, np.flatnonzero(held_out.all(2)))
        self.training = np.setdiff1d(self.used, self.held_out)
        x = position.x.reshape(-1, *self.loss.grid.shape)
        state = State(
            *to_device((x, 0 * x, np.zeros((x.ndim - 1, *x.shape), x.dtype), np.zeros((), x.dtype)))
        )
        self.saved = _Saved(state, self.constants.corrections, to_device(np.ones((), x.dtype)))
        if position.state is not None:
            self.saved = restored(position.state, self.saved, "optimiser")

    def _passed(self, loss: Loss, order: np.ndarray, **settings: float) -> tuple[State, np.ndarray]:
        real, total = self.position.x.dtype, len(self.constants.energies)
        numbers = {
            name: np.asarray(settings.get(name, 0), real) for name in ("relaxation", "momentum", "focusing")
        }
        todo = Pass(
            order=np.resize(order, total).astype(np.int32),
            count=np.int32(len(order)),
            unwrap=np.bool_(settings.get("unwrap", False)),
            **numbers,
        )
        model = self.model if loss is self.loss else Model.of(loss)
        constants = self.constants._replace(corrections=self.saved.corrections)
        state, images = take_pass(loss, model, constants, self.saved.state, to_device(todo))
        return state, np.asarray(images).reshape(loss.experiment.data.shape)

    def predict(self, views: np.ndarray, loss: Loss | None = None) -> np.ndarray:
        """The images of these views, among all. The others are 1."""
        return self._passed(loss or self.loss, views)[1]

    def _misfit(
        self, loss: Loss, images: np.ndarray, views: np.ndarray, other: np.ndarray | None = None
    ) -> float:
        """Over these views: against the data, or against other images on the data's scale."""

        def pick(x: Array | np.ndarray) -> np.ndarray:
            return np.asarray(x).reshape(-1, x.shape[-1])[views][None]

        part = eqx.tree_at(
            lambda x: (x.experiment.data, x.experiment.weights),
            loss,
            (pick(loss.experiment.data), pick(loss.experiment.weights)),
        )
        residual = residual_of(part, pick(images)) - (0 if other is None else residual_of(part, pick(other)))
        return float(np.sum(np.abs(residual) ** 2))

    def _passes(self, stage: int) -> int:
        """A quarter of the steps find the phase's turns, and a sixth take in the held-out views."""
        steps = self.task.steps
        first, last = math.ceil(steps / 4), math.ceil(steps / 6) if len(self.held_out) else 0
        return {_UNWRAPPED: first, _FIELDS: max(steps - first - last, 1), _ALL_VIEWS: last}.get(
            stage, math.ceil(steps / 3)
        )

    def loss_of(self, stage: int) -> Loss:
        own = self.task.stages[0]
        return with_unwrap(own, unwrap=False) if stage == _UNWRAPPED and isinstance(own, Loss) else self.loss

    def run_stage(self, passes: int) -> None:
        position, stage = self.position, self.position.stage
        loss, views = self.loss_of(stage), self.used if stage == _ALL_VIEWS else self.training
        scoring = with_unwrap(loss, unwrap=stage == _UNWRAPPED)
        while len(misfits := [row.misfit for row in position.history if row.stage == stage]) < passes:
            share = float(self.saved.caution) * (_SETTLING if stage == _ALL_VIEWS else 1.0)
            state, images = self._passed(
                loss,
                _interleaved(detector_of(loss), views, len(position.history)),
                relaxation=_RELAXATION * share * min(1, (20 / len(views)) ** 0.5),
                momentum=_MOMENTUM,
                unwrap=stage == _UNWRAPPED,
                focusing=min(0.5, 6 / len(views)) if loss.autofocus and position.history else 0,
            )
            misfit = self._misfit(scoring, images, views)
            # Another stage's misfit is on nearly the same scale.
            before = (
                2 * min(misfits) if misfits else 5 * position.history[-1].misfit if position.history else 10
            )
            if not misfit < before:
                still = self.saved.state._replace(velocity=0 * self.saved.state.velocity)
                state, misfit = still, position.history[-1].misfit if position.history else 1.0
                self.saved = self.saved._replace(caution=self.saved.caution / 2)
            self.saved = self.saved._replace(state=state)
            position.history.append(Row(stage, len(misfits) + 1, misfit, misfit))
            self._keep()
            self.report()
        if passes:
            position.reasons.append("max_steps")

    def _keep(self) -> None:
        position = self.position
        position.x, position.state = np.asarray(self.saved.state.x).ravel(), self.saved
        position.point, position.scales = Point(position.x, math.nan, math.nan, np.zeros(0), []), np.zeros(0)
        self.save()

    def _exact(self, views: np.ndarray) -> np.ndarray:
        images = np.ones(self.constants.corrections.shape, self.constants.corrections.dtype)
        for number in views:
            images[number], status = exact_image(
                self.loss, self.model, self.saved.state, to_device(np.int32(number)), _EXACT_RTOL
            )
            if status:
                raise FailedSolve(Status(int(status)).message)
        return images.reshape(self.loss.experiment.data.shape)

    def _corrected(self) -> bool:
        """Whether the exact solver differs from the sweep by more than the data do. If so, that is added."""
        # The sweep is worst for the views that are furthest from an axis of the grid.
        detector = detector_of(self.loss)
        cosines = np.abs(np.asarray(directions_of(detector, views_of(detector)))).max(1)
        view = self.training[np.argsort(cosines[self.training % len(cosines)])[:1]]
        swept = self.predict(view)
        share = _SLIGHT if len(self.used) * math.prod(self.loss.grid.shape) < _QUICK else 1.0
        if self._misfit(self.loss, swept, view, self._exact(view)) <= share * self._misfit(
            self.loss, swept, view
        ):
            return False
        missing = (self._exact(self.used) - self.predict(self.used)).reshape(self.constants.corrections.shape)
        self.saved = self.saved._replace(corrections=to_device(np.asarray(self.saved.corrections) + missing))
        return True

    def _evidence(self) -> Evidence:
        if not len(self.held_out):
            return Evidence()
        loss, flags, fitted = self.loss, np.asarray(self.task.held_out), self.predict(self.held_out)
        saved = self.saved
        start = to_device(self.task.parameters.reshape(saved.state.x.shape))
        self.saved = saved._replace(
            state=saved.state._replace(x=start), corrections=self.constants.corrections
        )
        before, self.saved = score(with_unwrap(loss, unwrap=True), flags, self.predict(self.held_out)), saved
        after = score(loss, flags, fitted)
        return Evidence(
            before.misfit,
            after.misfit,
            noise_misfit(loss, flags, np.ones(()), fitted),
            after.gain_over(before),
        )

    def run(self) -> Point:
        position = self.position
        while position.stage <= _ALL_VIEWS:
            begun = any(row.stage == position.stage for row in position.history)
            if _FIELDS < position.stage < _ALL_VIEWS and not begun and not self._corrected():
                position.stage = _ALL_VIEWS
            if position.stage == _ALL_VIEWS and position.evidence is None:
                position.evidence = self._evidence()
            self.run_stage(self._passes(position.stage))
            position.stage += 1
            self._keep()
        return Point(
            position.x,
            math.nan,
            math.nan,
            np.zeros(0),
            [],
            self.predict(np.arange(len(self.constants.energies))),
        )

    def trial(self) -> np.ndarray:
        """The held-out images after the stages that need no exact solve."""
        for self.position.stage in (_UNWRAPPED, _FIELDS):
            self.run_stage(
                self._passes(self.position.stage) if self.task.steps > 1 else 1 - self.position.stage
            )
        return self.predict(self.held_out)
