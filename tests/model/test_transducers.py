"""Bowls, pistons and many points, against Rayleigh's integral and transfer matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jax_oft as oft
from jax_oft.model.boundaries import per_side
from jax_oft.model.domain import domain_of
from jax_oft.model.interpolation import deltas, sample
from jax_oft.systems.free_space import radiation
from tests.references import central, green, relative, through_layers

SLOW = pytest.mark.slow
K = 2 * np.pi


def arc_field(points, apex, focus, aperture, m=1.0):
    """Rayleigh's integral in 2D, by the midpoint rule."""
    apex, focus = complex(*apex), complex(*focus)
    half = np.arcsin(aperture / 2 / abs(focus - apex))
    arc = focus + (apex - focus) * np.exp(1j * half * (np.arange(-999, 1000, 2) / 1000))
    distances = np.abs(points @ [1, 1j] - arc[:, None])
    return green(distances, K, 2, m).mean(0) * 2 * half * abs(focus - apex) * 2j * np.sqrt(m) / K


@pytest.mark.parametrize(
    "boundary", [oft.FreeSpace(2.0), oft.PML(), oft.Absorbing(40)], ids=lambda x: type(x).__name__
)
def test_an_arc_gives_its_pressure_with_every_open_boundary(boundary):
    grid, points = oft.Grid.centered((40, 36), 0.15), np.array([[1.0, 0.5], [2.2, -1.0], [-2.5, 2.0]])
    problem = oft.Helmholtz(grid, 2.0, K, boundary, density=np.full(grid.shape, 1040.0))
    found = oft.solve(problem, oft.Bowl([-1.5, -0.5], [1.0, 0.5], 2.4, 3e4j)).at(points)
    assert relative(found, 3e4j * arc_field(points, [-1.5, -0.5], [1.0, 0.5], 2.4, 2.0)) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_bowl_and_a_piston_in_any_orientation_have_their_exact_fields(seed):
    turn, apex = Rotation.random(random_state=seed).as_matrix(), np.array([0.3, -0.2, 0.1])
    offsets, depths = np.array([0.0, 1.3]), np.array([2.0, 5.0])
    points = apex + offsets[:, None, None] * turn[0] + depths[:, None] * turn[2]
    problem = oft.Helmholtz(oft.Grid((2, 2, 2), 0.2, 50.0), 1.0, K, oft.FreeSpace())
    water = [(0, 1, 1, 0), (1.5, 1, 1, 0)]
    pairs = (oft.Bowl(apex, apex + 4 * turn[2], 3.0), 0.25), (oft.Piston(apex, 7 * turn[2], 3.0), 0.0)
    for source, curvature in pairs:
        found = oft.solve(problem, source).at(points)
        assert relative(found, through_layers(offsets, depths, 1.0, water, 3.0, curvature)) < 1e-5


@SLOW
def test_transducers_batch_add_and_scale_and_follow_each_frequency():
    grid, points = oft.Grid.centered((30, 30), 0.15), [[1.0, 1.2], [0.0, -2.0]]
    problem = oft.Helmholtz(grid, 1.0, [5.0, K], oft.FreeSpace())
    strips = oft.Piston([[-1.0, -0.6], [-1.0, 0.6]], [1.0, 0.0], [0.4, 0.7])
    others = oft.Bowl([0.0, 1.0], [0.5, 0.0], 1.0) + oft.PointSource([0.5, 0.5])
    each, rest, together = (
        oft.solve(problem, g).at(points)
        for g in (strips, others, (strips * np.array([2, 1j])).sum() - others)
    )
    assert each.shape == (2, 2, 2) and relative(together, 2 * each[:, 0] + 1j * each[:, 1] - rest) < 1e-12
    assert relative(each[1, 1], arc_field(np.array(points), [-1.0, 0.6], [1e6, 0.6], 0.7)) < 1e-5


@SLOW
def test_the_gradient_in_position_direction_and_amplitude():
    grid = oft.Grid.centered((24, 24), 0.15)
    m = 1 + 0.3 * np.exp(-np.add.outer(*[np.asarray(x) ** 2 for x in grid.axes]))
    problem = oft.Helmholtz(grid, m, K, oft.Absorbing(32), density=m)

    @jax.jit
    def intensity(x):
        g = oft.Piston(x[:2], x[2:4], 3.4, x[4] + 1j * x[5]) + oft.Bowl([0.2, 1.0], x[6:], 1.0)
        return jnp.abs(oft.solve(problem, g, oft.Resolvent(1e-11, factor=False)).at([[1.0, 0.3]])[0]) ** 2

    x, direction = (
        np.array([-1.02, 0.01, 1.0, 0.1, 1.0, 0.5, 0.3, -0.5]),
        np.random.default_rng(0).normal(size=8),
    )
    assert jax.grad(intensity)(x) @ direction == pytest.approx(
        central(intensity, x, direction, 1e-6), rel=1e-5
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: oft.Bowl([0, 0], [0, 1], 2.1), "at most twice"),
        (lambda: oft.Bowl([0, 0], [0, 0], 1), "at most twice"),
        (lambda: oft.Bowl([0, 0], [0, 0, 1], 1), "same number of coordinates"),
        (lambda: oft.Piston([0, 0], [0, 0], 1), "zero vector"),
        (lambda: oft.Piston([0, np.nan], [0, 1], 1), "NaN"),
        (lambda: oft.Piston([0, 0], [0, 1], -1), "diameter must be positive"),
        (
            lambda: oft.solve(
                oft.Helmholtz(oft.Grid((9, 9), 0.1), 1 + 1j, K), oft.Piston([0.4, 0.4], [0, 1], 2)
            ),
            "outside",
        ),
    ],
)
def test_a_transducer_that_cannot_be_is_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@SLOW
def test_patches_agree_with_whole_axes_at_walls_and_across_a_period():
    sides = per_side([(oft.Dirichlet(), oft.Neumann()), oft.Periodic(), oft.Absorbing(12)], 3)
    domain, rng = domain_of(oft.Grid((7, 23, 9), (0.1, 0.2, 0.1)), sides), np.random.default_rng(0)
    points, amplitudes = rng.uniform([-0.09, -9, 0], [0.64, 9, 0.8], (70, 3)), rng.normal(size=70) + 1j
    points[:20] = np.round(points[:20], 1).clip([0, -9, 0], [0.6, 9, 0.8])
    spread = deltas(domain, jnp.asarray(points), jnp.asarray(amplitudes))
    assert relative(spread, deltas(domain, points, amplitudes)) < 1e-12
    read = jax.jit(lambda points: sample(domain, spread[None], points))
    assert relative(read(points)[:, :20], read(points[:20])) < 1e-12


@SLOW
def test_many_distant_points_go_through_a_box_of_their_own(monkeypatch):
    grid, rng = oft.Grid.centered((20, 22), 0.15), np.random.default_rng(0)
    problem = oft.Helmholtz(grid, 1 + 0.4 * oft.disc(grid, 0, 1.0), K, oft.FreeSpace())
    points, source = (
        rng.uniform([0, -1], [9, 1], (900, 2)),
        oft.PointSource(rng.uniform([-7, -2], [-1, 2], (900, 2))).sum(),
    )

    def scattered():
        jax.clear_caches()
        return jax.jit(
            lambda kappa: oft.solve(oft.Helmholtz(grid, problem.m, kappa, oft.FreeSpace()), source).at(
                points, True
            )
        )(K)

    one_by_one, boxes = scattered(), []
    monkeypatch.setattr(radiation, "_FEW_ENTRIES", 2**16)
    monkeypatch.setattr(
        radiation, "shifted_spectrum", lambda *x, real=radiation.shifted_spectrum: boxes.append(x) or real(*x)
    )
    assert relative(scattered(), one_by_one) < 1e-4 and len(boxes) == 2


@SLOW
def test_a_bowl_through_bone_in_single_precision_with_thin_layers():
    grid = oft.Grid((61, 61, 90), 1 / 6, (-5, -5, 0))
    plate = oft.box(oft.Grid(90, 1 / 6), 4.5, 2.0)
    medium = oft.mix(
        np.broadcast_to(plate, grid.shape),
        oft.Medium((15 / 28 + 0.02j) ** 2, 1850.0),
        oft.Medium(1.0, 1000.0),
    )
    m, density = np.asarray(medium.m, "c8"), np.asarray(medium.density, "f4")
    problem = oft.Helmholtz(grid, m, K, oft.Absorbing.thin(grid, m, K), density=density)
    field = oft.solve(problem, oft.Bowl([0, 0, 0], [0, 0, 9], 8.0)).dense()
    layers = [(0, 1, 1000, 0), (3.5, 28 / 15, 1850, 0.02 * K), (5.5, 1, 1000, 0)]
    exact = through_layers(np.abs(np.asarray(grid.axes[0])), np.arange(36, 90) / 6, 1.0, layers, 8.0, 1 / 9)
    assert field.dtype == np.complex64 and relative(field[:, 30, 36:], exact) < 0.02


@SLOW
def test_the_error_estimate_leaves_out_the_surface_itself():
    grid = oft.Grid.centered((40, 36), 0.15)
    assert oft.estimate_error(oft.Helmholtz(grid, 1.0, K, oft.PML()), oft.Bowl([-1.5, 0], [1, 0], 2.4)) < 1e-3
