"""The user's grid together with the layers that its boundaries add."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.slabs import DeviceSlabs, resized
from jax_oft.model.boundaries import PML, Absorbing, Layer, Periodic, Side, Sides
from jax_oft.model.grid import Grid, slabs_of
from jax_oft.transform.dst import Fourier, Laplacian, Standing, discrete_wavenumber, has_factors_up_to
from jax_oft.transform.low_rank import LowRank

Field = TypeVar("Field", Array, LowRank)


def fast_length(least: int) -> int:
    """Give the first even length with no prime factor above 7."""
    return next(n for n in itertools.count(max(least + least % 2, 2), 2) if has_factors_up_to(n, 7))


@dataclasses.dataclass(frozen=True)
class Axis:
    """`size` samples of the user's, with `padding` cells of layer at each end."""

    size: int
    spacing: float
    origin: float
    padding: tuple[int, int]
    basis: Fourier | Standing
    layer: type | None
    # Where sources and receivers may lie, in spacings from the user's first sample.
    reach: tuple[float, float]

    @property
    def cells(self) -> tuple[int, int]:
        """The thickness of each layer, without the cell that makes the length even."""
        low, high = self.padding
        return (low, low) if high - low == 1 else (low, high)

    @property
    def total(self) -> int:
        return self.size + sum(self.padding)

    @property
    def is_periodic(self) -> bool:
        return isinstance(self.basis, Fourier)

    @property
    def wraps(self) -> bool:
        """Whether waves pass from end to end. Absorbing layers have a periodic basis, but stop them."""
        return self.is_periodic and self.layer is None

    def cells_to(self, x: Array) -> Array:
        """Count the cells from the user's first sample to these coordinates."""
        return (x.astype(float) - self.origin) / self.spacing

    def curvature(self, laplacian: Laplacian) -> np.ndarray:
        """Give the matrix of -d²/dx², with no stretch and no Bloch phase."""
        wavenumbers = discrete_wavenumber(self.basis.angles(float, np), laplacian) / self.spacing
        return self.basis.multiplier(np.asarray(wavenumbers) ** 2)


def _axis(size: int, spacing: float, origin: float, sides: tuple[Side, Side]) -> Axis:
    low, high = (side.cells if isinstance(side, Layer) else 0 for side in sides)
    layer = next((type(side) for side in sides if isinstance(side, Layer)), None)
    total = size + low + high
    reach = (-max(sides[0].gap, 0.5), size - 1 + max(sides[1].gap, 0.5))
    if isinstance(sides[0], Periodic):
        return Axis(size, spacing, origin, (0, 0), Fourier(size), None, (-np.inf, np.inf))
    if layer is Absorbing and low and high:
        spare = fast_length(total) - total
        padding = (low + spare // 2, high + spare - spare // 2)
        return Axis(size, spacing, origin, padding, Fourier(total + spare), layer, reach)
    dirichlet = sides[0].vanishes, sides[1].vanishes
    if layer is Absorbing:
        # The wall behind the layer copies the one opposite, which gives the shortest FFT.
        dirichlet = (all(dirichlet), all(dirichlet))
        spare = fast_length(total + dirichlet[0]) - dirichlet[0] - total
        low, high = (low + spare, 0) if low else (0, high + spare)
    if layer is PML and low == high:
        high += total % 2  # An even length folds into even and odd halves.
    return Axis(size, spacing, origin, (low, high), Standing(size + low + high, dirichlet), layer, reach)


@dataclasses.dataclass(frozen=True)
class Domain:
    """A grid with the layers that its boundaries add."""

    axes: tuple[Axis, ...]
    slabs: DeviceSlabs | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.total for axis in self.axes)

    @property
    def closed(self) -> bool:
        return all(axis.layer is None for axis in self.axes)

    @property
    def has_pml(self) -> bool:
        return any(axis.layer is PML for axis in self.axes)

    def pad(self, x: Field, mode: str = "constant") -> Field:
        """Extend x from the user's grid to the whole domain.

        It is filled with zeros, or with `mode="edge"` by continuation.
        """
        widths = [axis.padding for axis in self.axes]
        if isinstance(x, LowRank):
            factors = zip((x.left, x.right), widths, strict=True)
            return LowRank(*[jnp.pad(factor, (width, (0, 0)), mode) for factor, width in factors])
        return resized(self.slabs, jnp.asarray(x), widths, mode)

    @property
    def interior(self) -> Sequence[slice]:
        return [slice(axis.padding[0], axis.padding[0] + axis.size) for axis in self.axes]

    def crop(self, x: Array) -> Array:
        return resized(self.slabs, x, [(-axis.padding[0], -axis.padding[1]) for axis in self.axes])


def mirrored(domain: Domain) -> Domain:
    """Give the domain as a medium sees it, which does not vanish at a wall but is reflected in it."""
    return Domain(
        tuple(
            axis if axis.wraps else dataclasses.replace(axis, basis=Standing(axis.total, (False, False)))
            for axis in domain.axes
        ),
        domain.slabs,
    )


def domain_of(grid: Grid, sides: Sides) -> Domain:
    return _domain_of(grid, jax.tree.map(lambda _: None, sides))


@functools.lru_cache(maxsize=64)
def _domain_of(grid: Grid, sides: Sides) -> Domain:
    """Make the domain of sides without their Bloch wavenumbers, which have no hash."""
    return Domain(tuple(map(_axis, grid.shape, grid.spacing, grid.origin, sides)), slabs_of(grid))
