"""What differs on a GPU, as far as a CPU can show it."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax._src import xla_bridge

import jax_oft as oft

GRID = oft.Grid.centered((12, 12), 0.1)


@pytest.mark.parametrize("edge", ["area", "band-limited"])
def test_no_product_in_a_shape_is_left_to_tf32(edge):
    def shapes(x):
        return oft.ellipse(GRID, (0, x), (0.3, x), x, edge=edge) + oft.box(
            GRID, (x, 0), (0.3, x), x, edge=edge
        )

    text = jax.jit(jax.grad(lambda x: jnp.sum(shapes(x) ** 2))).lower(jnp.float32(0.2)).as_text()
    assert [line for line in re.findall(".*dot_general.*", text) if "HIGHEST" not in line] == []


@pytest.mark.slow
def test_warnings_progress_and_errors_need_no_cpu_platform(monkeypatch):
    def local_devices(*arguments, backend=None, real=xla_bridge.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real(*arguments, backend=backend)

    steps = []
    for module in (jax, xla_bridge):
        monkeypatch.setattr(module, "local_devices", local_devices)

    def energy(m):
        problem = oft.Helmholtz(GRID, m * jnp.linspace(1, 2, 144).reshape(12, 12), 6.0, oft.Absorbing(3))
        progress = oft.Progress(4, lambda step, _: steps.append(step))
        return jnp.sum(
            jnp.abs(oft.solve(problem, oft.PointSource([0.0, 0.0]), progress=progress).dense()) ** 2
        )

    compiled = jax.jit(jax.grad(energy))
    with pytest.warns(oft.AccuracyWarning, match="thin"):
        assert jnp.isfinite(compiled(1.0)) and steps
    with pytest.raises(Exception, match="NaN or infinity"):
        compiled(jnp.nan).block_until_ready()
