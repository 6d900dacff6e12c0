"""Run a function of one frequency over all frequencies and sources, on one device or on many."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.slabs import Device, DeviceSlabs, freely_sharded
from jax_oft.model.grid import slabs_of
from jax_oft.model.problem import Helmholtz, domain_for, elements_of, state_shape
from jax_oft.model.sources import PerFrequency
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.solver import Solver
from jax_oft.systems.system import Devices, System
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM

T = TypeVar("T")


def as_devices(devices: Sequence[Device] | Mesh | None) -> Devices:
    """Check the user's `devices`, and give them as a tuple."""
    if devices is None:
        return None
    flat = tuple(devices.devices.flat if isinstance(devices, Mesh) else devices)
    if not flat or not all(isinstance(device, jax.Device) for device in flat) or len(set(flat)) < len(flat):
        raise ValueError("devices must be distinct JAX devices, such as jax.devices(), or a Mesh.")
    return flat


def _mesh(devices: tuple[Device, ...], frequencies: int, sources: int) -> Mesh:
    """Give the split that leaves the busiest device least to do. Among equals, frequencies go apart."""
    splits = [(n, len(devices) // n) for n in range(len(devices), 0, -1) if len(devices) % n == 0]
    shape = min(splits, key=lambda s: math.ceil(frequencies / s[0]) * math.ceil(sources / s[1]))
    return Mesh(np.array(devices).reshape(shape), ("frequency", "source"))


def _filled(tree: T, axis: int, multiple: int) -> T:
    """Repeat the last member, so that every device has as many."""

    def fill(x: Array) -> Array:
        count = x.shape[axis]
        return (
            x.take(np.minimum(np.arange(count + -count % multiple), count - 1), axis)
            if count % multiple
            else x
        )

    return jax.tree.map(fill, tree)


def map_solves(
    function: Callable[[System, PyTree, PyTree], T],
    system: System,
    by_solve: PyTree = None,
    by_frequency: PyTree = None,
) -> T:
    """Call `function(system, by_solve, by_frequency)` with each frequency's own part of all three.

    `by_solve` and the results have the leading axes (frequencies, sources), and `by_frequency` the first.
    """
    problem = system.problem
    settings = system.settings
    kappa = problem.kappa.reshape(-1)
    media = {"m": problem.m, "density": problem.density}
    swept = {name: x for name, x in media.items() if x is not None and len(x.shape) > problem.grid.ndim}
    swept["kappa"] = kappa
    if any(x.ndim for x in jax.tree.leaves(problem.boundary)):
        swept["boundary"] = jax.tree.map(lambda x: jnp.broadcast_to(x, kappa.shape), problem.boundary)

    materials = elements_of(problem).regions.materials if problem.laplacian == "elements" else ()
    if any(x.ndim > problem.grid.ndim for x in jax.tree.leaves(materials)):
        swept["_elements.regions.materials"] = jax.tree.map(
            lambda x: jnp.broadcast_to(x, kappa.shape + x.shape[-problem.grid.ndim :]), materials
        )

    def replaced(problem: Helmholtz, values: dict[str, Array]) -> Helmholtz:
        return eqx.tree_at(
            lambda p: [operator.attrgetter(name)(p) for name in values], problem, list(values.values())
        )

    def at_one_frequency(shared: Helmholtz, common_g: PyTree, member: PyTree) -> T:
        (values, tables, of_frequency), (own_g, source_tables, of_solves) = member
        g = own_g if common_g is None else common_g
        own = dataclasses.replace(
            system, problem=replaced(shared, values), g=g, tables=tables, source_tables=source_tables
        ).simplified()
        return own.by_operator(function)(own, of_solves, of_frequency)

    def on_one_device(shared: Helmholtz, common_g: PyTree, *members: PyTree) -> T:
        return map_chunks(
            functools.partial(at_one_frequency, shared, common_g), members, settings.frequency_chunk
        )

    shared = replaced(problem, dict.fromkeys(swept, kappa[0]))
    common_g, own_g = (None, system.g.g) if isinstance(system.g, PerFrequency) else (system.g, None)
    by_frequency = swept, system.tables, by_frequency
    by_solve = own_g, system.source_tables, by_solve
    if settings.devices is None:
        return on_one_device(shared, common_g, by_frequency, by_solve)
    mesh = _mesh(settings.devices, len(kappa), settings.sources)
    rows, columns = mesh.devices.shape
    both = PartitionSpec("frequency", "source")
    specs = PartitionSpec(), PartitionSpec("source"), PartitionSpec("frequency"), both
    results = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=both, check_vma=False)(
        shared,
        _filled(common_g, 0, columns),
        _filled(by_frequency, 0, rows),
        _filled(_filled(by_solve, 0, rows), 1, columns),
    )
    return jax.tree.map(lambda x: x[: len(kappa), : settings.sources], results)


def gathered(tree: T, devices: Devices) -> T:
    """Gather the results of `map_solves` on every device, so that every process can read them."""
    if devices is None:
        return tree
    frequencies, sources = jax.tree.leaves(tree)[0].shape[:2]
    everywhere = NamedSharding(_mesh(devices, frequencies, sources), PartitionSpec())
    return jax.lax.with_sharding_constraint(tree, everywhere)


def slabs_for(
    split: str,
    devices: Devices,
    problem: Helmholtz,
    g: PyTree,
    solver: Solver,
    compression: CrossDEIM | None,
) -> DeviceSlabs | None:
    """Give the slabs, or None unless the grid is split. It refuses what cannot be."""
    if split not in ("sources", "grid"):
        raise ValueError(f'split must be "sources" or "grid", not {split!r}.')
    if split == "sources":
        return None
    if devices is None:
        raise ValueError('split="grid" needs devices, such as devices=jax.devices().')
    refusals = {
        "a 2D or 3D grid": problem.grid.ndim not in (2, 3),
        "method=Resolvent(...)": not isinstance(solver, Resolvent),
        "a dense m, and no compression": compression is not None or isinstance(problem.m, LowRank),
        'laplacian="spectral" or "fd2", and no obstacle': problem.laplacian in ("compact", "elements"),
        "Absorbing layers or FreeSpace in place of PML": domain_for(problem).has_pml,
    }
    for need, refused in refusals.items():
        if refused:
            raise ValueError(f'split="grid" needs {need}. Otherwise use split="sources".')
    inputs = jax.tree.map(lambda x: freely_sharded(x) if isinstance(x, jax.Array) else x, (problem, g))
    return DeviceSlabs.of(devices, inputs)


def stored_shape(problem: Helmholtz) -> tuple[int, ...]:
    """Give the shape of a dense state.

    A program's results must split evenly, so one in slabs has spare rows at its end.
    """
    rows, *others = state_shape(problem)
    slabs = slabs_of(problem.grid)
    return (rows if slabs is None else rows + -rows % slabs.count, *others)


def without_spare_rows(state: PyTree, problem: Helmholtz) -> PyTree:
    """Remove the rows that fill up the last slab.

    The state has the axes (frequencies, sources) in front.
    """
    return state if slabs_of(problem.grid) is None else state[:, :, : domain_for(problem).shape[0]]


def in_slabs(fields: Array, slabs: DeviceSlabs, ndim: int) -> Array:
    """Give split along the first axis of the grid that the devices divide. JAX has no uneven results."""
    even = [a for a in range(fields.ndim - ndim, fields.ndim) if fields.shape[a] % slabs.count == 0]
    return slabs.placed(fields, even[0] if even else None)
