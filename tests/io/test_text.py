import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jax_oft as oft
from jax_oft.io.numbers import parse

MEDIUM = np.array([[1.5, 2.25, 1.0], [1.75, 3.0, 1.125], [2.0, 1.5, 1.25]])
CLEAN = "1.5,2.25,1.0\n1.75,3.0,1.125\n2.0,1.5,1.25\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "byte-order mark and a legacy remark": CLEAN.encode("utf-8-sig") + "# Größe\n".encode("cp1252"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ",").encode(),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ",").encode(),
    "title and header": ("Médium n° 3 of June\nRun 5\n\na,b,c\n" + CLEAN).encode("cp1252"),
    "empty rows": ("\n,,\n" + CLEAN.replace("\n", "\n\n,,\n")).encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "fortran": CLEAN.replace("1.5", "15.0D-01").replace("3.0", "0.3d1").encode(),
    "quotes": CLEAN.replace("2.25", '"2.25"').encode(),
    "comments": ("# made in 2020\n" + CLEAN + "% end\n").encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("variant", SAVED)
def test_a_medium_reads_the_same_however_it_was_saved(saved, variant):
    assert np.array_equal(oft.io.read_array(saved(SAVED[variant])), MEDIUM)


@pytest.mark.parametrize("text", ["1+2i", "1+2j", "(1+2J)", "1 + 2i", "1.0D0+20e-1I", "1--2i"])
def test_complex_numbers(saved, text):
    assert oft.io.read_array(saved(f"{text},3\n4,-5e-1i\n")).tolist() == [[1 + 2j, 3], [4, -0.5j]]


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_every_printed_number_reads_back(value):
    assert parse(repr(value)) == value and parse(f"{value.real:.17E}".replace("E", "D")) == value.real


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.5,2\n1.5,two\n1,2\n", "line 2: column 2 is 'two'"),
        ("1.5,2,x\n1.5,2,3\n1,2,3\n", "line 1: column 3"),
        ("1.5,2,3\n1.5,2,3\n1.5,2\n", "line 3: it has 2 cells"),
        ("1.5,2\n1.5,2,3\n1.5,2,3\n", "line 1: it has 2 cells"),
        ("1.5,,3\n1.5,2,3\n", "line 1: column 2 is empty"),
        ("1.5,2\n1.5,NaN\n", "line 2: column 2 is NaN"),
        ("1,500\t2,250\n1,750\t3,000\n", "line 1.*thousands separator"),
        ("1.5;2\n1.500,5;2\n", "line 2.*decimal points too"),
        ("1,2,3\n1.5,2,3\n2.5,2,3\n", "looks like labels"),
        ("x,y,m\n0,0,1.5\n0,1,1.5\n1,1,2\n", "lists coordinates.*do not fill"),
        ("x,y,m\n0,0,1.5\n0,1,1.5\n1,1,2\n1,1,2\n", "lists coordinates.*once each"),
        ("x,y,vp,rho\n0,0,1.5,1\n0,1,1.5,1\n", "`variable`.*vp, rho"),
        (",2,1,5\n3,4,5,6\n4,1,2,2\n", "line 1: column 1 is empty"),
        ("x,10,n/a\n0,1,2\n1,3,4\n", "line 1: column 3 is 'n/a'"),
        ("x,c\n0,n/a\n1,3\n2,4\n", "line 2: column 2 is 'n/a'"),
        ("(1.5),2\n3,4\n", "not a number"),
        ("1_0,2\n3,4\n", "not a number"),
        ("only words\n", "expected a table of numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_the_line(saved, text, words):
    with pytest.raises(ValueError, match=words):
        oft.io.read_array(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "0.5 2\n-1.5 3\n",
        "X,Y\n0.5,2\n-1.5,3\n",
        "Survey\nName;Y (m);X (m)\nR1;2;0,5\nR2;3;-1,5\n",
        "# y x\n2 0.5\n3 -1.5\n",
        ",depth,x\n0,2,0.5\n1,3,-1.5\n",
    ],
)
def test_receivers_follow_their_header(saved, text):
    assert oft.io.read_points(saved(text), 2).tolist() == [[0.5, 2], [-1.5, 3]]


TABLE = """Source X,Source Y,receiver_x,receiver_y,Frequency (kHz),Real,Imag
0,5,1,5,2,0.5,1
0,5,2,5,2,1.5,2
3,5,2,5,2,2.5,3
0,5,1,5,1,3.5,4
"""


def test_a_table_of_measurements(saved):
    measured = oft.io.read_measurements(saved(TABLE), speed=1000)
    experiment = measured.experiment
    assert experiment.kappa.tolist() == pytest.approx([2 * np.pi, 4 * np.pi])
    assert experiment.data.tolist() == [[[3.5 + 4j, 0], [0, 0]], [[0.5 + 1j, 1.5 + 2j], [0, 2.5 + 3j]]]
    assert measured.lines.tolist() == [[[5, 0], [0, 0]], [[2, 3], [0, 4]]]
    assert np.array_equal(experiment.weights, measured.lines > 0)
    with pytest.raises(ValueError, match="line 6.*duplicate.*line 3"):
        oft.io.read_measurements(saved(TABLE + "0,5,2,5,2,7,7\n"))
    with pytest.raises(ValueError, match="needs a header"):
        oft.io.read_measurements(saved(TABLE.replace("Imag", "Phase")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("unit", ["µm", "μm", "ΜM"])
def test_a_greek_letter_in_a_short_file_is_read(tmp_path, encoding, unit):
    rows = "".join(f"{x},{y},1.5\n" for x in range(3) for y in range(2))
    (tmp_path / "a.csv").write_text(f"X ({unit}),Y ({unit}),INDEX\n{rows}", encoding)
    assert oft.io.read_medium(tmp_path / "a.csv").length_unit == "um"
