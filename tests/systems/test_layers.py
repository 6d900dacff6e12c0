"""Plane waves on layers and Bloch phases, against transfer matrices, coupled waves and sparse LU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jax_oft as oft
from tests.problems import TAU, rough
from tests.references import central, circle, coupled_waves, mie_disc, relative, stack

SLOW = pytest.mark.slow
GRATING = [oft.Periodic(), oft.PML()]
# The interfaces, m, the density, and the sine of the angle.
STACKS = {
    "coating": ([0, 0.204], [1, 1.5, 2.25], [1, 1, 1], 0.3),
    "lossy film": ([0, 0.3], [1, 3 + 1j, 2.25], [1, 1, 1], 0.5),
    "total reflection": ([0.01], [2.25, 1], [1, 1], 0.8),
    "Brewster in TE": ([0.01], [1, 2.25], [1, 2.25], 1.5 / 3.25**0.5),
    "plate in water": ([0, 0.7], [1, 0.29, 1], [1, 1.85, 1], 0.2),
}


def beyond(grid, depth, width=9.0):
    return oft.box(grid, (0.5, depth + 5), (width, 10), wrap=(True, False))


def towards(sine):
    return oft.PlaneWave(jnp.stack([sine, jnp.sqrt(1 - sine**2)], -1))


@pytest.mark.parametrize("name", STACKS)
def test_a_bare_stack_from_either_side(name):
    depths, m, density, sine = STACKS[name]
    grid, medium = oft.Grid((1, 400), 1 / 160, (0, -1)), oft.Medium(m[0] + 0j, density[0])
    for depth, *layer in zip(depths, m[1:], density[1:], strict=True):
        medium = oft.mix(beyond(grid, depth), oft.Medium(*layer), medium)
    problem = oft.Helmholtz(grid, medium.m, TAU, GRATING, "compact", medium.density)
    solution = oft.solve(problem, oft.PlaneWave([[sine, (1 - sine**2) ** 0.5], [0.28, -0.96]], 2j))
    ahead = stack(np.diff(depths), m, TAU, TAU * sine * m[0] ** 0.5, density)
    back = stack(np.diff(depths), m[::-1], TAU, TAU * 0.28 * m[-1] ** 0.5, density[::-1])
    assert np.allclose(
        np.transpose(solution.diffraction(0)), [[abs(r) ** 2, t] for r, _, t in (ahead, back)], 0, 1e-3
    )
    along, across = TAU * m[0] ** 0.5 * np.array([sine, (1 - sine**2) ** 0.5])
    exact = np.exp(0.3j * along) * (
        np.exp(-0.5j * across) + ahead[0] * np.exp(1j * across * (2 * depths[0] + 0.5))
    )
    assert abs(solution.at([0.3, -0.5])[0] - 2j * exact) < 4e-3
    assert np.abs(solution.dense(scattered=True)).max() < 1e-9


def difference(n, h, twist=None, stretch=None):
    """Second differences, around a period with this factor, or between walls along a stretched coordinate."""
    steps = scipy.sparse.eye_array(n + 1, n) - scipy.sparse.eye_array(n + 1, n, k=-1)
    if twist is None:
        at_samples, between = (
            scipy.sparse.diags_array(1 / stretch(x)) for x in (np.arange(n), np.arange(n + 1) - 0.5)
        )
        return -at_samples @ steps.T @ between @ steps / h**2
    seam = scipy.sparse.coo_array(([twist, 1 / twist], ([n - 1, 0], [0, n - 1])))
    return (seam - steps.T @ steps) / h**2


def factored(m, kappa, x, y):
    return scipy.sparse.linalg.splu(
        (scipy.sparse.kronsum(y, x) / kappa**2 + scipy.sparse.diags_array(m.ravel())).tocsc()
    )


@pytest.mark.parametrize(
    ("method", "axis"),
    [(oft.Direct(), 0), pytest.param(oft.Direct(), 1, marks=SLOW), (oft.Resolvent(factor=False), 1)],
)
def test_a_bloch_phase_and_its_gradients_against_sparse_lu(method, axis):
    (m, g), kappa, wavenumbers = rough((13, 18)), np.array([3.0, 4.0]), np.array([1.3, -7.0])

    def exact(wavenumbers, m):
        axes = [
            [
                difference(n, 0.1, np.exp(0.1j * n * k) if a == axis else None, lambda x: 1 + 0 * x)
                for a, n in enumerate(m.shape)
            ]
            for k in wavenumbers
        ]
        return sum(
            np.sum(factored(m, one, *own).solve(g.ravel()) * g[::-1].ravel()).real
            for one, own in zip(kappa, axes, strict=True)
        )

    def ours(wavenumbers, m):
        sides = [oft.Periodic(wavenumbers), oft.Dirichlet()][:: 1 - 2 * axis]
        return jnp.sum(
            oft.solve(oft.Helmholtz(oft.Grid(m.shape, 0.1), m, kappa, sides, "fd2"), g, method).dense()
            * g[::-1]
        ).real

    value, (by_phase, by_medium) = jax.jit(jax.value_and_grad(ours, (0, 1)))(wavenumbers, m)
    assert value == pytest.approx(exact(wavenumbers, m), rel=1e-6)
    assert np.allclose(
        by_phase, [central(lambda k: exact(k, m), wavenumbers, step) for step in np.eye(2)], 1e-5
    )
    assert np.sum(by_medium * g).real == pytest.approx(
        central(lambda m: exact(wavenumbers, m), m, g), rel=1e-5
    )


@pytest.mark.parametrize("laplacian", [pytest.param("spectral", marks=SLOW), "compact"])
def test_a_phased_row_of_points_is_a_sum_of_orders(laplacian):
    grid, points, wavenumber = oft.Grid((12, 40), 0.1), np.array([[0.05, 3.3], [-2.72, 0.4]]), 7.0
    problem = oft.Helmholtz(grid, 1.0, TAU, [oft.Periodic(wavenumber), oft.PML()], laplacian)
    along = wavenumber + TAU / 1.2 * np.arange(-9, 9)[:, None]
    across, (x, y) = np.sqrt(TAU**2 - along**2 + 0j), (points - [1.17, 2.0]).T
    exact = TAU**2 / 1.2 * np.sum(np.exp(1j * (along * x + across * abs(y))) / (2j * across), 0)
    assert relative(oft.solve(problem, oft.PointSource([1.17, 2.0])).at(points), exact) < 1e-3


@SLOW
def test_a_buried_cylinder_against_sparse_lu():
    """The reference has thick layers of its own, and takes its incident field from the same differences."""
    grid, pad, along = oft.Grid.centered((80, 70), 0.04), 40, TAU * 0.5
    x, y = np.ix_(*[0.04 * (np.arange(-pad, n + pad) - (n - 1) / 2) for n in grid.shape])
    ground = np.where(y > -0.3, 3 + 0.2j, 1)
    m = np.where(np.hypot(x - 0.2, y - 0.5) < 0.35, 1.5, ground)
    phases = 2 * np.arcsin(0.02 * np.sqrt(TAU**2 * ground[0, [0, -1]] - along**2))
    first = y[0, np.argmax(y > -0.3)]
    # The two rows beside the interface fix r and t.
    r, t = np.linalg.solve(
        [[1, -1], [np.exp(1j * phases[0]), -np.exp(-1j * phases[1])]], [-1, -np.exp(-1j * phases[0])]
    )
    rows = (y - first) / 0.04
    incident = np.where(
        rows < 0,
        np.exp(1j * phases[0] * rows) + r * np.exp(-1j * phases[0] * rows),
        t * np.exp(1j * phases[1] * rows),
    )
    incident = (
        incident
        / np.exp(1j * phases[0] * rows[0, pad])
        * np.exp(1j * (TAU * 0.75**0.5 * y[0, pad] + np.arcsin(0.02 * along) * x / 0.02))
    )
    axes = [
        difference(
            n, 0.04, None, lambda j, n=n: 1 + 6j * ((abs(j - (n - 1) / 2) - n / 2 + pad).clip(0) / pad) ** 3
        )
        for n in m.shape
    ]
    exact = factored(m, TAU, *axes).solve(((ground - m) * incident).ravel()).reshape(m.shape)
    inside = np.s_[pad:-pad, pad:-pad]
    solution = oft.solve(oft.Helmholtz(grid, m[inside], TAU, oft.PML(), "fd2"), towards(0.5))
    assert relative(solution.dense(scattered=True), exact[inside]) < 1e-3
    assert relative(solution.dense(), (exact + incident)[inside]) < 1e-3


@SLOW
def test_with_no_layers_a_wave_may_come_from_any_side_and_in_any_unit():
    grid, points = oft.Grid.centered((48, 48), 1e-10), np.array([[1.9, 0.3], [-1.5, 1.2]])
    m = np.float32(1 + 0.8 * oft.disc(grid, 0, 0.8e-9))
    problem = oft.Helmholtz(grid, m, np.float32(TAU * 1e9), oft.PML(), "compact")
    fields = oft.solve(problem, oft.PlaneWave([[1, 0], [0, -1]])).at(1e-9 * points, scattered=True)
    for field, seen in zip(fields, (points, points @ [[0, 1], [-1, 0]]), strict=True):
        assert relative(field, mie_disc(seen, TAU, 0.8, 1.8)) < 0.01


@SLOW
@pytest.mark.parametrize(("te", "error", "slope_error"), [(False, 1e-3, 0.01), (True, 0.01, 0.1)])
def test_a_grating_and_its_slopes_against_coupled_waves(te, error, slope_error):
    grid, orders = oft.Grid((64, 112), 1 / 64, (0, -0.625)), np.arange(-3, 3)

    def efficiencies(parameters, top):
        (depth, width, sine), medium = parameters, oft.Medium(1.0, 1.0)
        if te:
            for shape, eps in ((beyond(grid, top, width), 4.0), (beyond(grid, top + depth), 2.25)):
                medium = oft.mix(shape, oft.Medium(eps, eps), medium, smooth=True)
        else:
            ridge = oft.box(grid, (0.5, top + depth / 2), (width, depth), wrap=(True, False))
            medium = oft.Medium(1 + 3 * ridge + 1.25 * beyond(grid, top + depth), None)
        problem = oft.Helmholtz(grid, medium.m, TAU / 0.8, GRATING, density=medium.density)
        shares = jnp.stack(oft.solve(problem, towards(sine), oft.Direct()).diffraction(orders))
        return shares[1, 2], shares

    def exact(parameters):
        return coupled_waves(*parameters, te=te)[:, 60 + orders]

    ours = jax.jit(jax.grad(efficiencies, has_aux=True))
    for shift, sine in enumerate([0.0, 0.3, 0.4, 0.5, 0.8]):
        parameters = np.array([0.5 + shift / 320, 0.5 + shift / 200, sine])
        slopes, shares = ours(parameters, shift / 250)
        assert np.abs(shares - exact(parameters)).max() < error and abs(shares.sum() - 1) < 1e-3
        true = np.array([central(exact, parameters, step, 1e-4)[1, 2] for step in np.eye(3)])
        assert np.allclose(slopes, true, slope_error, 0.1 * slope_error * np.abs(true).max())


@SLOW
def test_a_crossed_grating_conserves_power():
    grid = oft.Grid((14, 16, 36), 1 / 16, (0, 0, -1))
    post = oft.ball(grid, (0.4, 0.5, 0), 0.3, wrap=(True, True, False))
    m = 1 + 1.5 * post + 1.25 * oft.box(grid, (0, 0, 5.3), 10, wrap=(True, True, False))
    problem = oft.Helmholtz(grid, m, TAU / 0.8, [oft.Periodic(), *GRATING])
    orders = np.stack(np.mgrid[-2:3, -2:3], -1)
    reflected, transmitted = oft.solve(problem, oft.PlaneWave([0.3, 0.15, 0.9])).diffraction(orders)
    assert reflected.sum() + transmitted.sum() == pytest.approx(1, abs=1e-3)
    assert transmitted[1, 2] > 0.01 and transmitted[2, 1] > 0.01 and reflected[4, 4] < 1e-6


def test_what_layers_cannot_take_is_named():
    grid = oft.Grid((8, 30), 0.1)
    m = np.where(np.arange(30) > 14, 2.25, 1) * np.ones((8, 1))

    def solve(sides, direction, m=m, **options):
        return oft.solve(oft.Helmholtz(grid, m, 5.0, sides, "compact"), oft.PlaneWave(direction), **options)

    grounded = [oft.Periodic(1.0), (oft.PML(), oft.Neumann())]
    statuses = solve(grounded, [[0.2, 0.96**0.5], [0.5, 1], [0.2, -1], [1, 0]], throw=False).status
    assert statuses.tolist() == [0, oft.Status.bad_phase, oft.Status.no_incidence, oft.Status.no_incidence]
    with pytest.raises(ValueError, match="Between walls"):
        solve([oft.Dirichlet(), oft.PML()], [0, 1])
    with pytest.raises(ValueError, match="one for each kappa"):
        solve([oft.Periodic([1.0, 2.0]), oft.PML()], [0, 1])
    with pytest.raises(ValueError, match="first column"):
        solve(oft.PML(), [0, 1], m + (np.arange(8)[:, None] > 3))
    with pytest.raises(ValueError, match="cut-off"):
        solve(GRATING, [TAU / 4 - 1.0001, (1 - (TAU / 4 - 1.0001) ** 2) ** 0.5])


@pytest.mark.parametrize("shape", [(30,), (20, 30), (14, 14, 30)])
def test_free_space_tells_of_a_layer_or_a_film_that_it_cuts_off(shape):
    for rows in (np.s_[20:], np.s_[14:16])[: len(shape)]:
        m = np.ones(shape)
        m[..., rows] = 1.2
        with pytest.raises(ValueError, match="not uniform along the edges"):
            oft.Helmholtz(oft.Grid(shape, 0.1), m, TAU, oft.FreeSpace())


@pytest.mark.slow
def test_the_samples_of_a_mixture_have_a_slope_that_does_not_ripple():
    grid, points = oft.Grid.centered((32, 32), 1 / 32), 3 * circle(24)

    def field(radius):
        medium = oft.mix(oft.disc(grid, 0, radius), oft.Medium(3.0, 3.0), oft.Medium(1.0, 1.0))
        problem = oft.Helmholtz(grid, medium.m, TAU, oft.FreeSpace(), density=medium.density)
        return oft.solve(problem, oft.PlaneWave([1.0, 0.0])).at(points, scattered=True)

    slope = jax.jit(lambda radius: jax.jvp(field, (radius,), (1.0,))[1])
    for radius in (0.3, 0.31, 0.32):
        assert relative(slope(radius), central(lambda r: mie_disc(points, TAU, r, 3, 3), radius, 1)) < 0.1
