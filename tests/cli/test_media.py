"""`jax-oft solve` on layers, metal and scans."""

import nibabel
import numpy as np
import pytest

import jax_oft as oft
from jax_oft.model.media.metal import has_walls
from jax_oft.solvers.focus import focus_of
from tests.cli.test_commands import command  # noqa: F401
from tests.io.test_misreads import hdf5
from tests.problems import TAU
from tests.references import stack

# ruff: noqa: F811
SLOW = pytest.mark.slow
COPPER = -7.5e4 + 1.5e6j


@pytest.mark.parametrize("sides", [pytest.param("auto", marks=SLOW), "periodic,pml"])
def test_a_plane_wave_on_glass_has_fresnels_amplitude(command, sides):
    np.save(
        "n.npy", np.where(0.05 * np.arange(80) > 2.475, 1.5, 1) * np.ones((120 if sides == "auto" else 2, 1))
    )
    code, text = command(
        f"solve n.npy --quantity index --spacing 0.05 --wavelength 1 --plane-wave 0,1 --boundary {sides}"
    )
    result = np.load("field.npz")
    assert code == 0 and "warning" not in text and np.allclose(abs(result["field"][:, 54:]), 0.8, 0.005)
    assert sides == "auto" or (
        "Reflected 0.04" in text and result["transmitted"] == pytest.approx([0.96], abs=4e-3)
    )


@pytest.mark.parametrize(("metal", "soil"), [(4269j, 6 + 0.2247j), (COPPER, 1.1)])
def test_edges_are_judged_on_their_own_scale_beside_metal(metal, soil):
    x, y = np.ix_(0.01 * np.arange(121), 0.01 * np.arange(81))
    m = np.where(np.hypot(x - 0.6, y - 0.5) < 0.05, metal, np.where(y < 0.195, 1, soil))
    assert "Boundary: PML" in str(oft.plan_solve(m, "m", 0.01, frequency=4e8, sources=[0.4, 0.15]))
    assert "FreeSpace" in str(
        oft.plan_solve(m, "m", 0.01, frequency=4e8, sources=[0.4, 0.15], boundary="free")
    )
    with pytest.raises(ValueError, match="not uniform.*boundary='free'"):
        oft.plan_solve(m.T, "m", 0.01, frequency=4e8, plane_waves=[0, 1])


def copper_box(wall):
    m = np.pad(np.pad(np.ones((12, 12), complex), wall, constant_values=COPPER), 9, constant_values=1)
    return m, np.s_[9 + wall : -9 - wall, 9 + wall : -9 - wall]


def test_in_3d_a_box_or_a_sheet_of_metal_needs_second_differences_and_a_block_does_not():
    box = np.pad(np.pad(np.ones((6, 6, 6), complex), 2, constant_values=COPPER), 7, constant_values=1)
    sheet, block, grid = np.ones_like(box), box.copy(), oft.Grid(box.shape, 0.1)
    sheet[2:22, 2:22, 12], block[9:15, 9:15, 9:15] = COPPER, COPPER
    for m in (box, sheet):
        with pytest.raises(ValueError, match='laplacian="fd2"'):
            oft.Helmholtz(grid, m, TAU, oft.FreeSpace())
    assert "second differences" in str(oft.plan_solve(box, "m", 0.1, wavelength=1, sources=[0.2, 0.2, 0.2]))
    oft.Helmholtz(grid, block, TAU, oft.FreeSpace())


def test_solid_metal_as_wide_as_the_grid_closes_nothing_off_in_free_space():
    m = np.where(oft.disc(oft.Grid.centered((30, 20), 0.1), 0, 1.0, edge="area") > 0.5, COPPER, 1)
    assert has_walls(m, 0.1 * TAU) and not has_walls(m, 0.1 * TAU, in_free_space=True)


@SLOW
def test_the_command_closes_a_box_of_copper_and_checks_itself(command):
    m, inside = copper_box(1)
    np.save("m.npy", m)
    code, text = command(
        "solve m.npy --quantity m --spacing 0.1 --wavelength 1 --plane-wave 1,0 --plane-wave 1,2 --check"
    )
    result = np.load("field.npz")
    assert code == 0 and "warning" not in text and "finite elements" in text and "Estimated" in text
    assert np.abs(result["field"][:, *inside]).max() < 1e-5 and np.allclose(result["x"], 0.1 * np.arange(32))
    assert abs(result["field"][0, 6, 16]) > 1.7 and "its imaginary part from 0 to 1.5e+06" in text


def test_walls_are_printed_where_they_lie():
    plan = oft.plan_solve(
        np.ones((5, 6)), "m", 50.0, kappa=1e-3, sources=[50, 50], boundary="neumann,dirichlet:pml"
    )
    assert "Dirichlet wall, one spacing beyond the grid: at y = -50" in str(
        plan
    ) and "x = -25, x = 225" in str(plan)


@pytest.mark.parametrize(("step", "first", "unit"), [(0.5, 3.0, "mm"), (2.5e-4, -0.00125, "m")])
def test_a_density_is_placed_by_its_coordinates(command, tmp_path, step, first, unit):
    x, own = 5e-4 * np.arange(64), first + step * np.arange(64 if unit == "mm" else 140)
    speeds = np.where(abs(x - 0.015) < 0.0024, 2800.0, 1500)
    hdf5(tmp_path, {"c": speeds, "x": x}, x={"units": "m"}).rename("c.h5")
    plate = abs(own * {"mm": 1e-3, "m": 1}[unit] - 0.015) < 0.0024
    path = hdf5(tmp_path, {"rho": np.where(plate, 1850.0, 1000), "x": own}, x={"units": unit})
    options = "--quantity speed --frequency 5e5 --plane-wave 1 --voxels"
    code, text = command(f"solve c.h5 {options} --density {path}")
    exact = abs(stack(np.array([0.0045]), [1, (15 / 28) ** 2, 1], TAU / 3e-3, 0, [1, 1.85, 1])[1])
    assert code == 0 and "placed by its own coordinates" in text
    assert abs(np.load("field.npz")["field"][-8]) == pytest.approx(exact, rel=0.02)


def test_the_size_of_a_focus_is_taken_along_and_across_a_tilted_beam():
    grid, beam = oft.Grid.centered((50, 30, 60), 0.5), np.array([0.5, 0, 0.75**0.5])
    x = np.stack(np.meshgrid(*grid.axes, indexing="ij"), -1) - [0.1, 0.2, 0.3]
    along = x @ beam
    field = 10 ** (-1.2 * (along**2 / 15**2 + (np.sum(x**2, -1) - along**2) / 3**2))
    focus = focus_of(grid, field, np.ones(grid.shape, bool), beam)
    assert np.allclose(focus.beam_widths, [15, 3, 3], 2e-3) and focus.widths[2] < 6


@pytest.mark.parametrize(
    ("source", "unit"), [("--bowl 1,0:31,0:24", "millimetres"), ("--piston 0,0:1,0:9000", "micrometres")]
)
def test_a_transducer_in_another_unit_is_refused_at_once(command, source, unit):
    np.save("c.npy", np.full((90, 60), 1500.0))
    code, text = command(f"solve c.npy --quantity speed --spacing 5e-4 --frequency 5e5 {source}")
    assert code == 2 and unit in text


@pytest.mark.parametrize(("scale", "is_told"), [(1e-3, True), (1.0, False)])
def test_a_transducer_in_metres_on_a_grid_in_millimetres_is_told(scale, is_told):
    bowl = oft.Bowl([scale, 0], [31 * scale, 0], 24 * scale)
    plan = oft.plan_solve(np.ones((90, 60)), "m", 0.5, wavelength=3.0, sources=bowl)
    assert ("acts as a point source" in str(plan)) == is_told


def test_a_ct_is_mapped_resampled_and_extended_to_its_source(command):
    units = np.r_[np.full(7, -1000), np.full(15, 1500), np.zeros(30)].astype("i2")
    nibabel.save(nibabel.Nifti1Image(units[:, None, None], np.diag([0.35, 1, 1, 1])), "ct.nii.gz")
    code, text = command("solve ct.nii.gz --quantity hounsfield --frequency 5e5 --source -0.01")
    result, kappa = np.load("field.npz"), TAU / 3e-3
    bone = (15 / 28 + 46.05j / kappa) ** 2
    exact = abs(stack(np.array([0.00525]), [1, bone, 1], kappa, 0, [1, 1.85, 1])[1]) * kappa / 2
    assert code == 0 and "Air becomes water" in text and "ct.nii.gz: it states no unit" in text
    assert np.allclose(result["x"][:2], [-0.01, -0.0095]) and abs(result["field"][-6]) == pytest.approx(
        exact, rel=0.015
    )
    assert command("solve ct.nii.gz --quantity hounsfield --kappa 1 --source 0")[0] == 2


@pytest.mark.parametrize("scale", [1e-9, pytest.param(1e10, marks=SLOW)])
def test_the_one_way_sweep_is_the_same_in_any_unit(scale):
    m = np.float32(1 + 0.03 * oft.disc(oft.Grid.centered((32, 32), 0.2), 0, 2.5))
    problems = (
        oft.Helmholtz(oft.Grid.centered((32, 32), 0.2 * x), m, np.float32(TAU / x), oft.FreeSpace())
        for x in (1, scale)
    )
    usual, scaled = (
        oft.solve(problem, oft.PlaneWave([1, 0.2]), oft.OneWay()).dense() for problem in problems
    )
    assert np.abs(usual - scaled).max() < 1e-4
