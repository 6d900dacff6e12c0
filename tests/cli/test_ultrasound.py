"""`jax-oft solve` with transducers, attenuation and materials."""

import numpy as np
import pytest

from jax_oft.io.materials import read_materials
from jax_oft.model.media.units import AttenuationUnit
from jax_oft.solvers import plan_choices
from tests.cli.test_commands import command  # noqa: F401
from tests.references import green, relative, through_layers

# ruff: noqa: F811
TABLE = "name,label,speed (km/s),density (g/cm3),attenuation (dB/cm)\nbone,7,2.8,1.85,4\nwater,0,1.5,1,0\n"
WATER = "solve c.npy --quantity speed --spacing 5e-4 --frequency 5e5"


@pytest.mark.parametrize("loss", ["8.685889638", "'100 Np/m'", "a.npy --attenuation-unit 'dB/(cm MHz)'"])
def test_an_attenuation_in_each_unit_is_a_neper_per_centimetre(command, loss):
    np.save("c.npy", np.full(60, 1500.0))
    np.save("a.npy", np.full(60, 2 * 8.685889638))
    assert command(f"{WATER} --source 0 --attenuation {loss}")[0] == 0
    kappa, result = 2 * np.pi * 5e5 / 1500, np.load("field.npz")
    assert relative(result["field"], green(result["x"], kappa, 1, (1 + 100j / kappa) ** 2)) < 1e-7


@pytest.mark.parametrize(
    ("unit", "decibels_per_centimetre"),
    [
        ("dB/MHz/cm", 2),
        ("dB/(MHz^1.5 cm)", 2**1.5),
        ("dB cm-1", 1),
        ("Np per mm", 86.85889638),
        ("dB/m/kHz", 20),
    ],
)
def test_spellings_of_an_attenuation_at_two_megahertz(unit, decibels_per_centimetre):
    assert AttenuationUnit.named(unit).at(2e6) == pytest.approx(decibels_per_centimetre * 100 / 8.685889638)


@pytest.mark.parametrize("unit", ["", "dB", "dB/cm2", "dB/10cm", "dB/cm/MHz^y", "dB/cm/MHz^1,1", "1/m"])
def test_an_unclear_unit_of_attenuation_is_refused(unit):
    with pytest.raises(ValueError, match="must be like"):
        AttenuationUnit.named(unit)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--bowl 0,0:0,1", "needs 5"),
        ("--bowl 0.005,0:0.005,0.01:0.03", "at most twice"),
        ("--piston 0,0:0,1:0.01 --boundary pml", "transducer: "),
        ("--source 0,0 --pressure 3", "--pressure is that of"),
        ("--source 0,0 --attenuation -1", "not negative"),
        ("--source 0,0 --attenuation '1 dB/furlong'", "must be like dB/cm"),
        ("--source 0,0 --attenuation '1 dB/m' --attenuation-unit Np/m", "Leave that out"),
        ("--source 0,0 --attenuation m.npy", "medium's shape"),
        ("--source 0,0 --materials t.csv", "labels 1500, which t.csv lacks"),
    ],
)
def test_mistakes_are_named(command, tmp_path, options, words):
    np.save("c.npy", np.full((20, 20), 1500.0))
    (tmp_path / "t.csv").write_text(TABLE)
    code, text = command(f"{WATER} {options}")
    assert code == 2 and words in text


@pytest.mark.parametrize(
    ("title", "unit"),
    [("alpha_db_cm", "db/cm"), ("Attenuation [dB/(cm MHz)]", "db/cm/mhz"), ("attenuation", "")],
)
def test_a_table_of_materials(tmp_path, title, unit):
    (tmp_path / "t.csv").write_text(TABLE.replace("attenuation (dB/cm)", title))
    materials = read_materials(tmp_path / "t.csv", np.array([0, 7, 0.0]))
    assert (
        np.allclose(materials[:3], [[1500, 2800, 1500], [1000, 1850, 1000], [0, 4, 0]])
        and materials[3] == unit
    )


@pytest.mark.slow
def test_the_focus_behind_a_plate_of_bone(command, tmp_path, monkeypatch):
    monkeypatch.setattr(plan_choices, "_LARGE", 10**5)
    labels = np.zeros((53, 53, 100), "u1")
    labels[..., 24:37] = 7
    np.save("labels.npy", labels)
    (tmp_path / "t.csv").write_text(TABLE)
    code, text = command(
        "solve labels.npy --materials t.csv --spacing 5e-4 --origin -0.013,-0.013,0 --frequency 5e5 "
        "--pressure 6e4 "
        "--bowl 0,0,0:0,0,0.035:0.024"
    )
    layers = [(0, 1500, 1000, 0), (0.01175, 2800, 1850, 46.05), (0.01825, 1500, 1000, 0)]
    exact = 6e4 * np.abs(through_layers([0.0], np.arange(37, 100) * 5e-4, 5e5, layers, 0.024, 1 / 0.035))[0]
    result = np.load("field.npz")
    assert code == 0 and "warning" not in text and "Single precision" in text and "kPa at (0, 0, " in text
    assert (
        result["focus_amplitude"] == pytest.approx(exact.max(), rel=0.015)
        and exact.max() < np.abs(result["field"]).max() / 2
    )
    assert result["focus_position"][2] == pytest.approx((37 + exact.argmax()) * 5e-4, abs=1.5e-3)


@pytest.mark.parametrize("cells", [9, 13])
def test_a_plate_of_voxels_transmits_as_a_plate_does(command, tmp_path, cells):
    np.save("labels.npy", np.r_[np.zeros(24), np.full(cells, 7), np.zeros(40 - cells)])
    (tmp_path / "t.csv").write_text(TABLE)
    assert command("solve labels.npy --materials t.csv --spacing 5e-4 --frequency 5e5 --plane-wave 1")[0] == 0
    kappa = 2 * np.pi / 3e-3
    index = 15 / 28 + 46.05j / kappa
    phase, admittance = kappa * index * cells * 5e-4, index / 1.85
    exact = 1 / abs(np.cos(phase) - 0.5j * (admittance + 1 / admittance) * np.sin(phase))
    assert abs(np.load("field.npz")["field"][-8]) == pytest.approx(exact, rel=0.01)
