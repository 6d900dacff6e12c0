"""A plan for diffraction tomography: images of a weak, thick object from several sides."""

import numpy as np
import scipy.ndimage

from jax_oft.inverse.detector import Detector, pixel_axes, unwrapped_log
from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.methods.resolvent import Resolvent
from jax_oft.operators.problem import Helmholtz
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import plan_grid, samples_of, spanning
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request
from jax_oft.solvers.footprint import require_memory
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.grid import Grid
from jax_oft.space.regrid import regrid

# By the number of axes: points per wavelength in the object, steps, and the solves' tolerance.
_POINTS = {2: 4.5, 3: 3.1}
_STEPS = {2: 80, 3: 12}
_RTOL = {2: 1e-4, 3: 2e-3}
# A pixel is in the object's shadow where |log u| is above this share of its peak.
_SHADOW = 0.1
# The weight of total variation, for a contrast of 1.
_TV = 4e-4


def _shadows(logarithm: np.ndarray, detector: Detector, wavelength: float) -> np.ndarray:
    """For each view and each of the detector's axes, the (low, high) ends of the object's shadow."""
    blur = [0] + [wavelength / detector.pixel / 2] * len(detector.shape)
    size = np.abs(scipy.ndimage.gaussian_filter(logarithm, blur))
    dark = size >= _SHADOW * size.max(tuple(range(1, size.ndim)), keepdims=True)
    axes = pixel_axes(detector)
    return np.array(
        [[axis[[i.min(), i.max()]] for axis, i in zip(axes, np.nonzero(view), strict=True)] for view in dark]
    )


def _within(shadows: np.ndarray, angles: np.ndarray, samples: np.ndarray, margin: float) -> np.ndarray:
    inside = np.ones(samples.shape[:-1], bool)
    for ends, angle in zip(shadows, angles, strict=True):
        across = samples[..., :2] @ [np.cos(angle), np.sin(angle)]
        for (low, high), x in zip(ends, (across, samples[..., -1]), strict=False):
            inside &= (x >= low - margin) & (x <= high + margin)
    return inside


def _box(shadows: np.ndarray, detector: Detector, margin: float) -> np.ndarray:
    """Around what lies in every shadow. Where the views do not bound it, the detector's width does."""
    half = pixel_axes(detector)[0][-1] + margin
    samples = samples_of(Grid.centered((200, 200), half / 100))
    found = samples[_within(shadows[:, :1], np.asarray(detector.angles), samples, margin)]
    if not len(found):
        raise ValueError(
            "The views' shadows share no region. Check that the angles are in radians, or give --extent."
        )
    height = (
        [[shadows[:, 1, 0].min() - margin, shadows[:, 1, 1].max() + margin]]
        if len(detector.shape) > 1
        else []
    )
    return np.array([*np.c_[found.min(0), found.max(0)], *height])


def _plan(recording: Recording, request: Request) -> FitPlan:
    experiment = recording.experiment
    detector, around = experiment.detector, request.background
    assert detector is not None and around is not None
    if request.unknown_amplitudes or not (request.boundary or "free").lower().startswith("free"):
        raise ValueError(
            "A sinogram is u/u_incident in free space. Leave out --unknown-amplitudes and --boundary."
        )
    data = np.asarray(experiment.data)
    images, kappa = data[-1].reshape(-1, *detector.shape), float(experiment.kappa[-1])
    logarithm, ndim = np.asarray(unwrapped_log(images, 1)), len(detector.shape) + 1
    if np.abs(logarithm).max() < 1e-6:
        raise ValueError("The sinogram is 1 throughout, so there is no object to fit.")
    index = abs(around) ** 0.5
    wavelength = 2 * np.pi / (kappa * index)
    shadows = _shadows(logarithm, detector, wavelength)
    box = _box(shadows, detector, wavelength) if request.extent is None else request.extent
    # A wave that crosses a thickness L is delayed by κ·L·Δm/2n.
    contrast = (
        2
        * index
        * np.quantile(np.abs(logarithm), 0.999)
        / (kappa * np.ptp(shadows[:, 0], axis=1).mean().clip(wavelength))
    )
    spacing = 2 * np.pi / (kappa * (index**2 + 1.5 * contrast) ** 0.5 * _POINTS[ndim])
    grid = plan_grid(
        box, kappa * index, request.spacing or min(spacing, np.ptp(box, axis=1).max() / 2 ** (8 - ndim))
    )
    require_memory(Helmholtz(grid, around, kappa, FreeSpace(around)), 4 * len(images), 8)

    delay, lost = np.imag(logarithm).mean(), np.mean(1 - np.abs(images) ** 2) / 2
    absorbs = not request.lossless and lost > 0.05 * abs(delay)
    m = (
        np.full(grid.shape, around)
        if request.start is None
        else np.asarray(regrid(request.start, spanning(box, request.start.shape), grid))
    )
    m = m.astype(np.complex64) if absorbs else np.real(m).astype(np.float32)
    # Where the phase is of one sign, so is the contrast. That bound makes up for missing views.
    low, high = np.quantile(np.imag(logarithm), [0.002, 0.998])
    denser, lighter, level = high > -5 * low, -low > 5 * high, float(np.float32(np.real(around)))
    bounds = request.bounds(
        min(level, m.real.min()) if denser else None, max(level, m.real.max()) if lighter else None
    )
    fixed = ~np.pad(np.ones(np.subtract(grid.shape, 2), bool), 1)
    if request.extent is None:
        fixed |= ~_within(shadows, np.asarray(detector.angles), samples_of(grid), wavelength)
    single = data.astype(np.complex64), np.asarray(experiment.kappa, np.float32)
    loss = Loss(
        Experiment(experiment.sources, detector, single[1], single[0], experiment.weights),
        grid,
        FreeSpace(around),
        penalties=[TotalVariation((_TV if request.tv is None else request.tv) / contrast, contrast / 2)],
        robust=request.robust,
        polarisation=request.polarisation or "tm",
        logarithm=True,
        # From one side alone, a change of focus looks like a move of the object.
        autofocus=bool(abs(np.exp(1j * np.asarray(detector.angles)).mean()) < 0.3),
        method=Resolvent(_RTOL[ndim], factor=False),
    )
    notes = [
        f"Misfit: on the unwrapped phase, which reaches {max(high, -low):.2g} radians, "
        f"and the log of the amplitude"
    ]
    notes += [
        f"Bound: the object's index is {'above' if denser else 'below'} the medium's (--min-m, --max-m)"
    ] * bool(denser or lighter)
    notes += [f"The object {'absorbs' if absorbs else 'is taken as lossless'}"]
    notes += ["The focus is fitted too, within two wavelengths of the stated distance"] * loss.autofocus
    doubts = ("If the phase's sign is reversed, pass --conjugate. Check the angles and the distance too.",)
    stages = [list(range(len(experiment.kappa)))]
    return FitPlan(
        loss,
        m,
        stages,
        request.steps or _STEPS[ndim],
        bounds,
        fixed,
        tuple(notes),
        doubts,
        tolerance=0.003,
    )


KIND = Kind(
    suits=lambda recording, request: recording.experiment.detector is not None,
    plan=_plan,
    questions=lambda recording, request: [],
)
