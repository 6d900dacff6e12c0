"""Gas and obstacles from the command."""

from pathlib import Path

import numpy as np
import pytest

import jax_oft as oft
from jax_oft.io.materials import read_materials
from tests.cli.test_commands import command  # noqa: F401
from tests.edge_references import disc_series
from tests.references import circle, green, mie_ball, relative

# ruff: noqa: F811
SLOW = pytest.mark.slow
TABLE = "label,name,speed,density\n0,water,1500,1000\n1,air,343,1.2\n2,rock,hard,\n3,foam,soft,\n"


def scattered_by_labels(command, label, hertz, shape, spacing, options=""):
    grid = oft.Grid.centered(shape, spacing)
    radii = np.linalg.norm(np.meshgrid(*grid.axes, indexing="ij"), axis=0)
    points = np.c_[0.02 * circle(24), np.zeros(24)][:, : grid.ndim]
    np.save("labels.npy", label * (radii < 0.002))
    np.save("points.npy", points)
    Path("table.csv").write_text(TABLE)
    origin, direction = (",".join(map(str, x)) for x in (grid.origin, np.eye(grid.ndim)[0]))
    code, text = command(
        f"solve labels.npy --materials table.csv --spacing {spacing} --origin={origin} --frequency {hertz} "
        f"--plane-wave {direction} --receivers points.npy {options}"
    )
    assert code == 0 and "warning" not in text, text
    k = 2 * np.pi * hertz / 1500
    return points, k, np.load("field.npz")["data"].ravel() - np.exp(1j * k * points[:, 0])


@SLOW
@pytest.mark.parametrize(
    ("label", "hertz", "spacing", "options", "error"),
    [
        (1, 1e5, 1e-4, "", 0.02),
        (2, 1e5, 5e-5, "", 0.01),
        # Here the staircase of the cells is itself 5% from the disc.
        (1, 5e5, 1e-4, "--precision single", 0.07),
        (1, 1e5, 5e-4, "", 0.07),
        (3, 5e5, 1e-4, "", 0.07),
    ],
)
def test_a_disc_of_labels_follows_its_series(command, label, hertz, spacing, options, error):
    points, k, field = scattered_by_labels(
        command, label, hertz, (round(0.006 / spacing),) * 2, spacing, options
    )
    material = [dict(m=(1500 / 343) ** 2, density=0.0012), dict(z=np.inf), dict(z=0)][label - 1]
    assert relative(field, disc_series(points, k, 0.002, **material)) < error


@SLOW
@pytest.mark.parametrize("label", [1, 3])
def test_a_ball_of_labels_follows_its_series(command, label):
    points, k, field = scattered_by_labels(command, label, 3e5, (26,) * 3, 2.5e-4)
    assert relative(field, mie_ball(points, k, 0.002, 1.0, 1e-9)) < 0.05


@pytest.mark.parametrize(("label", "reflection"), [(1, -1), pytest.param(2, 1, marks=SLOW)])
def test_a_line_of_water_that_ends_in_air_or_rock(command, label, reflection):
    np.save("labels.npy", label * (np.arange(200) >= 150))
    Path("table.csv").write_text(TABLE)
    code, text = command(
        "solve labels.npy --materials table.csv --spacing 1e-3 --frequency 5e4 --source 0.02"
    )
    x, field = 1e-3 * np.arange(30, 150), np.load("field.npz")["field"][30:150]
    kappa, m = np.load("field.npz")["kappa"][0], (343 / 1500) ** 2 if label == 1 else 1
    exact = green(x - 0.02, kappa, 1, m) + reflection * green(0.299 - 0.02 - x, kappa, 1, m)
    assert code == 0 and "metal" not in text and relative(field, exact) < 0.01


@pytest.mark.parametrize(
    "table",
    [
        "label,speed,density\n1,hard\n0,1500,1000\n2,Soft,,\n",
        "label;name;speed;density\n1;wall;HARD;\n2;gas;soft;-\n0;soft tissue;1500;1000\n",
        "label\tkind\tspeed\n0\tsoft\t1500\n1\thard\t\n2\tsoft\t-\n",
        "label speed\n1 hard\n2 soft\n0 1500\n",
    ],
)
def test_obstacles_in_a_table_as_users_write_it(tmp_path, table):
    (tmp_path / "table.csv").write_text(table)
    materials = read_materials(tmp_path / "table.csv", np.arange(3))
    assert materials.hard.tolist() == [0, 1, 0] and materials.soft.tolist() == [0, 0, 1]
    assert materials.speed[0] == 1500


def test_a_hard_label_in_3d_is_refused_by_name():
    flags = np.pad(np.ones((4, 4, 4), bool), 4)
    with pytest.raises(ValueError, match=r"Hard\(\).*need a 1D or a 2D grid"):
        oft.plan_solve(np.ones(flags.shape), "m", 0.1, kappa=5, sources=[0, 0, 0], hard=flags, voxels=True)


@SLOW
@pytest.mark.parametrize("source", [dict(sources=[100.0]), dict(plane_waves=[1.0])], ids=["point", "plane"])
def test_a_long_line_takes_a_layer_whose_cost_is_in_proportion(source):
    speed = 1500 + 500 * (np.arange(600) > 300) + 100 * np.sin(np.arange(600) / 20)
    plans = [oft.plan_solve(speed, "speed", 10, frequency=15, boundary=x, **source) for x in ("auto", "pml")]
    assert "Boundary: Absorbing" in str(plans[0])
    assert relative(*[oft.solve(plan.problem, plan.sources).dense() for plan in plans]) < 2e-3


def test_the_tail_of_an_object_is_no_layer():
    x, y = np.ix_(*oft.Grid.centered((20, 20), 0.12).axes)
    m = 1 + 0.4 * np.exp(-4 * ((x - 0.2) ** 2 + y**2))
    plan = oft.plan_solve(m, "m", 0.12, origin=-1.14, kappa=4, plane_waves=[1, 0], receivers=[[3, 0]])
    assert isinstance(plan.problem.boundary, oft.FreeSpace)
