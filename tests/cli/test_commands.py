import os
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import jax_oft as oft
from jax_oft import cache
from jax_oft.cli.main import run
from jax_oft.recordings.geometry import find_extent
from tests.references import green, mie_disc, relative

SLOW = pytest.mark.slow
SOLVE = "solve m.npy --quantity m --spacing 0.1 --kappa 6"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("m.npy", np.ones((24, 20)) + 0.3 * (np.arange(20) > 12))

    def call(line):
        code = run(shlex.split(line))
        captured = capsys.readouterr()
        return code, captured.out + captured.err

    return call


def test_solve_gives_the_greens_function_in_physical_units(command):
    np.savetxt("$\\c$.csv", np.full((30, 24), 1500.0), delimiter=";")
    np.savetxt("points.txt", [[0.0, 900.0], [410.0, 12.0]])
    code, text = command(
        "solve '$\\c$.csv' --quantity speed --spacing 25,20 --origin -100,0 --frequency 10 --source -33,41 "
        "--source 500,300 "
        "--receivers points.txt --out f.npz"
    )
    assert (
        code == 0 and "30 × 24 samples, speed from 1500 to 1500" in text and "6 points per shortest" in text
    )
    result, kappa = np.load("f.npz"), 2 * np.pi * 10 / 1500
    r = np.hypot(result["x"][:, None] + 33, result["y"] - 41)
    assert result["format_version"] == 1 and result["field"].shape == (2, 30, 24)
    assert relative(result["field"][0][r > 60], green(r[r > 60], kappa, 2)) < 1e-6
    assert oft.io.read_measurements("f.npz").experiment.data[0, 1, 1] == pytest.approx(
        green(np.hypot(90, 288), kappa, 2)
    )
    assert Image.open("f.png").size[0] > 500


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{SOLVE} --source 1,1".replace("m.npy", "none.npy"), "does not exist"),
        (f"{SOLVE} --source 1", "--source needs 2"),
        (f"{SOLVE} --source 1,nan", "--source needs 2"),
        (f"{SOLVE} --source 9,1", "outside the grid, which has x from 0 to 2.3"),
        (SOLVE, "--source or --plane-wave"),
        (f"{SOLVE} --source 1,1 --wavelength 1", "exactly one of"),
        (f"{SOLVE}0 --source 1,1", "fewer than two points"),
        (f"{SOLVE} --source 1,1 --boundary soft", "does not know 'soft'"),
        (f"{SOLVE} --plane-wave 1,0 --boundary dirichlet", "FreeSpace"),
        (f"{SOLVE} --source 1,1 --out none/f.npz", "Cannot write"),
        (f"{SOLVE} --source 1,1 --out m.npy", "overwrite an input"),
        (f"{SOLVE} --source 1,1 --spacing -1", "spacing must be positive"),
        (f"{SOLVE} --source 1,1 --quantity density", "density"),
        ("fit m.npy", "must hold data"),
    ],
)
def test_a_users_mistake_is_a_message_and_exit_code_2(command, line, words):
    code, text = command(line)
    assert code == 2 and words in text and os.listdir() == ["m.npy"]


def test_no_convergence_is_exit_code_3_and_keeps_the_work_apart(command):
    code, text = command(f"{SOLVE} --source 1,1 --boundary neumann,dirichlet:absorbing --max-steps 5")
    assert code == 3 and "--max-steps" in text and not os.path.exists("field.npz")
    assert not np.load("field.unconverged.npz")["converged"].any()


def test_ctrl_c_stops_cleanly(command, tmp_path):
    np.save("m.npy", 1 + np.random.default_rng(0).random((400, 400)))
    # A job in the background inherits an ignored SIGINT, which a terminal would not give it.
    script = "import signal as s, jax_oft.cli.main as cli; s.signal(2, s.default_int_handler); cli.main()"
    line = [sys.executable, "-c", script, *f"{SOLVE} --source 1,1 --boundary dirichlet".split()]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    with subprocess.Popen(line, env=environment, stderr=subprocess.PIPE, text=True) as process:
        assert "solving" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().startswith("Interrupted") and process.wait() == 130
    assert os.listdir() == ["m.npy"]


def test_zero_speeds_are_counted(command, data):
    code, text = command(
        f"solve {data}/media/avenir.segy --quantity speed --spacing 5 --frequency 6 --source 50,50"
    )
    assert code == 2 and "26% of the speeds are zero" in text


@SLOW
@pytest.mark.parametrize(
    ("line", "shape"),
    [
        (
            "marmousi2/marmousi_vp_20m_176x851.bin --shape 851,176 --dtype float32 --quantity speed "
            "--spacing 20 --frequency 4 --source 8500,40",
            (851, 176),
        ),
        (
            "media/shepp_logan_index_v73.mat --quantity index --spacing 0.1 --wavelength 0.6 --plane-wave "
            "0,0,1",
            (72, 72, 72),
        ),
    ],
    ids=["marmousi", "shepp-logan"],
)
def test_real_media_solve_as_they_are(command, data, line, shape):
    assert command(f"solve {data}/{line}")[0] == 0
    assert np.load("field.npz")["field"].shape == shape and np.load("field.npz")["residual"] <= 1e-6


def ring(count, radius):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def test_the_grid_is_placed_on_the_object():
    center, directions, receivers = np.array([3.0, -2.0]), ring(16, 1), ring(90, 20)
    frames = [np.array([[x, -y], [y, x]]) for x, y in directions]
    data = [
        mie_disc((receivers - center) @ frame, 4.0, 1.0, 1.4) * np.exp(4j * center @ frame[:, 0])
        for frame in frames
    ]
    extent = find_extent(
        oft.Experiment(oft.PlaneWave(directions), receivers, 4.0, np.array(data), scattered=True), 1.0
    )
    assert (np.abs(extent - center[:, None]) > 1.1).all() and (np.abs(extent - center[:, None]) < 3.5).all()


@SLOW
def test_fit_recovers_a_lossy_phantom_from_what_solve_wrote(command):
    """The data come from a finer grid, and 2% noise is added to their scattered part."""

    def phantom(x, y):
        inner = (1 - np.tanh(15 * (np.hypot(x[:, None] - 0.3, y + 0.2) - 0.3))) / 2
        return (
            1
            + (0.4 + 0.1j) * (1 - np.tanh(15 * (np.hypot(x[:, None] / 1.2, y) - 0.8))) / 2
            + (0.4 + 0.2j) * inner
        )

    np.save("m.npy", phantom(*[np.linspace(-1.4, 1.4, 81)] * 2))
    np.savetxt("points.csv", ring(48, 4), delimiter=",")
    waves = " ".join(f"--plane-wave {x},{y}" for x, y in ring(12, 1))
    assert (
        command(
            f"solve m.npy --quantity m --spacing 0.035 --origin -1.4 --kappa 4 --kappa 9 {waves} "
            "--receivers points.csv"
        )[0]
        == 0
    )
    arrays, rng = dict(np.load("field.npz")), np.random.default_rng(0)
    incident = np.exp(1j * arrays["kappa"][:, None, None] * (ring(12, 1) @ ring(48, 4).T))
    size = np.sqrt(np.mean(np.abs(arrays["data"] - incident) ** 2, (1, 2), keepdims=True) / 2)
    noisy = arrays["data"] + 0.02 * size * (
        rng.normal(size=incident.shape) + 1j * rng.normal(size=incident.shape)
    )
    np.savez("data.npz", **arrays | {"data": noisy.conj()})
    code, text = command("fit data.npz --time-convention physics")
    assert code == 2 and "--conjugate" in text
    assert command("fit data.npz")[0] == 0
    result = np.load("result.npz")
    error = relative(result["m"] - 1, phantom(result["x"], result["y"]) - 1)
    print(f"error in the contrast: {error:.3f}")
    assert error < 0.15


def fitted(command, path):
    code, text = command(f"fit {path}")
    assert code == 0
    result = np.load("result.npz")
    return (
        result["m"].real,
        *np.meshgrid(result["x"], result["y"], indexing="ij"),
        float(result["misfit"]),
        text,
    )


@SLOW
def test_measured_foam_and_plastic(command, data):
    m, x, y, misfit, _ = fitted(command, data / "fresnel/FoamDielExtTM.exp")
    plastic, foam = np.hypot(x + 0.0555, y) < 0.0155, np.hypot(x, y) < 0.04
    assert m[plastic].mean() == pytest.approx(3, abs=0.3) and m[foam].mean() == pytest.approx(1.45, abs=0.15)
    assert m[~plastic & ~foam].mean() == pytest.approx(1, abs=0.03) and misfit < 0.02


@SLOW
def test_measured_cylinder(command, data):
    m, x, y, *_ = fitted(command, data / "fresnel/dielTM_dec8f.txt")
    assert np.hypot(x[m > 2].mean() - 0.0014, y[m > 2].mean() - 0.0261) < 0.003
    assert m[np.hypot(x - 0.0014, y - 0.0261) < 0.015].mean() == pytest.approx(3, abs=0.5)


@SLOW
def test_demo(command):
    code, text = command("demo --out pictures")
    assert code == 0
    assert sorted(os.listdir("pictures")) == [
        "fit.png",
        "lens.png",
        "low_rank.png",
        "scattered.npz",
        "speeds.npz",
    ]
    assert float(text.split("finite differences by ")[1].split()[0]) < 1e-5
    assert "Trusted. The held-out misfit" in text


@SLOW
def test_measured_te_data_and_a_file_that_does_not_say(command, data):
    m, x, y, misfit, text = fitted(command, data / "fresnel/FoamDielExtTE.exp")
    plastic, foam = np.hypot(x + 0.0555, y) < 0.0155, np.hypot(x, y) < 0.04
    assert m[plastic].mean() == pytest.approx(3, abs=0.45) and m[foam].mean() == pytest.approx(1.45, abs=0.15)
    assert misfit < 0.03 and "Polarisation: TE" in text
    np.savetxt("rows.txt", np.loadtxt(data / "fresnel/FoamDielExtTE.exp"))
    text = fitted(command, "rows.txt")[-1]
    assert "Polarisation: TE, by trial" in text and "Trusted" in text


@SLOW
def test_solve_takes_te_as_a_density_and_checks_itself(command):
    np.save("m.npy", 1 + np.exp(-((np.arange(60) - 30) ** 2) / 30))
    code, text = command(f"{SOLVE} --source 1 --polarisation te --check")
    assert code == 0 and "from the grid and" in text
    assert (
        command(f"{SOLVE} --source 1 --density m.npy --out same.npz")[0]
        == command(f"{SOLVE} --source 1 --out tm.npz")[0]
        == 0
    )
    te, same, tm = (np.load(f"{name}.npz")["field"] for name in ("field", "same", "tm"))
    assert relative(same, te) < 1e-6 < 0.05 < relative(tm, te)


def test_solve_takes_the_grid_and_its_units_from_the_file(command):
    x, z = np.meshgrid(1 + 0.025 * np.arange(30), 0.02 * np.arange(24))
    np.savetxt(
        "c.csv",
        np.c_[z.ravel(), x.ravel(), np.full(x.size, 1.5)],
        header="depth (km),x (km),c (km/s)",
        delimiter=",",
    )
    code, text = command("solve c.csv --quantity speed --frequency 10 --source 1333,41 --out f.npz")
    result = np.load("f.npz")
    r = np.hypot(result["x"][:, None] - 1333, result["y"] - 41)
    assert code == 0 and "converted from km" in text and result["x"][[0, -1]] == pytest.approx([1000, 1725])
    assert relative(result["field"][r > 60], green(r[r > 60], 2 * np.pi * 10 / 1500, 2)) < 1e-6
    code, text = command("solve m.npy --quantity m --kappa 6 --source 1,1")
    assert code == 2 and "give --spacing" in text


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for age, name in enumerate("cab"):
        (tmp_path / f"{name}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{name}-cache", (1e9 - age, 1e9 - age))
    cache.prune(tmp_path, 250)
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == ["a", "c"]


@SLOW
def test_a_damaged_entry_of_the_cache_is_replaced(command, tmp_path):
    line = [sys.executable, "-m", "jax_oft", *SOLVE.split(), "--source", "1,1", "--boundary", "dirichlet"]
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }
    subprocess.run(line, env=settings, check=True)
    entry = max((tmp_path / "jax-oft").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(b"damaged")
    again = subprocess.run(line, env=settings, check=True, capture_output=True, text=True)
    assert entry.stat().st_size > 1000 and "cache" not in again.stderr


@SLOW
def test_measured_metal_is_found_by_trial(command, data):
    text, result = fitted(command, data / "fresnel/rectTM_cent.txt")[-1], np.load("result.npz")
    inside = np.abs(result["m"] - 1) > np.abs(result["m"] - 1).max() / 10
    widths = [inside.any(1 - a).sum() * np.diff(result[axis])[0] for a, axis in enumerate("xy")]
    assert (
        "a conductor, by trial" in text
        and result["trusted"]
        and widths == pytest.approx([0.0127, 0.0245], abs=0.005)
    )
