"""From a medium in the user's own quantity and units to a problem that is ready to solve."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jax_oft.arrays.arguments import Numbers, all_positive
from jax_oft.arrays.constants import to_host
from jax_oft.arrays.dtypes import to_single
from jax_oft.model.boundaries import (
    PML,
    Absorbing,
    Boundary,
    Dirichlet,
    FreeSpace,
    Neumann,
    Periodic,
    is_open,
    per_side,
    sides_of,
    with_thicker_layers,
)
from jax_oft.model.boundary_names import background_of, boundary_named
from jax_oft.model.domain import domain_of
from jax_oft.model.grid import Grid, coordinates, edge_values
from jax_oft.model.interpolation import within
from jax_oft.model.media import hounsfield
from jax_oft.model.media.metal import has_walls
from jax_oft.model.media.mixing import Medium
from jax_oft.model.media.quantities import LIGHT_SPEED, as_polarisation, medium_from
from jax_oft.model.media.units import AttenuationUnit
from jax_oft.model.media.voxels import covering, nearest_cells, of_voxels, points_on, subdivided, surrounded
from jax_oft.model.problem import Helmholtz, working_dtype
from jax_oft.model.sources import PlaneWave, PointSource, Source, each_part, is_plane_waves, surfaces_of
from jax_oft.model.transducers import positions_of
from jax_oft.systems.discretise import discretise, require_memory
from jax_oft.systems.layered.cautions import has_unequal_sides, rims_of

# From this many samples on, the default precision is single, which halves the time and the memory.
_LARGE = 2**20
# Points per wavelength: in the water of a CT, and for second differences.
_SCAN_POINTS = 6.0
_FD2_POINTS = 30.0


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
        """That of the medium. Around walls of metal the problem's is finer."""
        own = self.problem.grid
        count = self._refinement
        if count == 1:
            return own
        origin = np.add(own.origin, np.multiply(own.spacing, count // 2))
        return Grid(
            [n // count for n in own.shape], np.multiply(own.spacing, count).tolist(), origin.tolist()
        )

    def on_grid(self, values: Numbers) -> np.ndarray:
        """Go from the problem's samples, such as `solution.dense()`, to those of `grid`."""
        kept = [np.s_[self._refinement // 2 :: self._refinement]] * self.problem.grid.ndim
        return np.asarray(values)[..., *kept]

    def __str__(self) -> str:
        problem = self.problem
        speed = self.reference_speed
        sides = sides_of(problem.boundary) or [[problem.boundary]]
        kinds = ", ".join(dict.fromkeys(type(side).__name__ for pair in sides for side in pair))
        points = points_on(problem.grid, np.asarray(problem.m), np.asarray(problem.kappa))
        unit = f"m = 1 stands for the speed {speed:.6g} (`reference_speed`)\n" if speed else ""
        single = (
            ". Single precision"
            if problem.kappa.dtype == np.float32 and jax.config.read("jax_enable_x64")
            else ""
        )
        summary = f"{unit}{points:.3g} points per shortest wavelength. Boundary: {kinds}{single}"
        return "\n".join([*self.notes, summary, *_walls(problem)])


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
    """One that is far too wide is refused as its points are made, but a tiny one can be meant."""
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


def _boundary(
    name: str, grid: Grid, m: np.ndarray, kappas: np.ndarray, g: Source, *, stations: np.ndarray, layers: str
) -> Boundary:
    """`layers` is what "auto" takes where free space does not serve, or for a transducer would cost more."""
    media = m.reshape(-1, *grid.shape)
    edges = [edge_values(one) for one in media]
    one_background = np.allclose(edges, edges[0], rtol=1e-6, atol=0)
    inside = within(domain_of(grid, per_side(Neumann(), grid.ndim)), stations).all()
    if inside and _is_walled(grid, m, kappas):
        uniform = varying = layers
    elif is_plane_waves(g):
        sides = per_side(PML(), grid.ndim)
        uniform = "free"
        varying = "free" if has_unequal_sides(rims_of(media), sides) else layers
    elif not one_background or (layers == "thin" and surfaces_of(g) and inside):
        uniform = varying = layers
    else:
        uniform = "free"
        varying = layers
    boundary = boundary_named(name, grid, media[0], kappas.min(), uniform=uniform, varying=varying)
    if isinstance(boundary, FreeSpace) and not one_background:
        return FreeSpace(np.array([background_of(one) for one in media]))
    return boundary


def _refinement_for_walls(grid: Grid, m: np.ndarray, kappas: np.ndarray, boundary: Boundary) -> int:
    """Give an odd factor, so that the samples stay.

    A closed side would move, and then they are not refined.
    """
    if not all(
        is_open(side) or isinstance(side, Periodic) for pair in per_side(boundary, grid.ndim) for side in pair
    ):
        return 1
    wanted = math.ceil(_FD2_POINTS / points_on(grid, m, kappas) - 1e-6) // 2
    return 2 * min(wanted, max(int((_LARGE / math.prod(grid.shape)) ** (1 / grid.ndim)) - 1, 0) // 2) + 1


def _is_single(grid: Grid, precision: str | None) -> bool:
    if precision not in (None, "single", "double"):
        raise ValueError(f"`precision` must be single or double, not {precision!r}.")
    return precision == "single" or (precision is None and math.prod(grid.shape) >= _LARGE)


def _layers_for(grid: Grid, precision: str | None) -> str:
    if grid.ndim == 3 and (_is_single(grid, precision) or not jax.config.read("jax_enable_x64")):
        return "thin"
    return "absorbing" if precision == "single" else "pml"


def _is_walled(grid: Grid, m: np.ndarray, kappas: np.ndarray) -> bool:
    return has_walls(m[kappas.argmax()] if m.ndim > grid.ndim else m, kappas.max() * min(grid.spacing))


def _problem(
    grid: Grid,
    m: np.ndarray,
    kappas: np.ndarray,
    density: np.ndarray | None,
    boundary: Boundary,
    precision: str | None,
) -> tuple[Helmholtz, int, list[str]]:
    """Choose the Laplacian and the precision for this medium. And its refinement, and notes."""
    single = _is_single(grid, precision)
    count = 1
    notes = []
    laplacian = "spectral"
    if not isinstance(boundary, FreeSpace) and _is_walled(grid, m, kappas):
        count = _refinement_for_walls(grid, m, kappas, boundary)
        laplacian = "fd2"
        grid, (refined, density) = subdivided(grid, count, m, density)
        m = np.asarray(refined)
        boundary = with_thicker_layers(per_side(boundary, grid.ndim), count, Absorbing)
        finer = f", on a grid {count} times as fine" if count > 1 else ""
        notes.append(
            f"The medium has walls of metal, which only second differences close. They are used{finer}"
        )
    has_pml = not isinstance(boundary, FreeSpace) and domain_of(grid, per_side(boundary, grid.ndim)).has_pml
    if single and (precision or not has_pml):
        m, kappas, density = to_single((m, kappas, density))
    return Helmholtz(grid, m, kappas, boundary, laplacian, density), count, notes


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
    if is_scan or points_per_wavelength is not None:
        slowest = np.array((speed or 1) / hounsfield.WATER_SPEED) ** 2 if is_scan else m
        points = _SCAN_POINTS if points_per_wavelength is None else points_per_wavelength
        grid = covering(own, slowest, kappas, points, stations)
        require_memory(Helmholtz(grid, 0.0, 1.0), g.shape[0] * len(kappas), 8)
        shape = " × ".join(map(str, grid.shape))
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
    if isinstance(boundary, str):
        # The edges are judged before they ring.
        cells = nearest_cells(m, own, grid)
        layers = _layers_for(grid, precision)
        boundary = _boundary(boundary, grid, cells, kappas, g, stations=stations, layers=layers)
    if voxels or grid is not own:
        m, density = of_voxels(m, density, own, grid, are_means=is_scan)
    problem, refinement, chosen = _problem(grid, m, kappas, density, boundary, precision)
    if not is_plane_waves(g):
        positions = positions_of(to_host(g), grid).reshape(-1, grid.ndim)
        _check_inside(problem, positions, "A point of the transducer" if surfaces_of(g) else "`sources`")
    _check_inside(problem, receivers, "`receivers`")
    require_memory(problem, g.shape[0] * len(kappas), working_dtype(problem, g).itemsize)
    speed = (speed or LIGHT_SPEED) if quantity == "speed" or frequency is not None else None
    return SolvePlan(
        problem, g, None if receivers is None else np.asarray(receivers), speed, (*notes, *chosen), refinement
    )
