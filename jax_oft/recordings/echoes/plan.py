"""`EchoPlan`: the image of echoes, and its verdict by how well it focuses."""

from __future__ import annotations

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import PyTree

from jax_oft import files, memory
from jax_oft.inverse.checkpoint import HISTORY
from jax_oft.inverse.experiment import source_positions
from jax_oft.inverse.loop import Reporter
from jax_oft.inverse.result import FitResult
from jax_oft.model.grid import Grid, samples_of
from jax_oft.model.media.quantities import LIGHT_SPEED
from jax_oft.recordings.echoes.sums import Echoes, envelope
from jax_oft.recordings.editing.traces import edited, placed
from jax_oft.recordings.geometry import has_point_sources, is_one_array
from jax_oft.recordings.measurements import FewPairs, Measurements, Pairs, TimeRecords, are_few
from jax_oft.recordings.options import require_only, unused_options
from jax_oft.recordings.plan import describe_grid, in_quantity, unit_of_frequency
from jax_oft.recordings.request import Request, in_band
from jax_oft.status import AccuracyWarning

_USED = (
    "extent",
    "spacing",
    "band",
    "background",
    "quantity",
    "unknown_amplitudes",
    "conjugate",
    "time_convention",
)
# Pixels for each shortest wavelength. An envelope needs fewer than a wave does.
_POINTS = 4
# A small image gets finer pixels, up to this many along its longest side.
_FEWEST_PIXELS = 64
# The envelope stands in m, as a change of up to this share of the background.
_STRONGEST_ECHO = 0.01
# So many frequencies tell the distance of an echo.
_FEWEST_FREQUENCIES = 12
# The focus is compared at these multiples of the speed. It cannot tell speeds that are a tenth apart.
_OTHER_SPEEDS = (0.6, 0.8, 1.25, 1 / 0.6)
# Another speed is better if it gains this many decibels, which the place of a peak between pixels cannot.
_BETTER = 2.0


@dataclasses.dataclass(frozen=True)
class EchoPlan:
    """What `plan_fit` gives for echoes. It has the methods of a `FitPlan`, and takes no steps."""

    echoes: Echoes
    grid: Grid
    background: float
    quantity: str
    speed: float | None
    # Whether the time convention is known. Otherwise the one that focuses better is taken.
    knows_convention: bool
    notes: tuple[str, ...]

    def values(self, m: PyTree = None) -> np.ndarray:
        """Give m, or by default the background, in the user's `quantity`."""
        m = np.full(self.grid.shape, self.background) if m is None else np.asarray(m)
        return in_quantity(m, self.quantity, self.speed)

    def images(self, result: FitResult) -> dict[str, np.ndarray]:
        """Give what the result file holds beside m. `echoes` is the envelope, from 0 to 1."""
        images = {self.quantity: self.values(result.m)} if self.quantity in ("speed", "index") else {}
        return images | {"echoes": (np.asarray(result.m) / self.background - 1) / _STRONGEST_ECHO}

    def resuming(self, checkpoint: files.PathLike | None) -> EchoPlan:
        """Give this plan, since a sum takes only seconds and needs no checkpoint."""
        return self

    def __str__(self) -> str:
        kappa = self.echoes.kappa
        unit, size = unit_of_frequency(kappa.max(), self.speed)

        band = f"{len(kappa)} values of the {unit}, {kappa.min() / size:.3g} to {kappa.max() / size:.3g}"
        return "\n".join([f"{describe_grid(self.grid)}. {band}", *self.notes])

    def _image(self, echoes: Echoes, factor: float = 1.0, stride: int = 1) -> np.ndarray:
        """Sum at this multiple of the speed. In front of a flat array, the depths grow with it."""
        points = samples_of(self.grid)[(slice(None, None, stride),) * self.grid.ndim]
        if is_one_array(echoes.stations):
            middle = echoes.stations.mean(0)
            normal = np.linalg.svd(echoes.stations - middle, full_matrices=False)[2][-1]
            points = points + (factor - 1) * ((points - middle) @ normal)[..., None] * normal
        flat = points.reshape(-1, self.grid.ndim)
        return envelope(echoes, flat, self.background**0.5 / factor).reshape(points.shape[:-1])

    def run(self, *, checkpoint: files.PathLike | None = None, progress: Reporter = True) -> FitResult:
        """Form the image, and compare its focus with that at other speeds.

        No checkpoint is read or written.
        """
        wavelength = 2 * np.pi / (self.echoes.kappa.max() * self.background**0.5)
        stride = max(int(wavelength / 2 / max(self.grid.spacing) + 0.01), 1)
        echoes = self.echoes
        own = self._image(echoes, stride=stride)
        convention = ""
        if not self.knows_convention:
            other = self._image(echoes.conjugated(), stride=stride)
            gain = 20 * math.log10(other.max() / own.max())
            names = ["exp(-iωt)", "exp(+iωt)"]
            if gain > 0:
                echoes = echoes.conjugated()
                own = other
                names.reverse()
            convention = (
                f" The time convention {names[0]} is taken, as its peak is {abs(gain):.1f} dB higher."
            )
        others = {factor: _focus(self._image(echoes, factor, stride)) for factor in _OTHER_SPEEDS}
        best = max(others, key=lambda factor: others[factor])
        objection = None
        if others[best] > _focus(own) + _BETTER:
            speed = f", about {best * self.speed / self.background**0.5:.3g}," if self.speed else ""
            objection = f"Another speed{speed} focuses better: {best:.3g} times this one. Check the speed."
            warnings.warn(f"The image is not trusted. {objection}", AccuracyWarning, stacklevel=2)
        listing = ", ".join(f"{focus:.1f} at {factor:.3g}" for factor, focus in others.items())
        image = self._image(echoes) if stride > 1 else own
        m = self.background * (1 + _STRONGEST_ECHO * image / image.max())
        return FitResult(
            medium=m,
            m=m,  # pyright: ignore[reportArgumentType]
            misfit=math.nan,
            history=np.zeros(0, HISTORY),
            reasons=("summed",),
            rejected=0,
            trusted=False if objection else None,
            objection=objection,
            # A sum makes no estimate of the medium, so it gives back none of a change.
            determined=np.zeros(m.shape),
            recovery=0.0,
            _figures=(
                f"Echoes show edges only. Their peak is {_focus(own):.1f} dB above their mean, against "
                f"{listing} times the speed.{convention}"
            ),
        )


def _focus(image: np.ndarray) -> float:
    """Give the peak's power over the mean, in decibels."""
    return 10 * math.log10(image.max() ** 2 / np.mean(image**2)) if image.any() else 0.0


def _pairs_of(measured: Measurements) -> Pairs | None:
    """Give the recorded pairs, if these are scattered waves of point sources at frequencies."""
    if isinstance(measured, FewPairs):
        return measured.pairs
    experiment = measured.experiment
    if not (experiment.scattered and has_point_sources(experiment)):
        return None
    weights = np.asarray(experiment.weights)
    sending, hearing = np.nonzero(weights.any(0))
    sources = source_positions(experiment)
    spectra = (np.asarray(experiment.data) * weights)[:, sending, hearing].T
    return Pairs(
        sources[sending], np.asarray(experiment.receivers)[hearing], spectra, np.asarray(experiment.kappa)
    )


def can_be_summed(measured: Measurements, request: Request) -> bool:
    """Tell whether these are scattered waves over a wide band, and no option asks for a fit."""
    if unused_options(request, _USED) or request.dispersive_background is not None:
        return False
    if isinstance(measured, TimeRecords):
        return measured.traces.scattered
    pairs = _pairs_of(measured)
    return pairs is not None and len(pairs.kappa) >= _FEWEST_FREQUENCIES


def are_only_echoes(measured: Measurements, request: Request) -> bool:
    """Tell whether no fit could do better, since there is one flat array or there are few pairs."""
    if isinstance(measured, TimeRecords):
        traces = measured.traces
        if (
            traces.scattered
            and request.start is None
            and is_one_array(np.vstack([traces.sources, traces.receivers]))
        ):
            return True
        return can_be_summed(measured, request) and are_few(*traces.ends)
    if not can_be_summed(measured, request) or (pairs := _pairs_of(measured)) is None:
        return False
    stations = np.unique(np.vstack([pairs.sources, pairs.receivers]), axis=0)
    return is_one_array(stations) or are_few(pairs.sources, pairs.receivers)


def _echoes_in(measured: Measurements, request: Request) -> Echoes:
    if not isinstance(measured, TimeRecords):
        pairs = _pairs_of(measured)
        assert pairs is not None
        inside = in_band(pairs.kappa, request)
        return Echoes.between(pairs.sources, pairs.receivers, pairs.kappa[inside], pairs.spectra[:, inside])
    traces = edited(placed(measured.traces, request.extent))
    speed = request.speed or LIGHT_SPEED
    first = traces.delays.min()
    last = traces.delays.max() + traces.duration
    low, high = request.band or traces.band()
    # The frequencies are so close that no echo wraps around within the traces' times.
    hertz = np.linspace(low, high, math.ceil(1.2 * (high - low) * (last - first)) + 1)
    return Echoes.between(
        *traces.ends, 2 * np.pi * hertz / speed, traces.spectra(hertz), (first * speed, last * speed)
    )


def _region_heard(echoes: Echoes, index: float) -> np.ndarray:
    """Give the box within a curved array, or that in front of a flat one as far as its echoes are known."""
    stations = echoes.stations
    box = np.c_[stations.min(0), stations.max(0)]
    if not is_one_array(stations):
        return box
    if np.ptp(box[-1]) > 0.03 * np.ptp(box, axis=1).max():
        raise ValueError(
            "The array does not look along the last axis, so give the region to image (`extent`)."
        )
    # Echoes from further away than a period of the frequencies' step would wrap around.
    span = echoes.span or (0, 2 * np.pi / np.median(np.diff(np.unique(echoes.kappa))))
    return np.vstack([box[:-1], box[-1].mean() + np.clip(span, 0, None) / (2 * index)])


def _check_heard(echoes: Echoes, region: np.ndarray, index: float, speed: float) -> None:
    stations = echoes.stations
    nearest = np.linalg.norm(stations - stations.clip(*region.T), axis=1).min()
    farthest = np.linalg.norm(np.abs(stations[..., None] - region).max(-1), axis=1).max()
    if echoes.span and (2 * index * nearest > echoes.span[1] or 2 * index * farthest < echoes.span[0]):
        raise ValueError(
            f"No echo from `extent` arrives between {max(echoes.span[0], 0) / speed:g} and "
            f"{echoes.span[1] / speed:g} s at a speed of {speed / index:.4g}. Check the units."
        )


def plan_echoes(measured: Measurements, request: Request, reason: str) -> EchoPlan:
    """Plan the image. `reason` tells the user why the data are not fitted."""
    require_only(request, _USED, "Echoes from one array are migrated")
    echoes = _echoes_in(measured, request)
    echoes = echoes.conjugated() if request.conjugate else echoes
    background = float(np.real(request.background or 1))
    index = background**0.5
    region = _region_heard(echoes, index) if request.extent is None else request.extent
    _check_heard(echoes, region, index, request.speed or LIGHT_SPEED)
    widths = np.ptp(region, axis=1)
    if not (widths > 0).all():
        raise ValueError(f"The extent needs a rising (low, high) pair for each axis, not {region.tolist()}.")
    wanted = min(2 * np.pi / (_POINTS * index * echoes.kappa.max()), widths.max() / (_FEWEST_PIXELS - 1))
    spacing = float(request.spacing or wanted)
    shape = np.ceil(widths / spacing - 1e-6) + 1
    memory.require(200.0 * np.prod(shape), "This image", "Give a smaller `extent` or `band`.")
    grid = Grid(shape.astype(int), spacing, region.mean(1) - (shape - 1) * spacing / 2)
    where = np.array2string(region, precision=4, separator=", ").replace("\n", "")
    notes = (
        f"{reason}, so the echoes of its {len(echoes.pairs)} pairs are migrated through the background",
        f"Region: {where}. `extent` sets it",
    )
    knows_convention = echoes.span is not None or request.conjugate is not None
    return EchoPlan(echoes, grid, background, request.quantity, request.speed, knows_convention, notes)
