"""A guide's modes across its ports, and the weights on the grid that send them and that read them.

Each port has a few rows of samples, along the guide. Their weights are blind to the mode that goes the other
way, so as a source they radiate one way, and as a receiver they hear one way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Complex

from jax_oft.arrays import lapack
from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.dtypes import real_dtype
from jax_oft.arrays.products import einsum
from jax_oft.lowrank.matrix import as_dense
from jax_oft.operators.density import Density, reduced_medium
from jax_oft.operators.layered.line import Wave, on_a_line
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.space.grid import Grid
from jax_oft.space.sources import CrossSection, Feed

# A mode counts as held by its port if cutting off its tails loses less than about this share of its power.
_MOST_LOST = 0.01


def _rows_for(problem: Helmholtz) -> int:
    """Two are exact for "fd2". The others need weights with next to nothing at the grid's limit."""
    return 2 if problem.laplacian == "fd2" else 6


def _cell(grid: Grid, section: CrossSection, axis: int) -> float:
    return round((section.center[axis] - grid.origin[axis]) / grid.spacing[axis], 6)


def _window(grid: Grid, section: CrossSection) -> range:
    """The samples across the guide."""
    if not all(-0.5 <= _cell(grid, section, a) <= n - 0.5 for a, n in enumerate(grid.shape)):
        raise ValueError(f"The port at {section.center} lies outside the grid. Move it, or enlarge the grid.")
    a = 1 - section.axis
    middle, half = _cell(grid, section, a), section.width / 2 / grid.spacing[a] + 1e-6
    window = range(max(math.ceil(middle - half), 0), min(math.floor(middle + half) + 1, grid.shape[a]))
    if len(window) < max(section.mode + 1, 2):
        raise ValueError(
            f"The port at {section.center} is {len(window)} samples wide, too few for the mode "
            f"{section.mode}. Check that its width is in the grid's unit."
        )
    return window


def _within_grid(problem: Helmholtz, section: CrossSection, first: int) -> int:
    if (last := problem.grid.shape[section.axis] - _rows_for(problem)) < 0:
        raise ValueError(f"A port needs {_rows_for(problem)} samples along its guide. Enlarge the grid.")
    return min(max(first, 0), last)


def _first_sending_row(problem: Helmholtz, section: CrossSection) -> int:
    """A source's rows lie behind its centre, so that the mode is whole from there on."""
    cell = _cell(problem.grid, section, section.axis)
    first = math.floor(cell) - _rows_for(problem) + 1 if section.sign > 0 else math.ceil(cell)
    return _within_grid(problem, section, first)


def _on_one_guide(grid: Grid, a: CrossSection, b: CrossSection) -> bool:
    return a.axis == b.axis and round(_cell(grid, a, 1 - a.axis)) in _window(grid, b)


def _first_reading_row(problem: Helmholtz, section: CrossSection, sources: Sequence[CrossSection]) -> int:
    """Among a source's own rows the field is no mode, so a receiver moves on downstream of them."""
    grid, rows, step = problem.grid, _rows_for(problem), 0
    first = _within_grid(problem, section, math.floor(_cell(grid, section, section.axis)) - rows // 2 + 1)
    near = {_first_sending_row(problem, x): x.sign for x in sources if _on_one_guide(grid, section, x)}
    while signs := [sign for row, sign in near.items() if abs(row - first) < rows]:
        step = step or signs[0]
        first += step
    if first != _within_grid(problem, section, first):
        raise ValueError(
            f"The port at {section.center} is between a source and the grid's edge. Move it inwards."
        )
    return first


def _eigenpair(matrix: Array, number: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, counted from the greatest real part, with `vectorᵀ·vector = 1`.

    Each pass of perturbation theory leaves the value as it is, and makes one more derivative exact.
    """
    values, vectors, inverse = lapack.eigen(frozen(matrix))
    own = jnp.argsort(-values.real)[number]
    gaps, vector = values - values[own], vectors[:, own]
    weights = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    resolvent = einsum("ik,k,kj->ij", vectors, weights, inverse)
    # Its first lobe is positive.
    lobe = vector[jnp.argmax(squared(vector) > 0.1 * jnp.max(squared(vector)))]
    vector, value = vector / lobe, values[own]
    for _ in range(2):
        image = einsum("ij,j->i", matrix, vector)
        value = jnp.sum(vector * image) / jnp.sum(vector**2)
        vector -= einsum("ij,j->i", resolvent, image - value * vector)
    return value, vector / jnp.sqrt(jnp.sum(vector**2))


class Modes(NamedTuple):
    """With a leading axis of ports. The profiles are those of w = v/√ρ, padded to the widest."""

    wave: Wave
    profiles: Array
    exist: Array

    @classmethod
    def of(cls, problem: Helmholtz, sections: Sequence[CrossSection], dtype: np.dtype) -> "Modes":
        grid, domain, real = problem.grid, domain_for(problem), real_dtype(dtype)
        kappa, laplacian = problem.kappa.astype(real), on_a_line(problem.laplacian)
        m = jnp.broadcast_to(as_dense(problem.m), grid.shape).astype(dtype)
        reduced = domain.crop(reduced_medium(domain, m, Density.of(problem, dtype), kappa, laplacian))
        windows = [_window(grid, section) for section in sections]
        size, count = max(map(len, windows)), len(sections)
        samples, curvatures = np.zeros((count, 3, size), int), np.zeros((count, size, size), real)
        ends, is_cut = np.zeros((count, 2, 2), int), np.zeros((count, 2), bool)
        for n, (section, window) in enumerate(zip(sections, windows, strict=True)):
            across, own = domain.axes[1 - section.axis], np.s_[: len(window)]
            rows = round(_cell(grid, section, section.axis)) + np.arange(-1, 2)[:, None]
            index = np.broadcast_arrays(rows, window)[:: 1 - 2 * section.axis]
            samples[n, :, own] = np.ravel_multi_index(index, grid.shape, mode="clip")
            padded = np.add(window, across.padding[0])
            curvatures[n, own, own] = across.curvature(laplacian)[np.ix_(padded, padded)]
            ends[n] = [[0, 1], [len(window) - 1, len(window) - 2]]
            is_cut[n] = window[0] > 0 or across.padding[0], window.stop < across.size or across.padding[1]
            is_cut[n] |= across.wraps and is_cut[n].any()
        # The mean of three rows has none of the ringing of what lies further along the guide.
        m, reduced = (
            jnp.sum(x.ravel()[samples] * np.array([[0.25], [0.5], [0.25]], real), 1) for x in (m, reduced)
        )
        is_spare = np.arange(size) >= np.array([len(window) for window in windows])[:, None]
        diagonals = jnp.where(is_spare, -1.0 - np.arange(size, dtype=real), reduced)
        matrices = diagonals[:, :, None] * np.eye(size, dtype=real) - curvatures / kappa**2
        values, profiles = jax.vmap(_eigenpair)(matrices, jnp.array([x.mode for x in sections]))
        along, across = (
            kappa * np.array([[grid.spacing[x.axis], grid.spacing[1 - x.axis]] for x in sections], real).T
        )
        each = np.arange(count)[:, None]
        decay = across[:, None] * jnp.sqrt(values[:, None] - m[each[..., None], ends].mean(-1)).real
        is_held = 4 * _MOST_LOST * decay**3 > squared(profiles[each, ends[..., 0]])
        exist = frozen((values.real > 0) & (is_held | ~is_cut).all(1))
        return cls(Wave.of(values * along**2, laplacian), profiles, exist)


def _weights(
    problem: Helmholtz, sections: Sequence[CrossSection], modes: Modes, *, firsts: Sequence[int], turn: int
) -> tuple[Array, Array]:
    """For each port, its two factors along x and y. With `turn` = 1 they send unit power, and -1 reads it."""
    grid, rows, real = problem.grid, _rows_for(problem), real_dtype(modes.profiles.dtype)
    offsets = (np.arange(rows) - (rows - 1) / 2).astype(real)
    bell = scipy.special.binom(rows - 1, np.arange(rows)).astype(real)
    signs, middles, along, across = np.array(
        [
            [
                turn * x.sign,
                first + offsets[-1] - _cell(grid, x, x.axis),
                grid.spacing[x.axis],
                grid.spacing[1 - x.axis],
            ]
            for x, first in zip(sections, firsts, strict=True)
        ],
        real,
    ).T[..., None]
    phase, flux, step = (
        modes.wave.phase[:, None],
        modes.wave.flux[:, None],
        problem.kappa.astype(real) * along,
    )
    even = jnp.sum(bell * jnp.cos(phase * offsets), 1, keepdims=True)
    odd = jnp.sum(bell * offsets * jnp.sin(phase * offsets), 1, keepdims=True)
    # The field of unit power is this times the profile.
    unit = jnp.sqrt(step / (flux * across))
    scale = (2j * flux / step**2 * unit if turn > 0 else 1 / unit) * jnp.exp(1j * signs * phase * middles)
    one_way = bell * (1 / even + 1j * signs * offsets / odd) * (scale / 2)
    values = jnp.pad(jnp.concatenate([one_way, modes.profiles], 1), ((0, 0), (0, 1)))
    index = [np.full((len(sections), n), values.shape[1] - 1) for n in grid.shape]
    for n, (section, first) in enumerate(zip(sections, firsts, strict=True)):
        window = _window(grid, section)
        index[section.axis][n, first : first + rows] = np.arange(rows)
        index[1 - section.axis][n, window] = rows + np.arange(len(window))
    x, y = (values[np.arange(len(sections))[:, None], own] for own in index)
    return x, y


def _amplitudes(feeds: Sequence[Feed], dtype: np.dtype) -> Complex[Array, "members ports"]:
    return jnp.stack([feed.caps.amplitudes.sum(-1).ravel() for feed in feeds], -1).astype(dtype)


def _root_of_density(problem: Helmholtz, dtype: np.dtype) -> Array | float:
    return 1.0 if problem.density is None else jnp.sqrt(problem.density.astype(dtype))


def _have_modes(modes: Modes, amplitudes: Array) -> Array:
    return (modes.exist | (amplitudes == 0)).all(1)


def sent(problem: Helmholtz, feeds: Sequence[Feed], dtype: np.dtype) -> tuple[Array, Array]:
    """For each member of a flat batch: g on the grid, and whether the guides have its modes."""
    sections, amplitudes = [feed.section for feed in feeds], _amplitudes(feeds, dtype)
    modes, firsts = Modes.of(problem, sections, dtype), [_first_sending_row(problem, x) for x in sections]
    x, y = _weights(problem, sections, modes, firsts=firsts, turn=1)
    g = einsum("spx,py->sxy", amplitudes[..., None] * x, y) * _root_of_density(problem, dtype)
    return g, _have_modes(modes, amplitudes)


def _passed_over(problem: Helmholtz, source: CrossSection, reader: CrossSection, first: int) -> int:
    """Whether the source's wave is at the reader's centre, less whether it is in the reader's rows."""
    grid = problem.grid
    if (source.sign, source.mode) != (reader.sign, reader.mode) or not _on_one_guide(grid, reader, source):
        return 0
    ahead = _cell(grid, reader, reader.axis) - _cell(grid, source, source.axis)
    return (source.sign * ahead >= 0) - (source.sign * (first - _first_sending_row(problem, source)) > 0)


def received(
    problem: Helmholtz, v: Complex[Array, "sources x y"], sources: Sequence[Feed], readers: Sequence[Feed]
) -> Complex[Array, "sources members"]:
    """For each member of the readers' batch. An amplitude is NaN where the guide has no such mode."""
    sections, sending = [feed.section for feed in readers], [feed.section for feed in sources]
    modes, firsts = (
        Modes.of(problem, sections, v.dtype),
        [_first_reading_row(problem, x, sending) for x in sections],
    )
    x, y = _weights(problem, sections, modes, firsts=firsts, turn=-1)
    found = jnp.sum(einsum("sxy,py->spx", v / _root_of_density(problem, v.dtype), y) * x, -1)
    for n, (reader, first) in enumerate(zip(sections, firsts, strict=True)):
        for feed in sources:
            if missing := _passed_over(problem, feed.section, reader, first):
                cells = _cell(problem.grid, reader, reader.axis) - _cell(
                    problem.grid, feed.section, reader.axis
                )
                wave = missing * jnp.exp(1j * reader.sign * cells * modes.wave.phase[n])
                found = found.at[:, n].add(wave * _amplitudes([feed], v.dtype)[:, 0])
    weights = _amplitudes(readers, v.dtype)
    return einsum("sp,mp->sm", found, weights) * jnp.where(_have_modes(modes, weights), 1, jnp.nan).astype(
        v.dtype
    )
