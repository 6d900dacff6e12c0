"""What an object is made of, and the pixels and penalties that suit that."""

import contextlib
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special

from jax_oft.arrays.dtypes import to_single
from jax_oft.inverse.experiment import Experiment
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.parameters import Conductor, greatest_m
from jax_oft.inverse.penalties import NoisePrior
from jax_oft.inverse.plans.layout import antennas_of, find_extent, plan_grid, samples_of
from jax_oft.inverse.plans.objects import plan_object
from jax_oft.inverse.plans.plan import FitPlan, Request
from jax_oft.methods.direct import Direct
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.sources import Source

# The greatest `Conductor.order`. The skin is then about half a pixel deep, and the grid can show no less.
_OPAQUE = 3.0
_METAL_TV = 1e-2
_SMALL = 128


def _born_contrast(loss: Loss, background: float) -> complex:
    """The peak of the data sent back at the lowest frequency, scaled to explain them by single scattering."""
    experiment, box = loss.experiment, np.array([np.asarray(x)[[0, -1]] for x in loss.grid.axes])
    f, ndim = int(np.argmin(experiment.kappa)), loss.grid.ndim
    kappa, weights = float(experiment.kappa[f]), np.asarray(experiment.weights[f])
    k = kappa * background**0.5
    grid = plan_grid(box, k, max(np.pi / 4 / k, np.ptp(box, axis=1).max() / (96 if ndim == 2 else 16)) / 2)
    points = samples_of(grid).reshape(-1, ndim)

    def fields(antennas: np.ndarray) -> np.ndarray:
        r = np.maximum(np.linalg.norm(antennas[:, None] - points, axis=-1), grid.spacing[0] / 2)
        return -(kappa**2) * (
            0.25j * scipy.special.hankel1(0, k * r) if ndim == 2 else np.exp(1j * k * r) / (4 * np.pi * r)
        )

    assert isinstance(experiment.sources, Source)
    antennas, count = antennas_of(experiment), len(experiment.receivers)
    emitters = experiment.sources.points if len(antennas) > count else experiment.sources.waves
    directions = np.asarray(emitters.vectors).reshape(-1, ndim)
    incident = fields(antennas[:-count]) if len(antennas) > count else np.exp(1j * k * directions @ points.T)
    incident, back = (
        incident * np.asarray(emitters.amplitudes).reshape(-1, 1),
        -fields(antennas[-count:]) * grid.cell_volume,
    )
    image = np.sum(incident.conj() * ((weights * np.asarray(experiment.data[f])) @ back.conj()), 0)
    scale = np.sum(np.abs(image) ** 2) / np.sum(weights * np.abs((incident * image) @ back.T) ** 2)
    return complex(scale * image[np.abs(image).argmax()])


def _is_metal(loss: Loss, background: float) -> bool:
    """A dielectric delays the wave, so its contrast has a phase under 90°. A conductor expels it."""
    sources = loss.experiment.sources
    single = (
        isinstance(sources, Source)
        and sources.points.amplitudes.size + sources.waves.amplitudes.size == loss.experiment.data.shape[1]
    )
    if not (single and loss.experiment.scattered and loss.grid.ndim > 1 and loss.polarisation == "tm"):
        return False
    contrast = _born_contrast(loss, background) / background
    return bool(abs(contrast) > 0.3 and 90 < np.degrees(np.angle(contrast)) < 165)


def _factored(plan: FitPlan) -> FitPlan:
    """A small 2D grid with many sources is fastest by its factors, in single precision."""
    loss = plan.loss
    if loss.grid.ndim != 2 or not loss.experiment.scattered or max(loss.grid.shape) > _SMALL:
        return plan
    loss = eqx.tree_at(lambda x: (x.method, x.experiment), loss, (Direct(1e-3), to_single(loss.experiment)))
    return dataclasses.replace(plan, loss=loss, start=to_single(plan.start))


def _plan_metal(experiment: Experiment, request: Request, background: float) -> FitPlan:
    """Pixels that are linear in m stall in a wide blob, as a conductor needs a hundred times their steps."""
    extent = request.extent
    if extent is not None and not request.own_extent:
        with contextlib.suppress(ValueError):
            found = find_extent(experiment, background**0.5)
            shared = np.c_[np.maximum(found[:, 0], extent[:, 0]), np.minimum(found[:, 1], extent[:, 1])]
            extent = shared if (np.diff(shared) > 0).all() else extent
    tv = _METAL_TV if request.tv is None else request.tv
    plan = _factored(plan_object(experiment, dataclasses.replace(request, extent=extent, tv=tv)))
    loss, (lower, upper) = plan.loss, plan.bounds
    most = greatest_m(loss)

    def conductor(real: Any, order: Any) -> Conductor:
        return Conductor(
            jnp.asarray(real, loss.experiment.kappa.dtype), jnp.asarray(order, loss.experiment.kappa.dtype)
        )

    note = "The object scatters as metal does, so its conductivity is fitted. m is for the lowest frequency"
    return dataclasses.replace(
        plan,
        start=conductor(np.real(plan.start), np.zeros(loss.grid.shape)),
        bounds=(conductor(lower or 0, 0), conductor(min(upper or most, most), _OPAQUE)),
        notes=(*plan.notes, note),
        tolerance=0.02,
    )


def plan_material(experiment: Experiment, request: Request) -> FitPlan:
    """`plan_object`, with the pixels or the penalty that the data call for."""
    plan = plan_object(experiment, request)
    loss = plan.loss
    if not isinstance(loss.boundary, FreeSpace):
        return plan
    background = complex(np.asarray(loss.boundary.background))
    open_minded = request.start is None and not request.lossless and not background.imag
    if open_minded and _is_metal(loss, background.real):
        return _plan_metal(experiment, request, background.real)
    loss = (plan := _factored(plan)).loss
    if request.tv is not None:
        return plan
    penalties = (*loss.penalties, NoisePrior(jnp.zeros(()), background))
    return dataclasses.replace(plan, loss=eqx.tree_at(lambda loss: loss.penalties, loss, penalties))
