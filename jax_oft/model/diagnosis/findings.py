"""`diagnose`, and how its findings reach the user. Traced and known values get the same ones.

Compiled code checks for bad values itself. For all else it only tells, from a few sums, whether the host has
to be asked, since that compiles in a fraction of the time.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import is_finite
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.constants import is_traced, namespace, to_host, under_jit
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.products import index_along
from jax_oft.model.boundaries import (
    FreeSpace,
    bloch_wavenumbers,
)
from jax_oft.model.damping import is_wavenumber
from jax_oft.model.diagnosis.background import background_may_differ, of_background
from jax_oft.model.diagnosis.contrasts import (
    contrasts_may_matter,
    has_jump,
    of_edges,
    of_resolution,
    without_gas,
)
from jax_oft.model.diagnosis.layers import layers_may_reflect, of_layers
from jax_oft.model.diagnosis.values import (
    Findings,
    ProblemValues,
    for_host,
    is_split,
    told,
    with_leading_axes,
)
from jax_oft.model.grid import slabs_of
from jax_oft.status import Status, first_failure
from jax_oft.transform.low_rank import LowRank

# NumPy checks a medium of this many samples in a few hundredths of a second.
_HOST_SAMPLES = 2**18


class _Glance(NamedTuple):
    """What compiled code can tell."""

    status: Array
    points_per_wavelength: Array
    # Whether `diagnose` has to be asked.
    is_suspect: Array | bool


def _has_gain(m: Array) -> Array:
    """Tell whether Im m < 0, beyond the ringing of a band-limited lossy shape, which smoothing removes."""
    xp = namespace(m)
    if not xp.iscomplexobj(m):
        return xp.zeros((), bool)
    smooth = m.imag
    for axis in [axis for axis in range(1, m.ndim) if m.shape[axis] > 2]:
        for _ in range(2):
            smooth = (index_along(smooth, axis, slice(1, None)) + index_along(smooth, axis, slice(-1))) / 2
    peak = xp.max(m.imag)
    rounding = 100 * xp.finfo(m.dtype).eps * xp.max(xp.abs(m.real))
    return (xp.min(m.imag) < -peak / 3 - rounding) | (xp.min(smooth) < -peak / 50 - rounding)


def _outside(values: ProblemValues) -> Array | None:
    return values.boundary.background if isinstance(values.boundary, FreeSpace) else None


def _is_suspect(values: ProblemValues, outside: Array, *, may_warn: bool) -> Array:
    if slabs_of(values.grid) is not None:
        values = for_host(values)
    suspect = contrasts_may_matter(values, outside)
    if isinstance(values.boundary, FreeSpace):
        return suspect | background_may_differ(values, values.boundary)
    return suspect | layers_may_reflect(values, may_warn=may_warn)


def _glance(given: ProblemValues, *, may_warn: bool = True) -> _Glance:
    values = with_leading_axes(given)
    grid, m, kappa, _, _, density, refinement, _, is_trial, is_cut_off = values
    xp = namespace(m)
    background = _outside(values)
    outside = m[(0,) * m.ndim] if background is None else background
    finite, of_boundary = (
        functools.reduce(operator.and_, map(is_finite, jax.tree.leaves(x)), np.True_)
        for x in (given.m, given.boundary)
    )
    waves = without_gas(values)
    largest = xp.maximum(xp.max(waves.real, axis=tuple(range(1, waves.ndim))), xp.maximum(outside.real, 0))
    points = xp.min(2 * np.pi * refinement / (kappa * max(grid.spacing) * xp.sqrt(largest)))
    status = first_failure(
        (is_cut_off is not None and is_cut_off, Status.shape_cut_off),
        (~finite, Status.nonfinite_medium),
        (~of_boundary, Status.bad_phase if bloch_wavenumbers(given.boundary) else Status.nonfinite_medium),
        (~is_wavenumber(given.kappa).all(), Status.bad_kappa),
        (density is not None and ~(xp.isfinite(density) & (density.real > 0)).all(), Status.bad_density),
        (_has_gain(m) | (background is not None and (background.imag < 0).any()), Status.gain),
        (points < 2, Status.undersampled),
    )
    if is_trial:
        return _Glance(status, points, is_suspect=False)
    # The waves in a gas need not be sampled, if the elements take it.
    may_go_on = (status == 0) | (status == Status.undersampled.value)
    return _Glance(status, points, may_go_on & (xp is np or _is_suspect(values, outside, may_warn=may_warn)))


_glance_compiled = eqx.filter_jit(_glance)


def _glance_at(values: ProblemValues, *, may_warn: bool = True) -> _Glance:
    """Take a first glance at a problem's values, in NumPy if that is quicker.

    m may be a `LowRank`, and need have no leading axis.
    """
    if (
        is_traced(values)
        or isinstance(values.m, LowRank)
        or values.m.size > _HOST_SAMPLES
        or is_split(values)
    ):
        return _glance_compiled(values, may_warn=may_warn)
    with np.errstate(all="ignore"):
        return _glance(to_host(values))


@np.errstate(all="ignore")
def diagnose(values: ProblemValues, status: Status = Status.success) -> Findings:
    """Find on the host all that is wrong with values to which compiled code gave this status."""
    if status not in (Status.success, Status.undersampled):
        return Findings(status)
    values = with_leading_axes(values)
    if status:
        return Findings(
            Status.sharp_edge
            if values.laplacian != "elements" and has_jump(values.grid, values.density)
            else status
        )
    if isinstance(values.boundary, FreeSpace):
        findings = Findings(of_background(values, values.boundary))
    else:
        findings = of_layers(values, [values.m] * values.grid.ndim)
    return findings._replace(
        status=of_edges(values) or findings.status,
        warnings=of_resolution(values, _outside(values)) + findings.warnings,
    )


def findings_now(values: ProblemValues) -> tuple[Findings, float] | None:
    """Diagnose a problem, and give the findings with the points per wavelength.

    The result is None if the values are traced.
    """
    if is_traced(values := stop_gradient(values)):
        return None
    with jax.ensure_compile_time_eval():
        status, points, is_suspect = _glance_at(values)
        status = Status(int(status))
        return diagnose(to_host(for_host(values)), status) if is_suspect else Findings(status), float(points)


def complain(findings: Findings, points: float) -> None:
    """Raise and warn now. Under jit that is left to the solve, whose status tells of it."""
    if under_jit():
        return
    if findings.status == Status.undersampled:
        raise ValueError(f"{findings.status.message} It has {points:.2g}.")
    if told(findings, may_warn=True):
        raise ValueError(findings.status.message)


def status_of(values: ProblemValues, *, may_warn: bool) -> Array:
    """Give the status of a solve. If the values are traced, compiled code that uses it gives the warnings."""
    values = stop_gradient(values)
    if under_jit() and (known := findings_now(values)) is not None:
        return jnp.asarray(told(known[0], may_warn=may_warn))
    status, _, is_suspect = _glance_at(values, may_warn=may_warn)
    if not is_traced(values) or values.is_trial:
        return status
    arrays, rest = eqx.partition(for_host(values), eqx.is_array)

    def on_the_host(status: np.ndarray, arrays: ProblemValues) -> np.int32:
        return told(diagnose(eqx.combine(arrays, rest), Status(int(status))), may_warn=may_warn)

    def ask() -> Array:
        # An export has no host to ask, and keeps its status.
        return on_host(
            on_the_host, status, status, arrays, elsewhere=lambda status, _: status, from_accelerator=True
        )

    return lax.cond(any_member(is_suspect), ask, lambda: status)
