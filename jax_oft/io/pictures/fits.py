"""The picture of a fit: the image, what it leaves unexplained, and the verdict."""

import textwrap
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jax_oft.arrays.constants import namespace
from jax_oft.inverse.images.phase import unwrapped_images
from jax_oft.inverse.judge import edges_only
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.misfit import Intensities
from jax_oft.inverse.result import FitResult, verdict_of
from jax_oft.io.pictures.fields import arrangement, draw, draw_slices, titled
from jax_oft.model.boundaries import FreeSpace
from jax_oft.recordings.plan import FitPlan

# A pixel fades once the waves' energy there is below this share of the usual, and is palest at a tenth of it.
_FAINT = 0.03
_PALEST = 0.25


def _draw_history(axes: Axes, history: np.ndarray) -> None:
    for stage in np.unique(history["stage"]):
        rows = np.flatnonzero(history["stage"] == stage)
        axes.semilogy(rows, history["misfit"][rows], ".-", markersize=3, label=f"stage {stage + 1}")
    axes.set(xlabel="step", title="Squared relative misfit")
    axes.legend(fontsize="x-small", ncols=2)


def _draw_data(panels: Sequence[Axes], loss: Loss, prediction: np.ndarray, frequency: int) -> None:
    """Draw the data and the residual on one scale of colour, with the weights that the misfit has."""
    experiment = loss.experiment
    weights = np.asarray(experiment.weights[frequency])
    detector = experiment.detector
    measured = np.asarray(experiment.data[frequency])
    predicted = prediction[frequency]
    if detector is None:
        pair = np.real([measured, measured - predicted]) * np.sqrt(weights)
        shown = np.where(weights > 0, pair, np.nan)
        part = "real part"
        names = ("receiver", "source")
    elif isinstance(loss.misfit, Intensities):
        pair = np.where(
            weights > 0, [np.real(measured) - 1, np.real(measured) - np.abs(predicted) ** 2], np.nan
        )
        shown = pair.reshape(2, -1, *detector.shape)
        part = "intensity"
        names = ("pixel", "view")
        shown = shown[..., shown.shape[-1] // 2] if shown.ndim == 4 else shown
    else:
        measured, predicted, present = (
            x.reshape(-1, *detector.shape) for x in (measured, predicted, weights)
        )
        phases = [
            np.imag(unwrapped_images(*map(namespace().asarray, (measured, present > 0)))),
            np.angle(measured * predicted.conj()),
        ]
        shown = np.where(present > 0, phases, np.nan)
        part = "phase"
        names = ("pixel", "view")
        shown = shown[..., shown.shape[-1] // 2] if shown.ndim == 4 else shown
    limit = float(np.nanquantile(np.abs(shown[0]), 0.99)) or 1.0
    for axes, values, name in zip(panels, shown, ("Measured", "Measured less predicted"), strict=True):
        axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
        axes.set(title=f"{name}, {part}", xlabel=names[0], ylabel=names[1])


def _fitted_maps(plan: FitPlan, result: FitResult) -> dict[str, np.ndarray]:
    images = plan.images(result)
    fitted = plan.values(result.m)
    if "echoes" in images:
        return {"Strength of the echoes: edges only": images["echoes"]}
    maps = {
        f"Fitted {plan.quantity}" + (": edges only" if edges_only(result.recovery) else ""): np.real(fitted)
    }
    if "attenuation" in images and plan.quantity == "speed":
        maps["Fitted attenuation, dB per unit of length"] = images["attenuation"]
    elif "attenuation" in images:
        maps[f"Fitted Im {plan.quantity}"] = np.imag(fitted)
    return maps


def _fade(axes: Axes, coverage: np.ndarray) -> None:
    opacity = np.interp(np.log10(np.maximum(coverage, 1e-30) / _FAINT), [-1, 0], [_PALEST, 1])
    if (opacity < 1).any():
        axes.images[0].set_alpha(opacity.T)
        axes.set_title(f"{axes.get_title()}, pale where the waves hardly reached")


def _draw_maps(top: SubFigure, plan: FitPlan, result: FitResult, maps: dict[str, np.ndarray]) -> None:
    grid = plan.grid
    start = np.real(plan.values())
    if grid.ndim == 3:
        change = np.abs(np.real(plan.values(result.m)) - start) + 1e-30
        middle = np.rint(scipy.ndimage.center_of_mass(change)).astype(int).tolist()
        for row, (label, values) in zip(top.subplots(len(maps), 3, squeeze=False), maps.items(), strict=True):
            draw_slices(row, grid, values, label, middle)
        return
    if "echoes" in plan.images(result):
        [(label, values)] = maps.items()
        draw(top.subplots(), grid, values, label, y_down=True)
        return
    first, *others = top.subplots(*arrangement(grid, 1 + len(maps))[0])
    in_ring = plan.fixed is not None and plan.fixed[..., -1].all()
    y_down = not isinstance(plan.loss.boundary, FreeSpace) and not in_ring
    draw(first, grid, start, f"Starting {plan.quantity}", y_down=y_down)
    for axes, (label, values) in zip(others, maps.items(), strict=True):
        draw(axes, grid, values, label, y_down=y_down)
    if grid.ndim == 2:
        first.images[0].set_clim(others[0].images[0].get_clim())
        if result.coverage is not None:
            _fade(others[0], result.coverage)


def fit_figure(plan: FitPlan, result: FitResult, title: str) -> Figure:
    """Draw the result in the user's quantity, above the data and the residual at the highest frequency
    fitted.
    """
    maps = _fitted_maps(plan, result)
    width, height = (14, 4.3 * len(maps)) if plan.grid.ndim == 3 else arrangement(plan.grid, 1 + len(maps))[1]
    figure = titled((max(width, 11), height + 3.5), title)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 3.5])[:, 0]
    _draw_maps(top, plan, result, maps)
    without_objection = "black" if np.isnan(result.held_out_misfit) else "darkgreen"
    bottom.suptitle(
        textwrap.fill(verdict_of(result).replace("`", ""), 95),
        color=without_objection if result.trusted else "red",
        weight="bold",
    )
    *data, history = bottom.subplots(1, 3)
    kappa = np.asarray(plan.loss.experiment.kappa)
    highest = max(plan.frequencies, key=lambda f: kappa[f])
    _draw_data(data, plan.loss, np.asarray(result.prediction), highest)
    _draw_history(history, result.history)
    return figure
