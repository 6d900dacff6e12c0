import jax.numpy as jnp
import numpy as np
import pytest

from jax_oft.linalg.iterative_refinement import refine


@pytest.mark.parametrize("share", [0.0, 0.5, np.nan])
def test_low_precision_that_gains_little_hands_over_at_once(share):
    def correct(r, rule, history):
        return r / 3 * jnp.where(history.low_precision, share, 1), jnp.int32(1)

    limits = {"rtol": 1e-12, "max_steps": jnp.int32(100)}
    solved = refine(lambda u: (3 * u, u), correct, jnp.ones(4) + 0j, low_precision=jnp.array(True), **limits)
    assert solved.status == 0 and solved.steps == 4 and np.allclose(solved.field, 1 / 3)
