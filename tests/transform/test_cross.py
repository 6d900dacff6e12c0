import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_oft as oft
from jax_oft.transform.rounding import rounded_sum
from tests.references import relative

SHAPE = (400, 300)
I, J = np.ogrid[: SHAPE[0], : SHAPE[1]]  # noqa: E741
RNG = np.random.default_rng(0)
MATRICES = {
    "hilbert": 1 / (I + J + 1.0),
    "oscillatory": np.exp(40j * np.hypot(I / 400 - J / 300, 1)),
    "too oscillatory": np.exp(0.01j * I * J),
    "rank-deficient": RNG.normal(size=(400, 3)) @ RNG.normal(size=(3, 300)),
    "badly scaled": 10.0 ** (100 - I / 4) / (I + J + 1.0) * 10.0 ** (-J / 6),
    "tiny": 1e-200 / (I + J + 1.0),
    "two bumps": np.exp(-((I - 30) ** 2 + (J - 21) ** 2) / 4)
    + 0.5 * np.exp(-((I - 371) ** 2 + (J - 262) ** 2) / 4),
    "noise": RNG.normal(size=SHAPE),
}


def cross(matrix, **options):
    return oft.cross_deim(lambda i, j: jnp.asarray(matrix)[i, j], matrix.shape, **options)


@pytest.mark.parametrize("name", MATRICES)
def test_close_to_the_truncated_svd_or_a_reported_failure(name):
    matrix = MATRICES[name] + 0j
    result, scale = cross(matrix, throw=False), np.abs(matrix).max()
    assert bool(result.converged) == (name not in ("noise", "too oscillatory"))
    error = relative(np.asarray(result.dense()) / scale, matrix / scale)
    if result.converged:
        values = np.linalg.svd(matrix / scale, compute_uv=False)
        best = np.linalg.norm(values[int(result.rank) :]) / np.linalg.norm(values)
        assert error < 1e-8 and error <= 10 * max(best, 1e-15)
    else:
        assert result.error > 0.1 * min(error, 1)


@pytest.mark.parametrize("period", [2, 3, 4])
def test_a_pattern_of_zeros_does_not_hide_the_error(period):
    i, j = np.ogrid[: 64 * period, : 64 * period]
    matrix = (i % period == 0) * (j % period == 0) / (i + j + 1.0)
    assert not cross(matrix, budget=4, throw=False).converged


def test_zero_failure_and_nan():
    zero = cross(np.zeros(SHAPE))
    assert zero.rank == 0 and not zero.dense().any()
    with pytest.raises(oft.SolveError, match="Try budget="):
        cross(MATRICES["hilbert"], budget=4)
    with pytest.raises(ValueError, match="NaN"):
        cross(np.full((20, 30), np.nan))


def test_a_function_is_compressed_on_a_grid_that_is_never_formed():
    grid = oft.Grid.centered((50_000, 40_000), 1e-4)
    matrix = oft.LowRank.from_function(lambda x, y: 1 / (1 + x**2 + y**2), grid, budget=16)
    x, y = (np.asarray(axis)[::997] for axis in grid.axes)
    assert relative(matrix.left[::997] @ matrix.right[::997].T, 1 / (1 + np.add.outer(x**2, y**2))) < 1e-8


@given(st.integers(0, 2**32 - 1), st.complex_numbers(max_magnitude=1e3))
def test_arithmetic_and_rounding_match_dense_matrices(seed, c):
    rng = np.random.default_rng(seed)
    a, b = (oft.LowRank(rng.normal(size=(7, 2)), 1j * rng.normal(size=(5, 2))) for _ in range(2))
    x, y = np.asarray(a.dense()), np.asarray(b.dense())
    assert relative((c * a - b / 2 + 1 - a * b).dense(), c * x - y / 2 + 1 - x * y) < 1e-12
    rounded, error = rounded_sum([a, b, a], 3, 0.0)
    values = np.linalg.svd(2 * x + y, compute_uv=False)
    assert (
        relative(rounded.dense(), 2 * x + y)
        == pytest.approx(values[3] / np.linalg.norm(values))
        == float(error)
    )
    assert relative(oft.LowRank.from_dense(x, 2).dense(), x) < 1e-12
