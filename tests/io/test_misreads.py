"""What a file says of its axes, units and missing values is used, or named."""

import gzip
import struct
import warnings
import zipfile

import h5py
import netCDF4
import nibabel
import numpy as np
import openpyxl
import pytest
import scipy.io
import segyio
import tifffile

import jax_oft as oft
from jax_oft import memory
from jax_oft.cli import main
from tests.io.samples import write_shots

VALUES = 1500.0 + np.random.default_rng(0).integers(0, 99, (4, 6))
SQUARE = VALUES[:, :4]


def read(path, **options):
    """The medium, and all that was said of it."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        medium = oft.io.read_medium(path, **options)
    return medium, " ".join(str(warning.message) for warning in said)


def hdf5(path, arrays, **attributes):
    with h5py.File(path := path / "a.h5", "w") as file:
        file.update(arrays)
        for name, own in attributes.items():
            file["/" if name == "file" else name].attrs.update(own)
    return path


def test_named_steps_keep_their_axes_under_transpose(tmp_path):
    np.savez(tmp_path / "a.npz", vp=VALUES.T, dx=10, dz=5)
    assert read(tmp_path / "a.npz", transpose=True)[0].spacing == (10, 5)
    np.savez(tmp_path / "a.npz", vp=np.ones((2, 3, 4)), dx=10, dy=7, dz=5)
    assert read(tmp_path / "a.npz", transpose=True)[0].spacing == (10, 7, 5)
    np.savez(tmp_path / "a.npz", vp=VALUES, dz=5)
    medium, said = read(tmp_path / "a.npz")
    assert medium.spacing is None and "dz" in said


def test_a_square_from_meshgrid(tmp_path):
    x, y, path = np.arange(4.0), 100 + 2 * np.arange(4.0), tmp_path / "a.mat"
    scipy.io.savemat(path, {"c": SQUARE.T, "x": x, "y": y})
    assert "add `transpose=True`" in read(path)[1]
    turned = read(path, transpose=True)[0]
    scipy.io.savemat(path, {"c": SQUARE.T} | dict(zip("XY", np.meshgrid(x, y), strict=True)))
    for medium in (turned, read(path)[0]):
        assert (
            np.array_equal(medium.values, SQUARE) and medium.origin == (0, 100) and medium.spacing == (1, 2)
        )
    scipy.io.savemat(path, {"c": np.ones((3, 2, 5)), "x": x[:2], "y": y[:3], "z": np.arange(5)})
    assert read(path)[0].values.shape == (2, 3, 5)


@pytest.mark.parametrize(
    ("arrays", "attributes", "metres"),
    [
        ({"dx": 2.0}, {"dx": {"units": "mm"}}, 2e-3),
        ({}, {"c": {"dx": 2.0, "dx_units": "km"}}, 2e3),
        ({}, {"file": {"dx": 2.0, "units": "mm"}}, 2e-3),
        ({"dx": 2.0, "dz": 0.2}, {"dx": {"units": "mm"}, "dz": {"units": "cm"}}, 2e-3),
        ({"dx": 2.0}, {"dx": {"units": "Mm"}}, 2e6),
    ],
)
def test_the_unit_of_a_step_is_kept(tmp_path, arrays, attributes, metres):
    medium = read(hdf5(tmp_path, {"c": VALUES} | arrays, **attributes))[0].in_metres()
    assert medium.spacing == pytest.approx((metres, metres))


@pytest.mark.parametrize(("x", "z"), [("km", ""), ("degrees_east", "degrees_north"), ("m", "s")])
def test_axes_that_are_not_all_lengths_are_named_and_set_no_spacing(tmp_path, x, z):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, count, unit in (("lon", 4, x), ("lat", 6, z)):
            file.createDimension(name, count)
            file.createVariable(name, "f8", name)[:] = np.arange(count)
            file[name].setncatts({"units": unit, "positive": "up"})
        file.createVariable("c", "f8", ("lon", "lat"))[:] = VALUES
        file.scale_factor = 0.1
    medium, said = read(tmp_path / "a.nc")
    assert medium.spacing is None and np.array_equal(medium.values, VALUES)
    assert all(words in said for words in (f"lon in {x}", 'positive="up"', "scale_factor=0.1"))


@pytest.mark.parametrize("limits", [{"valid_range": [0, 1550]}, {"valid_max": 1550}])
def test_values_outside_the_valid_range_are_missing(tmp_path, limits):
    medium, said = read(hdf5(tmp_path, {"c": VALUES}, c=limits, file={"add_offset": 3}))
    assert (
        np.array_equal(np.isnan(medium.values), VALUES > 1550) and "missing" in said and "add_offset" in said
    )


@pytest.mark.parametrize(("dtype", "options"), [("f4", {}), ("u2", {"value_range": (0, 65535)})])
def test_geotiff(tmp_path, dtype, options):
    tags = [(42113, "s", 0, f"{VALUES[1, 2]:g}"), (33550, "d", 3, (10.0, 5.0, 0.0))]
    tifffile.imwrite(tmp_path / "a.tif", VALUES.T.astype(dtype), extratags=tags)
    medium, said = read(tmp_path / "a.tif", **options)
    assert (
        np.array_equal(np.isnan(medium.values), VALUES[1, 2] == VALUES) and "pixel scale [10.0, 5.0" in said
    )


@pytest.mark.parametrize("compression", ["lzw", "zstd"])
def test_a_compressed_stack_keeps_the_scale_of_imagej(tmp_path, compression):
    stack, scale = np.stack([VALUES.T, 2 * VALUES.T], dtype="f4"), {"unit": "um", "spacing": 3, "axes": "ZYX"}
    tifffile.imwrite(
        tmp_path / "a.tif", stack, imagej=True, resolution=(2, 4), metadata=scale, compression=compression
    )
    medium = read(tmp_path / "a.tif")[0]
    assert np.array_equal(medium.values, stack.T) and medium.spacing == (0.5, 0.25, 3)


@pytest.mark.parametrize("kind", [0, 1], ids=["thumbnail first", "overview last"])
def test_smaller_pages_are_left_out(tmp_path, kind):
    pages = [(VALUES.T, 0), (VALUES.T[::2, ::2], kind)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page, subfile in pages if kind else pages[::-1]:
            file.write(page, subfiletype=subfile, metadata=None)
    assert np.array_equal(read(tmp_path / "a.tif")[0].values, VALUES)


@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "=1+1"])
def test_a_workbooks_row_of_errors_is_named(tmp_path, row, cell):
    book, rows = openpyxl.Workbook(), VALUES.tolist()
    for own in [*rows[:row], [cell] * 6, *rows[row:]]:
        book.active.append(own)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=f"in cell A{row + 1}"):
        oft.io.read_array(tmp_path / "a.xlsx")


def patched(path, changes):
    """With these bytes at these places, which count from 1 as the standard's do."""
    content = bytearray(path.read_bytes())
    for first, own in changes.items():
        content[first - 1 : first - 1 + len(own)] = own
    path.write_bytes(content)
    return path


def section(folder, name="a.sgy"):
    segyio.tools.from_array2D(str(folder / name), VALUES.astype("f4"))
    return folder / name


def test_unnormalised_ibm_floats_and_feet(tmp_path):
    words = bytes.fromhex("4405DC00 40000000 C405DC00 460005DC")
    medium, said = read(patched(section(tmp_path, "a.seg"), {3841: words, 3255: b"\0\2"}))
    assert medium.values[0, :4].tolist() == [1500, 0, -1500, 1500] and np.array_equal(
        medium.values[1:], VALUES[1:]
    )
    assert "feet" in said


@pytest.mark.parametrize("order", "<>")
def test_seismic_unix(tmp_path, order):
    header = bytes(114) + struct.pack(f"{order}2H", 6, 4000) + bytes(122)
    (tmp_path / "a.su").write_bytes(
        b"".join(header + trace.astype(f"{order}f4").tobytes() for trace in VALUES)
    )
    assert np.array_equal(read(tmp_path / "a.su")[0].values, VALUES)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({3225: b"\0\7"}, "3-byte samples"),
        ({3501: b"\2", 3507: b"\0\0\0\1"}, "additional trace headers"),
        ({3505: b"\xff\xff"}, "varying number"),
        ({1: b"\x55\x3a"}, "SEG-2"),
        ({3715 + 2 * 264: b"\0\5", 3715 + 3 * 264 - 4: b"\0\7"}, "varying length"),
    ],
)
def test_a_feature_of_segy_that_we_lack_is_not_called_damage(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words) as error:
        oft.io.read_array(patched(section(tmp_path), changes))
    assert "damaged" not in str(error.value)


def shots(folder, codes=(1,) * 4, step=0.002):
    samples = np.sin(np.arange(64) / 2) * np.hanning(64) * np.arange(1, 5)[:, None]
    write_shots(folder / "a.sgy", samples, np.tile([10, 5], (4, 1)), np.c_[[50, 50, 90, 90], [5] * 4], step)
    return patched(
        folder / "a.sgy", {3629 + n * (240 + 256): struct.pack(">h", code) for n, code in enumerate(codes)}
    ), samples


@pytest.mark.parametrize("other", [12, 14, 17, 1])
def test_only_pressure_is_kept(tmp_path, other):
    path, samples = shots(tmp_path, (11, other) * 2)
    with pytest.warns(UserWarning, match=f"2 traces with the codes {other}"):
        assert np.allclose(oft.io.read_measurements(path).traces.samples, samples[::2], atol=1e-5)
    with pytest.raises(ValueError, match="no pressure"):
        oft.io.read_measurements(shots(tmp_path, (12, 13) * 2)[0])


@pytest.mark.filterwarnings("ignore:.*averaged")
def test_the_sample_interval(tmp_path):
    with pytest.warns(UserWarning, match="4000 µs in the binary header, and 2000"):
        oft.io.read_measurements(patched(shots(tmp_path)[0], {3217: struct.pack(">H", 4000)}))
    path = patched(shots(tmp_path, step=62e-6)[0], {3273: struct.pack(">d", 62.5), 3501: b"\2"})
    assert oft.io.read_measurements(path).traces.step == pytest.approx(62.5e-6)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_string_beside_the_medium(tmp_path, compressed):
    def part(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "a.mat", {"vp": VALUES}, do_compression=compressed)
    opaque = part(
        14, part(6, struct.pack("<2I", 17, 0)) + part(1, b"note") + part(1, b"MCOS") + part(1, b"string")
    )
    path.write_bytes(path.read_bytes()[:128] + opaque + path.read_bytes()[128:])
    medium, said = read(path)
    assert np.array_equal(medium.values, VALUES) and "note" in said


@pytest.mark.parametrize("name", ["a.hdr", "a.img", "a.hdr.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.AnalyzeImage])
def test_a_nifti_pair(tmp_path, name, kind):
    kind(np.dstack([VALUES] * 2), np.diag([2.0, 3.0, 4.0, 1.0])).to_filename(tmp_path / name)
    medium = read(tmp_path / name)[0]
    assert np.array_equal(medium.values[..., 0], VALUES) and medium.spacing == (2, 3, 4)


@pytest.mark.filterwarnings("ignore:.*we do not know")
@pytest.mark.parametrize("header", ["station,z_pos,x_pos", "id,PosZ,PosX", "n,rx_z_pos,rx_x_pos"])
def test_receivers_with_positions_in_their_titles(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}\n1,5,100\n2,6,200\n")
    assert oft.io.read_points(tmp_path / "a.csv").tolist() == [[100, 5], [200, 6]]


def test_a_ramp_of_labels_is_named_and_a_linear_medium_is_not(tmp_path):
    labelled, linear = (
        np.vstack([100 + 12.5 * np.arange(6), VALUES]),
        1500 + np.outer(np.arange(2, 9), np.arange(3, 8)),
    )
    for values, words in ((labelled, "first row"), (labelled.T, "first column"), (linear, "")):
        np.savetxt(tmp_path / "a.csv", values, "%g", ",")
        said = read(tmp_path / "a.csv")[1]
        assert words in said and bool(said) == bool(words)


def test_a_truncated_archive_is_called_so(tmp_path):
    (tmp_path / "a.txt.gz").write_bytes(gzip.compress(b"1500 1600\n" * 999)[:-12] + b"\xff" * 4)
    with pytest.raises(ValueError, match="truncated"):
        oft.io.read_array(tmp_path / "a.txt.gz")


def test_short_lines_count_for_more_than_their_characters(tmp_path, monkeypatch):
    (tmp_path / "a.txt").write_text("1\n" * 10**5)
    monkeypatch.setattr(memory, "available", lambda *_: 89 * 2 * 10**5)
    with pytest.raises(MemoryError, match="as text"):
        oft.io.read_array(tmp_path / "a.txt")


def test_running_out_of_memory_says_so(monkeypatch, capsys):
    monkeypatch.setattr(main, "app_for", lambda _: bytearray(2**62))
    assert main.run([]) == 2 and "Out of memory" in capsys.readouterr().err


def test_an_empty_last_column_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("1500,1620,\n1510,1490,\n")
    assert "every line ends in ','" in read(tmp_path / "a.csv")[1]


def test_one_step_and_an_origin_keep_x_first_under_transpose(tmp_path):
    np.savez(tmp_path / "a.npz", vp=VALUES.T, dx=10, origin=[100, 0])
    assert read(tmp_path / "a.npz", transpose=True)[0].origin == (100, 0)


def test_coordinates_take_a_unit_that_is_stated_beside_them(tmp_path):
    arrays = {"c": VALUES, "x": np.arange(4.0), "z": np.arange(6.0)}
    medium, said = read(hdf5(tmp_path, arrays, file={"length_unit": "mm"}, z={"Positive": "UP", "datum": 9}))
    assert medium.in_metres().spacing == pytest.approx((1e-3, 1e-3))
    assert 'positive="up"' in said and "datum=9" in said


def test_what_may_change_a_chosen_array_is_named(tmp_path):
    np.savez(tmp_path / "a.npz", vp=VALUES, rho=VALUES, dx=2, x0=100, units="mm")
    said = read(tmp_path / "a.npz", variable="vp")[1]
    assert "x0, units" in said and "rho" not in said


def test_marks_are_compared_in_the_stored_type(tmp_path):
    single = np.where(VALUES > 1550, -9999.9, VALUES).astype("f4")
    medium = read(hdf5(tmp_path, {"c": single}, c={"_FillValue": -9999.9}))[0]
    assert np.array_equal(np.isnan(medium.values), VALUES > 1550)
    counts = np.where(VALUES > 1550, 65535, 30 * VALUES).astype("u2").view("i2")
    medium = read(hdf5(tmp_path, {"c": counts}, c={"_Unsigned": "true", "_FillValue": np.int16(-1)}))[0]
    assert np.array_equal(medium.values, np.where(VALUES > 1550, np.nan, 30 * VALUES), equal_nan=True)


def open_document(path, rows):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell calcext:value-type="error"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="a">{body}</table:table>'
            "</office:document-content>",
        )


@pytest.mark.parametrize("suffix", ["ods", "xlsx", "csv"])
@pytest.mark.parametrize(
    ("axis", "index", "cell", "place"),
    [
        (0, 0, "A1", "line 1: column 1"),
        (0, 2, "A3", "line 3"),
        (1, 0, "A1", "column 1"),
        (1, 6, "G1", "column 7"),
    ],
)
def test_errors_along_any_line_of_a_table_are_refused(tmp_path, suffix, axis, index, cell, place):
    rows, path = np.insert(VALUES.astype(object), index, "#N/A", axis).tolist(), tmp_path / f"a.{suffix}"
    if suffix == "ods":
        open_document(path, rows)
    elif suffix == "csv":
        path.write_text("\n".join(",".join(map(str, row)) for row in rows).replace("#N/A", "#NV"))
    else:
        book = openpyxl.Workbook()
        list(map(book.active.append, rows))
        book.save(path)
    with pytest.raises(ValueError, match=place if suffix == "csv" else f"#N/A in cell {cell}"):
        oft.io.read_array(path)


def test_a_row_of_empty_cells_is_named_and_a_blank_line_is_not(tmp_path):
    (tmp_path / "a.csv").write_text("1500,1620\n,\n1510,1490\n\n1530,1400\n")
    assert "lines 2 have only empty cells" in read(tmp_path / "a.csv")[1]


@pytest.mark.parametrize("title", ["X (Mm),Y (Mm)", "X_Mm,Y_Mm", "Receiver X [Mm],Receiver Y [Mm]"])
def test_millimetres_in_a_capitalised_title_are_not_taken_for_megametres(tmp_path, title):
    path = tmp_path / "receivers.csv"
    path.write_text(f"{title}\n1,2\n3,4\n")
    with pytest.raises(ValueError, match="millimetres or megametres"):
        oft.io.read_points(path)


def test_megametres_are_read_after_a_name_in_lower_case(tmp_path):
    path = tmp_path / "receivers.csv"
    path.write_text("x (Mm),y (km)\n1,2\n3,4\n")
    with pytest.warns(UserWarning, match="converted to metres"):
        assert np.array_equal(oft.io.read_points(path), [[1e6, 2e3], [3e6, 4e3]])
