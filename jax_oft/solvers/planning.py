"""From a medium in the user's own quantity and units to a problem that is ready to solve."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jax_oft.arrays.arguments import Numbers, all_positive, spelled_shape
from jax_oft.arrays.constants import to_host
from jax_oft.model.boundaries import (
    Boundary,
)
from jax_oft.model.grid import Grid, coordinates
from jax_oft.model.media import hounsfield
from jax_oft.model.media.mixing import Medium
from jax_oft.model.media.quantities import LIGHT_SPEED, as_polarisation, medium_from
from jax_oft.model.media.units import AttenuationUnit
from jax_oft.model.media.voxels import covering, surrounded
from jax_oft.model.problem import Helmholtz, working_dtype
from jax_oft.model.sources import PlaneWave, PointSource, Source, each_part, is_plane_waves, surfaces_of
from jax_oft.model.transducers import positions_of
from jax_oft.solvers.plan_choices import Cells, boundary_for, choose_problem, samples_for_cells
from jax_oft.solvers.solve_plan import SolvePlan
from jax_oft.systems.discretise import discretise, require_memory

# Points per wavelength in the water of a CT.
_SCAN_POINTS = 6.0


def _wavenumbers(
    kappa: Numbers | None, wavelength: Numbers | None, frequency: Numbers | None, speed: float
) -> np.ndarray:
    waves = {"`kappa`": kappa, "`wavelength`": wavelength, "`frequency`": frequency}
    given = [(name, value) for name, value in waves.items() if value is not None and np.size(value)]
    if len(given) != 1:
        raise ValueError("Give exactly one of `kappa`, `wavelength` and `frequency`.")
    name, value = given[0]
    value = np.atleast_1d(np.asarray(all_positive(value, name), float))
    kappas = {"`kappa`": value, "`wavelength`": 2 * np.pi / value, "`frequency`": 2 * np.pi * value / speed}
    return kappas[name]


def _check_inside(problem: Helmholtz, positions: Numbers | None, name: str) -> None:
    if positions is None:
        return
    positions = np.atleast_2d(np.asarray(positions, float))
    if not (inside := np.asarray(discretise(problem).contains(positions))).all():
        span = ", ".join(
            f"{axis} from {x[0]:g} to {x[-1]:g}" for axis, x in coordinates(problem.grid).items()
        )
        raise ValueError(
            f"{name}: {positions[~inside][0].tolist()} lies outside the grid, which has {span}. "
            "Move it, set `origin`, or use `boundary='free'`."
        )


def _with_loss(
    m: np.ndarray,
    kappas: np.ndarray,
    frequency: Numbers | None,
    attenuation: Numbers,
    unit: str,
    power: Numbers | None,
) -> np.ndarray:
    """Give the lossy m, with a leading axis of frequencies, if there are several."""
    if frequency is None:
        raise ValueError(
            "An attenuation needs `frequency`, and lengths in metres. Otherwise give a complex medium."
        )
    nepers = AttenuationUnit.named(unit)
    loss = np.asarray(attenuation)
    if loss.shape not in ((), m.shape):
        raise ValueError(
            f"`attenuation` must be a number or have the medium's shape {m.shape}, not {loss.shape}."
        )
    if np.iscomplexobj(loss) or not (np.isfinite(loss) & (loss >= 0)).all():
        raise ValueError("`attenuation` must be real, finite and not negative.")
    if power is not None and (np.shape(power) not in ((), m.shape) or nepers.power != 1):
        raise ValueError(
            "attenuation_power is a number or has the medium's shape, and needs a unit like dB/cm/MHz."
        )
    index = np.sqrt(m + 0j)
    lossy = []
    for hertz, kappa in zip(np.ravel(frequency), kappas, strict=True):
        wavelength = np.nan if nepers.metres else 2 * np.pi / (kappa * np.real(index))
        lossy.append((index + 1j * loss * nepers.at(hertz, wavelength, power) / kappa) ** 2)
    return lossy[0] if len(lossy) == 1 else np.stack(lossy)


def _checked_density(density: Numbers, grid: Grid) -> np.ndarray:
    values = np.asarray(density)
    if values.shape not in ((), grid.shape) or not (np.isfinite(values) & (np.real(values) > 0)).all():
        raise ValueError(
            f"The density must be positive and finite, and have the medium's shape {grid.shape}."
        )
    return np.broadcast_to(values, grid.shape)


def _source(sources: Numbers | Source | None, plane_waves: Numbers | None) -> Source:
    """Give the sources with one batch axis."""
    if (sources is None) == (plane_waves is None):
        raise ValueError("Give `sources` or `plane_waves`, or else transducers: one kind, once or more.")
    if isinstance(sources, Source):
        return each_part(sources, lambda part: part.reshape((math.prod(sources.shape),)))
    return (
        PlaneWave(np.atleast_2d(np.asarray(plane_waves)))
        if sources is None
        else PointSource(np.atleast_2d(sources))
    )


def _of_tiny_transducers(g: Source, grid: Grid) -> list[str]:
    """Give a note on each transducer that is narrower than a cell.

    One that is far too wide is refused as its points are made, but a tiny one can be meant.
    """
    return [
        f"The transducer is {group.widest:g} wide, and the samples are {min(grid.spacing):g} apart, so it "
        "acts as a point source. If it is in metres and the grid is not, give both in one unit"
        for group in surfaces_of(g)
        if group.widest < min(grid.spacing)
    ]


def _stations(g: Source, receivers: Numbers | None, grid: Grid) -> np.ndarray:
    """Give the positions of all sources and receivers."""
    heard = np.zeros((0, grid.ndim)) if receivers is None else np.atleast_2d(np.asarray(receivers, float))
    if heard.shape[-1] != grid.ndim:
        raise ValueError(f"`receivers` needs {grid.ndim} coordinates, not {heard.shape[-1]}.")
    return np.vstack([np.reshape(x, (-1, grid.ndim)) for x in (positions_of(to_host(g), grid), heard)])


def _checked_flags(flags: Numbers | None, name: str, grid: Grid) -> np.ndarray:
    flags = np.zeros(grid.shape, bool) if flags is None else np.asarray(flags)
    if flags.shape != grid.shape or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must be True or False for each sample of the shape {grid.shape}.")
    return flags.astype(bool)


def plan_solve(
    values: Numbers,
    quantity: str,
    spacing: float | Sequence[float],
    *,
    kappa: Numbers | None = None,
    wavelength: Numbers | None = None,
    frequency: Numbers | None = None,
    sources: Numbers | Source | None = None,
    plane_waves: Numbers | None = None,
    receivers: Numbers | None = None,
    boundary: str | Boundary = "auto",
    origin: float | Sequence[float] = 0.0,
    reference_speed: float | None = None,
    density: Numbers | None = None,
    polarisation: str = "tm",
    attenuation: Numbers | None = None,
    attenuation_unit: str = "dB/cm",
    precision: str | None = None,
    voxels: bool = False,
    attenuation_power: Numbers | None = None,
    points_per_wavelength: float | None = None,
    hard: Numbers | None = None,
    soft: Numbers | None = None,
) -> SolvePlan:
    """Set up a problem from physical quantities, as `jax-oft solve` does. Call it outside jit.

    Args:
        values: The samples of the medium.
        quantity: What they are: "m", "index", "speed" or "hounsfield".
        spacing: The distance between samples: one number, or one for each axis.
        kappa: The wavenumbers where m = 1. Give one of this, `wavelength` and `frequency`.
        wavelength: The wavelengths where m = 1.
        frequency: The frequencies in Hz.
        sources: The positions of point sources, or transducers. Give this or `plane_waves`.
        plane_waves: The directions of plane waves.
        receivers: The positions to record at.
        boundary: A boundary, or its name as the command takes it. By default it is chosen from the medium.
        origin: The position of the first sample.
        reference_speed: The speed where m = 1. By default it is the lowest speed, or that of light.
        density: The density on the same samples, in any unit.
        polarisation: In 2D, "tm" solves for the electric field and "te" for the magnetic.
        attenuation: A number, or one for each sample. It needs a frequency, and lengths in metres.
        attenuation_unit: Its unit, such as "dB/cm", "dB/cm/MHz" or "Np/m".
        precision: "single" or "double". By default it is single from a million samples on, unless there is a
            `PML`.
        voxels: Whether each cell is uniform, as in a segmented volume, and no sample of a smooth medium.
        attenuation_power: The exponent of the frequency in the attenuation, where that differs between the
            samples.
        points_per_wavelength: Resamples such cells, on a grid that grows to hold the sources and the
            receivers. A CT has 6 by default, and water around it.
        hard: Flags for the cells that are a `Hard` obstacle. The other values there do not count.
        soft: The same for a `Soft` one.

    Returns:
        The problem and its sources. Print it to see what was chosen.

    Raises:
        ValueError: If the options are incomplete, or contradict each other.

    Examples:
        >>> speed = np.full((40, 30), 1500.0)
        >>> plan = plan_solve(speed, "speed", 25.0, frequency=10.0, sources=[[300.0, 50.0]])
        >>> print(plan)
        m = 1 stands for the speed 1500 (`reference_speed`)
        6 points per shortest wavelength. Boundary: FreeSpace
    """
    values = np.asarray(values)
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"The medium has {values.ndim} axes, and must have 1 to 3.")
    is_scan = quantity == "hounsfield"
    notes = []
    if is_scan:
        if frequency is None or density is not None or attenuation is not None:
            raise ValueError(
                "Hounsfield units need `frequency`, and give the density and the attenuation themselves."
            )
        notes = hounsfield.notes_on(values)
        quantity = "speed"
        attenuation_unit = hounsfield.ATTENUATION_UNIT
        values, density, attenuation = hounsfield.tissue_of(values)
        reference_speed = reference_speed or hounsfield.WATER_SPEED
    m, speed = medium_from(values, quantity, all_positive(reference_speed, "`reference_speed`"))
    kappas = _wavenumbers(kappa, wavelength, frequency, speed or LIGHT_SPEED)
    own = grid = Grid(m.shape, spacing, origin)
    g = _source(sources, plane_waves)
    density = None if density is None else _checked_density(density, grid)
    if (ndim := g.points.vectors.shape[-1]) != grid.ndim:
        raise ValueError(f"The sources have {ndim} coordinates, but the medium is {grid.ndim}D.")
    stations = _stations(g, receivers, grid)
    obstacles = _checked_flags(hard, "`hard`", grid), _checked_flags(soft, "`soft`", grid)
    if is_scan and np.any(obstacles):
        raise ValueError("Hounsfield units take no obstacles. Give speeds, or labels with their materials.")
    if is_scan or points_per_wavelength is not None:
        waves = np.where(Cells(own, m, density, kappas, *obstacles).is_gas, 0, m)
        slowest = np.array((speed or 1) / hounsfield.WATER_SPEED) ** 2 if is_scan else waves
        points = _SCAN_POINTS if points_per_wavelength is None else points_per_wavelength
        grid = covering(own, slowest, kappas, points, stations)
        require_memory(Helmholtz(grid, 0.0, 1.0), g.shape[0] * len(kappas), 8)
        shape = spelled_shape(grid.shape)
        first = ", ".join(f"{x:.6g}" for x in grid.origin)
        notes.append(f"Resampled to {shape} samples, {grid.spacing[0]:g} apart, from ({first})")
    notes += _of_tiny_transducers(g, grid)
    if attenuation is not None:
        m = _with_loss(m, kappas, frequency, attenuation, attenuation_unit, attenuation_power)
    if as_polarisation(polarisation) == "te":
        if density is not None or quantity == "speed":
            raise ValueError(
                "`polarisation='te'` takes m as the density. It needs m or an index, and no `density`."
            )
        density = m
    if is_scan:
        assert density is not None and speed is not None
        water = Medium((speed / hounsfield.WATER_SPEED) ** 2, hounsfield.WATER_DENSITY)
        m, density, own = surrounded(Medium(m, density), water, own, grid)
        obstacles = (np.zeros(own.shape, bool),) * 2
    cells = Cells(own, m, density, kappas, *obstacles).without(np.logical_or(*obstacles))
    if isinstance(boundary, str):
        # The edges are judged before they ring.
        boundary = boundary_for(boundary, cells.nearest(grid), g, stations, precision)
    if voxels := voxels or grid is not own:
        cells = samples_for_cells(cells, grid, are_means=is_scan)
    problem, refinement, chosen = choose_problem(cells, boundary, precision, voxels=voxels)
    if not is_plane_waves(g):
        positions = positions_of(to_host(g), grid).reshape(-1, grid.ndim)
        _check_inside(problem, positions, "A point of the transducer" if surfaces_of(g) else "`sources`")
    _check_inside(problem, receivers, "`receivers`")
    require_memory(problem, g.shape[0] * len(kappas), working_dtype(problem, g).itemsize)
    speed = (speed or LIGHT_SPEED) if quantity == "speed" or frequency is not None else None
    return SolvePlan(
        problem, g, None if receivers is None else np.asarray(receivers), speed, (*notes, *chosen), refinement
    )
