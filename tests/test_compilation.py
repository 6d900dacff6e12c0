"""What keeps the wait for a first answer short: few kernels, NumPy for known values, and the cache."""

import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jax_oft as oft
from jax_oft.arrays.constants import to_host
from jax_oft.model.diagnosis.findings import _glance, diagnose
from jax_oft.model.diagnosis.values import Findings, ProblemValues
from tests.problems import TAU
from tests.references import circle, mie_disc, relative

ROOT = Path(__file__).parent.parent
README = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[-1]


def python(code, **settings):
    """A new process with XLA's own defaults, which the quick tests change."""
    kept = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")}
    done = subprocess.run([sys.executable, "-c", code], env=kept | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readmes_example_compiles_to_few_kernels():
    definitions = README[: README.index("value, gradient")]
    text = python(
        definitions + "print(jax.jit(jax.value_and_grad(intensity)).lower(lens).compile().as_text())"
    )
    fusions = len(re.findall(r" fusion\(", text))
    # XLA compiles equal fusions once, so the distinct ones decide the time.
    bodies = re.findall(r"^%(?:fused|wrapped)[\w.-]* \(.*?\{\n(.*?)^\}", text, re.S | re.M)
    distinct = {re.sub(r"%[\w.-]+|, metadata=\{.*?\}", "", body) for body in bodies}
    assert 50 < len(distinct) <= 145 and fusions <= 400


def test_importing_changes_no_setting_and_defers_the_fitting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jax_oft
assert "optax" not in sys.modules
jax_oft.fit, jax_oft.io.read_medium
print({name: value for name, value in jax.config.values.items() if before.get(name, value) != value})
"""
    assert python(code).strip() == "{}"


CACHED = """
import sys, warnings, jax, numpy as np, jax_oft as oft
jax.numpy.ones(3) + 1
oft.cache_compilations(%r)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
grid = oft.Grid((12, 10), 0.1)
solve = jax.jit(lambda m: oft.solve(oft.Helmholtz(grid, m, 4.0), np.ones(grid.shape)).dense())
field = np.asarray(solve(np.full((12, 10), 1 + 1j)))
with warnings.catch_warnings(record=True) as caught:
    solve(np.full((12, 10), 35 + 1j)).block_until_ready()
try:
    solve(np.full((12, 10), 1 - 1j)).block_until_ready()
except RuntimeError as error:
    print(any(hits), "gain" in str(error), "coarse" in str(caught[0].message), abs(field).sum())
"""


@pytest.mark.slow
def test_a_cached_program_still_warns_and_raises(tmp_path):
    first, second = (python(CACHED % str(tmp_path / "new")).split() for _ in range(2))
    assert first[:3] == ["False", "True", "True"] and second == ["True", *first[1:]]


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="writable folder"):
        oft.cache_compilations(tmp_path / "file" / "cache")


@pytest.mark.parametrize(("shape", "background"), [((30,), 1.0), ((14, 12), 1.2 + 0.1j), ((14, 12), 1.0)])
@pytest.mark.slow
def test_known_and_traced_values_give_one_field(shape, background):
    grid, ndim = oft.Grid.centered(shape, 0.1), len(shape)
    points = np.array([[0.23, -0.11], [0.9, 0.1], [4.0, 3.0]])[:, :ndim]

    def field(kappa, points, center):
        m = background + 0.4 * oft.ellipse(grid, center, 0.3, edge="area" if ndim == 1 else "band-limited")
        problem = oft.Helmholtz(grid, m, kappa, oft.FreeSpace(background))
        source = oft.PointSource(points + 0.05, np.array([1, 2j, 3]))
        return oft.solve(problem, source, oft.Resolvent(1e-12), throw=False).at(points)

    values = np.array([5.0, 6.0]), points, np.full(ndim, 0.04)
    assert relative(field(*values), jax.jit(field)(*values)) < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_screen_misses_no_finding(seed):
    rng, grid, found = np.random.default_rng(seed), oft.Grid.centered((24, 20), 0.1), set()
    screen = eqx.filter_jit(_glance)
    for _ in range(150):
        host, contrast = 1 + 1j * rng.choice([0, 3]), 10 ** rng.uniform(-2, 3) * rng.choice([1, 1j])
        m = np.asarray(host + contrast * oft.disc(grid, 0, rng.uniform(0.3, 1.3)))
        boundary = eqx.tree_at(lambda x: x.background, oft.FreeSpace(), host + rng.choice([0, 0.01, 0.5]))
        values = ProblemValues(grid, m[None], rng.uniform(2, 25, 1), to_host(boundary), "spectral", None)
        status, _, is_suspect = screen(values)
        if not status and (findings := diagnose(values)) != Findings():
            found.add(findings.status)
            assert is_suspect
    assert len(found) >= 4


@pytest.mark.parametrize(
    ("method", "staged", "most"),
    [(oft.Direct(), False, 20), pytest.param(oft.Resolvent(), True, 80, marks=pytest.mark.slow)],
)
def test_a_resonant_disc_takes_few_steps(method, staged, most):
    grid, angles = oft.Grid.centered((112, 112), 1 / 20), np.linspace(0, TAU, 24, endpoint=False)

    def solve(m):
        return oft.solve(oft.Helmholtz(grid, m, TAU, oft.FreeSpace()), oft.PlaneWave([1.0, 0.0]), method)

    solution = (jax.jit(solve) if staged else solve)(1 + 6 * oft.disc(grid, 0, 2.6))
    points = 4 * np.c_[np.cos(angles), np.sin(angles)]
    assert solution.steps <= most
    assert relative(solution.at(points, scattered=True), mie_disc(points, TAU, 2.6, 7.0)) < 0.05


@pytest.mark.slow
def test_a_later_stage_is_compiled_once_and_in_the_background(caplog):
    data = mie_disc(points := 4 * circle(8), 1.0, 1.0, 1.2)
    experiment = oft.Experiment(oft.PlaneWave([[1.0, 0]]), points, [1.0], data[None, None], scattered=True)
    stages = [oft.Loss(experiment, oft.Grid.centered((n, n), 2.5 / n)) for n in (11, 13)]
    with caplog.at_level("DEBUG", "jax._src.dispatch"):
        oft.fit(stages[-1], 1.0, stages=stages, steps=2, progress=False)
    compiled = "Finished XLA compilation of jit(_value_and_gradient)"
    threads = [record.threadName for record in caplog.records if compiled in record.getMessage()]
    assert len(threads) == len(set(threads)) == 2
