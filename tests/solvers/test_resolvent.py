import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import TAU, bump, example_two, rough
from tests.references import fd2_matrix, green, relative, sparse_lu

D, N, P = oft.Dirichlet(), oft.Neumann(), oft.Periodic()
TIGHT = oft.Resolvent(rtol=1e-10)


def names(boundary):
    return [tuple(type(side).__name__.lower() for side in pair) for pair in boundary]


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((40, 56), [(D, D), (D, D)]),
        ((1100,), [(D, N)]),
        ((20, 15), [(P, P), (N, D)]),
        ((7, 8, 9), [(N, N), (P, P), (D, N)]),
    ],
)
def test_agrees_with_sparse_lu(shape, boundary):
    (m, g), spacing = rough(shape), (0.1, 0.07, 0.09)[: len(shape)]
    solution = oft.solve(oft.Helmholtz(oft.Grid(shape, spacing), m, 4.0, boundary, "fd2"), g, TIGHT)
    assert relative(solution.dense(), sparse_lu(m, 4.0, spacing, g, names(boundary))) < 1e-8
    true = relative(fd2_matrix(m, 4.0, spacing, names(boundary)) @ np.ravel(solution.dense()), g.ravel())
    assert float(solution.residual) == pytest.approx(true, rel=0.01)


@pytest.mark.slow
def test_steps_do_not_grow_as_a_smooth_medium_is_sampled_more_finely():
    method = oft.Resolvent(max_steps=100)
    coarse, fine = (oft.solve(*example_two(n, m=bump()), method).steps for n in (63, 511))
    assert fine < 1.3 * coarse


def test_closed_form_agrees_with_sparse_lu():
    _, g = rough((20, 15))
    boundary = [(N, D), (P, P)]
    solution = oft.solve(oft.Helmholtz(oft.Grid(g.shape, (0.1, 0.07)), 2.0, 4.0, boundary, "fd2"), g)
    assert solution.steps == 1
    assert (
        relative(solution.dense(), sparse_lu(np.full(g.shape, 2.0), 4.0, (0.1, 0.07), g, names(boundary)))
        < 1e-11
    )


def scattered_points(grid, source, cells=6):
    low, high = (np.array([axis[end] for axis in grid.axes]) for end in (0, -1))
    points = np.random.default_rng(1).uniform(low, high, (300, grid.ndim))
    r = np.linalg.norm(points - source, axis=1)
    return points[r > cells * grid.spacing[0]], r[r > cells * grid.spacing[0]]


@pytest.mark.parametrize(
    ("boundary", "shape"),
    [
        (oft.Absorbing(), (100,)),
        (oft.Absorbing(), (48, 40)),
        pytest.param(oft.Absorbing(), (20, 20, 20), marks=pytest.mark.slow),
        (oft.PML(), (100,)),
        (oft.PML(), (181, 40)),
        pytest.param(oft.PML(), (20, 22, 24), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_open_boundaries_give_the_greens_function(boundary, shape):
    grid, source, kappas = (
        oft.Grid.centered(shape, 0.3),
        np.full(len(shape), 0.071),
        TAU / 0.3 / np.array([4, 10]),
    )
    points, r = scattered_points(grid, source)
    solution = oft.solve(
        oft.Helmholtz(grid, 1.0, kappas, boundary), oft.PointSource(source), oft.Resolvent(1e-5)
    )
    for values, kappa in zip(solution.at(points), kappas, strict=True):
        exact, clear = green(r, kappa, grid.ndim), r > 10 * 0.3
        # The source is spread over 10 cells each way. That blurs the singularity, most of all in 3D.
        assert relative(values, exact) < (2e-3 if grid.ndim == 3 else 1e-3)
        assert relative(values[clear], exact[clear]) < 1e-3


@pytest.mark.parametrize(
    ("layer", "wall", "sign", "gap"), [(oft.PML(), D, -1, 1), (oft.Absorbing(), N, 1, 0.5)], ids=str
)
def test_a_wall_gives_the_image_solution(layer, wall, sign, gap):
    grid, source = oft.Grid((48, 36), 0.125), np.array([2.93, 0.41])
    points, r = scattered_points(grid, source)
    image = np.linalg.norm(points - [source[0], -2 * gap * 0.125 - source[1]], axis=1)
    solution = oft.solve(oft.Helmholtz(grid, 1.0, TAU, [layer, (wall, layer)]), oft.PointSource(source))
    assert relative(solution.at(points), green(r, TAU, 2) + sign * green(image, TAU, 2)) < 1e-3


def test_pml_and_absorbing_agree_on_layers_and_are_reciprocal():
    grid = oft.Grid((40, 36), 0.15)
    m = 1 + 0.4 * np.tanh(np.asarray(grid.axes[1]) - 2.5) + 0.5 * oft.disc(grid, (3, 2), 0.6)
    points = np.array([[1.03, 1.21], [4.4, 3.97], [2.71, 4.5]])
    pml, absorbing = (
        oft.solve(oft.Helmholtz(grid, m, TAU, boundary), oft.PointSource(points), TIGHT).at(points)
        for boundary in (oft.PML(), oft.Absorbing())
    )
    assert relative(pml, absorbing) < 1e-3
    assert max(relative(pml, pml.T), relative(absorbing, absorbing.T)) < 1e-9


def test_marmousi_takes_few_steps_with_pml(data):
    speed = np.fromfile(data / "marmousi2/marmousi_vp_20m_176x851.bin", "<f4").reshape(851, 176)[::2, ::2]
    problem = oft.Helmholtz(oft.Grid(speed.shape, 40.0), *oft.from_speed(speed.astype(float), 6.0), oft.PML())
    assert oft.solve(problem, oft.PointSource([8500.0, 40.0]), oft.Resolvent(1e-6)).steps <= 300


def test_batches_frequencies_and_chunks_match_single_solves():
    (m, _), (_, g), kappas = rough((2, 12, 10)), rough((5, 1, 12, 10)), np.array([3.0, 4.0])
    g[1] = 0
    solution = oft.solve(
        oft.Helmholtz(oft.Grid((12, 10), 0.1), m, kappas, laplacian="fd2"), g, TIGHT, chunk=2
    )
    assert solution.converged.shape == (2, 5, 1) and not solution.dense()[:, 1].any()
    exact = [[[sparse_lu(m[f], kappas[f], (0.1, 0.1), one[0])] for one in g] for f in range(2)]
    assert relative(solution.dense(), np.array(exact)) < 1e-8


def test_vmap_around_solve_gives_a_usable_solution():
    m, g = rough((3, 12, 10))
    grid = oft.Grid((12, 10), 0.1)
    solution = jax.vmap(lambda m: oft.solve(oft.Helmholtz(grid, m, 4.0, laplacian="fd2"), g[0], TIGHT))(m)
    assert solution.converged.shape == (3,)
    assert relative(solution.dense(), np.array([sparse_lu(one, 4.0, grid.spacing, g[0]) for one in m])) < 1e-8


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("kind", ["varying", "constant", "quadrature", "low-rank", "free"])
def test_scaling_g_scales_the_answer(dtype, kind):
    grid = oft.Grid.centered((24, 20), 0.2)
    g = np.exp(-2 * np.add.outer(*[np.asarray(x) ** 2 for x in grid.axes]))
    m = (
        np.asarray(2 + 0.5j + g * (kind in ("varying", "free")), dtype)
        if kind in ("varying", "free")
        else dtype(2 + 0.5j)
    )
    problem = oft.Helmholtz(grid, m, 2.0, oft.FreeSpace(2 + 0.5j) if kind == "free" else D)
    method = oft.Quadrature(0.05, 0.1, 15.0) if kind == "quadrature" else oft.Resolvent()
    scales = np.array([1, 1e15, 1e-15, 0])[:, None, None]
    solution = oft.solve(
        problem, (scales * g).astype(dtype), method, oft.CrossDEIM(16) if kind == "low-rank" else None
    )
    v = np.asarray(solution.dense())
    assert v.dtype == dtype and not v[3].any() and len(set(solution.steps[:3].tolist())) == 1
    assert max(relative(v[i] / scales[i], v[0]) for i in (1, 2)) < (1e-4 if dtype == np.complex64 else 1e-9)


def test_a_warm_start_saves_steps_and_progress_is_reported():
    (m, g), seen = rough((20, 16)), []
    problem = oft.Helmholtz(oft.Grid(m.shape, 0.1), m, 4.0, laplacian="fd2")
    cold = oft.solve(problem, g, progress=oft.Progress(4, lambda *line: seen.append(line)))
    warm = oft.solve(eqx.tree_at(lambda p: p.m, problem, jnp.asarray(m + 1e-6)), g, initial=cold)
    jax.effects_barrier()
    assert warm.steps < 0.6 * cold.steps
    assert relative(warm.dense(), sparse_lu(m + 1e-6, 4.0, (0.1, 0.1), g)) < 1e-6
    assert [step for step, _ in seen] == list(range(4, int(cold.steps), 4)) and seen[-1][1] < 1e-5 < seen[0][
        1
    ]


def test_new_values_do_not_recompile(caplog):
    (m, g), grid = rough((12, 10)), oft.Grid((12, 10), 0.1)

    def run(m, kappa, g, constant, position):
        oft.solve(oft.Helmholtz(grid, m, kappa), g).dense()
        oft.solve(oft.Helmholtz(grid, constant, kappa), oft.PointSource([position, 0.3])).at(
            [[0.5, position]]
        )

    run(m, 4.0, g, 2, 0.2)
    with jax.log_compiles():
        run(m + 1, 3, 2 * g, 1.5 + 0.1j, 0.4)
        assert "Compiling" not in caplog.text
        run(m, 4.0, g.real, 2, 0.2)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("boundary", "rtol"), [(oft.Absorbing(), 1e-13), ([oft.Absorbing(), oft.PML(40)], 1e-4)]
)
def test_steps_in_single_precision_cost_neither_digits_nor_a_long_detour(boundary, rtol):
    grid = oft.Grid.centered((24, 24), 0.15)
    problem = oft.Helmholtz(grid, 1 + 0.5 * oft.disc(grid, 0, 1.0), TAU, boundary)
    solution = oft.solve(problem, oft.PointSource([-1.5, 0.2]), oft.Resolvent(rtol))
    assert solution.residual <= rtol and solution.steps < 250


def test_a_line_with_a_pml_is_solved_at_once_on_a_cavity_s_resonance():
    """Two mirrors of eight quarter-wave pairs hold a half-wave gap, which lets all of the power through."""
    mirror = np.tile(np.r_[np.ones(40), np.full(20, 4.0)], 8)
    m = np.r_[mirror, np.ones(80), mirror[::-1]]
    solution = oft.solve(
        oft.Helmholtz(oft.Grid(len(m), 1 / 160), m, 2 * np.pi, oft.PML()), oft.PointSource([0.05])
    )
    # A line source's field is κ/2 in size, and each pair doubles it on the way in.
    sizes = np.abs(solution.dense()) / np.pi
    assert solution.steps <= 2 and [sizes[-5], sizes.max()] == pytest.approx([1, 2**8], rel=0.01)
