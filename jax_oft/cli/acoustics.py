"""What `jax-oft solve` adds for ultrasound: transducers, attenuation, and the focus."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jax_oft.arrays.arguments import all_positive
from jax_oft.cli import options
from jax_oft.cli.placing import laid_over
from jax_oft.io.gridded import Gridded
from jax_oft.io.materials import Materials, read_materials
from jax_oft.model.media.units import AttenuationUnit
from jax_oft.model.sources import Source, surfaces_of
from jax_oft.model.transducers import Bowl, Piston, beams_of
from jax_oft.solvers.focus import Focus, behind_obstacles, focus_of
from jax_oft.solvers.solve_plan import SolvePlan

BOWL = "APEX:FOCUS:APERTURE"
PISTON = "CENTRE:DIRECTION:DIAMETER"


def transducers(
    bowls: list[str] | None, pistons: list[str] | None, pressure: float | None, ndim: int
) -> Source | None:
    """Make the source that `--bowl` or `--piston` describes, if either is given."""
    if bowls and pistons:
        raise ValueError("Give --bowl or --piston, not both.")
    if not (texts := bowls or pistons):
        if pressure is not None:
            raise ValueError("--pressure is that of a --bowl or a --piston. Give one, or leave it out.")
        return None
    option, kind = (f"--bowl {BOWL}", Bowl) if bowls else (f"--piston {PISTON}", Piston)
    rows = np.array([options.numbers(re.sub("[:;]", ",", text), option, 2 * ndim + 1) for text in texts])
    return kind(
        rows[:, :ndim],
        rows[:, ndim:-1],
        rows[:, -1],
        1.0 if pressure is None else all_positive(pressure, "--pressure"),
    )


def attenuation_of(
    text: str | None, read: Callable[[Path], Gridded], medium: Gridded
) -> tuple[np.ndarray | None, str]:
    """Read an attenuation from `0.5`, `0.5 dB/cm` or the name of a file, with its unit if it states one."""
    if text is None:
        return None, ""
    number = re.fullmatch(
        r"\s*([+-]?[\d.]+(?:e[+-]?\d+)?)\s*((?:db|np|neper|decibel).*)?", text, re.IGNORECASE
    )
    if number is not None and not Path(text).is_file():
        return np.asarray(float(number[1])), number[2] or ""
    stored = read(Path(text))
    return laid_over(stored, medium, "--attenuation"), stored.unit


def from_table(path: Path, given: Materials, quantity: str | None) -> Materials:
    """Look up each label's material in the table of `--materials`.

    `given` has the labels in place of speeds, and whatever the options say.
    """
    if quantity not in (None, "speed"):
        raise ValueError("--materials gives speeds, so leave out --quantity.")
    table = read_materials(path, given.speed)
    for name in ("density", "attenuation"):
        if getattr(table, name) is not None and getattr(given, name) is not None:
            raise ValueError(f"{path} gives the {name}, so leave out --{name}.")
    lossy = given if table.attenuation is None else table
    density = given.density if table.density is None else table.density
    return lossy._replace(speed=table.speed, density=density, hard=table.hard, soft=table.soft)


def focus_mask(
    text: str | None, path: Path, read: Callable[..., Gridded], medium: Gridded
) -> np.ndarray | None:
    """Read the mask from a file, or from another array of the medium's file."""
    if text is None:
        return None
    stored = read(Path(text), labels=True) if Path(text).is_file() else read(path, variable=text)
    shape = medium.values.shape
    mask = laid_over(stored, medium, "--focus-mask", is_mask=True) != 0
    if mask.shape != shape or not mask.any():
        raise ValueError(f"--focus-mask must have the medium's shape {shape}, and a sample that is not 0.")
    return mask


def attenuation_unit(tissue: Materials, given: str | None) -> str:
    """Choose the attenuation's unit from the option or the file, and print it."""
    stated = tissue.attenuation_unit
    if tissue.attenuation is None:
        if given:
            raise ValueError("--attenuation-unit is given, but there is no attenuation. Give --attenuation.")
        return "dB/cm"
    if stated and given and AttenuationUnit.named(stated) != AttenuationUnit.named(given):
        raise ValueError(
            f"The attenuation is in {stated}, but --attenuation-unit says {given}. Leave that out."
        )
    unit = given or stated or "dB/cm"
    print(f"Attenuation: in {unit}" + ("" if given or stated else " at the frequency (--attenuation-unit)"))
    return unit


def find_foci(plan: SolvePlan, fields: np.ndarray, mask: np.ndarray | None) -> list[Focus]:
    """Find the focus for each frequency and transducer, which are the first two axes of the fields."""
    grid = plan.grid
    own = plan.problem.grid
    beams = beams_of(plan.sources) if surfaces_of(plan.sources) else []
    if mask is not None:
        regions = [mask] * fields.shape[1]
    elif beams:
        index = np.sqrt(np.abs(np.asarray(plan.problem.m).reshape(-1, *own.shape)[0]))
        regions = [behind_obstacles(grid, plan.on_grid(index), *beam) for beam in beams]
    else:
        return []
    normals = [normal for _, normal, _ in beams] or [None] * len(regions)
    return [focus_of(grid, *one) for own in fields for one in zip(own, regions, normals, strict=True)]


def describe(focus: Focus, *, in_metres: bool) -> str:
    """Describe a focus in one line."""
    scale, unit = (1e3, " mm") if in_metres else (1, "")
    place = ", ".join(f"{scale * x + 0:.4g}" for x in focus.position)
    widths = " × ".join(
        "?" if math.isnan(x) else f"{scale * x:.4g}" for x in focus.beam_widths or focus.widths
    )
    pressure = f"{focus.amplitude / 1e3:.4g} kPa" if focus.amplitude >= 1e3 else f"{focus.amplitude:.4g} Pa"
    frame = "along and across the beam" if focus.beam_widths else "along the axes"
    return f"Focus: {pressure} at ({place}){unit}, with a -6 dB size of {widths}{unit}, {frame}"
