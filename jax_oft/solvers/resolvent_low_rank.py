"""`Resolvent` in low rank: one cross for constant m, and an accelerated iteration for varying m."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.arithmetic import magnitude, norm, ratio, reciprocal, squared
from jax_oft.arrays.batching import greatest_member
from jax_oft.arrays.products import apply_matrix, matmul
from jax_oft.linalg.anderson import mixing_weights
from jax_oft.linalg.progress import Progress, report
from jax_oft.model.domain import Domain
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.operator import is_singular
from jax_oft.systems.bounded.splitting import Shift, middle
from jax_oft.systems.system import Outcome
from jax_oft.transform.cross_deim import Tolerance
from jax_oft.transform.factors import block, pick, product
from jax_oft.transform.low_rank import LowRank, coarse, frobenius
from jax_oft.transform.low_rank_storage import LowRankStorage, Tracked
from jax_oft.transform.storage import BASIS, GRID

# Anderson's acceleration mixes this many iterates.
_DEPTH = 6
# The share of each full step that is taken. Below 1, it also damps what a contraction only turns.
_RELAXATION = 0.7
# Iterates are compressed to this share of the residual, which keeps their ranks near the solution's.
_SLACK = 0.1
# The iteration has stagnated after this many steps with no gain of a tenth.
_PATIENCE = 60
# A matrix is sketched by this many random vectors on each side.
SKETCH = 32


def closed_form(storage: LowRankStorage, g: LowRank, domain: Domain) -> Outcome:
    """Solve for constant m by one cross of the source's spectrum over the eigenvalues."""
    m = storage.background()
    table = storage.table(BASIS)
    spectrum = storage.operator.transform(g)
    v = storage.cross(
        storage.blank(g, spectrum),
        BASIS,
        lambda *at: block(spectrum, *at) * reciprocal(m + table(*at)),
        Tolerance(storage.rtol),
    )
    # The least |m + x_i + y_j|, by bisection: a periodic axis has its eigenvalues twice, falling in one half.
    x, y = storage.operator.eigenvalues()
    falling = y[: len(y) // 2 + 1] if len(y) > 2 and domain.axes[1].is_periodic else y
    nearest = jnp.searchsorted(-falling, m.real + x)[:, None] + jnp.array([-1, 0])
    least = jnp.sqrt(jnp.min(squared(m + x[:, None] + falling[jnp.clip(nearest, 0, len(falling) - 1)])))
    status = first_failure((is_singular(least, m), Status.singular), (~v.converged, Status.budget))
    # Nothing builds on this field, so its padding need not be transformed.
    v = v._replace(matrix=LowRank(v.matrix.left, v.matrix.right * v.matrix.left.any(axis=0)))
    field = storage.transform(v, inverse=True).matrix
    return Outcome(field, status, v.error, jnp.int32(1), v.rank[None], v.error)


def background_rank(storage: LowRankStorage, g: LowRank) -> Array:
    """Give the rank of the field that g would have if m were its mean, as finely as an iterate holds it."""
    m = jnp.mean(coarse(storage.operator.m))
    table = storage.table(BASIS)
    spectrum = storage.operator.transform(g)
    return storage.cross(
        storage.blank(g, spectrum),
        BASIS,
        lambda *at: block(spectrum, *at) * reciprocal(m + table(*at)),
        Tolerance(_SLACK * storage.rtol),
        sweeps=2,
    ).rank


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


def _sketch(storage: LowRankStorage, x: LowRank) -> Array:
    """Give a few random numbers with about the norm of x, which are linear in it."""
    rows, columns = (noise[:, :SKETCH].T for noise in storage.noise)
    both = matmul(apply_matrix(rows, x.left, 0), apply_matrix(columns, x.right, 0).T)
    return both.ravel() / both.size**0.5


def _loosened(storage: LowRankStorage, residual: Array) -> LowRankStorage:
    return eqx.tree_at(lambda s: s.rtol, storage, jnp.maximum(storage.rtol, _SLACK * residual))


def _tight(storage: LowRankStorage) -> Tolerance:
    return Tolerance(storage.rtol, spend=0.01)


def _relaxed(
    storage: LowRankStorage, y: Tracked, spectrum: LowRank, background: Array, shift: Shift
) -> Tracked:
    """Take a step from y towards `C_L·C_V·y + (I + C_L)g`."""
    table = storage.table(BASIS)
    on_grid = storage.transform(y, inverse=True)
    turned = storage.transform(
        storage.multiply(on_grid, GRID, lambda m: shift.rotation(m - background), _tight(storage))
    )

    def sample(*at: Array | None) -> Array:
        x = block(turned.matrix, *at)
        image = shift.one_plus_rotation(table(*at) + background) * (x + block(spectrum, *at)) - x
        return (1 - _RELAXATION) * block(y.matrix, *at) + _RELAXATION * image

    return storage.cross(turned, BASIS, sample, Tolerance(storage.rtol, spend=_SLACK))


def _accelerated(storage: LowRankStorage, state: _State, image: Tracked) -> _State:
    """Give the next state, whose iterate is the best mixture of `image` and the earlier ones."""
    change = (_sketch(storage, image.matrix) - _sketch(storage, state.y.matrix)) / _RELAXATION
    residual = ratio(norm(change), jnp.maximum(storage.norm(image), norm(change)))
    # Under `vmap`, all members that are still active are at this step. A slot for each would be a scatter.
    slot = greatest_member(state.steps) % _DEPTH
    steps = state.steps + 1
    width = storage.width
    lefts = lax.dynamic_update_slice_in_dim(state.lefts, image.matrix.left, slot * width, 1)
    rights = lax.dynamic_update_slice_in_dim(state.rights, image.matrix.right, slot * width, 1)
    changes = state.changes.at[slot].set(change)
    weights = jnp.repeat(mixing_weights(changes, slot, jnp.arange(_DEPTH) < steps), width)

    def mixed(rows: Array | None, columns: Array | None) -> Array:
        if rows is None:
            return product(lefts, (rights[columns] * weights).T)
        return product(pick(rights, columns), (lefts[rows] * weights).T).T

    y = storage.cross(image, BASIS, mixed, Tolerance(storage.rtol, spend=_SLACK))
    improved = residual < 0.9 * state.best
    best = jnp.where(improved, residual, state.best)
    best_step = jnp.where(improved, steps, state.best_step)
    ranks = state.ranks.at[state.steps].set(y.rank)
    return _State(y, lefts, rights, changes, residual, best, best_step, steps, ranks)


def iterate_low_rank(
    storage: LowRankStorage,
    g: LowRank,
    domain: Domain,
    *,
    rtol: float,
    max_steps: int,
    valid: Array,
    progress: Progress | None,
) -> Outcome:
    """Solve `(I - C_L·C_V) y = (I + C_L) g` in the basis. Then `v = y/(V + ie)`."""
    m = storage.operator.m
    spectrum = storage.operator.transform(g)
    assert isinstance(m, LowRank)
    samples = coarse(m)
    background = middle(samples)
    shift = Shift.for_contrast(samples - background)

    def is_active(state: _State) -> Array:
        stagnation = state.steps >= state.best_step + jnp.where(state.y.converged, _PATIENCE, _PATIENCE // 6)
        return (
            valid & ~stagnation & ((state.residual > rtol) | ~state.y.converged) & (state.steps < max_steps)
        )

    def step(state: _State) -> _State:
        loose = _loosened(storage, state.residual)
        y = state.y._replace(error=jnp.zeros_like(state.y.error), converged=jnp.ones((), bool))
        state = _accelerated(loose, state, _relaxed(loose, y, spectrum, background, shift))
        report(progress, state.steps, state.residual)
        return state

    y = storage.blank(g, spectrum)
    lefts, rights = (jnp.zeros((n, _DEPTH * storage.width), storage.dtype) for n in g.shape)
    changes = jnp.zeros((_DEPTH, SKETCH**2), storage.dtype)
    one = jnp.ones_like(y.error)
    zero = jnp.int32(0)
    state = _State(
        y,
        lefts,
        rights,
        changes,
        residual=one,
        best=one,
        best_step=zero,
        steps=zero,
        ranks=jnp.zeros(max_steps, jnp.int32),
    )
    state = lax.while_loop(is_active, step, state)
    tolerance = _tight(_loosened(storage, state.residual))
    y = storage.transform(state.y, inverse=True)
    v = storage.multiply(y, GRID, lambda m: shift.resolvent(m - background), tolerance)
    failed = ~(state.residual <= rtol)
    blown_up = is_singular(ratio(frobenius(g), storage.norm(v)), magnitude(samples)) & (v.rank > 0)
    status = first_failure(
        (~v.converged | (failed & (state.residual < 30 * v.error)), Status.budget),
        (blown_up, Status.singular),
        (failed & (state.steps >= max_steps), Status.max_steps),
        (failed & domain.closed & (jnp.max(samples.imag) <= 0), Status.singular),
        (failed, Status.stalled),
    )
    error = jnp.hypot(v.error, jnp.where(failed, 0, state.residual))
    return Outcome(v.matrix, status, state.residual, state.steps, state.ranks, error)
