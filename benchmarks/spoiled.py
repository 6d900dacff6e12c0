"""Recordings with the flaws of real ones: each fit's error beside its start's, and its verdict.

Name cases, or beginnings of names, to run only those.
"""

import functools
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.ndimage

import jax_oft as oft
from benchmarks import RESULTS
from benchmarks.measure import relative
from benchmarks.recordings import DATA, SMOOTH, from_tomogram, marmousi_truth, on
from tests.references import disc_between_points, ricker, ring_data, scattered_by_disc, shot_records

jax.config.update("jax_enable_x64", True)
Arrays = dict[str, np.ndarray]
Spoil = Callable[[Arrays, np.random.Generator], Arrays]
# A fit counts as good if its error is below this share of its start's.
GOOD = 0.8
DECIBELS = 20 / np.log(10)


class Case(NamedTuple):
    arrays: Arrays
    options: dict
    # The error of a medium in the plan's quantity.
    error: Callable[[oft.FitPlan, np.ndarray], float]
    # The true mean attenuation in dB per unit of length, and a function of the plan that flags where it is.
    loss: tuple[float, Callable[[oft.FitPlan], np.ndarray]] | None = None


def _named(plan: oft.FitPlan, values: np.ndarray) -> dict:
    return {"values": values} | dict(zip("xy", map(np.asarray, plan.grid.axes), strict=True))


WINDOWS = {
    "survey": (400, 1600, 60, 400),
    "streamer": (400, 1600, 60, 400),
    "crosshole": (830, 1170, 60, 540),
}


def survey(name: str) -> Case:
    arrays = dict(np.load(DATA / f"seismic/small_{name}.npz"))
    start, truth = (np.load(DATA / f"seismic/small_{name}_{part}.npy") for part in ("start", "truth"))
    x, z = (np.linspace(*ends, n) for ends, n in zip(arrays["extent"], truth.shape, strict=True))
    left, right, top, bottom = WINDOWS[name]
    window = np.ix_((x > left) & (x < right), (z > top) & (z < bottom))

    def error(plan: oft.FitPlan, speed: np.ndarray) -> float:
        return float(np.sqrt(np.mean((on([x, z], _named(plan, speed), "values", None) - truth)[window] ** 2)))

    options = {"start": start, "quantity": "speed", "band": (12, 26) if name == "crosshole" else (5, 11)}
    return Case(arrays, options | ({"fixed_above": 60} if name == "streamer" else {}), error)


def simulated_survey(q: float) -> Case:
    """The small survey's medium with a quality factor, simulated in time."""
    case, path = survey("survey"), RESULTS / f"survey_q{q:g}.npy"
    sources, receivers = (np.c_[x, np.full(len(x), 20)] for x in (np.r_[100:2000:160], np.r_[20:2000:20]))
    if not path.exists():
        truth = np.load(DATA / "seismic/small_survey_truth.npy")
        np.save(path, shot_records(truth, 20, sources, receivers, 8.0, 0.002, 800, q=q)[..., ::2])

    def window(plan: oft.FitPlan) -> np.ndarray:
        x, z = map(np.asarray, plan.grid.axes)
        return np.outer((x > 400) & (x < 1600), (z > 60) & (z < 400))

    arrays = case.arrays | {"traces": np.load(path), "sources": sources, "receivers": receivers}
    return case._replace(
        arrays=arrays, loss=(DECIBELS * np.pi * 8 / (q * 2020), window) if q < np.inf else None
    )


def radar() -> Case:
    """Measured. Its error is in per cent of a straight-ray tomogram, which its start resembles."""
    arrays = dict(np.load(DATA / "radar/crosshole.npz"))
    return Case(arrays, {}, lambda plan, speed: 100 * from_tomogram(_named(plan, speed), "values"))


def marmousi() -> Case:
    """Its error is in per cent."""
    traces = oft.io.read_measurements(DATA / "seismic/marmousi2_shots.sgy").traces
    samples = np.zeros((len(traces.sources), len(traces.receivers), traces.samples.shape[1]))
    samples[tuple(traces.pairs.T)] = traces.samples
    arrays = {"traces": samples, "sources": traces.sources, "receivers": traces.receivers, "dt": traces.step}
    (x, z), truth = marmousi_truth()
    part = np.ix_((x >= 2000) & (x <= 15000), (z >= 440) & (z < 2400))

    def error(plan: oft.FitPlan, speed: np.ndarray) -> float:
        return 100 * relative(on([x, z], _named(plan, speed), "values", None)[part], truth[part])

    start, extent = np.fromfile(SMOOTH, "<f4").reshape(851, 176), [[0, 17000], [0, 3500]]
    options = {"start": start, "quantity": "speed", "extent": extent, "band": (2, 7), "fixed_above": 440}
    return Case(arrays, options, error)


def _radii(plan: oft.FitPlan, center: Sequence[float]) -> np.ndarray:
    x, y = map(np.asarray, plan.grid.axes)
    return np.hypot(x[:, None] - center[0], y - center[1])


def ring(q: float = np.inf) -> Case:
    """A disc of 1,530 m/s and radius 25 mm, in water, inside 128 transducers."""

    def error(plan: oft.FitPlan, speed: np.ndarray) -> float:
        r = _radii(plan, (0, 0))
        return float(np.sqrt(np.mean((speed - np.where(r < 0.025, 1530, 1500))[r < 0.032] ** 2)))

    loss = DECIBELS * np.pi * 4e5 / (q * 1530), lambda plan: _radii(plan, (0, 0)) < 0.025
    return Case(ring_data(128, 2, 4e5, 1530 / (1 + 0.5j / q)), {}, error, loss if q < np.inf else None)


def arrays_and_disc(*depths: float) -> Case:
    """A disc of 1,560 m/s and radius 6 mm, 16 mm under 12 sources, with 48 receivers at each depth."""
    sources, *lines = (
        np.c_[np.linspace(-0.024, 0.024, count), np.full(count, depth)]
        for count, depth in [(12, 0), *((48, depth) for depth in depths)]
    )
    hertz, receivers, center = np.linspace(2e5, 5e5, 4), np.vstack(lines), np.array([0, 0.016])
    data = [
        disc_between_points(sources, receivers, 2 * np.pi * f / 1500, 0.006, (1500 / 1560) ** 2, center)
        for f in hertz
    ]

    def error(plan: oft.FitPlan, speed: np.ndarray) -> float:
        return float(np.sqrt(np.mean((speed - 1560)[_radii(plan, center) < 0.005] ** 2)))

    arrays = {"data": np.array(data), "sources": sources, "receivers": receivers, "frequency": hertz}
    return Case(arrays | {"speed": 1500, "scattered": 1}, {"extent": [[-0.01, 0.01], [0.006, 0.026]]}, error)


def rod(m: complex = 2.2, density: complex = 1.0) -> Case:
    """Of radius 1, off the centre. The error is in its contrast, or for metal in where it is."""
    center = (0.6, -0.3)

    def error(plan: oft.FitPlan, fitted: np.ndarray) -> float:
        inside, contrast = _radii(plan, center) < 1, np.abs(fitted - 1)
        return (
            relative((contrast > contrast.max() / 10) * 1.0, inside)
            if abs(m) > 100
            else relative(fitted - 1, (m - 1) * inside)
        )

    return Case(
        scattered_by_disc([0.8, 1.8, 3.0], 12, 60, m, center, density),
        {"extent": [[-2, 2.4], [-2.2, 2.2]]},
        error,
    )


def _key(arrays: Arrays) -> str:
    return "traces" if "traces" in arrays else "data"


def _usual(arrays: Arrays) -> float:
    """The median trace's peak, or the median datum's size."""
    values = np.abs(arrays[_key(arrays)])
    return float(np.median(values.max(-1) if "traces" in arrays else values))


def _offsets(arrays: Arrays) -> np.ndarray:
    return np.linalg.norm(arrays["sources"][:, None] - arrays["receivers"], axis=-1)


def _random(arrays: Arrays, rng: np.random.Generator) -> np.ndarray:
    shape = arrays[_key(arrays)].shape
    return rng.normal(size=shape) if "traces" in arrays else rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def added(part: Callable[[Arrays, np.random.Generator], np.ndarray], level: float) -> Spoil:
    return lambda a, rng: a | {_key(a): a[_key(a)] + level * _usual(a) * part(a, rng)}


def noise(level: float) -> Spoil:
    return added(_random, level)


def coloured(level: float, cells: float = 0) -> Spoil:
    """Noise in the signal's own band, which may also be alike over some receivers."""

    def part(arrays: Arrays, rng: np.random.Generator) -> np.ndarray:
        wavelet = ricker(arrays["dt"] * np.arange(100), 8.0)
        values = scipy.ndimage.convolve1d(
            scipy.ndimage.gaussian_filter(_random(arrays, rng), (0, cells, 0)), wavelet
        )
        return values / values.std()

    return added(part, level)


def bursts(level: float) -> Spoil:
    def part(arrays: Arrays, rng: np.random.Generator) -> np.ndarray:
        values = _random(arrays, rng)
        return values * (rng.random((*values.shape[:2], 1) if "traces" in arrays else values.shape) < 0.03)

    return added(part, level)


def by_receiver(factors: Callable[[int, np.random.Generator], np.ndarray]) -> Spoil:
    def spoil(arrays: Arrays, rng: np.random.Generator) -> Arrays:
        own = factors(arrays["receivers"].shape[-2], rng)
        return arrays | {_key(arrays): arrays[_key(arrays)] * (own[:, None] if "traces" in arrays else own)}

    return spoil


def gains(spread: float) -> Spoil:
    return by_receiver(lambda count, rng: np.exp(spread * rng.normal(size=count)))


def reversed_polarity(share: float) -> Spoil:
    return by_receiver(lambda count, rng: np.where(rng.random(count) < share, -1, 1))


def misplaced(name: str, distance: float) -> Spoil:
    def spoil(arrays: Arrays, rng: np.random.Generator) -> Arrays:
        along = [1, 0] if "traces" in arrays else [1, 1]
        return arrays | {name: arrays[name] + distance * rng.uniform(-1.7, 1.7, arrays[name].shape) * along}

    return spoil


def clocks(seconds: float) -> Spoil:
    def spoil(arrays: Arrays, rng: np.random.Generator) -> Arrays:
        traces = arrays["traces"]
        delays = seconds * rng.normal(size=(*traces.shape[:2], 1))
        shifts = np.exp(2j * np.pi * np.fft.rfftfreq(traces.shape[-1], arrays["dt"]) * delays)
        return arrays | {"traces": np.fft.irfft(np.fft.rfft(traces) * shifts, traces.shape[-1])}

    return spoil


def spreading(arrays: Arrays, _: np.random.Generator) -> Arrays:
    gain = np.maximum(_offsets(arrays), 0.01 * _offsets(arrays).max()) ** -0.5
    return arrays | {"traces": arrays["traces"] * gain[..., None]}


def counts(arrays: Arrays, _: np.random.Generator) -> Arrays:
    return arrays | {
        "traces": np.rint(2048 + 2000 * arrays["traces"] / np.abs(arrays["traces"]).max()).astype("u2")
    }


def conjugated(arrays: Arrays, _: np.random.Generator) -> Arrays:
    return arrays | {"data": arrays["data"].conj()}


def within(degrees: float) -> Spoil:
    """Only the antennas this near to the x axis, on the side that the waves come from or go to."""

    def spoil(arrays: Arrays, _: np.random.Generator) -> Arrays:
        name, side = ("directions", 1) if "directions" in arrays else ("sources", -1)
        s, r = (
            np.abs(np.angle(sign * arrays[key] @ [1, 1j], deg=True)) <= degrees
            for key, sign in ((name, side), ("receivers", 1))
        )
        tables = {key: arrays[key][..., s, :][..., r] for key in ("data", "mask") if key in arrays}
        return arrays | tables | {name: arrays[name][s], "receivers": arrays["receivers"][r]}

    return spoil


def host_off(share: float) -> Spoil:
    """The file has the host's speed too high by this share."""
    return lambda a, _: (
        a
        | (
            {"speed": a["speed"] * (1 + share)}
            if "speed" in a
            else {"kappa": np.divide(a["kappa"], 1 + share)}
        )
    )


def conducting(arrays: Arrays, _: np.random.Generator) -> Arrays:
    """A decay in time is a loss that is the same at every frequency."""
    return arrays | {
        "traces": arrays["traces"] * np.exp(-1.5 * arrays["dt"] * np.arange(arrays["traces"].shape[-1]))
    }


def given(make: Callable[[], Case], **options: object) -> Callable[[], Case]:
    return lambda: (case := make())._replace(options=case.options | options)


def with_start(case: Case, change: Callable[[np.ndarray], np.ndarray]) -> Case:
    return case._replace(options=case.options | {"start": change(case.options["start"])})


CONSTANT = added(lambda arrays, rng: np.ones(1), 0.1)
DRIFT = added(
    lambda a, rng: rng.normal(size=(*a["traces"].shape[:2], 1)) * np.linspace(0, 1, a["traces"].shape[-1]),
    0.5,
)
SURVEY, STREAMER, CROSSHOLE = (functools.partial(survey, name) for name in WINDOWS)
LOSSY = functools.partial(simulated_survey, 20)
CASES: dict[str, tuple[Callable[[], Case], list[Spoil]]] = {
    "survey clean": (SURVEY, []),
    "survey noise 0.1": (SURVEY, [noise(0.1)]),
    "survey constant": (SURVEY, [CONSTANT]),
    "survey counts": (SURVEY, [counts]),
    "survey spreading": (SURVEY, [spreading]),
    "survey three flaws": (SURVEY, [spreading, noise(0.1), CONSTANT]),
    "survey noise 0.02": (SURVEY, [noise(0.02)]),
    "survey noise 0.3": (SURVEY, [noise(0.3)]),
    "survey noise 1": (SURVEY, [noise(1.0)]),
    "survey coloured": (SURVEY, [coloured(0.03)]),
    "survey coherent noise": (SURVEY, [coloured(0.05, cells=2)]),
    "survey drift": (SURVEY, [DRIFT]),
    "survey bursts": (SURVEY, [bursts(2.0)]),
    "survey all reversed": (SURVEY, [reversed_polarity(1.0)]),
    "survey some reversed": (SURVEY, [reversed_polarity(0.08)]),
    "survey gains 0.1": (SURVEY, [gains(0.1)]),
    "survey gains 0.4": (SURVEY, [gains(0.4)]),
    "survey clocks 3 ms": (SURVEY, [clocks(0.003)]),
    "survey clocks 20 ms": (SURVEY, [clocks(0.02)]),
    "survey receivers off": (SURVEY, [misplaced("receivers", 8.0)]),
    "survey sources off": (SURVEY, [misplaced("sources", 25.0)]),
    "survey start 3% fast": (lambda: with_start(SURVEY(), lambda start: 1.03 * start), []),
    "survey start 25% fast": (lambda: with_start(SURVEY(), lambda start: 1.25 * start), []),
    "survey start uniform": (lambda: with_start(SURVEY(), lambda start: 0 * start + start.min()), []),
    "survey start uniform, noise 0.03": (
        lambda: with_start(SURVEY(), lambda start: 0 * start + start.min()),
        [noise(0.03)],
    ),
    "survey no start": (given(SURVEY, start=None), []),
    "survey no start, noise 0.1": (given(SURVEY, start=None), [noise(0.1)]),
    "survey simulated": (lambda: simulated_survey(np.inf), []),
    "survey Q 20": (LOSSY, []),
    "survey Q 20, noise 0.1": (LOSSY, [noise(0.1)]),
    "survey Q 20, unmodelled": (given(LOSSY, lossless=True), []),
    "survey Q 60, unmodelled": (given(lambda: simulated_survey(60), lossless=True), []),
    "survey noise 0.1, said to be lossless": (given(SURVEY, lossless=True), [noise(0.1)]),
    "survey gains 0.1, said to be lossless": (given(SURVEY, lossless=True), [gains(0.1)]),
    "survey conducting": (SURVEY, [conducting]),
    "survey conducting, unmodelled": (given(SURVEY, lossless=True), [conducting]),
    "streamer clean": (STREAMER, []),
    "streamer spreading and noise": (STREAMER, [spreading, noise(0.05)]),
    "crosshole clean": (CROSSHOLE, []),
    "crosshole noise 0.2": (CROSSHOLE, [noise(0.2)]),
    "crosshole clocks 4 ms": (CROSSHOLE, [clocks(0.004)]),
    "crosshole no start": (given(CROSSHOLE, start=None), []),
    "crosshole no start, noise 0.3": (given(CROSSHOLE, start=None), [noise(0.3)]),
    "radar unmodelled": (
        given(radar, lossless=True, band=(70e6, 90e6), spreading="3d", smoothing=0.13, steps=60),
        [],
    ),
    "ring clean": (ring, []),
    "ring noise 0.3": (ring, [noise(0.3)]),
    "ring gains 0.2": (ring, [gains(0.2)]),
    "ring conjugated": (ring, [conjugated]),
    "ring receivers off": (ring, [misplaced("receivers", 1e-3)]),
    "ring Q 20": (lambda: ring(20), []),
    "ring Q 20, unmodelled": (given(lambda: ring(20), lossless=True), []),
    "ring noise 0.3, said to be lossless": (given(ring, lossless=True), [noise(0.3)]),
    "ring host 1% off": (ring, [host_off(0.01)]),
    "ring host 4% off": (ring, [host_off(0.04)]),
    "arrays on one side": (lambda: arrays_and_disc(0), []),
    "arrays on one side, noise 0.1": (lambda: arrays_and_disc(0), [noise(0.1)]),
    "arrays facing": (lambda: arrays_and_disc(0, 0.032), [noise(0.05)]),
    "arrays facing, host 3% off": (lambda: arrays_and_disc(0, 0.032), [host_off(0.03)]),
    "rod within 60°": (rod, [within(60)]),
    "rod within 30°": (rod, [within(31), noise(0.05)]),
    "rod host 5% off": (rod, [host_off(0.05)]),
    "rod loss unmodelled": (given(lambda: rod(2.2 + 1j), lossless=True), []),
    "rod clean": (rod, []),
    "rod noise 0.5": (rod, [noise(0.5)]),
    "rod bursts": (rod, [bursts(30.0)]),
    "rod gains 0.2": (rod, [gains(0.2)]),
    "rod conjugated": (rod, [conjugated, noise(0.05)]),
    "rod reversed": (rod, [reversed_polarity(1.0)]),
    "rod receivers off": (rod, [misplaced("receivers", 0.4)]),
    "rod TE": (lambda: rod(2.2, 2.2), [noise(0.05)]),
    "rod too strong": (lambda: rod(12.0), []),
    "rod metal": (lambda: rod(1e4j), [noise(0.1)]),
    "rod metal in TE": (lambda: rod(1e4j, 1e4j), []),
    "marmousi three flaws": (marmousi, [spreading, noise(0.1), CONSTANT]),
}


def run(name: str, **options: object) -> tuple[float, bool]:
    """The error as a share of the start's, and the verdict."""
    make, spoils = CASES[name]
    case, rng, began = make(), np.random.default_rng(int(os.environ.get("SEED", 0))), time.perf_counter()
    arrays = functools.reduce(lambda arrays, spoil: spoil(arrays, rng), spoils, case.arrays)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.savez(path := Path(folder, "recording.npz"), **arrays)
        plan = oft.plan_fit(oft.io.read_measurements(path), **case.options | options)
        result = plan.run(progress=False)
    start, error = (case.error(plan, plan.values(m)) for m in (None, result.m))
    loss = ""
    if case.loss and "attenuation" in (images := plan.images(result)):
        share = images["attenuation"][case.loss[1](plan)].mean() / case.loss[0]
        loss = f" Its mean loss is {share:.2f} of the truth."
    chosen = [note.split(": ")[1].split(",")[0] for note in plan.notes if "sets it" in note]
    print(
        f"{name}: error {error:.3g} from {start:.3g}, "
        f"{'trusted' if result.trusted else 'NOT trusted'}.{loss} Held out {result.held_out_misfit:.3g}, "
        f"start {result.start_misfit:.3g}, noise {result.noise:.3g}. {'; '.join(chosen)}. "
        f"{time.perf_counter() - began:.0f} s. {result.objection or ''}",
        flush=True,
    )
    return error / start, result.trusted


if __name__ == "__main__":
    oft.cache_compilations()
    outcomes = [run(name) for name in CASES if name.startswith(tuple(sys.argv[1:]) or "")]
    good = [trusted for share, trusted in outcomes if share < GOOD]
    print(
        f"Of {len(outcomes)} fits, {sum(share > 0.9 and trusted for share, trusted in outcomes)} gain under "
        f"a tenth on their start and are trusted. Of {len(good)} good ones, {good.count(False)} are not "
        "trusted."
    )
