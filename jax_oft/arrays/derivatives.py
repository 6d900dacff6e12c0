"""Stopping, keeping and forbidding derivatives."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import is_traced

T = TypeVar("T")


def stop_gradient(tree: T) -> T:
    """Give `tree` with no derivative."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


@jax.custom_jvp
def with_value(x: Array, value: Array) -> Array:
    """Give `value`, with the derivative of x."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))


def nan_where(failed: Array, tangent: Array) -> Array:
    """Turn a tangent to NaN where a solve has failed.

    In reverse, a cotangent of 0 stays 0, so a result that is masked does no harm.
    """

    def forward(_: PyTree, x: Array) -> Array:
        return jnp.where(failed, jnp.nan, x)

    def backward(_: PyTree, x: Array) -> Array:
        return jnp.where(failed & (x != 0), jnp.nan, x)

    # A linear solve is JAX's one operation whose transpose may be given.
    return lax.custom_linear_solve(lambda x: x, tangent, forward, backward)


def keeping_rules(function: Callable[[PyTree], Array], x: PyTree, value: Array) -> Array:
    """Give `value`, which equals `function(x)`, with that function's custom derivative rules.

    The rules apply at the next order of differentiation.

    JAX drops the rules in the body of a scan once it has differentiated it. They survive inside the operator
    of a linear solve, which is never run but is differentiated. This one is the identity in value.
    """

    def identity(y: Array) -> Array:
        moving = function(x).ravel()
        return y - y[-1] * jnp.pad(moving - lax.stop_gradient(moving), (0, 1))

    b = jnp.concatenate([lax.stop_gradient(value).ravel(), jnp.ones(1, value.dtype)])
    return lax.custom_linear_solve(identity, b, lambda _, b: b, lambda _, b: b)[:-1].reshape(value.shape)


def forbid_derivative(tree: T, message: str) -> T:
    """Give `tree`, but differentiating it raises a `TypeError` with `message`."""

    @jax.custom_jvp
    def identity(x: T) -> T:
        return x

    @identity.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        raise TypeError(message)

    return identity(tree)
