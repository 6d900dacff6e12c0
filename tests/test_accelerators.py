"""What differs on a GPU, as far as a CPU can show it."""

import dataclasses
import functools
import re
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from jax._src import xla_bridge
from jax.interpreters import mlir

import jax_oft as oft
from benchmarks.device import cases, timing
from jax_oft import memory
from jax_oft.arrays import callbacks
from jax_oft.linalg import elimination
from jax_oft.systems.bounded import factors
from jax_oft.transform.dst import Standing
from tests.problems import TAU, bump, example_two, random_case, rough
from tests.references import central, circle, mie_disc, relative, sparse_lu

SLOW = pytest.mark.slow
GRID = oft.Grid.centered((12, 12), 0.1)


@pytest.fixture
def lowered(monkeypatch):
    """Gives the program that a GPU would get. Its tests have shapes of their own, as JAX keeps traces."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(mlir.ModuleContext, "get_backend", lambda *_, **__: None)
    return lambda function, *x: jax.jit(function).trace(*x).lower(lowering_platforms=("cuda",))


@pytest.fixture
def as_accelerator(monkeypatch):
    """Makes the CPU take an accelerator's way. It gives the arrays' library for each factorisation."""

    def lower_as(*, on_cpu):
        mlir.register_lowering(callbacks._call, callbacks._lowering(on_cpu), "cpu", cacheable=False)  # noqa: SLF001
        jax.clear_caches()

    def factorise(tables, matrix, *rest, real=factors.factorise):
        libraries.append("jax" if isinstance(matrix, jax.Array) else "numpy")
        return real(tables, matrix, *rest)

    libraries = []
    monkeypatch.setattr(factors, "factorise", factorise)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    lower_as(on_cpu=False)
    yield libraries
    lower_as(on_cpu=True)


@pytest.fixture
def without_double():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def operations(block):
    for operation in block.operations:
        yield operation.operation
        for region in operation.regions:
            for inner in region.blocks:
                yield from operations(inner)


def longest_chain_of_gathers(program):
    """Of those that XLA may fuse into one kernel, with no barrier, product or library call between them."""
    functions = {f.name.value: f.body.blocks[0] for f in program.compiler_ir().body.operations if f.regions}
    longest = 0

    def chains(block, arguments):
        nonlocal longest
        found = dict(zip(block.arguments, arguments, strict=True))
        for operation in operations(block):
            inputs = [found.get(x, 0) for x in operation.operands]
            if operation.name == "func.call":
                outputs = chains(functions[operation.attributes["callee"].value], inputs)
            else:
                is_stored = re.search("barrier|dot_general|custom_call|triangular|while", operation.name)
                length = 0 if is_stored else max(inputs, default=0) + (operation.name == "stablehlo.gather")
                outputs, longest = [length] * len(operation.results), max(longest, length)
            found.update(zip(operation.results, outputs, strict=True))
        return inputs

    chains(functions["main"], [0] * len(functions["main"].arguments))
    return longest


def serial_scatters(program):
    """XLA turns a scatter in complex128 into a loop over its indices. A single index does no harm."""
    scatters = (x for x in operations(program.compiler_ir().body) if x.name == "stablehlo.scatter")
    wide = [x for x in scatters if "complex<f64>" in str(x.results[0].type)]
    return [x.operands[1].type.shape for x in wide if np.prod(x.operands[1].type.shape[:-1]) > 1]


def products_in_tf32(program):
    return [
        line for line in program.as_text().splitlines() if "dot_general" in line and "HIGHEST" not in line
    ]


def rounds_of_scans(program):
    return {
        int(n) for n in re.findall(r"cond \{\s*%\w+ = stablehlo.constant dense<(\d+)>", program.as_text())
    }


def energy_of(grid, boundary, g, method=oft.Resolvent(), kappa=TAU, laplacian="spectral", **options):
    def energy(m):
        solution = oft.solve(oft.Helmholtz(grid, m, kappa, boundary, laplacian), g, method, **options)
        return jnp.sum(abs(solution.at([[0.3, 0.4]])) ** 2)

    return energy


def test_no_kernel_of_the_factors_gathers_across_their_levels(lowered, monkeypatch):
    def chain(shape):
        def solve(m):
            problem = oft.Helmholtz(oft.Grid(shape, 0.1), m, 4.0, laplacian="fd2")
            return oft.solve(problem, np.ones(shape), oft.Direct(), throw=False).dense()

        return longest_chain_of_gathers(lowered(solve, np.ones(shape)))

    assert chain((37, 53)) <= 3
    monkeypatch.setattr(elimination, "opaque", lambda x: x)
    assert chain((37, 54)) > 6


def test_the_default_gradient_compiles_no_factors_and_has_the_hosts_in_reserve(lowered):
    grid = oft.Grid((39, 41), 0.1)
    energy = energy_of(grid, oft.FreeSpace(), oft.PlaneWave([1.0, 0.0]), throw=False)
    text = lowered(jax.grad(energy), np.ones(grid.shape)).as_text()
    assert "getrf" not in text and "gpu_callback" in text


def test_a_transform_between_unlike_walls_has_no_serial_loop(lowered):
    x, basis = np.ones((2, 1200), complex), Standing(1200, (True, False))
    assert serial_scatters(lowered(lambda x: basis.forward(basis.inverse(x, 1), 1), x)) == []
    assert serial_scatters(lowered(lambda x: x.at[:, ::2].set(1), x)) == [[600, 1]]


PLACES = np.c_[np.linspace(0.2, 1.2, 7), np.full(7, 0.6)]
WAVES = oft.PlaneWave(np.c_[np.linspace(0, 0.3, 7), np.ones(7)])
BATCHES = {
    "factors": (oft.PML(6), oft.PointSource(PLACES), {"laplacian": "compact"}),
    "low rank": (oft.Dirichlet(), oft.PointSource(PLACES), {"compression": oft.CrossDEIM(8)}),
    "array": (oft.FreeSpace(), oft.PointSource(np.tile(PLACES, (7, 1, 1)) - 3).sum(), {}),
    "many points": (oft.Dirichlet(), oft.PointSource(np.tile(PLACES, (7, 10, 1))).sum(), {}),
    "layers": (oft.PML(6), WAVES, {}),
    "grating": ([oft.Periodic(), oft.PML(6)], WAVES, {"laplacian": "compact"}),
    "one way": (oft.FreeSpace(), WAVES, {"method": oft.OneWay()}),
    "port": (oft.PML(6), oft.Port((0.8, 0.9), (1, 0), 1.5), {"laplacian": "compact"}),
}


@pytest.mark.parametrize(
    "name", [name if name == "array" else pytest.param(name, marks=SLOW) for name in BATCHES]
)
def test_sources_and_frequencies_are_in_work_together_and_no_product_is_in_tf32(name, lowered):
    grid, (boundary, g, options) = oft.Grid((17, 19), 0.1), BATCHES[name]
    energy = energy_of(grid, boundary, g, kappa=np.array([5.0, 5.5, 6.0]), **options)
    m = oft.LowRank.outer(np.ones(17), np.ones(19)) if name == "low rank" else np.ones(grid.shape)
    program = lowered(jax.value_and_grad(energy), m)
    assert not rounds_of_scans(program) & {3, 7} and serial_scatters(program) == []
    assert products_in_tf32(program) == []


def test_a_chunk_of_one_takes_sources_and_frequencies_in_turn(lowered):
    grid, kappa = oft.Grid((15, 13), 0.1), np.array([5.0, 5.5, 6.0])
    energy = energy_of(grid, oft.Dirichlet(), oft.PointSource(PLACES), kappa=kappa, chunk=1)
    assert rounds_of_scans(lowered(energy, np.ones(grid.shape))) >= {3, 7}


def test_a_plane_wave_on_layers_sends_only_the_rims_to_the_host(lowered):
    grid = oft.Grid((43, 47), 0.1)
    program = lowered(energy_of(grid, oft.PML(), WAVES), np.ones(grid.shape))
    # Those that are not within a condition are made in every solve.
    calls = [
        str([x.type for x in call.operands])
        for call in operations(program.compiler_ir().body)
        if "callback" in str(call.attributes["call_target_name"] if "custom_call" in call.name else "")
        and call.parent.name == "func.func"
    ]
    assert any("1x4x47" in call for call in calls) and not any("43x47" in call for call in calls)


@pytest.mark.parametrize(("gibibytes", "chunk"), [(60, 18), (6, 3)])
def test_the_basis_and_the_chunk_follow_the_cards_memory(gibibytes, chunk, lowered, monkeypatch):
    def local_devices(real=jax.local_devices, **named):
        card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})
        return real(**named) if named else [card]

    asked, grid = [], oft.Grid((96, 96, 96), 0.1)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(memory, "require", lambda size, *_, **__: asked.append(size))

    def solve(m):
        waves = oft.PlaneWave(np.c_[circle(18), np.ones(18)])
        return oft.solve(oft.Helmholtz(grid, m, TAU, oft.FreeSpace()), waves, throw=False).status

    text = lowered(solve, jax.ShapeDtypeStruct(grid.shape, np.float32)).as_text()
    basis = chunk * 64 * 96**3 * 8
    assert f"<{chunk}x64x96x96x96xcomplex<f32>>" in text and basis < max(asked) < gibibytes * 2**30 / 2


@SLOW
@pytest.mark.filterwarnings("ignore:The grid is coarse")
@pytest.mark.parametrize("seed", range(6))
def test_compiled_factors_without_64_bit_agree_with_sparse_lu(seed, as_accelerator, without_double):
    m, kappa, boundary, matrix, g = random_case(seed)
    exact = scipy.sparse.linalg.splu(matrix).solve(g.reshape(2, -1).T + 0j).T.reshape(g.shape)
    problem = oft.Helmholtz(oft.Grid(m.shape, 0.1), m, kappa, boundary, "fd2")
    rtol = 1e-3
    field = np.asarray(oft.solve(problem, g, oft.Direct(rtol)).dense())
    residual = relative(matrix @ field.reshape(2, -1).T, g.reshape(2, -1).T)
    assert field.dtype == np.complex64 and as_accelerator[0] == "jax"
    assert residual < 2 * rtol and relative(field, exact) < 100 * rtol


@SLOW
def test_the_host_finishes_what_compiled_factors_cannot(as_accelerator, without_double, monkeypatch):
    monkeypatch.setattr(factors, "_LOSS_WITHOUT_DOUBLE", 30.0)
    (m, g), grid = rough((31, 29)), oft.Grid((31, 29), 0.1)
    solution = oft.solve(oft.Helmholtz(grid, m.real, 4.0, laplacian="fd2"), g, oft.Direct())
    assert as_accelerator == ["jax", "numpy"]
    assert relative(solution.dense(), sparse_lu(m.real, 4.0, grid.spacing, g)) < 1e-2


@SLOW
def test_a_resonant_disc_is_left_to_the_host_at_that_frequency_alone(as_accelerator, without_double):
    grid, points, kappas = oft.Grid.centered((128, 128), 1 / 12), 8 * circle(48), np.array([0.2, TAU])
    problem = oft.Helmholtz(grid, 1 + 3 * oft.disc(grid, 0, 5.0), kappas, oft.FreeSpace())
    values = oft.solve(problem, oft.PlaneWave([1.0, 0.0])).at(points, scattered=True)
    assert max(map(relative, values, [mie_disc(points, kappa, 5.0, 4.0) for kappa in kappas])) < 0.01
    assert as_accelerator == ["numpy"]


@SLOW
def test_the_adjoint_of_a_resonant_disc_is_left_to_the_host_too(as_accelerator):
    grid = oft.Grid.centered((112, 112), 1 / 20)
    energy = energy_of(grid, oft.FreeSpace(), oft.PlaneWave([1.0, 0.0]))
    both = jax.jit(jax.value_and_grad(lambda m: energy(1 + (m - 1) * oft.disc(grid, 0, 2.6))))
    slope = float(both(7.0)[1])
    assert as_accelerator == ["numpy", "numpy"]
    assert slope == pytest.approx(central(lambda m: both(m)[0], 7.0, 1.0), rel=1e-3)


@SLOW
def test_a_grating_and_its_adjoint_share_their_compiled_factors(as_accelerator):
    grid, pattern = oft.Grid((13, 11), 0.1), rough((13, 11))[0]
    sides, g = [oft.Periodic(0.9), oft.PML(6)], oft.PointSource([0.5, 0.6])
    energy = energy_of(grid, sides, g, oft.Direct(1e-11), laplacian="compact")
    both = jax.jit(jax.value_and_grad(lambda a: energy(a * pattern)))
    assert both(1.0)[1] == pytest.approx(central(lambda a: both(a)[0], 1.0, 1.0), rel=1e-6)
    assert as_accelerator == ["jax"]


@SLOW
def test_low_rank_sources_in_one_batch_agree_with_sparse_lu(as_accelerator):
    problem, _ = example_two(47, "fd2", m=bump())
    lines = np.exp(-np.outer([2.0, 6.0], np.asarray(problem.grid.axes[0]) ** 2))
    g = np.array([np.outer(line, np.roll(line, 3 * n)) for n, line in enumerate(lines)])
    exact = [sparse_lu(problem.m.dense(), 2.0, problem.grid.spacing, one) for one in g]
    assert relative(oft.solve(problem, g, compression=oft.CrossDEIM()).dense(), exact) < 1e-6


def trivial(large, **changes):
    case = cases.Case(lambda m, strength: (m * strength, 1), 2.0, lambda found: abs(found - 2), 1e-6)
    return dataclasses.replace(case, **changes)


def spoiled(large):
    return dataclasses.replace(case := cases.readme(large), m=1 + 1.06 * (case.m - 1))


def hanging(large):
    time.sleep(1000)


@SLOW
def test_the_device_benchmark_fails_what_is_wrong_raises_or_hangs(capsys):
    broken = functools.partial(trivial, error=None)
    assert timing.report({"right": cases.readme, "wrong": spoiled, "broken": broken}) == ["wrong", "broken"]
    assert timing.report({"hanging": hanging}, case_seconds=2) == ["hanging"]
    assert re.search("WRONG.*TypeError.*no answer within 2 s", capsys.readouterr().out, re.S)


@pytest.mark.parametrize("edge", ["area", "band-limited"])
def test_no_product_in_a_shape_is_left_to_tf32(edge):
    def shapes(x):
        return oft.ellipse(GRID, (0, x), (0.3, x), x, edge=edge) + oft.box(
            GRID, (x, 0), (0.3, x), x, edge=edge
        )

    assert (
        products_in_tf32(jax.jit(jax.grad(lambda x: jnp.sum(shapes(x) ** 2))).lower(jnp.float32(0.2))) == []
    )


@pytest.mark.slow
def test_warnings_progress_and_errors_need_no_cpu_platform(monkeypatch):
    def local_devices(*arguments, backend=None, real=xla_bridge.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real(*arguments, backend=backend)

    steps = []
    for module in (jax, xla_bridge):
        monkeypatch.setattr(module, "local_devices", local_devices)

    def energy(m):
        problem = oft.Helmholtz(GRID, m * jnp.linspace(1, 2, 144).reshape(12, 12), 6.0, oft.Absorbing(3))
        progress = oft.Progress(4, lambda step, _: steps.append(step))
        return jnp.sum(
            jnp.abs(oft.solve(problem, oft.PointSource([0.0, 0.0]), progress=progress).dense()) ** 2
        )

    compiled = jax.jit(jax.grad(energy))
    with pytest.warns(oft.AccuracyWarning, match="thin"):
        assert jnp.isfinite(compiled(1.0)) and steps
    with pytest.raises(Exception, match="NaN or infinity"):
        compiled(jnp.nan).block_until_ready()
