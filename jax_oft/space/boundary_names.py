"""Boundaries by name, and the one that suits a medium."""

import re

import numpy as np

from jax_oft.space.boundaries import PML, Absorbing, Boundary, Dirichlet, FreeSpace, Neumann, Periodic, Side
from jax_oft.space.grid import Grid, edge_values

BOUNDARY_HELP = (
    "auto, free, pml, absorbing, dirichlet, neumann or periodic. Give one per axis with commas, "
    "and low:high for "
    "two sides: pml,dirichlet:pml is a free surface on top. "
    "auto is free if the medium's edges are uniform, else pml."
)
_SIDES = {"pml": PML, "dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}


def boundary_named(text: str, grid: Grid, m: np.ndarray, kappa: float, prefer_free: bool = False) -> Boundary:
    """`kappa` is the lowest, whose wavelength an absorbing layer has to be thick in."""
    text, edges = re.sub(r"[\s_-]", "", text.lower()), np.asarray(edge_values(m))
    if text == "auto":
        # The ringing of a band-limited shape still counts as uniform.
        uniform = np.abs(edges - edges.mean()).max() <= max(
            0.01 * np.abs(m - edges.mean()).max(), 1e-6 * abs(edges.mean())
        )
        text = "free" if prefer_free or (uniform and edges.mean().real > 0) else "pml"
    if text in ("free", "freespace"):
        background = complex(np.median(np.real(edges)), max(np.median(np.imag(edges)), 0))
        return FreeSpace(background if background.imag else background.real)

    def side(name: str) -> Side:
        if name not in (*_SIDES, "absorbing"):
            raise ValueError(f"--boundary does not know {name!r} there. Choose {BOUNDARY_HELP}")
        return Absorbing.sized_for(grid, m, kappa) if name == "absorbing" else _SIDES[name]()

    axes = [[side(name) for name in axis.split(":")] for axis in text.split(",")]
    if any(len(axis) > 2 for axis in axes):
        raise ValueError(f"--boundary has more than two sides on an axis: {text!r}.")
    pairs = [(axis[0], axis[-1]) for axis in axes]
    return pairs * grid.ndim if len(pairs) == 1 else pairs
