"""Pictures of media, fields and fits. They need no display, and leave Matplotlib's state alone."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jax_oft.files import FORMAT_VERSION, PathLike, replacing
from jax_oft.space.grid import Grid


def draw(
    axes: Axes, grid: Grid, values: Any, label: str, *, wave: bool = False, y_down: bool = False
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


def panels(grid: Grid, count: int, title: str) -> tuple[Figure, list[Axes]]:
    widths = np.multiply(grid.shape, grid.spacing)
    aspect = widths[1] / widths[0] if grid.ndim > 1 else 0.25
    stacked = aspect < 0.5
    size = (10, count * (8 * aspect + 1) + 0.3) if stacked else (4.8 * count, 3.5 * min(aspect, 2) + 1.1)
    figure = Figure(figsize=size, layout="constrained")
    # The title may be a user's file name, in which a dollar sign is no formula.
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure, list(figure.subplots(*((count, 1) if stacked else (1, count)), squeeze=False).ravel())


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            stream, format="png", dpi=110, metadata={"Software": f"jax_oft, format version {FORMAT_VERSION}"}
        )


def field_figure(grid: Grid, medium: Any, label: str, field: Any, title: str, y_down: bool = False) -> Figure:
    figure, (first, second) = panels(grid, 2, title)
    draw(first, grid, np.real(medium), label, y_down=y_down)
    draw(second, grid, np.real(field), "Re v", wave=True, y_down=y_down)
    return figure


def fit_figure(grid: Grid, m: Any, history: np.ndarray, title: str, y_down: bool = False) -> Figure:
    parts = {"Re m": np.real(m)} | ({"Im m": np.imag(m)} if np.iscomplexobj(m) else {})
    figure, axes = panels(grid, len(parts) + 1, title)
    for panel, (label, values) in zip(axes, parts.items(), strict=False):
        draw(panel, grid, values, label, y_down=y_down)
    for stage in np.unique(history["stage"]):
        rows = np.flatnonzero(history["stage"] == stage)
        axes[-1].semilogy(rows - stage, history["misfit"][rows], label=f"stage {stage + 1}")
    axes[-1].set(xlabel="step", title="Squared relative misfit")
    axes[-1].legend(fontsize="small")
    return figure
