"""What a user asked of a fit."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.arguments import all_positive, as_count
from jax_oft.arrays.constants import to_host
from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.parameters import DispersiveBackground
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.media.quantities import LIGHT_SPEED, as_polarisation, medium_from
from jax_oft.recordings.measurements import FewPairs, Measurements, TimeRecords, axes_in
from jax_oft.recordings.options import FitOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request(FitOptions):
    """The options, checked, with what the file says in place of those that were left out.

    An open question, such as the material, is None until an option, the file or a trial has answered it.
    """

    # These have another form than as they were given: (low, high) pairs, and samples of m.
    extent: np.ndarray | None  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    start: np.ndarray | None  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    # At the lowest frequency. None if the medium reaches the edges.
    background: complex | float | None  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    conjugate: bool | None  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    quantity: str  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    # Whether the extent is the user's, rather than a file's bound on where the object can be.
    own_extent: bool
    own_background: bool
    start_in_speeds: bool
    # If the background differs by frequency.
    dispersive_background: DispersiveBackground | None
    # The wave speed where m = 1.
    speed: float | None

    def bounds(
        self, lower: float | None = None, upper: float | None = None
    ) -> tuple[float | None, float | None]:
        """Give the user's bounds on Re m, or else these."""
        return lower if self.min_m is None else self.min_m, upper if self.max_m is None else self.max_m

    def background_at(self, kappa: Array) -> Any:
        """Give the background, which is a number unless it differs by frequency."""
        return (
            self.background
            if self.dispersive_background is None
            else self.dispersive_background.at(to_host(kappa))
        )

    @property
    def in_free_space(self) -> bool:
        """Whether there is a uniform background, and no other boundary was asked for."""
        return self.background is not None and (self.boundary or "free").lower().startswith("free")

    @property
    def background_index(self) -> float:
        """The index around the object, or 1 if the medium reaches the edges."""
        return abs(self.background or 1) ** 0.5

    @property
    def outer_index(self) -> float:
        """The index around the object, or the start's greatest if the medium reaches the edges."""
        return self.greatest_index if self.background is None else self.background_index

    @property
    def greatest_index(self) -> float:
        """The greatest refractive index of the start, or else of the background."""
        return float(
            np.sqrt(np.max(np.abs(np.asarray(self.background if self.start is None else self.start))))
        )


def in_band(kappa: ArrayLike, request: Request) -> np.ndarray:
    """Tell which of the wavenumbers the user's band holds."""
    low, high = request.band or (0, np.inf)
    hertz = np.real(np.asarray(kappa)) * (request.speed or LIGHT_SPEED) / (2 * np.pi)
    inside = (hertz >= low * (1 - 1e-6)) & (hertz <= high * (1 + 1e-6))
    if not inside.any():
        raise ValueError(
            f"`band` holds none of the frequencies, which are {hertz.min():g} to {hertz.max():g} Hz."
        )
    return inside


def within_band(experiment: Experiment, request: Request) -> Experiment:
    """Keep the frequencies that the user's band holds."""
    if request.band is None:
        return experiment
    return experiment.select(np.flatnonzero(in_band(experiment.kappa, request)).tolist())


def _start_as_m(start: ArrayLike | None, quantity: str, speed: float | None) -> np.ndarray | None:
    if start is not None and quantity == "speed" and speed is None:
        raise ValueError("A start in speeds needs the speed at which the data have m = 1 (`speed`).")
    return None if start is None else medium_from(np.asarray(start), quantity, speed)[0]


def _rising_pairs(values: ArrayLike | Sequence, name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(values, float)
    if (
        values.size != np.prod(shape)
        or not np.isfinite(values).all()
        or (np.diff(values.reshape(shape)) < 0).any()
    ):
        raise ValueError(
            f"{name} needs {np.prod(shape)} numbers in rising (low, high) pairs, not {values.tolist()}."
        )
    return values.reshape(shape)


def _result_quantity(measured: Measurements, asked: str | None) -> str:
    quantity = measured.quantity if asked is None or asked == "m" else asked
    if quantity not in ("m", "permittivity", "index", "speed") or (
        quantity == "speed" and not measured.speed
    ):
        raise ValueError(f'quantity must be "m", "index", or with `speed` given "speed", not {quantity!r}.')
    return quantity


def _polarisation(stated: str | None, given: str | None) -> str | None:
    """Give the polarisation, or None if neither the user nor the file says."""
    stated = stated if stated in ("tm", "te") else None
    chosen = stated if given is None else as_polarisation(given)
    if stated is not None and chosen != stated:
        warnings.warn(f"The file says {stated.upper()}, but `polarisation` {given} is used.", stacklevel=4)
    return chosen


def request_for(measured: Measurements, options: FitOptions) -> Request:
    """Check the user's options, and complete them from the measurements."""
    checked = options.checked()
    timed = isinstance(measured, TimeRecords)
    experiment = None if timed or isinstance(measured, FewPairs) else measured.experiment
    detector = None if experiment is None else experiment.detector
    around = measured.background if options.background is None else options.background
    dispersive = None
    kappa = np.zeros(0) if experiment is None else np.asarray(experiment.kappa)
    if np.iscomplexobj(kappa):
        raise ValueError("These data have a complex kappa. Fit them with Experiment and fit in Python.")
    if isinstance(around, np.ndarray):
        order = np.argsort(kappa)
        dispersive = DispersiveBackground(
            tuple(kappa[order].tolist()), tuple(FreeSpace(around[order] + 0j).background.tolist())
        )
        around = dispersive.m[0]
        if options.lossless or checked["loss"] or checked["material"] == "conductor" or options.boundary:
            raise ValueError(
                "The background differs by frequency. Leave out `lossless`, `loss`, `material` and "
                "`boundary`, or give one `background`."
            )
    if options.lossless and checked["loss"] not in (None, "none"):
        raise ValueError("`lossless` means `loss='none'`. Give only one of them.")
    if options.dispersion is not None and checked["loss"] != "q":
        raise ValueError("`dispersion` goes with `loss='q'`. Give that too.")
    if options.free_surface is not None and options.boundary is not None:
        raise ValueError("`boundary` says whether there is a free surface. Give only one of them.")
    if options.rotation is not None and (detector is None or detector.angles is None):
        raise ValueError("`rotation` is for a sinogram with angles. Leave it out.")
    if options.conjugate and checked["time_convention"] == "physics":
        raise ValueError("`conjugate` means `time_convention='engineering'`. Give only one of them.")
    convention = "engineering" if options.conjugate else checked["time_convention"]
    box = measured.extent if options.extent is None else options.extent
    ndim = axes_in(measured)
    # A crooked line of traces has three coordinates, and may be fitted in a section that has two.
    ndim = 2 if timed and ndim == 3 and np.size(np.asarray(box)) == 4 else ndim
    shown = _result_quantity(measured, options.quantity)
    resolved = {
        "extent": None if box is None else _rising_pairs(box, "`extent`", (ndim, 2)),
        "band": None if options.band is None else tuple(_rising_pairs(options.band, "`band`", (2,))),
        "steps": None if options.steps is None else as_count(options.steps, "steps"),
        "min_m": measured.least_m if options.min_m is None else options.min_m,
        "unknown_amplitudes": options.unknown_amplitudes or timed,
        "background": around,
        "start": _start_as_m(options.start, options.quantity or "m", measured.speed),
        "polarisation": _polarisation(measured.polarisation, options.polarisation),
        "conjugate": None if convention is None else convention == "engineering",
        "smoothing": options.smoothing and all_positive(options.smoothing, "`smoothing`"),
        "quantity": shown,
        "loss": "none" if options.lossless else checked["loss"],
        "lossless": options.lossless or checked["loss"] == "none",
    }
    return Request(
        **checked | resolved,
        own_extent=options.extent is not None,
        own_background=options.background is not None,
        start_in_speeds=options.start is not None and shown == "speed",
        dispersive_background=dispersive,
        speed=measured.speed,
    )
