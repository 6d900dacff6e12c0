"""The profiles of absorbing layers. Their strength follows κh and m smoothly, so gradients include it."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays import apply_matrix, squared, table
from jax_oft.lowrank.factors import block
from jax_oft.lowrank.matrix import LowRank
from jax_oft.space.bases import Laplacian, Standing
from jax_oft.space.domain import Axis

# A wave that crosses a layer twice, head on, falls by the exponential of this.
_RAMP_DECAY = 10.0
_PML_DECAY = 18.0
_PML_POWER = 3


def edge_indices(m: Array | LowRank, axis: int) -> Array:
    """A typical refractive index on the low and the high face of an axis."""
    ends = jnp.array([0, m.shape[axis] - 1]) if m.shape else None
    if isinstance(m, LowRank):
        faces = block(m, ends, None) if axis == 0 else block(m, None, ends).T
    elif m.ndim:
        faces = jnp.stack([lax.index_in_dim(m, end, axis).ravel() for end in (0, -1)])
    else:
        faces = jnp.broadcast_to(m, (2, 1))
    return (jnp.mean(squared(faces), axis=1) + 1e-12) ** 0.25


def _profile(axis: Axis, positions: np.ndarray, power: int, strength: Array) -> Array:
    """`strength` at each end times a power of the depth, scaled so that its integral in cells is 1."""
    depths = axis.padding[0] - positions, positions - (axis.padding[0] + axis.size - 1)
    shapes = [
        (power + 1) * (np.maximum(depth, 0) / max(width, 1)) ** power * (width > 0) / max(width, 1)
        for depth, width in zip(depths, axis.padding, strict=True)
    ]
    return strength[0] * jnp.asarray(shapes[0], strength.dtype) + strength[1] * jnp.asarray(
        shapes[1], strength.dtype
    )


def ramp(axis: Axis, kappa: Array, indices: Array) -> Array:
    """What `Absorbing` adds to Im m. A wave decays at the rate κ·Im m/2n."""
    return _profile(axis, np.arange(axis.total), 3, _RAMP_DECAY * indices / (kappa * axis.spacing))


def stretch(axis: Axis, kappa: Array, indices: Array) -> tuple[Array, Array]:
    """The factor s by which a `PML` stretches its axis, at the samples and at the midpoints -½ … size-½."""
    strength = 1j * _PML_DECAY / (2 * kappa * axis.spacing * indices)
    nodes, midpoints = np.arange(axis.total), np.arange(axis.total + 1) - 0.5
    return 1 + _profile(axis, nodes, _PML_POWER, strength), 1 + _profile(
        axis, midpoints, _PML_POWER, strength
    )


def stretched_laplacian(
    axis: Axis, kappa: Array, stretch: tuple[Array, Array], laplacian: Laplacian
) -> Array:
    """The matrix of (d/s·dx)²/κ² on a `PML` axis, made symmetric by scaling the field with √s."""
    assert isinstance(axis.basis, Standing)
    step, (s, s_between) = kappa * axis.spacing, stretch
    derivative = table(axis.basis.matrix(laplacian) @ axis.basis.matrix().T, kappa.dtype)
    scale = 1 / (step * jnp.sqrt(s))
    return -scale[:, None] * apply_matrix(derivative.T, derivative / s_between[:, None], 0) * scale
