"""How a solve ended, and the errors and warnings that say so."""

import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jax_oft.arrays.batching import any_member
from jax_oft.arrays.callbacks import has_cpu, notify
from jax_oft.arrays.constants import namespace

T = TypeVar("T")

# Compiled code raises with one whole number, which has room for a suggested budget below this.
_BUDGETS = 2048


class Status(enum.IntEnum):
    """The codes in `Solution.status`. Each `message` names the cause and what to change."""

    success = 0
    max_steps = 1
    stalled = 2
    singular = 3
    budget = 4
    no_decay = 5
    input_rank = 6
    nonfinite_medium = 7
    bad_kappa = 8
    gain = 9
    undersampled = 10
    nonfinite_source = 11
    outside = 12
    overflow = 13
    bad_density = 14
    not_forward = 15
    no_incidence = 16
    bad_phase = 17
    no_mode = 18
    sharp_edge = 19
    ringing = 20
    other_background = 21
    cut_off = 22
    shape_cut_off = 23
    unequal_sides = 24
    reflecting_layer = 25
    thin_feature = 26
    in_obstacle = 27

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.success: "The solve converged.",
    Status.max_steps: (
        "The solve did not converge within max_steps. Raise Resolvent(max_steps=...), loosen rtol, or add "
        "absorption (Im m > 0). A layered medium converges faster with PML, and depth as the last axis."
    ),
    Status.stalled: (
        "The solve did not converge: the residual stopped falling above rtol. If it is near the rounding "
        "level, loosen rtol or use 64-bit inputs (jax_enable_x64). Otherwise add absorption (Im m > 0) or "
        "try another open boundary. Where the wavelength is far longer than the grid, as in the air above a "
        "conductor, use Neumann() in place of that layer."
    ),
    Status.singular: (
        "The closed box is singular, or nearly so: with no absorption, kappa is at or next to a resonance, "
        "and the solve did not converge. Add absorption (Im m > 0), change kappa, or use an open boundary. "
        "Next to a resonance, more max_steps can be enough."
    ),
    Status.budget: (
        "The index budget is too small for the compression's rtol. Raise CrossDEIM(budget=...), pass "
        "grow=True outside jit, loosen rtol, or solve without compression."
    ),
    Status.no_decay: (
        "The integrand has not decayed by t_final, so the quadrature did not converge. Raise "
        "Quadrature(t_final=...). In a closed box with no absorption it never decays: add absorption "
        "(Im m > 0), or use Absorbing or Resolvent."
    ),
    Status.input_rank: (
        "The dense m or g does not compress to the budget within rtol. Raise CrossDEIM(budget=...), or "
        "solve without compression."
    ),
    Status.nonfinite_medium: "m or the background contains NaN or infinity. Replace those values.",
    Status.bad_kappa: (
        "kappa must be positive and finite, or if complex have no negative part. It is 2π over the "
        "wavelength where m = 1."
    ),
    Status.gain: (
        "Im m < 0 (in m or the background) is gain. The time convention is exp(-iωt), so absorption is "
        "Im m > 0: conjugate a medium that was written for exp(+iωt). With a complex kappa, Im(κ²m) counts."
    ),
    Status.undersampled: (
        "The grid has fewer than two points per wavelength where m is largest. Use a finer spacing or a "
        "smaller kappa, and check that both are in the same unit of length."
    ),
    Status.nonfinite_source: (
        "The source g (or a Kernel) contains NaN or infinity, or a plane wave has no direction. Replace "
        "those values."
    ),
    Status.outside: (
        "A position lies outside the grid. Move it, enlarge the grid, or use FreeSpace, where sources and "
        "receivers may lie anywhere."
    ),
    Status.not_forward: (
        "The residual of the one-way sweep is above rtol: the object reflects, or scatters at wide angles. "
        "Use Resolvent(), which is exact."
    ),
    Status.no_incidence: (
        "A plane wave cannot reach the layers. It must come from an open end of the last axis, through a "
        "medium that carries waves, and not run along them. Change its direction, or that side's boundary."
    ),
    Status.bad_phase: (
        "The wavenumber of Periodic is not finite, or is not that of the plane waves. Leave it out, and each "
        "wave sets its own. Waves that fire together must be orders of one another."
    ),
    Status.no_mode: (
        "The guide has no such mode within the port's width. Check that the port lies across the guide, "
        "widen it so that it holds the mode's tails, or take a lower mode or a higher frequency. If it "
        "holds two equal guides that hardly couple, a mode can mean their even or their odd one: give each "
        "guide its own port."
    ),
    Status.sharp_edge: (
        "The samples hold metal, or a density (in TE, m) that jumps by over 5 times, which they solve badly. "
        "Give Helmholtz the Medium of mix(shape, inside, outside) in place of m and density. If each sample "
        'is a cell of one material, build the problem outside jit, or give laplacian="elements". In 3D such '
        "a jump is solved only for a gas, in a Shape or in known samples, and for a body up to 10 times as "
        'dense at 16 points per wavelength. Thin walls there need laplacian="fd2".'
    ),
    Status.ringing: (
        "m rings like a band-limited shape, and at this contrast or in this lossy host the ringing itself "
        "scatters. Give Helmholtz the Medium of mix(Disc(...), inside, outside), with materials that are "
        'not traced or with laplacian="elements".'
    ),
    Status.other_background: (
        "m differs from the FreeSpace background along every edge of the grid. If the medium goes on "
        "outside, give its m as FreeSpace(background), or use PML(). If the grid is a block in a "
        "background of 1, say so with FreeSpace(1.0)."
    ),
    Status.cut_off: (
        "m is not uniform along the edges of the grid. If what reaches them goes on, as a layer does, use "
        "PML(), which takes plane waves too. If it ends there, leave a margin around it, or say so by "
        "stating the background, as in FreeSpace(1.0), or in a plan with `boundary='free'`."
    ),
    Status.shape_cut_off: (
        "A shape, or a density of its own, reaches beyond the grid, and FreeSpace has one medium "
        "outside. Enlarge the grid so that it holds the object, or use PML(), which continues it."
    ),
    Status.unequal_sides: (
        "The layers of a plane wave are those of the grid's first column, but another open side, or an end "
        "of the last axis, has other ones. If that is an object, keep it clear of the edges. If it is a "
        "layer, put the layers across the last axis."
    ),
    Status.reflecting_layer: (
        "The default layer is too thin for these wavelengths, or waves meet it almost edge on, as an order "
        "near its cut-off does, so it reflects. Give it more cells, as in PML(64) or "
        "Absorbing.sized_for(grid, m, kappa), or move kappa away from the cut-off."
    ),
    Status.thin_feature: (
        "A shape, or a gap between two, is thinner than a cell. Use a finer spacing, make a sheet one cell "
        "thick, or let shapes that touch overlap by a cell."
    ),
    Status.in_obstacle: (
        "A source lies where there is no field: inside an obstacle, or in a metal or a gas whose waves the "
        "grid does not resolve. Move it out, or use a finer spacing."
    ),
    Status.overflow: "The field overflowed the precision. Scale g down, or use 64-bit inputs.",
    Status.bad_density: (
        "The density must be finite, with a positive real part. Replace those values. Around a sharp object "
        "they can be a shape's ringing: build it with mix. For a metal in TE, use Hard() or Impedance(z)."
    ),
}


def is_bad_input(status: Array | np.ndarray | Status) -> Array | np.ndarray | bool:
    listed = (status >= Status.nonfinite_medium.value) & (status <= Status.outside.value)
    return listed | (status == Status.bad_density.value) | (status >= Status.no_incidence.value)


def lacks_rank(status: Array | Status) -> Array | bool:
    """Tell whether a larger budget would help."""
    return (status == Status.budget.value) | (status == Status.input_rank.value)


class SolveError(RuntimeError):
    """A solve failed. `solution` holds what it had reached. Under jit, JAX raises its own `RuntimeError`."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """The solve can run, but its answer may be further from the physical one than you expect."""


def first_failure(
    *checks: tuple[ArrayLike, Status | Array], otherwise: Status | Array = Status.success
) -> Array:
    """Give the status of the first check whose flag is set."""
    xp = namespace(checks, otherwise)
    status = xp.asarray(otherwise, np.int32)
    for failed, code in reversed(checks):
        status = xp.where(failed, xp.asarray(code, np.int32), status)
    return status


@dataclasses.dataclass(frozen=True)
class _Messages(Sequence[str]):
    """The text for each number that `_first_to_fail` can give, for solves with these axes."""

    prefix: str
    shape: tuple[int, ...]
    # How many codes there are. A code is a status, plus a suggested budget times the count of statuses.
    codes: int

    def __len__(self) -> int:
        return np.iinfo(np.int32).max

    def __getitem__(self, number: Any) -> Any:
        place, code = divmod(int(number), self.codes)
        budget, status = divmod(code, len(Status))
        member, solve = divmod(place, math.prod(self.shape))
        text = self.prefix + Status(status).message
        if budget:
            text += f" Try budget={budget}."
        if member:
            text += f" The first to fail is member {member - 1} of the vmap."
        if math.prod(self.shape) > 1:
            text += f" The first solve to fail is {tuple(map(int, np.unravel_index(solve, self.shape)))}."
        return text


def _first_to_fail(status: Array, codes: int) -> Array:
    """Give one number for its status and its place, also among the members of a `vmap`.

    0 if none has failed.
    """
    flat = status.ravel()
    period = codes * status.size

    @jax.custom_batching.custom_vmap
    def among_members(number: Array) -> Array:
        return number

    @among_members.def_vmap
    def _(size: int, batched: Sequence[bool], numbers: Array) -> tuple[Array, bool]:
        member = jnp.argmax(numbers != 0).astype(np.int32)
        own = numbers[member] % period
        return among_members(jnp.where(own == 0, 0, own + period * (member + 1))), False

    if status.size == 1:
        return among_members(flat[0])
    first = jnp.argmax(flat != 0).astype(np.int32)
    return among_members(flat[first] + codes * first)


def _error_if(tree: T, status: Array, messages: _Messages) -> T:
    number = _first_to_fail(status if messages.shape else jnp.max(status), messages.codes)
    if has_cpu():
        return eqx.branched_error_if(tree, number != 0, number, messages)

    # Equinox's own error would then be about the missing device.
    def fail(number: Array) -> None:
        raise RuntimeError(messages[number])

    lax.cond(number != 0, lambda: notify(fail, number), lambda: None)
    return tree


def raise_when_run(
    tree: T, status: Array, prefix: str = "", shape: tuple[int, ...] = (), budget: Array | None = None
) -> T:
    """Give `tree`, but compiled code that uses it raises a `RuntimeError` unless every status is success.

    With the `shape` in which the user sees the statuses, the error says which has failed. Where a
    low-rank solve's budget is too small, it suggests this `budget`.
    """
    codes = len(Status)
    if budget is not None:
        status += codes * jnp.where(lacks_rank(status), budget.clip(max=_BUDGETS - 1), 0)
        codes *= _BUDGETS
    # JAX's fast dispatch of a repeated call would make it a ValueError. An effect turns that off.
    if has_cpu():
        lax.cond(any_member(status.any()), lambda: jax.debug.callback(lambda: None), lambda: None)
    return _error_if(tree, status, _Messages(prefix, shape, codes))


def checked_for_derivative(x: Array, status: Array, *, throw: bool) -> Array:
    """Give the result of a solve that a derivative needs.

    It has no status of its own, so it raises or is NaN.
    """
    if throw:
        prefix = "The adjoint or tangent solve for a derivative failed. "
        return _error_if(x, status, _Messages(prefix, (), len(Status)))
    return x * jnp.where(jnp.any(status != 0), jnp.nan, 1).astype(x.dtype)
