"""The stages of a fit by views: unwrapped phases, fields, corrections by the exact solver, and all views."""

import dataclasses
import math
import threading
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arguments import Numbers
from jax_oft.arrays.constants import to_device, to_host
from jax_oft.inverse.checkpoint import Position, restored
from jax_oft.inverse.experiment import detector_of
from jax_oft.inverse.images.detector import Detector, directions_of, squared_frequencies, views_of
from jax_oft.inverse.images.phase import unwrapped_images
from jax_oft.inverse.loop import Budget, Ending, Optimiser
from jax_oft.inverse.loss import Loss, residual_of, with_unwrap
from jax_oft.inverse.objective import FailedSolve
from jax_oft.inverse.optimisers.view_passes import (
    Constants,
    Model,
    Pass,
    State,
    exact_image,
    sweep_residual,
    take_pass,
)
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.inverse.plan import Plan
from jax_oft.inverse.verdict.validation import Evidence, flags_for, noise_misfit, score
from jax_oft.model.boundaries import background_of
from jax_oft.model.damping import is_damped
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


def _focus_curvatures(logarithms: np.ndarray, detector: Detector, k: float) -> np.ndarray:
    """Give the curvature in the focus of each view's sum of squares.

    Defocus turns each spatial frequency's phase at its own rate.
    """
    across = squared_frequencies(detector)
    pixels = tuple(range(1, logarithms.ndim))
    rates = np.where(across < k**2, k - np.sqrt(np.abs(k**2 - across)), 0)
    return 2 * np.sum(rates**2 * np.abs(np.fft.fftn(logarithms, axes=pixels, norm="ortho")) ** 2, pixels)


def _greatest_gain(loss: Loss, free: np.ndarray, kappa: float, index: float) -> float:
    """Give the factor from a squared change of the free pixels to that of an image.

    A change of m along a ray delays its pixel by κ·length·Δm/2n, and by more if the ray is oblique.
    """
    grid = loss.grid
    detector = detector_of(loss.experiment)
    length = max(free.sum(a).max() * grid.spacing[a] for a in Model.of(loss).axes)
    cosine = np.sqrt(1 - np.sum(np.asarray(views_of(detector).sines) ** 2, 1)).mean()
    return (
        (kappa / (2 * index)) ** 2
        * length
        * grid.cell_volume
        / (detector.pixel ** len(detector.shape) * cosine)
    )


def _constants(plan: Plan, loss: Loss) -> Constants:
    experiment = to_host(loss.experiment)
    grid = loss.grid
    detector = detector_of(loss.experiment)
    real = plan.parameters.dtype
    weights = experiment.weights.reshape(-1, *detector.shape)
    kappa = float(experiment.kappa.max())
    index = abs(complex(background_of(loss.boundary))) ** 0.5
    logarithms = unwrapped_images(experiment.data.reshape(weights.shape), weights > 0)
    logarithms = np.asarray(logarithms.imag if loss.phase_only else logarithms)
    pixels = tuple(range(1, weights.ndim))
    size = math.prod(grid.shape)
    sums = np.sum(weights * np.abs(logarithms) ** 2, pixels)
    mean = sums[sums > 0].mean()
    lower, upper = (x.reshape(-1, *grid.shape) for x in plan.limits)
    weight = sum(penalty.weight for penalty in loss.penalties if isinstance(penalty, TotalVariation))

    def stored(values: Numbers) -> Array:
        return to_device(np.asarray(values, real))

    return Constants(
        lower=stored(lower),
        upper=stored(upper),
        energies=stored(sums / mean),
        focus_curvatures=stored(
            weights.max(pixels) * _focus_curvatures(logarithms, detector, kappa * index) / mean
        ),
        step=stored(mean / (2 * weights.max() * _greatest_gain(loss, (lower < upper)[0], kappa, index))),
        # `TotalVariation` measures slopes in widths of the grid, and takes their mean.
        variation=stored(weight * size ** (1 / grid.ndim) / size),
        corrections=to_device(np.zeros((len(weights), weights[0].size), np.result_type(real, np.complex64))),
    )


def _interleaved(detector: Detector, numbers: np.ndarray, turn: int) -> np.ndarray:
    """Order the views so that each follows one that is far from it.

    The order goes round their directions in steps of the golden ratio.
    """
    directions = np.asarray(directions_of(detector, views_of(detector)))
    x, y = directions[numbers % len(directions), :2].T
    by_direction = numbers[np.argsort(np.arctan2(y, x) % np.pi, kind="stable")]
    places = (np.arange(len(numbers)) + turn * len(numbers) + 0.5) * (math.sqrt(5) - 1) / 2 % 1
    return by_direction[np.argsort(np.argsort(places))]


def _check(plan: Plan) -> None:
    loss = plan.loss
    refusals = {
        "a Detector's images with logarithm=True": not loss.logarithm,
        "no sigma": loss.sigma is not None,
        "a real kappa and one background": is_damped(loss.experiment.kappa)
        or any(x.ndim for x in jax.tree.leaves(loss.boundary)),
        "pixels of m, and no illumination": plan.illumination or not eqx.is_array_like(plan.start),
        "one stage": len(plan.stages) > 1,
    }
    for need, refused in refusals.items():
        if refused:
            raise ValueError(
                f"Steps on a few views at a time need {need}. Otherwise call `fit` with your own loss."
            )


class ViewFit(Optimiser):
    """An optimiser whose step is a pass over a microscope's views.

    The plan's first stage may be a loss of its own, refocused to where the phase can be unwrapped. With
    `brief` it takes only the stages that need no exact solve.
    """

    evaluates_start: ClassVar[bool] = False

    def __init__(self, plan: Plan, *, brief: bool = False) -> None:
        _check(plan)
        super().__init__(plan)
        self.brief = brief
        self.stages = 1 + (_FIELDS if brief else _ALL_VIEWS)
        self.loss = with_unwrap(plan.loss, unwrap=False)
        shape = plan.loss.experiment.data.shape
        self.model = Model.of(self.loss)
        self.constants = _constants(plan, self.loss)
        held_out = np.zeros(shape, bool) if plan.held_out is None else flags_for(self.loss, plan.held_out)
        self.used = np.flatnonzero(np.asarray(self.constants.energies) > 0)
        self.held_out = np.intersect1d(self.used, np.flatnonzero(held_out.all(2)))
        self.training = np.setdiff1d(self.used, self.held_out)

    @classmethod
    def for_trial(cls, plan: Plan) -> "ViewFit":
        return cls(plan, brief=True)

    def _saved(self, position: Position) -> _Saved:
        if isinstance(position.state, _Saved):
            return position.state
        x = position.x.reshape(-1, *self.loss.grid.shape)
        state = State(x, 0 * x, np.zeros((x.ndim - 1, *x.shape), x.dtype), np.zeros((), x.dtype))  # pyright: ignore[reportArgumentType]
        fresh = _Saved(to_device(state), self.constants.corrections, to_device(np.ones((), x.dtype)))
        return fresh if position.state is None else restored(position.state, fresh, "optimiser")

    def _passed(
        self,
        saved: _Saved,
        loss: Loss,
        order: np.ndarray,
        *,
        relaxation: float = 0.0,
        focusing: float = 0.0,
        unwrap: bool = False,
    ) -> tuple[State, np.ndarray]:
        real = saved.state.x.dtype
        total = len(self.constants.energies)
        todo = Pass(
            order=to_device(np.resize(order, total).astype(np.int32)),
            length=to_device(np.int32(len(order))),
            relaxation=to_device(np.asarray(relaxation, real)),
            momentum=to_device(np.asarray(_MOMENTUM if relaxation else 0, real)),
            unwrap=to_device(np.bool_(unwrap)),
            focusing=to_device(np.asarray(focusing, real)),
        )
        model = self.model if loss is self.loss else Model.of(loss)
        constants = self.constants._replace(corrections=saved.corrections)
        state, images = take_pass(loss, model, constants, saved.state, todo)
        return state, np.asarray(images).reshape(loss.experiment.data.shape)

    def _predict(self, saved: _Saved, views: np.ndarray) -> np.ndarray:
        """Give the images of these views, among all. The others are 1."""
        return self._passed(saved, self.loss, views)[1]

    def _misfit(
        self, loss: Loss, images: np.ndarray, views: np.ndarray, other: np.ndarray | None = None
    ) -> float:
        """Give the misfit of these views to the data, or to other images on the data's scale."""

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
        """Count a stage's passes over the views.

        A quarter of the steps find the phase's turns, and a sixth take in the held-out views.
        """
        steps = self.plan.steps
        first = math.ceil(steps / 4)
        last = math.ceil(steps / 6) if len(self.held_out) else 0
        fields = 0 if self.brief and steps == 1 else max(steps - first - last, 1)
        return {_UNWRAPPED: first, _FIELDS: fields, _ALL_VIEWS: last}.get(stage, math.ceil(steps / 3))

    def init(self, position: Position) -> tuple[Position, Budget]:
        saved = self._saved(position)
        if position.stage == _UNWRAPPED and not self.brief:
            # The exact solver compiles while the first passes run.
            arguments = self.loss, self.model, saved.state, to_device(np.int32(0)), _EXACT_RTOL
            threading.Thread(target=lambda: exact_image.lower(*arguments).compile()).start()  # pyright: ignore[reportFunctionMemberAccess]
        if _FIELDS < position.stage < _ALL_VIEWS and not position.rows:
            if self._needs_correction(saved):
                missing = self._exact(saved, self.used) - self._predict(saved, self.used)
                corrections = np.asarray(saved.corrections) + missing.reshape(saved.corrections.shape)
                saved = saved._replace(corrections=to_device(corrections))
            else:
                position = position._replace(stage=_ALL_VIEWS)
        if position.stage == _ALL_VIEWS and position.evidence is None:
            position = position._replace(evidence=self._evidence(saved))
        return position._replace(state=saved), Budget(self._passes(position.stage))

    def step(self, position: Position) -> tuple[Position, None]:
        saved = self._saved(position)
        stage = position.stage
        history = position.history
        own = self.plan.stages[0]
        loss = self.loss
        if stage == _UNWRAPPED and isinstance(own, Loss):
            loss = dataclasses.replace(own, unwrap=False, penalties=loss.penalties)
        views, share = (self.used, _SETTLING) if stage == _ALL_VIEWS else (self.training, 1.0)
        state, images = self._passed(
            saved,
            loss,
            _interleaved(detector_of(loss.experiment), views, len(history)),
            relaxation=_RELAXATION * float(saved.caution) * share * min(1, (20 / len(views)) ** 0.5),
            unwrap=stage == _UNWRAPPED,
            focusing=min(0.5, 6 / len(views)) if loss.autofocus and history else 0,
        )
        misfit = self._misfit(with_unwrap(loss, unwrap=stage == _UNWRAPPED), images, views)
        # Another stage's misfit is on nearly the same scale, and the start's is about 1.
        diverged = 5 * history[-1].misfit if history else 10
        if not misfit < min((2 * row.misfit for row in position.rows), default=diverged):
            state = saved.state._replace(velocity=0 * saved.state.velocity)
            misfit = history[-1].misfit if history else 1.0
            saved = saved._replace(caution=saved.caution / 2)
        position = position._replace(x=np.asarray(state.x).ravel(), state=saved._replace(state=state))
        return position.with_row(len(position.rows) + 1, misfit, misfit), None

    def _exact(self, saved: _Saved, views: np.ndarray) -> np.ndarray:
        images = np.ones(saved.corrections.shape, saved.corrections.dtype)
        for number in views:
            images[number], status = exact_image(
                self.loss, self.model, saved.state, to_device(np.int32(number)), _EXACT_RTOL
            )
            if status:
                raise FailedSolve(Status(int(status)).message)
        return images.reshape(self.loss.experiment.data.shape)

    def _worst_view(self) -> np.ndarray:
        """Give the view that is furthest from an axis of the grid, in an array of its own."""
        detector = detector_of(self.loss.experiment)
        cosines = np.abs(np.asarray(directions_of(detector, views_of(detector)))).max(1)
        return self.training[np.argsort(cosines[self.training % len(cosines)])[:1]]

    def _needs_correction(self, saved: _Saved) -> bool:
        """Tell whether the exact solver differs from the sweep by more than the data do."""
        view = self._worst_view()
        swept = self._predict(saved, view)
        share = _SLIGHT if len(self.used) * math.prod(self.loss.grid.shape) < _QUICK else 1.0
        apart = self._misfit(self.loss, swept, view, self._exact(saved, view))
        return not apart <= share * self._misfit(self.loss, swept, view)

    def _evidence(self, saved: _Saved) -> Evidence:
        if not len(self.held_out):
            return Evidence()
        loss = self.loss
        flags = np.asarray(self.plan.held_out)
        fitted = self._predict(saved, self.held_out)
        start = saved.state._replace(x=to_device(self.plan.parameters.reshape(saved.state.x.shape)))
        unfitted = self._predict(
            saved._replace(state=start, corrections=self.constants.corrections), self.held_out
        )
        before = score(with_unwrap(loss, unwrap=True), flags, unfitted)
        after = score(loss, flags, fitted)
        noise = noise_misfit(loss, flags, np.ones(()), fitted)
        evidence = Evidence(
            start=before.misfit, fitted=after.misfit, noise=noise, gain=after.gain_over(before)
        )
        if not evidence.leaves_much():
            return evidence
        residual = sweep_residual(loss, saved.state, to_device(np.int32(self._worst_view()[0])))
        return evidence._replace(sweep_residual=float(residual))

    def ending(self, position: Position) -> Ending:
        prediction = self._predict(self._saved(position), np.arange(len(self.constants.energies)))
        return Ending(prediction, position.evidence or Evidence())

    def predictions(self, position: Position) -> list[tuple[Loss, np.ndarray]]:
        return [(self.plan.loss, self._predict(self._saved(position), self.held_out))]

    def progress(self, position: Position) -> tuple[float, str]:
        passes = len(position.history)
        return min(passes / self.plan.steps, 1), f"pass {passes} over the views"
