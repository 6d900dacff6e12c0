import jax
import numpy as np
import pytest
import scipy.sparse

from jax_oft.arrays.constants import namespace
from jax_oft.linalg import elimination
from jax_oft.linalg.dissection import dissect
from jax_oft.linalg.elimination import factorise, substitute
from jax_oft.linalg.nine_point import Taps
from tests.references import relative


def random_system(shape, wraps, seed=0):
    """A nine-point matrix, the same as a sparse one, and three right-hand sides."""
    rng = np.random.default_rng(seed)
    center, along_x, along_y, across, against, *b = rng.normal(size=(8, *shape)) + 1j * rng.normal(
        size=(8, *shape)
    )
    if not wraps[0]:
        along_x[-1] = across[-1] = against[-1] = 0
    if not wraps[1]:
        along_y[:, -1] = across[:, -1] = against[:, -1] = 0
    index = np.arange(center.size).reshape(shape)
    east, north = np.roll(index, -1, 0), np.roll(index, -1, 1)
    rows, columns = (
        np.ravel([index, index, index, east]),
        np.ravel([east, north, np.roll(east, -1, 1), north]),
    )
    upper = scipy.sparse.coo_array(
        (np.ravel([along_x, along_y, across, against]), (rows, columns)), 2 * [index.size]
    )
    sparse = upper + upper.T + scipy.sparse.diags_array(center.ravel() + 4)
    links = [
        np.pad(x, [(i, 0), (j, 0)], "wrap")
        for x, i, j in ((along_x, 1, 0), (along_y, 0, 1), (across, 1, 1), (against, 1, 1))
    ]
    return Taps.between(center + 4, *links[:2], links[2:], wraps), sparse, np.stack(b)


def solved(matrix, b):
    tables = dissect(b.shape[1:], matrix.wraps)
    return substitute(tables, factorise(tables, namespace(b).stack(matrix.weights), b.dtype), b)


@pytest.mark.parametrize("wraps", [(False, False), (True, False), (False, True)])
def test_the_factors_invert_a_random_matrix_of_any_shape(wraps, monkeypatch):
    monkeypatch.setattr(elimination, "_FACTOR_SAMPLES", 40)
    monkeypatch.setattr(elimination, "_SOLVE_SAMPLES", 200)
    shapes = [
        (1, 1),
        (2, 1),
        (1, 9),
        (2, 2),
        (3, 40),
        *np.random.default_rng(0).integers(1, 70, (25, 2)).tolist(),
    ]
    for shape in map(tuple, shapes):
        matrix, sparse, b = random_system(shape, wraps)
        x = solved(matrix, b)
        assert relative(sparse @ x.reshape(3, -1).T, b.reshape(3, -1).T) < 1e-9, shape


@pytest.mark.parametrize("wraps", [(False, False), (True, False), (False, True)])
def test_sources_that_are_zero_nearly_everywhere(wraps, monkeypatch):
    monkeypatch.setattr(elimination, "_SOLVE_SAMPLES", 600)
    (matrix, sparse, _), b = random_system((41, 30), wraps), np.zeros((12, 41, 30), complex)
    b[np.arange(10), *np.random.default_rng(0).integers(0, (41, 30), (10, 2)).T] = 1j
    b[10, [0, -1], [-1, 0]] = 1
    assert relative(sparse @ solved(matrix, b).reshape(12, -1).T, b.reshape(12, -1).T) < 1e-9


@pytest.mark.parametrize(("shape", "wraps"), [((13, 17), (False, False)), ((6, 11), (False, True))])
def test_numpy_and_jax_agree(shape, wraps):
    matrix, _, b = random_system(shape, wraps)
    assert relative(jax.jit(solved)(matrix, b), solved(matrix, b)) < 1e-11


def test_spare_lines_do_not_widen_the_large_fronts():
    assert dissect((513, 300), (False, False)).fronts[-2] in [(1, 300, 0), (1, 513, 0)]
