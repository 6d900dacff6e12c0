"""Calls from a compiled program back to Python.

JAX's own callbacks put their arguments on a CPU device, and fail where it was started with none, as with
`JAX_PLATFORMS=cuda`. There a primitive of ours hands over the runtime's NumPy arrays as they are.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import to_host
from jax_oft.arrays.derivatives import frozen

_EFFECT = jax.debug.DebugEffect()
_call = Primitive("call_without_cpu")
_call.multiple_results = True
_call.def_impl(lambda *arrays, function, shapes: list(map(jnp.asarray, function(*to_host(arrays)))))
# A call with no result is there for its effect, and must not be dropped.
_call.def_effectful_abstract_eval(lambda *_, function, shapes: (shapes, set() if shapes else {_EFFECT}))


def _lowering(
    context: mlir.LoweringRuleContext, *operands: PyTree, function: Callable[..., PyTree], shapes: PyTree
) -> PyTree:
    return mlir.emit_python_callback(
        context,
        function,
        None,
        list(operands),
        context.avals_in,  # pyright: ignore[reportArgumentType]
        context.avals_out,
        has_side_effect=not shapes,
        returns_token=False,
    )[0]


mlir.register_lowering(_call, _lowering, cacheable=False)  # pyright: ignore[reportArgumentType]


def has_cpu() -> bool:
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def _without_cpu(
    function: Callable[..., list[np.ndarray]], shapes: list[PyTree], *arguments: PyTree
) -> list[Array]:
    leaves, structure = jax.tree.flatten(frozen(arguments))
    results = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in shapes)  # pyright: ignore[reportAttributeAccessIssue]

    def flat(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(function(*jax.tree.unflatten(structure, arrays)))

    return jax.custom_batching.sequential_vmap(lambda *x: _call.bind(*x, function=flat, shapes=results))(
        *leaves
    )


def on_host_when_run(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> PyTree:
    """`function` of NumPy arrays, called back from a compiled program, so that it is never compiled.

    It must not use JAX, which could deadlock. `shapes` has the shapes and dtypes of its result.
    """

    def call(*arguments: PyTree) -> PyTree:
        with np.errstate(all="ignore"):
            results = jax.tree.leaves(function(*to_host(arguments)))
        return [np.asarray(x, like.dtype) for x, like in zip(results, leaves, strict=True)]

    leaves, structure = jax.tree.flatten(shapes)
    callback = functools.partial(jax.pure_callback, vmap_method="sequential") if has_cpu() else _without_cpu
    return jax.tree.unflatten(structure, callback(call, leaves, *arguments))


def notify(function: Callable[..., None], *arguments: Array) -> None:
    """Call it for its effect alone."""
    if has_cpu():
        jax.debug.callback(function, *arguments)
    else:
        _without_cpu(lambda *values: function(*values) or [], [], *arguments)
