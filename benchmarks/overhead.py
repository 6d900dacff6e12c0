"""What a dense solve costs beyond its transforms: Krylov work, compilation and memory."""

import jax
import jax.numpy as jnp
import numpy as np

import jax_oft as oft
from benchmarks.cases import CASES, KAPPA, weak
from benchmarks.measure import isolated, once
from jax_oft.model.problem import domain_for
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.bounded.splitting import split

jax.config.update("jax_enable_x64", True)
BOUNDARIES = {
    "Absorbing": (oft.Absorbing(), 384),
    "Dirichlet": (oft.Dirichlet(), 512),
    "PML": (oft.PML(), 480),
    "FreeSpace": (oft.FreeSpace(), 512),
}
STEPS = 100


def application(name: str, dtype: type) -> None:
    """The grid is 512² with its layers. Runs alternate, and the least time of each counts."""
    (boundary, n), rng = BOUNDARIES[name], np.random.default_rng(0)
    m, g = (jnp.asarray(x, dtype) for x in (1 + rng.random((n, n)), rng.normal(size=(n, n))))
    problem = oft.Helmholtz(
        oft.Grid((n, n), 0.15), m, KAPPA, oft.FreeSpace(1.5) if name == "FreeSpace" else boundary
    )
    if name == "FreeSpace":
        x, parts, pair = jnp.ones((2 * n, 2 * n), dtype), None, lambda _, x: jnp.fft.ifftn(jnp.fft.fftn(x))
    else:
        x, parts = (
            jnp.ones(domain_for(problem).shape, dtype),
            jax.jit(lambda p: split(BoundedOperator.of(p, p.m, np.dtype(dtype))))(problem),
        )
        pair = lambda parts, x: parts.multiply(1.0, x)  # noqa: E731
    count = STEPS // 4 if name == "PML" else STEPS
    bare = jax.jit(lambda parts, x: jax.lax.fori_loop(0, count, lambda _, x: pair(parts, x), x))
    calls = [lambda: bare(parts, x)]
    calls += [
        lambda steps=steps: oft.solve(problem, g, oft.Resolvent(1e-6, steps, factor=False), throw=False)
        for steps in (4, 4 + count)
    ]
    transforms, short, long = (
        np.min([[once(call)[1] for call in calls] for _ in range(10 if name == "Absorbing" else 4)], axis=0)
        * 1e3
        / count
    )
    print(
        f"{name}, {dtype.__name__}: transforms {transforms:.2f} ms, application {long - short:.2f} ms, "
        f"ratio {(long - short) / transforms:.2f}",
        flush=True,
    )


def _first_call(name: str, point: bool) -> float:
    case = CASES["lens"]()
    m, g = case.medium(case.axes()), oft.PointSource(case.centers[0]) if point else case.sources(case.axes())
    problem = oft.Helmholtz(
        oft.Grid(case.shape, case.spacing), m + 0.01j * (name == "Dirichlet"), KAPPA, BOUNDARIES[name][0]
    )
    return once(lambda: oft.solve(problem, g))[1] - once(lambda: oft.solve(problem, g))[1]


def _cube() -> tuple[int, float]:
    case = weak(128, 3)
    problem = oft.Helmholtz(
        oft.Grid(case.shape, case.spacing), case.medium(case.axes()), KAPPA, oft.FreeSpace()
    )
    solution, seconds = once(lambda: oft.solve(problem, oft.PointSource(case.centers[0])))
    assert np.isfinite(solution.dense()).all()
    return int(solution.steps), seconds


def main() -> None:
    (steps, seconds), gib = isolated(_cube)
    print(
        f"Weak medium, 128³, double precision, rtol 1e-8: {steps} steps, {seconds:.0f} s with compilation, "
        f"{gib:.2f} GiB"
    )
    for name, point in [(name, False) for name in BOUNDARIES] + [("FreeSpace", True)]:
        print(
            f"{name}{', point source' * point}: "
            f"the first call takes {isolated(_first_call, name, point)[0]:.1f} s longer",
            flush=True,
        )
    for name in BOUNDARIES:
        for dtype in (np.complex128, np.complex64)[: 1 + (name == "Absorbing")]:
            application(name, dtype)


if __name__ == "__main__":
    main()
