"""Stopping, keeping and forbidding derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


def frozen(tree: T) -> T:
    """`tree` with no derivative."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def keeping_rules(function: Callable[[Any], Array], x: Any, value: Array) -> Array:
    """`value`, which equals `function(x)`, with that function's custom derivative rules at the next order.

    JAX drops the rules in the body of a scan once it has differentiated it. They survive inside the operator
    of a linear solve, which is never run but is differentiated. This one is the identity in value.
    """

    def identity(y: Array) -> Array:
        moving = function(x).ravel()
        return y - y[-1] * jnp.pad(moving - lax.stop_gradient(moving), (0, 1))

    b = jnp.concatenate([lax.stop_gradient(value).ravel(), jnp.ones(1, value.dtype)])
    return lax.custom_linear_solve(identity, b, lambda _, b: b, lambda _, b: b)[:-1].reshape(value.shape)


def forbid_derivative(tree: T, message: str) -> T:
    """`tree`, but differentiating it raises a `TypeError` with `message`."""

    @jax.custom_jvp
    def identity(x: T) -> T:
        return x

    @identity.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    return identity(tree)
