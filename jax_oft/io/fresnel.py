"""The Institut Fresnel's microwave data, of both campaigns and both polarisations.

Belkebir and Saillard, Inverse Problems 17, 1565 (2001). Geffrin, Sabouroux and Eyraud, Inverse Problems 21,
S117 (2005).
"""

import re

import numpy as np
import scipy

from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.verdict.checks import conjugate_fits_better
from jax_oft.io.records import pivot
from jax_oft.io.text import Table
from jax_oft.model.media.quantities import LIGHT_SPEED
from jax_oft.model.sources import PointSource
from jax_oft.recordings.measurements import Measurements

# Both campaigns' objects fit in a square of 15 cm about the axis.
_HALF_WIDTH = 0.09


def _on_circle(radius: float, degrees: np.ndarray) -> np.ndarray:
    return radius * np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]


def _geometry(table: Table, source: np.ndarray, receiver: np.ndarray) -> tuple[float, float, float, float]:
    """Give the radius and angular step of the sources, then of the receivers.

    Each source sees the receivers 60° to 300° away, and only the right layout agrees with that.
    """
    layouts = [(0.72, 10.0, 0.76, 5.0), (1.67, 45.0, 1.67, 1.0), (1.67, 20.0, 1.67, 1.0)]
    faults = []
    for _, source_step, _, receiver_step in layouts:
        a = (source - 1) * source_step
        b = (receiver - 1) * receiver_step
        faults.append((np.abs((b - a) % 360 - 180) > 120) | (a >= 360) | (b > 360))
    # A file of one source fits several layouts. The coarsest is the one that explains its receivers' range.
    best = int(np.argmin([fault.sum() for fault in faults]))
    if faults[best].any():
        raise table.error(
            int(faults[best].argmax()),
            "this source and receiver belong to neither Institut Fresnel campaign.",
        )
    return layouts[best]


def _polarisation(table: Table) -> str:
    """Give what the header says, or else the file's name."""
    if stated := re.search(r"polari[sz]ation\s*:\s*(T[EM])\b", table.preamble, re.I):
        return stated[1].lower()
    named = re.search(r"(?<![A-Z])T[EM](?![a-zA-Z])", table.path.stem)
    return named[0].lower() if named else "unstated"


def read_fresnel(table: Table) -> Measurements:
    """Give the scattered field, in units in which each antenna is a unit line source."""
    values = table.numbers(real=True)
    if (
        bad := ((values[:, :2] % 1 != 0) | (values[:, :2] < 1)).any(1)
        | ~((values[:, 2] > 0) & (values[:, 2] < 1000))
    ).any():
        raise table.error(
            int(bad.argmax()),
            "an Institut Fresnel row starts with a source index, a receiver index and a frequency in GHz.",
        )
    source_radius, source_step, receiver_radius, receiver_step = _geometry(table, values[:, 0], values[:, 1])
    (gigahertz, source, receiver), rows = pivot(table, [values[:, 2], values[:, 0], values[:, 1]])
    source_angles = (source - 1) * source_step
    receiver_angles = (receiver - 1) * receiver_step
    sources = _on_circle(source_radius, source_angles)
    receivers = _on_circle(receiver_radius, receiver_angles)
    kappa = 2 * np.pi * gigahertz * 1e9 / LIGHT_SPEED
    present = rows >= 0
    # The files are for exp(+iωt), so they are conjugated.
    total, incident = (values[rows, column] - 1j * values[rows, column + 1] for column in (3, 5))

    distance = np.maximum(np.linalg.norm(sources[:, None] - receivers, axis=-1), 1e-3)
    model = -0.25j * kappa[:, None, None] ** 2 * scipy.special.hankel1(0, kappa[:, None, None] * distance)
    off_axis = np.abs((receiver_angles - source_angles[:, None]) % 360 - 180)
    if conjugate_fits_better(incident, model, present & (off_axis <= 40)):
        raise ValueError(
            f"{table.path}: the incident field runs backwards, so the file has been conjugated. "
            "This format uses the "
            "time convention exp(+iωt): use the original file."
        )
    opposite = np.where(present, off_axis, np.inf).argmin(-1)[..., None]
    measured, expected = (np.take_along_axis(x, opposite, -1) for x in (incident, model))
    usable = (off_axis[np.arange(len(source)), opposite[..., 0]] <= 5) & (measured[..., 0] != 0)
    if (lacking := present.any(-1) & ~usable).any():
        raise table.error(
            int(rows[lacking][0].max()),
            "this source and frequency have no incident field at the opposite receiver to calibrate with. "
            "Is the file cut short?",
        )
    data = (total - incident) * expected / np.where(measured == 0, 1, measured)
    experiment = Experiment(PointSource(sources), receivers, kappa, data, present, scattered=True)
    extent = np.array([[-_HALF_WIDTH, _HALF_WIDTH]] * 2)
    return Measurements(
        experiment,
        background=1.0,
        extent=extent,
        least_m=1.0,
        lines=np.where(present, np.array(table.lines)[rows], 0),
        polarisation=_polarisation(table),
        speed=LIGHT_SPEED,
        quantity="permittivity",
    )
