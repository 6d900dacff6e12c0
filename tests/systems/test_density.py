import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU
from tests.references import central, green, mie_ball, mie_disc, relative

SLOW = pytest.mark.slow
ANGLES = np.linspace(0, TAU, 48, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
WATER, BONE = oft.Medium(1.0, 1000.0), oft.Medium((1500 / 2800) ** 2, 1900.0)


@pytest.mark.parametrize(
    ("ndim", "boundary", "method"),
    [
        (1, oft.Periodic(), oft.Resolvent()),
        (2, oft.FreeSpace(1 + 0.2j), oft.Resolvent()),
        (2, oft.PML(), oft.Direct()),
        pytest.param(3, [oft.Dirichlet(), oft.Neumann(), oft.Periodic()], oft.Resolvent(), marks=SLOW),
        pytest.param(2, oft.Dirichlet(), oft.Quadrature(0.001, 0.01, 80.0), marks=SLOW),
    ],
    ids=["periodic", "free", "pml", "walls", "quadrature"],
)
def test_a_manufactured_solution(ndim, boundary, method):
    grid = oft.Grid.centered((56,) * ndim, 0.12)
    x = np.stack(np.meshgrid(*grid.axes, indexing="ij"))
    v, bump = np.exp(-2 * np.sum((x - 0.2) ** 2, 0)), 0.7 * np.exp(-2 * np.sum(x**2, 0))
    m = 1 + 0.2j + bump
    laplacian = (16 * np.sum((x - 0.2) ** 2, 0) - 4 * ndim) * v
    g = m * v + (laplacian - 16 * np.sum(x * (x - 0.2), 0) * bump * v) / 9
    solution = oft.solve(oft.Helmholtz(grid, m, 3.0, boundary, density=1000 * np.exp(bump)), g, method)
    assert relative(solution.dense(), v) < (1e-4 if isinstance(method, oft.Quadrature) else 1e-6)


@pytest.mark.parametrize(
    "boundary", [oft.PML(6), pytest.param(oft.FreeSpace(), marks=SLOW)], ids=["pml", "free"]
)
def test_gradients_in_m_and_density(boundary):
    grid = oft.Grid.centered((16, 14), 0.12)
    bump = jnp.exp(-8 * (grid.axes[0][:, None] ** 2 + grid.axes[1] ** 2))

    def loss(p):
        problem = oft.Helmholtz(
            grid, 1 + p[0] * bump, TAU, boundary, density=2 + p[1] * bump + p[2] * bump**2
        )
        solution = oft.solve(problem, oft.PointSource([0.13, -0.2]), oft.Resolvent(1e-12), throw=False)
        return jnp.sum(jnp.abs(solution.at([[-0.3, 0.1], [0.8, 0.6]]) - 1) ** 2)

    both, p = jax.jit(jax.value_and_grad(loss)), np.array([0.3, 0.8, 0.0])
    np.testing.assert_allclose(
        both(p)[1], [central(lambda p: both(p)[0], p, e) for e in np.eye(3)], rtol=1e-5
    )


def step_error(points):
    grid = oft.Grid.centered(8 * points, 1 / points)
    medium = oft.mix(oft.box(grid, 50.0, 100.0), BONE, WATER)
    problem = oft.Helmholtz(grid, medium.m, TAU, oft.PML(), density=medium.density)
    reflected = oft.solve(problem, oft.PointSource([-3.0])).at([[-1.5]])[0] - green(1.5, TAU, 1)
    impedances = 2800 * 1900 / (1500 * 1000)
    return abs(reflected / green(4.5, TAU, 1) - (impedances - 1) / (impedances + 1))


def test_a_step_reflects_by_the_impedance_formula():
    coarse, fine = step_error(12), step_error(48)
    assert fine < coarse / 2 and fine < 1e-3


@pytest.mark.parametrize(
    ("inside", "points"),
    [(BONE, 12), pytest.param(oft.Medium(3.0, 3000.0), 24, marks=SLOW)],
    ids=["bone", "te"],
)
def test_a_disc_scatters_like_the_mie_series(inside, points):
    grid = oft.Grid.centered((3 * points,) * 2, 1 / points)
    medium = oft.mix(oft.disc(grid, 0, 1.0), inside, WATER)
    problem = oft.Helmholtz(grid, medium.m, TAU, oft.FreeSpace(), density=medium.density)
    solution, series = (
        oft.solve(problem, oft.PlaneWave([1.0, 0.0])),
        (TAU, 1.0, inside.m, inside.density / 1000),
    )
    assert relative(solution.at(1.3 * CIRCLE, scattered=True), mie_disc(1.3 * CIRCLE, *series)) < 2e-2
    far = mie_disc(1e6 * CIRCLE, *series) * 1e3 * np.exp(-1j * TAU * 1e6)
    assert relative(solution.far_field(CIRCLE), far) < 2e-2


@SLOW
def test_a_ball_of_bone_scatters_like_the_mie_series():
    grid = oft.Grid.centered((32,) * 3, 1 / 12)
    medium = oft.mix(oft.ball(grid, 0, 1.0), BONE, WATER)
    problem = oft.Helmholtz(grid, medium.m, TAU, oft.FreeSpace(), density=medium.density)
    points = 2 * np.c_[CIRCLE[:, 0], 0.6 * CIRCLE[:, 1], 0.8 * CIRCLE[:, 1]]
    scattered = oft.solve(problem, oft.PlaneWave([1.0, 0, 0]), oft.Resolvent(1e-5)).at(points, scattered=True)
    assert relative(scattered, mie_ball(points, TAU, 1.0, BONE.m, 1.9)) < 2e-2


@SLOW
def test_a_source_inside_bone_gives_one_physical_field_with_every_boundary():
    grid, source = oft.Grid.centered((48, 48), 1 / 12), oft.PointSource([0.3, 0.2])
    medium, points = oft.mix(oft.disc(grid, 0, 1.0), BONE, WATER), np.r_[1.7 * CIRCLE, [[-0.6, -0.3]]]
    free, *others = (
        oft.solve(oft.Helmholtz(grid, medium.m, TAU, *how, density=medium.density), source)
        for how in ([oft.FreeSpace()], [oft.PML()], [oft.PML(), "compact"])
    )
    assert max(relative(other.at(points), free.at(points)) for other in others) < 0.01
    incident = green(np.linalg.norm(points - [0.3, 0.2], axis=1), TAU, 2)
    assert relative(free.at(points, scattered=True), free.at(points) - incident) < 1e-9
    assert (
        relative(free.far_field(CIRCLE), free.at(1e6 * CIRCLE, True) * 1e3 * np.exp(-1j * TAU * 1e6)) < 1e-4
    )


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_a_bad_density_is_a_status(value):
    grid, density = oft.Grid(12, 0.1), np.r_[np.ones(11), value]
    with pytest.raises(ValueError, match="density must be finite"):
        oft.Helmholtz(grid, 1.0, 3.0, density=density)
    solution = jax.jit(
        lambda x: oft.solve(oft.Helmholtz(grid, 1j, 3.0, density=x), np.ones(12), throw=False)
    )(density)
    assert solution.status == oft.Status.bad_density and np.isnan(solution.dense()).all()


def test_low_rank_refuses_a_density():
    problem = oft.Helmholtz(oft.Grid((8, 8), 0.1), 1j, 3.0, density=np.ones((8, 8)))
    with pytest.raises(ValueError, match="no varying density"):
        oft.solve(problem, np.ones((8, 8)), compression=oft.CrossDEIM())


def test_attenuation_for_each_frequency_is_never_spread_over_space():
    frequencies, nepers = np.array([1e6, 2e6, 3e6]), np.array([1.0, 2.0, 5.0])
    for speed in (np.full((4, 3), 1500.0), np.full((3, 5), 1500.0), 1500.0):
        m, kappa = oft.from_speed(speed, frequencies, attenuation=nepers)
        assert m.shape == (3, *np.shape(speed))
        np.testing.assert_allclose((np.sqrt(m).imag.T * kappa).reshape(-1, 3) / nepers, 1)
    with pytest.raises(ValueError, match="frequency or space"):
        oft.from_speed(np.full(3, 1500.0), frequencies, attenuation=nepers)


def test_a_power_law_loses_its_decibels():
    m, kappa = oft.from_speed(1500.0, np.array([1e6, 2e6]), power_law=(0.5, 1.5))
    v = oft.solve(oft.Helmholtz(oft.Grid(160, 1e-4), m, kappa, oft.PML()), oft.PointSource([0.001])).at(
        [[0.003], [0.013]]
    )
    np.testing.assert_allclose(20 * np.log10(abs(v[:, 0] / v[:, 1])), [0.5, 0.5 * 2**1.5], rtol=2e-3)


@SLOW
def test_density_is_fitted_beside_m():
    grid, sources = oft.Grid.centered((14, 14), 0.12), oft.PlaneWave(CIRCLE[::4])
    bump, kappa = np.exp(-10 * np.add.outer(*[np.asarray(x) ** 2 for x in grid.axes])), np.array([4.0, 8.0])
    problem = oft.Helmholtz(grid, 1 + 0.2 * bump, kappa, oft.FreeSpace(), density=1000 + 400 * bump)
    data = oft.solve(problem, sources).at(3 * CIRCLE, scattered=True)
    loss = oft.Loss(oft.Experiment(sources, 3 * CIRCLE, kappa, data, scattered=True), grid)
    rim = ~np.pad(np.ones((12, 12), bool), 1)
    result = oft.fit(loss, oft.Medium(1.0, 1000.0), fixed=rim, stages=[[0, 1]], steps=60, progress=False)
    assert relative(result.m - 1, 0.2 * bump) < 0.1 and relative(result.density - 1000, 400 * bump) < 0.1


@pytest.mark.parametrize(("radius", "center"), [(0.25, (0.0, 0.0)), (0.41, (0.02, 0.0))])
def test_a_blended_bubble_is_refused_and_the_remedy_reaches_the_series(radius, center):
    grid, kappa, point = oft.Grid.centered((48, 48), 1 / 32), 2 * np.pi, np.array([[-3.0, 0.0]])
    shape = oft.disc(grid, center, radius, edge="area")
    air = oft.mix(shape, oft.Medium(19.12, 1.2), oft.Medium(1.0, 1000.0))
    with pytest.raises(ValueError, match="blend of two materials.*material of its own"):
        oft.Helmholtz(grid, air.m, kappa, oft.FreeSpace(), density=air.density)
    problem = oft.Helmholtz(grid, air, kappa, oft.FreeSpace())
    exact = mie_disc(point - center, kappa, radius, 19.12, 0.0012) * np.exp(1j * kappa * center[0])
    assert relative(oft.solve(problem, oft.PlaneWave([1.0, 0.0])).at(point, True), exact) < 0.03


@pytest.mark.slow
def test_sharp_silicon_in_te_is_refused_under_jit_and_a_smooth_rise_is_not():
    grid = oft.Grid(96, 1 / 48)
    stripes = oft.mix(oft.box(grid, 1.0, 0.5), oft.Medium(12.0, 12.0), oft.Medium(1.0, 1.0))
    smooth = 1 + 11 * np.sin(np.linspace(0, np.pi, 96)) ** 4

    @jax.jit
    def field(m, density):
        return oft.solve(
            oft.Helmholtz(grid, m, 2 * np.pi, oft.FreeSpace(), density=density), oft.PlaneWave([1.0])
        ).dense()

    assert np.isfinite(field(smooth, smooth)).all()
    with pytest.raises(RuntimeError, match="in TE"):
        field(stripes.m, stripes.density).block_until_ready()
