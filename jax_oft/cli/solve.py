"""`jax-oft solve`."""

import enum
import math
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jax_oft as oft
from jax_oft import files
from jax_oft.cli import options
from jax_oft.io.grids import IMAGE_SUFFIXES
from jax_oft.io.plots import field_figure, save_figure
from jax_oft.io.records import LIGHT_SPEED
from jax_oft.meter import meter
from jax_oft.solvers.problem import domain_for
from jax_oft.solvers.solve import require_memory
from jax_oft.space.interpolation import within
from jax_oft.status import is_bad_input

# JAX does not cache a program that reports its residual, so only solves of this many samples in all do.
_REPORTING_SAMPLES = 200_000


class Quantity(enum.StrEnum):
    M = "m"
    INDEX = "index"
    SPEED = "speed"


def _medium(
    values: np.ndarray, quantity: Quantity, waves: dict[str, Any], reference: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """m, and a kappa for each of the values of the one option in `waves` that was given."""
    given = [(option, np.array(options.positive(value, option))) for option, value in waves.items() if value]
    if len(given) != 1:
        raise ValueError("Give exactly one of --kappa, --wavelength and --frequency.")
    option, value = given[0]
    if quantity == Quantity.SPEED:
        m, unit = oft.from_speed(values, 1.0, reference=reference)
        reference = 2 * np.pi / float(unit)
    else:
        m = oft.from_index(values, 1.0)[0] if quantity == Quantity.INDEX else values
    if quantity == Quantity.SPEED or option == "--frequency":
        print(f"m = 1 stands for the speed {reference or LIGHT_SPEED:.6g} (--reference-speed)")
    kappa = {
        "--kappa": value,
        "--wavelength": 2 * np.pi / value,
        "--frequency": 2 * np.pi * value / (reference or LIGHT_SPEED),
    }
    return np.asarray(m), kappa[option]


def solve(
    medium: Annotated[
        Path, Argument(help=".npy, .npz, .mat, HDF5, SEG-Y, raw binary, text or an image. Axis 0 is x.")
    ],
    quantity: Annotated[
        Quantity, Option(case_sensitive=False, help="What the file holds. m is the index squared.")
    ],
    spacing: Annotated[
        str, Option(metavar="H", help="The distance between samples: one number, or one per axis.")
    ],
    out: Annotated[Path, Option(help="The result. A picture goes beside it, as .png.")] = Path("field.npz"),
    kappa: Annotated[
        list[float] | None, Option(help="The wavenumber where m = 1. Repeat it for a sweep.")
    ] = None,
    wavelength: Annotated[
        list[float] | None, Option(help="The wavelength where m = 1, in place of --kappa.")
    ] = None,
    frequency: Annotated[list[float] | None, Option(help="The frequency in Hz, in place of --kappa.")] = None,
    source: Annotated[
        list[str] | None, Option(metavar="X,Y", help="A point source. Each repeat is one more solve.")
    ] = None,
    plane_wave: Annotated[
        list[str] | None, Option(metavar="DX,DY", help="A plane wave's direction. Repeatable.")
    ] = None,
    receivers: Annotated[
        Path | None, Option(help="Positions to record at. The result then serves `jax-oft fit`.")
    ] = None,
    boundary: Annotated[str, Option(help=options.BOUNDARY_HELP)] = "auto",
    origin: Annotated[str, Option(metavar="X,Y", help="The position of the first sample.")] = "0",
    reference_speed: Annotated[
        float | None, Option(help="The speed where m = 1. By default the file's lowest speed, or light's.")
    ] = None,
    rtol: Annotated[float, Option(help="The relative residual to reach.")] = 1e-6,
    max_steps: Annotated[int | None, Option(help="The most applications of the operator.")] = None,
    variable: Annotated[str | None, Option(help="Which array of the file to read.")] = None,
    shape: Annotated[
        str | None, Option(metavar="NX,NY", help="The shape of raw binary, last axis fastest.")
    ] = None,
    dtype: Annotated[str | None, Option(help="The type of raw binary, such as float32 or >f4.")] = None,
    value_range: Annotated[
        str | None, Option("--range", metavar="LOW,HIGH", help="The values of an image's black and white.")
    ] = None,
    transpose: Annotated[bool, Option("--transpose", help="The file is stored as (depth, x).")] = False,
) -> None:
    """Solve for the field in a medium, and draw it."""
    out, picture = options.outputs(out, medium, receivers)
    values = oft.io.read_array(
        medium,
        variable=variable,
        shape=options.whole_numbers(shape, "--shape") if shape else None,
        dtype=dtype,
        value_range=options.numbers(value_range, "--range", 2) if value_range else None,
        transpose=transpose,
    )
    print(
        f"Read {medium}: {options.describe(values.shape)} samples, "
        f"{quantity} from {np.real(values).min():.6g} to {np.real(values).max():.6g}"
    )
    if (ndim := values.ndim) > 3:
        raise ValueError(f"{medium} has {ndim} axes, and a medium has 1 to 3.")
    waves = {"--kappa": kappa, "--wavelength": wavelength, "--frequency": frequency}
    m, kappas = _medium(values, quantity, waves, options.positive(reference_speed, "--reference-speed"))
    steps, corner = (
        np.resize(options.numbers(text, name, 1, ndim), ndim).tolist()
        for text, name in ((spacing, "--spacing"), (origin, "--origin"))
    )
    grid = oft.Grid(m.shape, steps, corner)
    if bool(source) == bool(plane_wave):
        raise ValueError("Give --source or --plane-wave, once or more, but not both.")
    vectors = np.array(
        [
            options.numbers(text, "--source" if source else "--plane-wave", ndim)
            for text in source or plane_wave or []
        ]
    )
    points = None if receivers is None else oft.io.read_points(receivers, ndim)

    if not np.isfinite(m).all():
        raise ValueError(
            f"{medium} has {np.count_nonzero(~np.isfinite(m))} NaN or infinite values. Replace them."
        )
    sides = options.boundary_named(boundary, grid, m, kappas.min(), prefer_free=not source)
    problem = oft.Helmholtz(grid, m, kappas, sides)
    free = isinstance(sides, oft.FreeSpace)
    kinds = (
        "FreeSpace"
        if isinstance(problem.boundary, oft.FreeSpace)
        else ", ".join(dict.fromkeys(type(side).__name__ for pair in problem.boundary for side in pair))
    )
    shortest = 2 * np.pi / (kappas.max() * np.sqrt(np.abs(m).max() or 1))
    print(f"{shortest / max(steps):.3g} points per shortest wavelength. Boundary: {kinds}")
    for name, positions in (("--source", vectors if source else None), ("--receivers", points)):
        if (
            positions is not None
            and not free
            and not (inside := np.asarray(within(domain_for(problem), positions))).all()
        ):
            span = ", ".join(
                f"{axis} from {x[0]:g} to {x[-1]:g}" for axis, x in options.coordinates(grid).items()
            )
            raise ValueError(
                f"{name}: {positions[~inside][0].tolist()} lies outside the grid, which has {span}. "
                "Move it, set --origin, or use --boundary free."
            )
    require_memory(problem, 2 * len(vectors) * len(kappas), 16)

    solution, field = _run(
        problem,
        oft.PointSource(vectors) if source else oft.PlaneWave(vectors),
        oft.Resolvent(rtol, max_steps),
    )
    arrays = {
        "field": field.reshape(*[n for n in field.shape[:2] if n > 1], *grid.shape),
        **options.coordinates(grid),
        "kappa": kappas,
        "sources" if source else "directions": vectors,
        "residual": np.asarray(solution.residual),
        "converged": np.asarray(solution.converged),
    }
    if points is not None:
        arrays |= {
            "receivers": points,
            "data": np.asarray(solution.at(points)),
            "background": np.asarray(sides.background) if isinstance(sides, oft.FreeSpace) else np.nan,
            "extent": np.array([x[[0, -1]] for x in options.coordinates(grid).values()]),
        }
    if not solution.converged.all():
        partial = out.with_suffix(".unconverged.npz")
        files.save(partial, "field", arrays)
        raise oft.SolveError(
            f"{solution.message} Here those are --max-steps, --rtol and --boundary. "
            f"The field so far is in {partial}."
        )
    files.save(out, "field", arrays)
    y_down = ndim == 2 and (quantity == Quantity.SPEED or medium.suffix.lower() in IMAGE_SUFFIXES)
    save_figure(field_figure(grid, values, quantity, field[0, 0], medium.name, y_down), picture)
    print(f"Wrote {out} and {picture}")


def _run(problem: oft.Helmholtz, sources: Any, method: oft.Resolvent) -> tuple[oft.Solution, np.ndarray]:
    start, count = time.perf_counter(), problem.kappa.size * sources.shape[0]
    with meter("solve") as show:
        show(0, "compiling and solving")

        def report(step: int, residual: float) -> None:
            share = math.log(residual or 1) / math.log(method.rtol or 1e-6)
            show(min(max(share, 0), 1), f"step {step}, residual {residual:.1e}")

        long = count * math.prod(problem.grid.shape) > _REPORTING_SAMPLES
        solution = oft.solve(
            problem, sources, method, throw=False, progress=oft.Progress(5, report) if long else None
        )
        field = np.asarray(solution.dense())
    if is_bad_input(np.asarray(solution.status)).any():
        raise ValueError(solution.message)
    outcome = "Converged" if solution.converged.all() else "Stopped"
    print(
        f"{outcome} after {solution.steps.max()} steps, at residual {solution.residual.max():.1e}, "
        f"in {time.perf_counter() - start:.1f} s with compilation"
    )
    return solution, field
