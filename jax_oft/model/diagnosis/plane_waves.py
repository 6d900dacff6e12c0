"""Whether the layers that a plane wave meets are the same all round the grid, and absorb its orders."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import is_traced, to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import on_accelerator
from jax_oft.model.boundaries import (
    Sides,
    axes_without_phase,
    is_open,
    sides_of,
    with_wavenumbers,
)
from jax_oft.model.diagnosis.layers import of_layers
from jax_oft.model.diagnosis.values import (
    Findings,
    ProblemValues,
    for_host,
    told,
    with_leading_axes,
)
from jax_oft.model.grid import OTHER_MEDIUM
from jax_oft.status import Status


def _differs(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether they do, beyond what ringing leaves."""
    return bool((np.abs(a - b) > OTHER_MEDIUM * np.maximum(np.abs(a), np.abs(b))).any())


def rims_of(x: Array | np.ndarray) -> list:
    """Give, for each axis after the leading one, the two outer layers of samples at each of its ends."""
    return [x.take(np.array([0, 1, n - 2, n - 1]), a, mode="clip") for a, n in enumerate(x.shape[1:], 1)]


def has_unequal_sides(rims: list[np.ndarray], sides: Sides) -> bool:
    """Tell whether the medium differs between the open sides of its grid.

    Faces are the means of their two outer samples, as in `edge_means`.
    """

    def face(x: np.ndarray, a: int, end: int) -> np.ndarray:
        return np.moveaxis(x, a + 1, 0)[:: -1 if end else 1][:2].mean(0)[(slice(None),) * (a + 1) + (None,)]

    last = len(sides) - 1
    column = rims[0]
    for a in range(last):
        column = face(column, a, 0)
    opened = [(a, end) for a, pair in enumerate(sides) for end in (0, -1) if is_open(pair[end])]
    return any(
        _differs(face(rims[a], a, end), face(column, a, end) if a == last else column) for a, end in opened
    )


@np.errstate(all="ignore")
def _findings(values: ProblemValues, rims: list, media: list[list], directions: np.ndarray) -> Findings:
    """Judge on the host. `rims` are those of m, and `media` has those of each array that fills the grid."""
    sides = sides_of(values.boundary)
    if any(has_unequal_sides(x, sides) for x in media):
        return Findings(Status.unequal_sides)
    unset = axes_without_phase(sides)
    column = rims[0][(slice(None), *[0] * (values.grid.ndim - 1))]
    for direction in directions.reshape(-1, values.grid.ndim) if unset else ():
        k = values.kappa * np.sqrt(column[:, 0 if direction[-1] > 0 else -1] + 0j)
        phased = values._replace(boundary=with_wavenumbers(sides, {a: k * direction[a] for a in unset}))
        if (findings := of_layers(phased, rims)).status or findings.warnings:
            return findings
    return Findings()


def status_of_plane_waves(
    values: ProblemValues, directions: Array, status: Array, *, may_warn: bool
) -> Array:
    """Add to the problem's `status` what it alone does not show. Only the medium's rims go to the host."""
    if values.is_trial:
        return status
    shape = values.grid.shape
    values = for_host(stop_gradient(values))
    values = with_leading_axes(values if is_traced(values) or on_accelerator() else to_host(values))
    whole = [x for x in (values.m, values.density) if x is not None and x.shape[-len(shape) :] == shape]
    arrays, rest = eqx.partition(values._replace(m=None, density=None), eqx.is_array)
    rims = rims_of(values.m)
    media = [rims_of(x.reshape(-1, *shape)) for x in whole]

    def judge(status: PyTree, arrays: ProblemValues, *others: PyTree) -> PyTree:
        return status or told(_findings(eqx.combine(arrays, rest), *others), may_warn=may_warn)

    if not is_traced(known := (status, arrays, rims, media, stop_gradient(directions))):
        return np.asarray(judge(*to_host(known)))  # pyright: ignore[reportReturnType]
    return on_host(judge, status, *known, elsewhere=lambda status, *_: status, from_accelerator=True)
