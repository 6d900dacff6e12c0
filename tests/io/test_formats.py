import contextlib
import pickle
import re
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

import jax_oft as oft
from jax_oft import files
from tests.io.samples import MEDIA, VALUES, fresnel_rows
from tests.references import relative


@pytest.mark.parametrize("name", MEDIA)
def test_every_format_gives_the_same_array(tmp_path, name):
    write, options = MEDIA[name]
    write(tmp_path / name)
    np.testing.assert_allclose(oft.io.read_array(tmp_path / name, **options), VALUES, rtol=1e-14)


def damaged(content, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield content[: rng.integers(len(content))], True
        garbled = np.frombuffer(content, np.uint8).copy()
        garbled[rng.integers(len(content), size=4)] = rng.integers(256, size=4)
        yield garbled.tobytes(), False


@pytest.mark.parametrize("name", MEDIA)
def test_damaged_media_give_a_clear_error(tmp_path, name):
    (write, options), path = MEDIA[name], tmp_path / name
    write(path)
    refused = 0
    for content, truncated in damaged(path.read_bytes(), 60):
        path.write_bytes(content)
        try:
            values = oft.io.read_array(path, **options)
        except (ValueError, MemoryError) as error:
            assert name in str(error)
            refused += 1
        else:
            # Text and SEG-Y do not record their length, so a cut between rows cannot show.
            assert not truncated or name.endswith(("csv", "segy", "SGY")) or np.allclose(values, VALUES)
    assert refused >= 40


@pytest.mark.parametrize("kind", ["fresnel", "table", "arrays", "points"])
def test_damaged_tables_give_a_clear_error(tmp_path, kind):
    path, rows = tmp_path / ("a.npz" if kind == "arrays" else "a.txt"), fresnel_rows(2001)[0]
    if kind == "arrays":
        np.savez(path, sources=[[0, 1]], receivers=[[1, 1], [2, 1]], kappa=1, data=[1, 2j])
    else:
        header = {"fresnel": "", "table": "source_x receiver_x kappa real imag", "points": "x y"}[kind]
        np.savetxt(path, rows[:34, : len(header.split()) or 7], "%.6g", header=header, comments="")
    read, refused = oft.io.read_points if kind == "points" else oft.io.read_measurements, 0
    read(path)
    for content, _ in damaged(path.read_bytes(), 25):
        path.write_bytes(content)
        try:
            read(path)
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
    assert refused >= 20


@pytest.mark.parametrize("campaign", [2001, 8, 18])
@pytest.mark.parametrize(
    "header", ["", "# Institut Fresnel\n" * 10, "Institut Fresnel, June 2004\nNumber of views : 8\n"]
)
def test_fresnel_files_are_calibrated(tmp_path, campaign, header):
    rows, expected = fresnel_rows(campaign)
    np.savetxt(tmp_path / "a.exp", rows, header=header.strip(), comments="")
    measured = oft.io.read_measurements(tmp_path / "a.exp")
    present = measured.lines > 0
    assert relative(measured.experiment.data[present][np.argsort(measured.lines[present])], expected) < 1e-9


def test_a_conjugated_fresnel_file_is_noticed(tmp_path):
    np.savetxt(tmp_path / "a.exp", fresnel_rows(8)[0] * [1, 1, 1, 1, -1, 1, -1])
    with pytest.raises(ValueError, match="time convention"):
        oft.io.read_measurements(tmp_path / "a.exp")


def test_the_measured_outlier_is_found_and_clean_files_have_none(data):
    found = {}
    for path in (data / "fresnel").iterdir():
        measured = oft.io.read_measurements(path)
        found[path.name] = measured.lines[measured.experiment.outliers()].tolist()
    assert 2232 in found["twodielTM_4f.txt"] and found["FoamDielExtTM.exp"] == found["dielTM_dec8f.txt"] == []


def test_the_forward_model_explains_measured_data(data):
    experiment = oft.io.read_measurements(data / "fresnel/FoamDielExtTM.exp").experiment.select([6])
    grid = oft.Grid.centered((72, 72), 0.0025)
    m = 1 + 0.45 * oft.disc(grid, (0.002, 0.001), 0.04) + 2.3 * oft.disc(grid, (-0.0535, 0.001), 0.0155)
    assert experiment.kappa[0] == pytest.approx(2 * np.pi * 8e9 / 299792458)
    assert oft.Loss(experiment, grid)(m) < 0.015


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("values", [VALUES, VALUES * (1 + 1j)], ids=["real", "complex"])
@pytest.mark.parametrize("nested", [False, True])
def test_no_byte_of_a_matlab_variable_can_crash_the_reader(tmp_path, values, compressed, nested):
    path, refused = tmp_path / "a.mat", 0
    scipy.io.savemat(path, {"before": 1.0, "c": values[:2, :3], "after": "rock"}, do_compression=compressed)
    assert np.array_equal(oft.io.read_array(path), values[:2, :3])
    scipy.io.savemat(path, {"s": {"c": values[:2, :3], "t": "a"}} if nested else {"c": values[:2, :3]})
    header, variable = path.read_bytes()[:128], path.read_bytes()[128:]
    for index in range(len(variable)):
        for byte in (0, 8, 14, 255):
            body = variable[:index] + bytes([byte]) + variable[index + 1 :]
            if compressed:
                body = np.uint32([15, len(zlib.compress(body))]).tobytes() + zlib.compress(body)
            path.write_bytes(header + body + variable)
            try:
                oft.io.read_array(path, variable="c")
            except (ValueError, MemoryError) as error:
                assert "a.mat" in str(error)
                refused += 1
    assert refused > 40


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]), allow_pickle=True)
    np.savez(tmp_path / "a.npz", m=np.array([Trap()]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(ValueError, match="Pickled|not a .npy file"):
            oft.io.read_array(tmp_path / name)
    assert not (tmp_path / "ran").exists()


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
from jax_oft.io import read_array
for path in sys.argv[1:]:
    try:
        read_array(path)
    except MemoryError as error:
        print(error)
"""


def test_a_header_that_claims_a_trillion_samples_is_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("m", (10**6, 10**6), float, chunks=(10, 10))
    output = subprocess.run(
        [sys.executable, "-c", CAPPED, *tmp_path.iterdir()], capture_output=True, text=True
    ).stdout
    assert len(re.findall(r"about 22,351.7 GiB of memory, and [0-3].\d GiB are available", output)) == 2


def test_choices_that_cannot_be_guessed_are_asked_for(tmp_path, monkeypatch):
    np.savez(tmp_path / "two.npz", a=VALUES, b=VALUES + 1)
    Image.new("RGB", (4, 4), "red").save(tmp_path / "red.png")
    Image.new("L", (4, 4), 9).save(tmp_path / "grey.png")
    x, y = np.ogrid[:40, :90]
    (1500 + 3 * x + 30 * y + np.sin(x * y)).astype("<f4").tofile(tmp_path / "a.bin")
    assert oft.io.read_array(tmp_path / "two.npz", variable="b")[0, 0] == 1501
    for name, options, words in [
        ("two.npz", {}, r"`variable`.*a \(6, 10\), b"),
        ("grey.png", {}, "`value_range"),
        ("red.png", {"value_range": (0, 1)}, "colour"),
        ("a.bin", {}, "`shape"),
        ("a.bin", {"shape": (40, 91), "dtype": "f4"}, "14,400 bytes"),
        ("a.bin", {"shape": (90, 40), "dtype": "f4"}, r"`shape=\(40, 90\)`"),
        ("a.bin", {"shape": (40, 90), "dtype": ">f4"}, "other byte order"),
    ]:
        with pytest.raises(ValueError, match=words):
            oft.io.read_array(tmp_path / name, **options)
    MEDIA["a.h5"][0](tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        oft.io.read_array(tmp_path / "a.h5")


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    files.save(tmp_path / "a.npz", "field", {"field": VALUES})
    with contextlib.suppress(ZeroDivisionError), files.replacing(tmp_path / "a.npz") as stream:
        stream.write(b"half")
        raise ZeroDivisionError
    assert np.array_equal(files.load(tmp_path / "a.npz", "field")["field"], VALUES)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]
    np.savez(tmp_path / "b.npz", format="jax_oft field", format_version=99, field=VALUES)
    with pytest.raises(ValueError, match="Upgrade"):
        oft.io.read_array(tmp_path / "b.npz")
