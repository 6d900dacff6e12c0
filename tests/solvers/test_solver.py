"""The scaffold, with an operator and a preconditioner that the package does not have."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jax_oft.linalg.linear_solve import RightHandSides, linear_solve
from jax_oft.linalg.operator import Transpose
from jax_oft.linalg.preconditioned import Cost, Preconditioned, Preconditioner
from tests.references import relative

RNG = np.random.default_rng(0)
MATRIX, B = np.diag(np.arange(3, 9)) + 0.3j * RNG.normal(size=(6, 6)), RNG.normal(size=(2, 6)) + 0j


class Unsymmetric(eqx.Module):
    matrix: jax.Array

    def apply(self, x):
        return x @ self.matrix.T

    def field(self, x):
        return x

    def transpose(self):
        return Transpose(Unsymmetric(self.matrix.T))


class Jacobi(Preconditioner):
    def shapes(self):
        return jax.ShapeDtypeStruct((6,), complex)

    def set_up(self, operator):
        return 1 / operator.matrix.diagonal()

    def inverse(self, operator, ready):
        return lambda r: ready * r

    def cost(self, sources):
        return Cost(0.0, 0.0, 0.0)


def solutions(matrix):
    algorithm = Preconditioned(Jacobi(), 1e-12, 2)
    return linear_solve(
        algorithm, Unsymmetric(matrix), RightHandSides(B), max_steps=50, chunk=2, throw=False
    ).unknown


def test_the_adjoint_solves_with_the_operators_own_transpose():
    def gradient(solve):
        return jax.grad(lambda matrix: jnp.sum(jnp.abs(solve(matrix) - 1) ** 2))

    expected, ours = (
        gradient(lambda matrix: jnp.linalg.solve(matrix, B.T).T)(MATRIX),
        jax.jit(gradient(solutions)),
    )
    assert relative(ours(MATRIX), expected) < 1e-9
    # Export takes the way of an accelerator, with no callback.
    assert relative(jax.export.export(ours)(MATRIX).call(MATRIX), expected) < 1e-9
