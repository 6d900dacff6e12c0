"""`jax-oft fit`."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import jax_oft as oft
from jax_oft.cli import options
from jax_oft.inverse.result import verdict_of
from jax_oft.io.pictures.fields import save_figure
from jax_oft.io.pictures.fits import fit_figure
from jax_oft.io.results import fitted_variable, write_fit
from jax_oft.recordings.measurements import TimeRecords


def fit(
    data: Annotated[
        Path,
        Argument(
            help="SEG-Y shots, a Fresnel file, a table, or fields, traces or a sinogram as named arrays."
        ),
    ],
    out: Annotated[Path, Option(help="The result. A picture goes beside it, as .png.")] = Path("result.npz"),
    extent: Annotated[str | None, Option(metavar="X0,X1,Y0,Y1", help="The region to image.")] = None,
    spacing: Annotated[
        float | None,
        Option(help="The size of a pixel. By default what the highest frequency needs."),
    ] = None,
    frequencies: Annotated[
        str | None,
        Option(metavar="1,3,5", help="The frequencies to step through, counted from 1 for the lowest."),
    ] = None,
    band: Annotated[
        str | None,
        Option(
            metavar="LOW,HIGH",
            help="The frequencies to use, in Hz. For traces, by default where there is signal.",
        ),
    ] = None,
    steps: Annotated[
        int | None,
        Option(help="The most steps in each stage. By default 20. For a sinogram, passes over the views."),
    ] = None,
    tv: Annotated[
        float | None, Option(help="The weight of total variation. By default what suits the data.")
    ] = None,
    robust: Annotated[
        float | None, Option(help="Residuals above this multiple of the median datum count linearly.")
    ] = None,
    lossless: Annotated[bool, Option("--lossless", help="Fit a real m.")] = False,
    min_m: Annotated[
        float | None, Option(help="The least Re m. By default 0, or 1 for Institut Fresnel data.")
    ] = None,
    max_m: Annotated[
        float | None, Option(help="The greatest Re m. By default what the grid resolves.")
    ] = None,
    unknown_amplitudes: Annotated[
        bool, Option("--unknown-amplitudes", help="Fit a factor for each source and frequency.")
    ] = False,
    conjugate: Annotated[
        bool, Option("--conjugate", help="The data use the time convention exp(+iωt).")
    ] = False,
    reference_speed: Annotated[
        float | None,
        Option(help="The speed where m = 1, for files of frequencies or traces. By default the file's."),
    ] = None,
    background: Annotated[
        float | None, Option(help="m around the object. By default the file's, or 1.")
    ] = None,
    start: Annotated[Path | None, Option(help="A starting medium, whose samples span the extent.")] = None,
    quantity: Annotated[
        options.Quantity | None,
        Option(case_sensitive=False, help="What --start holds, by default m. The result has it too."),
    ] = None,
    variable: options.Variable = None,
    shape: options.Shape = None,
    dtype: options.Dtype = None,
    transpose: options.Transpose = False,
    fixed_above: Annotated[
        float | None,
        Option(metavar="DEPTH", help="Hold the medium where the last coordinate is less than this."),
    ] = None,
    boundary: Annotated[
        str | None,
        Option(help="As for solve. By default free, or pml if the data have no uniform background."),
    ] = None,
    polarisation: Annotated[
        str | None,
        Option(metavar="tm|te", help="For electromagnetic data. By default the file's, or by trial."),
    ] = None,
    time_convention: Annotated[
        str | None,
        Option(
            metavar="physics|engineering",
            help="exp(-iωt) or exp(+iωt). By default the format's, or by trial.",
        ),
    ] = None,
    rotation: Annotated[
        str | None,
        Option(metavar="stated|opposite", help="Which way a sinogram's angles count. By default by trial."),
    ] = None,
    material: Annotated[
        str | None,
        Option(metavar="dielectric|conductor", help="What a small object is made of. By default by trial."),
    ] = None,
    free_surface: Annotated[
        bool | None, Option(help="Whether the field vanishes at the top of the extent. By default by trial.")
    ] = None,
    spreading: Annotated[
        str | None,
        Option(metavar="2d|3d", help="Whether a 2D survey has line or point sources. By default by trial."),
    ] = None,
    smoothing: Annotated[
        float | None, Option(help="The weight against a rough change from the start. By default by trial.")
    ] = None,
    elevations: Annotated[
        str | None, Option(metavar="up|down", help="Which way the elevations in SEG-Y headers count.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="A file to save progress in, and to resume from if it exists.")
    ] = None,
) -> None:
    """Fit a medium to measurements, and draw it."""
    began = time.perf_counter()
    out, picture = options.outputs(out, data, start, checkpoint)
    measured = oft.io.read_measurements(data, speed=reference_speed, elevations=elevations)
    print(f"Read {data}: {_contents(measured)}")
    ndim = measured.experiment.receivers.shape[1]
    counts = {4, 2 * ndim} if isinstance(measured, TimeRecords) and ndim == 3 else {2 * ndim}
    box = None if extent is None else np.reshape(options.numbers(extent, "--extent", *counts), (-1, 2))
    medium = start and oft.io.read_medium(
        start,
        variable=variable or fitted_variable(start, quantity),
        shape=options.whole_numbers(shape, "--shape") if shape else None,
        dtype=dtype,
        transpose=transpose,
    )
    if medium and medium.extent is not None and box is None:
        medium = options.own_grid(medium, measured.speed is not None)
    print("Planning. What the data do not say is tried in short fits.")
    plan = oft.plan_fit(
        measured,
        extent=medium.extent if medium and box is None else box,
        spacing=spacing,
        frequencies=None if frequencies is None else options.whole_numbers(frequencies, "--frequencies"),
        band=None if band is None else options.numbers(band, "--band", 2),
        steps=steps,
        tv=tv,
        robust=robust,
        lossless=lossless,
        min_m=min_m,
        max_m=max_m,
        unknown_amplitudes=unknown_amplitudes,
        conjugate=conjugate,
        background=background,
        start=medium.values if medium else None,
        quantity=quantity.value if quantity else None,
        fixed_above=fixed_above,
        boundary=boundary,
        polarisation=polarisation,
        time_convention=time_convention,
        rotation=rotation,
        material=material,
        free_surface=free_surface,
        spreading=spreading,
        smoothing=smoothing,
        checkpoint=checkpoint,
    )
    print(plan)
    _run(plan, checkpoint, out, picture, data.name, began)


def _contents(measured: oft.io.Measurements) -> str:
    frequencies, sources, receivers = measured.experiment.data.shape
    if isinstance(measured, TimeRecords):
        return f"{len(measured.traces.samples)} traces from {sources} sources and {receivers} receivers"
    values = np.count_nonzero(np.asarray(measured.experiment.weights))
    return f"{values} values from {frequencies} frequencies, {sources} sources and {receivers} receivers"


def _run(
    plan: oft.FitPlan, checkpoint: Path | None, out: Path, picture: Path, title: str, began: float
) -> None:
    try:
        result = plan.run(checkpoint=checkpoint)
    except oft.SolveError as error:
        write_fit(partial := out.with_suffix(".unconverged.npz"), plan, error.solution)
        raise oft.SolveError(
            f"{error} A smaller --max-m or fewer --frequencies may help. The medium so far is in {partial}."
        ) from None
    write_fit(out, plan, result)
    save_figure(fit_figure(plan, result, title), picture)
    print(f"Squared relative misfit {result.misfit:.3g}, in {time.perf_counter() - began:.0f} s")
    print(verdict_of(result))
    print(f"The stages stopped with: {', '.join(result.reasons)}. Wrote {out} and {picture}")
