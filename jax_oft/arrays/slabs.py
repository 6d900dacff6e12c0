"""One array in slabs along its first axis, a slab to each device.

The compiler shares out sums and elementwise work by itself. What needs whole lines of an axis, such as a
transform, is local on every axis but the first. For that one the devices exchange blocks, so that each has a
slab along the second axis instead. No device ever holds the whole array.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import is_traced, namespace

# JAX gives its class of devices no public type.
Device = Any
# A linear map of every line of the given axis, which may change their length.
LineMap = Callable[[Array, int], Array]


@dataclasses.dataclass(frozen=True)
class DeviceSlabs:
    """The split of arrays along their first axis, with a slab on each device."""

    # All its axes together count the slabs.
    mesh: Mesh | AbstractMesh

    @classmethod
    def of(cls, devices: tuple[Device, ...], inputs: PyTree) -> "DeviceSlabs":
        """Make the slabs for these devices.

        A program can have only one mesh, so that of a sharded input is taken over.
        """
        for x in jax.tree.leaves(inputs):
            if isinstance(x, jax.Array) and (mesh := jax.typeof(x).sharding.mesh).size == len(devices) > 1:
                return cls(mesh if is_traced(x) else getattr(x.sharding, "mesh", mesh))
        return cls(Mesh(np.array(devices), ("slab",)))

    @property
    def count(self) -> int:
        return self.mesh.size

    def spec(self, axis: int | None) -> PartitionSpec:
        return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, self.mesh.axis_names)

    def placed(self, x: Array, axis: int | None) -> Array:
        """Split along that axis, or with None whole on every device."""
        return lax.with_sharding_constraint(x, NamedSharding(self.mesh, self.spec(axis)))

    def filled(self, x: Array, axis: int) -> Array:
        """Pad with zeros at the end of the axis, so that all devices have as much."""
        spare = -x.shape[axis] % self.count
        return jnp.pad(x, [(0, spare if a == axis else 0) for a in range(x.ndim)]) if spare else x

    def on_each(
        self, function: Callable[..., Array], axes: Sequence[int | None], out_axis: int | None
    ) -> Callable[..., Array]:
        """Make `function` of each device's own part. `axes` says along which axis each argument is split."""
        specs = tuple(map(self.spec, axes))
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=self.spec(out_axis), check_vma=False
        )

    def number(self) -> Array:
        """Within `on_each`, give the number of this slab."""
        return lax.axis_index(self.mesh.axis_names)

    def total(self, x: Array) -> Array:
        """Within `on_each`, sum over the devices."""
        return lax.psum(x, self.mesh.axis_names)

    def _exchanged(self, x: Array, *, whole: int, length: int) -> Array:
        """Within `on_each`, make axis 0 or 1 whole, with that length, and split the other."""
        blocks = lax.all_to_all(self.filled(x, 1 - whole), self.mesh.axis_names, 1 - whole, whole, tiled=True)
        return lax.slice_in_dim(blocks, 0, length, axis=whole)

    def mapped(self, forward: LineMap, x: Array, axes: Sequence[int]) -> Array:
        """Apply `forward` along each of these axes."""
        rows = jax.eval_shape(lambda x: forward(x, 0), x).shape[0] if 0 in axes else len(x)

        def local(slab: Array) -> Array:
            slab = functools.reduce(forward, [a for a in axes if a], slab)
            if 0 not in axes:
                return slab
            lines = forward(self._exchanged(slab, whole=0, length=len(x)), 0)
            return self._exchanged(lines, whole=1, length=slab.shape[1])

        return self.placed(self.on_each(local, [0], 0)(self.filled(x, 0))[:rows], 0)

    def filtered(self, forward: LineMap, multiplier: Array, inverse: LineMap, x: Array) -> Array:
        """Give `inverse(multiplier·forward(x))` with two exchanges. The multiplier is split on axis 1."""
        rows = jax.eval_shape(lambda x: inverse(x, 0), multiplier).shape[0]

        def local(slab: Array, multiplier_part: Array) -> Array:
            slab = functools.reduce(forward, range(x.ndim - 1, 0, -1), slab)
            lines = forward(self._exchanged(slab, whole=0, length=len(x)), 0) * multiplier_part
            slab = self._exchanged(inverse(lines, 0), whole=1, length=multiplier.shape[1])
            return functools.reduce(inverse, range(1, x.ndim), slab)

        return self.placed(
            self.on_each(local, [0, 1], 0)(self.filled(x, 0), self.filled(multiplier, 1))[:rows], 0
        )


def freely_sharded(x: Array) -> Array:
    """Leave an array's sharding to the compiler if it was explicit, as that of `jax.make_mesh` is.

    The shards stay the same.
    """
    mesh = jax.typeof(x).sharding.mesh
    if AxisType.Explicit not in mesh.axis_types:
        return x
    if (
        not is_traced(x)
        and isinstance(x.sharding, NamedSharding)
        and isinstance(own := x.sharding.mesh, Mesh)
    ):
        with jax.ensure_compile_time_eval():
            return jax.device_put(x, NamedSharding(Mesh(own.devices, own.axis_names), x.sharding.spec))
    with jax.sharding.use_abstract_mesh(mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))):
        return jax.sharding.reshard(x, PartitionSpec())


def on_lines(
    slabs: DeviceSlabs | None, function: LineMap, x: Array, axes: Sequence[int] | None = None
) -> Array:
    """Apply `function` along each of these axes, by default all, whether or not the array is in slabs."""
    axes = range(x.ndim) if axes is None else axes
    return functools.reduce(function, axes, x) if slabs is None else slabs.mapped(function, x, axes)


def resized(
    slabs: DeviceSlabs | None, x: Array, widths: Sequence[tuple[int, int]], mode: str = "constant"
) -> Array:
    """Give the last axes padded by these widths, or cut by them where they are negative."""
    leading = x.ndim - len(widths)

    def change(x: Array, widths: Sequence[tuple[int, int]]) -> Array:
        if min(map(min, widths)) >= 0:
            return namespace(x).pad(x, widths, mode)
        return x[tuple(slice(-low, n + high) for n, (low, high) in zip(x.shape, widths, strict=True))]

    if slabs is None:
        return change(x, [(0, 0)] * leading + list(widths))
    if leading:
        return jax.vmap(lambda x: resized(slabs, x, widths, mode))(x)

    def on_axis(x: Array, axis: int) -> Array:
        return change(x, [width if a == axis else (0, 0) for a, width in enumerate(widths)])

    return slabs.mapped(on_axis, x, [a for a, width in enumerate(widths) if any(width)])
