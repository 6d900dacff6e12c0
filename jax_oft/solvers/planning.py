"""From a medium in the user's own quantity and units to a problem that is ready to solve."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jax_oft.arrays.arguments import Numbers, all_positive
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.solvers.footprint import require_memory
from jax_oft.space.boundaries import Boundary, FreeSpace
from jax_oft.space.boundary_names import boundary_named
from jax_oft.space.grid import Grid, coordinates
from jax_oft.space.interpolation import within
from jax_oft.space.media import LIGHT_SPEED, as_polarisation, medium_from
from jax_oft.space.sources import PlaneWave, PointSource, Source


@dataclasses.dataclass(frozen=True)
class SolvePlan:
    """Pass `problem` and `sources` to `solve`. `reference_speed` is the speed where m = 1, if one is used."""

    problem: Helmholtz
    sources: Source
    receivers: np.ndarray | None
    reference_speed: float | None

    def __str__(self) -> str:
        problem, speed = self.problem, self.reference_speed
        sides = [[problem.boundary]] if isinstance(problem.boundary, FreeSpace) else problem.boundary
        kinds = ", ".join(dict.fromkeys(type(side).__name__ for pair in sides for side in pair))
        wavenumber = np.max(problem.kappa) * np.sqrt(np.abs(np.asarray(problem.m)).max() or 1)
        points = 2 * np.pi / wavenumber / max(problem.grid.spacing)
        unit = f"m = 1 stands for the speed {speed:.6g} (--reference-speed)\n" if speed else ""
        return f"{unit}{points:.3g} points per shortest wavelength. Boundary: {kinds}"


def _wavenumbers(
    kappa: Numbers | None, wavelength: Numbers | None, frequency: Numbers | None, speed: float
) -> np.ndarray:
    waves = {"--kappa": kappa, "--wavelength": wavelength, "--frequency": frequency}
    given = [(name, value) for name, value in waves.items() if value is not None and np.size(value)]
    if len(given) != 1:
        raise ValueError("Give exactly one of --kappa, --wavelength and --frequency.")
    name, value = given[0]
    value = np.atleast_1d(np.asarray(all_positive(value, name), float))
    return {"--kappa": value, "--wavelength": 2 * np.pi / value, "--frequency": 2 * np.pi * value / speed}[
        name
    ]


def _check_inside(problem: Helmholtz, positions: Numbers | None, name: str) -> None:
    if positions is None or isinstance(problem.boundary, FreeSpace):
        return
    positions = np.atleast_2d(np.asarray(positions, float))
    if positions.shape[-1] != problem.grid.ndim:
        raise ValueError(f"{name} needs {problem.grid.ndim} coordinates, not {positions.shape[-1]}.")
    if not (inside := np.asarray(within(domain_for(problem), positions))).all():
        span = ", ".join(
            f"{axis} from {x[0]:g} to {x[-1]:g}" for axis, x in coordinates(problem.grid).items()
        )
        raise ValueError(
            f"{name}: {positions[~inside][0].tolist()} lies outside the grid, which has {span}. "
            "Move it, set --origin, or use --boundary free."
        )


def plan_solve(
    values: Numbers,
    quantity: str,
    spacing: float | Sequence[float],
    *,
    kappa: Numbers | None = None,
    wavelength: Numbers | None = None,
    frequency: Numbers | None = None,
    sources: Numbers | None = None,
    plane_waves: Numbers | None = None,
    receivers: Numbers | None = None,
    boundary: str | Boundary = "auto",
    origin: float | Sequence[float] = 0.0,
    reference_speed: float | None = None,
    density: Numbers | None = None,
    polarisation: str = "tm",
) -> SolvePlan:
    """Set up what `jax-oft solve` does, whose options these are. Call it outside jit.

    `values` are samples of the `quantity`: "m", "index" or "speed". Give one of `kappa`, `wavelength` and
    `frequency`, and either the positions of `sources` or the directions of `plane_waves`.

    >>> plan = plan_solve(np.full((40, 30), 1500.0), "speed", 25.0, frequency=10.0, sources=[[300.0, 50.0]])
    >>> print(plan)
    m = 1 stands for the speed 1500 (--reference-speed)
    6 points per shortest wavelength. Boundary: FreeSpace
    """
    values = np.asarray(values)
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"The medium has {values.ndim} axes, and must have 1 to 3.")
    m, speed = medium_from(values, quantity, all_positive(reference_speed, "--reference-speed"))
    kappas = _wavenumbers(kappa, wavelength, frequency, speed or LIGHT_SPEED)
    grid = Grid(m.shape, spacing, origin)
    if (sources is None) == (plane_waves is None):
        raise ValueError("Give --source or --plane-wave, once or more, but not both.")
    g = (
        PlaneWave(np.atleast_2d(np.asarray(plane_waves)))
        if sources is None
        else PointSource(np.atleast_2d(sources))
    )
    if isinstance(boundary, str):
        boundary = boundary_named(boundary, grid, m, kappas.min(), prefer_free=sources is None)
    if as_polarisation(polarisation) == "te":
        if density is not None or quantity == "speed":
            raise ValueError(
                "--polarisation te takes m as the density. It needs m or an index, and no --density."
            )
        density = m
    problem = Helmholtz(grid, m, kappas, boundary, density=density)
    _check_inside(problem, sources, "--source")
    _check_inside(problem, receivers, "--receivers")
    require_memory(problem, 2 * g.shape[0] * len(kappas), 16)
    speed = (speed or LIGHT_SPEED) if quantity == "speed" or frequency is not None else None
    return SolvePlan(problem, g, None if receivers is None else np.asarray(receivers), speed)
