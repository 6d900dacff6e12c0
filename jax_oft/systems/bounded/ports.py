"""The weights on the grid that send a guide's mode, and that read it.

Each port has a few rows of samples, along the guide. Their weights are blind to the mode that goes the other
way, so as a source they radiate one way, and as a receiver they hear one way.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jax_oft.arrays.constants import namespace
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import einsum
from jax_oft.model.grid import Grid
from jax_oft.model.sources import CrossSection, Feed
from jax_oft.systems.bounded.line import Wave
from jax_oft.systems.bounded.modes import Guide, Modes, cell_of, window_of
from jax_oft.transform.dst import Laplacian


def _rows_for(guide: Guide) -> int:
    """Count the rows on which a port sends or reads.

    Two are exact for "fd2". The other Laplacians need weights with next to nothing at the grid's limit.
    """
    return 2 if guide.laplacian == "fd2" else 6


def _within_grid(guide: Guide, section: CrossSection, first: int) -> int:
    if (last := guide.grid.shape[section.axis] - _rows_for(guide)) < 0:
        raise ValueError(f"A port needs {_rows_for(guide)} samples along its guide. Enlarge the grid.")
    return min(max(first, 0), last)


def _first_sending_row(guide: Guide, section: CrossSection) -> int:
    """Give the first row on which a port sends.

    A source's rows lie behind its centre, so that the mode is whole from there on.
    """
    cell = cell_of(guide.grid, section, section.axis)
    first = math.floor(cell) - _rows_for(guide) + 1 if section.sign > 0 else math.ceil(cell)
    return _within_grid(guide, section, first)


def _on_one_guide(grid: Grid, a: CrossSection, b: CrossSection) -> bool:
    return a.axis == b.axis and round(cell_of(grid, a, 1 - a.axis)) in window_of(grid, b)


def _first_reading_row(guide: Guide, section: CrossSection, sources: Sequence[CrossSection]) -> int:
    """Give the first row on which a port reads.

    Among a source's own rows the field is no mode, so a receiver moves on downstream of them.
    """
    grid = guide.grid
    rows = _rows_for(guide)
    step = 0
    first = _within_grid(guide, section, math.floor(cell_of(grid, section, section.axis)) - rows // 2 + 1)
    near = {_first_sending_row(guide, x): x.sign for x in sources if _on_one_guide(grid, section, x)}
    while signs := [sign for row, sign in near.items() if abs(row - first) < rows]:
        step = step or signs[0]
        first += step
    if first != _within_grid(guide, section, first):
        raise ValueError(
            f"The port at {section.center} is between a source and the grid's edge. Move it inwards."
        )
    return first


def _one_way(laplacian: Laplacian, places: np.ndarray, signs: np.ndarray, turn: int, square: Array) -> Array:
    """Give the weights of each port's rows that make its wave go one way.

    They are for a step of 1. Last comes the mode's phase from one row to the next.

    `places` are the rows' distances from the centre, in cells, and `square` is that of a `Wave`.
    """
    xp = namespace(square)
    rows = places.shape[1]
    phase, flux, _ = Wave.of(square[..., None], laplacian)
    offsets = np.arange(rows) - (rows - 1) / 2
    bell = np.array([math.comb(rows - 1, n) for n in range(rows)])
    even = xp.sum(bell * xp.cos(phase * offsets), -1, keepdims=True)
    odd = xp.sum(bell * offsets * xp.sin(phase * offsets), -1, keepdims=True)
    # The field of unit power is the profile over the root of the flux.
    scale = (
        (2j if turn > 0 else 1) * xp.sqrt(flux) * xp.exp(1j * signs * phase * places.mean(1, keepdims=True))
    )
    return xp.concatenate([bell * (1 / even + 1j * signs * offsets / odd) * (scale / 2), phase], -1)


def _weights(
    guide: Guide, sections: Sequence[CrossSection], dtype: np.dtype, *, firsts: Sequence[int], turn: int
) -> tuple[Array, Array, Modes]:
    """Give each port's two factors along x and y. With `turn` = 1 they send unit power, and -1 reads it."""
    grid = guide.grid
    rows = _rows_for(guide)
    real = real_dtype(dtype)
    places = np.add.outer(
        [n - cell_of(grid, x, x.axis) for x, n in zip(sections, firsts, strict=True)], range(rows)
    )
    signs = turn * np.array([[x.sign] for x in sections])
    lines, modes = guide.modes(sections, functools.partial(_one_way, guide.laplacian, places, signs, turn))
    along, across = np.array([[grid.spacing[x.axis], grid.spacing[1 - x.axis]] for x in sections]).T[
        ..., None
    ]
    power = -1.5 if turn > 0 else -0.5
    step = guide.kappa.astype(real) * along.astype(real)
    one_way = modes.derived[:, :-1] * (step**power * (across ** (-turn / 2)).astype(real))
    values = jnp.pad(jnp.concatenate([one_way, modes.profiles], 1), ((0, 0), (0, 1)))
    index = [np.full((len(sections), n), values.shape[1] - 1) for n in grid.shape]
    for n, (section, first) in enumerate(zip(sections, firsts, strict=True)):
        window = lines[n].window
        index[section.axis][n, first : first + rows] = np.arange(rows)
        index[1 - section.axis][n, window] = rows + np.arange(len(window))
    factors = values.ravel()[np.hstack(index) + values.shape[1] * np.arange(len(sections))[:, None]]
    return factors[:, : grid.shape[0]], factors[:, grid.shape[0] :], modes


def _amplitudes(feeds: Sequence[Feed], dtype: np.dtype) -> Complex[Array, "members ports"]:
    return jnp.stack([feed.caps.amplitudes.sum(-1).ravel() for feed in feeds], -1).astype(dtype)


def _have_modes(modes: Modes, amplitudes: Array) -> Array:
    return (modes.exist | (amplitudes == 0)).all(1)


def sent(guide: Guide, feeds: Sequence[Feed], dtype: np.dtype) -> tuple[Array, Array]:
    """Give g on the grid for each member of a flat batch, and whether the guides have its modes."""
    sections = [feed.section for feed in feeds]
    amplitudes = _amplitudes(feeds, dtype)
    firsts = [_first_sending_row(guide, x) for x in sections]
    x, y, modes = _weights(guide, sections, dtype, firsts=firsts, turn=1)
    g = einsum("spx,py->sxy", amplitudes[..., None] * x, y)
    return g, _have_modes(modes, amplitudes)


def _passed_over(guide: Guide, source: CrossSection, reader: CrossSection, first: int) -> int:
    """Tell whether the source's wave is at the reader's centre, less whether it is in the reader's rows."""
    grid = guide.grid
    if (source.sign, source.mode) != (reader.sign, reader.mode) or not _on_one_guide(grid, reader, source):
        return 0
    ahead = cell_of(grid, reader, reader.axis) - cell_of(grid, source, source.axis)
    return (source.sign * ahead >= 0) - (source.sign * (first - _first_sending_row(guide, source)) > 0)


def received(
    guide: Guide, v: Complex[Array, "sources x y"], sources: Sequence[Feed], readers: Sequence[Feed]
) -> Complex[Array, "sources members"]:
    """Give the amplitude for each member of the readers' batch.

    An amplitude is NaN where the guide has no such mode.
    """
    sections = [feed.section for feed in readers]
    sending = [feed.section for feed in sources]
    firsts = [_first_reading_row(guide, x, sending) for x in sections]
    x, y, modes = _weights(guide, sections, v.dtype, firsts=firsts, turn=-1)
    found = jnp.sum(einsum("sxy,py->spx", v, y) * x, -1)
    for n, (reader, first) in enumerate(zip(sections, firsts, strict=True)):
        for feed in sources:
            if missing := _passed_over(guide, feed.section, reader, first):
                cells = cell_of(guide.grid, reader, reader.axis) - cell_of(
                    guide.grid, feed.section, reader.axis
                )
                wave = missing * jnp.exp(1j * reader.sign * cells * modes.derived[n, -1])
                found = found.at[:, n].add(wave * _amplitudes([feed], v.dtype)[:, 0])
    weights = _amplitudes(readers, v.dtype)
    return einsum("sp,mp->sm", found, weights) * jnp.where(_have_modes(modes, weights), 1, jnp.nan).astype(
        v.dtype
    )
