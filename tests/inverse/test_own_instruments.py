"""A user's own receivers, misfit and noise."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU, small_fit
from tests.references import central, mie_disc, relative

SLOW = pytest.mark.slow
LOSS, TRUTH = small_fit()
EXPERIMENT, START = LOSS.experiment, 1 + 0.5j
DATA, PREDICTED = np.asarray(EXPERIMENT.data), np.asarray(LOSS.predict(START * np.ones(TRUTH.shape)))
PIXELS = START * np.ones(TRUTH.shape)


def loss_of(receivers=EXPERIMENT.receivers, data=DATA, weights=None, **options):
    experiment = oft.Experiment(EXPERIMENT.sources, receivers, EXPERIMENT.kappa, data, weights)
    return dataclasses.replace(LOSS, experiment=experiment, **options)


def powers(solution):
    return jnp.abs(solution.at(EXPERIMENT.receivers)) ** 2


def test_the_default_misfit_is_the_difference():
    assert loss_of(misfit=lambda p, m: p - m)(PIXELS) == pytest.approx(float(LOSS(PIXELS)), rel=1e-12)


def test_sigma_gives_half_of_chi_squared_and_the_residual_is_its_root():
    sigma, weights = np.linspace(1e-3, 2e-3, 16), np.random.default_rng(0).random(DATA.shape)
    loss = loss_of(weights=weights, sigma=sigma, penalties=[oft.Tikhonov(1.0, 2.0)])
    expected, residual = np.sum(weights * np.abs(PREDICTED - DATA) ** 2 / sigma**2) / 2, loss.residual(PIXELS)
    assert residual.dtype == float and np.sum(residual**2) == pytest.approx(expected, rel=1e-9)
    assert loss(PIXELS) - loss.penalties[0](PIXELS, loss.grid) == pytest.approx(expected, rel=1e-9)


def test_a_fit_with_sigma_sums_its_frequencies_and_is_judged_on_that_scale():
    loss = loss_of(sigma=1e-7)
    result = oft.fit(loss, START, stages=[[0, 1]], steps=5, progress=False)
    assert result.history["misfit"][0] == pytest.approx(
        np.sum(np.abs(PREDICTED - DATA) ** 2) / 2e-14, rel=1e-6
    )
    assert (
        result.misfit == pytest.approx(result.history["misfit"][-1])
        and result.misfit > 1
        and result.objection is None
    )


def test_a_missing_datum_does_not_reach_the_users_misfit_or_its_gradient():
    present = np.random.default_rng(0).random(DATA.shape) > 0.2
    loss = loss_of(weights=present, misfit=lambda p, m: jnp.log(p / m), sigma=1.0)
    both = jax.jit(jax.value_and_grad(lambda a: loss(START + a * (TRUTH - START))))
    assert both(0.0)[0] == pytest.approx(np.sum(np.abs(np.log(PREDICTED / DATA))[present] ** 2) / 2, rel=1e-6)
    assert both(0.3)[1] == pytest.approx(central(lambda a: both(a)[0], 0.3, 1.0, 1e-3), rel=1e-4)


def test_without_throw_a_failed_solve_is_infinite_and_can_be_masked():
    def masked(a, m):
        value = LOSS(a * m, throw=False)
        return jnp.where(jnp.isfinite(value), value, 0), value

    run = jax.jit(jax.grad(masked, has_aux=True))
    (slope, value), (no_slope, failed) = run(1.0, PIXELS), run(1.0, PIXELS.conj())
    assert value == pytest.approx(float(LOSS(PIXELS))) and slope != 0 and (no_slope, failed) == (0, np.inf)


def test_own_receivers_and_misfit_keep_their_verdict_and_their_checkpoint(tmp_path):
    def misfit(predicted, measured):
        assert not jnp.iscomplexobj(measured)
        return jnp.log(predicted.real / measured)

    def stop(row):
        if row["step"] == 4:
            raise KeyboardInterrupt

    # In these units a loss that is relative to the data lies far below the solves' own error.
    loss, path = (
        loss_of(lambda s: 1e14 * powers(s), 1e14 * np.abs(DATA) ** 2, misfit=misfit),
        tmp_path / "fit.npz",
    )
    options = {"stages": [[0, 1]], "steps": 12, "held_out": 0.25}
    with pytest.raises(KeyboardInterrupt):
        oft.fit(loss, START, **options, checkpoint=path, progress=stop)
    other = dataclasses.replace(loss, misfit=lambda predicted, measured: 2 * misfit(predicted, measured))
    with pytest.raises(ValueError, match="its receivers or its misfit differ"):
        oft.fit(other, START, **options, checkpoint=path, progress=False)
    rows, whole = [], oft.fit(loss, START, **options, progress=False)
    resumed = oft.fit(loss, START, **options, checkpoint=path, progress=rows.append)
    assert rows[0]["step"] == 4 and np.array_equal(resumed.m, whole.m) and len(whole.history) == 13
    assert whole.trusted and whole.held_out_misfit < 0.1 * whole.start_misfit


@SLOW
def test_an_instrument_with_a_table_over_the_frequencies_takes_the_default_stages():
    gains = np.array([2.0, 0.5j])[:, None, None]
    loss = loss_of(lambda solution: gains * solution.at(EXPERIMENT.receivers), gains * DATA)
    own, plain = (oft.fit(one, START, steps=4, held_out=0.25, progress=False) for one in (loss, LOSS))
    assert relative(own.m, plain.m) < 1e-6 and own.held_out_misfit == pytest.approx(
        plain.held_out_misfit, 1e-4
    )


@SLOW
def test_a_misfit_that_combines_frequencies_sees_them_together():
    loss = loss_of(misfit=lambda p, m: p / p.mean(0) - m / m.mean(0))
    result = oft.fit(loss, START, stages=[[0, 1]], steps=10, progress=False)
    assert result.history["misfit"][0] == pytest.approx(float(loss(PIXELS)))
    assert result.misfit < 0.05 * result.history["misfit"][0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: loss_of(lambda s: powers(s).swapaxes(1, 2))(PIXELS),
            r"must have the data's shape.*\(2, 16, 8\)",
        ),
        (lambda: loss_of(misfit=lambda p, m: jnp.sum(p - m))(PIXELS), "a residual for each datum"),
        (lambda: loss_of(sigma=np.ones(5)), "does not broadcast"),
        (lambda: loss_of(sigma=0.0), "positive"),
        (lambda: loss_of(data=np.abs(DATA), misfit=jnp.subtract, unknown_amplitudes=True), "data are real"),
        (
            lambda: oft.Experiment(EXPERIMENT.sources, powers, EXPERIMENT.kappa, DATA, scattered=True),
            "scattered",
        ),
    ],
)
def test_what_cannot_work_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


ANGLES = np.linspace(0, TAU, 40, endpoint=False)
RING = np.c_[np.cos(ANGLES), np.sin(ANGLES)]


class Disc(eqx.Module):
    center: jax.Array
    radius: jax.Array
    contrast: jax.Array

    def __call__(self, grid):
        return 1 + self.contrast * oft.disc(grid, self.center, self.radius)


@SLOW
@pytest.mark.parametrize("optimizer", [None, oft.GaussNewton()], ids=["lbfgs", "gauss-newton"])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_shape_from_noisy_data_stops_at_its_optimum(monkeypatch, optimizer, unit):
    from jax_oft.inverse.objective import Objective

    seen, at, kappa = [], Objective.at, np.array([0.5, 1.0]) * TAU
    monkeypatch.setattr(Objective, "at", lambda self, x, warm: seen.append(x) or at(self, x, warm))
    for seed in range(4):
        rng, data = np.random.default_rng(seed), np.array([mie_disc(4 * RING, k, 0.8, 1.5) for k in kappa])
        data += 0.01 * np.abs(data).mean() * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
        experiment = oft.Experiment(
            oft.PlaneWave([1.0, 0.0]), 4 * unit * RING, kappa / unit, data, scattered=True
        )
        loss = oft.Loss(experiment, oft.Grid.centered((32, 32), 0.08 * unit))
        start, _ = Disc(unit * jnp.array([0.1, -0.1]), jnp.array(0.7 * unit), jnp.array(0.3)), seen.clear()
        result = oft.fit(loss, start, optimizer=optimizer, steps=50, progress=False)
        assert result.reasons == ("converged",) * 3 and result.rejected == 0
        assert (
            result.medium.radius / unit == pytest.approx(0.8, rel=0.01)
            and min(x[2] for x in seen) > 0.4 * unit
        )
        assert len(seen) < 1.5 * len(result.history)


@SLOW
def test_unknown_amplitudes_fit_from_no_object():
    grid, gains = (
        oft.Grid.centered((20, 20), 0.1),
        np.exp(1j * np.arange(8))[:, None] * np.linspace(1, 3, 8)[:, None],
    )
    truth, waves = 1 + 0.4 * oft.disc(grid, (0.1, 0), 0.5), oft.PlaneWave(RING[::5])
    data = gains * oft.solve(oft.Helmholtz(grid, truth, TAU, oft.FreeSpace()), waves).at(
        4 * RING, scattered=True
    )
    experiment = oft.Experiment(waves, 4 * RING, TAU, data, scattered=True)
    loss = oft.Loss(experiment, grid, oft.FreeSpace(1.0), unknown_amplitudes=True)
    empty, faint = (oft.fit(loss, start, steps=40, progress=False) for start in (1.0, 1.01))
    assert empty.misfit < 0.01 and empty.misfit == pytest.approx(faint.misfit, rel=0.2)


@SLOW
def test_a_rod_in_a_conducting_bath_from_a_file(tmp_path):
    """ε = 40 and 1 S/m, in ε = 25 and 0.6 S/m."""
    hertz = np.array([0.8e9, 1.2e9, 1.6e9])
    kappa, conduction = TAU * hertz / 299792458, 1j / (TAU * hertz * 8.8541878e-12)
    bath, rod, angles = 25 + 0.6 * conduction, 40 + conduction, np.arange(16) * TAU / 16
    antennas, fine = 0.075 * np.c_[np.cos(angles), np.sin(angles)], oft.Grid.centered((64, 64), 8e-4)
    m = bath[:, None, None] + (rod - bath)[:, None, None] * oft.disc(fine, (0.005, 0), 0.015, edge="area")
    solution = oft.solve(oft.Helmholtz(fine, m, kappa, oft.FreeSpace(bath)), oft.PointSource(antennas))
    arrays = {"sources": antennas, "receivers": antennas, "frequency": hertz, "background": bath}
    np.savez(tmp_path / "a.npz", data=solution.at(antennas), weights=1 - np.eye(16), **arrays)
    plan = oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"))
    result = plan.run(checkpoint=tmp_path / "c.npz", progress=False)
    core = np.hypot(*np.meshgrid(plan.grid.axes[0] - 0.005, plan.grid.axes[1], indexing="ij")) < 0.01
    assert result.trusted and np.mean(result.m[core]) == pytest.approx(rod[0], abs=2)
    again = oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"), checkpoint=tmp_path / "c.npz")
    assert np.array_equal(again.run(checkpoint=tmp_path / "c.npz", progress=False).m, result.m)


@SLOW
def test_damped_frequencies_with_their_own_sources_are_fitted():
    kappa, sources = (
        np.array([5 + 0.5j, 9 + 0.5j]),
        oft.PerFrequency(np.array([1, 2j])[:, None, None, None] * EXPERIMENT.sources),
    )
    problem = oft.Helmholtz(LOSS.grid, TRUTH, kappa, LOSS.boundary, "fd2")
    experiment = oft.Experiment(
        sources, EXPERIMENT.receivers, kappa, oft.solve(problem, sources).at(EXPERIMENT.receivers)
    )
    result = oft.fit(dataclasses.replace(LOSS, experiment=experiment), START, held_out=0.2, progress=False)
    assert result.trusted and relative(result.m - START, TRUTH - START) < 0.3
