"""`Resolvent` in low rank: one cross for constant m, and an accelerated iteration for varying m."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jax_oft.arrays import apply_matrix, divide, epsilon, magnitude, matmul, norm, ratio, squared
from jax_oft.lowrank.cross import Tolerance
from jax_oft.lowrank.matrix import LowRank, block, coarse, frobenius, pick, product
from jax_oft.solvers.background import middle
from jax_oft.solvers.box import rotation
from jax_oft.solvers.progress import Progress, report
from jax_oft.solvers.resolvent import is_singular, reciprocal, shift
from jax_oft.solvers.storage import BASIS, GRID, LowRankStorage, Tracked
from jax_oft.status import Status, first_failure

_DEPTH = 6
_RELAXATION = 0.7
# Iterates are compressed to this share of the residual, which keeps their ranks near the solution's.
_SLACK = 0.1
_PATIENCE = 60
_SKETCH = 32


class Compressed(NamedTuple):
    field: Tracked
    status: Array
    residual: Array
    steps: Array
    ranks: Array


def closed_form(storage: LowRankStorage, g: LowRank) -> Compressed:
    m, table, spectrum = storage.background(), storage.table(BASIS), storage.box.transform(g)
    v = storage.cross(
        storage.blank(g, spectrum),
        BASIS,
        lambda *at: block(spectrum, *at) * reciprocal(m + table(*at)),
        Tolerance(storage.rtol),
    )
    # The least |m + x_i + y_j|, by bisection: a periodic axis has its eigenvalues twice, falling in one half.
    x, y = storage.box.eigenvalues()
    falling = y[: len(y) // 2 + 1] if len(y) > 2 and storage.box.domain.axes[1].is_periodic else y
    nearest = jnp.searchsorted(-falling, m.real + x)[:, None] + jnp.array([-1, 0])
    least = jnp.sqrt(jnp.min(squared(m + x[:, None] + falling[jnp.clip(nearest, 0, len(falling) - 1)])))
    status = first_failure((is_singular(least, m), Status.singular), (~v.converged, Status.budget))
    # Nothing builds on this field, so its padding need not be transformed.
    v = v._replace(matrix=LowRank(v.matrix.left, v.matrix.right * v.matrix.left.any(axis=0)))
    return Compressed(storage.transform(v, inverse=True), status, v.error, jnp.int32(1), v.rank[None])


class _State(NamedTuple):
    y: Tracked
    # The images of the latest iterates under the relaxed map, and sketches of their changes.
    lefts: Array
    rights: Array
    changes: Array
    residual: Array
    best: Array
    best_step: Array
    steps: Array
    ranks: Array


def _mixing(changes: Array, newest: Array, filled: Array) -> Array:
    """Anderson's weights: they sum to 1, and make the combined change least."""
    differences = jnp.where(filled[:, None], changes - changes[newest], 0).T
    sizes = jnp.sqrt(jnp.sum(squared(differences), axis=0))
    sizes = jnp.where(sizes == 0, 1, sizes)
    damping = epsilon(changes.dtype) ** (1 / 3) * jnp.eye(len(sizes), dtype=changes.dtype)
    q, r = jnp.linalg.qr(jnp.vstack([divide(differences, sizes), damping]))
    weights = divide(solve_triangular(r, -matmul(changes[newest], q[: changes.shape[1]].conj())), sizes)
    return weights.at[newest].add(1 - jnp.sum(weights))


def iterate(
    storage: LowRankStorage, g: LowRank, rtol: float, max_steps: int, sound: Array, progress: Progress | None
) -> Compressed:
    """Solve `(I - C_L·C_V) y = (I + C_L) g` in the basis. Then `v = y/(V + ie)`."""
    m, width = storage.box.m, storage.width
    assert isinstance(m, LowRank)
    samples = coarse(m)
    background = middle(samples)
    e = shift(samples - background)
    table, spectrum = storage.table(BASIS), storage.box.transform(g)
    probes = [noise[:, :_SKETCH].T for noise in storage.noise]

    def sketch(x: LowRank) -> Array:
        both = matmul(apply_matrix(probes[0], x.left, 0), apply_matrix(probes[1], x.right, 0).T)
        return both.ravel() / both.size**0.5

    def is_active(state: _State) -> Array:
        hopeful = state.steps < state.best_step + jnp.where(state.y.converged, _PATIENCE, _PATIENCE // 6)
        return sound & hopeful & ((state.residual > rtol) | ~state.y.converged) & (state.steps < max_steps)

    def as_loose_as(state: _State) -> LowRankStorage:
        return eqx.tree_at(lambda s: s.rtol, storage, jnp.maximum(storage.rtol, _SLACK * state.residual))

    def step(state: _State) -> _State:
        loose = as_loose_as(state)
        tolerance = Tolerance(loose.rtol, spend=_SLACK)
        y = state.y._replace(error=jnp.zeros_like(state.y.error), converged=jnp.array(True))
        turned = loose.multiply(
            loose.transform(y, inverse=True), GRID, lambda m: rotation(m - background, 2 / e)
        )
        turned = loose.transform(turned)

        def relaxed(*at: Array | None) -> Array:
            # C_L = 2ie/(ie + L) - 1, and this form does not cancel where L is large.
            resolvent = 2j * e * reciprocal(table(*at) + (background + 1j * e))
            x = block(turned.matrix, *at)
            return (1 - _RELAXATION) * block(y.matrix, *at) + _RELAXATION * (
                resolvent * (x + block(spectrum, *at)) - x
            )

        image = loose.cross(turned, BASIS, relaxed, tolerance)
        change = (sketch(image.matrix) - sketch(y.matrix)) / _RELAXATION
        residual = ratio(norm(change), jnp.maximum(loose.norm(image), norm(change)))
        slot, steps = state.steps % _DEPTH, state.steps + 1
        lefts = lax.dynamic_update_slice_in_dim(state.lefts, image.matrix.left, slot * width, 1)
        rights = lax.dynamic_update_slice_in_dim(state.rights, image.matrix.right, slot * width, 1)
        changes = state.changes.at[slot].set(change)
        weights = jnp.repeat(_mixing(changes, slot, jnp.arange(_DEPTH) < steps), width)

        def mixed(rows: Array | None, columns: Array | None) -> Array:
            if rows is None:
                return product(lefts, (rights[columns] * weights).T)
            return product(pick(rights, columns), (lefts[rows] * weights).T).T

        y = loose.cross(image, BASIS, mixed, tolerance)
        report(progress, steps, residual)
        improved = residual < 0.9 * state.best
        best, best_step = (
            jnp.where(improved, residual, state.best),
            jnp.where(improved, steps, state.best_step),
        )
        return _State(
            y,
            lefts,
            rights,
            changes,
            residual,
            best,
            best_step,
            steps,
            state.ranks.at[state.steps].set(y.rank),
        )

    y = storage.blank(g, spectrum)
    lefts, rights = (jnp.zeros((n, _DEPTH * width), storage.dtype) for n in g.shape)
    changes = jnp.zeros((_DEPTH, len(probes[0]) * len(probes[1])), storage.dtype)
    one, zero = jnp.ones_like(y.error), jnp.int32(0)
    state = _State(y, lefts, rights, changes, one, one, zero, zero, jnp.zeros(max_steps, jnp.int32))
    state = lax.while_loop(is_active, step, state)
    v = as_loose_as(state).multiply(
        storage.transform(state.y, inverse=True), GRID, lambda m: reciprocal(m - background + 1j * e)
    )
    failed = ~(state.residual <= rtol)
    status = first_failure(
        (~v.converged | (failed & (state.residual < 30 * v.error)), Status.budget),
        (
            is_singular(ratio(frobenius(g), storage.norm(v)), magnitude(samples)) & (v.rank > 0),
            Status.singular,
        ),
        (failed & (state.steps >= max_steps), Status.max_steps),
        (failed & storage.box.domain.closed & (jnp.max(samples.imag) <= 0), Status.singular),
        (failed, Status.stalled),
    )
    return Compressed(
        v._replace(error=jnp.hypot(v.error, state.residual * ~failed)),
        status,
        state.residual,
        state.steps,
        state.ranks,
    )
