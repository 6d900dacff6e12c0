"""Pictures of media, fields and fits. They need no display, and leave Matplotlib's state alone."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jax_oft.arrays.arguments import Numbers
from jax_oft.files import FORMAT_VERSION, PathLike, replacing
from jax_oft.inverse.detector import unwrapped_log
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.result import FitResult
from jax_oft.recordings.plan import FitPlan
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.grid import Grid


def draw(
    axes: Axes, grid: Grid, values: Numbers, label: str, *, wave: bool = False, y_down: bool = False
) -> None:
    """A line in 1D, an image in 2D, and the slice through the middle of z in 3D."""
    values, coordinates = np.asarray(values), [np.asarray(x) for x in grid.axes]
    axes.set_xlabel("x")
    if grid.ndim == 1:
        axes.plot(coordinates[0], values)
        axes.set_ylabel(label)
        return
    if grid.ndim == 3:
        values, label = (
            values[:, :, grid.shape[2] // 2],
            f"{label} at z = {coordinates[2][grid.shape[2] // 2]:.4g}",
        )
    (x, y), (dx, dy) = coordinates[:2], grid.spacing[:2]
    extent = x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2
    # The peak at a source would leave the rest of a wave pale.
    limit = float(np.quantile(np.abs(np.nan_to_num(values)), 0.99)) or 1.0
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if wave else {}
    image = axes.imshow(values.T, origin="lower", extent=extent, **colours)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)))
    axes.set(title=label, ylabel="y")
    axes.locator_params(nbins=5)
    if y_down:
        axes.invert_yaxis()


def _arrangement(grid: Grid, count: int) -> tuple[tuple[int, int], tuple[float, float]]:
    """The rows and columns of `count` maps, and their size in inches. Flat ones are stacked."""
    widths = np.multiply(grid.shape, grid.spacing)
    aspect = widths[1] / widths[0] if grid.ndim > 1 else 0.25
    if aspect < 0.5:
        return (count, 1), (10, count * (8 * aspect + 1) + 0.3)
    return (1, count), (4.8 * count, 3.5 * min(aspect, 2) + 1.1)


def _titled(size: tuple[float, float], title: str) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    # The title may be a user's file name, in which a dollar sign is no formula.
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def panels(grid: Grid, count: int, title: str) -> tuple[Figure, list[Axes]]:
    layout, size = _arrangement(grid, count)
    figure = _titled(size, title)
    return figure, list(figure.subplots(*layout, squeeze=False).ravel())


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            stream, format="png", dpi=110, metadata={"Software": f"jax_oft, format version {FORMAT_VERSION}"}
        )


def field_figure(
    grid: Grid, medium: Numbers, label: str, field: Numbers, title: str, y_down: bool = False
) -> Figure:
    figure, (first, second) = panels(grid, 2, title)
    draw(first, grid, np.real(medium), label, y_down=y_down)
    draw(second, grid, np.real(field), "Re v", wave=True, y_down=y_down)
    return figure


def _draw_history(axes: Axes, history: np.ndarray) -> None:
    for stage in np.unique(history["stage"]):
        rows = np.flatnonzero(history["stage"] == stage)
        axes.semilogy(rows - stage, history["misfit"][rows], label=f"stage {stage + 1}")
    axes.set(xlabel="step", title="Squared relative misfit")
    axes.legend(fontsize="x-small", ncols=2)


def _draw_data(panels: Sequence[Axes], loss: Loss, prediction: np.ndarray) -> None:
    """At the highest frequency, on one scale of colour, with the weights that the misfit has."""
    experiment, f = loss.experiment, int(np.argmax(loss.experiment.kappa))
    weights, detector, part = np.asarray(experiment.weights[f]), experiment.detector, "real part"
    pair = np.stack([np.asarray(experiment.data[f]), prediction[f]])
    if detector is None:
        shown = np.where(weights > 0, np.real(pair) * np.sqrt(weights), np.nan)
    else:
        shown, part = np.asarray(unwrapped_log(pair.reshape(2, -1, *detector.shape), 2).imag), "phase"
        shown = shown[..., shown.shape[-1] // 2] if shown.ndim == 4 else shown
    limit = float(np.nanquantile(np.abs(shown[0]), 0.99)) or 1.0
    for axes, values, name in zip(panels, shown, ("Measured", "Predicted"), strict=True):
        axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
        axes.set(title=f"{name}, {part}", xlabel="receiver", ylabel="source")


def fit_figure(plan: FitPlan, result: FitResult, title: str) -> Figure:
    """The start beside the result in the user's quantity, and the measured data beside the predicted."""
    grid, start, fitted = plan.grid, plan.values(), plan.values(result.m)
    maps = {f"Starting {plan.quantity}": np.real(start), f"Fitted {plan.quantity}": np.real(fitted)}
    if np.imag(m := np.asarray(result.m)).any():
        name, values = ("m", m) if plan.quantity == "speed" else (plan.quantity, fitted)
        maps[f"Fitted Im {name}"] = np.imag(values)
    layout, (width, height) = _arrangement(grid, len(maps))
    figure = _titled((max(width, 11), height + 3.2), title)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 3.2])[:, 0]
    axes = top.subplots(*layout)
    y_down = not isinstance(plan.loss.boundary, FreeSpace) and (
        plan.fixed is None or not plan.fixed[..., -1].all()
    )
    for panel, (label, values) in zip(axes, maps.items(), strict=True):
        draw(panel, grid, values, label, y_down=y_down)
    if grid.ndim > 1:
        axes[0].images[0].set_clim(axes[1].images[0].get_clim())
    *data, history = bottom.subplots(1, 3)
    _draw_data(data, plan.loss, np.asarray(result.prediction))
    _draw_history(history, result.history)
    return figure
