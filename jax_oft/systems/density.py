"""Varying density, by a change of variable. With u = 1/√ρ and w = u·v, `m·v + ρ∇·(∇v/ρ)/κ² = g` becomes

    (m - Δu/(κ²u))·w + Δw/κ² = u·g,

which every method solves. The routes pass sources in and fields out through a `Density`.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.constants import table
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.dtypes import in_precision, real_dtype
from jax_oft.arrays.products import apply_matrix, outer_product, outer_sum
from jax_oft.arrays.slabs import on_lines
from jax_oft.model.domain import Domain, mirrored
from jax_oft.model.grid import edge_values
from jax_oft.model.interpolation import sample, within
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.transform.dst import Laplacian, discrete_wavenumber

# Up to this length, a matrix differentiates an axis faster than transforms, and with less memory.
_LONGEST_MATRIX = 768
# A source looks so many cells to each side for an edge, across which u changes by at least this share.
_REACH = 5
_LEAST_JUMP = 0.01


class Density(eqx.Module):
    """u on the whole domain, scaled to a mean of 1 on the grid's edges. Beyond a wall it is mirrored."""

    u: Array
    domain: Domain = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Helmholtz, dtype: np.dtype) -> "Density | None":
        """Give the problem's density, or None if that is uniform and so has no effect."""
        return cls.on(domain_for(problem), problem.density, dtype)

    @classmethod
    def on(cls, domain: Domain, density: Array | None, dtype: np.dtype) -> "Density | None":
        if density is None or not density.ndim:
            return None
        u = lax.rsqrt(in_precision(density, dtype))
        domain = mirrored(domain)
        return cls(domain.pad(u / jnp.mean(edge_values(u)), "edge"), domain)

    def _curvature(self, laplacian: Laplacian, a: int) -> Array:
        """Give -∂²u/∂x² along an axis, by one real product."""
        matrix = self.domain.axes[a].curvature(laplacian)
        real = real_dtype(self.u.dtype)
        return on_lines(
            self.domain.slabs, lambda x, a: apply_matrix(table(matrix, real), x, a), self.u - 1, [a]
        )

    def potential(self, kappa: Array, laplacian: Laplacian) -> Array:
        """Give what the change of variable adds to m."""
        if laplacian != "compact" and max(self.domain.shape) <= _LONGEST_MATRIX:
            curvatures = [self._curvature(laplacian, a) for a in range(self.u.ndim)]
            return sum(curvatures[1:], curvatures[0]) / (kappa.astype(real_dtype(self.u.dtype)) ** 2 * self.u)
        axes = self.domain.axes
        x = self.u - 1 + 0j
        real = real_dtype(x.dtype)
        squares = [discrete_wavenumber(axis.basis.angles(real), laplacian) ** 2 for axis in axes]
        steps = [kappa.astype(real) * axis.spacing for axis in axes]
        symbol = outer_sum([square / step**2 for square, step in zip(squares, steps, strict=True)])
        if laplacian == "compact":
            # Numerov's form of the Laplacian, which that stencil corrects.
            mixed = outer_product(squares) / 6
            symbol = (symbol - mixed / (steps[0] * steps[1])) / (1 - (outer_sum(squares) - mixed) / 12)
        x = on_lines(self.domain.slabs, lambda x, a: axes[a].basis.forward(x, a), x) * symbol
        x = on_lines(self.domain.slabs, lambda x, a: axes[a].basis.inverse(x, a), x)
        return (x if jnp.iscomplexobj(self.u) else x.real) / self.u

    def at(self, points: Array) -> Array:
        """Give u at points of shape (…, d), which is 1 off the grid."""
        flat = points.reshape(-1, points.shape[-1])
        inside = within(self.domain, flat)
        moved = jnp.where(
            inside[:, None], flat, jnp.array([axis.origin for axis in self.domain.axes], flat.dtype)
        )
        return 1 + jnp.where(inside, sample(self.domain, self.u[None] - 1, moved)[0], 0).reshape(
            points.shape[:-1]
        )

    def in_material(self, points: Array, blend: Array) -> Array:
        """Give u of the material in which each point lies, from the `blend` that `at` gives there.

        A sharp edge is blurred over a cell, and rings for several. It shows along some axis as two levels
        with a step between them.
        """
        axes = self.domain.axes
        places = [
            (points[..., a] - axis.origin) / axis.spacing + axis.padding[0] for a, axis in enumerate(axes)
        ]
        offsets = np.eye(len(axes), dtype=np.int32)[..., None] * np.arange(
            -_REACH, _REACH + 1, dtype=np.int32
        )
        index = [
            jnp.rint(x).astype(np.int32)[..., None, None] + own
            for x, own in zip(places, offsets, strict=True)
        ]
        index = [i % x.total if x.wraps else i.clip(0, x.total - 1) for i, x in zip(index, axes, strict=True)]
        lines = self.u[tuple(index)]
        sizes = stop_gradient(lines.real)
        low, high = sizes.min(-1, keepdims=True), sizes.max(-1, keepdims=True)
        levels = jnp.stack([4 * sizes < 3 * low + high, 4 * sizes > low + 3 * high])
        counts = levels.sum(-1)
        jumps = abs(jnp.diff(sizes)).max(-1)
        is_step = (counts.min(0) > 1) & (counts.sum(0) >= 2 * _REACH - 1)
        is_step &= jumps > jnp.maximum(0.4 * (high - low), _LEAST_JUMP * high)[..., 0]
        means = jnp.sum(lines * levels, -1) / jnp.maximum(counts, 1).astype(sizes.dtype)
        own = jnp.where(2 * blend.real[..., None] > means.real.sum(0), means[1], means[0])
        steepest = jnp.argmax(jumps * is_step, -1, keepdims=True)
        is_near = is_step.any(-1) & within(self.domain, points)
        return jnp.where(is_near, jnp.take_along_axis(own, steepest, -1)[..., 0], blend)


def reduced_medium(
    domain: Domain, m: Array, density: Density | None, kappa: Array, laplacian: Laplacian
) -> Array:
    """Give what multiplies w on the whole domain, without the loss of any layers."""
    m = domain.pad(m, "edge")
    return m if density is None else m + density.potential(kappa, laplacian)
