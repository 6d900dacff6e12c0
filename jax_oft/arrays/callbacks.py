"""Calls from a compiled program back to Python.

JAX's own callbacks copy their arguments to a CPU device, and fail where it was started with none, as with
`JAX_PLATFORMS=cuda`. A primitive of ours hands over the runtime's own arrays, as NumPy arrays.
"""

import contextlib
import ctypes
import functools
import mmap
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.threads import SINGLE_BLAS

Flat = Callable[..., Sequence[PyTree]]

_HUGE_PAGE = 2**21
_EFFECT = jax.debug.DebugEffect()
_call = Primitive("host_call")
_call.multiple_results = True
_call.def_impl(lambda *arrays, **named: jax.jit(lambda *x: _call.bind(*x, **named))(*arrays))
# A call with no result is there for its effect, and must not be dropped.
_call.def_effectful_abstract_eval(lambda *_, shapes, **__: (shapes, set() if shapes else {_EFFECT}))


def _with_huge_pages(x: np.ndarray) -> np.ndarray:
    """Ask Linux for them, as NumPy does for its own arrays. Faults of small pages cost more than writing."""
    if hasattr(mmap, "MADV_HUGEPAGE") and x.nbytes >= 2 * _HUGE_PAGE:
        skipped = -x.ctypes.data % mmap.PAGESIZE
        start = ctypes.c_void_p(x.ctypes.data + skipped)
        length = ctypes.c_size_t(x.nbytes - skipped)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    return x


def _fill(out: Sequence[np.ndarray], host: Flat, arguments: Iterable[np.ndarray]) -> None:
    for buffer, found in zip(out, host(*arguments, out=out), strict=True):
        if found is not buffer:
            buffer[...] = found


def _in_buffers(host: Flat, _: PyTree, results: Sequence[PyTree], *arguments: PyTree) -> None:
    _fill([_with_huge_pages(np.asarray(x)) for x in results], host, map(np.asarray, arguments))


def _lowering(on_cpu: bool) -> Callable[..., PyTree]:
    def lower(
        context: mlir.LoweringRuleContext,
        *operands: PyTree,
        host: Flat,
        device: Flat | None,
        shapes: PyTree,
        in_place: bool,
        from_accelerator: bool,
    ) -> PyTree:
        calls_back = (
            on_cpu or from_accelerator
        ) and not context.module_context.lowering_parameters.for_export
        if device is not None and not calls_back:
            return mlir.lower_fun(device, multiple_results=True)(context, *operands)
        if in_place and on_cpu:
            call = buffer_callback(functools.partial(_in_buffers, host), shapes)
            return mlir.lower_fun(call, multiple_results=True)(context, *operands)
        return mlir.emit_python_callback(
            context,
            host,
            None,
            list(operands),
            context.avals_in,  # pyright: ignore[reportArgumentType]
            context.avals_out,
            has_side_effect=not shapes,
            returns_token=False,
        )[0]

    return lower


def _batched(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    host: Flat,
    device: Flat | None,
    shapes: PyTree,
    **options: bool,
) -> PyTree:
    """Batch a callback under `vmap`.

    The host takes the members of a `vmap` in turn, within one call. An accelerator takes all at once.
    """
    count = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    shapes = tuple(x.update(shape=(count, *x.shape)) for x in shapes)

    def in_turn(*arrays: np.ndarray, out: Sequence[np.ndarray] = ()) -> Sequence[np.ndarray]:
        out = out or [np.empty(x.shape, x.dtype) for x in shapes]
        for member in range(count):
            own = [
                x if axis is None else np.asarray(np.moveaxis(x, axis, 0)[member], order="C")
                for x, axis in zip(arrays, axes, strict=True)
            ]
            _fill([x[member, ...] for x in out], host, own)
        return out

    at_once = device and jax.vmap(device, tuple(axes))
    return _call.bind(*arrays, host=in_turn, device=at_once, shapes=shapes, **options), [0] * len(shapes)


mlir.register_lowering(_call, _lowering(on_cpu=False), cacheable=False)  # pyright: ignore[reportArgumentType]
mlir.register_lowering(_call, _lowering(on_cpu=True), "cpu", cacheable=False)  # pyright: ignore[reportArgumentType]
batching.primitive_batchers[_call] = _batched


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raise Ctrl-C as itself.

    Where it strikes within a callback, the runtime makes it an error of its own.
    """
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def has_cpu() -> bool:
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def on_host(
    function: Callable[..., PyTree],
    shapes: PyTree,
    *arguments: PyTree,
    elsewhere: Callable[..., PyTree] | None = None,
    in_place: bool = False,
    from_accelerator: bool = False,
) -> PyTree:
    """Give `function` of NumPy arrays, called back from a compiled program, so that it is never compiled.

    It must not use JAX, which could deadlock. `shapes` has the shapes and dtypes of its result, which has no
    derivative. `elsewhere` is the same in JAX. It is traced only for an accelerator or for export, which then
    need no callback. With `from_accelerator`, an accelerator calls back as a CPU does.

    With `in_place` nothing is copied on a CPU. `function` then reads the program's own buffers, which it must
    neither change nor keep, and may fill and return those of its result, which it gets as `out`.
    """
    leaves, structure = jax.tree.flatten(stop_gradient(arguments))
    results, result_structure = jax.tree.flatten(shapes)

    def host(*arrays: np.ndarray, out: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
        buffers = {"out": jax.tree.unflatten(result_structure, out)} if out and in_place else {}
        with np.errstate(all="ignore"), SINGLE_BLAS.held():
            found = jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays), **buffers))
            return [np.asarray(x, like.dtype) for x, like in zip(found, results, strict=True)]

    def device(*arrays: Array) -> list[Array]:
        assert elsewhere is not None
        found = jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, arrays)))
        return [jnp.asarray(x, like.dtype) for x, like in zip(found, results, strict=True)]

    avals = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in results)  # pyright: ignore[reportAttributeAccessIssue]
    options = {"in_place": in_place, "from_accelerator": from_accelerator}
    found = _call.bind(*leaves, host=host, device=elsewhere and device, shapes=avals, **options)
    return jax.tree.unflatten(result_structure, found)


def notify(function: Callable[..., None], *arguments: Array) -> None:
    """Call a function on the host for its effect alone."""
    if has_cpu():
        jax.debug.callback(function, *arguments)
    else:
        on_host(function, None, *arguments)
