"""Shapes and obstacles, against series and boundary elements."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from jax_oft.model.boundaries import Side
from tests.edge_references import boundary_elements, disc_series, lined_chamber
from tests.references import central, circle, green, mie_ball, relative, stack

KAPPA = 2 * np.pi
RING = circle(24)
WAVE = oft.PlaneWave([1.0, 0.0])
slow = pytest.mark.slow
# What fills the shape, the same for the references, and the shortest wavelength that has to be resolved.
MATERIALS = {
    "hard": (oft.Hard(), dict(z=np.inf), 1),
    "soft": (oft.Soft(), dict(z=0), 1),
    "lined": (oft.Impedance(1 + 0.5j), dict(z=1 + 0.5j), 1),
    "air": (oft.Medium(19.12, 0.0012), dict(m=19.12, density=0.0012), 19.12**-0.5),
    "steel": (oft.Medium(0.0646, 7.8), dict(m=0.0646, density=7.8), 1),
    "steel in air": (oft.Medium(0.0034, 6500.0), dict(m=0.0034, density=6500.0), 1),
    "silicon": (oft.Medium(12.0, 12.0), dict(m=12, density=12), 12**-0.5),
    "copper": (1 + 1e8j, dict(m=1 + 1e8j), 1),
}


def grid_around(radius, spacing):
    return oft.Grid.centered((int(2 * radius / spacing) + 8,) * 2, spacing)


def scattered(grid, medium, points, boundary=oft.FreeSpace(), kappa=KAPPA):
    return oft.solve(oft.Helmholtz(grid, medium, kappa, boundary), WAVE).at(points, scattered=True)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        pytest.param(name, points, marks=() if (name, points) == ("hard", 12) else slow)
        for name in MATERIALS
        for points in (12, 24)
    ],
)
def test_a_disc_and_its_slopes_follow_the_series_wherever_the_edge_lies(name, points):
    inside, reference, wavelength = MATERIALS[name]
    # Air rings at other radii, where a slight shift of its resonance changes the field.
    radius = {"silicon": 0.31, "air": 0.338}.get(name, 0.8)
    spacing = wavelength / points
    grid = grid_around(radius, spacing)
    around = np.r_[3 * RING, (radius + 1.5 * spacing) * RING]

    def field(p):
        return scattered(grid, oft.mix(oft.Disc(p[:2], p[2]), inside, 1.0), around)

    def series(p):
        return disc_series(around, KAPPA, p[2], center=p[:2], **reference)

    with_slope = jax.jit(lambda p, direction: jax.jvp(field, (p,), (direction,)))
    for shift in np.random.default_rng(0).uniform(-0.5, 0.5, (4, 3)):
        p = shift * spacing + [0, 0, radius]
        for direction in np.eye(3):
            value, slope = with_slope(p, direction)
            assert relative(value, series(p)) < (0.03 if points == 12 else 0.008)
            assert relative(slope[:24], central(series, p, direction)[:24]) < 0.1


TURN = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
SQUARE = 0.5 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) @ TURN
NOTCHED = np.array([[0.7, -0.1], [0.2, 0.1], [0.3, 0.65], [-0.6, 0.3], [-0.35, -0.55]])


@slow
@pytest.mark.parametrize("name", ["hard", "soft", "lined", "silicon"])
@pytest.mark.parametrize("vertices", [SQUARE, NOTCHED], ids=["square", "notched"])
def test_polygons_converge_to_boundary_elements(name, vertices):
    inside, reference, wavelength = MATERIALS[name]
    size = 0.5 if name == "silicon" else 1
    shape = oft.Box(0, size, 0.4) if vertices is SQUARE else oft.Polygon(size * vertices[::-1])
    exact = boundary_elements(3 * RING, KAPPA, size * vertices, **reference)
    errors = [
        relative(
            scattered(grid_around(0.75 * size, wavelength / n), oft.mix(shape, inside, 1), 3 * RING), exact
        )
        for n in (12, 24, 48)
    ]
    assert errors[0] < 0.09 and errors[1] < 0.035 and errors[2] < min(0.015, errors[0] / 3)


def test_the_boundary_elements_give_the_series():
    for _, reference, _ in (MATERIALS["lined"], MATERIALS["steel"]):
        exact = disc_series(3 * RING, KAPPA, 0.45, **reference)
        assert (
            relative(boundary_elements(3 * RING, KAPPA, 0.45 * circle(150), **reference, panels=1), exact)
            < 0.01
        )


@pytest.mark.parametrize("boundary", [oft.FreeSpace(), oft.PML(), pytest.param(oft.Absorbing(), marks=slow)])
def test_every_open_boundary_gives_the_field_around_an_obstacle_and_none_in_it(boundary):
    grid = oft.Grid.centered((33, 33), 1 / 16)
    solution = oft.solve(oft.Helmholtz(grid, oft.mix(oft.Disc(0, 0.6), oft.Hard(), 1), KAPPA, boundary), WAVE)
    samples = np.stack(np.meshgrid(*grid.axes, indexing="ij"), -1)
    is_outside = np.linalg.norm(samples, axis=-1) > 0.6
    outside = samples[is_outside]
    exact = disc_series(outside, KAPPA, 0.6, z=np.inf) + np.exp(1j * KAPPA * outside[:, 0])
    field = np.asarray(solution.dense())
    assert relative(field[is_outside], exact) < 0.015
    assert not field[~is_outside].any() and solution.at([0.1, 0.2]) == 0
    if isinstance(boundary, oft.FreeSpace):
        pattern = disc_series(1e6 * RING, KAPPA, 0.6, z=np.inf) * 1e3 * np.exp(-1j * KAPPA * 1e6)
        assert relative(solution.far_field(RING), pattern) < 0.015


@slow
@pytest.mark.parametrize("boundary", [oft.FreeSpace(), oft.PML()])
def test_sources_and_receivers_may_be_swapped_but_for_their_densities(boundary):
    points = np.array([[0.1, 0.2], [0.51, 0.0], [0.49, 0.03], [-0.8, 0.7], [0.3, -0.9]])
    densities = np.where(np.linalg.norm(points, axis=1) < 0.5, 7.8, 1)
    medium = oft.mix(oft.Disc(0, 0.5), MATERIALS["steel"][0], 1.0)
    problem = oft.Helmholtz(grid_around(1, 1 / 16), medium, KAPPA, boundary)
    fields = np.asarray(oft.solve(problem, oft.PointSource(points)).at(points)) * densities[:, None]
    above = np.triu_indices(5, 1)
    assert relative(fields[above], fields.T[above]) < 0.01


@slow
def test_several_frequencies_with_their_own_impedances_in_single_precision():
    kappas, impedances = np.float32([3.0, 4.5, 6.0]), np.complex64([0.5, 1 + 1j, 3 - 1j])
    with jax.enable_x64(False):
        medium = oft.mix(oft.Disc(0, 0.6), oft.Impedance(impedances), 1.0)
        fields = scattered(grid_around(0.6, 1 / 16), medium, 2 * RING, kappa=kappas)
    assert fields.dtype == np.complex64
    for field, kappa, z in zip(fields, kappas.tolist(), impedances.tolist(), strict=True):
        assert relative(field, disc_series(2 * RING, kappa, 0.6, z=z)) < 0.015


@slow
def test_the_slopes_in_the_impedance_the_medium_and_kappa_and_a_batch_of_shapes():
    def field(p):
        medium = oft.mix(oft.Disc(0, 0.6), oft.Impedance(p[0] + 1j * p[1]), p[2])
        return scattered(grid_around(0.6, 1 / 20), medium, 2 * RING, kappa=p[3])

    def series(p):
        return disc_series(2 * RING, p[3] * p[2] ** 0.5, 0.6, z=p[0] + 1j * p[1])

    p = np.array([1.5, -0.4, 1.2, 5.0])
    gradient = jax.jit(jax.grad(lambda p: jnp.sum(abs(field(p)) ** 2)))(p)
    exact = [central(lambda p: np.sum(abs(series(p)) ** 2), p, direction) for direction in np.eye(4)]
    assert np.allclose(gradient, exact, rtol=0.03)
    radii = np.array([0.4, 0.55])
    fields = jax.vmap(
        lambda r: scattered(grid_around(0.6, 1 / 20), oft.mix(oft.Disc(0, r), oft.Soft(), 1), RING)
    )
    assert relative(fields(radii), [disc_series(RING, KAPPA, r, z=0) for r in radii]) < 0.01


@slow
@pytest.mark.parametrize("name", ["soft", "steel"])
def test_a_damped_wave_meets_an_obstacle(name):
    inside, reference, _ = MATERIALS[name]
    field = scattered(grid_around(0.6, 1 / 16), oft.mix(oft.Disc(0, 0.6), inside, 1), RING, kappa=6 + 0.5j)
    assert relative(field, disc_series(RING, 6 + 0.5j, 0.6, **reference)) < 0.015


@slow
def test_a_coarse_grid_is_refined_for_the_elements_and_the_estimate_tells_their_error():
    medium = oft.mix(oft.Disc(0, 0.8), oft.Hard(), 1.0)
    problem = oft.Helmholtz(oft.Grid.centered((12, 12), 0.25), medium, KAPPA, oft.FreeSpace())
    solution = oft.solve(problem, WAVE)
    error = relative(solution.at(3 * RING, scattered=True), disc_series(3 * RING, KAPPA, 0.8, z=np.inf))
    assert solution.dense().shape == (12, 12) and error < 0.03
    assert 0.5 < oft.estimate_error(problem, WAVE, 3 * RING, scattered=True) / error < 1.5
    layered = oft.Helmholtz(problem.grid, medium, KAPPA, oft.PML())
    assert 1e-3 < oft.estimate_error(layered, oft.PointSource([1.1, 0.3])) < 0.05


@pytest.mark.parametrize(("z", "side"), [(1.0, True), (2 - 1j, True), (2 - 1j, False)])
def test_an_impedance_in_1d_reflects_as_it_should(z, side):
    grid, wall = oft.Grid(40, 0.05), 1.975 if side else 1.613
    medium = 1.0 if side else oft.mix(oft.Box(wall + 5, 10), oft.Impedance(z), 1.0)
    problem = oft.Helmholtz(grid, medium, KAPPA, [(oft.PML(), oft.Impedance(z) if side else oft.PML())])
    x = np.linspace(0.6, 1.5, 7)
    exact = green(x - 0.3, KAPPA, 1) + (z - 1) / (z + 1) * green(2 * wall - x - 0.3, KAPPA, 1)
    assert relative(oft.solve(problem, oft.PointSource([0.3])).at(x[:, None]), exact) < 0.01


@slow
@pytest.mark.parametrize("as_side", [True, False])
def test_a_lined_muffler_follows_mode_matching(as_side):
    duct, chamber, length, z, h = 0.05, 0.15, 0.3, 2 + 1j, 0.0025
    kappas = 2 * np.pi * np.array([200, 600, 1000, 1500, 2200]) / 343
    grid = oft.Grid((240, 60 if as_side else 66), h, origin=(-0.1487, h / 2))
    medium = 1.0 if as_side else oft.mix(oft.Box((0, chamber + 1), (9, 2)), oft.Impedance(z), 1.0)
    for center in (-1, length + 1):
        medium = oft.mix(oft.Box((center, duct + 1), 2), oft.Hard(), medium)
    sides = [oft.PML(), (oft.Neumann(), oft.Impedance(z) if as_side else oft.Neumann())]
    solution = oft.solve(oft.Helmholtz(grid, medium, kappas, sides), oft.Port((-0.1, duct / 2), (1, 0), duct))
    passed = solution.at(oft.Port((0.4, duct / 2), (1, 0), duct))
    errors = 20 * np.log10(
        abs(passed / np.array([lined_chamber(k, duct, chamber, length, z) for k in kappas]))
    )
    assert abs(errors).max() < 0.1


class Plate(oft.Shape):
    top: float
    thickness: float

    def distance(self, points):
        height = self.top + 0 * points[..., 0]
        return abs(points[..., -1] - height - self.thickness / 2) - self.thickness / 2


@slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_plate_is_as_accurate_from_a_height_map_as_from_a_box(ndim):
    grid = oft.Grid((4,) * (ndim - 1) + (48,), 1 / 6)
    sides = [oft.Periodic()] * (ndim - 1) + [oft.PML()]
    errors = []
    for top in (3.0, 3.06, 3.11):
        box = oft.Box((0,) * (ndim - 1) + (top + 0.65,), (99,) * (ndim - 1) + (1.3,))
        for shape in (box, Plate(top, 1.3)):
            problem = oft.Helmholtz(grid, oft.mix(shape, oft.Medium(0.287, 1.9), 1.0), KAPPA, sides)
            passed = oft.solve(problem, oft.PlaneWave(np.eye(ndim)[-1])).diffraction([0] * (ndim - 1))[1]
            errors.append(abs(passed.sum() / stack(1.3, [1, 0.287, 1], KAPPA, 0, [1, 1.9, 1])[2] - 1))
    assert max(errors[1::2]) < min(1.2 * max(errors[::2]) + 1e-3, 0.05)


@slow
@pytest.mark.parametrize(
    ("name", "radius", "points"),
    [("air", 0.15, 12), ("air", 0.55, 12), ("soft", 0.8, 8), ("copper", 0.3, 12), ("steel", 0.3, 16)],
)
def test_a_ball_follows_its_series(name, radius, points):
    around = 3 * np.c_[RING, np.zeros(24)]
    inside, reference, _ = MATERIALS[name]
    grid = oft.Grid.centered((int(2 * radius * points) + 8,) * 3, 1 / points)
    problem = oft.Helmholtz(
        grid, oft.mix(oft.Ball((0, 0.013, 0), radius), inside, 1.0), KAPPA, oft.FreeSpace()
    )
    field = oft.solve(problem, oft.PlaneWave([1.0, 0, 0])).at(
        around + np.array([0, 0.013, 0]), scattered=True
    )
    is_soft = "density" not in reference
    exact = mie_ball(around, KAPPA, radius, *((1.0, 1e-9) if is_soft else reference.values()))
    assert relative(field, exact) < 0.05


@slow
def test_a_soft_ball_has_a_slope_in_its_radius():
    around, grid = 3 * np.c_[RING, np.zeros(24)], oft.Grid.centered((18,) * 3, 1 / 12)

    def field(radius):
        problem = oft.Helmholtz(grid, oft.mix(oft.Ball(0, radius), oft.Soft(), 1.0), KAPPA, oft.FreeSpace())
        return oft.solve(problem, oft.PlaneWave([1.0, 0, 0])).at(around, scattered=True)

    with_slope = jax.jit(lambda radius: jax.jvp(field, (radius,), (1.0,)))
    for radius in (0.4, 0.42, 0.45):
        exact = central(lambda r: mie_ball(around, KAPPA, r, 1.0, 1e-9), radius, 1)
        assert relative(with_slope(radius)[1], exact) < 0.05


def test_what_cannot_be_solved_is_refused_by_name():
    cube, square = oft.Grid.centered((12,) * 3, 0.1), oft.Grid.centered((20, 20), 0.1)
    rod = oft.mix(oft.Disc(0, 0.4), oft.Hard(), 1.0)
    for obstacle in (oft.Hard(), oft.Impedance(2)):
        with pytest.raises(ValueError, match=r"Hard\(\) and Impedance\(z\) need a 1D or a 2D grid"):
            oft.Helmholtz(cube, oft.mix(oft.Ball(0, 0.3), obstacle, 1.0), KAPPA, oft.FreeSpace())
    with pytest.raises(ValueError, match="In 3D"):
        oft.Helmholtz(
            cube, oft.mix(oft.Ball(0, 0.3), MATERIALS["steel in air"][0], 1.0), KAPPA, oft.FreeSpace()
        )
    with pytest.raises(ValueError, match="Thin walls"):
        oft.Helmholtz(cube, oft.mix(oft.Box(0, (9, 9, 0.05)), oft.Soft(), 1.0), 8.0, oft.PML())
    with pytest.raises(ValueError, match="both axes"):
        oft.Helmholtz(square, rod, KAPPA, oft.Periodic())
    for center, inside in (((5, 0), oft.Hard()), ((0.8, 0), 2.0)):
        with pytest.raises(ValueError, match="reaches beyond the grid"):
            oft.Helmholtz(square, oft.mix(oft.Disc(center, 0.4), inside, 1.0), KAPPA, oft.FreeSpace())
    with pytest.raises(ValueError, match="thinner than a cell"):
        oft.Helmholtz(square, oft.mix(oft.Box(0, (1e-4, 1)), oft.Hard(), 1.0), KAPPA)
    with pytest.raises(ValueError, match="only obstacles"):
        oft.Helmholtz(square, oft.mix(oft.Disc(0, 0.4), oft.Hard(), oft.Soft()), KAPPA)
    with pytest.raises(ValueError, match="neither Quadrature nor compression"):
        oft.solve(oft.Helmholtz(square, rod, KAPPA), np.ones((20, 20)), oft.Quadrature())
    with pytest.raises(TypeError, match="Give the Medium itself"):
        oft.Helmholtz(square, rod.m, KAPPA)
    with pytest.raises(ValueError, match="Re z"):
        oft.Impedance(-1)


def rectangle(left, right, height):
    return np.array([[right, -height], [right, height], [left, height], [left, -height]])


ARC = np.linspace(-1, 1, 100)[:-1] * np.arccos(-0.6)
LOBE = np.c_[0.3 + 0.5 * np.cos(ARC), 0.5 * np.sin(ARC)]


@slow
@pytest.mark.parametrize(
    ("shapes", "outline"),
    [
        ([oft.Box((-0.213, 0), (0.5, 0.8)), oft.Box((0.287, 0), (0.5, 0.8))], rectangle(-0.463, 0.537, 0.4)),
        ([oft.Disc((0.3, 0), 0.5), oft.Disc((-0.3, 0), 0.5)], np.r_[LOBE, -LOBE]),
        ([oft.Box(0, (0.02, 1.2), 0.4)], rectangle(-0.01, 0.01, 0.6) @ TURN),
        ([oft.Ellipse(0, (0.9, 0.25), 0.4)], circle(200) * [0.9, 0.25] @ TURN),
    ],
    ids=["touching", "overlapping", "sheet", "ellipse"],
)
def test_shapes_that_touch_or_overlap_and_a_sheet_thinner_than_a_cell(shapes, outline):
    medium = 1.0
    for shape in shapes:
        medium = oft.mix(shape, oft.Hard(), medium)
    exact = boundary_elements(3 * RING, KAPPA, outline, z=np.inf)
    assert relative(scattered(grid_around(1, 1 / 16), medium, 3 * RING), exact) < 0.025


@slow
@pytest.mark.parametrize("center", [0.6, 0.02])
def test_a_row_of_hard_rods_loses_no_power_wherever_the_period_begins(center):
    grid, rods = (
        oft.Grid((24, 48), 1 / 20, origin=(0, -1.2)),
        oft.mix(oft.Disc((center, 0), 0.3), oft.Hard(), 1),
    )
    problem = oft.Helmholtz(grid, rods, KAPPA, [oft.Periodic(), oft.PML()])
    reflected, passed = oft.solve(problem, oft.PlaneWave([0.3, 0.91**0.5])).diffraction([-1, 0, 1])
    assert abs(reflected.sum() + passed.sum() - 1) < 1e-3 and reflected.sum() > 0.1


@slow
def test_what_only_the_solve_can_see_is_a_status():
    grid = oft.Grid.centered((20, 20), 0.08)

    @eqx.filter_jit
    def status(size, position):
        problem = oft.Helmholtz(grid, oft.mix(oft.Box(0, size, 0.3), oft.Hard(), 1.0), KAPPA, oft.FreeSpace())
        return oft.solve(problem, oft.PointSource(position), throw=False).status

    for size, position, expected in (
        ([0.8, 0.5], [0.6, 0.6], oft.Status.success),
        ([0.8, 0.5], [0.1, 0.0], oft.Status.in_obstacle),
        ([0.8, 0.02], [0.6, 0.6], oft.Status.thin_feature),
        ([8.0, 0.5], [0.0, 0.6], oft.Status.shape_cut_off),
    ):
        assert status(jnp.array(size), jnp.array(position)) == expected


@pytest.mark.parametrize("shape", [(20, 20), (12, 12, 12)])
def test_a_traced_soft_edged_shape_that_free_space_cuts_off_has_a_status(shape):
    grid = oft.Grid.centered(shape, 0.1)

    @jax.jit
    def status(x):
        disc = oft.Disc(jnp.zeros(grid.ndim).at[0].set(x), 0.3)
        problem = oft.Helmholtz(grid, oft.mix(disc, 1.5, 1.0), KAPPA, oft.FreeSpace())
        return oft.solve(problem, oft.PlaneWave(np.eye(grid.ndim)[1]), throw=False).status

    edge = 0.05 * shape[0]
    assert status(edge - 0.35) == oft.Status.success
    assert status(edge) == status(-edge - 1) == oft.Status.shape_cut_off


def test_a_new_kind_of_wall_lies_where_it_says():
    class HalfCellSoft(Side):
        gap = 0.5

    grid = oft.Grid((100,), 0.01, origin=0.005)
    mode = np.sin(2 * np.pi * np.asarray(grid.axes[0]))
    field = oft.solve(oft.Helmholtz(grid, 2 + 0.1j, 3.0, HalfCellSoft()), mode).dense()
    assert relative(field, mode / (2 + 0.1j - (2 * np.pi / 3) ** 2)) < 1e-3
