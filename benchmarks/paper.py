"""Every figure of Kelley's paper, and the errors that it quotes, dense and in low rank."""

import warnings

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jax_oft as oft
from benchmarks import RESULTS
from benchmarks.examples import Bump, example, sine_solve
from benchmarks.measure import relative
from jax_oft.io.pictures.fields import draw, save_figure
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.transform.factors import truncation
from jax_oft.transform.low_rank_storage import LowRankStorage
from jax_oft.transform.quadrature import Schedule, march
from jax_oft.transform.quadrature_low_rank import Marched, MarchStorage
from jax_oft.transform.rounding import RunningSum

PAPER = oft.CrossDEIM(24, paper_tolerance=True)


def first_example(
    n: int, dt: float, laplacian: str = "spectral", low_rank: bool = False
) -> tuple[oft.Solution, np.ndarray]:
    grid = oft.Grid.interior(((0, 1), (0, 1)), (n, n))
    mode = np.sin(np.pi * np.asarray(grid.axes[0]))
    problem, g = (
        oft.Helmholtz(grid, 0.0, 1.0, laplacian=laplacian),
        oft.LowRank.outer((1 + 2j * np.pi**2) * mode, mode),
    )
    kernel, compression = oft.Kernel(lambda t: jnp.exp(-t)), oft.CrossDEIM(4) if low_rank else None
    return oft.apply(kernel, problem, g, oft.Quadrature(dt, dt, 100.0), compression), np.outer(mode, mode)


def first_error(*arguments: object) -> float:
    solution, exact = first_example(*arguments)
    return relative(solution.dense(), exact)


def second_error(
    n: int,
    dt0: float,
    exact: str = "spectral",
    compression: oft.CrossDEIM | None = None,
    t_final: float = 100.0,
) -> float:
    """Against the continuous solution, or with `exact="fd2"` the discrete one."""
    problem, g = example(n, laplacian="fd2")
    solution = oft.solve(problem, g, oft.Quadrature(dt0, 10 * dt0, t_final), compression)
    return relative(solution.dense(), sine_solve(np.asarray(g.dense()), exact))


class KeepingParts(MarchStorage):
    """The paper stores Re u and Im u apart, so its ranks are theirs."""

    def record(self, u: Marched) -> jnp.ndarray:
        field = u.field.matrix.dense()
        return jnp.linalg.svd(jnp.stack([field.real, field.imag]), compute_uv=False)


def ranks_of_parts(quadrature: oft.Quadrature) -> np.ndarray:
    """By pass, step and part."""
    problem, g = example(100, laplacian="fd2")
    operator = BoundedOperator.of(problem, problem.m, np.dtype(complex))
    storage = KeepingParts(LowRankStorage.of(operator, PAPER, 1e-8, RunningSum.widths), jnp.ones(()))
    spectrum, schedule = (
        operator.transform(g * (1 + 0j)),
        Schedule(oft.InverseSqrt(), quadrature.times, passes=2),
    )
    values = march(storage, storage.start(spectrum, spectrum), schedule, None)[2]
    rank = jnp.vectorize(lambda s, tolerance: truncation(s, tolerance)[0], signature="(n),()->()")
    return np.asarray(rank(values, np.diff(quadrature.times)[:, None] ** 3))


def convergence(axes: Axes, title: str, label: str, x: np.ndarray, curves: dict[str, list[float]]) -> None:
    for name, errors in curves.items():
        axes.loglog(x, errors, "o-", label=name)
    axes.loglog(x, 0.5 * next(iter(curves.values()))[0] * (x / x[0]) ** 2, "k:", label="second order")
    axes.set(title=title, xlabel=label, ylabel="relative error")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.legend(fontsize="small")


def budgets(axes: Axes) -> None:
    """The error that compression adds, for the source exp(-14r²) at (1, 0.5)."""
    sizes = [4, 8, 12, 16, 24, 32]
    for name, bump in (("constant m", None), ("a bump in m", Bump())):
        problem = example(100, bump, "fd2")[0]
        x, y = problem.grid.axes
        g = oft.LowRank.outer(jnp.exp(-14 * (x - 1) ** 2), jnp.exp(-14 * (y - 0.5) ** 2))
        dense = oft.solve(problem, g, oft.Quadrature()).dense()
        found = [oft.solve(problem, g, oft.Quadrature(), oft.CrossDEIM(size), throw=False) for size in sizes]
        errors = [relative(solution.dense(), dense) for solution in found]
        (line,) = axes.semilogy(sizes, errors, "o-", label=name)
        axes.semilogy(
            sizes, [solution.error for solution in found], "x:", c=line.get_color(), label="estimate"
        )
        print(f"Budgets {sizes}, {name}:", *[f"{error:.1e}" for error in errors], flush=True)
    axes.set(title="A narrow source", xlabel="budget", ylabel="error against the dense quadrature")
    axes.legend(fontsize="small")


def table() -> None:
    print("| Case | Dense | Low rank |\n|---|---|---|")
    for laplacian in ("spectral", "fd2"):
        for dt in (0.1, 0.01):
            print(
                f"| Example 1, {laplacian}, dt = {dt} |",
                *[f"{first_error(100, dt, laplacian, low):.4e} |" for low in (False, True)],
            )
    for dt0 in (0.04, 0.02, 0.01):
        print(
            f"| Example 2, dt0 = {dt0} |",
            *[f"{second_error(100, dt0, 'fd2', c):.3e} |" for c in (None, oft.CrossDEIM())],
        )
    print(
        "| Example 2, T = 20, tolerance dt³ |",
        *[f"{second_error(100, 0.01, 'fd2', c, 20.0):.3e} |" for c in (None, PAPER)],
        flush=True,
    )


def main() -> None:
    # The paper uses a short integral and coarse grids on purpose.
    warnings.simplefilter("ignore", oft.AccuracyWarning)
    table()
    figure = Figure(figsize=(19, 12), layout="constrained")
    panels = iter(figure.subplots(3, 4).ravel())
    solution, exact = first_example(100, 0.01, low_rank=True)
    draw(next(panels), solution.problem.grid, solution.dense().real, "Example 1: low rank")
    draw(next(panels), solution.problem.grid, exact, "Example 1: exact")
    axes = next(panels)
    axes.plot(oft.Quadrature(0.01, 0.01, 100.0).times[1:], solution.ranks)
    axes.set(title="Example 1: rank", xlabel="t", ylim=(0, 3))
    steps, sizes = np.array([0.1, 0.05, 0.02, 0.01]), np.array([25, 50, 100, 200])
    convergence(
        next(panels), "Example 1, n = 100", "dt", steps, {"error": [first_error(100, dt) for dt in steps]}
    )
    curves = {f"dt = {dt}": [first_error(int(n), dt) for n in sizes] for dt in (0.1, 0.01)}
    convergence(next(panels), "Example 1", "h", 1 / (sizes + 1), curves)

    short, (problem, g) = oft.Quadrature(0.01, 0.1, 20.0), example(100, laplacian="fd2")
    field = oft.solve(problem, g, short, PAPER).dense()
    draw(next(panels), problem.grid, field.real, "Example 2, T = 20: Re v", wave=True)
    draw(next(panels), problem.grid, field.imag, "Example 2, T = 20: Im v", wave=True)
    ranks, axes = ranks_of_parts(short), next(panels)
    print(
        f"The ranks of Re and Im peak at {ranks[0].max(0).tolist()} in pass one, "
        f"and {ranks[1].max(0).tolist()} in pass two"
    )
    for index, history in enumerate(ranks):
        axes.plot(short.times[1:], history, label=[f"{part}, pass {index + 1}" for part in ("Re", "Im")])
    axes.set(title="Example 2: rank", xlabel="t")
    axes.legend(fontsize="small")
    steps, spacings = np.array([0.16, 0.08, 0.04, 0.02, 0.01]), 2 * np.pi / (sizes + 1)
    curves = {
        f"against the {name} solution": [second_error(200, dt, kind) for dt in steps]
        for name, kind in (("discrete", "fd2"), ("continuous", "spectral"))
    }
    convergence(next(panels), "Example 2, n = 200", "dt0", steps, curves)
    convergence(
        next(panels),
        "Example 2, dt0 = 0.01",
        "h",
        spacings,
        {"error": [second_error(int(n), 0.01) for n in sizes]},
    )
    convergence(
        next(panels),
        "Example 2, dt0 = 2/n",
        "h",
        spacings,
        {"error": [second_error(int(n), 2 / n) for n in sizes]},
    )
    budgets(next(panels))
    save_figure(figure, RESULTS / "paper.png")
    print(f"Wrote {RESULTS / 'paper.png'}")


if __name__ == "__main__":
    main()
