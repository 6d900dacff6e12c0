"""`jax-oft fit` on public recordings, scored against their truths.

Name cases to run only those. `--released` runs the last release beside each, and `--alone` leaves the peers
out.
"""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.interpolate
import scipy.ndimage
from matplotlib.figure import Figure

from benchmarks import RESULTS
from benchmarks.peers import interpreter
from benchmarks.releases import RELEASED, environment

DATA = Path(os.environ.get("JAX_OFT_DATA", "."))
SMOOTH = DATA / "marmousi2/marmousi_vp_smooth_20m_176x851.bin"


def on(axes: list[np.ndarray], result: dict, name: str, outside: float | None) -> np.ndarray:
    own = [result[axis] for axis in "xyz"[: len(axes)]]
    read = scipy.interpolate.RegularGridInterpolator(
        own, result[name].real, bounds_error=False, fill_value=outside
    )
    return read(tuple(np.meshgrid(*axes, indexing="ij", sparse=True)))


def marmousi_truth() -> tuple[list[np.ndarray], np.ndarray]:
    speed = np.fromfile(DATA / "marmousi2/marmousi_vp_20m_176x851.bin", "<f4").reshape(851, 176)
    truth = scipy.ndimage.gaussian_filter(speed.astype(float) ** -2, 2 / 3)[::2, ::2] ** -0.5
    return [40.0 * np.arange(n) for n in truth.shape], truth


def marmousi(result: dict) -> str:
    (x, z), truth = marmousi_truth()
    part = np.ix_((x >= 2000) & (x <= 15000), (z >= 440) & (z < 2400))
    error = np.linalg.norm((on([x, z], result, "speed", None) - truth)[part]) / np.linalg.norm(truth[part])
    return f"error in the speed {error:.2%}"


def ring(result: dict) -> str:
    truth = np.load(DATA / "ultrasound/ring_truth.npz")
    errors = on([truth["x"]] * 2, result, "speed", 1500.0) - truth["speed"]
    return f"error {np.sqrt(np.mean(errors[np.hypot(truth['x'][:, None], truth['x']) < 0.08] ** 2)):.2f} m/s"


def from_tomogram(result: dict, name: str) -> float:
    truth = np.load(DATA / "radar/crosshole_tomogram.npz")
    x, y = truth["x"], truth["y"]
    shares = on([x, y], result, name, None) / truth["speed"] - 1
    return float(np.sqrt(np.mean(shares[np.ix_((x >= 0.3) & (x <= 2.7), (y >= 7) & (y <= 13.5))] ** 2)))


def radar(result: dict) -> str:
    return f"{from_tomogram(result, 'speed'):.1%} from the tomogram"


def cell(result: dict) -> str:
    ndim = result["index"].ndim
    truth = np.load(DATA / f"optics/cell_{ndim}d_truth.npz")
    errors = on([truth["x"]] * ndim, result, "index", 1.333) - truth["index"]
    return f"error in the contrast {np.linalg.norm(errors) / np.linalg.norm(truth['index'] - 1.333):.3f}"


def dry_mass(result: dict) -> str:
    volume = np.prod([result[axis][1] - result[axis][0] for axis in "xyz"])
    return f"∫(n - 1.335) dV = {np.sum(result['index'].real - 1.335) * volume:.1f} µm³"


def bar(result: dict) -> str:
    contrast = np.abs(result["m"] - 1)
    inside = np.nonzero(contrast > contrast.max() / 10)
    widths = [
        (np.ptp(i) + 1) * 1e3 * (result[a][1] - result[a][0]) for i, a in zip(inside, "xy", strict=True)
    ]
    return f"{widths[0]:.1f} × {widths[1]:.1f} mm"


def cylinders(*discs: tuple[float, float, float]) -> Callable[[dict], str]:
    def score(result: dict) -> str:
        masks = [np.hypot(result["x"][:, None] - x, result["y"] - y) < radius for x, y, radius in discs]
        means = ", ".join(f"{result['m'][mask].real.mean():.2f}" for mask in masks)
        return f"mean m {means}, greatest Im m {result['m'].imag.max():.2f}"

    return score


def pins(result: dict) -> str:
    """The two brightest echoes, against where delay and sum puts them."""
    echoes = result["echoes"]
    peaks = np.where(echoes == scipy.ndimage.maximum_filter(echoes, 15), echoes, 0)
    i, j = np.unravel_index(np.sort(np.argsort(peaks, None)[-2:]), peaks.shape)
    errors = 1e3 * np.c_[result["x"][i], result["y"][j]] - [[-9.55, 42.6], [10.55, 37.6]]
    return f"within {np.linalg.norm(errors, axis=1).max():.2f} mm"


def brightest(result: dict) -> str:
    index = np.unravel_index(result["echoes"].argmax(), result["echoes"].shape)
    return f"brightest at {[round(float(result[a][i]), 4) for a, i in zip('xyz', index, strict=False)]}"


def every_second_source() -> Path:
    arrays = dict(np.load(DATA / "ultrasound/ring.npz"))
    halved = {name: arrays[name][..., ::2, :] for name in ("data", "sources", "weights")}
    np.savez(path := RESULTS / "half_ring.npz", **arrays | halved)
    return path


def every_tenth_view() -> Path:
    arrays = dict(np.load(DATA / "optics/cell_2d.npz"))
    np.savez(
        path := RESULTS / "ten_views.npz",
        **arrays | {name: arrays[name][::10] for name in ("sinogram", "angles")},
    )
    return path


SURVEY = (
    "--shape 851,176 --dtype float32 --quantity speed --extent 0,17000,0,3500 --band 2,7 --fixed-above 440"
)
BANDS = (45, 85), (35, 60), (60, 100)
FOAM = cylinders((-0.0555, 0, 0.0155), (0, 0, 0.04))
CASES = {
    "marmousi": (
        "seismic/marmousi2_shots.sgy",
        ["--start", SMOOTH, *SURVEY.split()],
        marmousi,
    ),
    "ring": ("ultrasound/ring.npz", ["--unknown-amplitudes"], ring),
    "ring_half": (every_second_source, ["--unknown-amplitudes"], ring),
    "pins": ("ultrasound/pins.npz", [], pins),
    "radar": ("radar/crosshole.npz", [], radar),
    **{f"radar_{a}_{b}": ("radar/crosshole.npz", ["--band", f"{a}e6,{b}e6"], radar) for a, b in BANDS},
    "radar_line": ("echoes/radar_line.npz", [], brightest),
    "breast": ("echoes/breast.npz", [], brightest),
    "cell_10": (every_tenth_view, [], cell),
    "cell_2d": ("optics/cell_2d.npz", [], cell),
    "cell_3d": ("optics/cell_3d.npz", [], cell),
    "hl60": ("optics/hl60.npz", [], dry_mass),
    "metal": ("fresnel/rectTM_dece.txt", [], bar),
    "metal_centred": ("fresnel/rectTM_cent.txt", [], bar),
    "cylinder": ("fresnel/dielTM_dec8f.txt", [], cylinders((0.0014, 0.0261, 0.015))),
    "foam": ("fresnel/FoamDielExtTM.exp", [], FOAM),
    "foam_te": ("fresnel/FoamDielExtTE.exp", [], FOAM),
}


def run(name: str, commit: str | None = None) -> None:
    """In a new process with no cache, so that the time includes start-up and compilation."""
    source, options, score = CASES[name]
    path, out = source() if callable(source) else DATA / source, RESULTS / f"fit_{name}{commit or ''}.npz"
    line = [sys.executable, "-P", "-m", "jax_oft", "fit", path, *options, "--out", out]
    settings, began = environment(commit, JAX_COMPILATION_CACHE_DIR=""), time.perf_counter()
    with out.with_suffix(".log").open("w") as log:
        _, status, usage = os.wait4(subprocess.Popen(line, stdout=log, stderr=log, env=settings).pid, 0)
    seconds, label = time.perf_counter() - began, name if commit is None else f"  at {commit}"
    if status:
        print(f"{label} failed: {out.with_suffix('.log').read_text()[-300:]}", flush=True)
        return
    result, verdict = dict(np.load(out)), ""
    if np.isfinite(result["held_out_misfit"]):
        verdict = (
            f", held out {result['held_out_misfit']:.2g}, {'trusted' if result['trusted'] else 'NOT trusted'}"
        )
    print(
        f"{label}: {score(result)}, misfit {result['misfit']:.2g}{verdict}, {seconds:.0f} s, "
        f"{usage.ru_maxrss / 2**20:.1f} GiB",
        flush=True,
    )


def run_peer(name: str) -> None:
    peer = "deepwave" if name == "marmousi" else "odtbrain" if name.startswith("cell") else None
    if peer is None or (python := interpreter(peer)) is None:
        return
    source, _, score = CASES[name]
    line = [python, Path(__file__).parent / "solvers/imaging.py", peer]
    if peer == "deepwave":
        printed = subprocess.check_output([*line, SMOOTH], text=True)
        print(f"  deepwave, one gradient: {printed.strip()}", flush=True)
        return
    out, began = RESULTS / "rytov.npy", time.perf_counter()
    subprocess.run([*line, source() if callable(source) else DATA / source, out], check=True)
    seconds, index = time.perf_counter() - began, np.load(out)
    truth = np.load(DATA / f"optics/cell_{index.ndim}d_truth.npz")
    # It gets whichever order and sense of the axes suits it best.
    flips = [axes for n in range(index.ndim + 1) for axes in itertools.combinations(range(index.ndim), n)]
    turned = (
        np.flip(index.transpose(order), axes)
        for order in itertools.permutations(range(index.ndim))
        for axes in flips
    )
    target = truth["index"]
    index = min(turned, key=lambda x: np.linalg.norm(x - target))
    print(
        f"  odtbrain: {score({'index': index} | dict.fromkeys('xyz', truth['x']))}, {seconds:.0f} s",
        flush=True,
    )


def draw() -> None:
    """The README's picture, from the data sets whose licences allow it."""
    (x, z), speed = marmousi_truth()
    truth = np.load(DATA / "optics/cell_2d_truth.npz")
    survey, views, real = (
        dict(np.load(RESULTS / f"fit_{name}.npz")) for name in ("marmousi", "cell_10", "hl60")
    )
    figure = Figure((13.5, 4), layout="constrained")
    panels = figure.subplots(2, 3, width_ratios=[3.6, 1, 1], sharex="col", sharey="col")
    rows = {
        ("Marmousi2: the truth", "A cell: the truth"): (speed, truth["index"]),
        ("Fitted from 42 shot records", "Fitted from 10 views"): (
            on([x, z], survey, "speed", None),
            on([truth["x"]] * 2, views, "index", 1.333),
        ),
    }
    for (left, right, _), (titles, (speeds, index)) in zip(panels, rows.items(), strict=True):
        a = left.pcolormesh(x / 1e3, z / 1e3, speeds.T, vmin=1500, vmax=4700)
        b = right.pcolormesh(truth["x"], truth["x"], index.T, vmin=1.333, vmax=1.39, cmap="magma")
        left.set(title=titles[0], ylabel="depth, km", ylim=(3.5, 0))
        right.set(title=titles[1], aspect="equal", xlim=(-10, 10), ylim=(-9, 9))
    middle = np.rint(scipy.ndimage.center_of_mass(real["index"] - 1.335)).astype(int)
    for panel, normal, title in zip(
        panels[:, 2], (1, 2), ("A measured cell, in 3D", "Across its axis"), strict=True
    ):
        plane = real["index"].take(middle[normal], normal)
        c = panel.pcolormesh(real["x"], real["zy"[normal - 1]], plane.T, vmin=1.335, vmax=1.368, cmap="magma")
        panel.set(title=title, aspect="equal")
    panels[1, 2].set_xlabel("µm")
    figure.colorbar(c, ax=panels[:, 2], label="index")
    panels[1, 0].set_xlabel("km")
    panels[1, 1].set_xlabel("wavelengths")
    figure.colorbar(a, ax=panels[:, 0], label="m/s", pad=0.01)
    figure.colorbar(b, ax=panels[:, 1], label="index")
    figure.savefig(RESULTS / "results.png", dpi=100)


if __name__ == "__main__":
    for name in [name for name in sys.argv[1:] if not name.startswith("--")] or CASES:
        run(name)
        if "--released" in sys.argv:
            run(name, RELEASED)
        if "--alone" not in sys.argv:
            run_peer(name)
    if all((RESULTS / f"fit_{name}.npz").exists() for name in ("marmousi", "cell_10", "hl60")):
        draw()
