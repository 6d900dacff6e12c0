"""Boundaries by name, and the one that suits a medium."""

import re

import numpy as np

from jax_oft.model.boundaries import PML, Absorbing, Boundary, Dirichlet, FreeSpace, Neumann, Periodic, Side
from jax_oft.model.grid import OTHER_MEDIUM, Grid, edge_means, edge_values

BOUNDARY_HELP = (
    "auto, free, pml, absorbing, thin, dirichlet, neumann or periodic. Give one per axis with commas, "
    "and low:high for "
    "two sides: pml,dirichlet:pml is a free surface on top. "
    "auto is free if the medium's edges are uniform, else pml, or on a large 3D grid thin."
)
_SIDES = {"pml": PML, "dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_SIZED = {"absorbing": Absorbing.sized_for, "thin": Absorbing.thin}


def background_at_edges(m: np.ndarray) -> complex | float:
    edges = np.asarray(edge_values(m))
    background = complex(np.median(np.real(edges)), max(np.median(np.imag(edges)), 0))
    return background if background.imag else background.real


def has_uniform_edges(m: np.ndarray) -> bool:
    """Tell whether a medium is the same all round the edges of its grid.

    The ringing of a band-limited shape still counts as uniform, but a metal nearby excuses nothing.
    """
    edges = np.asarray(edge_values(m))
    pairs = np.asarray(edge_means(m))
    mean = edges.mean()
    size = abs(edges.mean())
    only_rings = np.abs(edges - mean).max() <= max(0.01 * np.abs(m - mean).max(), 1e-6 * size)
    return bool(only_rings and np.abs(pairs - mean).max() <= OTHER_MEDIUM * size and mean.real > 0)


def boundary_named(
    text: str, grid: Grid, m: np.ndarray, kappa: float, *, uniform: str = "free", varying: str = "pml"
) -> Boundary:
    """Make the boundary that a text names.

    `kappa` is the lowest, whose wavelength an absorbing layer has to be thick in.

    "auto" stands for the name `uniform` if the medium's edges are so, and otherwise for `varying`.
    """
    text = re.sub(r"[\s_-]", "", text.lower())
    if text == "auto":
        text = uniform if has_uniform_edges(m) else varying
    if text in ("free", "freespace"):
        return FreeSpace(background_at_edges(m))

    def side(name: str) -> Side:
        if name not in (*_SIDES, *_SIZED):
            raise ValueError(f"`boundary` does not know {name!r} there. Choose {BOUNDARY_HELP}")
        return _SIZED[name](grid, m, kappa) if name in _SIZED else _SIDES[name]()

    axes = [[side(name) for name in axis.split(":")] for axis in text.split(",")]
    if any(len(axis) > 2 for axis in axes):
        raise ValueError(f"`boundary` has more than two sides on an axis: {text!r}.")
    pairs = [(axis[0], axis[-1]) for axis in axes]
    return pairs * grid.ndim if len(pairs) == 1 else pairs
