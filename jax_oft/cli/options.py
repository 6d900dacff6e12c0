"""What the commands share: lists of numbers, boundaries by name, and outputs."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jax_oft.files import check_writable
from jax_oft.space.boundaries import PML, Absorbing, Boundary, Dirichlet, FreeSpace, Neumann, Periodic
from jax_oft.space.grid import Grid

BOUNDARY_HELP = (
    "auto, free, pml, absorbing, dirichlet, neumann or periodic. Give one per axis with commas, "
    "and low:high for "
    "two sides: pml,dirichlet:pml is a free surface on top. "
    "auto is free if the medium's edges are uniform, else pml."
)
_SIDES = {"pml": PML, "dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}


def numbers(text: str, option: str, *counts: int) -> list[float]:
    """The comma-separated numbers of an option, which must come in one of these counts, if any are given."""
    try:
        values = [float(part) for part in re.split(r"\s*[,x×]\s*|\s+", text.strip())]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)) or (counts and len(values) not in counts):
        wanted = " or ".join(map(str, sorted(set(counts)))) + " " * bool(counts)
        raise ValueError(f"{option} needs {wanted}finite numbers with commas between them, not {text!r}.")
    return values


def whole_numbers(text: str, option: str, *counts: int) -> list[int]:
    values = numbers(text, option, *counts)
    if any(value < 1 or value % 1 for value in values):
        raise ValueError(f"{option} needs positive whole numbers, not {text!r}.")
    return [int(value) for value in values]


def positive(value: Any, option: str) -> Any:
    if value is not None and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ValueError(f"{option} must be positive and finite, not {value}.")
    return value


def edge_values(m: np.ndarray) -> np.ndarray:
    return np.concatenate([m.take([0, -1], axis).ravel() for axis in range(m.ndim)])


def boundary_named(text: str, grid: Grid, m: np.ndarray, kappa: float, prefer_free: bool = False) -> Boundary:
    """`kappa` is the lowest, whose wavelength an absorbing layer has to be thick in."""
    text, edges = re.sub(r"[\s_-]", "", text.lower()), edge_values(m)
    if text == "auto":
        # The ringing of a band-limited shape still counts as uniform.
        uniform = np.abs(edges - edges.mean()).max() <= max(
            0.01 * np.abs(m - edges.mean()).max(), 1e-6 * abs(edges.mean())
        )
        text = "free" if prefer_free or (uniform and edges.mean().real > 0) else "pml"
    if text in ("free", "freespace"):
        background = complex(np.median(np.real(edges)), max(np.median(np.imag(edges)), 0))
        return FreeSpace(background if background.imag else background.real)

    def side(name: str) -> Any:
        if name not in (*_SIDES, "absorbing"):
            raise ValueError(f"--boundary does not know {name!r} there. Choose {BOUNDARY_HELP}")
        return Absorbing.sized_for(grid, m, kappa) if name == "absorbing" else _SIDES[name]()

    axes = [[side(name) for name in axis.split(":")] for axis in text.split(",")]
    if any(len(axis) > 2 for axis in axes):
        raise ValueError(f"--boundary has more than two sides on an axis: {text!r}.")
    pairs = [(axis[0], axis[-1]) for axis in axes]
    return pairs * grid.ndim if len(pairs) == 1 else pairs


def outputs(out: Path, *inputs: Path | None) -> tuple[Path, Path]:
    """The result and its picture, checked before any long work."""
    if not out.name or out.suffix.lower() == ".png":
        raise ValueError(
            f"--out names the .npz file, and the picture goes beside it. Give another name than {out}."
        )
    paths = out, out.with_suffix(".png")
    for path in paths:
        if any(source and source.exists() and path.exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"Writing {path} would overwrite an input. Choose another name for --out.")
        check_writable(path)
    return paths


def coordinates(grid: Grid) -> dict[str, np.ndarray]:
    return {name: np.asarray(axis) for name, axis in zip("xyz", grid.axes, strict=False)}


def describe(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
