"""`SolvePlan`, and how it tells of its choices."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from jax_oft.arrays.arguments import Numbers
from jax_oft.arrays.constants import to_host
from jax_oft.model.boundaries import (
    Dirichlet,
    Neumann,
    sides_of,
)
from jax_oft.model.diagnosis.contrasts import without_gas
from jax_oft.model.grid import Grid, coordinates
from jax_oft.model.media.voxels import points_on
from jax_oft.model.problem import Helmholtz, refinement_of, values_of
from jax_oft.model.sources import Source


@dataclasses.dataclass(frozen=True)
class SolvePlan:
    """What `plan_solve` set up. Pass `problem` and `sources` to `solve`.

    Attributes:
        problem: The `Helmholtz` problem.
        sources: Its sources, as a batch.
        receivers: The positions to record at, or None.
        reference_speed: The speed where m = 1, if one is used.
        notes: What was chosen, in words.
    """

    problem: Helmholtz
    sources: Source
    receivers: np.ndarray | None
    reference_speed: float | None
    # What was chosen or assumed.
    notes: tuple[str, ...] = ()
    # The problem has this many samples along each axis for each of `grid`.
    _refinement: int = 1

    @property
    def grid(self) -> Grid:
        """The grid of the medium. Around walls of metal in 3D the problem's grid is finer."""
        own = self.problem.grid
        count = self._refinement
        origin = np.add(own.origin, np.multiply(own.spacing, count // 2))
        return Grid(np.floor_divide(own.shape, count), np.multiply(own.spacing, count), origin)

    def on_grid(self, values: Numbers) -> np.ndarray:
        """Go from the problem's samples, such as `solution.dense()`, to those of `grid`."""
        kept = [np.s_[self._refinement // 2 :: self._refinement]] * self.problem.grid.ndim
        return np.asarray(values)[..., *kept]

    def __str__(self) -> str:
        problem = self.problem
        speed = self.reference_speed
        sides = sides_of(problem.boundary) or [[problem.boundary]]
        kinds = ", ".join(dict.fromkeys(type(side).__name__ for pair in sides for side in pair))
        waves = np.asarray(without_gas(to_host(values_of(problem))))
        points = points_on(problem.grid, waves, np.asarray(problem.kappa))
        unit = f"m = 1 stands for the speed {speed:.6g} (`reference_speed`)\n" if speed else ""
        single = (
            ". Single precision"
            if problem.kappa.dtype == np.float32 and jax.config.read("jax_enable_x64")
            else ""
        )
        summary = f"{unit}{points:.3g} points per shortest wavelength. Boundary: {kinds}{single}"
        lines = [*self.notes, summary, *_walls(problem)]
        if steps := refinement_of(problem):
            lines.append(f"Its sharp edges are solved by finite elements, {steps} to a cell along each axis")
        return "\n".join(lines)


def _walls(problem: Helmholtz) -> list[str]:
    """Say where they are, since they do not lie on the samples."""
    sides = sides_of(problem.boundary)
    lines = []
    for kind, words in ((Dirichlet, "one spacing"), (Neumann, "half a spacing")):
        places = [
            f"{name} = {round(x[end] / h + sign * kind.gap, 9) * h + 0:.6g}"
            for (name, x), h, pair in zip(
                coordinates(problem.grid).items(), problem.grid.spacing, sides, strict=False
            )
            for end, sign in ((0, -1), (-1, 1))
            if isinstance(pair[end], kind)
        ]
        if places:
            lines.append(f"{kind.__name__} wall, {words} beyond the grid: at {', '.join(places)}")
    return lines
