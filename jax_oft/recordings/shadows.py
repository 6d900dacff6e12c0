"""Where an object lies, from the shadows that it casts in a detector's images."""

import numpy as np
import scipy

from jax_oft.inverse.images.detector import Detector, frame_axes, pixel_axes, views_of
from jax_oft.inverse.verdict.checks import Unsuited
from jax_oft.model.grid import Grid, axes_of
from jax_oft.recordings.geometry import rim
from jax_oft.recordings.request import Request

# A pixel is in the object's shadow where |log u| is above this share of its peak.
_SHADOW = 0.1


def shadows_of(logarithms: np.ndarray, detector: Detector, wavelength: float) -> np.ndarray:
    """Give the (low, high) ends of the object's shadow, for each view and each of the camera's axes."""
    blur = [0] + [wavelength / detector.pixel / 2] * len(detector.shape)
    size = np.abs(scipy.ndimage.gaussian_filter(logarithms, blur))
    dark = size >= _SHADOW * size.max(tuple(range(1, size.ndim)), keepdims=True)
    axes = pixel_axes(detector)
    return np.array(
        [[axis[[i.min(), i.max()]] for axis, i in zip(axes, np.nonzero(view), strict=True)] for view in dark]
    )


def _in_every_shadow(shadows: np.ndarray, detector: Detector, grid: Grid, margin: float) -> np.ndarray:
    """Flag the samples whose ray meets the camera within the shadow, in every view."""
    axes = np.meshgrid(*axes_of(grid, np), indexing="ij", sparse=True)
    x, y, *up = (axes[a] for a in frame_axes(detector))
    inside = np.ones(grid.shape, bool)
    for ends, angle, sines in zip(shadows, *map(np.asarray, views_of(detector)), strict=True):
        across = x * np.cos(angle) + y * np.sin(angle)
        along = y * np.cos(angle) - x * np.sin(angle)
        for (low, high), place, tangent in zip(
            ends, (across, *up), sines / np.sqrt(1 - sines @ sines), strict=True
        ):
            place = place + tangent * (detector.distance - along) if tangent else place
            inside &= (place >= low - margin) & (place <= high + margin)
    return inside


def region_of_shadows(shadows: np.ndarray, detector: Detector, margin: float) -> np.ndarray:
    """Give the box around what lies in every shadow.

    Where the views do not bound it, the detector's width does.
    """
    ndim = len(detector.shape) + 1
    half = max(np.abs(axis).max() for axis in pixel_axes(detector)) + margin
    count = 200 if ndim == 2 else 100
    origin = np.full(ndim, -half)
    origin[-1] += detector.distance if detector.angles is None else 0
    grid = Grid((count,) * ndim, 2 * half / (count - 1), origin)
    found = np.argwhere(_in_every_shadow(shadows, detector, grid, margin))
    if not len(found):
        raise Unsuited(
            "The views' shadows share no region. Check that the angles are in radians, or give `extent`."
        )
    return origin[:, None] + np.c_[found.min(0), found.max(0)] * grid.spacing[0]


def held_pixels(
    shadows: np.ndarray, detector: Detector, grid: Grid, margin: float, request: Request
) -> np.ndarray:
    """Flag the grid's rim, and unless the user gave the region, whatever lies outside some shadow."""
    if request.extent is not None:
        return rim(grid.shape)
    return rim(grid.shape) | ~_in_every_shadow(shadows, detector, grid, margin)
