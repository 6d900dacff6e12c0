"""The profiles of absorbing layers. Their strength follows κh and m smoothly, so gradients include it."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.constants import namespace, table
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.products import along, apply_matrix, index_along
from jax_oft.model.boundaries import Absorbing
from jax_oft.model.domain import Axis, Domain
from jax_oft.transform.dst import Laplacian, Standing
from jax_oft.transform.factors import block
from jax_oft.transform.low_rank import LowRank

# A wave that crosses an absorbing layer twice, head on, falls by the exponential of this.
_RAMP_DECAY = 10.0
# A cubic profile starts smoothly enough to reflect little, and leaves most of the layer to absorb.
_POWER = 3
# A wave decays by at least the exponential of this, head on and one way, in a PML of the default thickness.
_PML_DECAY = 9.0
# The same between walls or periodic sides, where a wave may meet the layer at any angle.
_PML_GUIDED = 36.0
# That default thickness.
_PML_CELLS = 16
# A larger real part would shorten waves beyond what the grid resolves.
PML_STRETCH = 0.5 + 1j


def _profiles(axis: Axis, positions: np.ndarray) -> np.ndarray:
    """Give each end's layer its profile: a power of the depth, whose integral in cells is 1."""
    depths = axis.padding[0] - positions, positions - (axis.padding[0] + axis.size - 1)
    return np.stack(
        [
            (_POWER + 1) * (np.maximum(depth, 0) / width) ** _POWER / width if width else np.zeros(len(depth))
            for depth, width in zip(depths, axis.padding, strict=True)
        ]
    )


def with_ramps(domain: Domain, m: Array | LowRank, kappa: Array) -> Array | LowRank:
    """Give m on the whole domain, plus the loss of `Absorbing` layers. A wave decays at the rate κ·Im m/2n.

    The loss follows the local index n, so a metal on one part of a face does not harden the rest.
    """
    total = m
    for a, axis in enumerate(domain.axes):
        if axis.layer is not Absorbing:
            continue
        ramps = jnp.asarray(_profiles(axis, np.arange(axis.total)), kappa.dtype)
        ramps = 1j * ramps * (_RAMP_DECAY / (kappa * axis.spacing))
        if isinstance(m, LowRank):
            ends = jnp.array([0, axis.total - 1])
            faces = _index(block(m, ends, None).T if a == 0 else block(m, None, ends)) + 0j
            total = total + (LowRank(ramps.T, faces) if a == 0 else LowRank(faces, ramps.T))
        else:
            total = total + along(ramps.sum(0), a, len(domain.axes)) * _index(m)
    return total


def _index(m: Array) -> Array:
    return lax.sqrt(lax.sqrt(squared(m) + 1e-12))


def fastest_index(faces: Array) -> Array:
    """Give a smooth stand-in for the least index along the last axis. Samples next to m = 0 carry no wave."""
    xp = namespace(faces)
    mean = xp.mean(squared(faces), -1, keepdims=True)
    sizes = squared(faces) + 1e-4 * mean / (1 + mean) + 1e-12
    least = stop_gradient(xp.min(sizes, -1, keepdims=True))
    return (least[..., 0] * xp.mean((least / sizes) ** 2, -1) ** -0.5) ** 0.25


def pml_decay(domain: Domain, a: int, wavenumber: Array) -> Array:
    """Tell by how much a wave decays, head on and one way, in the layers at each end of an axis.

    A wave that runs a length L along a face meets it almost edge on, and returns as exp(-2·decay²/kL).
    Between walls or periodic sides there is no such limit to the angle.
    """
    xp = namespace(wavenumber)
    others = [axis for b, axis in enumerate(domain.axes) if b != a]
    length = math.hypot(*[axis.size * axis.spacing for axis in others])
    decay = xp.sqrt(_PML_DECAY**2 + 2.5 * wavenumber * length)
    if any(axis.layer is None for axis in others):
        decay = xp.full_like(decay, _PML_GUIDED)
    return decay * xp.asarray(np.sqrt(np.maximum(domain.axes[a].cells, 1) / _PML_CELLS), decay.dtype)


def stretch(domain: Domain, a: int, m: Array, kappa: Array, symmetric: bool) -> tuple[Array, Array]:
    """Give the factor s by which a `PML` stretches an axis, at the samples and at the midpoints -½ … size-½.

    Its real part moves the far wall away, which steepens grazing waves and damps evanescent ones.
    """
    xp = namespace(m, kappa)
    axis = domain.axes[a]
    faces = xp.stack([index_along(m, a, end).ravel() for end in (0, -1)]) if m.ndim else xp.full((2, 1), m)
    wavenumber = kappa * xp.broadcast_to(fastest_index(faces.ravel() if symmetric else faces), 2)
    strength = PML_STRETCH * pml_decay(domain, a, wavenumber) / (wavenumber * axis.spacing)
    nodes, midpoints = (
        1 + xp.sum(strength[:, None] * xp.asarray(_profiles(axis, x), kappa.dtype), 0)
        for x in (np.arange(axis.total), np.arange(axis.total + 1) - 0.5)
    )
    return nodes, midpoints


@functools.lru_cache(maxsize=8)
def _derivatives(basis: Standing, laplacian: Laplacian, dtype: np.dtype) -> tuple[PyTree, PyTree]:
    """Give the matrices of h·d/dx, from the samples to the midpoints, and of -h²·d²/dx²."""
    first = basis.matrix(laplacian) @ basis.matrix().T
    return first.astype(dtype), (first.T @ first).astype(dtype)


def stretched_laplacian(
    axis: Axis, kappa: Array, stretch: tuple[Array, Array], laplacian: Laplacian
) -> Array:
    """Give the matrix of (d/s·dx)²/κ² on a `PML` axis, made symmetric by scaling the field with √s."""
    assert isinstance(axis.basis, Standing)
    xp = namespace(kappa, stretch)
    step = kappa * axis.spacing
    s, s_between = stretch
    derivative = table(_derivatives(axis.basis, laplacian, kappa.dtype)[0], kappa.dtype, xp)
    scale = 1 / (step * xp.sqrt(s))
    return -scale[:, None] * apply_matrix(derivative.T, derivative / s_between[:, None], 0) * scale


def apply_stretched(
    axis: Axis, kappa: Array, stretch: tuple[Array, Array], laplacian: Laplacian, v: Array
) -> Array:
    """Multiply that matrix into the first axis of v, in NumPy.

    It is real but for what the layers' few midpoints add, which halves the work on a long axis.
    """
    s, s_between = stretch
    layers = np.flatnonzero(stretch[1] != 1)
    first, second = _derivatives(axis.basis, laplacian, kappa.dtype)
    scale = along(1 / (kappa * axis.spacing * s**0.5), 0, v.ndim)
    v = scale * v
    excess = along(1 / s_between[layers] - 1, 0, v.ndim)
    result = apply_matrix(second, v, 0)
    result += apply_matrix(first[layers].T, excess * apply_matrix(first[layers], v, 0), 0)
    result *= -scale
    return result
