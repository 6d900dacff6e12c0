"""Names in tables stay text, and what a file declares is checked before it is read."""

import tracemalloc
import warnings

import h5py
import nibabel
import numpy as np
import pytest

import jax_oft as oft
from jax_oft.io.materials import read_materials
from jax_oft.io.media import fitted_variable
from tests.references import turning_cylinder

MATERIALS = {
    "a quoted #": 'label,name,speed\n0,water,1500\n1,"gel #2",1540\n',
    "a bare #": "label;name;speed\n0;gel #1;1500\n1;gel #2;1540\n",
    "a # in the last cell": 'label,speed,name\n0,1500,water\n1,1540,"gel #2, warm"\n',
    "a name that begins with #": "name,label,speed\n#1,0,1500\n#2,1,1540\n",
    "a remark after a row": "label,speed\n0,1500 # water, at 20\n1,1540\n#2,1600\n",
    "Total": "label,name,speed\n0,water,1500\n1,Total,1540\n",
    "Mean first": "name,label,speed\nwater,0,1500\nMean,1,1540\n",
    "a true total": "name,label,speed\nwater,0,1500\ngel,1,1540\nTotal,,3040\n",
    "a line break": 'label,name,speed\r\n0,"water,\r\nat 20 ""C""",1500\r\n1,gel,1540\r\n',
    "a line break in a title": 'label,"speed\n(m/s)"\n0,1500\n1,1540\n',
    "a unit twice": "label,speed (km/s)\n-,km/s\n0,1.5\n1,1.54\n",
}


@pytest.mark.parametrize("case", MATERIALS)
def test_a_table_of_materials_is_read_whole(tmp_path, case):
    (tmp_path / "a.csv").write_text(MATERIALS[case], newline="")
    with warnings.catch_warnings(action="ignore"):
        assert read_materials(tmp_path / "a.csv", np.arange(2)).speed.tolist() == [1500, 1540]


def test_two_units_that_differ_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("label,speed (km/s)\n-,m/s\n0,1.5\n1,1.54\n")
    with pytest.raises(ValueError, match="unit"):
        read_materials(tmp_path / "a.csv", np.arange(2))


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\n#1,0.5,1\n#2,1.5,2\n",
        'name,x,y\n"#1",0.5,1\n"#2",1.5,2\n',
        "name,x,y\nA,0.5,1\n#2,1.5,2\n",
        "x, name, y\n0.5, #1, 1\n1.5, #2, 2\n",
        "name x y\n#1 0.5 1\n#2 1.5 2\n",
        "x,y\n0.5,1\n#2,7\n1.5,2\n",
        "name,x,y\nA,0.5,1\n#B,7,7\nC,1.5,2\n",
    ],
)
def test_a_receiver_may_be_called_by_a_number_sign(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with warnings.catch_warnings(action="ignore"):
        assert oft.io.read_points(tmp_path / "a.csv", 2).tolist() == [[0.5, 1], [1.5, 2]]


def test_angles_that_look_like_degrees_can_be_said_to_be_either(tmp_path):
    arrays = turning_cylinder(1.34, 2.0, (0, 0), np.zeros(12), pixels=16)
    del arrays["angles"]
    angles = np.round(1.94 * np.arange(12), 2)

    def read(name):
        np.savez(tmp_path / "a.npz", **arrays, **{name: angles})
        return oft.io.read_measurements(tmp_path / "a.npz").experiment.detector.angles

    with pytest.raises(ValueError, match=r"angles_deg.*angles_rad"):
        read("angles")
    assert np.allclose(read("angles_rad"), angles) and np.allclose(read("angles_deg"), np.radians(angles))


def test_huge_arrays_are_refused_from_the_headers(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", a=np.zeros((2000, 2000)), b=np.zeros((2000, 2000)))
    header = nibabel.Nifti1Header()
    header.set_data_shape((950,) * 3)
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(260))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("m", (20_000, 20_000), "f4", chunks=True)
    tracemalloc.start()
    assert fitted_variable(tmp_path / "a.npz", "m") is None
    for name, words in (("a.npz", "exactly one"), ("a.nii", "cannot hold"), ("a.h5", "cannot hold")):
        with pytest.raises(ValueError, match=words):
            oft.io.read_array(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
