"""Ports: where a guide's mode is sent in, or is measured."""

from __future__ import annotations

import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arguments import Numbers, all_positive, as_count
from jax_oft.arrays.constants import is_traced, to_device, to_host
from jax_oft.model.sources import CrossSection, Feed, Source, common_batch, emitters_at, no_emitters


def _section(row: np.ndarray) -> CrossSection:
    x, y, along_x, along_y, width, mode = row.tolist()
    axis = int(abs(along_y) > abs(along_x))
    if not abs(row[3 - axis]) < 1e-6 * abs(row[2 + axis]):
        raise ValueError(f"A port's direction must be along an axis, such as (1, 0), not {along_x, along_y}.")
    return CrossSection((x, y), axis, int(np.sign(row[2 + axis])), width, int(mode))


class Port(Source):
    """A cross-section of a guide in 2D, which sends or receives one of the guide's modes.

    As a source it sends unit power one way. `solution.at(port)` is the mode's amplitude, whose squared size
    is its power. The guide must be straight for 6 samples on each side of the port, or with "fd2" for 2.
    Leading axes of the arguments are a batch, as for `PointSource`.

    Args:
        center: The middle of the cross-section. Phases are those at this point.
        direction: The way that the mode goes, which is along an axis.
        width: The length of the cross-section. It must hold the mode with its tails.
        mode: Which mode. Mode 0 has the highest effective index.

    Examples:
        >>> Port([[0.0, 0.0], [2.0, 2.0]], direction=[[1, 0], [0, -1]], width=1.5).shape
        (2,)
    """

    def __init__(self, center: Numbers, direction: Numbers, width: Numbers, mode: Numbers = 0) -> None:
        if is_traced(center, direction, width, mode):
            raise TypeError("A port fixes the compiled program, so it takes plain numbers, not traced ones.")
        center = np.asarray(center, float)
        direction = np.asarray(direction, float)
        if center.shape[-1:] != (2,) or direction.shape[-1:] != (2,):
            raise ValueError("Ports are for 2D: center and direction must have 2 coordinates each.")
        for number in np.ravel(mode).tolist():
            as_count(number, "mode", least=0)
        width = all_positive(np.asarray(width, float), "width")
        columns = center, direction, width[..., None], np.asarray(mode)[..., None]
        batch = common_batch(*[x.shape[:-1] for x in columns])
        rows = np.concatenate([np.broadcast_to(x, (*batch, x.shape[-1])) for x in columns], -1)
        feeds = []
        for row in np.unique(rows.reshape(-1, 6), axis=0):
            caps = to_host(emitters_at(row[:2], (rows == row).all(-1), "positions")[0])
            feeds.append(Feed(to_device(caps), _section(row)))
        self.points = self.waves = no_emitters(batch, 2, feeds[0].caps.vectors.dtype)
        self._groups = tuple(feeds)

    def __call__(self, solution: PyTree) -> Array:
        """Serve as an experiment's receivers: give `solution.at(self)`, with one last axis for the ports."""
        return solution.at(self).reshape(*solution.status.shape, -1)
