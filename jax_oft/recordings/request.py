"""What a user asked of a fit."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jax_oft.recordings.measurements import Measurements
from jax_oft.space.media import medium_from


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `plan_fit`, checked, with what the file says in place of those that were left out."""

    # The region to image, as a (low, high) pair for each axis.
    extent: np.ndarray | None
    # Whether that is the user's, rather than a file's bound on where the object can be.
    own_extent: bool
    spacing: float | None
    # Counted from 1 for the lowest.
    frequencies: Sequence[int] | None
    # In Hz.
    band: tuple[float, float] | None
    steps: int | None
    tv: float | None
    robust: float | None
    lossless: bool
    min_m: float | None
    max_m: float | None
    unknown_amplitudes: bool
    # m around the object, or None if the medium reaches the edges.
    background: complex | float | None
    # Samples of m that span the extent.
    start: np.ndarray | None
    start_in_speeds: bool
    fixed_above: float | None
    boundary: str | None
    # The open questions. Each is None until an option, the file or a trial has answered it.
    polarisation: str | None
    conjugate: bool | None
    rotation: str | None
    material: str | None
    free_surface: bool | None
    spreading: str | None
    smoothing: float | None
    # What the result is shown as, and the wave speed where m = 1.
    quantity: str
    speed: float | None

    def bounds(
        self, lower: float | None = None, upper: float | None = None
    ) -> tuple[float | None, float | None]:
        """The user's bounds on Re m, or else these."""
        return lower if self.min_m is None else self.min_m, upper if self.max_m is None else self.max_m

    @property
    def in_free_space(self) -> bool:
        """Whether there is a uniform background, and no other boundary was asked for."""
        return self.background is not None and (self.boundary or "free").lower().startswith("free")

    @property
    def greatest_index(self) -> float:
        """Of the start, or else of the background. It has the shortest waves."""
        return float(
            np.sqrt(np.max(np.abs(np.asarray(self.background if self.start is None else self.start))))
        )


def one_of(value: str | None, name: str, *choices: str) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise ValueError(f"{name} must be {' or '.join(choices)}, not {value!r}.")
    return None if value is None else str(value).lower()


def start_as_m(start: ArrayLike | None, quantity: str, speed: float | None) -> np.ndarray | None:
    if start is not None and quantity == "speed" and speed is None:
        raise ValueError(
            "A start in speeds needs the speed at which the data have m = 1 (--reference-speed)."
        )
    return None if start is None else medium_from(np.asarray(start), quantity, speed)[0]


def rising_pairs(values: ArrayLike | Sequence, name: str, shape: tuple[int, ...]) -> np.ndarray:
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


def result_quantity(measured: Measurements, asked: str | None) -> str:
    quantity = measured.quantity if asked is None or asked == "m" else asked
    if quantity not in ("m", "permittivity", "index", "speed") or (
        quantity == "speed" and not measured.speed
    ):
        raise ValueError(
            f'quantity must be "m", "index", or with --reference-speed "speed", not {quantity!r}.'
        )
    return quantity
