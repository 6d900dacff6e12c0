"""`jax-oft solve`."""

import functools
import importlib
import math
import threading
import time
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import jax_oft as oft
from jax_oft.arrays.arguments import spelled_shape
from jax_oft.arrays.dtypes import is_double
from jax_oft.cli import acoustics, gratings, options, placing
from jax_oft.cli.flags import with_flags
from jax_oft.cli.options import Stored
from jax_oft.io.images.pictures import IMAGE_SUFFIXES
from jax_oft.io.materials import Materials
from jax_oft.io.media import fitted_variable
from jax_oft.io.results.fields import write_field
from jax_oft.meter import meter
from jax_oft.model.boundary_names import BOUNDARY_HELP
from jax_oft.status import is_bad_input

# JAX does not cache a program that reports its residual, so only solves of this many samples in all do.
_REPORTING_SAMPLES = 200_000
# Single precision does not surely reach a smaller residual.
_LEAST_SINGLE_RTOL = 1e-5


def solve(
    medium: Annotated[
        Path, Argument(help="NumPy, MATLAB, HDF5, NetCDF, NIfTI, SEG-Y, raw binary, a table or an image.")
    ],
    quantity: Annotated[
        Stored | None,
        Option(
            case_sensitive=False,
            help="What the file holds, unless --materials. m is the index squared, and hounsfield a CT.",
        ),
    ] = None,
    spacing: Annotated[
        str | None,
        Option(
            metavar="H", help="The distance between samples: one, or one per axis. By default the file's."
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(help="The result, by default field.npz. A picture goes beside it, as .png.")
    ] = None,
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
    bowl: Annotated[
        list[str] | None,
        Option(metavar=acoustics.BOWL, help="A focused transducer, as 0,0,0:0,0,0.064:0.064. Repeatable."),
    ] = None,
    piston: Annotated[
        list[str] | None,
        Option(metavar=acoustics.PISTON, help="A flat transducer, as 0,0,0:0,0,1:0.02. Repeatable."),
    ] = None,
    pressure: Annotated[
        float | None, Option(help="A transducer's surface pressure in Pa. By default 1.")
    ] = None,
    attenuation: Annotated[
        str | None,
        Option(metavar="NUMBER|FILE", help="In dB/cm at the frequency, unless it states another unit."),
    ] = None,
    attenuation_unit: Annotated[str | None, Option(help="Such as dB/cm, dB/cm/MHz or Np/m.")] = None,
    attenuation_variable: Annotated[str | None, Option(help="Which array of that file to read.")] = None,
    materials: Annotated[
        Path | None,
        Option(
            help="A table of label, speed, density and attenuation. The medium then holds labels. For an "
            "obstacle, the speed is the word hard or soft."
        ),
    ] = None,
    voxels: Annotated[
        bool | None,
        Option(help="Whether each cell is uniform, rather than a sample. By default so with --materials."),
    ] = None,
    points: Annotated[
        float | None,
        Option(
            help="Resample to these points per wavelength, on a grid that holds the sources. For a CT, 6."
        ),
    ] = None,
    focus_mask: Annotated[
        str | None,
        Option(
            metavar="FILE|VARIABLE",
            help="Where to seek the focus. By default in the tissue that the beam is aimed at.",
        ),
    ] = None,
    receivers: Annotated[
        Path | None, Option(help="Positions to record at. The result then serves `jax-oft fit`.")
    ] = None,
    boundary: Annotated[str, Option(help=BOUNDARY_HELP)] = "auto",
    origin: Annotated[
        str | None,
        Option(
            metavar="X,Y",
            help="The position of the first sample. By default the file's, or with --spacing 0.",
        ),
    ] = None,
    reference_speed: Annotated[
        float | None, Option(help="The speed where m = 1. By default the file's lowest speed, or light's.")
    ] = None,
    density: Annotated[
        Path | None, Option(help="Densities on the same samples, in any unit. It is read as the medium is.")
    ] = None,
    density_variable: Annotated[str | None, Option(help="Which array of that file to read.")] = None,
    polarisation: Annotated[
        str, Option(metavar="tm|te", help="In 2D, tm solves for the electric field and te for the magnetic.")
    ] = "tm",
    rtol: Annotated[
        float | None, Option(help="The relative residual to reach: 1e-6, or in single precision 1e-4.")
    ] = None,
    precision: Annotated[
        str | None,
        Option(
            metavar="single|double",
            help="By default single from a million samples on, unless --rtol or pml needs double.",
        ),
    ] = None,
    check: Annotated[
        bool,
        Option(
            "--check",
            help="Estimate the error of the grid and the layers, by solving again with better ones.",
        ),
    ] = False,
    max_steps: Annotated[int | None, Option(help="The most applications of the operator.")] = None,
    variable: options.Variable = None,
    shape: options.Shape = None,
    dtype: options.Dtype = None,
    value_range: Annotated[
        str | None, Option("--range", metavar="LOW,HIGH", help="The values of an image's black and white.")
    ] = None,
    transpose: options.Transpose = False,
) -> None:
    """Solve for the field in a medium, and draw it."""
    named = [Path(text) for text in (attenuation, focus_mask) if text]
    out, picture, unconverged = options.outputs(out, "field", medium, receivers, density, materials, *named)
    if materials is None and quantity is None:
        raise ValueError(
            "Give --quantity, to say what the medium's file holds, or --materials for its labels."
        )
    read = functools.partial(
        oft.io.read_medium,
        shape=options.whole_numbers(shape, "--shape") if shape else None,
        dtype=dtype,
        transpose=transpose,
    )
    stored = read(
        medium,
        variable=variable or fitted_variable(medium, quantity),
        value_range=options.numbers(value_range, "--range", 2) if value_range else None,
        labels=materials is not None,
    )
    samples = placing.placed(stored, spacing, origin, in_hertz=bool(frequency))
    # Files that go together keep their places among each other, wherever the options put the medium.
    frame = samples if stored.extent is None else stored
    loss, unit = acoustics.attenuation_of(
        attenuation, functools.partial(read, variable=attenuation_variable), frame
    )
    densities = density and placing.laid_over(read(density, variable=density_variable), frame, "--density")
    tissue = Materials(samples.values, densities, loss, unit)
    if materials is not None:
        tissue = acoustics.from_table(materials, tissue, quantity)
        quantity = Stored.SPEED
    assert quantity is not None
    values = tissue.speed
    ndim = tissue.speed.ndim
    parts = {quantity: np.real(values), "its imaginary part": np.imag(values)}
    spans = [f"{name} from {np.nanmin(x):.6g} to {np.nanmax(x):.6g}" for name, x in parts.items()]
    shown = spans if np.iscomplexobj(values) else spans[:1]
    print(f"Read {medium}: {spelled_shape(values.shape)} samples, {', '.join(shown)}")
    positions = options.vectors(source, "--source", ndim)
    surfaces = acoustics.transducers(bowl, piston, pressure, ndim)
    if positions is not None and surfaces is not None:
        raise ValueError("Give --source or a transducer, not both.")
    if not (source or plane_wave or bowl or piston):
        raise ValueError("Give --source or --plane-wave, or else --bowl or --piston: one kind, once or more.")
    mask = acoustics.focus_mask(focus_mask, medium, read, frame)
    plan = oft.plan_solve(
        values,
        quantity,
        samples.spacing or (),
        kappa=kappa,
        wavelength=wavelength,
        frequency=frequency,
        sources=positions if surfaces is None else surfaces,
        plane_waves=options.vectors(plane_wave, "--plane-wave", ndim),
        receivers=None if receivers is None else oft.io.read_points(receivers, ndim),
        boundary=boundary,
        origin=samples.origin or 0.0,
        reference_speed=reference_speed,
        density=tissue.density,
        polarisation=polarisation,
        attenuation=tissue.attenuation,
        attenuation_unit=acoustics.attenuation_unit(tissue, attenuation_unit),
        voxels=materials is not None if voxels is None else voxels,
        attenuation_power=tissue.power,
        hard=tissue.hard,
        soft=tissue.soft,
        points_per_wavelength=points,
        precision="double" if precision is None and rtol and rtol < _LEAST_SINGLE_RTOL else precision,
    )
    print(with_flags(plan))
    # Matplotlib loads while the solve compiles.
    threading.Thread(
        target=importlib.import_module, args=["jax_oft.io.pictures.fields"], daemon=False
    ).start()
    solution, field = _run(plan, rtol, max_steps, unconverged)
    if quantity == Stored.HOUNSFIELD or points is not None:
        values = placing.nearest(values, samples, plan.grid)
        mask = placing.nearest(mask, samples, plan.grid)
    foci = acoustics.find_foci(plan, field, mask)
    shares = gratings.shares_of(plan, solution)
    write_field(out, plan, solution, field, foci, shares)
    lines = [acoustics.describe(focus, in_metres=bool(frequency)) for focus in foci]
    for line in lines + (gratings.describe(shares) if shares else []):
        print(line)
    from jax_oft.io.pictures.fields import field_figure, save_figure

    y_down = ndim == 2 and (quantity == Stored.SPEED or medium.suffix.lower() in IMAGE_SUFFIXES)
    through = foci[0].sample if foci else None
    figure = field_figure(plan.grid, values, quantity, field[0, 0], medium.name, y_down=y_down, focus=through)
    save_figure(figure, picture)
    print(f"Wrote {out} and {picture}")
    if check:
        print(oft.estimate_error(plan.problem, plan.sources, plan.receivers))


def _run(
    plan: oft.SolvePlan, rtol: float | None, max_steps: int | None, partial: Path
) -> tuple[oft.Solution, np.ndarray]:
    problem = plan.problem
    sources = plan.sources
    usual = 1e-6 if is_double(problem.kappa.dtype) else 1e-4
    method = oft.Resolvent(usual if rtol is None else rtol, max_steps)
    start = time.perf_counter()
    count = problem.kappa.size * sources.shape[0]
    with meter("solve") as show:
        show(0, "compiling and solving")

        def report(step: int, residual: float) -> None:
            share = math.log(residual or 1) / math.log(method.rtol or usual)
            show(min(max(share, 0), 1), f"step {step}, residual {residual:.1e}")

        long = count * math.prod(problem.grid.shape) > _REPORTING_SAMPLES
        solution = oft.solve(
            problem, sources, method, throw=False, progress=oft.Progress(5, report) if long else None
        )
        field = plan.on_grid(solution.dense())
    if np.any(is_bad_input(np.asarray(solution.status))):
        raise ValueError(solution.message)
    outcome = "Converged" if solution.converged.all() else "Stopped"
    steps = int(solution.steps.max())
    print(
        f"{outcome} after {steps} step{'s' * (steps != 1)}, at residual {solution.residual.max():.1e}, "
        f"in {time.perf_counter() - start:.1f} s with compilation"
    )
    if not solution.converged.all():
        write_field(partial, plan, solution, field)
        raise oft.SolveError(
            f"{solution.message} Here those are --max-steps, --rtol, --precision and --boundary. "
            f"The field so far is in {partial}."
        )
    return solution, field
