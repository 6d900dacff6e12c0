"""The verdict's parts, on made-up predictions, with no solve."""

import numpy as np
import pytest

import jax_oft as oft
from jax_oft.inverse.judge import Ending, judge, objection
from jax_oft.inverse.plan import Plan
from jax_oft.inverse.verdict.validation import Evidence, hold_out, noise_misfit, repeats_of_errors, score
from tests.problems import TAU
from tests.references import mie_disc

ANGLES = np.linspace(0, TAU, 120, endpoint=False)
RING = 4 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]
CLEAN, EVERYTHING = np.tile(mie_disc(RING, TAU, 0.5, 1.5), (1, 6, 1)), np.ones((1, 1, 1), bool)


def noisy(share, seed=0, **options):
    rng = np.random.default_rng(seed)
    noise = share * np.sqrt(np.mean(np.abs(CLEAN) ** 2) / 2) * (rng.normal(size=(*CLEAN.shape, 2)) @ [1, 1j])
    experiment = oft.Experiment(oft.PlaneWave([[1.0, 0.0]] * 6), RING, [TAU], CLEAN + noise, scattered=True)
    return oft.Loss(experiment, oft.Grid.centered((12, 12), 0.1), **options)


def test_whole_receivers_are_held_out_and_spread_evenly():
    flags = hold_out(noisy(0).experiment, 0.1)
    assert flags.shape == (1, 1, 120) and flags.reshape(12, 10).sum(1).tolist() == [1] * 12


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_noise_is_measured_whatever_the_prediction(share):
    for prediction in (CLEAN, 0.5j * CLEAN):
        found = noise_misfit(noisy(share), EVERYTHING, np.ones(()), prediction)
        assert found == pytest.approx(share**2, rel=0.2)


def test_the_noise_of_the_users_misfit_is_unknown_unless_it_is_stated():
    sigma = 0.1 * np.sqrt(np.mean(np.abs(CLEAN) ** 2) / 2)
    assert np.isnan(noise_misfit(noisy(0.1, misfit=np.subtract), EVERYTHING, np.ones(()), CLEAN))
    stated = noise_misfit(noisy(0.1, misfit=np.subtract, sigma=sigma), EVERYTHING, np.ones(()), CLEAN)
    assert stated == pytest.approx(0.01, rel=0.05)


def test_errors_repeat_over_the_sources_only_if_the_receivers_own_them():
    gains = 1 + 0.1 * np.random.default_rng(0).normal(size=len(RING))
    assert repeats_of_errors(noisy(0), gains * CLEAN) == pytest.approx(CLEAN.shape[1])
    assert repeats_of_errors(noisy(0.1), CLEAN) == pytest.approx(1, abs=0.25)


def test_a_gain_is_significant_only_beyond_the_noise():
    loss, flags = noisy(0.3), hold_out(noisy(0).experiment, 0.2)
    right, nearly, wrong = (score(loss, flags, factor * CLEAN) for factor in (1, 1.002, 0.5))
    assert abs(right.gain_over(nearly)) < 2 < right.gain_over(wrong)


@pytest.mark.parametrize(
    ("evidence", "misfit", "words"),
    [
        (Evidence(), 0.1, None),
        (Evidence(), 0.7, "explains little"),
        (Evidence(start=1.0, fitted=0.011, noise=0.01, gain=9.0), 0.01, None),
        (Evidence(start=1.0, fitted=0.9, noise=0.01, gain=1.0), 0.01, "no better than the start"),
        (Evidence(start=1.0, fitted=0.4, noise=0.01, gain=9.0), 0.01, "It leaves 39%"),
        (Evidence(start=1.0, fitted=0.4, noise=0.38, gain=9.0), 0.4, None),
    ],
)
def test_objections(evidence, misfit, words):
    found = objection(noisy(0), evidence, CLEAN, misfit)
    assert found is None if words is None else words in found


@pytest.mark.parametrize(("most", "found"), [(0.45, "The data determine no part of the image."), (0.6, None)])
def test_some_part_of_a_trusted_image_is_determined(most, found):
    plan, evidence = Plan(noisy(0), 1.0, [[0]], 1), Evidence(start=1.0, fitted=0.011, noise=0.01, gain=9.0)
    determined = np.linspace(0, most, 144).reshape(12, 12)
    assert judge(plan, np.ones((12, 12)), Ending(CLEAN, evidence, None, determined), 0.01, 0.3) == found
