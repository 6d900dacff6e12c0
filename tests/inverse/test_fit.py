import signal
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oft as oft
from tests.problems import TAU, bump, example_two, small_fit
from tests.references import central, mie_disc, relative

SLOW = pytest.mark.slow
LOSS, TRUTH = small_fit()
EXPERIMENT, GRID = LOSS.experiment, LOSS.grid


def with_data(data, weights=None, **options):
    experiment = oft.Experiment(EXPERIMENT.sources, EXPERIMENT.receivers, EXPERIMENT.kappa, data, weights)
    return oft.Loss(experiment, GRID, LOSS.boundary, method=LOSS.method, laplacian="fd2", **options)


def test_pixels_are_recovered_and_the_history_says_how():
    rows = []
    result = oft.fit(LOSS, 1 + 0.5j, steps=60, progress=rows.append)
    assert relative(result.m - 1 - 0.5j, TRUTH - 1 - 0.5j) < 0.05 and result.misfit < 1e-7
    assert result.misfit == pytest.approx(float(LOSS(result.medium)), rel=1e-3)
    assert rows == list(result.history) and set(result.history["stage"]) == {0, 1, 2}
    assert result.reasons == ("max_steps",) * 3
    assert all(
        (np.diff(result.history["loss"][result.history["stage"] == stage]) < 0).all() for stage in range(3)
    )


def test_bounds_and_a_fixed_region_hold():
    fixed = np.zeros(GRID.shape, bool)
    fixed[:3] = True
    m = np.asarray(oft.fit(LOSS, 1 + 0.5j, bounds=(1 + 0.5j, 1.2), fixed=fixed, progress=False).m)
    assert (m[fixed] == 1 + 0.5j).all() and (m.real.min(), m.real.max(), m.imag.min()) == (1, 1.2, 0.5)
    assert m.imag.max() > 0.55
    with pytest.raises(ValueError, match="outside the bounds"):
        oft.fit(LOSS, 1 + 0.5j, bounds=(1.1, None))


@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [(optax.adam(0.02), 150), (oft.GaussNewton(20), 4), pytest.param(optax.lbfgs(), 30, marks=SLOW)],
    ids=["adam", "gauss-newton", "optax-lbfgs"],
)
def test_other_optimisers(optimizer, steps):
    result = oft.fit(LOSS, 1 + 0.5j, optimizer=optimizer, stages=[[1]], steps=steps, progress=False)
    assert result.history["misfit"][-1] < 2e-3 * result.history["misfit"][0]


def test_unknown_amplitudes_a_robust_misfit_and_penalties():
    rng = np.random.default_rng(0)
    data = np.asarray(EXPERIMENT.data) * (rng.normal(size=(2, 8, 1)) + 2j)
    data[0, 3, 9] *= 1e4
    data[1, 2, 4] = np.nan
    penalties = [oft.TotalVariation(1e-3), oft.Smoothness(1e-4)]
    loss = with_data(data, np.isfinite(data), unknown_amplitudes=True, robust=1.0, penalties=penalties)
    both = jax.jit(jax.value_and_grad(lambda a: loss(1 + 0.5j + a * (TRUTH - 1 - 0.5j))))
    assert both(0.5)[1] == pytest.approx(central(lambda a: both(a)[0], 0.5, 1.0, 1e-3), rel=1e-4)
    sound = np.isfinite(data) & (np.abs(data) < 1e2 * np.nanmedian(np.abs(data)))
    assert relative(jax.jit(lambda m: loss.predict(m))(TRUTH)[sound], data[sound]) < 0.01


def test_penalties_do_not_depend_on_the_spacing():
    for n in (50, 100):
        grid = oft.Grid((n, 2 * n), (2 / n, 1 / n))
        ramp = jnp.broadcast_to(3 * grid.axes[0][:, None], grid.shape)
        assert oft.TotalVariation(0.5, 1e-9)(ramp, grid) == pytest.approx(0.5 * 3 * 2, rel=0.03)
        assert oft.Smoothness(0.5)(ramp, grid) == pytest.approx(0.5 * 36, rel=0.03)


def test_bad_data_are_named():
    data = np.array(EXPERIMENT.data)
    with pytest.raises(ValueError, match=r"exp\(\+iωt\)"):
        oft.fit(with_data(data.conj()), 1 + 0.5j, progress=False)
    data[1, 2, 4] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*\(1, 2, 4\)"):
        with_data(data)
    data[1, 2, 4], data[1, 0, 8] = 0, 1e3
    with pytest.warns(oft.AccuracyWarning) as caught:
        oft.fit(with_data(data), 1 + 0.5j, steps=1, progress=False)
    assert "1 gross outliers, at (frequency, source, receiver) (1, 0, 8)" in str(caught[0].message)


def test_a_failed_solve_never_feeds_the_optimiser():
    """A uniform start needs a few steps, and any other medium needs more."""
    starved = oft.Loss(
        EXPERIMENT, GRID, LOSS.boundary, method=oft.Resolvent(1e-9, max_steps=4), laplacian="fd2"
    )
    with pytest.raises(oft.SolveError, match="max_steps") as failure:
        oft.fit(starved, 1 + 0.5j, progress=False)
    assert failure.value.solution.reason == "solve_failed" and (failure.value.solution.m == 1 + 0.5j).all()


KILLED_FIT = """
import os, signal, sys
import jax
jax.config.update("jax_enable_x64", True)
import jax_oft as oft
from tests.problems import small_fit
def die(row):
    if (row["stage"], row["step"]) == (2, 3):
        os.kill(os.getpid(), signal.SIGKILL)
oft.fit(small_fit()[0], 1 + 0.5j, steps=8, checkpoint=sys.argv[1], progress=die)
"""


@SLOW
def test_a_killed_fit_resumes_to_the_same_result(tmp_path, request):
    path, rows = tmp_path / "fit.npz", []
    assert (
        subprocess.run([sys.executable, "-c", KILLED_FIT, path], cwd=request.config.rootpath).returncode
        == -signal.SIGKILL
    )
    resumed = oft.fit(LOSS, 1 + 0.5j, steps=8, checkpoint=path, progress=rows.append)
    alone = oft.fit(LOSS, 1 + 0.5j, steps=8, progress=False)
    assert (
        len(rows) == 6
        and np.array_equal(resumed.m, alone.m)
        and np.array_equal(resumed.history, alone.history)
    )
    with pytest.raises(ValueError, match="checkpoint of another fit"):
        oft.fit(LOSS, 1.1 + 0.5j, checkpoint=path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        oft.fit(LOSS, 1 + 0.5j, checkpoint=path)


class Disc(eqx.Module):
    radius: jax.Array
    contrast: jax.Array

    def __call__(self, grid):
        return 1 + self.contrast * oft.disc(grid, (0, 0), self.radius)


@SLOW
def test_a_shape_is_fitted_to_the_mie_series():
    angles = np.linspace(0, TAU, 40, endpoint=False)
    receivers = 4 * np.c_[np.cos(angles), np.sin(angles)]
    data = mie_disc(receivers, TAU, 0.8, 1.5 + 0.1j)
    experiment = oft.Experiment(oft.PlaneWave([1.0, 0.0]), receivers, TAU, data, scattered=True)
    start = Disc(jnp.array(0.7), jnp.array(0.3 + 0.05j))
    disc = oft.fit(oft.Loss(experiment, oft.Grid.centered((32, 32), 0.08)), start, progress=False).medium
    assert [disc.radius, disc.contrast] == pytest.approx([0.8, 0.5 + 0.1j], rel=5e-3)


@SLOW
def test_a_neural_field_is_fitted():
    class Field(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, grid):
            points = jnp.stack(jnp.meshgrid(*grid.axes, indexing="ij"), -1) * 4
            return 1 + 0.5j + (0.1 + 0.04j) * jax.nn.softplus(jax.vmap(jax.vmap(self.network))(points))

    start = Field(eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0)))
    assert relative(oft.fit(LOSS, start, stages=[[0, 1]], steps=200, progress=False).m, TRUTH) < 0.02


class Bump(eqx.Module):
    amplitude: jax.Array
    center: jax.Array

    def __call__(self, grid):
        return bump(self.amplitude, self.center)(grid)


@SLOW
def test_a_bump_is_fitted_through_the_low_rank_solver():
    problem, g = example_two(55, m=bump())
    receivers = np.array([[1.93, 0.41], [-1.2, 1.77], [0.3, -2.1]])
    experiment = oft.Experiment(g, receivers, 2.0, oft.solve(problem, g).at(receivers))
    loss = oft.Loss(
        experiment, problem.grid, oft.Dirichlet(), compression=oft.CrossDEIM(24), method=oft.Resolvent(1e-6)
    )
    found = oft.fit(loss, Bump(jnp.array(0.3), jnp.array([0.6, -0.3])), progress=False).medium
    assert [found.amplitude, *found.center] == pytest.approx([0.5, 0.7, -0.4], rel=1e-2)


@SLOW
def test_a_modules_units_do_not_matter():
    angles, found = np.linspace(0, TAU, 40, endpoint=False), []
    receivers = 4 * np.c_[np.cos(angles), np.sin(angles)]
    for unit in (1.0, 5e-7):
        data = mie_disc(receivers, TAU, 0.8, 1.5)
        experiment = oft.Experiment(
            oft.PlaneWave([1.0, 0.0]), unit * receivers, TAU / unit, data, scattered=True
        )
        loss = oft.Loss(experiment, oft.Grid.centered((32, 32), 0.08 * unit))
        found.append(
            oft.fit(loss, Disc(jnp.array(0.7 * unit), jnp.array(0.3)), progress=False).medium.radius / unit
        )
    assert found == pytest.approx([0.8, 0.8], rel=5e-3)


@SLOW
def test_optax_line_searches_keep_to_the_bounds():
    bounds = np.array([1 + 0.5j, 2 + 1j])
    result = oft.fit(LOSS, 1 + 0.5j, optimizer=optax.lbfgs(), stages=[[1]], bounds=bounds, progress=False)
    assert result.history["misfit"][-1] < 0.02 * result.history["misfit"][0] and result.m.imag.min() == 0.5
    lossless = oft.fit(LOSS, 1 + 0j, optimizer=optax.lbfgs(), stages=[[1]], progress=False)
    assert lossless.history["misfit"][-1] < 0.02 * lossless.history["misfit"][0]


def test_an_optimiser_with_a_random_key_resumes(tmp_path):
    def run(steps, path, progress=False):
        optimizer = optax.noisy_sgd(1.0, 1e-8, key=jax.random.key(1))
        return oft.fit(
            LOSS, 1 + 0.5j, optimizer=optimizer, stages=[[1]], steps=steps, checkpoint=path, progress=progress
        )

    def stop(row):
        if row["step"] == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(5, tmp_path / "fit.npz", stop)
    assert np.array_equal(run(5, tmp_path / "fit.npz").m, run(5, None).m)


def test_a_checkpoint_knows_its_penalty_and_boundary(tmp_path):
    def run(loss):
        oft.fit(loss, 1 + 0.5j, stages=[[1]], steps=1, checkpoint=tmp_path / "fit.npz", progress=False)

    first = with_data(EXPERIMENT.data, penalties=[oft.TotalVariation(1e-3)])
    run(first)
    others = [
        with_data(EXPERIMENT.data, penalties=[p])
        for p in (oft.Smoothness(1e-3), oft.TotalVariation(1e-3, 0.1))
    ]
    for other in [*others, eqx.tree_at(lambda loss: loss.boundary, first, oft.Neumann())]:
        with pytest.raises(ValueError, match="checkpoint of another fit"):
            run(other)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.05), 7),
        optax.adam(lambda step: jnp.where(step < 9, 1e-9, 0.05)),
    ],
    ids=["accumulating", "warming up"],
)
def test_an_optimiser_that_waits_is_not_taken_to_have_converged(optimizer):
    result = oft.fit(small_fit()[0], 1 + 0.5j, optimizer=optimizer, stages=[[1]], steps=22, progress=False)
    assert result.reason == "max_steps" and result.history["loss"][-1] < 0.7 * result.history["loss"][0]


@pytest.mark.filterwarnings("ignore:The grid is coarse")
@pytest.mark.slow
def test_held_out_data_tell_the_better_penalty_and_a_fit_to_noise():
    loss, truth = small_fit()
    experiment, options = loss.experiment, {"stages": [[1]], "steps": 10, "held_out": 0.25, "progress": False}

    def fitted(data, weight):
        own = oft.Experiment(experiment.sources, experiment.receivers, experiment.kappa, data)
        penalty = oft.Tikhonov(weight, np.full(truth.shape, 1 + 0.5j))
        settings = {"method": loss.method, "laplacian": "fd2", "penalties": [penalty]}
        return oft.fit(oft.Loss(own, loss.grid, loss.boundary, **settings), 1 + 0.5j, **options)

    good = fitted(experiment.data, 1e-6)
    with pytest.warns(oft.AccuracyWarning, match="not trusted"):
        stiff = fitted(experiment.data, 1e4)
    gains = 1 + 0.5 * np.random.default_rng(0).normal(size=len(experiment.receivers))
    with pytest.warns(oft.AccuracyWarning, match="not trusted"):
        spoiled = fitted(experiment.data * gains, 1e-6)
    assert good.trusted and not stiff.trusted and not spoiled.trusted
    assert good.held_out_misfit < 0.25 * good.start_misfit < stiff.held_out_misfit
