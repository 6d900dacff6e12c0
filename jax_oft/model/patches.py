"""Many points, each read from or added to the samples around it, at a cost that follows their count."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.device import rows_at_once
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import along
from jax_oft.arrays.slabs import DeviceSlabs, on_lines
from jax_oft.model.domain import Domain
from jax_oft.model.sinc import HALF_WIDTH, windowed_sinc

_WIDTH = 2 * HALF_WIDTH
# On a CPU, the patches of one step of the loop have about this many entries, which stay in cache.
_STEP_ENTRIES = 2**17


class Windows(NamedTuple):
    """A box of samples for each source of a batch, outside which it is 0. Work within them costs little."""

    corners: Int[Array, "sources d"]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, domain: Domain, points: Float[Array, "sources d"]) -> "Windows":
        """Place a window around each point.

        It holds the samples that the point is spread onto, and their neighbours.
        """
        shape = []
        corners = []
        for a, (axis, margin) in enumerate(zip(domain.axes, _margins(domain), strict=True)):
            # One more on each side allows for a floor that is rounded the other way.
            shape.append(axis.total if margin and axis.is_periodic else min(_WIDTH + 4, axis.total))
            cells = jnp.floor(axis.cells_to(points[:, a])).astype(np.int32)
            corners.append(jnp.clip(cells + (axis.padding[0] - HALF_WIDTH - 1), 0, axis.total - shape[a]))
        return cls(lax.optimization_barrier(jnp.stack(corners, -1)), tuple(shape))

    def cut(self, x: Array) -> Array:
        """Cut the windows from one field, or from each source's own."""
        axes = tuple(range(len(self.shape)))
        numbers = lax.GatherDimensionNumbers(axes, (), axes)
        cut = functools.partial(
            lax.gather, dimension_numbers=numbers, slice_sizes=self.shape, mode="promise_in_bounds"
        )
        return jax.vmap(cut, (0 if x.ndim > len(axes) else None, 0))(x, self.corners)

    def added(self, fields: Array, values: Array) -> Array:
        axes = tuple(range(len(self.shape)))
        numbers = lax.ScatterDimensionNumbers(axes, (), axes)
        add = functools.partial(lax.scatter_add, dimension_numbers=numbers, mode="promise_in_bounds")
        return jax.vmap(add)(fields, self.corners, values)


def _margins(domain: Domain) -> list[int]:
    """Tell how far a patch can reach beyond each axis. Thick layers leave it no way out."""
    return [0 if min(axis.padding) > HALF_WIDTH else HALF_WIDTH + 1 for axis in domain.axes]


def _extended(domain: Domain, field: Array) -> Array:
    """Give the field with its margins, in which it repeats or is reflected."""
    margins = _margins(domain)

    def extend(x: Array, a: int) -> Array:
        axis = domain.axes[a]
        index, sign = axis.basis.fold(namespace().arange(-margins[a], axis.total + margins[a]))
        return jnp.take(x, index, a, mode="clip") * along(sign, a, x.ndim).astype(real_dtype(x.dtype))

    return on_lines(domain.slabs, extend, field, [a for a, margin in enumerate(margins) if margin])


def _cells(domain: Domain, points: Array) -> Array:
    """Count the cells from the first sample of the extended field."""
    columns = []
    for a, (axis, margin) in enumerate(zip(domain.axes, _margins(domain), strict=True)):
        cells = axis.cells_to(points[:, a])
        columns.append((cells % axis.size if axis.wraps else cells) + (axis.padding[0] + margin))
    return jnp.stack(columns, -1)


def point_sets_at_once(domain: Domain, count: int) -> int:
    """Count the sets of so many points whose patches should be in work together."""
    return 1 if domain.slabs else rows_at_once(count * _WIDTH ** len(domain.axes))


def _in_steps(x: Array, ndim: int) -> Array:
    """Split the points into rows for a loop, filled up with zeros.

    There are two steps at least. With one, the compiler could round a floor two ways.
    """
    steps = max(math.ceil(len(x) / rows_at_once(_WIDTH**ndim, cpu_entries=_STEP_ENTRIES)), 2)
    return jnp.pad(x, [(0, -len(x) % steps)] + [(0, 0)] * (x.ndim - 1)).reshape(steps, -1, *x.shape[1:])


def _patches(cells: Array, own: Array, slabs: DeviceSlabs | None) -> tuple[Array, list[Array]]:
    """Give each patch's first sample in this device's own array, and its weights along each axis.

    A patch that would reach out of a slab is moved into it, and has no weight beyond its point's reach.
    """
    corners = []
    weights = []
    for a, size in enumerate(own.shape):
        first = slabs.number() * size if slabs is not None and a == 0 else 0
        width = min(size, _WIDTH)
        corner = jnp.clip(jnp.floor(cells[:, a]).astype(np.int32) - (HALF_WIDTH - 1) - first, 0, size - width)
        distances = cells[:, a, None] - ((corner + first)[:, None] + np.arange(width)).astype(cells.dtype)
        corners.append(corner.astype(np.int32))
        weights.append(
            windowed_sinc(jnp.clip(distances, -HALF_WIDTH, HALF_WIDTH)).astype(real_dtype(own.dtype))
        )
    return jnp.stack(corners, -1), weights


def read_patches(domain: Domain, field: Complex[Array, "*shape"], points: Float[Array, "p d"]) -> Array:
    """Interpolate a field at many points."""
    ndim = field.ndim
    slabs = domain.slabs
    numbers = lax.GatherDimensionNumbers(tuple(range(1, ndim + 1)), (), tuple(range(ndim)))

    def read(own: Array, cells: Array) -> Array:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def step(cells: Array) -> Array:
            corners, weights = _patches(cells, own, slabs)
            values = lax.gather(own, corners, numbers, [x.shape[1] for x in weights], mode="clip")
            for a, x in enumerate(weights):
                values = jnp.sum(values * x.reshape(*x.shape, *[1] * (ndim - 1 - a)), 1)
            return values

        values = lax.map(step, cells).ravel()
        return values if slabs is None else slabs.total(values)

    field = _extended(domain, field)
    cells = _in_steps(_cells(domain, points), ndim)
    values = (
        read(field, cells)
        if slabs is None
        else slabs.on_each(read, [0, None], None)(slabs.filled(field, 0), cells)
    )
    return values[: len(points)]


def add_patches(domain: Domain, points: Float[Array, "p d"], values: Complex[Array, " p"]) -> Array:
    """Apply the transpose of `read_patches`."""
    ndim = len(domain.axes)
    slabs = domain.slabs
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, ndim + 1)), (), tuple(range(ndim)))
    rows, *others = (n + 2 * margin for n, margin in zip(domain.shape, _margins(domain), strict=True))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(own: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
        cells, patches = part
        corners, weights = _patches(cells, own, slabs)
        for a, x in enumerate(weights):
            patches = patches[..., None] * x.reshape(len(cells), *[1] * a, -1)
        return lax.scatter_add(own, corners, patches, numbers, mode="clip"), None

    def spread(cells: Array, values: Array) -> Array:
        zeros = jnp.zeros((rows if slabs is None else math.ceil(rows / slabs.count), *others), values.dtype)
        return lax.scan(step, zeros, (cells, values))[0]

    parts = _in_steps(_cells(domain, points), ndim), _in_steps(values, ndim)
    wide = spread(*parts) if slabs is None else slabs.on_each(spread, [None, None], 0)(*parts)[:rows]
    fold = jax.linear_transpose(
        functools.partial(_extended, domain), jax.ShapeDtypeStruct(domain.shape, wide.dtype)
    )
    return fold(wide)[0]
