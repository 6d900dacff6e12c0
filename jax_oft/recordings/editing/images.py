"""What is done to a sinogram before it is planned for: each view's background, the axis, and the focus."""

import dataclasses
import itertools

import numpy as np

from jax_oft.arrays.arguments import Numbers
from jax_oft.arrays.constants import to_host
from jax_oft.inverse.experiment import Experiment, detector_of, with_data
from jax_oft.inverse.images.detector import pixel_axes, views_of
from jax_oft.inverse.images.phase import filled, unwrapped_images

# The share of each side of an image that is taken as background.
_BORDER = 0.1
# A background is removed once its logarithm is this far from 0. Less may be the object's own diffraction.
_FLAT = 0.03
# A parabola is removed if it leaves less than this share of what a plane leaves.
_UNEXPLAINED = 0.4
# The axis is moved once it is this many pixels off.
_CENTRED = 0.25


def logarithms_of(experiment: Experiment) -> np.ndarray:
    """Give the logarithms of the images at the highest frequency, with the views along axis 0."""
    detector = detector_of(experiment)
    experiment = to_host(experiment)
    f = np.argmax(experiment.kappa)
    shape = (-1, *detector.shape)
    return np.asarray(
        unwrapped_images(experiment.data[f].reshape(shape), experiment.weights[f].reshape(shape) > 0)
    )


def _background(image: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Fit a plane wave of any amplitude to the usable pixels, and give its logarithm.

    The phase may wrap.
    """
    indices = np.indices(image.shape) - (np.reshape(image.shape, (-1,) + (1,) * image.ndim) - 1) / 2
    slopes = []
    for axis in range(image.ndim):
        first, second = (
            tuple(part if a == axis else slice(None) for a in range(image.ndim))
            for part in (slice(-1), slice(1, None))
        )
        slopes.append(np.angle(np.sum((image[second] * image[first].conj())[usable[first] & usable[second]])))
    rough = np.tensordot(slopes, indices, 1)
    rough += np.angle(np.sum((image * np.exp(-1j * rough))[usable]))
    values = np.log((image * np.exp(-1j * rough))[usable])
    design = np.c_[np.ones(len(values)), indices[:, usable].T]
    fit = np.linalg.lstsq(design, values.imag)[0]
    for _ in range(3):
        # Reweighting by the residual keeps out a corner of the object.
        residual = np.abs(values.imag - design @ fit)
        weights = 1 / np.sqrt(1 + (residual / (3 * np.median(residual) + 1e-9)) ** 2)
        fit = np.linalg.lstsq(design * weights[:, None], values.imag * weights)[0]
    return np.median(values.real) + 1j * (rough + fit[0] + np.tensordot(fit[1:], indices, 1))


def _curvature(rest: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Give the parabola in what planes have left of the borders: each view's own, one for all views, or 0.

    It counts if it explains most of that, as neither noise nor the object's diffraction would let it.
    """
    x = [own.ravel() for own in np.meshgrid(*[np.linspace(-1, 1, n) for n in rest.shape[1:]], indexing="ij")]
    design = np.stack([x[0] ** 0, *x, *(a * b for a, b in itertools.combinations_with_replacement(x, 2))], 1)
    values = rest.reshape(len(rest), -1)
    present = usable.reshape(len(rest), -1)

    def fitted(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, float]:
        parabola = design @ np.linalg.lstsq(design[present], values[present])[0]
        return parabola, float(np.sum((values - parabola)[present] ** 2))

    if present.sum(1).min() < 2 * design.shape[1]:
        return np.zeros(rest.shape)
    mean = np.sum(values * present, 0) / present.sum(0).clip(1)
    seen = np.asarray(present.any(0))
    common, left = fitted(mean, seen)
    common *= left < _UNEXPLAINED**2 * np.var(mean[seen]) * seen.sum() and np.ptp(common) > _FLAT
    own, left = zip(*map(fitted, values, present), strict=True)
    differ = sum(left) < _UNEXPLAINED**2 * np.sum((values - common)[present] ** 2)
    return np.reshape(own if differ and np.ptp(own) > _FLAT else [common] * len(rest), rest.shape)


def flattened(experiment: Experiment) -> tuple[Experiment, bool]:
    """Remove each view's phase offset, tilt, curvature and gain, and tell whether there were any."""
    detector = detector_of(experiment)
    data = np.asarray(experiment.data)
    images, present = (np.asarray(x).reshape(-1, *detector.shape) for x in (data, experiment.weights))
    widths = [max(round(_BORDER * n), 1) for n in detector.shape]
    border = np.ones(detector.shape, bool)
    border[tuple(slice(width, -width) for width in widths)] = False
    usable = border & (present > 0) & (images != 0)
    backgrounds = np.array(
        [
            _background(image, own) if own.sum() > 4 else np.zeros(image.shape)
            for image, own in zip(images, usable, strict=True)
        ]
    )
    beside = np.log(np.where(usable, images * np.exp(-backgrounds), 1))
    backgrounds = backgrounds + _curvature(np.real(beside), usable) + 1j * _curvature(np.imag(beside), usable)
    # What the borders have beside that is the object's diffraction, or noise, and limits what they can
    # tell.
    rest = np.median(np.abs(images * np.exp(-backgrounds) - 1)[usable]) if usable.any() else 0
    if np.sqrt(np.mean(np.abs(backgrounds) ** 2)) < max(_FLAT, rest):
        return experiment, False
    return with_data(experiment, data * np.exp(-backgrounds).reshape(data.shape).astype(data.dtype)), True


def with_detector(experiment: Experiment, data: Numbers, **changes: Numbers | None) -> Experiment:
    detector = dataclasses.replace(detector_of(experiment), **changes)
    return Experiment(detector.sources, detector, experiment.kappa, data, experiment.weights)


def turned_back(experiment: Experiment) -> Experiment:
    """Give the experiment for angles that count the other way."""
    return with_detector(experiment, experiment.data, angles=-np.asarray(detector_of(experiment).angles))


def centred(experiment: Experiment) -> Experiment:
    """Give the experiment with the axis of rotation where it is.

    The centre of an object's phase circles round it.
    """
    detector = detector_of(experiment)
    if detector.angles is None or detector.illumination is not None or detector.offset:
        return experiment
    phases = np.imag(logarithms_of(experiment))
    profiles = phases.reshape(*phases.shape[:2], -1).sum(2)
    angles = np.asarray(detector.angles)
    totals = profiles.sum(1)
    sound = np.abs(totals - np.median(totals)) < 0.2 * np.abs(np.median(totals))
    design = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)][sound]
    if len(design) < 5 or np.linalg.cond(design) > 10:
        return experiment
    centres = profiles[sound] @ pixel_axes(detector)[0] / totals[sound]
    fit = np.linalg.lstsq(design, centres)[0]
    error = np.std(centres - design @ fit) * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    if abs(fit[0]) < max(_CENTRED * detector.pixel, 3 * error):
        return experiment
    return with_detector(experiment, experiment.data, offset=float(fit[0]))


def refocused(experiment: Experiment, index: float, distance: float) -> Experiment:
    """Give roughly the images at another distance. Next to the object their phase has no vortices."""
    detector = detector_of(experiment)
    experiment = to_host(experiment)
    shape = (*experiment.data.shape[:2], *detector.shape)
    sines = np.asarray(views_of(detector).sines)
    present = (experiment.weights > 0).reshape(shape)
    scattered = np.asarray(filled(experiment.data.reshape(shape), present, 2)) - 1
    padded = [2 * n for n in detector.shape]
    frequencies = np.ix_(*[2 * np.pi * np.fft.fftfreq(n, detector.pixel) for n in padded])
    inside = tuple(map(slice, detector.shape))
    for f, view in np.ndindex(shape[:2]):
        k = float(experiment.kappa[f]) * index
        squares = k**2 - sum((x + k * sine) ** 2 for x, sine in zip(frequencies, sines[view], strict=True))
        rates = np.sqrt(np.abs(squares)) - k * np.sqrt(1 - np.sum(sines[view] ** 2))
        transfer = np.where(squares > 0, np.exp(1j * rates * (distance - detector.distance)), 0)
        scattered[f, view] = np.fft.ifftn(
            np.fft.fftn(scattered[f, view], padded, range(len(padded))) * transfer
        )[inside]
    return with_detector(
        experiment, (1 + scattered).reshape(experiment.data.shape), distance=distance, farthest=None
    )
