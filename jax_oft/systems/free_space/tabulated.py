"""What `FreeSpace` needs of known wavenumbers, sources and receivers, worked out in NumPy.

That saves compiling the Green's function. Each function gives None where a value is traced or the work is
large, and the compiled program then does the same by itself. Results have a leading axis of frequencies.
"""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jax_oft.arrays.constants import is_traced, namespace, to_host
from jax_oft.arrays.dtypes import in_precision
from jax_oft.model.boundaries import background_of
from jax_oft.model.damping import is_wavenumber, real_wave
from jax_oft.model.grid import Grid, diameter_of, slabs_of
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import Emitters, Source
from jax_oft.systems.free_space.radiation import Radiation, radiation_at

# NumPy evaluates this many entries of a table in about a tenth of a second.
_MOST_ENTRIES = 2**21
# A point next to the grid takes a convolution, which costs this many entries for each of its own.
_CONVOLUTION_COST = 4


def _known_waves(problem: Helmholtz) -> tuple[tuple[float, ...], tuple[complex, ...]] | None:
    """Give the real wavenumbers and the background of each, as plain numbers."""
    if is_traced(problem.kappa, problem.boundary) or slabs_of(problem.grid):
        return None
    grid = problem.grid
    kappa = to_host(problem.kappa).ravel()
    # The kernel's quadrature spans the grid's diameter along every axis.
    nodes = math.prod((n + diameter_of(grid) / h) / 2 for n, h in zip(grid.shape, grid.spacing, strict=True))
    entries = max(nodes, 2**grid.ndim * math.prod(grid.shape))
    if kappa.size * entries > _MOST_ENTRIES or not is_wavenumber(kappa).all():
        return None
    kappa, background = real_wave(
        kappa, namespace(kappa).broadcast_to(to_host(background_of(problem.boundary)), kappa.shape)
    )
    return tuple(kappa.tolist()), tuple(background.tolist())


@functools.lru_cache(maxsize=4)
def _radiations(
    grid: Grid, kappa: tuple[float, ...], background: tuple[complex, ...], kind: type
) -> list[Radiation]:
    """Tabulate the Green's function for each frequency.

    `kind` keeps a real background apart from an equal complex one.
    """
    with np.errstate(all="ignore"):
        return [
            radiation_at(grid, *map(namespace().asarray, pair))
            for pair in zip(kappa, background, strict=True)
        ]


def _on_host(problem: Helmholtz) -> list[Radiation] | None:
    if (known := _known_waves(problem)) is None:
        return None
    return _radiations(problem.grid, *known, type(known[1][0]))


def _stacked(parts: Sequence[PyTree], dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda *arrays: in_precision(namespace().stack(arrays), dtype), *parts)


def tabulated_radiation(problem: Helmholtz, dtype: np.dtype) -> Radiation | None:
    radiations = _on_host(problem)
    return None if radiations is None else _stacked(radiations, dtype)


def tabulated_incident(
    problem: Helmholtz, sources: Source, dtype: np.dtype
) -> Complex[Array, "f s *grid"] | None:
    """Give `Radiation.exciting` of each source of a flat batch."""
    radiations = _on_host(problem)
    if radiations is None or is_traced(sources):
        return None
    sources = to_host(sources)
    grid = problem.grid
    near = radiations[0].near(sources.points.vectors)[0]
    fields = sources.waves.amplitudes.size + near.size
    fields += _CONVOLUTION_COST * 2**grid.ndim * int(near.any(-1).sum())
    if len(radiations) * fields * math.prod(grid.shape) > _MOST_ENTRIES:
        return None

    def member(index: int) -> Source:
        return jax.tree.map(lambda x: x[index].astype(np.result_type(x, float)), sources)

    members = [member(index) for index in range(sources.shape[0])]
    with np.errstate(all="ignore"):
        return _stacked([np.stack([one.exciting(g) for g in members]) for one in radiations], dtype)


def tabulated_receivers(
    problem: Helmholtz, points: Float[Array, "p d"], dtype: np.dtype
) -> Complex[Array, "f p *grid"] | None:
    """Give the weights whose sum with w is `Radiation.received`.

    By reciprocity, the fields of point sources.
    """
    if is_traced(points):
        return None
    positions = to_host(points).reshape(-1, 1, problem.grid.ndim)
    volumes = namespace(positions).full(positions.shape[:2], problem.grid.cell_volume)
    sources = Source(Emitters(positions, volumes), Emitters(positions[:, :0], volumes[:, :0]))
    return tabulated_incident(problem, sources, dtype)
