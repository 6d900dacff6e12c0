"""`discretise`: the one place that knows which kind of system a problem is."""

import math

from jaxtyping import ArrayLike

from jax_oft.arrays.arguments import as_count, as_inexact
from jax_oft.arrays.batching import even_chunk
from jax_oft.arrays.device import CACHED_SAMPLES, solves_at_once
from jax_oft.arrays.slabs import DeviceSlabs, freely_sharded
from jax_oft.linalg.progress import Progress
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.problem import Helmholtz, state_shape, working_dtype
from jax_oft.model.sources import PerFrequency, Source, has_plane_waves
from jax_oft.systems.bounded.system import BoundedSystem
from jax_oft.systems.elements.free_space import FreeElementSystem
from jax_oft.systems.elements.layered import LayeredElementSystem
from jax_oft.systems.elements.system import ElementSystem
from jax_oft.systems.frame import local_problem, local_source
from jax_oft.systems.free_space.system import FreeSpaceSystem
from jax_oft.systems.layered.system import LayeredSystem
from jax_oft.systems.system import Devices, Settings, Sources, System
from jax_oft.transform.low_rank import LowRank


def _kind(problem: Helmholtz, g: Sources | None) -> type[System]:
    has_elements = problem.laplacian == "elements"
    if isinstance(problem.boundary, FreeSpace):
        return FreeElementSystem if has_elements else FreeSpaceSystem
    if has_plane_waves(g):
        return LayeredElementSystem if has_elements else LayeredSystem
    return ElementSystem if has_elements else BoundedSystem


def _checked(
    problem: Helmholtz, g: ArrayLike | LowRank | Source | PerFrequency
) -> tuple[Sources, tuple[int, ...]]:
    """Check the sources, and give them with the shape of their batch.

    A `PerFrequency` loses its wrapper, and the batch its axis of frequencies.
    """
    grid = problem.grid
    if isinstance(g, PerFrequency):
        g, batch = _checked(problem, g.g)
        if not batch or batch[:1] != problem.kappa.shape:
            raise ValueError(
                f"PerFrequency needs a vector kappa, and a first axis of its length. kappa has the shape "
                f"{problem.kappa.shape}, and the batch of sources {batch}."
            )
        return g, batch[1:]
    if isinstance(g, Source):
        if (ndim := g.points.vectors.shape[-1]) != grid.ndim:
            raise ValueError(
                f"g has positions or directions with {ndim} coordinates, but the grid is {grid.ndim}D."
            )
        return g, g.shape
    g = g if isinstance(g, LowRank) else freely_sharded(as_inexact(g, "g"))
    if g.shape[-grid.ndim :] != grid.shape or 0 in g.shape:
        raise ValueError(f"g must have the grid's shape {grid.shape}, after any batch axes, not {g.shape}.")
    return g, g.shape[: -grid.ndim]


def discretise(
    problem: Helmholtz,
    g: ArrayLike | LowRank | Source | PerFrequency | None = None,
    *,
    chunk: int | None = None,
    throw: bool = True,
    progress: Progress | None = None,
    devices: Devices = None,
    slabs: DeviceSlabs | None = None,
) -> System:
    """Turn a problem and its sources into a `System`, with the options of `solve`. Nothing is compiled."""
    if not isinstance(progress, Progress | None):
        raise TypeError(f"progress must be Progress(...) or None, not {progress!r:.60}.")
    sources = None
    batch = ()
    if g is not None:
        sources, batch = _checked(problem, g)
        sources = local_source(problem, sources)
    problem = local_problem(problem, slabs)
    kind = _kind(problem, sources)
    dtype = working_dtype(problem, sources)
    count = math.prod(batch)

    given_chunk = None if chunk is None else as_count(chunk, "chunk")
    samples = math.prod(state_shape(problem))
    usual = solves_at_once(
        samples, cpu_samples=CACHED_SAMPLES, bytes_per_sample=kind.most_fields * dtype.itemsize
    )
    frequency_chunk = min(kind.frequencies_at_once(problem, dtype, count), problem.kappa.size)
    settings = Settings(
        dtype=dtype,
        batch=problem.kappa.shape + batch,
        frequencies=problem.kappa.size,
        sources=count,
        chunk=1 if slabs else even_chunk(count, given_chunk or usual),
        frequency_chunk=1 if slabs or given_chunk else frequency_chunk,
        given_chunk=given_chunk,
        throw=throw,
        progress=progress,
        devices=None if slabs else devices,
        slabs=slabs,
    )
    return kind(problem, PerFrequency(sources) if isinstance(g, PerFrequency) else sources, settings)


def require_memory(problem: Helmholtz, solves: int, itemsize: int) -> None:
    """Refuse so many dense solves of the problem, if they cannot fit."""
    discretise(problem).require_memory(solves, itemsize)
