"""The picture of a fit: the image, what it leaves unexplained, and the verdict."""

import textwrap
from collections.abc import Sequence

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jax_oft.arrays.constants import namespace
from jax_oft.inverse.images.phase import unwrapped_images
from jax_oft.inverse.judge import DETERMINED, edges_only
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.misfit import Intensities
from jax_oft.inverse.result import FitResult, verdict_of
from jax_oft.io.pictures.fields import arrangement, draw, draw_slices, titled
from jax_oft.model.boundaries import FreeSpace
from jax_oft.recordings.echoes.plan import EchoPlan
from jax_oft.recordings.plan import FitPlan

# The opacity of the grey over what the data do not determine.
_GREY = 0.75
# Echoes are drawn down to this many decibels below their peak.
_FAINTEST = -40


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
    maps = {
        f"Fitted {plan.quantity}" + (": edges only" if edges_only(result.recovery) else ""): np.real(fitted)
    }
    if "attenuation" in images and plan.quantity == "speed":
        maps["Fitted attenuation, dB per unit of length"] = images["attenuation"]
    elif "attenuation" in images:
        maps[f"Fitted Im {plan.quantity}"] = np.imag(fitted)
    return maps


def _grey_out(axes: Axes, determined: np.ndarray) -> None:
    """Cover the undetermined part of a map in grey. Its axes are in the order of those of `determined`."""
    if (is_unknown := determined.T <= DETERMINED).any():
        image = axes.images[0]
        cover = np.stack(np.broadcast_arrays(0.6, 0.6, 0.6, _GREY * is_unknown), -1)
        limits = axes.get_ylim()
        axes.imshow(cover, extent=image.get_extent(), origin=image.origin, aspect=axes.get_aspect())
        axes.set(ylim=limits, title=f"{axes.get_title()}\n(grey where the data do not determine it)")


def _draw_maps(top: SubFigure, plan: FitPlan, result: FitResult, maps: dict[str, np.ndarray]) -> None:
    grid = plan.grid
    start = np.real(plan.values())
    if grid.ndim == 3:
        change = np.abs(np.real(plan.values(result.m)) - start) + 1e-30
        middle = np.rint(scipy.ndimage.center_of_mass(change)).astype(int).tolist()
        for row, (label, values) in zip(top.subplots(len(maps), 3, squeeze=False), maps.items(), strict=True):
            draw_slices(row, grid, values, label, middle)
            for axes, normal in zip(row, (2, 1, 0), strict=True) if result.determined is not None else ():
                _grey_out(axes, np.take(np.asarray(result.determined), middle[normal], normal))
        return
    first, *others = top.subplots(*arrangement(grid, 1 + len(maps))[0])
    in_ring = plan.fixed is not None and plan.fixed[..., -1].all()
    y_down = not isinstance(plan.loss.boundary, FreeSpace) and not in_ring
    draw(first, grid, start, f"Starting {plan.quantity}", y_down=y_down)
    for axes, (label, values) in zip(others, maps.items(), strict=True):
        draw(axes, grid, values, label, y_down=y_down)
    if grid.ndim == 2:
        first.images[0].set_clim(others[0].images[0].get_clim())
        for axes in others if result.determined is not None else ():
            _grey_out(axes, np.asarray(result.determined))


def _write_verdict(part: SubFigure, result: FitResult) -> None:
    colour = (
        "red" if result.objection or result.trusted is False else "darkgreen" if result.trusted else "black"
    )
    part.suptitle(textwrap.fill(verdict_of(result).replace("`", ""), 95), color=colour, weight="bold")


def _echo_figure(plan: EchoPlan, result: FitResult, title: str) -> Figure:
    grid = plan.grid
    echoes = plan.images(result)["echoes"]
    decibels = 20 * np.log10(np.maximum(echoes, 10 ** (_FAINTEST / 20)))
    label = "Echoes, in dB below their peak"
    figure = titled((14, 5.5) if grid.ndim == 3 else (11, 8), title)
    [[part]] = figure.subfigures(squeeze=False)
    _write_verdict(part, result)
    if grid.ndim == 3:
        peak = list(map(int, np.unravel_index(echoes.argmax(), echoes.shape)))
        draw_slices(part.subplots(1, 3), grid, decibels, label, peak)
    else:
        draw(part.subplots(), grid, decibels, label, y_down=True)
    return figure


def fit_figure(plan: FitPlan | EchoPlan, result: FitResult, title: str) -> Figure:
    """Draw a fit's result in the user's quantity.

    Below it are the data and the residual, at the highest frequency that was fitted.
    """
    if isinstance(plan, EchoPlan):
        return _echo_figure(plan, result, title)
    maps = _fitted_maps(plan, result)
    width, height = (14, 4.3 * len(maps)) if plan.grid.ndim == 3 else arrangement(plan.grid, 1 + len(maps))[1]
    figure = titled((max(width, 11), height + 3.5), title)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 3.5])[:, 0]
    _draw_maps(top, plan, result, maps)
    _write_verdict(bottom, result)
    *data, history = bottom.subplots(1, 3)
    kappa = np.asarray(plan.loss.experiment.kappa)
    highest = max(plan.frequencies, key=lambda f: kappa[f])
    _draw_data(data, plan.loss, np.asarray(result.prediction), highest)
    _draw_history(history, result.history)
    return figure
