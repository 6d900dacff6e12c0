"""What the data determine: a loss's residual to first order about one medium."""

from __future__ import annotations

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jax_oft import memory
from jax_oft.arrays import lapack
from jax_oft.arrays.arguments import as_count, as_inexact
from jax_oft.arrays.constants import namespace, to_host
from jax_oft.arrays.dtypes import epsilon
from jax_oft.arrays.products import matmul
from jax_oft.inverse.loss import Loss, penalty_of, sampled, solve_error
from jax_oft.inverse.parameters import Traced, as_medium, flatten, unflatten
from jax_oft.linalg.krylov import conjugate_gradients

# A covariance takes a solve for each parameter, and of more than this many it says little.
_MOST_PARAMETERS = 200


class Linearisation(eqx.Module):
    """What `linearise` returns. J is the Jacobian of `loss.residual` at `medium`, where that is `residual`.

    A change has the medium's structure. A complex array counts as its real and imaginary parts, so Jᵀ is the
    transpose for the product Re Σ conj(a)·b, and points uphill. A solve that fails raises.
    """

    loss: Loss
    medium: PyTree
    residual: Float[Array, " 2*data"]
    # J on the vector of parameters. It holds the fields and the factors.
    _forward: Callable[[Array], Array]

    def apply(self, change: PyTree) -> Float[Array, " 2*data"]:
        """Give J·change, by one more solve for each source and frequency."""
        return _apply(self._forward, self._vector(change))

    def adjoint(self, residual: Array) -> PyTree:
        """Give Jᵀ·residual, by one more solve for each source and frequency.

        For echoes it is the migration image.
        """
        residual = as_inexact(residual, "residual", real=True)
        if residual.shape != self.residual.shape:
            raise ValueError(
                f"residual must have the shape {self.residual.shape} of loss.residual, not {residual.shape}."
            )
        return unflatten(
            _adjoint(self._forward, flatten(self.medium), residual.astype(self.residual.dtype)), self.medium
        )

    def hessian(self, change: PyTree) -> PyTree:
        """Give JᵀJ·change, which is half of Gauss–Newton's Hessian of the misfit."""
        return self.adjoint(self.apply(change))

    def recovered(self, change: PyTree, steps: int = 10) -> PyTree:
        """Give what a fit with this loss and its penalties would give back of a small change in the medium.

        It takes `steps` of conjugate gradients, which stand for as many steps of a fit.
        """
        found = _recovered(
            self._forward, self.loss, self.medium, self._vector(change), as_count(steps, "steps")
        )
        return unflatten(found, self.medium)

    def covariance(self) -> Float[Array, "n n"]:
        """Estimate the covariance of a few parameters at their optimum, from the data alone.

        The parameters are in the order of `ravel_pytree`.

        A complex array has its real parts and then its imaginary ones. Without `sigma`, the noise at each
        frequency is taken from what the fit leaves there. A parameter that the data do not fix has an
        infinite variance.
        """
        x = flatten(self.medium)
        if x.size > _MOST_PARAMETERS:
            raise ValueError(
                f"A covariance is for up to {_MOST_PARAMETERS} parameters, and this medium has {x.size}. "
                "For pixels, use recovered."
            )
        memory.require(
            x.size * self.residual.nbytes, "The Jacobian", "Use fewer parameters or data.", on_device=True
        )
        return _covariance(self.loss, _rows(self._forward, x), self.residual)

    def _vector(self, change: PyTree) -> Array:
        def like(own: PyTree, other: PyTree) -> Array | None:
            if not eqx.is_inexact_array(own):
                return None
            if jnp.iscomplexobj(other) and not jnp.iscomplexobj(own):
                raise ValueError("it is complex where the medium is real")
            return jnp.broadcast_to(jnp.asarray(other, own.dtype), own.shape)

        try:
            return flatten(jax.tree.map(like, self.medium, change, is_leaf=lambda x: x is None))
        except (ValueError, TypeError) as error:
            raise ValueError(f"change must have the medium's structure and shapes: {error}") from error


def linearise(loss: Loss, medium: PyTree) -> Linearisation:
    """Expand the residual of a loss to first order. This solves once, and keeps the fields and the factors.

    Args:
        loss: The loss whose `residual` is expanded.
        medium: The medium to expand about.

    Returns:
        A record with the `residual`, products with the Jacobian (`apply`, `adjoint` and `hessian`), and what
        the data determine (`recovered` and `covariance`).

    Raises:
        SolveError: If a solve fails.
    """
    if not isinstance(loss, Loss):
        raise TypeError("linearise takes a Loss(experiment, grid, ...) and then a medium.")
    medium = as_medium(medium, loss)
    return Linearisation(loss, medium, *_linearised(loss, Traced.of(medium, loss)))


@eqx.filter_jit
def _linearised(loss: Loss, medium: PyTree) -> tuple[Array, Callable[[Array], Array]]:
    return jax.linearize(lambda x: loss.residual(unflatten(x, medium)), jnp.asarray(flatten(medium)))


@jax.jit
def _apply(forward: Callable[[Array], Array], change: Array) -> Array:
    return forward(change)


@jax.jit
def _adjoint(forward: Callable[[Array], Array], x: Array, residual: Array) -> Array:
    return jax.linear_transpose(forward, x)(residual)[0]


@jax.jit
def _rows(forward: Callable[[Array], Array], x: Array) -> Array:
    return lax.map(forward, jnp.eye(x.size, dtype=x.dtype))


@eqx.filter_jit
def _recovered(
    forward: Callable[[Array], Array], loss: Loss, medium: PyTree, change: Array, steps: int
) -> Array:
    x = flatten(medium)
    _, penalised = jax.linearize(
        jax.grad(lambda x: penalty_of(loss, sampled(unflatten(x, medium), loss.grid)) / 2), x
    )

    def normal(change: Array) -> Array:
        return _adjoint(forward, x, _apply(forward, change))

    return conjugate_gradients(lambda change: normal(change) + penalised(change), normal(change), steps)


def standard_errors(loss: Loss, medium: PyTree, free: np.ndarray) -> PyTree:
    """Give the errors in the medium's structure, and 0 for a parameter that is held.

    None if there are too many.
    """
    if len(free) > _MOST_PARAMETERS:
        return None
    residual, forward = _linearised(loss, Traced.of(medium, loss))
    errors = np.zeros(len(free))
    rows = np.asarray(_rows(forward, flatten(medium)))[free]
    errors[free] = np.sqrt(np.diag(_covariance(loss, *to_host((rows, residual)))))
    return unflatten(errors, medium)


def _covariance(loss: Loss, rows: PyTree, residual: Array) -> Array:
    """Work out the covariance from Jᵀ, in NumPy or JAX.

    It is H⁻¹·JᵀNJ·H⁻¹ with H = JᵀJ, where N holds the variance of each residual.
    """
    shape = (2, *loss.experiment.data.shape)
    xp = namespace(rows, residual)
    if loss.sigma is not None:
        # The loss is χ²/2, and a weight multiplies it.
        variances = xp.broadcast_to(xp.asarray(loss.experiment.weights) / 2, shape)
    else:
        counted = ((rows != 0).any(0) | (residual != 0)).reshape(shape)
        counts = counted.sum((0, 2, 3)) - 2 * loss.unknown_amplitudes * counted.any((0, 3)).sum(1)
        freedom = counts * (1 - len(rows) / counts.sum())
        squares = xp.sum(residual.reshape(shape) ** 2, (0, 2, 3))
        variances = xp.broadcast_to(
            xp.where(freedom > 0, squares / xp.where(freedom > 0, freedom, 1), np.inf)[:, None, None], shape
        )
        variances = xp.where(counted, variances, 0)
    sizes = xp.linalg.norm(rows, axis=1, keepdims=True)
    sizes = xp.where(sizes > 0, sizes, 1)
    decompose: PyTree = functools.partial(np.linalg.svd, full_matrices=False) if xp is np else lapack.thin_svd
    left, values, right = decompose(rows / sizes)
    # The solves' own error hides a combination of parameters that changes the data less than this.
    is_seen = values > max(solve_error(loss), epsilon(rows.dtype) ** 0.5) * values[0]
    inverse = matmul(left * xp.where(is_seen, 1 / xp.where(is_seen, values, 1), 0), right) / sizes
    is_free = xp.sum(xp.where(is_seen, 0, left**2), 1) > 1e-4
    return xp.where(xp.diag(is_free), np.inf, matmul(inverse * variances.ravel(), inverse.T))
