"""Whether the grid resolves the medium around each source."""

from __future__ import annotations

import warnings

import jax
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.constants import is_traced, to_host
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import on_accelerator
from jax_oft.model.diagnosis.values import (
    on_every_device,
)
from jax_oft.model.grid import Grid, nearest_samples
from jax_oft.model.sources import Source, is_plane_waves
from jax_oft.model.transducers import positions_of
from jax_oft.status import AccuracyWarning
from jax_oft.transform.low_rank import LowRank


def _at_cells(m: Array, cells: np.ndarray) -> np.ndarray:
    """Fetch m at these cells.

    Only these samples of a medium on an accelerator, or on several devices, are copied to the host.
    """
    if not isinstance(m, jax.Array) or (m.is_fully_replicated and not on_accelerator()):
        return np.asarray(m)[(..., *cells.T)]
    return np.asarray(on_every_device(m[(..., *cells.T)]))


def warn_of_buried_sources(grid: Grid, m: Array | LowRank, kappa: Array, source: Source) -> None:
    """Warn of a source inside a region whose decay the grid does not resolve.

    An opaque region is left unresolved, which is wrong for a source inside it.
    """
    m, kappa, source = stop_gradient((m, kappa, source))
    if is_traced(m, kappa, source) or isinstance(m, LowRank) or not m.ndim or is_plane_waves(source):
        return
    positions = positions_of(to_host(source), grid).reshape(-1, grid.ndim)
    cells, on_grid = nearest_samples(grid, positions)
    local = _at_cells(m, cells[on_grid])
    step = np.abs(np.asarray(kappa)).reshape(-1, 1) * max(grid.spacing)
    unresolved = np.abs(local) * step**2 > (2 * np.pi / 3) ** 2
    lossy = np.abs(local) > 1.5 * np.real(local)
    if (unresolved & lossy).any():
        text = "A source lies in a lossy region whose decay the grid does not resolve. Use a finer spacing."
        warnings.warn(text, AccuracyWarning, stacklevel=4)
