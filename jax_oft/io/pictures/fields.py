"""Pictures of media and fields."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from jax_oft.arrays.arguments import Numbers
from jax_oft.files import FORMAT_VERSION, PathLike, replacing
from jax_oft.model.grid import Grid, widths_of


def draw(
    axes: Axes,
    grid: Grid,
    values: Numbers,
    label: str,
    *,
    wave: bool = False,
    y_down: bool = False,
    names: str = "xy",
) -> None:
    """Draw a line in 1D, and an image in 2D."""
    values = np.asarray(values)
    coordinates = [np.asarray(x) for x in grid.axes]
    axes.set_xlabel(names[0])
    if grid.ndim == 1:
        axes.plot(coordinates[0], values)
        axes.set_ylabel(label)
        return
    x, y = coordinates
    dx, dy = grid.spacing
    extent = x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2
    image = axes.imshow(values.T, "RdBu_r" if wave else None, origin="lower", extent=extent)
    if wave:
        # The peak at a source would leave the rest of a wave pale.
        limit = float(np.quantile(np.abs(np.nan_to_num(values)), 0.99)) or 1.0
        image.set_clim(-limit, limit)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)))
    axes.set(title=label, ylabel=names[1])
    axes.locator_params(nbins=4)
    if y_down:
        axes.invert_yaxis()


def draw_slices(
    row: Sequence[Axes],
    grid: Grid,
    values: Numbers,
    label: str,
    through: Sequence[int],
    *,
    wave: bool = False,
) -> None:
    """Draw the three planes of a volume through a sample, on one scale of colour."""
    for axes, normal in zip(row, (2, 1, 0), strict=True):
        kept = [a for a in range(3) if a != normal]
        plane = Grid(
            [grid.shape[a] for a in kept], [grid.spacing[a] for a in kept], [grid.origin[a] for a in kept]
        )
        place = round(grid.origin[normal] / grid.spacing[normal] + through[normal], 6) * grid.spacing[normal]
        title = f"{label} at {'xyz'[normal]} = {place:.4g}"
        names = "".join("xyz"[a] for a in kept)
        draw(axes, plane, np.take(values, through[normal], normal), title, wave=wave, names=names)
    limits = np.array([axes.images[0].get_clim() for axes in row])
    for axes in row:
        axes.images[0].set_clim(limits.min(), limits.max())


def arrangement(grid: Grid, count: int) -> tuple[tuple[int, int], tuple[float, float]]:
    """Give the rows and columns of `count` maps, and their size in inches. Flat ones are stacked."""
    widths = widths_of(grid)
    aspect = widths[1] / widths[0] if grid.ndim > 1 else 0.25
    if aspect < 0.5:
        return (count, 1), (10, count * (8 * aspect + 1) + 0.3)
    return (1, count), (4.8 * count, 3.5 * min(aspect, 2) + 1.1)


def titled(size: tuple[float, float], title: str) -> Figure:
    """Make a figure, with its title if the font has all of the title's letters."""
    figure = Figure(figsize=size, layout="constrained")
    # The title may be a user's file name, in which a dollar sign is no formula.
    # One that the font cannot write would be a row of boxes.
    letters = get_font(findfont(FontProperties())).get_charmap()
    if all(ord(letter) in letters for letter in title):
        figure.suptitle(title, parse_math=False)
    return figure


def panels(grid: Grid, count: int, title: str) -> tuple[Figure, list[Axes]]:
    layout, size = arrangement(grid, count)
    figure = titled(size, title)
    return figure, list(figure.subplots(*layout, squeeze=False).ravel())


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as stream:
        figure.savefig(
            stream, format="png", dpi=110, metadata={"Software": f"jax_oft, format version {FORMAT_VERSION}"}
        )


def field_figure(
    grid: Grid,
    medium: Numbers,
    label: str,
    field: Numbers,
    title: str,
    *,
    y_down: bool = False,
    focus: Sequence[int] | None = None,
) -> Figure:
    """Draw a medium beside its field.

    With the sample of a `focus`, the amplitude is drawn, and in 3D the slices pass through it.
    """
    shown, name = (np.real(field), "Re v") if focus is None else (np.abs(field), "|v|")
    if grid.ndim == 3:
        figure = titled((14, 9), title)
        through = [n // 2 for n in grid.shape] if focus is None else focus
        top, bottom = figure.subplots(2, 3)
        draw_slices(top, grid, np.real(medium), label, through)
        draw_slices(bottom, grid, shown, name, through, wave=focus is None)
        return figure
    figure, (first, second) = panels(grid, 2, title)
    draw(first, grid, np.real(medium), label, y_down=y_down)
    draw(second, grid, shown, name, wave=focus is None, y_down=y_down)
    return figure
