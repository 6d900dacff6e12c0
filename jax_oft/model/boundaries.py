"""What lies beyond each side of the grid."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jax_oft.arrays.arguments import Numbers, as_count, as_finite, as_inexact, as_positive
from jax_oft.arrays.constants import is_traced, namespace
from jax_oft.model.grid import Grid

# Those of `Absorbing.thin`. Such a layer returns 0.03% of a wave head on, and 0.3% at 45°.
_THIN_WAVELENGTHS = 2.6
# An admittance this large holds the field at 0, to rounding in single precision.
_SOFT = 1e10


def usual_index(face: Array | np.ndarray) -> Array:
    """Give the index of the mean wavelength on a face, for each frequency along axis 0."""
    xp = namespace(face)
    return 1 / xp.mean((xp.abs(face) + 1e-30) ** -0.5, tuple(range(1, face.ndim)))


class Side(eqx.Module):
    """What lies beyond one side of the grid. The rest of the package reads only these facts of it."""

    # The cells from the end sample to the wall, or to the seam of a period. An open side has no wall.
    gap: ClassVar[float] = 0.0
    # Whether the field is 0 on the wall, or on the one behind a layer. Otherwise its slope is.
    vanishes: ClassVar[bool] = True
    # Whether the modes of `transform/dst.py` meet its condition. Any other wall is solved by finite elements.
    has_basis: ClassVar[bool] = False

    @property
    def admittance(self) -> PyTree:
        """The wall's, as an `Obstacle` has it."""
        return _SOFT if self.gap and self.vanishes else 0.0


class Layer(Side):
    """An open side: cells outside the grid that continue the medium's edge values, and absorb."""

    cells: int = eqx.field(static=True)
    # Whether the user chose the cells. Otherwise the problem may add more.
    is_stated: bool = eqx.field(static=True)
    has_basis: ClassVar[bool] = True


class Dirichlet(Side):
    """v = 0 on a wall one spacing beyond the end sample: a free surface, or a conductor."""

    gap: ClassVar[float] = 1.0
    has_basis: ClassVar[bool] = True


class Neumann(Side):
    """∂v/∂n = 0 on a wall half a spacing beyond the end sample: a rigid wall."""

    gap: ClassVar[float] = 0.5
    vanishes: ClassVar[bool] = False
    has_basis: ClassVar[bool] = True


class Obstacle(eqx.Module):
    """A body with no field inside, for `mix`. On its surface `∂v/∂n = i·κ·√m·admittance·v`."""

    @property
    @abc.abstractmethod
    def admittance(self) -> PyTree: ...


class Hard(Obstacle):
    """An obstacle on which ∂v/∂n = 0: a rigid body, or metal in TE."""

    @property
    def admittance(self) -> float:
        return 0.0


class Soft(Obstacle):
    """An obstacle on which v = 0: a gas, a free surface, or metal in TM."""

    @property
    def admittance(self) -> float:
        return _SOFT


class Impedance(Side, Obstacle):
    """A surface on which `∂v/∂n = i·κ·√m·v/z`, with n into the wall: a lining, or a lossy conductor.

    It is an obstacle for `mix`, or the boundary of a side, where it lies as a `Neumann` wall does.

    Args:
        z: The impedance over that of the medium beside it: a number, or one for each κ. With z = 1 it absorbs
            a wave that meets it head on.

    Raises:
        ValueError: If z is not finite, or its real part is negative, which would be gain.
    """

    z: Array
    gap: ClassVar[float] = 0.5
    vanishes: ClassVar[bool] = False

    def __init__(self, z: Numbers) -> None:
        self.z = value = as_inexact(z, "z", known=True)
        if value.ndim > 1 or not (is_traced(value) or (np.isfinite(value) & (np.real(value) >= 0)).all()):
            raise ValueError(
                f"z must be finite with Re z ≥ 0, and be a number or one for each kappa, not {z}."
            )

    @property
    def admittance(self) -> Array:
        return 1 / (self.z + 1 / _SOFT)


class Periodic(Side):
    """An axis that repeats with the period `L = n * spacing`: `v(x + L) = exp(i·wavenumber·L)·v(x)`.

    Args:
        wavenumber: The Bloch wavenumber. It may be traced, and may have one entry for each κ. Left at 0, it
            is set by a `PlaneWave`.
    """

    # None for a plain 0, which leaves the operator symmetric.
    _wavenumber: Array | None
    gap: ClassVar[float] = 0.5
    has_basis: ClassVar[bool] = True

    def __init__(self, wavenumber: Numbers = 0.0) -> None:
        self._wavenumber = None
        if isinstance(wavenumber, (int, float)) and not wavenumber:
            return
        self._wavenumber = as_finite(wavenumber, "wavenumber", real=False)
        if self._wavenumber.ndim > 1:
            raise ValueError(f"wavenumber must be a number, or one for each kappa, not {wavenumber}.")

    @property
    def wavenumber(self) -> Array | float:
        return 0.0 if self._wavenumber is None else self._wavenumber


class Absorbing(Layer):
    """A layer outside the grid in which Im m rises smoothly.

    It continues the medium's edge values, and suits any medium and single precision. In 3D use
    `Absorbing.thin`.

    Args:
        cells: The least thickness in cells. It has to be about six of the longest wavelengths at the edge. By
            default it is 64, or more where the problem's known values need it.
    """

    def __init__(self, cells: int | None = None) -> None:
        self.is_stated = cells is not None
        self.cells = 64 if cells is None else as_count(cells, "cells")

    @classmethod
    def sized_for(cls, grid: Grid, m: ArrayLike, kappa: float, wavelengths: float = 6.0) -> "Absorbing":
        """Size a layer for a medium. Call it outside jit.

        Args:
            grid: The grid of the medium.
            m: The medium, of which only the edge counts.
            kappa: The wavenumbers that will be solved for.
            wavelengths: The thickness, in the longest wavelength at the edge.

        Returns:
            The layer.
        """
        if is_traced(m, kappa):
            raise TypeError("A layer's width is a shape: call Absorbing.sized_for outside jit.")
        values = np.abs(np.broadcast_to(np.asarray(m), grid.shape))
        least = min(values.take([0, -1], axis).min() for axis in range(grid.ndim))
        wavenumber = as_positive(kappa, "kappa") * as_positive(least, "|m| at the edge") ** 0.5
        thickness = as_positive(wavelengths, "wavelengths") * 2 * np.pi / wavenumber
        return cls(int(np.ceil(thickness / min(grid.spacing))))

    @classmethod
    def thin(cls, grid: Grid, m: ArrayLike, kappa: float) -> "Absorbing":
        """Size a layer for 3D, where thickness is costly.

        It returns under 1% of a wave, up to 50° from the normal.

        It goes by the mean wavelength on a face, so a little bone does not thicken it. Call it outside jit.
        """
        if is_traced(m, kappa):
            raise TypeError("A layer's width is a shape: call Absorbing.thin outside jit.")
        values = np.broadcast_to(np.asarray(m), grid.shape)
        faces = [(values.take([end], a)[None], h) for a, h in enumerate(grid.spacing) for end in (0, -1)]
        fewest = min(float(usual_index(face)[0]) * h for face, h in faces) * as_positive(kappa, "kappa")
        return cls(int(np.ceil(_THIN_WAVELENGTHS * 2 * np.pi / as_positive(fewest, "|m| at the edge"))))


class PML(Layer):
    """A perfectly matched layer outside the grid.

    It continues the medium's edge values. The solver takes a layered background from m, so this is the open
    boundary for media that reach the edge, such as the earth. `Resolvent` needs 64-bit with it, unless the
    Laplacian is "compact". `Direct` does not.

    Args:
        cells: The thickness in cells, which need not grow with the wavelength. By default it is 16, or more
            where known values put an order near its cut-off.
    """

    def __init__(self, cells: int | None = None) -> None:
        self.is_stated = cells is not None
        self.cells = 16 if cells is None else as_count(cells, "cells", least=4)


class FreeSpace(eqx.Module):
    """The exact radiation condition on all sides. Sources and receivers may lie anywhere.

    Args:
        background: The value of m outside the grid. It is a number, or has one for each κ. By default it is
            1, or for a `mix` the m of its outermost medium, and edges that differ from it are an error.
    """

    background: Array
    is_stated: bool = eqx.field(static=True)

    def __init__(self, background: ArrayLike | None = None) -> None:
        self.is_stated = background is not None
        self.background = as_inexact(1.0 if background is None else background, "background", known=True)
        if self.background.ndim > 1:
            raise ValueError(
                f"background must be a number or a vector, but its shape is {self.background.shape}."
            )
        if not is_traced(self.background):
            value: Any = np.asarray(self.background)
            if not (np.isfinite(value) & (value.real > 0) & (value.imag >= 0)).all():
                raise ValueError(
                    f"background must be finite with Re > 0 and Im ≥ 0, not {value}. The time convention "
                    "is exp(-iωt), so absorption is Im m > 0."
                )


Sides = tuple[tuple[Side, Side], ...]
Boundary = Side | FreeSpace | Sequence[Side | Sequence[Side]]


def _is_same(low: Periodic, high: Periodic) -> bool:
    """Tell whether two periodic sides have the same wavenumber.

    Traced wavenumbers are taken on trust.
    """
    return is_traced(low, high) or np.array_equal(low.wavenumber, high.wavenumber)


def background_of(boundary: Boundary | Sides) -> Array:
    """Give m outside the grid, for code that is only reached in `FreeSpace`."""
    assert isinstance(boundary, FreeSpace)
    return boundary.background


def sides_of(boundary: Sides | FreeSpace) -> Sides:
    """Give the pair of sides for each axis. `FreeSpace` has none."""
    return () if isinstance(boundary, FreeSpace) else boundary


def bloch_wavenumbers(boundary: Sides | FreeSpace) -> dict[int, Array]:
    """Give the wavenumber for each axis that has one."""
    return {
        a: x
        for a, (low, _) in enumerate(sides_of(boundary))
        if isinstance(low, Periodic)
        for x in jax.tree.leaves(low)
    }


def axes_without_phase(boundary: Sides | FreeSpace) -> list[int]:
    """Give the periodic axes whose wavenumber is left to a plane wave."""
    given = bloch_wavenumbers(boundary)
    return [
        a for a, (low, _) in enumerate(sides_of(boundary)) if isinstance(low, Periodic) and a not in given
    ]


def is_open(side: Side) -> bool:
    return isinstance(side, Layer)


def wall_gaps(sides: Sides) -> np.ndarray:
    """Give the cells from the end sample to the wall, for each axis and each of its ends."""
    return np.array([[side.gap for side in pair] for pair in sides])


def with_thicker_layers(
    sides: Sides, factor: float, kind: type[Layer] = Layer, *, is_stated: bool | None = None
) -> Sides:
    """Scale the cells of the layers of that kind: all, or those whose cells the user did or did not state."""

    def scaled(side: Side) -> Side:
        is_chosen = isinstance(side, kind) and is_stated in (None, side.is_stated)
        return type(side)(math.ceil(side.cells * factor)) if is_chosen else side  # pyright: ignore

    return tuple((scaled(low), scaled(high)) for low, high in sides)


def as_pml(sides: Sides) -> Sides:
    """Put a `PML` in the place of each `Absorbing` layer, as the elements do."""
    return jax.tree.map(
        lambda side: PML() if isinstance(side, Absorbing) else side,
        sides,
        is_leaf=lambda x: isinstance(x, Side),
    )


def with_wavenumbers(sides: Sides, wavenumbers: Mapping[int, Array]) -> Sides:
    """Put the wavenumbers on these periodic axes."""
    # The constructor would take the arrays to a device, which a callback must not.
    structure = jax.tree.structure(Periodic(), is_leaf=lambda x: x is None)
    own = {a: jax.tree.unflatten(structure, [x]) for a, x in wavenumbers.items()}
    return tuple((own[a], own[a]) if a in own else pair for a, pair in enumerate(sides))


def per_side(boundary: Boundary, ndim: int) -> Sides:
    """Give one (low, high) pair per axis, or an error that names a combination that can be served."""
    entries = list(boundary) if isinstance(boundary, (tuple, list)) else [boundary] * ndim
    if len(entries) != ndim:
        raise ValueError(
            f"boundary needs one entry per axis ({ndim}), not {len(entries)}. An entry is a boundary or a "
            "(low, high) pair."
        )
    pairs: list[tuple] = [
        tuple(entry) if isinstance(entry, (tuple, list)) else (entry, entry) for entry in entries
    ]
    for axis, pair in enumerate(pairs):
        kinds = {type(side) for side in pair}
        if FreeSpace in kinds:
            raise ValueError(
                "FreeSpace covers all sides: pass boundary=FreeSpace() alone. To open only some sides, "
                "use PML() or Absorbing() on them."
            )
        if kinds & {Hard, Soft}:
            raise TypeError("boundary: for a side, Hard() is Neumann() and Soft() is Dirichlet().")
        if len(pair) != 2 or not all(isinstance(side, Side) for side in pair):
            raise TypeError(
                f"boundary for axis {axis} must be an instance such as Dirichlet() or PML(), or a "
                f"(low, high) pair of them, not {entries[axis]!r}."
            )
        if Periodic in kinds and len(kinds) == 2:
            raise ValueError(f"boundary: Periodic() must be on both sides of axis {axis}, or on neither.")
        if Periodic in kinds and not _is_same(*pair):
            raise ValueError(
                f"boundary: give axis {axis} one Periodic(wavenumber), and not one for each side."
            )
        if kinds == {Absorbing, PML}:
            raise ValueError(f"boundary: axis {axis} mixes Absorbing and PML. Use one of them on both sides.")
    return tuple((low, high) for low, high in pairs)
