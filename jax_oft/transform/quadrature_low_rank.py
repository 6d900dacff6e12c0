"""The march in low rank, and how much its compression costs the answer."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import norm, ratio, squared
from jax_oft.arrays.batching import any_member
from jax_oft.arrays.constants import added
from jax_oft.linalg.progress import Progress
from jax_oft.transform.cross_deim import Tolerance
from jax_oft.transform.factors import block
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM, LowRankStorage, Tracked
from jax_oft.transform.quadrature import Schedule, Tail, march, mode_gain
from jax_oft.transform.rounding import RunningSum, rounded_sum
from jax_oft.transform.selection import Probes
from jax_oft.transform.storage import BASIS, DenseStorage, Multiplier, SplitOperator

# A march truncates at this share of the tolerance, because its errors add up over the steps.
_STEP_SHARE = 0.01
_PROBES = 128
# With constant m, a march keeps this many modes on each axis for each index of the budget.
_MODES = 4


class Marched(NamedTuple):
    field: Tracked
    # The norm at the start of this pass, which the tolerance follows.
    start: Array
    # What compression took from this step, and from the earlier passes relative to their results.
    loss: Array
    error: Array


class Total(NamedTuple):
    terms: RunningSum
    loss: Array


class MarchStorage(eqx.Module):
    """A `Storage` in low rank."""

    crosses: LowRankStorage
    # With the paper's tolerance dt³, the scale that was divided out of g.
    absolute_scale: Array | None

    @property
    def operator(self) -> SplitOperator:
        return self.crosses.operator

    @property
    def dtype(self) -> np.dtype:
        return self.crosses.dtype

    def background(self) -> Array:
        return self.crosses.background()

    def start(self, g: LowRank, spectrum: LowRank) -> Marched:
        crosses = self.crosses
        spare = ((0, 0), (0, max(crosses.width - g.rank, 0)))
        padded = LowRank(jnp.pad(g.left, spare), jnp.pad(g.right, spare))
        matrix, error = rounded_sum([padded], crosses.width, _STEP_SHARE * crosses.rtol)
        field = crosses.blank(g, spectrum)._replace(matrix=matrix, converged=error <= crosses.rtol)
        return Marched(field, crosses.norm(field), jnp.zeros_like(error), error)

    def transform(self, u: Marched, inverse: bool = False) -> Marched:
        return u._replace(field=self.crosses.transform(u.field, inverse))

    def multiply(self, u: Marched, where: int, multiplier: Multiplier, dt: Array) -> Marched:
        tolerance = Tolerance(0.0, self.crosses.rtol * u.start, _STEP_SHARE, oversampled=True)
        if self.absolute_scale is not None:
            tolerance = Tolerance(0.0, dt**3 / self.absolute_scale, 1, oversampled=True)
        field = u.field._replace(error=jnp.zeros_like(u.loss))
        field = self.crosses.multiply(field, where, multiplier, tolerance)
        before = self.norm(u)
        # A rotation is a contraction, so after a cross has failed, growth is a fault of the compression.
        growth = jnp.where(field.converged, 1, jnp.maximum(ratio(self.crosses.norm(field), before), 1))
        loss = jnp.hypot(u.loss, field.error * before)
        return u._replace(field=field._replace(matrix=field.matrix / growth), loss=loss)

    def add(self, total: Total | None, weight: Array, u: Marched) -> Total:
        noise = self.crosses.noise
        if total is None:
            total = Total(RunningSum.zero(noise, self.dtype), jnp.zeros_like(u.loss))
        return Total(total.terms.add(weight, u.field.matrix, noise), total.loss + jnp.abs(weight) * u.loss)

    def finish(self, total: Total, last: Marched) -> Marched:
        crosses = self.crosses
        matrix, rounding = total.terms.round(crosses.noise, crosses.width, _STEP_SHARE * crosses.rtol)
        size = norm(matrix.left)
        # What a step loses is mostly in fast modes, which cancel in the later terms within a step or so.
        marching = ratio(total.loss, size)
        held = last.field.converged & (rounding <= jnp.maximum(crosses.rtol, marching))
        error = last.error + marching + rounding
        return Marched(last.field._replace(matrix=matrix, converged=held), size, jnp.zeros_like(size), error)

    def norm(self, u: Marched) -> Array:
        return self.crosses.norm(u.field)

    def weighted_norm(self, u: Marched, gain: Multiplier) -> Array:
        probes = _probes(self.crosses, u.field.matrix, gain)
        laplacian = self.crosses.table(BASIS)(*probes[:2])
        return norm(block(u.field.matrix, *probes[:2]) * gain(laplacian) * probes.weights)

    def record(self, u: Marched) -> Array:
        return u.field.rank

    def scan(self, step: Callable, carry: PyTree, xs: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        def afresh(carry: tuple[Marched, Total], x: tuple[Array, ...]) -> PyTree:
            return step((carry[0]._replace(loss=jnp.zeros_like(carry[0].loss)), carry[1]), x)

        return lax.scan(afresh, carry, xs)


def _importance(crosses: LowRankStorage, spectrum: LowRank, gain: Multiplier) -> list[Array]:
    """Give each mode's share of the spectrum, on each axis, times the most that a sum can gain from it."""
    shares = []
    factors = spectrum.left, spectrum.right
    for own, other, x, y in zip(
        factors, factors[::-1], crosses.eigenvalues, crosses.eigenvalues[::-1], strict=True
    ):
        energy = jnp.sum(squared(own) * jnp.sum(squared(other), axis=0), axis=1)
        lowest = jnp.minimum(x + jnp.max(y), -2 * jnp.abs(crosses.background()))
        shares.append(energy * gain(lowest))
    return shares


def _probes(crosses: LowRankStorage, spectrum: LowRank, gain: Multiplier) -> Probes:
    return Probes.draw([jnp.sqrt(share) for share in _importance(crosses, spectrum, gain)], _PROBES)


class Integral(NamedTuple):
    """The quadrature's result in low rank, with its ranks and its estimates of error."""

    field: LowRank
    ranks: Array
    error: Array
    every_cross_held: Array
    tail: Tail


def integrate_low_rank(
    operator: SplitOperator,
    g: LowRank,
    scale: Array,
    schedule: Schedule,
    compression: CrossDEIM,
    rtol: float,
    progress: Progress | None,
) -> Integral:
    """Integrate the paper's quadrature with every field in low rank."""
    crosses = LowRankStorage.of(operator, compression, rtol, RunningSum.widths)
    storage = MarchStorage(crosses, scale if compression.paper_tolerance else None)
    if operator.is_constant:
        found = _constant(storage, operator.transform(g), schedule, compression.summed, progress)
        return found._replace(field=operator.transform(found.field, inverse=True))
    v, tail, ranks = march(storage, storage.start(g, operator.transform(g)), schedule, progress)
    return Integral(v.field.matrix, ranks.ravel(), v.error, v.field.converged, tail)


def _march_main_modes(
    storage: MarchStorage, spectrum: LowRank, gain: Multiplier, schedule: Schedule, progress: Progress | None
) -> tuple[LowRank, Array, Array]:
    """March only the modes that matter.

    With constant m no mode feeds another, so those that the source leaves empty need not be marched.

    The paper's tolerance has nothing to fall back on, so it keeps them all.
    """
    crosses = storage.crosses
    most = _MODES * crosses.width if storage.absolute_scale is None else max(spectrum.shape)
    rows, columns = (
        jnp.sort(lax.top_k(share, most)[1]) if most < len(share) else jnp.arange(len(share))
        for share in _importance(crosses, spectrum, gain)
    )
    noise = crosses.noise[0][: len(rows)], crosses.noise[1][: len(columns)]
    eigenvalues = [crosses.eigenvalues[0][rows], crosses.eigenvalues[1][columns]]
    storage = eqx.tree_at(lambda s: (s.crosses.noise, s.crosses.eigenvalues), storage, (noise, eigenvalues))
    g = LowRank(spectrum.left[rows], spectrum.right[columns])
    v, _, ranks = march(storage, storage.start(g, g), schedule, progress)
    left, right = (jnp.zeros((n, crosses.width), crosses.dtype) for n in spectrum.shape)
    field = LowRank(added(left, rows, v.field.matrix.left), added(right, columns, v.field.matrix.right))
    return field, ranks.ravel(), v.field.converged


def _constant(
    storage: MarchStorage, spectrum: LowRank, schedule: Schedule, summed: bool, progress: Progress | None
) -> Integral:
    """Integrate in low rank for constant m.

    Each mode marches by itself, so a sub-grid of them, marched exactly, measures the error and the tail.

    A narrow source gives a marched field of high rank, and yet a sum of low rank. Where the march has missed
    the tolerance, one cross of the whole sum takes its place.
    """
    crosses = storage.crosses
    operator = storage.operator
    gain = mode_gain(operator, jnp.sum(schedule.arrays(crosses.dtype)[0]))
    probes = _probes(crosses, spectrum, gain)
    sampled = DenseStorage(
        operator, [x[index] for x, index in zip(crosses.eigenvalues, probes[:2], strict=True)]
    )
    exact, tail, _ = march(sampled, block(spectrum, *probes[:2]) * probes.weights, schedule, None)

    def measured(field: LowRank) -> Array:
        return ratio(norm(block(field, *probes[:2]) * probes.weights - exact), norm(exact))

    def one_cross() -> Integral:
        table = crosses.table(BASIS)
        v = crosses.cross(
            crosses.blank(spectrum, spectrum),
            BASIS,
            lambda *at: schedule.multiplier(operator.m + table(*at)) * block(spectrum, *at),
            Tolerance(crosses.rtol, spend=0.1, oversampled=True),
            sweeps=3,
        )
        return Integral(v.matrix, v.rank[None], jnp.maximum(measured(v.matrix), v.error), v.converged, tail)

    if summed:
        return one_cross()
    field, ranks, held = _march_main_modes(storage, spectrum, gain, schedule, progress)
    marched = Integral(field, ranks, measured(field), held, tail)
    if storage.absolute_scale is not None:
        return marched

    def better() -> Integral:
        other = one_cross()._replace(ranks=ranks)
        return jax.tree.map(lambda a, b: jnp.where(marched.error < other.error, a, b), marched, other)

    marched = marched._replace(every_cross_held=marched.error <= crosses.rtol)
    return lax.cond(any_member(~marched.every_cross_held), better, lambda: marched)
