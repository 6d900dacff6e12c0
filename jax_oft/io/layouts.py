"""Measurements as named arrays: fields at frequencies, traces in time, or a sinogram."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.images.detector import Detector
from jax_oft.io.formats.containers import Container, check_ours
from jax_oft.io.formats.reading import listed, remark
from jax_oft.io.units import FREQUENCIES, SPEEDS, size_of
from jax_oft.io.variables import unit_of
from jax_oft.model.media.quantities import FASTEST_SOUND, LIGHT_SPEED
from jax_oft.model.media.units import LENGTHS, TIMES
from jax_oft.model.sources import PlaneWave, PointSource
from jax_oft.recordings.editing.traces import without_offset
from jax_oft.recordings.measurements import (
    IntensityImages,
    Measurements,
    PhaseImages,
    TimeRecords,
    transformed,
)
from jax_oft.recordings.traces import Traces, ladder

# The speed where m = 1, for traces that do not say: water's.
_WATER = 1500.0
_UNITS = {"frequency": FREQUENCIES, "speed": SPEEDS} | dict.fromkeys(
    ["sources", "receivers", "extent"], LENGTHS
)
_UNITS |= dict.fromkeys(["time", "times", "t", "dt", "t0"], TIMES)

# What a sinogram's images may be, with the first that the file has taken.
_IMAGES = {
    "sinogram": ("the complex u/u_incident", Measurements),
    "phase": ("real, in radians", PhaseImages),
    "intensity": ("the real |u/u_incident|²", IntensityImages),
}


class _Arrays:
    """The arrays of a file, found by name in any letter case, at its top or in one struct or group."""

    def __init__(self, container: Container) -> None:
        self.container = container
        self.path = container.path
        self.used = set()
        self.names = {
            name.lower().rpartition("/")[2]: name for name in sorted(container.entries, key=len, reverse=True)
        }

    def get(self, *names: str) -> np.ndarray | None:
        found = next((name for name in names if name in self.names), None)
        self.used.add(found)
        if found is None:
            return None
        values = self.container.read(self.names[found])
        unit = unit_of(self.container.entries[self.names[found]])
        entry = self.container.entries[self.names[found]]
        if entry and (packing := sorted({"scale_factor", "add_offset"} & entry.attributes.keys())):
            remark(
                self.path, f"its {listed(packing)} is not an attribute of {found} itself, and is not applied."
            )
        # Beside a kappa or a wavelength, lengths need only agree with each other.
        if found in _UNITS and not self.names.keys() & {"kappa", "wavelength"}:
            factor = size_of(self.path, found, unit, _UNITS[found])
            if factor != 1:
                remark(self.path, f"{found} is converted from {unit} to {next(iter(_UNITS[found]))}.")
            return values * factor
        if unit.startswith("deg") and found in ("angles", "phase"):
            return np.radians(values)
        if unit and not unit.startswith("rad"):
            remark(self.path, f"{found} is in {unit}, and is taken as it stands.")
        return values

    @overload
    def scalar(self, name: str) -> float | None: ...

    @overload
    def scalar(self, name: str, default: float) -> float: ...

    def scalar(self, name: str, default: float | None = None) -> float | None:
        if (value := self.get(name)) is not None and value.size != 1:
            raise ValueError(f"{self.path}: {name} must be one number, but its shape is {value.shape}.")
        return default if value is None else value.item()

    def lacks(self, wanted: str) -> ValueError:
        return ValueError(
            f"{self.path} must hold {wanted}. It holds {', '.join(self.names).strip() or 'one bare array'}."
        )

    def scene(self, ndim: int, frequencies: int = 1) -> tuple[Any, np.ndarray | None]:
        """Give the background, which may be one for each of so many frequencies, and the extent."""
        extent = self.get("extent")
        values = self.get("background")
        if values is not None and values.size not in (1, frequencies):
            each = f", or one for each of the {frequencies} frequencies" if frequencies > 1 else ""
            raise ValueError(
                f"{self.path}: background must be one number{each}, but its shape is {values.shape}."
            )
        values = np.ones(1) if values is None else values.ravel()
        background = values if (values != values[0]).any() else values[0].item()
        if extent is not None and extent.shape != (ndim, 2):
            raise ValueError(
                f"{self.path}: extent must have a (low, high) pair for each axis, "
                f"not the shape {extent.shape}."
            )
        return None if np.isnan(background).all() else background, extent


def _fields(arrays: _Arrays, speed: float | None) -> Measurements:
    data = arrays.get("data")
    receivers = arrays.get("receivers")
    kappa = arrays.get("kappa")
    positions = arrays.get("sources")
    directions = arrays.get("directions")
    speed = speed or arrays.scalar("speed")
    if kappa is None and (frequency := arrays.get("frequency")) is not None:
        kappa = 2 * np.pi * frequency / (speed or LIGHT_SPEED)
    if data is None or receivers is None or kappa is None or (positions is None) == (directions is None):
        raise arrays.lacks(
            "data, receivers, either sources or directions, and either kappa or frequency; or traces; or a "
            "sinogram. `jax-oft solve` writes data only with `receivers`"
        )
    vectors = np.atleast_2d(np.asarray(positions if directions is None else directions))
    sources = PointSource(vectors) if directions is None else PlaneWave(vectors)
    shape = (kappa.size, *sources.shape, len(receivers := np.atleast_2d(receivers)))

    def full(x: np.ndarray) -> np.ndarray:
        """Axes of length 1 may be missing, or be extra, as they are in MATLAB."""
        return x.reshape(shape) if x.squeeze().shape == tuple(n for n in shape if n > 1) else x

    weights = None if (weights := arrays.get("weights", "mask")) is None else full(weights)
    scattered = bool(arrays.scalar("scattered", 0))
    experiment = Experiment(sources, receivers, kappa.ravel(), full(data), weights, scattered)
    return Measurements(
        experiment, *arrays.scene(receivers.shape[1], kappa.size), speed=speed, quantity=quantity_for(speed)
    )


def quantity_for(speed: float | None) -> str:
    return "speed" if speed and speed < FASTEST_SOUND else "m"


def from_traces(
    traces: Traces,
    speed: float | None,
    frequencies: Sequence[float] | None,
    background: complex | float | None = None,
    extent: np.ndarray | None = None,
) -> Measurements:
    """Make measurements from traces in time."""
    speed = speed or _WATER
    chosen = None if frequencies is None else np.asarray(frequencies, float)
    hertz = ladder(*traces.band()) if chosen is None else chosen
    traces.check_frequencies(hertz)
    return TimeRecords(
        experiment=lambda: transformed(without_offset(traces), hertz, speed),
        background=background,
        extent=extent,
        speed=speed,
        quantity=quantity_for(speed),
        traces=traces,
        frequencies=chosen,
    )


def _traces(arrays: _Arrays, speed: float | None, frequencies: Sequence[float] | None) -> Measurements:
    samples = arrays.get("traces")
    sources = arrays.get("sources")
    receivers = arrays.get("receivers")
    times = arrays.get("time", "times", "t")
    step = arrays.scalar("dt")
    delay = arrays.scalar("t0", 0.0)
    if samples is None or sources is None or receivers is None or (times is None and step is None):
        raise arrays.lacks("traces, sources, receivers, and either dt or time in seconds")
    sources = np.atleast_2d(sources)
    receivers = np.atleast_2d(receivers)
    shape = (len(sources), receivers.shape[-2])
    ndim = sources.shape[1]
    samples = samples[None] if samples.ndim == 2 else samples
    if (
        samples.shape[:-1] != shape
        or np.iscomplexobj(samples)
        or receivers.shape not in ((*shape, ndim), (shape[1], ndim))
    ):
        raise ValueError(
            f"{arrays.path}: traces must be real, with the axes (sources, receivers, time), and receivers "
            f"(R, d) or (S, R, d). The shapes are {samples.shape} and {receivers.shape}, "
            f"and sources {sources.shape}."
        )
    if times is not None:
        steps = np.diff(times.ravel())
        if times.size != samples.shape[-1] or times.size < 2 or np.ptp(steps) > 0.01 * abs(steps.mean()):
            raise ValueError(f"{arrays.path}: time must have {samples.shape[-1]} evenly spaced values.")
        step = steps.mean()
        delay = times.flat[0]
    assert step is not None
    mask = arrays.get("mask")
    live = np.broadcast_to(True if mask is None else mask != 0, shape)
    places = (np.broadcast_to(x, (*shape, ndim))[live] for x in (sources[:, None], receivers))
    traces = Traces.gather(samples[live], float(step), np.full(live.sum(), delay), *places)
    traces = dataclasses.replace(traces, scattered=bool(arrays.scalar("scattered", 0)))
    return from_traces(traces, speed or arrays.scalar("speed"), frequencies, *arrays.scene(ndim))


def _check_radians(path: Path, angles: np.ndarray) -> None:
    """Refuse angles that look like degrees.

    Many turns are fine otherwise, as with the golden angle.
    """
    span = np.ptp(angles)
    steps = np.abs(np.diff(np.sort(angles.ravel())))
    golden = np.pi * np.array([3 - np.sqrt(5), np.sqrt(5) - 1, (np.sqrt(5) - 1) / 2])
    if span < 4 * np.pi or np.isclose(np.median(steps), golden, 1e-5, 0).any():
        return
    turn = np.isclose(span + np.array([[0], [np.median(steps)]]), [180, 360], 0.03).any()
    if turn or np.allclose(np.round(angles, 2), angles, 0, 1e-4):
        raise ValueError(
            f"{path}: angles span {span:g}, and look like degrees, not radians. If they are degrees, "
            "name them angles_deg. If they are radians, name them angles_rad."
        )
    remark(path, f"angles span {span:g}, and are taken as radians: {span / (2 * np.pi):.1f} turns.")


def _angles(arrays: _Arrays) -> np.ndarray | None:
    """Give a file's angles in radians.

    Where their name or their unit says what they are, it is taken at its word.
    """
    if (degrees := arrays.get("angles_deg")) is not None:
        return np.radians(degrees)
    angles = arrays.get("angles_rad", "angles")
    is_stated = "angles_rad" in arrays.names or unit_of(
        arrays.container.entries.get(arrays.names.get("angles", ""))
    )
    if angles is not None and not is_stated:
        _check_radians(arrays.path, angles)
    return angles


def _sinogram(arrays: _Arrays) -> Measurements:
    name = next(name for name in _IMAGES if name in arrays.names)
    phase_only = name == "phase"
    images = arrays.get(name)
    angles = _angles(arrays)
    sines = arrays.get("illumination")
    pixel, wavelength, index = (arrays.scalar(name) for name in ("pixel", "wavelength", "medium_index"))
    distance = arrays.scalar("distance")
    has_views = angles is not None or sines is not None
    if (
        images is None
        or not has_views
        or pixel is None
        or wavelength is None
        or index is None
        or distance is None
    ):
        raise arrays.lacks(
            "sinogram, phase or intensity, angles or illumination, pixel, distance, wavelength and "
            "medium_index"
        )
    if images.ndim == 2 and sines is not None:
        sines = sines.reshape(-1, 1)
    views = len(np.asarray(sines)) if angles is None else angles.size
    if images.ndim not in (2, 3) or len(images) != views or np.iscomplexobj(images) != (name == "sinogram"):
        raise ValueError(
            f"{arrays.path}: {name} must be {_IMAGES[name][0]}, with a row or an image for each of the "
            f"{views} views. It is {images.dtype} of shape {images.shape}."
        )
    if not (wavelength > 0 and np.real(index) > 0):
        raise ValueError(f"{arrays.path}: wavelength and medium_index must be positive.")
    if phase_only and (steep := np.mean(np.abs(np.diff(images, axis=1)) > np.pi)) > 0:
        remark(
            arrays.path, f"phase steps by more than π at {steep:.2%} of its pixels, which are taken as wraps."
        )
    if name == "intensity" and not 0.5 < (usual := np.nanmedian(images)) < 2:
        raise ValueError(
            f"{arrays.path}: intensity is mostly about {usual:.3g}. Divide it by an image with no object."
        )
    detector = Detector(angles, images.shape[1:], pixel, distance, arrays.scalar("aperture", 1.0), sines)
    fields = np.exp(1j * images) if phase_only else images
    weights = arrays.get("weights", "mask")
    experiment = Experiment(detector.sources, detector, 2 * np.pi / wavelength, fields, weights)
    _, extent = arrays.scene(images.ndim)
    return _IMAGES[name][1](experiment, index**2, extent, quantity="index")


def from_arrays(
    container: Container, speed: float | None, frequencies: Sequence[float] | None
) -> Measurements:
    """Make measurements from a file's named arrays, in whichever layout they have."""
    ours = check_ours(container)
    arrays = _Arrays(container)
    if "traces" in arrays.names:
        measured = _traces(arrays, speed, frequencies)
    elif "transducers" in arrays.names and ours:
        raise ValueError(
            f"{container.path} is the field of a transducer. Fit it with Experiment and fit in Python."
        )
    else:
        images = "sinogram" in arrays.names or (arrays.names.keys() & _IMAGES and "data" not in arrays.names)
        measured = _sinogram(arrays) if images else _fields(arrays, speed)
    if not ours and (unused := sorted(arrays.names.keys() - arrays.used - {"speed"})):
        remark(container.path, f"it also holds {listed(unused)}, which a fit does not use.")
    return measured
