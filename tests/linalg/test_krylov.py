"""Each Krylov loop on a small random system, against a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_oft.linalg.gmres import gmres
from jax_oft.linalg.host_solves import host_gmres
from jax_oft.linalg.krylov import StoppingRule, Symmetrisable, bicgstab, cocg
from jax_oft.status import Status
from tests.references import relative

RNG, SIZE = np.random.default_rng(0), 24
HALF, *B = RNG.normal(size=(4, SIZE, SIZE)) + 1j * RNG.normal(size=(4, SIZE, SIZE))
SYMMETRIC, DIAGONAL = (HALF + HALF.T) / 40, 1 + RNG.random(SIZE) * 0.3j
MATRIX, B = np.eye(SIZE) + DIAGONAL[:, None] * SYMMETRIC, np.array([b[0] / np.linalg.norm(b[0]) for b in B])
SYSTEM, EXACT = Symmetrisable(jnp.asarray(DIAGONAL), lambda x: SYMMETRIC @ x), np.linalg.solve(MATRIX, B.T).T
LOOPS = {
    "gmres": lambda b, rule: gmres(SYSTEM.apply, b, rule, 24),
    "flexible gmres": lambda b, rule: gmres(SYSTEM.apply, b, rule, 24, lambda r: r / jnp.diag(MATRIX)),
    "bicgstab": lambda b, rule: bicgstab(SYSTEM, b, rule),
    "relaxed": lambda b, rule: bicgstab(SYSTEM, b, rule, relaxed=True),
    "cocg": lambda b, rule: cocg(SYSTEM, b, rule),
}


@pytest.mark.parametrize("name", LOOPS)
def test_each_member_of_a_batch_meets_its_own_tolerance_and_its_own_limit(name):
    def solve(b, tolerance, limit):
        return LOOPS[name](b, StoppingRule(tolerance, limit, lambda *_: None, lambda *_: True))

    x, steps = jax.jit(jax.vmap(solve))(
        B, jnp.array([1e-11, 1e-3, 1e-11]), jnp.array([200, 200, 4], np.int32)
    )
    assert relative(x[0], EXACT[0]) < 1e-9 and 1e-7 < relative(x[1], EXACT[1]) < 1e-2
    assert steps[2] == 4 < steps[1] < steps[0] < 200


def on_host(b, initial=None, precondition=lambda r: r, **options):
    options = {"rtol": 1e-11, "max_steps": 200, "length": 8} | options
    return host_gmres(lambda x: x @ MATRIX.T, precondition, b, initial, **options)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_hosts_gmres_restarts_and_gives_each_member_its_status():
    solved = on_host(B * np.array([[1e200], [0], [np.nan]]))
    assert solved.status.tolist() == [Status.success, Status.success, Status.nonfinite_source]
    assert relative(solved.unknown[0] / 1e200, EXACT[0]) < 1e-9 and not solved.unknown[1].any()
    assert on_host(B, max_steps=6).status.tolist() == [Status.max_steps] * 3
    assert on_host(B, rtol=1e-30).status.tolist() == [Status.stalled] * 3


def test_the_hosts_gmres_uses_a_start_a_preconditioner_and_single_precision():
    assert on_host(B, EXACT).steps.tolist() == [1] * 3
    assert on_host(B, precondition=lambda r: np.linalg.solve(MATRIX, r.T).T).steps.tolist() == [2] * 3
    rough = on_host(B, rough=(lambda x: x @ MATRIX.T.astype(np.complex64), 1e-4), length=24)
    assert relative(rough.unknown, EXACT) < 1e-9
