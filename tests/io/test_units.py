"""Units, tables of materials, and what scanners and other programs write."""

import concurrent.futures
import errno
import gzip
import struct
import warnings

import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import jax_oft as oft
from jax_oft import files
from jax_oft.io.materials import read_materials
from jax_oft.model.media.units import AttenuationUnit, spelled
from tests.io.samples import VALUES, segy
from tests.io.test_misreads import read

LABELS = np.arange(24).reshape(4, 6) % 3


@pytest.mark.parametrize(
    ("form", "texts"),
    [
        (
            "db/cm/mhz^2",
            ["dB/cm/MHz²", "dB·cm⁻¹·MHz⁻²", "dB / (cm MHz**2)", "dB.cm^-1.MHz^{-2}", "dB cm-1 MHz-2"],
        ),
        ("db/um", ["dB/µm", "dB/μm", "decibels per micron"]),
        ("np/m", ["Neper/m", "Np m−1", "np_per_m"]),
        ("kg/m^3", ["kg m-3", "kg/m³", "kgm-3", "kilograms per metre^3"]),
        ("m/s", ["m s-1", "ms-1", "m.s⁻¹", "metres per second"]),
    ],
)
def test_spellings_of_one_unit(form, texts):
    assert {spelled(text) for text in texts} == {form}


@given(st.integers(0, 9), st.sampled_from("²³%½?√°é07!"))
def test_no_character_of_a_unit_is_dropped(place, character):
    text = "dB/cm/MHz"
    assert AttenuationUnit.read(text[:place] + character + text[place:]) != AttenuationUnit.named(text)


def table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return read_materials(tmp_path / "t.csv", np.array([1.0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("head", "unit"),
    [
        ("label,speed,density (kg m-3),Attenuation coefficient (dB cm-1 MHz-1)", "db/cm/mhz"),
        ("# attenuation in Np/m\nlabel,speed,density,attenuation", "np/m"),
        ("label,speed,density,absorption # absorption: dB/wavelength", "db/wavelength"),
        ("label,speed,density,attenuation\n-,m/s,kg/m³,dB/(cm MHz²)", "db/cm/mhz^2"),
    ],
)
def test_a_tables_units_wherever_it_states_them(tmp_path, head, unit):
    assert table(tmp_path, f"{head}\n0,1500,1000,0\n1,2800,1850,4\n")[:4] == (2800, 1850, 4, unit)


def test_what_a_table_holds_is_used_or_named(tmp_path):
    with pytest.raises(ValueError, match="line 2: column 3 is '-'"):
        table(tmp_path, "label,speed,Attenuation coefficient (dB/cm)\n0,1500,-\n1,2800,4\n")
    with pytest.warns(UserWarning, match="damping"):
        table(tmp_path, "label,speed,damping\n0,1500,n/a\n1,2800,4\n")
    with pytest.warns(UserWarning, match="at 1 MHz"):
        table(tmp_path, "# all losses at 1 MHz\nlabel,speed,attenuation\n0,1500,0\n1,2800,4\n")


def test_k_waves_power_law_and_a_loss_per_wavelength(tmp_path):
    found = table(tmp_path, "label,sound_speed,alpha_coeff,alpha_power\n0,1500,0,2\n1,2800,8,1.5\n")
    scipy.io.savemat(tmp_path / "k.mat", {"medium": {"alpha_coeff": VALUES, "alpha_power": 1.5}})
    unit = read(tmp_path / "k.mat", variable="alpha_coeff")[0].unit
    cases = [
        (found.attenuation_unit, 8, found.power[0]),
        (unit, 8, None),
        ("dB/wavelength", 0.28 * 2**1.5 * 2, None),
    ]
    for unit, loss, power in cases:
        options = {"attenuation": loss, "attenuation_unit": unit, "attenuation_power": power}
        plan = oft.plan_solve(np.full(9, 2800.0), "speed", 1e-3, frequency=5e5, sources=[0.0], **options)
        assert (plan.problem.kappa * plan.problem.m[0] ** 0.5).imag == pytest.approx(
            800 * 0.5**1.5 / 8.685889638
        )


def test_spm_places_an_analyze_pair(tmp_path):
    affine, values = (
        np.array([[-0.5, 0, 0, 10], [0, 0.5, 0, -3], [0, 0, 0.5, 2], [0, 0, 0, 1]]),
        np.dstack([VALUES] * 2),
    )
    nibabel.Spm2AnalyzeImage(values, affine).to_filename(tmp_path / "a.img")
    medium, said = read(tmp_path / "a.img")
    assert np.array_equal(medium.values, values[::-1]) and medium.origin == (7.5, -3, 2)
    assert medium.length_unit == "mm" and "millimetres" in said


@pytest.mark.parametrize(("turn", "spacing"), [(3, (0.5, 0.25)), (6, (0.25, 0.5)), (7, (0.25, 0.5))])
def test_a_tiffs_spacing_turns_with_it(tmp_path, turn, spacing):
    options = {
        "imagej": True,
        "resolution": (2, 4),
        "metadata": {"unit": "um"},
        "extratags": [(274, "H", 1, turn)],
    }
    tifffile.imwrite(tmp_path / "a.tif", np.float32(VALUES), **options)
    assert read(tmp_path / "a.tif")[0].spacing == spacing


def test_labels_with_a_scale_factor_or_a_table_of_colours(tmp_path):
    for dtype in ("i2", "u1"):
        nibabel.Nifti1Image(LABELS * 3.0 + 1, np.eye(4), dtype=dtype).to_filename(tmp_path / "a.nii")
        assert np.array_equal(read(tmp_path / "a.nii")[0].values, LABELS * 3 + 1)
    colours = np.random.default_rng(0).integers(0, 256, (256, 3), "u1")
    tifffile.imwrite(
        tmp_path / "a.tif", np.uint8(LABELS.T), photometric="palette", colormap=257 * colours.T.astype("u2")
    )
    picture = Image.fromarray(np.uint8(LABELS.T))
    picture.save(tmp_path / "grey.png")
    picture.putpalette(colours.tobytes())
    picture.save(tmp_path / "a.png")
    for name, options in (("a.tif", {}), ("a.png", {}), ("grey.png", {"labels": True})):
        assert np.array_equal(read(tmp_path / name, **options)[0].values, LABELS)


def test_revision_2_1_of_segy_has_a_type_of_survey(tmp_path):
    segy("big")(path := tmp_path / "a.sgy")
    data = bytearray(path.read_bytes())
    data[3500:3502], data[3506:3510] = b"\2\1", b"\0\0\0\2"
    path.write_bytes(data)
    assert np.array_equal(read(path)[0].values, VALUES)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("count", "interval"), [(514, 20_000), (40_000, 250), (257, 50_000)])
def test_seismic_unix_of_any_length(tmp_path, order, count, interval):
    values = np.random.default_rng(0).uniform(1500, 3000, (2, count)).astype(f"{order}f4")
    header = bytes(114) + struct.pack(f"{order}2H", count, interval) + bytes(122)
    (tmp_path / "a.su").write_bytes(b"".join(header + trace.tobytes() for trace in values))
    assert np.array_equal(read(tmp_path / "a.su")[0].values, values)


@pytest.mark.parametrize("name", ["a.sg2", "a.dat", "a.seg2.gz"])
def test_seg_2_is_refused_by_name(tmp_path, name):
    data = b"\x55\x3a\1\0" + bytes(400)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    for reader in (oft.io.read_medium, oft.io.read_measurements):
        with pytest.raises(ValueError, match=f"{name} is SEG-2"):
            reader(tmp_path / name)


def test_no_reader_touches_the_filters_of_warnings(tmp_path, monkeypatch):
    for name in ("a.nii", "a.nii.gz"):
        nibabel.Nifti1Image(np.dstack([VALUES] * 2), np.eye(4)).to_filename(tmp_path / name)
    with warnings.catch_warnings(record=True) as said, concurrent.futures.ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        monkeypatch.setattr(warnings, "catch_warnings", None)
        list(pool.map(oft.io.read_medium, [tmp_path / "a.nii", tmp_path / "a.nii.gz"] * 4))
        monkeypatch.undo()
    assert sum(str(one.message).startswith(f"{tmp_path}/a.nii.gz:") for one in said) == 4


def test_a_failed_write_names_its_file(tmp_path):
    with (
        pytest.raises(OSError, match=r"Cannot write .*a\.npz: No space"),
        files.replacing(tmp_path / "a.npz"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())
