"""Checks that turn a user's arguments into numbers and arrays, or say what is wrong with them."""

import operator
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing
from jaxtyping import Array

from jax_oft.arrays.constants import is_traced, to_device, under_jit

T = TypeVar("T")
# What a user may pass for an array: a number, an array, or nested lists of numbers.
Numbers = numpy.typing.ArrayLike


def as_inexact(value: Numbers, name: str, *, real: bool = False, known: bool = False) -> Array:
    """Give `value` as a floating array. Plain numbers stay weakly typed, so they never raise the precision.

    With `known`, a value that is not traced stays so under jit.
    """
    if isinstance(value, (int, float, np.integer)):
        value = float(value)
    elif isinstance(value, complex):
        value = complex(value)
    try:
        if not is_traced(value) and not isinstance(value, (jax.Array, float, complex)):
            # Without 64-bit, JAX would wrap large integers around.
            value = np.asarray(value)
            value = value.astype(float) if value.dtype.kind in "iub" else value
        traced = is_traced(value) or (not known and under_jit())
        array = jnp.asarray(value) if traced else to_device(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.") from error
    if real and jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but it is complex.")
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0


def as_finite(value: Numbers, name: str, *, real: bool = True) -> Array:
    """Give `value` as a floating array that stays known under jit, and refuse it unless it is finite."""
    array = as_inexact(value, name, real=real, known=True)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, with no NaN or infinity.")
    return array


def as_count(value: int, name: str, least: int = 1) -> int:
    """Check that an argument is a whole number of at least `least`, and give it as an int."""
    try:
        count = operator.index(value)
    except TypeError as error:
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}.") from error
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return count


def as_positive(value: float, name: str) -> float:
    """Check that an argument is a known, positive and finite number, and give it as a float."""
    if is_traced(value):
        raise TypeError(f"{name} fixes the compiled program, so it must be a plain number, not traced.")
    number = float(value)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {number}.")
    return number


def as_tolerance(rtol: float | None) -> float | None:
    if rtol is not None and as_positive(rtol, "rtol") >= 1:
        raise ValueError(f"rtol must be below 1, not {rtol}: a zero field would meet it.")
    return None if rtol is None else float(rtol)


def all_positive(value: T, name: str) -> T:
    """Give `value`, which is None or plain positive numbers."""
    if value is not None and not np.all((np.asarray(value) > 0) & np.isfinite(np.asarray(value))):
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return value


def one_of(value: str | None, name: str, *choices: str) -> str | None:
    """Check a choice, and give it in lower case."""
    if value is not None and str(value).lower() not in choices:
        raise ValueError(f"{name} must be {' or '.join(choices)}, not {value!r}.")
    return None if value is None else str(value).lower()


def spelled_shape(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
