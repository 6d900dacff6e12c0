import jax.numpy as jnp
import numpy as np
import pytest

from jax_oft.linalg.iterative_refinement import refine


@pytest.mark.parametrize("shortcut", [0.0, 0.5, np.nan])
def test_a_shortcut_that_gains_little_hands_over_at_once(shortcut):
    def correct(r, goal, steps, strikes):
        return r / 3 * jnp.where(strikes < 0, shortcut, 1), jnp.int32(1)

    solved = refine(lambda u: (3 * u, u), correct, jnp.ones(4), None, 1e-12, jnp.int32(100), None, True)
    assert solved.status == 0 and solved.steps == 4 and np.allclose(solved.field, 1 / 3)
