"""Set-ups that once gave a wrong field in silence. Each is right, or is told of with a remedy that works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from jax_oft.model.grid import edge_means
from tests.problems import TAU, rough
from tests.references import green, mie_disc, relative, sparse_lu

SLOW = pytest.mark.slow
ANGLES = np.linspace(0, TAU, 48, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
GRID = oft.Grid.centered((48, 48), 1 / 24)


@pytest.mark.parametrize(
    ("laplacian", "shape", "hertz"),
    [
        ("compact", (640, 64), 6),
        ("compact", (30, 900), 4),
        pytest.param("spectral", (640, 64), 6, marks=SLOW),
    ],
)
def test_grazing_waves(laplacian, shape, hertz):
    kappa, offsets, turn = TAU * hertz / 1500, np.array([4e3, 8e3, 12e3]), 1 if shape[0] > shape[1] else -1
    problem = oft.Helmholtz(oft.Grid(shape, 20.0), 1.0, kappa, oft.PML(), laplacian)
    values = oft.solve(problem, oft.PointSource([400.0, 40.0][::turn])).at(
        np.c_[400 + offsets, [40.0] * 3][:, ::turn]
    )
    assert np.abs(values / green(offsets, kappa, 2) - 1).max() < 2e-3
    with pytest.warns(oft.AccuracyWarning, match="edge on"):
        oft.Helmholtz(oft.Grid(shape, 20.0), 1.0, kappa, oft.Absorbing(90 if hertz == 4 else 64))


def periodic_error(width, layer):
    grid = oft.Grid((60, 12), (0.1, width / 12))
    points = np.c_[np.linspace(3, 5.5, 8), np.full(8, 0.3)]
    values = oft.solve(
        oft.Helmholtz(grid, 1.0, TAU, [layer, oft.Periodic()]), oft.PointSource([1.0, 0.0])
    ).at(points)
    orders = TAU / width * np.arange(-4, 5)[:, None]
    normal = np.sqrt(TAU**2 - orders**2 + 0j)
    waves = np.exp(1j * (normal * (points[:, 0] - 1) + orders * points[:, 1])) / normal
    return relative(values, -0.5j * TAU**2 / width * waves.sum(0))


def test_an_order_next_to_its_cut_off():
    assert (
        max(
            periodic_error(1.02, oft.PML()),
            periodic_error(0.98, oft.PML()),
            periodic_error(1.4, oft.Absorbing()),
        )
        < 0.01
    )
    for width, layer in ((1.02, oft.Absorbing(64)), (1.001, oft.PML(16))):
        with pytest.warns(oft.AccuracyWarning, match="cut-off"):
            oft.Helmholtz(oft.Grid((60, 12), (0.1, width / 12)), 1.0, TAU, [layer, oft.Periodic()])
        assert periodic_error(width, type(layer)()) < 0.01


@SLOW
@pytest.mark.parametrize(
    ("metal", "layer"), [(1 + 1e4j, oft.PML()), (-3e3 + 50j, oft.Absorbing(220))], ids=str
)
def test_a_metal_on_the_face_of_a_layer(metal, layer):
    m, g, pad = np.ones((80, 50), complex), np.zeros((80, 50)), 240
    m[:, :12], g[40, 25] = metal, 1
    wide = np.pad(m, pad, "edge")
    depths = [np.maximum(np.abs(np.arange(n) - (n - 1) / 2) - (n / 2 - pad), 0) / pad for n in wide.shape]
    exact = sparse_lu(wide + 1j * np.add.outer(*[d**3 for d in depths]), TAU, (1 / 40,) * 2, np.pad(g, pad))
    solution = oft.solve(oft.Helmholtz(oft.Grid(m.shape, 1 / 40), m, TAU, layer, "fd2"), g)
    assert relative(solution.dense(), exact[pad:-pad, pad:-pad]) < 0.01


def test_uniform_edges_that_differ_from_the_background_are_told():
    disc = oft.disc(GRID, 0, 0.5)
    speed = 1500 - 50 * oft.disc(GRID, 0.4, 0.2, edge="area") + 1300 * oft.disc(GRID, -0.3, 0.3, edge="area")
    for m, kappa in ((1.777 + 0.751 * disc, TAU), (1.02 + 3 * disc, TAU), oft.from_speed(speed, 1500.0)):
        with pytest.raises(ValueError, match=r"FreeSpace\(background\).*FreeSpace\(1.0\)"):
            oft.Helmholtz(GRID, m, kappa, oft.FreeSpace())
        oft.Helmholtz(GRID, m, kappa, oft.FreeSpace(round(float(m[0, 0]), 3)))


@pytest.mark.parametrize(
    ("m", "host", "kappa"), [(1 + 1000j, 1 + 0j, TAU), (-300 + 3j, 1 + 0j, TAU), (2 + 0.2j, 1 + 1j, 2 * TAU)]
)
def test_ringing_that_scatters_is_told_and_cured(m, host, kappa):
    def problem(medium):
        return oft.Helmholtz(GRID, medium, kappa, oft.FreeSpace(host))

    with pytest.raises(ValueError, match=r"rings.*mix\(Disc"):
        problem(host + (m - host) * oft.disc(GRID, 0, 0.5))
    solution = oft.solve(problem(oft.mix(oft.Disc(0, 0.5), m, host)), oft.PlaneWave([1.0, 0.0]))
    assert relative(solution.at(2 * CIRCLE, True), mie_disc(2 * CIRCLE, kappa, 0.5, m, host=host)) < 0.03


def test_a_lossy_medium_must_be_sampled_unless_it_is_an_opaque_region():
    sea, kappa = 80 + 72000j, 24 * TAU / 0.5 / 72000**0.5
    for m, step in ((sea, kappa), (60 + 60j, 7.0)):
        with pytest.warns(oft.AccuracyWarning, match="coarse"):
            oft.Helmholtz(GRID, m, step, oft.PML())
    problem = oft.Helmholtz(
        GRID, np.where(np.arange(48) < 20, sea, np.ones((48, 1))), kappa, oft.PML(), "compact"
    )
    oft.solve(problem, oft.PointSource([0.0, 0.5]))
    with pytest.raises(ValueError, match="source lies where there is no field"):
        oft.solve(problem, oft.PointSource([0.0, -0.6]))
    piston = oft.Piston([0.0, -0.6], [0.0, 1.0], 0.1)
    assert oft.solve(problem, piston, throw=False).status == oft.Status.in_obstacle


ROWS = np.arange(48) * np.ones((48, 1))
FORMER_WARNINGS = {
    "thin layer": (1.0, 1.0, oft.Absorbing(), None, "reflecting_layer"),
    "other background": (1.7 + 0 * ROWS, TAU, oft.FreeSpace(), None, "other_background"),
    "layer cut off": (1 + 0.3 * (ROWS > 30), TAU, oft.FreeSpace(), None, "cut_off"),
    "unequal sides": (1 + 0.3 * (ROWS.T > 30), TAU, oft.PML(), None, "unequal_sides"),
    "sheet of metal": (1 + 1e6j * (ROWS == 20), TAU, oft.PML(), None, "sharp_edge"),
    "ringing": (1 + 1000j * oft.disc(GRID, 0, 0.5), TAU, oft.FreeSpace(), None, "ringing"),
    "density cut off": (1.0, TAU, oft.FreeSpace(), 1.0 + (ROWS > 30), "shape_cut_off"),
    "jump": (1.0, TAU, oft.PML(), 1.0 + 11 * (ROWS > 30), "sharp_edge"),
}


@SLOW
@pytest.mark.parametrize("case", FORMER_WARNINGS)
def test_traced_values_that_would_be_solved_badly_have_a_status_with_no_throw(case):
    m, kappa, boundary, density, status = FORMER_WARNINGS[case]

    @jax.jit
    def solve(m, kappa, density):
        problem = oft.Helmholtz(GRID, m, kappa, boundary, density=density)
        solution = oft.solve(problem, oft.PlaneWave([0.0, 1.0]), throw=False)
        return solution.status, solution.at([0.0, 0.0])

    found, value = solve(m, kappa, density)
    assert found == oft.Status[status] and np.isnan(value)


def test_the_edges_of_small_integers_do_not_overflow():
    assert (edge_means(np.full((3, 1), 200, np.uint8)) == 200).all()


def test_large_integers_without_64_bit():
    with jax.enable_x64(False):
        for hertz in (np.array([5, 6, 9, 10]) * 10**9, [5 * 10**9, 10**10]):
            np.testing.assert_allclose(oft.from_speed(3e8, hertz)[1], TAU * np.array(hertz) / 3e8, rtol=1e-6)


@pytest.mark.parametrize(
    "boundary", [oft.Absorbing(), pytest.param(oft.FreeSpace(), marks=SLOW)], ids=["absorbing", "free"]
)
def test_map_coordinates_without_64_bit(boundary):
    def received(origin):
        grid, points = oft.Grid((40, 36), 0.5, origin), np.add(origin, [[15.37, 12.11], [3.3, 14.9]])
        problem = oft.Helmholtz(grid, 1 + 0.3 * oft.disc(grid, np.add(origin, 9.13), 2.0), TAU / 3, boundary)
        source = oft.PointSource(np.add(origin, [4.21, 3.77]))
        return jax.jit(lambda source: oft.solve(problem, 0.5 * source + 0.5 * source).at(points))(source)

    with jax.enable_x64(False):
        assert relative(received((512000.3, 5412000.1)), received((0.0, 0.0))) < 1e-3


@pytest.mark.parametrize("edge", ["band-limited", "area"])
def test_shapes_wrap(edge):
    grid = oft.Grid((40, 30), 0.1)
    for make in (
        lambda c: oft.disc(grid, c, 0.6, edge=edge, wrap=True),
        lambda c: oft.box(grid, c, (1, 0.8), 0.3, edge=edge, wrap=True),
    ):
        np.testing.assert_allclose(make((0.03, 0.0)), np.roll(make((2.03, 1.5)), (20, 15), (0, 1)), atol=1e-3)
    half = oft.disc(grid, (0, -0.05), 0.6, edge=edge, wrap=(True, False))
    assert half.sum() * grid.cell_volume == pytest.approx(np.pi * 0.18, rel=0.02)


def test_a_failure_after_successes_is_still_a_runtime_error():
    m, g = rough((12, 10))
    solve = jax.jit(lambda m: oft.solve(oft.Helmholtz(oft.Grid(m.shape, 0.1), m, 4.0), g).dense())
    for _ in range(3):
        solve(m).block_until_ready()
    with pytest.raises(RuntimeError, match="NaN"):
        solve(m * jnp.nan).block_until_ready()
