"""In-line holograms: intensities alone, far enough from the object to have turned its phase into fringes."""

import numpy as np

from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import detector_of, highest_kappa
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.misfit import Intensities
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.problem import Helmholtz
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.editing.images import turned_back
from jax_oft.recordings.geometry import plan_grid, start_on
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.options import require_only
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request
from jax_oft.recordings.shadows import held_pixels, region_of_shadows, shadows_of
from jax_oft.solvers.one_way import OneWay
from jax_oft.systems.discretise import require_memory

# By the number of axes: the points per wavelength in the medium, which leave room for a weak object.
_POINTS = {2: 4.5, 3: 3.2}
# The smoothest part of the object shows least, and so comes last.
_STEPS = 150
_TOLERANCE = 2e-3
_TV = 2e-3
# The sweep's residual may rise to this. It is far off by then, and a step that gets there is taken back.
_MOST_RESIDUAL = 0.15
_USED = (
    *("extent", "spacing", "steps", "tv", "robust", "lossless", "min_m", "max_m", "background", "start"),
    *("quantity", "fixed_above", "rotation"),
)
_DOUBTS = (
    "Likely causes: images too near the focus to show the phase, a wrong distance, pixel or wavelength, an "
    "object that absorbs or whose index is below the medium's (`max_m`), too few views, or too few `steps`."
)


def _plan(recording: Recording, request: Request) -> FitPlan:
    require_only(request, _USED, "Intensities are fitted in free space, with no phase")
    experiment = to_single(recording.experiment)
    around = float(np.real(request.background or 1))
    experiment = turned_back(experiment) if request.rotation == "opposite" else experiment
    detector = detector_of(experiment)
    kappa = highest_kappa(experiment)
    wavelength = 2 * np.pi / (kappa * around**0.5)
    present = np.asarray(experiment.weights) > 0
    # Fringes cancel in a blur, and their size does not.
    fringes = np.where(present, np.abs(np.asarray(experiment.data) - 1), 0).reshape(-1, *detector.shape)
    if fringes.max() < 1e-6:
        raise ValueError("The intensity is 1 throughout, so there is no object to fit.")
    shadows = shadows_of(fringes**2, detector, wavelength)
    region = region_of_shadows(shadows, detector, wavelength) if request.extent is None else request.extent
    grid = plan_grid(region, kappa * around**0.5, request.spacing or wavelength / _POINTS[len(region)])
    require_memory(Helmholtz(grid, around, kappa, FreeSpace(around)), 4 * len(fringes), 8)
    start = np.real(start_on(grid, region, request)).astype(np.float32)
    notes = ["Misfit: on the roots of the intensities, by the one-way sweep. The object is taken as lossless"]
    if request.max_m is None and request.min_m is None:
        notes.append("Bound: the object's index is taken as above the medium's (`min_m`, `max_m`)")
    return FitPlan(
        loss=Loss(
            experiment,
            grid,
            FreeSpace(around),
            misfit=Intensities(),
            penalties=[TotalVariation(_TV if request.tv is None else request.tv, 0.05)],
            robust=request.robust,
            method=OneWay(_MOST_RESIDUAL),
        ),
        start=start,
        stages=[list(range(len(experiment.kappa)))],
        steps=request.steps or _STEPS,
        bounds=request.bounds(lower=float(start.min()) if request.max_m is None else None),
        fixed=held_pixels(shadows, detector, grid, wavelength, request),
        notes=tuple(notes),
        doubts=(_DOUBTS,),
        tolerance=_TOLERANCE,
    )


KIND = Kind(_plan)
