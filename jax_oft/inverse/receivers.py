"""What turns a solution into data: each kind of instrument, and what a fit needs to know of it."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jax_oft.arrays.constants import to_host
from jax_oft.inverse.images.detector import Detector, focused
from jax_oft.inverse.noise import Scene, noise_at_points, noise_in_images
from jax_oft.model.boundaries import background_of
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import CrossSection, feeds_of
from jax_oft.solvers.sharding import map_solves
from jax_oft.solvers.solution import Solution, field_at
from jax_oft.status import Status
from jax_oft.systems.discretise import discretise
from jax_oft.systems.frame import local_points


class Receivers(eqx.Module):
    """An instrument that turns a solution into data."""

    # The axis of the data along which whole members are held out, so that their own faults cannot be learnt.
    held_out_axis: ClassVar[int] = 2
    # Whether they sample the field, in which an outlier and the time convention then show.
    are_points: ClassVar[bool] = False

    @abc.abstractmethod
    def record(self, solution: Solution) -> Array:
        """Give the data, with as many entries as (frequencies, sources, receivers), in that order."""

    def check(self, problem: Helmholtz) -> None:
        """Refuse, before a fit, what would only be NaN within it."""

    def noise(self, scene: Scene, residual: np.ndarray) -> np.ndarray:
        """Estimate what noise adds to the misfit of each datum of one frequency.

        NaN where that cannot be told.
        """
        return np.full(residual.shape, np.nan)


class Points(Receivers):
    """Receivers that sample the field at points."""

    positions: Float[Array, "r d"]
    # What the positions lost in rounding to single precision.
    rounding: Array | None
    scattered: bool = eqx.field(static=True)
    are_points: ClassVar[bool] = True

    def record(self, solution: Solution) -> Array:
        return field_at(solution, self.positions, self.rounding, scattered=self.scattered)

    def check(self, problem: Helmholtz) -> None:
        positions = local_points(problem, self.positions, self.rounding)
        if not np.all(discretise(problem).contains(to_host(positions))):
            raise ValueError(f"receivers: {Status.outside.message}")

    def noise(self, scene: Scene, residual: np.ndarray) -> np.ndarray:
        return noise_at_points(np.asarray(self.positions, float), scene, residual)


class Camera(Receivers):
    """A detector that records an image for each view."""

    detector: Detector
    # The measured images and their weights, if the focus is to follow them.
    focus_on: tuple[Complex[Array, "f s r"], Float[Array, "f s r"]] | None = None
    held_out_axis: ClassVar[int] = 1

    def record(self, solution: Solution) -> Array:
        images = self.detector(solution)
        problem = solution.problem
        if self.focus_on is None:
            return images
        k = (jnp.abs(problem.kappa) * jnp.sqrt(jnp.abs(background_of(problem.boundary)))).astype(
            images.real.dtype
        )
        measured = (x.reshape(images.shape) for x in self.focus_on)
        return jax.vmap(functools.partial(focused, self.detector))(k, images, *measured)

    def noise(self, scene: Scene, residual: np.ndarray) -> np.ndarray:
        return noise_in_images(self.detector, scene, residual)


@eqx.filter_jit
def _have_modes(problem: Helmholtz, sections: tuple[CrossSection, ...]) -> Array:
    return map_solves(lambda own, *_: own.guide().modes(sections)[1].exist, discretise(problem))


class OwnReceivers(Receivers):
    """The user's function, or a `Port`."""

    function: Callable[[Solution], Any]
    shape: tuple[int, ...] = eqx.field(static=True)

    def check(self, problem: Helmholtz) -> None:
        if sections := [feed.section for feed in feeds_of(self.function)]:
            discretise(problem).require_guide()
            if not _have_modes(problem, tuple(sections)).all():
                raise ValueError(f"receivers: {Status.no_mode.message}")

    def record(self, solution: Solution) -> Array:
        data = jnp.asarray(self.function(solution))
        shapes = (self.shape, (*solution.status.shape, self.shape[-1]))
        if data.shape not in shapes:
            raise ValueError(
                "receivers(solution) must have the data's shape (frequencies, sources, receivers) = "
                f"{self.shape}, not {data.shape}."
            )
        return data + 0j
