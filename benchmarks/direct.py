"""The factors, beside MUMPS on the same matrix and beside the last release. Name parts to run only those."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from benchmarks.cases import CASES, KAPPA, marmousi_speed, weak
from benchmarks.measure import isolated, once, peak_gib, relative, warm
from benchmarks.releases import RELEASED, call
from jax_oft import memory

jax.config.update("jax_enable_x64", True)
BESIDE_RELEASES = [*CASES, "4", "12", "-30+2j", "1+30j", "7", "7 Direct"]
# A shared machine's speed drifts, so rivals take turns, and each one's least time counts.
ROUNDS = int(os.environ.get("REPEATS", 3))


def timed(function: Callable, *arguments: Any) -> tuple[Any, float, float]:
    """The result, the warm seconds and those of the compilation."""
    arguments = jax.tree.map(jnp.asarray, arguments)
    compiled, compiling = once(lambda: jax.jit(function).lower(*arguments).compile())
    return *warm(lambda: compiled(*arguments), 3), compiling


def marmousi(count: int, dtype: Any) -> tuple[oft.Grid, np.ndarray, float, oft.PointSource]:
    m = ((1500 / marmousi_speed()[::2, ::2]) ** 2).astype(dtype)
    positions = np.c_[np.linspace(200, 16800, count), np.full(count, 80.0)]
    return oft.Grid(m.shape, 40.0), m, 2 * np.pi * 6 / 1500, oft.PointSource(positions)


def figures(name: str) -> dict:
    """A solve with the default method, which any release can run."""
    method, boundary = oft.Resolvent(), oft.FreeSpace()
    laplacian = "spectral"
    if name == "marmousi64":
        (grid, m, kappa, g), method, boundary = marmousi(64, float), oft.Resolvent(1e-4), oft.PML()
    elif name == "marmousi":
        (grid, m, kappa, g), method, boundary = marmousi(1, np.float32), oft.Resolvent(1e-3), oft.PML()
        laplacian = "compact"
    elif name.startswith("7"):
        grid, kappa, g = oft.Grid.centered((112, 112), 1 / 20), KAPPA, oft.PlaneWave([1.0, 0.0])
        m, method = 1 + 6 * oft.disc(grid, (0, 0), 2.6), oft.Direct() if "Direct" in name else method
    elif name in CASES:
        case, kappa, method = CASES[name](), KAPPA, oft.Resolvent(1e-3)
        m, g = (x.astype(np.float32) for x in (case.medium(case.axes()), case.sources(case.axes())))
        grid = oft.Grid(m.shape, case.spacing)
        boundary = oft.Absorbing.sized_for(grid, m, kappa) if name == "lens" else boundary
    else:
        grid, kappa, g = oft.Grid.centered((128, 128), 1 / 12), KAPPA, oft.PlaneWave([1.0, 0.0])
        m = 1 + (complex(name) - 1) * oft.disc(grid, (0, 0), 5.0)

    def solve(m: jax.Array, g: Any) -> Any:
        solution = oft.solve(oft.Helmholtz(grid, m, kappa, boundary, laplacian), g, method, throw=False)
        return solution.dense(), solution.steps.max(), solution.status.max()

    def with_gradient(m: jax.Array, g: Any) -> Any:
        def loss(m: jax.Array) -> Any:
            field, *figures = solve(m, g)
            return jnp.sum(jnp.abs(field) ** 2), figures

        gradient, figures = jax.grad(loss, has_aux=True)(m)
        return gradient, *figures

    timed(jnp.fft.fft, np.ones(4))
    (_, steps, status), seconds, compiling = timed(with_gradient if name == "gradient" else solve, m, g)
    return {"seconds": seconds, "compile": compiling, "steps": int(steps), "status": int(status)}


def _json(python: Any, *arguments: Any, **environment: str) -> dict:
    done = subprocess.run(
        [python, *arguments], env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def release() -> None:
    """A name is a case, or the m of a disc of radius 5 wavelengths, or of one of m = 7 and radius 2.6."""
    for name in BESIDE_RELEASES:
        commits = [None, RELEASED]
        rounds = [[call(commit, "direct", "figures", name) for commit in commits] for _ in range(ROUNDS)]
        runs = [min(own, key=lambda run: run["seconds"]) for own in zip(*rounds, strict=True)]
        for commit, run in zip(commits, runs, strict=True):
            print(
                f"{name if name in CASES else 'disc of m = ' + name}, {commit or 'now'}: "
                f"{run['seconds']:.3g} s ({run['seconds'] / runs[0]['seconds']:.3g}×), {run['steps']} steps, "
                f"{oft.Status(run['status']).name}, compiles in {run['compile']:.1f} s"
            )


def _bytes_of_factors(problem: Callable, m: np.ndarray) -> int:
    return sum(
        x.size * x.dtype.itemsize
        for x in jax.tree.leaves(jax.eval_shape(lambda m: oft.factor(problem(m)), m))
    )


def _race(label: str, grid: oft.Grid, m: np.ndarray, kappa: float, sources: oft.PointSource) -> np.ndarray:
    from benchmarks.peers import interpreter
    from benchmarks.stencil import export
    from jax_oft.model.interpolation import deltas

    def problem(m: Any) -> oft.Helmholtz:
        return oft.Helmholtz(grid, m, kappa, oft.PML(), "compact")

    solve = jax.jit(lambda m: oft.solve(problem(m), sources, oft.Direct(1e-3)).dense())
    (fields, seconds, compiling), beside = timed(solve, m), ""
    if python := interpreter("mumps"):
        from jax_oft.model.problem import domain_for

        domain = domain_for(problem(m))
        g = jax.vmap(lambda p: domain.crop(deltas(domain, p.vectors, p.amplitudes.astype(m.dtype))))(
            sources.points
        )
        with tempfile.TemporaryDirectory() as folder:
            export(path := Path(folder, "scheme.npz"), problem(m), g)
            theirs, is_small = np.inf, m.size < 10**5
            for turn in range(ROUNDS if is_small else 1):
                seconds = min(seconds, warm(lambda: solve(m), 3)[1]) if turn else seconds
                for threads in {"1", str(os.cpu_count())} if is_small else {str(os.cpu_count())}:
                    run = _json(python, "-m", "benchmarks.solvers.mumps", path, OPENBLAS_NUM_THREADS=threads)
                    theirs = min(theirs, run["seconds"])
            apart = relative(fields[0], np.load(path.with_suffix(".npy")))
        beside = f". MUMPS: {theirs:.3g} s ({theirs / seconds:.2f}×), {apart:.0e} apart"
    size = _bytes_of_factors(problem, m)
    print(f"{label}: {seconds:.3g} s, {size / 1e9:.2g} GB of factors, compiles in {compiling:.1f} s{beside}")
    return np.asarray(fields)


def many_sources() -> None:
    _race("Marmousi2, 256 sources", *marmousi(256, np.float32))
    grid, m, kappa, sources = marmousi(64, np.float32)
    fields = _race("Marmousi2, 64 sources", grid, m, kappa, sources)
    spectral = oft.solve(oft.Helmholtz(grid, m.astype(float), kappa, oft.PML()), sources, oft.Resolvent(1e-4))
    print(f"That is {relative(fields, spectral.dense()):.2%} from the spectral field")
    receivers = np.c_[np.linspace(100, 16900, 211), np.full(211, 100.0)]

    def loss(m: jax.Array) -> jax.Array:
        solution = oft.solve(oft.Helmholtz(grid, m, kappa, oft.PML(), "compact"), sources, oft.Direct(1e-3))
        return jnp.sum(jnp.abs(solution.at(receivers)) ** 2)

    forward, both = (timed(function, m)[1] for function in (loss, jax.value_and_grad(loss)))
    print(f"Its loss takes {forward:.3g} s, and with the gradient {both:.3g} s ({both / forward:.2f}×)")


def square(n: int) -> tuple[oft.Grid, np.ndarray, float, oft.PointSource]:
    """A smooth random medium at 6 points per wavelength, with 64 sources."""
    rng = np.random.default_rng(0)
    m = np.asarray(
        1 + 0.15 * jax.image.resize(rng.normal(size=(n // 20, n // 20)), (n, n), "cubic"), np.float32
    )
    return oft.Grid((n, n), 1 / 6), m, KAPPA, oft.PointSource(rng.integers(0, n, (64, 2)) / 6)


def released_factors() -> None:
    """The cases of `many_sources`, beside the last release."""
    for count in (64, 256):
        now, released = (call(commit, "direct", "marmousi_seconds", count) for commit in (None, RELEASED))
        print(f"Marmousi2, {count} sources: {now:.3g} s, released {released:.3g} s ({released / now:.2f}×)")


def marmousi_seconds(count: int) -> float:
    grid, m, kappa, sources = marmousi(count, np.float32)
    return timed(
        lambda m: oft.solve(
            oft.Helmholtz(grid, m, kappa, oft.PML(), "compact"), sources, oft.Direct(1e-3)
        ).dense(),
        m,
    )[1]


def wide() -> None:
    for n in (250, 500, 1000):
        _race(f"{n}², 64 sources", *square(n))


def _cost(n: int) -> tuple[float, float, float, float]:
    """The seconds of a solve, and the GiB of the factors, of the guard's estimate, and of the process
    beforehand.
    """
    (grid, m, kappa, sources), asked = square(n), []
    memory.require = lambda size, *_, **__: asked.append(size)

    def problem(m: Any) -> oft.Helmholtz:
        return oft.Helmholtz(grid, m, kappa, oft.PML(), "compact")

    solve = jax.jit(lambda m: oft.solve(problem(m), sources, oft.Direct(1e-3)).dense()).lower(m).compile()
    guard, before = max(asked), peak_gib()
    seconds = min(once(lambda: solve(m))[1] for _ in range(2))
    return seconds, _bytes_of_factors(problem, m) / 2**30, guard / 2**30, before


def growth() -> None:
    for n in (128, 256, 512, 1024):
        (seconds, factors, guard, before), peak = isolated(_cost, n)
        print(
            f"{n}², 64 sources: {seconds:.3g} s, {factors:.3g} GiB of factors. Peak {peak:.2f} GiB, of "
            f"which the solve has {peak - before:.2f}, and the guard expects {guard:.2f}"
        )


def switch() -> None:
    """What a weak medium pays for the means to turn to the factors."""
    case = weak(150)
    m, g, grid = case.medium(case.axes()), case.sources(case.axes()), oft.Grid(case.shape, case.spacing)
    timed(jnp.fft.fft, np.ones(4))
    runs = {True: [], False: []}
    for factor in (True, False) * 3:

        def solve(m: jax.Array, g: jax.Array, factor: bool = factor) -> jax.Array:
            return oft.solve(
                oft.Helmholtz(grid, m, KAPPA, oft.FreeSpace()), g, oft.Resolvent(factor=factor)
            ).dense()

        jax.clear_caches()
        runs[factor].append(timed(solve, m, g)[1:])
    for factor, figures in runs.items():
        seconds, compiling = np.min(figures, 0)
        print(f"Weak medium, 150², factor={factor}: {1e3 * seconds:.1f} ms, compiles in {compiling:.2f} s")


def low_rank_seconds() -> float:
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (511, 511))
    x, y = grid.axes
    m = 3 + 0.1j + 0.5 * oft.LowRank.outer(jnp.exp(-2 * (x - 0.7) ** 2), jnp.exp(-2 * (y + 0.4) ** 2))
    g, problem = oft.LowRank.outer(jnp.exp(-6 * x**2), jnp.exp(-6 * y**2)), oft.Helmholtz(grid, m, 2.0)
    return warm(lambda: oft.solve(problem, g, compression=oft.CrossDEIM()).at([[1.0, 1.0]]), 4)[1]


def threads() -> None:
    counts = str(os.cpu_count()), "1"
    rounds = [
        [call(None, "direct", "low_rank_seconds", OPENBLAS_NUM_THREADS=n) for n in counts]
        for _ in range(ROUNDS)
    ]
    default, one = np.min(rounds, 0)
    print(f"Low rank, 511², varying m: {default:.3g} s with BLAS's threads, {one:.3g} s with one")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {
        part.__name__: part
        for part in (growth, many_sources, wide, switch, threads, released_factors, release)
    }
    # A new process counts its parent's memory in its peak, so `growth` comes first whatever is asked.
    for name in sorted(sys.argv[1:] or parts, key=list(parts).index):
        try:
            parts[name]()
        except (FileNotFoundError, subprocess.CalledProcessError) as error:
            print(f"Skipping the rest of {name}: {error}")
