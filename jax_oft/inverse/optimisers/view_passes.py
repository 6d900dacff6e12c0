"""Steps on a few views at a time, by the one-way sweep: ordered subsets with momentum and a proximal step.

One view's operator has nearly the same gain at every spatial frequency, so a plain gradient step fits that
view almost wholly, and a few passes over the views do what takes L-BFGS dozens. Memory is that of one view.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import ratio, squared
from jax_oft.arrays.constants import opaque
from jax_oft.arrays.dtypes import in_precision, real_dtype
from jax_oft.arrays.products import index_along, outer_sum
from jax_oft.inverse.experiment import detector_of
from jax_oft.inverse.images.detector import Views, directions_of, image_of, layout_of, views_of
from jax_oft.inverse.images.refocusing import Layout
from jax_oft.inverse.loss import Loss, misfit_of, with_unwrap
from jax_oft.inverse.penalties import TotalVariation
from jax_oft.linalg.krylov import conjugate_gradients
from jax_oft.model.boundaries import background_of
from jax_oft.model.problem import Helmholtz, TrialProblem
from jax_oft.model.sources import PlaneWave
from jax_oft.solvers.one_way import OneWay
from jax_oft.solvers.resolvent import Resolvent
from jax_oft.solvers.solution import outcome_of
from jax_oft.solvers.solve import solve
from jax_oft.systems.free_space.forward_sweep import forward_scattering
from jax_oft.systems.free_space.scatterer import contrast_of

# The views whose gradients are averaged in one step.
_VIEWS = 2
# Dual steps for total variation in each proximal step. They go on from where the last one ended.
_DUAL_STEPS = 2
# The most conjugate gradients in the step of the other penalties.
_NEWTON_STEPS = 40
# The focus may move by this many wavelengths.
_MOST_DEFOCUS = 2.0


class State(NamedTuple):
    """The pixels have the axes (parts, *grid), where the parts are Re m and perhaps Im m."""

    x: Array
    # The last change of the pixels.
    velocity: Array
    # Of total variation, with one more axis in front.
    dual: Array
    defocus: Array


class Pass(NamedTuple):
    """What one pass does. Views are numbered through all frequencies."""

    # The first `length` are taken, in this order.
    order: Array
    length: Array
    # The share of the longest stable step. With 0 the pass only predicts.
    relaxation: Array
    momentum: Array
    unwrap: Array
    # The share of its Gauss–Newton step that the focus takes.
    focusing: Array


class Constants(NamedTuple):
    """What stays fixed during a pass over the views."""

    lower: Array
    upper: Array
    # For each view: its weighted sum of squares, which its misfit is relative to, and its misfit's curvature
    # in the focus. Both are over the mean view's sum.
    energies: Array
    focus_curvatures: Array
    # The longest stable step for the misfit of a mean view.
    step: Array
    # The weight of Σ|∇m|, with differences between neighbours.
    variation: Array
    # For each view and pixel: what the exact solver adds to the sweep's image.
    corrections: Array


class Model(NamedTuple):
    """What fixes the compiled program."""

    layout: Layout
    # The axes that some view is nearest to.
    axes: tuple[int, ...]

    @classmethod
    def of(cls, loss: Loss) -> "Model":
        detector = detector_of(loss.experiment)
        nearest = np.abs(np.asarray(directions_of(detector, views_of(detector)))).argmax(1)
        layout = layout_of(detector, loss.grid, loss.experiment.kappa, background_of(loss.boundary))
        return cls(layout, tuple(np.unique(nearest).tolist()))


def one_view(loss: Loss, number: Array) -> tuple[Loss, Views]:
    """Give the loss with the data of this view alone, and where its camera stands."""
    whole = loss.experiment
    frequency, view = jnp.divmod(number, whole.data.shape[1])
    data, weights = (x[frequency, view].reshape(1, 1, -1) for x in (whole.data, whole.weights))
    own = eqx.tree_at(
        lambda e: (e.kappa, e.data, e.weights), whole, (whole.kappa[frequency, None], data, weights)
    )
    camera = jax.tree.map(lambda x: jnp.asarray(x)[view], views_of(detector_of(loss.experiment)))
    return eqx.tree_at(lambda x: x.experiment, loss, own), camera


def _as_m(x: Array) -> Array:
    return lax.complex(x[0], x[1]) if len(x) == 2 else x[0]


def problem_of(loss: Loss, x: Array) -> Helmholtz:
    """Give the problem for a loss with one frequency."""
    m = _as_m(x)
    density = m if loss.polarisation == "te" else None
    return TrialProblem(loss.grid, m, loss.experiment.kappa[0], loss.boundary, density=density)


def _swept_image(loss: Loss, model: Model, view: Views, x: Array, defocus: Array) -> Array:
    problem = problem_of(loss, x)
    detector = detector_of(loss.experiment)
    dtype = jnp.result_type(x, 1j)
    kappa = problem.kappa.astype(x.dtype)
    background = in_precision(background_of(problem.boundary), dtype)
    direction = directions_of(detector, view)
    w = forward_scattering(loss.grid, contrast_of(problem, dtype), kappa, background, direction, model.axes)
    return image_of(detector, model.layout, kappa, background, view, w, defocus).ravel()


def _levelled(loss: Loss, view: Views, slopes: Array) -> Array:
    """Even out an image's response to waves from all angles.

    A wave at the angle θ has the gain 1/cos θ.
    """
    detector = detector_of(loss.experiment)
    k = loss.experiment.kappa[0] * jnp.sqrt(jnp.abs(background_of(loss.boundary)))
    real = real_dtype(slopes.dtype)
    # A gradient in JAX is conjugated, so its waves have the opposite tilt.
    sines = [
        jnp.asarray(2 * np.pi * np.fft.fftfreq(n, detector.pixel), real) / k - view.sines[a]
        for a, n in enumerate(detector.shape)
    ]
    share = jnp.clip((1 - outer_sum([x**2 for x in sines])) / (1 - jnp.sum(view.sines**2)), 0, 1)
    return jnp.fft.ifftn(jnp.fft.fftn(slopes.reshape(detector.shape)) * share.astype(real)).ravel()


def _differences(x: Array) -> Array:
    def difference(axis: int) -> Array:
        return jnp.pad(jnp.diff(x, axis=axis), [(0, 1 if a == axis else 0) for a in range(x.ndim)])

    return jnp.stack([difference(axis) for axis in range(1, x.ndim)])


def _divergence(dual: Array) -> Array:
    """Apply minus the transpose of `_differences` to a dual whose last entry along each axis is 0."""
    total = jnp.zeros_like(dual[0])
    for axis, part in enumerate(dual, 1):
        before = jnp.pad(
            index_along(part, axis, slice(-1)), [(1 if a == axis else 0, 0) for a in range(part.ndim)]
        )
        total += part - before
    return total


def _proximal(target: Array, dual: Array, weight: Array, constants: Constants) -> tuple[Array, Array]:
    """Minimise ½‖x - target‖² + weight·Σ|∇x| within the bounds, by Beck and Teboulle's dual steps."""

    def primal(dual: Array) -> Array:
        return jnp.clip(target + weight * _divergence(dual), constants.lower, constants.upper)

    def step(_: Array, dual: Array) -> Array:
        dual += _differences(opaque(primal(dual))) / (4 * len(dual) * jnp.maximum(weight, 1e-20))
        return dual * lax.rsqrt(jnp.maximum(jnp.sum(jnp.clip(dual, -1e15, 1e15) ** 2, 0), 1))

    dual = lax.fori_loop(0, _DUAL_STEPS, step, dual)
    return primal(dual), dual


def _penalised(loss: Loss, target: Array, x: Array, length: Array, constants: Constants) -> Array:
    """Give the least of ½‖y - target‖² + length·P(y), for the penalties P other than total variation.

    It is one step of Newton's method from x, by conjugate gradients, so no weight is too large to be stable.
    """
    others = [penalty for penalty in loss.penalties if not isinstance(penalty, TotalVariation)]
    if not others:
        return target

    def penalty(x: Array) -> Array:
        return length * sum(one(_as_m(x), loss.grid) for one in others)

    slope, curved = jax.linearize(jax.grad(penalty), x)
    free = constants.lower < constants.upper
    b = free * (target - x - slope)
    return x + conjugate_gradients(lambda y: y + free * curved(free * y), b, _NEWTON_STEPS)


@eqx.filter_jit
def take_pass(
    loss: Loss, model: Model, constants: Constants, state: State, todo: Pass
) -> tuple[State, Array]:
    """Give the state after it, and each view's image as it was when its turn came. Other views have 1."""
    wavelength = 2 * np.pi / jnp.max(loss.experiment.kappa)

    def view_gradient(x: Array, defocus: Array, number: Array) -> tuple[Array, Array, Array]:
        own, view = one_view(loss, number)
        image, backwards = jax.vjp(functools.partial(_swept_image, own, model, view), x, defocus)
        image += constants.corrections[number]

        def gradients() -> tuple[Array, Array]:
            def slope(*, unwrap: bool) -> Array:
                misfit = misfit_of(with_unwrap(own, unwrap=unwrap))
                return jax.grad(lambda u: jnp.sum(squared(misfit.residual(u[None, None]))))(image)

            slopes = lax.cond(todo.unwrap, lambda: slope(unwrap=True), lambda: slope(unwrap=False))
            return backwards(_levelled(own, view, slopes) * constants.energies[number])

        return image, *lax.cond(
            todo.relaxation > 0, gradients, lambda: (jnp.zeros_like(x), jnp.zeros_like(defocus))
        )

    def step(group: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, images = carry
        ahead = state.x + todo.momentum * state.velocity
        first = group * _VIEWS
        last = jnp.minimum(first + _VIEWS, todo.length)

        def add(turn: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            gradient, shift, images = sums
            number = todo.order[turn]
            image, slope, focus_slope = view_gradient(ahead, state.defocus, number)
            shift += ratio(focus_slope, constants.focus_curvatures[number])
            return gradient + slope, shift, images.at[number].set(image)

        start = jnp.zeros_like(ahead), jnp.zeros_like(state.defocus), images
        gradient, shift, images = lax.fori_loop(first, last, add, start)

        def moved() -> State:
            length = todo.relaxation * constants.step
            target = _penalised(loss, ahead - length * gradient / _VIEWS, ahead, length, constants)
            x, dual = _proximal(target, state.dual, length * constants.variation, constants)
            reach = (_MOST_DEFOCUS * wavelength).astype(x.dtype)
            return State(
                x, x - state.x, dual, jnp.clip(state.defocus - todo.focusing * shift / _VIEWS, -reach, reach)
            )

        return lax.cond(todo.relaxation > 0, moved, lambda: state), images

    groups = (todo.length + _VIEWS - 1) // _VIEWS
    return lax.fori_loop(0, groups, step, (state, jnp.ones_like(constants.corrections)))


@eqx.filter_jit
def exact_image(loss: Loss, model: Model, state: State, number: Array, rtol: float) -> tuple[Array, Array]:
    """Give one view's image by `Resolvent`, and the status of that solve."""
    own, view = one_view(loss, number)
    problem = problem_of(own, state.x)
    detector = detector_of(loss.experiment)
    solution = solve(
        problem, PlaneWave(directions_of(detector, view)), Resolvent(rtol, factor=False), throw=False
    )
    w = outcome_of(solution).state[0, 0]
    image = image_of(
        detector, model.layout, problem.kappa, background_of(problem.boundary), view, w, state.defocus
    )
    return image.ravel(), solution.status


@eqx.filter_jit
def sweep_residual(loss: Loss, state: State, number: Array) -> Array:
    """Give the true residual of one view's sweep."""
    own, view = one_view(loss, number)
    wave = PlaneWave(directions_of(detector_of(loss.experiment), view))
    return solve(problem_of(own, state.x), wave, OneWay(), throw=False).residual
