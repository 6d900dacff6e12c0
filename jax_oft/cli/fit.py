"""`jax-oft fit`."""

import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jax_oft as oft
from jax_oft import files
from jax_oft.cli import options
from jax_oft.inverse.fit import WRONG_CONVENTION, conjugate_fits_better
from jax_oft.inverse.planning import find_extent, plan_grid, plan_stages, resolved
from jax_oft.io.plots import fit_figure, save_figure
from jax_oft.solvers.solve import require_memory

_RTOL = 1e-4
# Measured data have a floor of noise. A stage ends once five steps gain less than this share.
_STAGNATION = 0.04


def _without_outliers(experiment: oft.Experiment, lines: np.ndarray | None) -> np.ndarray:
    outliers = experiment.outliers()
    if outliers.any():
        sizes = np.abs(experiment.data)
        worst_first = np.argsort(
            -(sizes / np.quantile(sizes, 0.95, axis=(1, 2), keepdims=True).clip(1e-300))[outliers]
        )
        places = (np.argwhere(outliers) if lines is None else lines[outliers])[worst_first].tolist()
        where = "(frequency, source, receiver)" if lines is None else "line" + "s" * (len(places) > 1)
        listing = ", ".join(map(str, places[:100])) + " …" * (len(places) > 100)
        warnings.warn(
            f"{len(places)} gross outliers are left out of the fit. Worst first, "
            f"they are at {where} {listing}.",
            stacklevel=2,
        )
    return np.asarray(experiment.weights) * ~outliers


def _scattered_part(
    experiment: oft.Experiment, data: np.ndarray, weights: np.ndarray, background: Any, scale: bool
) -> np.ndarray:
    """The data less the incident field, which would otherwise hide the object in the misfit."""
    ndim = experiment.receivers.shape[1]
    point = oft.Grid((2,) * ndim, 0.1 / float(np.max(experiment.kappa) * abs(background) ** 0.5))
    empty = oft.Helmholtz(point, background, experiment.kappa, oft.FreeSpace(background))
    incident = np.asarray(oft.solve(empty, experiment.sources).at(experiment.receivers)).reshape(data.shape)
    if conjugate_fits_better(data, incident, weights):
        raise ValueError(f"{WRONG_CONVENTION} Here, pass --conjugate.")
    return data if scale else data - incident


def fit(
    data: Annotated[
        Path, Argument(help="An Institut Fresnel file, or our layout as .npz, .mat, HDF5 or CSV.")
    ],
    out: Annotated[Path, Option(help="The result. A picture goes beside it, as .png.")] = Path("result.npz"),
    extent: Annotated[str | None, Option(metavar="X0,X1,Y0,Y1", help="The region to image.")] = None,
    spacing: Annotated[
        float | None,
        Option(help="The size of a pixel. By default an eighth of the shortest wavelength, or less."),
    ] = None,
    frequencies: Annotated[
        str | None,
        Option(metavar="1,3,5", help="The frequencies to step through, counted from 1 for the lowest."),
    ] = None,
    steps: Annotated[int, Option(help="The most steps in each stage.")] = 20,
    tv: Annotated[float, Option(help="The weight of total variation.")] = 1e-3,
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
        float | None, Option(help="The speed where m = 1, for files of frequencies. By default light's.")
    ] = None,
    background: Annotated[
        float | None, Option(help="m around the object. By default the file's, or 1.")
    ] = None,
    start: Annotated[
        Path | None, Option(help="A starting m, whose samples span the extent and become the grid.")
    ] = None,
    boundary: Annotated[
        str | None,
        Option(help="As for solve. By default free, or pml if the data have no uniform background."),
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="A file to save progress in, and to resume from if it exists.")
    ] = None,
) -> None:
    """Fit a medium to measurements, and draw it."""
    began = time.perf_counter()
    out, picture = options.outputs(out, data, start, checkpoint)
    measured = oft.io.read_measurements(data, speed=reference_speed)
    experiment, ndim = measured.experiment, measured.experiment.receivers.shape[1]
    counts = "{} frequencies, {} sources and {} receivers".format(*experiment.data.shape)
    print(f"Read {data}: {np.count_nonzero(experiment.weights)} values from {counts}")
    weights, values = _without_outliers(experiment, measured.lines), np.asarray(experiment.data)
    values, scattered = values.conj() if conjugate else values, experiment.scattered

    around = measured.background if background is None else options.positive(background, "--background")
    boundary = boundary or ("pml" if around is None else "free")
    if around is None and start is None:
        raise ValueError(
            f"{data} comes from a medium with no uniform background. Give a starting medium (--start), "
            "or --background."
        )
    free = boundary.lower().startswith("free") and around is not None
    if free and not scattered:
        values, scattered = (
            _scattered_part(experiment, values, weights, around, unknown_amplitudes),
            not unknown_amplitudes,
        )
        if np.abs(values * (weights > 0)).max() <= 1e-10 * np.abs(experiment.data).max():
            raise ValueError("The data are the incident field alone, so there is no object to fit.")
    experiment = oft.Experiment(
        experiment.sources, experiment.receivers, experiment.kappa, values, weights, scattered
    )

    initial = None if start is None else oft.io.read_array(start, variable="m" if _is_result(start) else None)
    index = float(np.sqrt(np.max(np.abs(np.asarray(initial if around is None else around)))))
    box = (
        measured.extent
        if extent is None
        else np.reshape(options.numbers(extent, "--extent", 2 * ndim), (ndim, 2))
    )
    if box is None and (start or not scattered):
        raise ValueError("Give the region to image (--extent).")
    box, kappa = find_extent(experiment, index) if box is None else box, np.asarray(experiment.kappa)
    grid = plan_grid(box, kappa.max() * index, options.positive(spacing, "--spacing"))
    if initial is not None:
        if initial.ndim != ndim or spacing is not None:
            raise ValueError(
                f"--start must be {ndim}D, and its shape sets the spacing, so leave out --spacing."
            )
        grid = oft.Grid(
            initial.shape,
            ((box[:, 1] - box[:, 0]) / (np.array(initial.shape) - 1)).tolist(),
            box[:, 0].tolist(),
        )
    usable = resolved(kappa * index, grid)
    if not len(usable):
        raise ValueError("The grid is too coarse for every frequency. Give a smaller --spacing or --extent.")
    if len(usable) < len(kappa):
        warnings.warn(
            f"The grid is too coarse for the {len(kappa) - len(usable)} highest frequencies, "
            "which are left out. A smaller --spacing or --extent takes them in.",
            stacklevel=1,
        )
    experiment, stages = experiment.select(usable.tolist()), plan_stages(kappa[usable])
    if frequencies is not None:
        chosen = [n - 1 for n in options.whole_numbers(frequencies, "--frequencies")]
        if max(chosen) >= len(usable):
            raise ValueError(
                f"--frequencies counts from 1 to {len(usable)}, the number of usable frequencies, "
                f"not {frequencies!r}."
            )
        stages = [[n] for n in chosen] + [chosen] * (len(chosen) > 1)
    print(
        f"Grid: {options.describe(grid.shape)} samples, {max(grid.spacing):.3g} apart. Stages, "
        f"by frequency number: {[[n + 1 for n in stage] for stage in stages]}"
    )

    require_memory(oft.Helmholtz(grid, 0.0, 1.0), 4 * experiment.data[..., 0].size, 16)
    m = np.full(grid.shape, around) if initial is None else initial
    m = np.real(m) if lossless else m + 0j
    sides = (
        oft.FreeSpace(around)
        if free and around is not None
        else options.boundary_named(boundary, grid, m, kappa.min())
    )
    if scattered and not isinstance(sides, oft.FreeSpace):
        raise ValueError("Scattered-field data need --boundary free.")
    penalties, method = [oft.TotalVariation(tv)], oft.Resolvent(_RTOL if scattered else _RTOL / 10)
    loss = oft.Loss(
        experiment,
        grid,
        sides,
        penalties=penalties,
        unknown_amplitudes=unknown_amplitudes,
        robust=robust,
        method=method,
    )
    bounds = measured.least_m if min_m is None else min_m, max_m
    try:
        result = oft.fit(
            loss, m, stages=stages, steps=steps, tolerance=_STAGNATION, bounds=bounds, checkpoint=checkpoint
        )
    except oft.SolveError as error:
        _save(partial := out.with_suffix(".unconverged.npz"), grid, error.solution, experiment)
        raise oft.SolveError(
            f"{error} A smaller --max-m or fewer --frequencies may help. The medium so far is in {partial}."
        ) from None
    _save(out, grid, result, experiment)
    save_figure(fit_figure(grid, result.m, result.history, data.name, y_down=not free), picture)
    print(
        f"Squared relative misfit {result.misfit:.3g}, averaged over all {len(usable)} frequencies, "
        f"in {time.perf_counter() - began:.0f} s"
    )
    print(f"The stages stopped with: {', '.join(result.reasons)}. Wrote {out} and {picture}")


def _is_result(path: Path) -> bool:
    try:
        return "m" in files.load(path, "fit")
    except (ValueError, OSError):
        return False


def _save(path: Path, grid: oft.Grid, result: oft.FitResult, experiment: oft.Experiment) -> None:
    arrays = {"m": result.m, "misfit": result.misfit, "history": result.history, "reasons": result.reasons}
    files.save(path, "fit", {**arrays, **options.coordinates(grid), "kappa": experiment.kappa})
