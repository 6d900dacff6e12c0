"""Metal, gas and silicon as users state them: as shapes, and as bare arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
from scipy import special

import jax_oft as oft
from tests.edge_references import boundary_elements, disc_series, over_a_seabed
from tests.references import central, circle, coupled_waves, green, relative, stack

KAPPA = 2 * np.pi
RING = circle(24)
WAVE = oft.PlaneWave([1.0, 0.0])
COPPER = 1 + 1e8j
slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("metal", [COPPER, 30j * (20 / KAPPA) ** 2], ids=["copper", "opaque"])
def test_the_samples_of_a_metal_rod_give_its_slope_or_under_jit_an_error(metal):
    grid = oft.Grid.centered((32, 32), 1 / 20)

    def power(radius):
        m = 1 + (metal - 1) * oft.disc(grid, 0, radius, edge="area")
        field = oft.solve(oft.Helmholtz(grid, m, KAPPA, oft.FreeSpace()), WAVE).at(3 * RING, scattered=True)
        return jnp.sum(abs(field) ** 2)

    def exact(radius):
        return np.sum(abs(disc_series(3 * RING, KAPPA, radius, m=metal)) ** 2)

    for radius in (0.5, 0.513, 0.53):
        value, slope = jax.value_and_grad(power)(radius)
        assert abs(value / exact(radius) - 1) < 0.03 and abs(slope / central(exact, radius, 1) - 1) < 0.1
    with pytest.raises(RuntimeError, match=r"mix\(shape, inside, outside\).*cell of one material"):
        jax.jit(power)(0.5)


@slow
@pytest.mark.parametrize("width", [21.1, 22.0, 22.86])
@pytest.mark.parametrize("as_shape", [True, False])
def test_a_guide_with_copper_walls_has_its_true_width(width, as_shape):
    grid, kappa = oft.Grid.centered((120, 31), 1.0), 2 * np.pi * 8.2 / 299.79
    if as_shape:
        medium = oft.mix(oft.Box(0, (999, width)), 1.0, COPPER)
    else:
        medium = COPPER + (1 - COPPER) * oft.box(grid, (0, 0), (999, width), edge="area")
    solution = oft.solve(oft.Helmholtz(grid, medium, kappa, oft.PML()), oft.Port((-50, 0), (1, 0), 26))
    exact = np.exp(100j * np.sqrt(kappa**2 - (np.pi / width) ** 2))
    assert abs(solution.at(oft.Port((50, 0), (1, 0), 26)) - exact) < 0.03


@slow
def test_a_silicon_disc_rings_with_its_true_q():
    spacing = 2 * np.pi / 2.822 / 12**0.5 / 13
    grid, medium = oft.Grid.centered((48, 48), spacing), oft.mix(oft.Disc(0, 1.0), oft.Medium(12, 12), 1.0)
    kappas = np.linspace(2.79, 2.85, 14)
    solution = oft.solve(oft.Helmholtz(grid, medium, kappas, oft.FreeSpace()), oft.PointSource([0.8, 0.0]))
    poles = scipy.interpolate.AAA(kappas, np.asarray(solution.at([-0.8, 0.0])), rtol=1e-9).poles()
    pole = poles[np.argmin(abs(poles - 2.822))]
    assert abs(pole.real - 2.82198) < 0.003 and abs(pole.real / (-2 * pole.imag) / 13643 - 1) < 0.1


@pytest.mark.parametrize("boundary", [oft.FreeSpace(), pytest.param(oft.PML(), marks=slow)])
def test_a_can_with_a_wall_of_one_cell_is_tight(boundary):
    m = np.ones((32, 32), complex)
    m[8:24, 8:24], m[9:23, 9:23] = COPPER, 1
    field = oft.solve(oft.Helmholtz(oft.Grid((32, 32), 0.1), m, KAPPA, boundary), WAVE).dense()
    assert abs(field[9:23, 9:23]).max() < 1e-3 and abs(field[:8]).max() > 1.5


@pytest.mark.parametrize(
    "spelling", ["samples", pytest.param("shape", marks=slow), pytest.param("cells", marks=slow)]
)
def test_a_source_just_above_a_seabed_lies_in_the_water(spelling):
    grid, kappa, depth = (
        oft.Grid((96, 48), 12.5),
        2 * np.pi * 10 / 1500,
        306.25 if spelling == "cells" else 303,
    )
    bottom, water = oft.Medium((1500 / 2200) ** 2, 2.2), oft.Medium(1.0, 1.0)
    if spelling == "shape":
        medium = oft.mix(oft.Box((0, depth + 5e3), 1e4), bottom, water)
    elif spelling == "samples":
        medium = oft.mix(oft.box(grid, (0, depth + 5e3), 1e4), bottom, water)
    else:
        is_below = np.broadcast_to(grid.axes[1] > depth, grid.shape)
        medium = oft.Medium(np.where(is_below, bottom.m, 1), np.where(is_below, 2.2, 1))
    heights, offsets = np.array([1, 3, 12, 30, 70.0]), np.linspace(200, 900, 15)
    sources = oft.PointSource(np.c_[np.full(5, 150.0), depth - heights])
    solution = oft.solve(oft.Helmholtz(grid, medium, kappa, oft.PML()), sources)
    for field, height in zip(
        solution.at(np.c_[150 + offsets, np.full(15, depth - 100)]), heights, strict=True
    ):
        exact = kappa**2 * over_a_seabed(offsets, height, 100, kappa, 2200 / 1500, 2.2)
        assert relative(field, exact) < 0.03


@slow
@pytest.mark.parametrize(
    ("m", "density", "size"), [(12.0, 12.0, 0.4), (19.12, 0.0012, 0.5), (COPPER, 1.0, 1.2)]
)
def test_a_bare_array_is_cells_of_one_material_each(m, density, size):
    spacing = size / 16
    cells = np.zeros((24, 24), bool)
    cells[4:20, 4:12] = cells[4:12, 4:20] = True
    vertices = size / 2 * np.array([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]])
    values = np.where(cells, m, 1), KAPPA, oft.FreeSpace(), "spectral", np.where(cells, density, 1)
    field = oft.solve(oft.Helmholtz(oft.Grid.centered((24, 24), spacing), *values), WAVE).at(3 * RING, True)
    material = dict(z=0) if m == COPPER else dict(m=m, density=density)
    assert relative(field, boundary_elements(3 * RING, KAPPA, vertices, **material)) < 0.03


@slow
def test_a_grating_in_te_and_its_slopes_follow_coupled_waves():
    grid = oft.Grid((64, 112), 1 / 64, origin=(0, -0.625))

    def shares(p):
        depth, width = p
        medium = oft.mix(oft.Box((0.5, 5), jnp.array([width, 10])), oft.Medium(4.0, 4.0), 1.0)
        medium = oft.mix(oft.Box(jnp.array([0.5, 5 + depth]), (9, 10)), oft.Medium(2.25, 2.25), medium)
        problem = oft.Helmholtz(grid, medium, 2 * np.pi / 0.8, [oft.Periodic(), oft.PML()])
        return jnp.stack(oft.solve(problem, oft.PlaneWave([0.4, 0.84**0.5])).diffraction([-2, -1, 0, 1]))

    def exact(p):
        return coupled_waves(*p, 0.4, te=True)[:, 58:62]

    with_slope = jax.jit(lambda p, direction: jax.jvp(shares, (p,), (direction,)))
    for p in np.array([[0.5, 0.5], [0.504, 0.493], [0.41, 0.37], [0.62, 0.58]]):
        for direction in np.eye(2):
            value, slope = with_slope(p, direction)
            assert abs(value - exact(p)).max() < 0.01 and relative(slope, central(exact, p, direction)) < 0.03


@pytest.mark.parametrize("te", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(("m", "margin"), [(12 + 2j, 0.3), (12 + 2j, 0.9), (-4 + 3j, 0.9)])
def test_the_share_that_enters_an_absorbing_half_space_is_fresnels(m, margin, te):
    if te and m.real < 0:
        m = 2 + 6j
    grid = oft.Grid((4, 80), 1 / 50)
    medium = oft.mix(oft.Box((0, 1.587 - margin + 50), 100), oft.Medium(m, m if te else 1), 1.0)
    problem = oft.Helmholtz(grid, medium, KAPPA, [oft.Periodic(), oft.PML()])
    reflected, passed = oft.solve(problem, oft.PlaneWave([0.6, 0.8])).diffraction(0)
    r, _, exact = stack([], [1, m], KAPPA, 0.6 * KAPPA, [1, m] if te else None)
    assert abs(reflected / abs(r) ** 2 - 1) < 0.02 and abs(passed / exact - 1) < 0.02


@pytest.mark.parametrize("as_shape", [True, False])
def test_a_substrate_that_ends_on_the_last_sample_goes_on(as_shape):
    grid = oft.Grid(81, 0.025)
    medium = oft.mix(oft.Box(1.5, 1.0), 12.0, 1.0) if as_shape else 1 + 11 * oft.box(grid, 1.5, 1.0)
    reflected, _ = oft.solve(oft.Helmholtz(grid, medium, KAPPA, oft.PML()), oft.PlaneWave([1.0])).diffraction(
        0
    )
    assert abs(reflected / ((12**0.5 - 1) / (12**0.5 + 1)) ** 2 - 1) < 0.02


@pytest.mark.parametrize(
    "wall", ["side", pytest.param("shape", marks=slow), pytest.param("none", marks=slow)]
)
def test_a_piston_gives_rayleighs_integral_with_or_without_its_baffle(wall):
    grid = oft.Grid((40, 48), 0.1, origin=(0.05 if wall == "side" else -0.53, -2.35))
    medium = oft.mix(oft.Box((-50, 0), 100), oft.Hard(), 1.0) if wall == "shape" else 1.0
    sides = [(oft.Neumann() if wall == "side" else oft.PML(), oft.PML()), oft.PML()]
    solution = oft.solve(oft.Helmholtz(grid, medium, KAPPA, sides), oft.Piston((0, 0), (1, 0), 2.0))
    x, y = np.linspace(1, 3, 9), np.linspace(-1, 1, 2001)
    exact = KAPPA / 2 * np.trapezoid(special.hankel1(0, KAPPA * np.hypot(x[:, None], y - 0.3)), y)
    assert relative(solution.at(np.c_[x, 0.3 + 0 * x]), exact) < 0.02


@pytest.mark.parametrize(
    "laplacian", ["spectral", pytest.param("fd2", marks=slow), pytest.param("elements", marks=slow)]
)
def test_a_port_in_a_rigid_duct_carries_the_plane_mode(laplacian):
    problem = oft.Helmholtz(oft.Grid((60, 10), 0.02), 1.0, KAPPA, [oft.PML(), oft.Neumann()], laplacian)
    solution = oft.solve(problem, oft.Port((0.2, 0.09), (1, 0), 0.2))
    assert abs(solution.at(oft.Port((0.95, 0.09), (1, 0), 0.2)) - np.exp(0.75j * KAPPA)) < 0.01


@pytest.mark.parametrize(("apart", "is_clear"), [(1.6, False), (0.6, True)])
def test_the_first_mode_of_two_equal_guides_is_even_or_an_error(apart, is_clear):
    grid = oft.Grid.centered((30, 101), 0.04)
    m = 2.25 + 9.75 * sum(oft.box(grid, (0, y), (99, 0.4)) for y in (-apart / 2, apart / 2))
    problem, port = oft.Helmholtz(grid, m, KAPPA / 1.55, oft.PML()), oft.Port((-0.3, 0), (1, 0), 3.9)
    if is_clear:
        across = oft.solve(problem, port).dense()[20]
        assert relative(across, across[::-1]) < 1e-3
    else:
        with pytest.raises(ValueError, match="even or their odd"):
            oft.solve(problem, port)


@slow
def test_samples_as_a_source_stored_factors_and_a_warm_start_serve_the_elements_too():
    grid = oft.Grid.centered((40, 40), 0.06)
    x, y = np.meshgrid(*grid.axes, indexing="ij")
    g = np.exp(-((x - 0.5) ** 2 + y**2) / 0.02) / (0.02 * np.pi)
    problem = oft.Helmholtz(grid, oft.mix(oft.Box((-50.31, 0), 100), oft.Soft(), 1.0), KAPPA, oft.PML())
    points = np.c_[np.linspace(-0.2, 1, 9), np.full(9, 0.9)]
    direct, image = (green(np.hypot(points[:, 0] - own, 0.9), KAPPA, 2) for own in (0.5, -1.12))
    first = oft.factor(problem).solve(g)
    for solution in (first, oft.solve(problem, g, initial=first), oft.solve(problem, g, oft.Direct())):
        assert relative(solution.at(points), (direct - image) * np.exp(-0.005 * KAPPA**2)) < 0.01
