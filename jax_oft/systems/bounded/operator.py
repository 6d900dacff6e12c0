"""The operator on a bounded domain, and the product basis in which its Laplacian is diagonal."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import ratio
from jax_oft.arrays.constants import fft_for, namespace
from jax_oft.arrays.device import on_accelerator
from jax_oft.arrays.dtypes import epsilon, real_dtype
from jax_oft.arrays.products import along, apply_matrix
from jax_oft.linalg.operator import Transpose
from jax_oft.model.boundaries import PML
from jax_oft.model.domain import Domain, Field
from jax_oft.model.layers import apply_stretched, stretch, stretched_laplacian, with_ramps
from jax_oft.model.problem import Helmholtz, domain_for
from jax_oft.systems.bounded.bloch import Bloch, wrapped
from jax_oft.transform.dst import Fourier, Laplacian, discrete_wavenumber
from jax_oft.transform.low_rank import LowRank, frobenius

# On a CPU, longer factors are transformed a column at a time, which bounds the FFT's working memory.
_LONG_FACTOR = 2**15
# A longer PML axis gives up its layered background for even/odd symmetry, which halves its cost.
_LONG_PML = 192


def is_mirrored(domain: Domain, a: int) -> bool:
    axis = domain.axes[a]
    low, high = axis.padding
    return axis.layer is PML and a < len(domain.axes) - 1 and axis.total > _LONG_PML and 0 <= high - low <= 1


def cast(x: Field, dtype: np.dtype) -> Field:
    return jax.tree.map(lambda array: array.astype(dtype), x)


class BoundedOperator(eqx.Module):
    """`A` at one frequency. `m` is a scalar, or an array or `LowRank` with the absorbing layers.

    The compact Laplacian has no basis, and is applied through its `Scheme`.
    """

    m: PyTree
    kappa: Array
    # For each PML axis, its stretch at the samples and between them, and the matrix of its Laplacian over κ².
    stretches: tuple[tuple[Array, Array] | None, ...]
    stretched: tuple[Array | None, ...]
    domain: Domain = eqx.field(static=True)
    laplacian: Laplacian = eqx.field(static=True)
    # Those of `Bloch`, whose periodic part it acts on.
    phases: dict[int, Array] = eqx.field(default_factory=dict)

    @classmethod
    def of(cls, problem: Helmholtz, m: PyTree, dtype: np.dtype) -> "BoundedOperator":
        operator = cls.on(domain_for(problem), m, problem.kappa, problem.laplacian, dtype)
        return dataclasses.replace(operator, phases=Bloch.of(problem, dtype).phases)

    @classmethod
    def on(
        cls, domain: Domain, m: PyTree, kappa: Array, laplacian: Laplacian, dtype: np.dtype
    ) -> "BoundedOperator":
        kappa = kappa.astype(real_dtype(dtype))
        m = cast(m, dtype)
        stretches = [
            stretch(domain, a, m, kappa, is_mirrored(domain, a)) if axis.layer is PML else None
            for a, axis in enumerate(domain.axes)
        ]
        stretched = [
            None if s is None or laplacian == "compact" else stretched_laplacian(axis, kappa, s, laplacian)
            for axis, s in zip(domain.axes, stretches, strict=True)
        ]
        m = with_ramps(domain, domain.pad(m, "edge") if m.shape else m, kappa)
        if not isinstance(m, LowRank) and m.ndim:
            m = jnp.broadcast_to(m, domain.shape)
        return cls(m, kappa, tuple(stretches), tuple(stretched), domain, laplacian)

    @property
    def is_constant(self) -> bool:
        return self.m.shape == () and not self.domain.has_pml

    def eigenvalues(self) -> list[Array]:
        """Give the eigenvalues of the unstretched Laplacian over κ², for each axis."""
        values = []
        for a, axis in enumerate(self.domain.axes):
            angles = axis.basis.angles(self.kappa.dtype, namespace(self.kappa))
            angles = wrapped(angles + self.phases[a]) if a in self.phases else angles
            values.append(-((discrete_wavenumber(angles, self.laplacian) / (self.kappa * axis.spacing)) ** 2))
        return values

    def transform(self, x: Field, inverse: bool = False) -> Field:
        """Transform into the basis, or back. PML axes are left as they are."""
        if isinstance(x, LowRank):
            return LowRank(self._factor(x.left, 0, inverse), self._factor(x.right, 1, inverse))
        return self._dense_transform(x, inverse)

    def _dense_transform(self, x: PyTree, inverse: bool) -> PyTree:
        axes = list(enumerate(self.domain.axes, x.ndim - len(self.domain.axes)))
        periodic = [a for a, axis in axes if isinstance(axis.basis, Fourier)]
        for start in range(0, len(periodic), 3):
            x = (fft_for(x).ifftn if inverse else fft_for(x).fftn)(x, axes=periodic[start : start + 3])
        for a, axis in axes:
            if a not in periodic and axis.layer is not PML:
                x = axis.basis.inverse(x, a) if inverse else axis.basis.forward(x, a)
        return x

    def _factor(self, factor: Array, a: int, inverse: bool) -> Array:
        basis = self.domain.axes[a].basis
        change = basis.inverse if inverse else basis.forward
        if len(factor) > _LONG_FACTOR and not on_accelerator():
            return lax.map(lambda x: lax.cond(x.any(), lambda: change(x, 0), lambda: x), factor.T).T
        return change(factor, 0)

    def multiply(self, multiplier: Array, x: Array) -> Array:
        """Apply an operator that is diagonal in the basis."""
        slabs = self.domain.slabs
        axes = self.domain.axes
        if slabs is None:
            return self.transform(multiplier * self.transform(x), inverse=True)

        def change(x: Array, a: int, *, inverse: bool) -> Array:
            if isinstance(basis := axes[a].basis, Fourier):
                return (jnp.fft.ifft if inverse else jnp.fft.fft)(x, axis=a)
            return basis.inverse(x, a) if inverse else basis.forward(x, a)

        forward, inverse = (functools.partial(change, inverse=flag) for flag in (False, True))
        return slabs.filtered(forward, multiplier, inverse, x)

    def apply(self, v: Array) -> Array:
        by_axis = zip(self.domain.axes, self.stretches, self.stretched, self.eigenvalues(), strict=True)
        result = self.m * v
        symbols = []
        for a, (axis, s, matrix, values) in enumerate(by_axis, v.ndim - len(self.domain.axes)):
            if s is not None and namespace(self, v) is np and v.shape[a] > _LONG_PML:
                result += apply_stretched(axis, self.kappa, s, self.laplacian, v.swapaxes(0, a)).swapaxes(
                    0, a
                )
            elif matrix is not None:
                result += apply_matrix(matrix, v, a)
            if matrix is None:
                symbols.append(along(values, a, v.ndim))
        if symbols:
            result += self.multiply(sum(symbols[1:], symbols[0]), v)
        return result

    def field(self, v: Array) -> Array:
        return v

    def transpose(self) -> Transpose:
        opposite = {a: -phase for a, phase in self.phases.items()}
        return Transpose(dataclasses.replace(self, phases=opposite) if opposite else self)

    def low_rank_residual(self, v: LowRank, g: LowRank) -> Array:
        laplacian = self.transform(as_low_rank_sum(self.eigenvalues()) * self.transform(v), inverse=True)
        return ratio(frobenius(v * self.m + laplacian - g), frobenius(g))


def as_low_rank_sum(vectors: list[Array]) -> LowRank:
    """Give the matrix with entries `a[i] + b[j]`."""
    a, b = vectors
    return LowRank(jnp.stack([a, jnp.ones_like(a)], axis=1), jnp.stack([jnp.ones_like(b), b], axis=1))


def is_singular(least_symbol: Array, m: Array) -> Array:
    return least_symbol <= epsilon(m.dtype) ** 0.75 * jnp.abs(m)
