"""Whether the layers around the grid absorb what meets them. Here m has a leading axis of frequencies."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import as_complex
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.products import index_along
from jax_oft.model.boundaries import (
    Absorbing,
    Layer,
    Sides,
    as_pml,
    bloch_wavenumbers,
    sides_of,
    usual_index,
)
from jax_oft.model.diagnosis.values import (
    Findings,
    ProblemValues,
    wavenumbers_in,
)
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.grid import Grid
from jax_oft.model.layers import PML_STRETCH, pml_decay
from jax_oft.status import Status
from jax_oft.transform.dst import Laplacian, discrete_wavenumber

# An `Absorbing` layer of fewer wavelengths reflects more than about a thousandth.
_FEWEST_WAVELENGTHS = 4.5
# In 3D that would be most of the work. There a face's mean wavelength counts, and the bar is a hundredth.
_FEWEST_WAVELENGTHS_3D = 2.4
# The share of a grazing wave that a layer may return.
_MOST_REFLECTION = 0.004
_MOST_REFLECTION_3D = 0.02
# Where more than this returns, the field is wrong. Default cells are then an error.
_WRONG_REFLECTION = 0.02
_THIN = (
    "The Absorbing layer is thin: {:.1f} of the wavelengths at its edge, so it reflects. Use "
    "Absorbing.sized_for(grid, m, kappa), in 3D Absorbing.thin(grid, m, kappa), more cells, or PML()."
)
_GRAZING = (
    "Waves meet a layer almost edge on, along a long side or as an order near its cut-off, and about "
    "{:.1%} of them would return. Use PML(), with more cells if it is one already, or move kappa away "
    "from the cut-off."
)


class _Measure(NamedTuple):
    is_too_much: Array | bool
    figure: Array | float = 0.0


def _thin(grid: Grid, rims: list[Array], kappa: Array, sides: Sides) -> _Measure:
    xp = namespace(rims)
    cycles = xp.array(xp.inf, kappa.dtype)
    for a, pair in enumerate(sides):
        for end, side in zip((0, -1), pair, strict=True):
            if isinstance(side, Absorbing):
                face = index_along(rims[a], a + 1, end)
                index = (
                    usual_index(face)
                    if grid.ndim == 3
                    else xp.sqrt(xp.min(xp.abs(face).reshape(len(face), -1), 1))
                )
                cycles = xp.minimum(
                    cycles, xp.min(kappa * index) * side.cells * grid.spacing[a] / (2 * np.pi)
                )
    return _Measure(cycles < (_FEWEST_WAVELENGTHS_3D if grid.ndim == 3 else _FEWEST_WAVELENGTHS), cycles)


def _orders(domain: Domain, b: int, kappa: Array, sides: Sides, laplacian: Laplacian) -> Array:
    """Give the squared wavenumbers of the modes of a closed or periodic axis, at each frequency."""
    xp = namespace(kappa)
    axis = domain.axes[b]
    angles = xp.broadcast_to(axis.basis.angles(kappa.dtype, xp)[:4096], (len(kappa), min(axis.total, 4096)))
    if (wavenumber := bloch_wavenumbers(sides).get(b)) is not None:
        angles = (angles + wavenumber.real.reshape(-1, 1) * axis.spacing + np.pi) % (2 * np.pi) - np.pi
    return (discrete_wavenumber(angles, "fd2" if laplacian == "fd2" else "spectral") / axis.spacing) ** 2


def _reflection(
    domain: Domain, a: int, face: Array, kappa: Array, cells: int, orders: Callable[[int], Array]
) -> Array:
    """Give the most that one layer returns of a wave which the shape of the domain forces on it."""
    xp = namespace(face)
    axis = domain.axes[a]
    others = [other for b, other in enumerate(domain.axes) if b != a]
    face = face.reshape(len(face), -1)
    thickness = cells * axis.spacing
    mean = xp.mean(face, 1)
    k = wavenumbers_in(mean, kappa)[:, None]
    if all(other.layer is None for other in others):
        squares = k**2
        for b in (b for b in range(len(domain.axes)) if b != a):
            squares = (squares[:, :, None] - orders(b)[:, None]).reshape(len(kappa), -1)
        normal = xp.sqrt(squares)
        normal = as_complex(normal.real, xp.abs(normal.imag))
        known = xp.max(xp.abs(face - mean[:, None]), 1) <= 0.02 * xp.abs(mean)
    elif axis.layer is Absorbing:
        across = axis.size * axis.spacing + thickness
        normal = k * float(across / np.hypot(across, max(x.size * x.spacing for x in others)))
        known = True
    else:
        return xp.zeros((), kappa.dtype)
    if axis.layer is Absorbing:
        # The onset of the cubic ramp, to first order.
        returned = 7.5 * xp.abs(k) / (thickness**4 * xp.abs(normal) ** 5) * xp.exp(-k.imag * thickness)
    else:
        depth = thickness + PML_STRETCH * pml_decay(domain, a, kappa[0]).min() / xp.abs(k)
        returned = xp.exp(-2 * (normal * depth).imag)
    return xp.max(xp.where(known, xp.max(returned, 1), 0))


def _grazing(grid: Grid, rims: list[Array], kappa: Array, sides: Sides, laplacian: Laplacian) -> _Measure:
    xp = namespace(rims)
    domain = domain_of(grid, sides)
    worst = xp.zeros((), kappa.dtype)
    if grid.ndim == 1:
        return _Measure(is_too_much=False)
    orders = functools.partial(_orders, domain, kappa=kappa, sides=sides, laplacian=laplacian)
    for a, axis in enumerate(domain.axes):
        for end, cells in zip((0, -1), axis.padding, strict=True):
            if cells:
                face = index_along(rims[a], a + 1, end)
                worst = xp.maximum(worst, _reflection(domain, a, face, kappa, cells, orders))
    # In a guide every wave meets the layer at the same angle. With open sides, few are as flat as the worst.
    all_open = grid.ndim == 3 and all(axis.layer is not None for axis in domain.axes)
    return _Measure(worst > (_MOST_REFLECTION_3D if all_open else _MOST_REFLECTION), xp.minimum(worst, 1))


def _measures(values: ProblemValues, rims: list[Array]) -> tuple[_Measure, _Measure]:
    sides = sides_of(values.boundary)
    if values.laplacian == "elements":
        sides = as_pml(sides)
    thin = _thin(values.grid, rims, values.kappa, sides)
    return thin, _grazing(values.grid, rims, values.kappa, sides, values.laplacian)


def _is_stated(sides: Sides) -> bool:
    return all(side.is_stated for pair in sides for side in pair if isinstance(side, Layer))


def of_layers(values: ProblemValues, rims: list[Array]) -> Findings:
    """Judge on the host how much the absorbing layers reflect.

    For each axis, `rims` has m, or a part of it with both ends of that axis.
    """
    thin, grazing = _measures(values, rims)
    if not (thin.is_too_much or grazing.is_too_much):
        return Findings()
    if _is_stated(sides_of(values.boundary)):
        text = _THIN.format(thin.figure) if thin.is_too_much else _GRAZING.format(grazing.figure)
        return Findings(warnings=(text,), has_reflections=True)
    is_wrong = thin.figure < _FEWEST_WAVELENGTHS_3D or grazing.figure > _WRONG_REFLECTION
    return Findings(Status.reflecting_layer if is_wrong else Status.success, has_reflections=True)


def layers_may_reflect(values: ProblemValues, *, may_warn: bool) -> Array | bool:
    """Tell in compiled code whether `of_layers` has to be asked."""
    if not may_warn and _is_stated(sides_of(values.boundary)):
        return False
    thin, grazing = _measures(values, [values.m] * values.grid.ndim)
    return thin.is_too_much | grazing.is_too_much
