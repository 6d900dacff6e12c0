import jax
import numpy as np
import pytest

from jax_oft.linalg.nine_point import NinePoint
from jax_oft.linalg.sweep import factorise, substitute
from tests.references import relative


@pytest.mark.parametrize(
    ("shape", "width", "wraps"),
    [
        ((13, 7), 4, False),
        ((10, 9), 4, False),
        ((3, 5), 8, False),
        ((6, 5), 0, True),
        ((4, 2), 0, True),
        ((5, 1), 0, True),
    ],
)
def test_factors_invert_a_random_symmetric_matrix(shape, width, wraps):
    rng = np.random.default_rng(0)
    center, along_x, along_y, across, *b = rng.normal(size=(7, *shape)) + 1j * rng.normal(size=(7, *shape))
    along_x[-1] = across[-1] = 0
    if not wraps:
        along_y[:, -1] = across[:, -1] = 0
    index, dense = np.arange(center.size).reshape(shape), np.zeros((center.size,) * 2, complex)
    east, north = np.roll(index, -1, 0), np.roll(index, -1, 1)
    couplings = (
        (index, east, along_x),
        (index, north, along_y),
        (index, np.roll(east, -1, 1), across),
        (east, north, across),
    )
    for rows, columns, values in couplings:
        np.add.at(dense, (rows, columns), values)
    dense += dense.T + np.diag(center.ravel() + 4)
    matrix, b = NinePoint(center + 4, along_x, along_y, across, (False, wraps)), np.stack(b)
    x = jax.jit(lambda matrix: jax.vmap(lambda b: substitute(factorise(matrix, width), b[None])[0])(b))(
        matrix
    )
    assert relative(x.reshape(3, -1), np.linalg.solve(dense, b.reshape(3, -1).T).T) < 1e-9
    assert relative(matrix.taps().apply(x[0]), b[0]) < 1e-9
