"""What the data determine: the linearised residual, standard errors, and the recovery of a smooth change."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from jax_oft.inverse.result import verdict_of
from tests.problems import TAU, small_fit
from tests.references import central, circle, disc_between_points, mie_disc, relative

SLOW = pytest.mark.slow


@SLOW
@pytest.mark.parametrize("unknown_amplitudes", [False, True])
def test_apply_is_the_derivative_and_adjoint_is_its_transpose(unknown_amplitudes):
    (loss, m), rng = small_fit(), np.random.default_rng(0)
    loss = dataclasses.replace(loss, unknown_amplitudes=unknown_amplitudes, method=oft.Resolvent(1e-11))
    linear, change = oft.linearise(loss, m), rng.normal(size=(*m.shape, 2)) @ [1, 1j]
    applied, residual = np.asarray(linear.apply(change)), rng.normal(size=linear.residual.shape)
    assert applied @ residual == pytest.approx(np.vdot(linear.adjoint(residual), change).real, rel=1e-8)
    assert relative(applied, central(loss.residual, m, change, 1e-4)) < 1e-5
    assert np.vdot(linear.hessian(change), change).real == pytest.approx(applied @ applied, rel=1e-8)
    with pytest.raises(ValueError, match="structure and shapes"):
        linear.apply(change[1:])
    with pytest.raises(ValueError, match="For pixels, use recovered"):
        linear.covariance()


class Rod(eqx.Module):
    radius: jax.Array
    m: jax.Array
    unused: jax.Array

    def __call__(self, grid):
        return 1 + (self.m - 1) * oft.disc(grid, [0.0, 0.0], self.radius)


@SLOW
def test_standard_errors_are_the_scatter_over_draws_of_noise():
    grid, receivers, rng = oft.Grid.centered((24, 24), 0.06), 3 * circle(24), np.random.default_rng(1)
    exact, sigma = mie_disc(receivers, TAU, 0.5, 1.3)[None, None], 0.003
    start, found, stated = Rod(*map(jnp.asarray, (0.5, 1.3, 0.0))), [], []
    for _ in range(200):
        noise = sigma * rng.normal(size=(*exact.shape, 2)) @ [1, 1j]
        experiment = oft.Experiment(
            oft.PlaneWave([[1.0, 0]]), receivers, [TAU], exact + noise, scattered=True
        )
        loss = oft.Loss(experiment, grid, oft.FreeSpace())
        result = oft.fit(loss, start, optimizer=oft.GaussNewton(), steps=4, progress=False)
        found.append([result.medium.radius, result.medium.m])
        stated.append([result.standard_errors.radius, result.standard_errors.m])
    np.testing.assert_allclose(np.mean(stated, 0), np.std(found, 0), rtol=0.15)
    assert result.standard_errors.unused == np.inf and np.isnan(result.recovery)
    known = oft.linearise(dataclasses.replace(loss, sigma=sigma), result.medium).covariance()
    np.testing.assert_allclose(np.sqrt(np.diag(known))[:2], np.std(found, 0), rtol=0.15)


def arrays_of_a_line(facing):
    """A disc of radius 6 mm and 1,560 m/s in water, 16 mm from an array that is 48 mm long."""
    x, frequency = np.linspace(-0.024, 0.024, 48), np.array([2e5, 3e5, 4e5, 5e5])
    receivers = np.vstack([np.c_[x, np.full(48, y)] for y in [0, 0.032][: 1 + facing]])
    sources = receivers[2::4] + np.array([5e-4, 0])
    data = [
        disc_between_points(sources, receivers, TAU * f / 1500, 0.006, (1500 / 1560) ** 2, [0, 0.016])
        for f in frequency
    ]
    return dict(
        data=np.array(data),
        sources=sources,
        receivers=receivers,
        frequency=frequency,
        speed=1500,
        scattered=1,
    )


@SLOW
@pytest.mark.parametrize("facing", [False, True])
def test_echoes_hold_only_edges_and_an_array_opposite_gives_the_inside(tmp_path, facing, recwarn):
    np.savez(tmp_path / "a.npz", **arrays_of_a_line(facing))
    plan = oft.plan_fit(
        oft.io.read_measurements(tmp_path / "a.npz"), extent=[[-0.012, 0.012], [0.004, 0.028]]
    )
    result, (x, y) = plan.run(progress=False), np.ix_(*plan.grid.axes)
    inside = plan.values(result.m).real[np.hypot(x, y - 0.016) < 0.004].mean()
    assert result.trusted == facing and ("edges only" in verdict_of(result)) != facing
    assert any("edges only" in str(warning.message) for warning in recwarn) != facing
    assert (abs(inside - 1560) < 6) == facing
