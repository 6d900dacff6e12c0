"""A batch of media under `vmap`, of which some may fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU

GRID = oft.Grid.centered((14, 14), 0.1)
DISC = np.asarray(oft.disc(GRID, 0, 0.4, edge="area"))


def solve(m, throw=False, boundary=oft.FreeSpace(), kappa=TAU):
    source = oft.PointSource([[0.1, 0.2], [-0.3, 0.1]])
    return oft.solve(
        oft.Helmholtz(GRID, m, kappa, boundary), source, oft.Resolvent(max_steps=16), throw=throw
    )


@jax.jit
def slopes(media, masked):
    def total(scale, media):
        def one(m):
            solution = solve(1 + scale * DISC + m)
            field = jnp.where(solution.converged[:, None] | ~masked, solution.at([[2.0, 0.0]]), 0)
            return jnp.sum(jnp.abs(field - 1) ** 2), solution.status.max()

        losses, statuses = jax.vmap(one)(media)
        return losses.sum(), statuses

    return jax.grad(total, (0, 1), has_aux=True)(0.1, media)


@pytest.mark.parametrize(
    ("contrast", "status"),
    [(6.0, oft.Status.max_steps), (np.nan, oft.Status.nonfinite_medium), (-0.5j, oft.Status.gain)],
)
def test_a_member_that_fails_and_is_masked_leaves_the_others_their_gradient(contrast, status):
    good, bad = (np.array([0.05, second, 0.05], complex)[:, None, None] * DISC for second in (0.05, contrast))
    ((shared, own), statuses), ((whole, expected), _) = slopes(bad, True), slopes(good, True)
    assert statuses.tolist() == [0, status, 0] and float(shared) == pytest.approx(
        float(whole) * 2 / 3, rel=1e-9
    )
    assert np.allclose(own[::2], expected[::2]) and not own[1].any()
    (shared, own), _ = slopes(bad, False)
    assert np.isnan(shared) and np.isnan(own[1]).any() and np.allclose(own[::2], expected[::2])


def test_the_error_says_which_member_has_failed():
    media = 1 + np.array([0.1, 0.1, 6.0, 0.1])[:, None, None] * DISC
    with pytest.raises(RuntimeError, match=r"max_steps.* member 2 of the vmap.* solve to fail is \(0,\)"):
        jax.jit(jax.vmap(lambda m: solve(m, throw=True).steps))(media).block_until_ready()


@pytest.mark.parametrize("where", ["m", "density", "g"])
def test_one_nan_in_a_large_array_is_blamed_on_that_array(where):
    grid = oft.Grid((96, 96), 0.1)

    @jax.jit
    def status(m, density, g):
        problem = oft.Helmholtz(grid, m, 3.0, oft.Periodic(), density=density if where == "density" else None)
        return oft.solve(problem, g, oft.Resolvent(max_steps=3, factor=False), throw=False).status

    arrays = {name: np.ones(grid.shape) for name in ("m", "density", "g")}
    arrays[where][40, 41] = np.nan
    expected = {"m": "nonfinite_medium", "density": "bad_density", "g": "nonfinite_source"}[where]
    assert oft.Status(int(status(**arrays))).name == expected


def test_a_batch_of_media_takes_little_more_memory_than_one():
    grid = oft.Grid.centered((96, 96), 0.1)

    def reserved(count):
        def field(m):
            problem = oft.Helmholtz(grid, m, TAU, oft.FreeSpace())
            return oft.solve(problem, oft.PlaneWave([1.0, 0.0]), throw=False).at([[6.0, 0.0]])

        media = jax.ShapeDtypeStruct((count, *grid.shape), float)
        return jax.jit(jax.vmap(field)).lower(media).compile().memory_analysis().temp_size_in_bytes

    assert reserved(32) < 2**27
