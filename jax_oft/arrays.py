"""Array helpers that every layer shares."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

T = TypeVar("T")

# Without this, GPUs multiply single-precision matrices with ten bits of mantissa.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def is_key(x: Any) -> bool:
    return eqx.is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_inexact(value: Any, name: str, *, real: bool = False) -> Array:
    """`value` as a floating array. Plain numbers stay weakly typed, so they never raise the precision."""
    if isinstance(value, (int, float, np.integer)):
        value = float(value)
    elif isinstance(value, complex):
        value = complex(value)
    try:
        if not is_traced(value) and not isinstance(value, (jax.Array, float, complex)):
            # Without 64-bit, JAX would wrap large integers around.
            plain = np.asarray(value)
            value = plain.astype(float) if plain.dtype.kind in "iu" else value
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.") from error
    if real and jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but it is complex.")
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError as error:
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}.") from error
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return count


def as_positive(value: Any, name: str) -> float:
    if is_traced(value):
        raise TypeError(f"{name} fixes the compiled program, so it must be a plain number, not traced.")
    number = float(value)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {number}.")
    return number


def as_tolerance(rtol: Any) -> float | None:
    if rtol is not None and as_positive(rtol, "rtol") >= 1:
        raise ValueError(f"rtol must be below 1, not {rtol}: a zero field would meet it.")
    return None if rtol is None else float(rtol)


def all_positive(value: Any, name: str) -> Any:
    """`value`, which is None or plain positive numbers."""
    if value is not None and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return value


def opaque(x: Array) -> Array:
    """`x`, hidden from the compiler, which would slowly evaluate all that follows from a large constant."""
    return lax.optimization_barrier(x) if x.size > 100 else x


def table(values: np.ndarray, dtype: Any) -> Array:
    return opaque(jnp.asarray(values, dtype))


def real_dtype(dtype: Any) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_double(dtype: Any) -> bool:
    return jnp.finfo(dtype).bits == 64


def to_single(tree: T) -> T:
    return jax.tree.map(lambda x: x.astype(jnp.complex64 if jnp.iscomplexobj(x) else jnp.float32), tree)


def squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def magnitude(x: Array) -> Array:
    """The size of the largest entry (1 if all are 0), to divide by before squaring."""
    x = lax.stop_gradient(x)
    peak = jnp.max(jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)))
    return jnp.where(peak == 0, 1, peak)


def divide(x: Array, real: Array) -> Array:
    """`x / real` by parts, which is cheaper than complex division and has its full range."""
    return lax.complex(x.real / real, x.imag / real) if jnp.iscomplexobj(x) else x / real


def reciprocal(x: Array) -> Array:
    return divide(x.conj(), squared(x))


def norm(x: Array) -> Array:
    """The 2-norm of all entries, safe from overflow and underflow. It has no derivative."""
    scale = magnitude(x)
    return scale * jnp.sqrt(jnp.sum(squared(divide(lax.stop_gradient(x), scale))))


def sums(*terms: Array) -> list[Array]:
    """The sum of each complex array, in one pass. On a CPU, `jnp.sum` stores each product first."""
    parts = [part.reshape(-1, part.shape[-1]) for term in terms for part in (term.real, term.imag)]
    zeros = [jnp.zeros((), part.dtype) for part in parts]
    for axis in (1, 0):
        parts = lax.reduce(parts, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (axis,))
    return [lax.complex(*parts[i : i + 2]) for i in range(0, len(parts), 2)]


def is_finite(x: Array) -> Array:
    """0·x is NaN unless x is finite, and its sum is many times faster than a test of each entry."""
    return sums(0 * jnp.atleast_1d(lax.stop_gradient(x)) + 0j)[0] == 0 if x.size else jnp.array(True)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, with 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def sinc(x: Array) -> Array:
    """sin(x)/x. The series keeps the derivatives accurate next to 0, where `jnp.sinc`'s cancel."""
    small = jnp.abs(x) < 0.2
    s = jnp.where(small, x, 0) ** 2
    series = 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110))))
    safe = jnp.where(small, 1, x)
    return jnp.where(small, series, jnp.sin(safe) / safe)


def along(vector: Array, axis: int, ndim: int) -> Array:
    """`vector` shaped to broadcast along `axis` of an array with `ndim` axes."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def outer_sum(vectors: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, [along(v, a, len(vectors)) for a, v in enumerate(vectors)])


def outer_product(vectors: Sequence[Array]) -> Array:
    return functools.reduce(operator.mul, [along(v, a, len(vectors)) for a, v in enumerate(vectors)])


def apply_matrix(matrix: Array, x: Array, axis: int) -> Array:
    """Multiply `matrix` into one axis of `x`, by real products, which XLA runs far faster on a CPU."""

    def product(a: Array, b: Array) -> Array:
        if axis == b.ndim - 1:
            return matmul(b, a.T)
        return jnp.moveaxis(jnp.tensordot(a, b, (1, axis), precision=lax.Precision.HIGHEST), 0, axis)

    if not jnp.iscomplexobj(matrix):
        if not jnp.iscomplexobj(x):
            return product(matrix, x)
        return lax.complex(product(matrix, x.real), product(matrix, x.imag))
    # Gauss's identity: three real products in place of four.
    real, imaginary = product(matrix.real, x.real), product(matrix.imag, x.imag)
    mixed = product(matrix.real + matrix.imag, x.real + x.imag)
    return lax.complex(real - imaginary, mixed - real - imaginary)


@jax.custom_batching.custom_vmap
def any_member(flag: Bool[ArrayLike, ""]) -> Array:
    """`flag`, but under `vmap` one flag for the whole batch.

    A loop with a batched condition copies all of its state through a select at every step. With this
    condition it does not, and the body must leave finished members alone by itself.
    """
    return jnp.asarray(flag)


@any_member.def_vmap
def _any_member_batched(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flag)), False


def map_chunks(function: Callable[[Any], T], members: Any, chunk: int = 1) -> T:
    """Map over the leading axis, `chunk` members at a time, so that working memory stays bounded."""
    count = jax.tree.leaves(members)[0].shape[0]
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], members)))
    if chunk >= count:
        return jax.vmap(function)(members)
    if chunk == 1:
        return lax.map(function, members)
    return scan_chunks(lambda _, part: (None, jax.vmap(function)(part)), None, members, chunk)[1]


def scan_chunks(
    function: Callable[[Any, Any], tuple[Any, T]], carry: Any, members: Any, chunk: int
) -> tuple[Any, T]:
    """As `lax.scan`, over up to `chunk` members at a time."""
    count = jax.tree.leaves(members)[0].shape[0]
    if chunk >= count:
        return function(carry, members)
    # Where no even split is near, the last member is repeated, so that the body is compiled only once.
    least = -(-count // chunk)
    rounds = next((n for n in range(least, 3 * least // 2 + 1) if count % n == 0), least)
    size = -(-count // rounds)

    def split(x: Array) -> Array:
        filled = x[np.minimum(np.arange(rounds * size), count - 1)] if rounds * size > count else x
        return filled.reshape(rounds, size, *x.shape[1:])

    carry, results = lax.scan(function, carry, jax.tree.map(split, members))
    return carry, jax.tree.map(lambda x: x.reshape(rounds * size, *x.shape[2:])[:count], results)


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
