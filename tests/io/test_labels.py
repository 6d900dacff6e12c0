"""What a file says is understood, or named in a message."""

import bz2
import gzip
import lzma
import sys
import warnings

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import segyio
import tifffile
from PIL import Image

import jax_oft as oft
from jax_oft import memory
from tests.io.samples import MEDIA, netcdf
from tests.io.samples import VALUES as WHOLE

VALUES = np.round(1500 + 300 * np.random.default_rng(0).random((6, 4)), 1)
X, Z = 100.0 + 20 * np.arange(6), 50.0 + 10 * np.arange(4)
FRAME = pd.DataFrame(VALUES, pd.Index(X, name="x"), pd.Index(Z, name="z"))
LONG = FRAME.stack().rename("vp").reset_index()
POINTS = pd.DataFrame({"x": [41.5, 71.1, 11.5], "y": [73.4, 93.2, 72.9]})
TABLE = pd.DataFrame({"source_x": 0.5, "source_y": 5.0, "receiver_x": [1.0, 2.0], "receiver_y": -5.0})
TABLE = TABLE.assign(frequency=2e9, real=[1.0, 2.0], imag=0.5)
DIALECTS = {
    "plain": {},
    "semicolons": {"sep": ";", "decimal": ","},
    "tabs in utf-16": {"sep": "\t", "encoding": "utf-16"},
    "quoted": {"quoting": 1, "encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "gzip": {"compression": "gzip"},
}


def heard(read, path, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = read(path, *arguments, **options)
    return result, " ".join(str(warning.message) for warning in said)


def saved(frame, path, dialect, index=False, **options):
    if dialect == "workbook":
        frame.to_excel(path := path.with_suffix(".xlsx"), index=index, **options)
    else:
        frame.to_csv(path, index=index, **DIALECTS[dialect], **options)
    return path


# A frame, how it is saved, and whether it has coordinates.
FRAMES = {
    "default": (pd.DataFrame(VALUES), {"index": True}, False),
    "no index": (pd.DataFrame(VALUES), {}, False),
    "no header": (pd.DataFrame(VALUES), {"index": True, "header": False}, False),
    "words": (pd.DataFrame(VALUES, list("abcdef"), ["PK1", "PK2", "PK3", "PK4"]), {"index": True}, False),
    "coordinates": (FRAME, {"index": True}, True),
    "depth down the rows": (FRAME.T, {"index": True}, True),
    "long": (LONG, {}, True),
    "long, shuffled and indexed": (
        LONG.sample(frac=1, random_state=0)[["vp", "z", "x"]],
        {"index": True},
        True,
    ),
    "long with no header": (LONG, {"header": False}, True),
    "long with units": (
        LONG.assign(x=LONG.x / 1000).set_axis(["X [km]", "Depth (m)", "c (m/s)"], axis=1),
        {},
        True,
    ),
    "xyz": (LONG.set_axis(list("xyz"), axis=1), {}, True),
}


@pytest.mark.parametrize("dialect", [*DIALECTS, "workbook"])
@pytest.mark.parametrize("name", FRAMES)
def test_what_pandas_writes(tmp_path, name, dialect):
    frame, options, placed = FRAMES[name]
    medium, _ = heard(oft.io.read_medium, saved(frame, tmp_path / "a.csv", dialect, **options))
    np.testing.assert_allclose(medium.values, VALUES)
    assert np.allclose(medium.extent, [[100, 200], [50, 80]]) if placed else medium.spacing is None


@pytest.mark.parametrize(
    ("text", "expected", "words"),
    [
        ("0\n1.5\n2.5\n", [1.5, 2.5], "labels"),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5], ""),
        ("depth (m),vp (km/s)\n0,1.5\n10,2.5\n", [1.5, 2.5], "km/s"),
        (
            "0 10 20 30\n5 15 25 35\n6 16 26 36\n7 17 27 37\n",
            np.add.outer([0, 5, 6, 7], [0, 10, 20, 30]).tolist(),
            "",
        ),
        ("   0  1\n0  5  7\n1  6  9\n", [[5, 7], [6, 9]], ""),
        ("z,eps_im,eps_re\n0,1,2\n1,3,4\n", [2 + 1j, 4 + 3j], ""),
        ("x,c\n0,1\n1,2\n3,4\n", [1, 2, 4], "not evenly spaced"),
        ("1.500,5;1.620\n1.501,25;12.000.000\n", [[1500.5, 1620], [1501.25, 12e6]], ""),
        ('"1,500.5","1,620"\n3.5,4\n', [[1500.5, 1620], [3.5, 4]], ""),
        ("1 500,5;1\u202f620\n3,5;4\n", [[1500.5, 1620], [3.5, 4]], ""),
        ("1'500.5\t1'620\n3.5\t4\n", [[1500.5, 1620], [3.5, 4]], ""),
        ("1.500;1.620\n1.750;2.000\n", [[1.5, 1.62], [1.75, 2]], "thousands"),
        ("# spacing 20\n1,2\n3,5\n", [[1, 2], [3, 5]], "20"),
        ("0 10 20 30\n5 1 4 2\n6 2 2 9\n7 3 1 1\n", [[1, 4, 2], [2, 2, 9], [3, 1, 1]], "coordinates"),
        (
            "% Length unit: mm\n% Grid\n0 1 2\n0 1\n% Data\n% c (m/s)\n1 2 4\n5 7 6\n",
            [[1, 5], [2, 7], [4, 6]],
            "",
        ),
        ("% Nodes: 4\n% x    y    c (m/s) @ f=5\n0 0 1\n1 0 2\n0 1 3\n1 1 5\n", [[1, 3], [2, 5]], "Nodes"),
        (
            "# Created by Octave\n# name: c\n# type: matrix\n# ndims: 3\n 2 1 2\n1\n2\n3\n5\n",
            [[1, 3], [2, 5]],
            "",
        ),
        (
            "# Created by Octave\n# name: c\n# type: complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,4)\n",
            [1 + 2j, 3 + 4j],
            "",
        ),
    ],
)
def test_tables_of_other_programs(tmp_path, text, expected, words):
    (tmp_path / "a.mat").write_text(text, "utf-8")
    values, said = heard(oft.io.read_array, tmp_path / "a.mat")
    assert values.tolist() == expected and words in said


def test_arrays_beside_the_medium_are_its_axes(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"model": {"vp": VALUES.T, "note": "a"}, "x": X, "z": Z[::-1]})
    medium, said = heard(oft.io.read_medium, tmp_path / "a.mat")
    assert np.array_equal(medium.values, VALUES[:, ::-1]) and medium.extent.tolist() == [[100, 200], [50, 80]]
    assert all(words in said for words in ("model/note", "order x, y, z", "z falls"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["eps.r"], file["eps.i"], file["dx"] = VALUES, -VALUES, 0.5
        file["eps.r"].attrs["author"] = "a laboratory"
    medium, said = heard(oft.io.read_medium, tmp_path / "a.h5")
    assert (
        np.array_equal(medium.values, VALUES * (1 - 1j)) and medium.spacing == (0.5, 0.5) and "author" in said
    )


@pytest.mark.parametrize("name", ["a.nc", "a.h5"])
def test_netcdf_is_unpacked_and_turned(tmp_path, name):
    netcdf("NETCDF4", "i2", ("z", "x"), scale_factor=0.5, add_offset=1000.0, missing_value=np.int16(1008))(
        tmp_path / name
    )
    # A program that already turns this file gets the same as before.
    for transpose in (False, True):
        medium, said = heard(oft.io.read_medium, tmp_path / name, transpose=transpose)
        np.testing.assert_array_equal(medium.values, np.where(WHOLE == 1504, np.nan, WHOLE))
        assert "1 of its samples are missing" in said and (medium.spacing, medium.origin) == (
            (20, 20),
            (100, 100),
        )


def test_stacks_and_volumes(tmp_path):
    volume = np.random.default_rng(0).random((5, 4, 3)).astype("f4")
    for truncate in (False, True):
        said = {"axes": "ZYX", "unit": "micron", "spacing": 2}
        tifffile.imwrite(
            tmp_path / "a.tif", volume.T, imagej=True, resolution=(4, 2), metadata=said, truncate=truncate
        )
        medium = oft.io.read_medium(tmp_path / "a.tif")
        assert np.array_equal(medium.values, volume) and medium.in_metres().spacing == (0.25e-6, 0.5e-6, 2e-6)
    for page in volume.T:
        tifffile.imwrite(tmp_path / "pages.tif", page, append=True)
    assert np.array_equal(oft.io.read_array(tmp_path / "pages.tif"), volume)
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([-2, 3, 4, 1])), tmp_path / "a.nii.gz")
    medium, said = heard(oft.io.read_medium, tmp_path / "a.nii.gz")
    assert np.array_equal(medium.values, volume[::-1]) and medium.origin == (-8, 0, 0) and "a.nii.gz" in said
    segyio.tools.from_array3D(str(tmp_path / "a.sgy"), volume.copy(), format=5)
    assert np.array_equal(oft.io.read_array(tmp_path / "a.sgy"), volume)


@pytest.mark.parametrize("turn", range(1, 9))
def test_pictures_are_read_as_they_are_shown(tmp_path, turn):
    pixels, exif = np.arange(24, dtype="u1").reshape(4, 6), Image.Exif()
    exif[274] = turn
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(
        tmp_path / "a.tif", 255 - pixels, photometric="miniswhite", extratags=[(274, "H", 1, turn)]
    )
    png, tiff = (oft.io.read_array(tmp_path / name, value_range=(0, 255)) for name in ("a.png", "a.tif"))
    assert np.allclose(png, tiff) and (turn != 6 or np.allclose(png, np.rot90(pixels, -1).T))


@pytest.mark.parametrize(
    ("name", "module", "command"),
    [
        ("a.nii", "nibabel", "nibabel"),
        ("a.nc", "netCDF4", "netCDF4"),
        ("a.xlsx", "python_calamine", "python-calamine"),
    ],
)
def test_a_missing_library_names_its_command(tmp_path, monkeypatch, name, module, command):
    for own in (name, "a.tif"):
        MEDIA[own][0](tmp_path / own)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {command}"):
        oft.io.read_array(tmp_path / name)
    assert np.allclose(oft.io.read_array(tmp_path / "a.tif", value_range=(0, 65535)), WHOLE)


@pytest.mark.parametrize("name", MEDIA)
def test_any_format_may_be_compressed(tmp_path, name):
    write, options = MEDIA[name]
    write(tmp_path / name)
    for suffix, library in (
        {".gz": gzip, ".bz2": bz2, ".xz": lzma}.items() if "gz" not in name else [("", None)]
    ):
        if library:
            (tmp_path / (name + suffix)).write_bytes(library.compress((tmp_path / name).read_bytes()))
        np.testing.assert_allclose(oft.io.read_array(tmp_path / (name + suffix), **options), WHOLE)


@pytest.mark.parametrize("library", [gzip, bz2])
def test_a_compressed_file_is_refused_by_its_unpacked_size(tmp_path, monkeypatch, library):
    # The damage at the end would be the error, if it were reached.
    packed = library.compress(b"1,2\n" * 2**20) * 4
    (tmp_path / "a.csv.gz").write_bytes(packed[:-20] + bytes(10) + packed[-10:])
    monkeypatch.setattr(memory, "available", lambda *_: 2**27)
    with pytest.raises(MemoryError, match="a.csv.gz unpacks to"):
        oft.io.read_array(tmp_path / "a.csv.gz")


RECEIVERS = {
    "pandas": (POINTS.set_axis([0, 1], axis=1), ""),
    "depth first": (POINTS[["y", "x"]].set_axis(["rz", "rx"], axis=1), ""),
    "named": (POINTS.assign(name="R", line="A", kind="geo")[["name", "line", "kind", "x", "y"]], "kind"),
    "mixed units": (POINTS.assign(x=POINTS.x / 1000).set_axis(["x（km）", "depth_m"], axis=1), "km"),
    "one unit": (POINTS.set_axis(["X / mm", "Y / mm"], axis=1), "mm"),
    "unknown names": (POINTS.set_axis(["offset", "below"], axis=1), "offset, below"),
    "total": (pd.concat([POINTS, POINTS.sum().to_frame().T]).assign(name=[*"abc", "Total"]), "Total"),
}


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("dialect", [*DIALECTS, "workbook"])
@pytest.mark.parametrize("name", RECEIVERS)
def test_lists_of_receivers(tmp_path, name, dialect, index):
    frame, words = RECEIVERS[name]
    points, said = heard(oft.io.read_points, saved(frame, tmp_path / "a.csv", dialect, index), 2)
    assert np.allclose(points, POINTS) and words in said


def retitled(**changes):
    frame = TABLE.copy()
    for name, (title, factor) in changes.items():
        frame = frame.assign(**{name: frame[name] * factor}).rename(columns={name: title})
    return frame


MILLIMETRES = {name: (f"{name} (mm)", 1e3) for name in TABLE.columns[:4]}
TABLES = {
    "terahertz": retitled(frequency=("Frequency (THz)", 1e-12)),
    "suffix": retitled(frequency=("freq_GHz", 1e-9)),
    "radians": retitled(frequency=("frequency [rad/s]", 2 * np.pi)),
    "omega": retitled(frequency=("omega", 2 * np.pi)),
    "kappa per cm": retitled(**MILLIMETRES, frequency=("kappa (1/cm)", 2 * np.pi / 29979245800)),
    "millimetres": retitled(**MILLIMETRES),
    "scattered": TABLE.assign(scattered=True),
    "extra": TABLE.assign(gain=3.5),
}


@pytest.mark.parametrize("dialect", [*DIALECTS, "workbook"])
@pytest.mark.parametrize("name", TABLES)
def test_tables_of_measurements(tmp_path, name, dialect):
    measured, said = heard(oft.io.read_measurements, saved(TABLES[name], tmp_path / "a.csv", dialect, True))
    experiment = measured.experiment
    assert experiment.kappa[0] == pytest.approx(41.9169) and np.allclose(
        experiment.receivers, [[1, -5], [2, -5]]
    )
    assert experiment.scattered == (name == "scattered") and ("gain" in said) == (name == "extra")


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (retitled(frequency=("frequency (eV)", 1)), "'ev', a unit that we do not know"),
        (retitled(source_x=("source_x (mm)", 1e3)), "Give each length its unit"),
        (TABLE.assign(scattered=[0, 1]), "scattered must be 1 in every row"),
    ],
)
def test_what_cannot_be_understood_is_named(tmp_path, frame, words):
    with pytest.raises(ValueError, match=words):
        oft.io.read_measurements(saved(frame, tmp_path / "a.csv", "plain"))


def test_units_in_a_row_of_their_own_and_in_attributes(tmp_path):
    (tmp_path / "a.csv").write_text("depth,x\nm,km\n10,1.5\n20,2.5\n")
    assert heard(oft.io.read_points, tmp_path / "a.csv")[0].tolist() == [[1500, 10], [2500, 20]]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(sources=[[0, 1]], receivers=[[1000, 1], [2000, 1]], frequency=2, data=[1, 2j])
        for name, unit in {"sources": "mm", "receivers": "millimetres", "frequency": "GHz"}.items():
            file[name].attrs["units"] = unit
    experiment = heard(oft.io.read_measurements, tmp_path / "a.h5")[0].experiment
    assert experiment.kappa[0] == pytest.approx(41.9169) and experiment.receivers[1, 0] == 2
