"""When low rank pays: time and memory by size and by wavelengths. Name parts to run only those."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from benchmarks import transcription
from benchmarks.examples import KAPPA, RECEIVERS, Bump, M, example, sine_solve
from benchmarks.measure import isolated, once, relative, warm

# A problem and its source, for n samples along each axis.
Case = Callable[[int], tuple[oft.Helmholtz, oft.LowRank]]

# These are samples of every grid that has one less than a multiple of 8 a side, so nothing is interpolated.
_PROBES = (np.indices((7, 7)).reshape(2, -1).T - 3) * np.pi / 4


def _beside_the_coarsest(case: Case, found: np.ndarray, seconds: float, rtol: float = 1e-8) -> str:
    """Find the coarsest dense grid that comes as near to the converged field as `found` at the probes."""
    fine, source = case(255)
    converged = oft.solve(fine, source, oft.Resolvent(1e-12)).at(_PROBES)
    error = relative(found, converged)
    dense = jax.jit(lambda problem, g: oft.solve(problem, g, oft.Resolvent(rtol / 10), throw=False))
    wavelengths = float(fine.kappa) * M.real**0.5
    for n in range(8 * math.ceil(4 * wavelengths / 8) - 1, 255, 8):
        solution, own = warm(functools.partial(dense, *case(n)), 1)
        if relative(solution.at(_PROBES), converged) <= error:
            return f"; {error:.1e} at the probes, as dense n = {n} in {own:.2g} s ({seconds / own:.3g}×)"
    return f"; {error:.1e} at the probes, which no coarse grid reaches"


def _huge(n: int) -> tuple[float, np.ndarray]:
    problem, g = example(n)
    solution, seconds = warm(lambda: oft.solve(problem, g, compression=oft.CrossDEIM(16)))
    return seconds, np.array([solution.at(point) for point in _PROBES])


def _loss(
    bump: Bump, points: np.ndarray, n: int, method: Any, compression: oft.CrossDEIM | None
) -> jax.Array:
    return jnp.sum(jnp.abs(oft.solve(*example(n, bump), method, compression).at(points) - 0.05) ** 2)


def _gradient_error(found: Bump, points: np.ndarray) -> float:
    exact = jax.jit(jax.grad(lambda bump: _loss(bump, points, 255, oft.Resolvent(), None)))(Bump())
    return relative(*[np.hstack(jax.tree.leaves(tree)) for tree in (found, exact)])


def _adjoint(n: int, method: Any = oft.Resolvent()) -> tuple[float, float]:
    gradient = jax.jit(jax.grad(lambda bump: _loss(bump, RECEIVERS, n, method, oft.CrossDEIM())))
    found, seconds = once(functools.partial(gradient.lower(Bump()).compile(), Bump()))
    return seconds, _gradient_error(found, RECEIVERS)


def huge() -> None:
    for n in (2**16 - 1, 2**20 - 1):
        (seconds, found), gib = isolated(_huge, n)
        print(
            f"Constant m, n = {n}: {seconds:.3g} s, {gib:.2f} GiB"
            + _beside_the_coarsest(example, found, seconds)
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
            + _beside_the_coarsest(example, solution.at(_PROBES), seconds)
        )


def _race(label: str, case: Case, n: int, compression: oft.CrossDEIM, rtol: float) -> None:
    problem, g = case(n)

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
        + _beside_the_coarsest(case, solution.at(_PROBES), seconds, rtol)
    )


def varying() -> None:
    for n in (255, 1023, 4095):
        _race(f"Varying m, n = {n}", functools.partial(example, bump=Bump()), n, oft.CrossDEIM(), 1e-8)


def _shorter_waves(factor: int, n: int) -> tuple[oft.Helmholtz, oft.LowRank]:
    """The source narrows with the wavelength, and so does the decay length."""
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (n, n))
    line = jnp.exp(-6 * (factor * grid.axes[0]) ** 2)
    return oft.Helmholtz(grid, Bump()(grid), KAPPA * factor), oft.LowRank.outer(line, line)


def wavelengths() -> None:
    for factor, budget in ((1, 32), (3, 64)):
        label = f"Varying m, n = 511, {KAPPA * factor * M.real**0.5:.0f} wavelengths, budget {budget}"
        _race(label, functools.partial(_shorter_waves, factor), 511, oft.CrossDEIM(budget, 1e-6), 1e-6)


def quadrature() -> None:
    problem, g = example(100, laplacian="fd2")
    exact, method = sine_solve(np.asarray(g.dense()), "fd2"), oft.Quadrature(0.01, 0.1, 100.0)
    field, seconds = once(
        lambda: transcription.solve(
            np.asarray(g.left[:, 0]), M, KAPPA * problem.grid.spacing[0], 0.01, 0.1, 100.0
        )
    )
    print(f"Quadrature, n = 100, NumPy transcription: {seconds:.3g} s, error {relative(field, exact):.2e}")
    for n in (100, 255, 1023):
        problem, g = example(n, laplacian="fd2")
        times = {
            name: warm(functools.partial(oft.solve, problem, g, method, compression), 0)[1]
            for name, compression in (
                ("dense", None),
                ("marched", oft.CrossDEIM()),
                ("summed", oft.CrossDEIM(summed=True)),
            )
        }
        print(
            f"Quadrature, n = {n}:", ", ".join(f"{name} {seconds:.3g} s" for name, seconds in times.items())
        )


def receivers() -> None:
    along, angles = np.linspace(-2.5, 2.5, 32), np.arange(64) * np.pi / 32
    lines = np.r_[np.c_[along, np.full(32, 2.2)], np.c_[np.full(32, -2.6), along]]
    loss = functools.partial(_loss, n=1023, method=oft.Resolvent(), compression=oft.CrossDEIM())
    forward = warm(functools.partial(jax.jit(loss), Bump(), lines), 0)[1]
    gradient = jax.jit(jax.grad(loss)).lower(Bump(), lines).compile()
    for name, points in (("two lines", lines), ("a circle", 2.3 * np.c_[np.cos(angles), np.sin(angles)])):
        found, seconds = once(functools.partial(gradient, Bump(), points))
        print(
            f"n = 1023, gradient at 64 receivers on {name}: {seconds:.3g} s, {seconds / forward:.1f} forward "
            f"solves, {_gradient_error(found, points):.1e} from the dense gradient"
        )


def quadrature_gradient() -> None:
    (seconds, error), gib = isolated(_adjoint, 4095, oft.Quadrature())
    print(f"Quadrature's gradient, varying m, n = 4095: {seconds:.3g} s, {gib:.2f} GiB, error {error:.1e}")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {
        part.__name__: part
        for part in (huge, constant, varying, wavelengths, quadrature, receivers, quadrature_gradient)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
