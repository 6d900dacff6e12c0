"""`jax-oft fit`."""

import dataclasses
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jax_oft as oft
from jax_oft.cli import options
from jax_oft.cli.flags import flag_of, with_flags
from jax_oft.inverse.result import verdict_of
from jax_oft.io.media import fitted_variable
from jax_oft.io.pictures.fields import save_figure
from jax_oft.io.pictures.fits import fit_figure
from jax_oft.io.results.fits import write_fit
from jax_oft.recordings.echoes.plan import EchoPlan
from jax_oft.recordings.measurements import FewPairs, TimeRecords, axes_in
from jax_oft.recordings.options import with_options

# The options that are typed in another form than `plan_fit` takes.
_TYPED_AS = dict.fromkeys(["extent", "frequencies", "band"], str | None) | {
    "start": Path | None,
    "quantity": options.Quantity | None,
}


def _as_option(field: dataclasses.Field) -> Any:
    # A switch that is off by default needs no second flag to turn it off.
    flags = [flag_of(field.name)] if field.type is bool else []
    option = Option(
        *flags, help=with_flags(field.metadata["help"]), metavar=field.metadata["form"], case_sensitive=False
    )
    return Annotated[_TYPED_AS.get(field.name, field.type), option]


@with_options(_as_option)
def fit(
    data: Annotated[
        Path,
        Argument(
            help="SEG-Y shots, a Fresnel file, a table, or fields, traces or a sinogram as named arrays."
        ),
    ],
    out: Annotated[
        Path | None, Option(help="The result, by default result.npz. A picture goes beside it, as .png.")
    ] = None,
    *,
    reference_speed: Annotated[
        float | None,
        Option(help="The speed where m = 1, for files of frequencies or traces. By default the file's."),
    ] = None,
    variable: options.Variable = None,
    shape: options.Shape = None,
    dtype: options.Dtype = None,
    transpose: options.Transpose = False,
    elevations: Annotated[
        str | None, Option(metavar="up|down", help="Which way the elevations in SEG-Y headers count.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="A file to save progress in, and to resume from if it exists.")
    ] = None,
    **given: Any,
) -> None:
    """Fit a medium to measurements, and draw it."""
    began = time.perf_counter()
    extent, frequencies, band, start, quantity = (given.pop(name) for name in _TYPED_AS)
    outputs = options.outputs(out, "fit", data, start, checkpoint)
    measured = oft.io.read_measurements(data, speed=reference_speed, elevations=elevations)
    print(f"Read {data}: {_contents(measured)}")
    ndim = axes_in(measured)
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
        frequencies=None if frequencies is None else options.whole_numbers(frequencies, "--frequencies"),
        band=None if band is None else options.numbers(band, "--band", 2),
        start=medium.values if medium else None,
        quantity=quantity.value if quantity else None,
        checkpoint=checkpoint,
        **given,
    )
    print(with_flags(plan))
    _run(plan, checkpoint, outputs, data.name, began)


def _contents(measured: oft.io.Measurements) -> str:
    if isinstance(measured, TimeRecords):
        traces = measured.traces
        stations = f"{len(traces.sources)} sources and {len(traces.receivers)} receivers"
        return f"{len(traces.samples)} traces from {stations}"
    if isinstance(measured, FewPairs):
        return f"{len(measured.pairs.spectra)} pairs at {len(measured.pairs.kappa)} frequencies"
    frequencies, sources, receivers = measured.experiment.data.shape
    values = np.count_nonzero(np.asarray(measured.experiment.weights))
    return f"{values} values from {frequencies} frequencies, {sources} sources and {receivers} receivers"


def _run(
    plan: oft.FitPlan | EchoPlan, checkpoint: Path | None, outputs: options.Outputs, title: str, began: float
) -> None:
    out, picture, partial = outputs
    try:
        result = plan.run(checkpoint=checkpoint)
    except oft.SolveError as error:
        write_fit(partial, plan, error.solution)
        raise oft.SolveError(
            f"{error} A smaller --max-m or fewer --frequencies may help. The medium so far is in {partial}."
        ) from None
    write_fit(out, plan, result)
    save_figure(fit_figure(plan, result, title), picture)
    seconds = f"{time.perf_counter() - began:.0f} s"
    if isinstance(plan, EchoPlan):
        print(f"{with_flags(verdict_of(result))}\nSummed in {seconds}. Wrote {out} and {picture}")
        return
    print(f"Squared relative misfit {result.misfit:.3g}, in {seconds}")
    print(with_flags(verdict_of(result)))
    print(f"The stages stopped with: {', '.join(result.reasons)}. Wrote {out} and {picture}")
