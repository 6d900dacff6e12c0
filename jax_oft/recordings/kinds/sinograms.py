"""Diffraction tomography: images of a thick, weak object that turns, or is lit from several sides."""

import math

import numpy as np
import scipy

from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import Experiment, detector_of, highest_kappa
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.optimisers.views import ViewFit
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.problem import Helmholtz
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.editing.images import logarithms_of, refocused, turned_back
from jax_oft.recordings.geometry import plan_grid, start_on
from jax_oft.recordings.kinds.kind import TIME_CONVENTION, Kind, Question, oriented
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request
from jax_oft.recordings.shadows import held_pixels, region_of_shadows, shadows_of
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.systems.discretise import require_memory

# By the number of axes: the points per wavelength in the object, below which the error grows quickly.
_POINTS = {2: 4.5, 3: 3.1}
# And the fewest samples a side, so that a small object is not blocky.
_FEWEST_SAMPLES = {2: 64, 3: 32}
# A fit sweeps about this many samples in all, which takes some seconds, within these passes over the views.
_WORK = 2e7
_FEWEST_PASSES = 3
_MOST_PASSES = 120
# The weight of total variation, for a contrast of 1.
_TV = 2e-4
# From this many wavelengths off the object's middle, the phase is unwrapped after refocusing.
_FAR = 2.0
# A weak object of the opposite contrast fits the other time convention nearly as well, so a rival must lower
# the misfit to below this share.
_CLEAR = 0.9
# Conjugated images that turn the other way are nearly those of a mirrored object of the opposite contrast.
# Their misfits differ by a tenth by chance, so the rival must halve it.
_ROTATION = Question(
    "rotation",
    "Rotation",
    {"stated": "as the angles say", "opposite": "opposite to the angles"},
    "`rotation`",
    margin=0.5,
    turns_with="conjugate",
)
_IF_DENSER = (
    "If the index should be above the medium's, change both `time_convention` and `rotation`. "
    "The data can hardly tell those two cases apart"
)
_DOUBTS = (
    "Likely causes: wrong angles, distance, pixel or wavelength, an object that moves or reaches beyond the "
    "images, a phase that cannot be unwrapped, too few views, or too few `steps`."
)


def _in_focus(experiment: Experiment, index: float, request: Request) -> Experiment:
    """Give the images at the object's middle, if the camera's plane is far from there."""
    detector = detector_of(experiment)
    middle = 0.0
    if detector.angles is None:
        middle = detector.distance if request.extent is None else request.extent[-1].mean()
    wavelength = 2 * np.pi / (highest_kappa(experiment) * index)
    return (
        experiment
        if abs(detector.distance - middle) < _FAR * wavelength
        else refocused(experiment, index, middle)
    )


def _bounds(
    phases: np.ndarray, start: np.ndarray, request: Request
) -> tuple[tuple[float | None, float | None], list[str]]:
    """Choose the bounds on m, with the notes that explain them.

    Where the phase is of one sign, so is the contrast. That bound makes up for missing views.
    """
    low, high = np.quantile(phases, [0.002, 0.998])
    level = float(np.float32(np.real(request.background or 1)))
    note = "Bound: the object's index is {} the medium's (`min_m`, `max_m`)"
    if high > -3 * low:
        return request.bounds(lower=min(level, np.real(start).min())), [note.format("above")]
    if -low > 3 * high:
        return request.bounds(upper=max(level, np.real(start).max())), [note.format("below"), _IF_DENSER]
    return request.bounds(), []


def _plan(recording: Recording, request: Request) -> FitPlan:
    around = request.background
    if around is None or request.unknown_amplitudes or not request.in_free_space:
        raise ValueError(
            "A sinogram is u/u_incident in free space. Leave out `unknown_amplitudes` and `boundary`."
        )
    experiment = to_single(oriented(recording.experiment, recording, request))
    index = abs(around) ** 0.5
    if request.rotation == "opposite":
        experiment = turned_back(experiment)
    sharp = _in_focus(experiment, index, request)
    detector = detector_of(sharp)
    logarithms = logarithms_of(sharp)
    kappa = highest_kappa(sharp)
    if np.abs(logarithms).max() < 1e-6:
        raise ValueError("The sinogram is 1 throughout, so there is no object to fit.")
    ndim = len(detector.shape) + 1
    wavelength = 2 * np.pi / (kappa * index)
    shadows = shadows_of(logarithms, detector, wavelength)
    region = region_of_shadows(shadows, detector, wavelength) if request.extent is None else request.extent
    # A wave that crosses a thickness L is delayed by κ·L·Δm/2n.
    thickness = np.ptp(shadows[:, 0], axis=1).mean().clip(wavelength)
    contrast = float(2 * index * np.quantile(np.abs(logarithms), 0.999) / (kappa * thickness))
    resolving = 2 * np.pi / (kappa * (index**2 + 1.5 * contrast) ** 0.5 * _POINTS[ndim])
    spacing = request.spacing or min(resolving, np.ptp(region, axis=1).max() / _FEWEST_SAMPLES[ndim])
    grid = plan_grid(region, kappa * index, spacing)
    require_memory(Helmholtz(grid, around, kappa, FreeSpace(around)), 1, 8)

    lost = np.mean(1 - np.exp(2 * np.real(logarithms))) / 2
    absorbs = (
        not request.lossless and not recording.phase_only and lost > 0.05 * abs(np.imag(logarithms).mean())
    )
    start = start_on(grid, region, request)
    start = start.astype(np.complex64) if absorbs else np.real(start).astype(np.float32)
    smooth = scipy.ndimage.gaussian_filter(
        np.imag(logarithms), [0] + [wavelength / detector.pixel / 2] * (ndim - 1)
    )
    bounds, notes = _bounds(smooth, start, request)
    # From one side alone, a change of focus looks like a move of the object.
    autofocus = detector.angles is not None and abs(np.exp(1j * np.asarray(detector.angles)).mean()) < 0.3

    def loss_of(experiment: Experiment) -> Loss:
        return Loss(
            experiment,
            grid,
            FreeSpace(around),
            penalties=[TotalVariation((_TV if request.tv is None else request.tv) / contrast, contrast / 2)],
            robust=request.robust,
            polarisation=request.polarisation or "tm",
            logarithm=True,
            autofocus=autofocus,
            unwrap=False,
            phase_only=recording.phase_only,
            method=Resolvent(1e-4, factor=False),
        )

    measured = "the phase" if recording.phase_only else "the fields, on the scale of their phase"
    notes.append(f"Misfit: on {measured}, which reaches {np.abs(smooth).max():.2g} radians")
    notes.append(f"The object {'absorbs' if absorbs else 'is taken as lossless'}")
    if autofocus:
        notes.append("The focus is fitted too, within two wavelengths of the stated distance")
    work = math.prod(grid.shape) * math.prod(experiment.data.shape[:2])
    return FitPlan(
        loss=loss_of(experiment),
        start=start,
        stages=[list(range(len(experiment.kappa))) if sharp is experiment else loss_of(sharp)],
        steps=request.steps or int(np.clip(_WORK / work, _FEWEST_PASSES, _MOST_PASSES)),
        bounds=bounds,
        fixed=held_pixels(shadows, detector, grid, wavelength, request),
        notes=tuple(notes),
        doubts=(_DOUBTS,),
        # The misfit of a pass wanders, so a small change says nothing.
        tolerance=0.0,
        optimiser=ViewFit,
    )


def _is_lighter(plan: FitPlan) -> bool:
    """Tell whether the object's index is below the medium's, which is rare."""
    return bool(np.imag(logarithms_of(plan.loss.experiment)).mean() < 0)


def _questions(recording: Recording, request: Request) -> list[Question]:
    questions = [] if recording.convention_known else [TIME_CONVENTION._replace(margin=_CLEAR)]
    # To first order, a phase alone is the same on either side of the focus.
    if detector_of(recording.experiment).angles is None or recording.phase_only:
        return questions
    return [
        *questions,
        _ROTATION if recording.convention_known else _ROTATION._replace(is_in_doubt=_is_lighter),
    ]


KIND = Kind(_plan, _questions)
