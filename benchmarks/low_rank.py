"""When low rank pays: time and memory by size and by wavelengths. Name parts to run only those."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from benchmarks import transcription
from benchmarks.examples import KAPPA, RECEIVERS, Bump, M, example, sine_solve
from benchmarks.measure import isolated, once, relative, warm


def _huge(n: int) -> tuple[float, float]:
    problem, g = example(n)
    values, seconds = warm(lambda: oft.solve(problem, g, compression=oft.CrossDEIM(16)).at(RECEIVERS))
    return seconds, relative(values, oft.solve(*example(255)).at(RECEIVERS))


def _adjoint(n: int) -> tuple[float, float]:
    def loss(bump: Bump, n: int, compression: oft.CrossDEIM | None) -> jax.Array:
        return jnp.sum(
            jnp.abs(oft.solve(*example(n, bump), compression=compression).at(RECEIVERS) - 0.05) ** 2
        )

    compiled = jax.jit(jax.grad(lambda bump: loss(bump, n, oft.CrossDEIM()))).lower(Bump()).compile()
    gradients, seconds = once(lambda: compiled(Bump()))
    exact = jax.jit(jax.grad(lambda bump: loss(bump, 255, None)))(Bump())
    return seconds, relative(*[np.hstack(jax.tree.leaves(tree)) for tree in (gradients, exact)])


def huge() -> None:
    for n in (2**16 - 1, 2**20 - 1):
        (seconds, error), gib = isolated(_huge, n)
        print(
            f"Constant m, n = {n}: {seconds:.3g} s, {gib:.2f} GiB, {error:.1e} from a coarse spectral solve"
        )
    (seconds, error), gib = isolated(_adjoint, 16383)
    print(
        f"Varying m, n = 16383, solve and gradient at 4 receivers: {seconds:.3g} s, {gib:.2f} GiB, "
        f"{error:.1e} from the dense gradient"
    )


def constant() -> None:
    for n in (127, 255, 1023, 4095):
        problem, g = example(n)
        solution, seconds = warm(
            lambda problem=problem, g=g: oft.solve(problem, g, compression=oft.CrossDEIM(16)), 1
        )
        formed = np.asarray(g.dense())
        exact, dense = warm(lambda formed=formed: sine_solve(formed), 1)
        print(
            f"Constant m, n = {n}: {seconds:.3g} s, SciPy {dense:.3g} s, ratio {dense / seconds:.3g}, "
            f"error {relative(solution.dense(), exact):.1e}"
        )


def _race(
    label: str, problem: oft.Helmholtz, g: oft.LowRank, compression: oft.CrossDEIM, rtol: float
) -> None:
    def timed(compression: oft.CrossDEIM | None) -> tuple[oft.Solution, float]:
        compiled = (
            jax.jit(lambda problem, g: oft.solve(problem, g, oft.Resolvent(rtol), compression, throw=False))
            .lower(problem, g)
            .compile()
        )
        solution, seconds = once(lambda: compiled(problem, g))
        return solution, min(seconds, warm(lambda: compiled(problem, g), 1)[1]) if seconds < 2 else seconds

    (solution, seconds), (exact, dense) = timed(compression), timed(None)
    outcome = (
        f"rank {solution.ranks.max()}, error {relative(solution.dense(), exact.dense()):.1e}"
        if solution.converged
        else oft.Status(int(solution.status)).name
    )
    print(
        f"{label}: {seconds:.3g} s in {solution.steps} steps, dense {dense:.3g} s, "
        f"ratio {dense / seconds:.3g}, {outcome}"
    )


def varying() -> None:
    for n in (255, 1023, 4095):
        _race(f"Varying m, n = {n}", *example(n, Bump()), oft.CrossDEIM(), 1e-8)


def wavelengths() -> None:
    """The source narrows with the wavelength, and so does the decay length."""
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (511, 511))
    for factor, budget in ((1, 32), (3, 64)):
        line = jnp.exp(-6 * (factor * grid.axes[0]) ** 2)
        problem = oft.Helmholtz(grid, Bump()(grid), KAPPA * factor)
        label = f"Varying m, n = 511, {KAPPA * factor * M.real**0.5:.0f} wavelengths, budget {budget}"
        _race(label, problem, oft.LowRank.outer(line, line), oft.CrossDEIM(budget, 1e-6), 1e-6)


def quadrature() -> None:
    problem, g = example(100, laplacian="fd2")
    exact, method = sine_solve(np.asarray(g.dense()), "fd2"), oft.Quadrature(0.01, 0.1, 100.0)
    field, seconds = once(
        lambda: transcription.solve(
            np.asarray(g.left[:, 0]), M, KAPPA * problem.grid.spacing[0], 0.01, 0.1, 100.0
        )
    )
    print(f"Quadrature, n = 100, NumPy transcription: {seconds:.3g} s, error {relative(field, exact):.2e}")
    for name, compression in (
        ("CrossDEIM()", oft.CrossDEIM()),
        ("CrossDEIM(20, 1e-5)", oft.CrossDEIM(20, 1e-5)),
        ("dense", None),
    ):
        solution, ours = warm(lambda compression=compression: oft.solve(problem, g, method, compression))
        print(
            f"Quadrature, n = 100, {name}: {ours:.3g} s, ratio {seconds / ours:.3g}, "
            f"error {relative(solution.dense(), exact):.2e}"
        )
    for n in (255, 1023, 4095, 16383):
        problem, g = example(n, laplacian="fd2")
        solution, ours = warm(
            lambda problem=problem, g=g: oft.solve(
                problem, g, oft.Quadrature(0.1, 0.1, 3.0, tail=1), oft.CrossDEIM(20, 1e-5), throw=False
            )
        )
        assert solution.converged
        print(
            f"Quadrature, n = {n}: {1e3 * ours / solution.steps:.3g} ms a step, "
            f"{1e9 * ours / solution.steps / (n * np.log2(n)):.0f} ns per n·log₂n"
        )


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (huge, constant, varying, wavelengths, quadrature)}
    for name in sys.argv[1:] or parts:
        parts[name]()
