"""The cases of the device benchmark. Each is checked against a series, a sine transform or sparse LU.

Lengths are in wavelengths, unless a case follows the README or the paper. Each function makes its case at the
size for an accelerator if `large`, and otherwise at one for a CPU.
"""

import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

import jax_oft as oft
from benchmarks.device import transforms
from jax_oft.model.problem import domain_for
from tests import references
from tests.references import central, circle, relative

TAU = 2 * np.pi


@dataclasses.dataclass
class Case:
    # Takes m and the strength of the sources, and gives a value and the steps that it took.
    program: Callable[[jax.Array, jax.Array], tuple[Any, Any]]
    m: Any
    # Takes that value, and gives its relative error.
    error: Callable[[Any], float]
    allowed: float
    # The transforms of one step.
    bare: Callable[[], transforms.Bare] | None = None
    # The count of its sources, or if it has only one, of its frequencies.
    batch: int = 1

    def arguments(self, strength: float) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(self.m), jnp.asarray(strength, np.float32)

    def prepare(self) -> Callable[[float], tuple[Any, Any]]:
        """Compile it, and give a function of the strength."""
        arguments = {strength: self.arguments(strength) for strength in (0.0, 1.0)}
        compiled = jax.jit(self.program).lower(*arguments[1.0]).compile()
        return lambda strength: compiled(*arguments[strength])


Builder = Callable[[bool], Case]


def _with_gradient(read: Callable[..., tuple[jax.Array, jax.Array]]) -> Callable[..., tuple[Any, Any]]:
    """Make a program that also gives the gradient in m of the summed squares of the values."""

    def intensity(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        values, steps = read(m, strength)
        return jnp.sum(abs(values) ** 2), (values, steps)

    def program(m: jax.Array, strength: jax.Array) -> tuple[Any, Any]:
        gradient, (values, steps) = jax.grad(intensity, has_aux=True)(m, strength)
        return (values, gradient), steps

    return program


def _error_of_disc(exact: Callable[[float], np.ndarray], m: float, disc: Any) -> Callable[[Any], float]:
    """Compare the values, and the gradient's part along the disc, with a series in the disc's own m."""

    def error(found: tuple[np.ndarray, np.ndarray]) -> float:
        slope = central(lambda m: np.sum(abs(exact(m)) ** 2), m, 1.0)
        return np.max([relative(found[0], exact(m)), relative(np.sum(found[1] * np.asarray(disc)), slope)])

    return error


def _around_disc(
    sources: np.ndarray, receivers: np.ndarray, kappa: float, radius: float, m: float
) -> np.ndarray:
    """Give the total field of each point source at each receiver."""
    direct = references.green(np.linalg.norm(sources[:, None] - receivers, axis=-1), kappa, 2)
    return direct + references.disc_between_points(sources, receivers, kappa, radius, m, np.zeros(2))


def readme(large: bool, method: oft.Resolvent = oft.Resolvent()) -> Case:
    """The README's gradient, with every default."""
    grid, point = oft.Grid.centered((64, 64), spacing=0.1), np.array([[2.5, 0.0]])
    disc, wave = oft.disc(grid, center=(0, 0), radius=1.5), oft.PlaneWave([1.0, 0.0])

    def read(m: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(oft.Helmholtz(grid, m, 6.28, oft.FreeSpace()), wave, method)
        return solution.at(point), solution.steps

    def exact(m: float) -> np.ndarray:
        return np.exp(6.28j * 2.5) + references.mie_disc(point, 6.28, 1.5, m)

    bare = functools.partial(transforms.fourier, (128, 128), solves=2)
    return Case(_with_gradient(read), 1 + 0.5 * disc, _error_of_disc(exact, 1.5, disc), 1e-2, bare)


def _papers_box(size: int) -> tuple[oft.Grid, np.ndarray, np.ndarray]:
    """Give the grid of the paper's second example, its axis, and the indices of four receivers."""
    jax.config.update("jax_enable_x64", True)
    grid = oft.Grid.interior(((-np.pi, np.pi),) * 2, (size, size))
    return (
        grid,
        np.asarray(grid.axes[0]),
        (size * np.array([[0.8, 0.3, 0.55, 0.15], [0.6, 0.8, 0.2, 0.35]])).astype(int),
    )


_MARCH = oft.Quadrature(0.04, 0.2, 100.0)


def quadrature(large: bool) -> Case:
    """The paper's quadrature on whole fields, with a bump in m, and its gradient in every sample of m."""
    grid, x, receivers = _papers_box(255 if large else 63)
    g = np.outer(np.exp(-6 * x**2), np.exp(-6 * x**2))
    real_m = 3 + 0.5 * np.outer(np.exp(-2 * (x - 0.7) ** 2), np.exp(-2 * (x + 0.4) ** 2))

    def read(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(oft.Helmholtz(grid, m + 0.1j, 2.0, laplacian="fd2"), strength * g, _MARCH)
        return solution.at(x[receivers.T]), solution.steps

    def error(found: tuple[np.ndarray, np.ndarray]) -> float:
        factors = scipy.sparse.linalg.splu(references.fd2_matrix(real_m + 0.1j, 2.0, grid.spacing))
        v, back = factors.solve(g.ravel() + 0j).reshape(g.shape), np.zeros(g.shape, complex)
        back[*receivers] = v[*receivers].conj()
        gradient = -2 * (factors.solve(back.ravel()).reshape(g.shape) * v).real
        return np.max([relative(found[0], v[*receivers]), relative(found[1], gradient)])

    # The gradient marches forwards again, and then backwards.
    return Case(_with_gradient(read), real_m, error, 1e-2, lambda: transforms.matrices(len(x), solves=3))


def cross_deim(large: bool) -> Case:
    """The paper's quadrature in low rank, and its gradient in a constant m."""
    grid, x, receivers = _papers_box(1023 if large else 127)
    line = np.exp(-6 * x**2)

    def read(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        g = oft.LowRank.outer(strength * line, line)
        solution = oft.solve(oft.Helmholtz(grid, m + 0.1j, 2.0), g, _MARCH, oft.CrossDEIM())
        return solution.at(x[receivers.T]), solution.steps

    def exact(m: float) -> np.ndarray:
        return references.sine_solve(np.outer(line, line), m + 0.1j, 2.0, grid.spacing[0])[*receivers]

    return Case(_with_gradient(read), np.float64(3), _error_of_disc(exact, 3.0, 1.0), 1e-2)


def _lens(
    size: int, sources: int, *, points: int, m: float, dtype: type
) -> tuple[oft.Grid, np.ndarray, np.ndarray, np.ndarray, Callable[..., np.ndarray]]:
    """Give a grid with `points` per wavelength, a disc, sources and receivers, and their exact field."""
    jax.config.update("jax_enable_x64", dtype is np.float64)
    grid, width = oft.Grid.centered((size, size), 1 / points), size / points
    positions, receivers = 0.45 * width * circle(sources), 0.25 * width * circle(16)

    def exact(m: float = m, kappa: float = TAU) -> np.ndarray:
        return _around_disc(positions, receivers, kappa, width / 8, m)

    return grid, np.asarray(oft.disc(grid, (0, 0), width / 8), dtype), positions, receivers, exact


def absorbing(large: bool) -> Case:
    """A lens within absorbing layers, on 2,048² samples."""
    grid, disc, source, receivers, exact = _lens(
        2048 if large else 256, 1, points=12, m=1.1, dtype=np.float32
    )
    layers = oft.Absorbing.sized_for(grid, 1.0, TAU)

    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(oft.Helmholtz(grid, m, TAU, layers), oft.PointSource(source, strength))
        return solution.at(receivers), solution.steps

    bare = functools.partial(transforms.fourier, domain_for(oft.Helmholtz(grid, 1.0, TAU, layers)).shape)
    return Case(program, 1 + 0.1 * disc, lambda found: relative(found, exact()), 1e-2, bare)


def free_space(large: bool, size: int = 192, count: int = 8) -> Case:
    """Plane waves on a ball in free space, on 192³ samples."""
    size = size if large else 40
    grid, radius = oft.Grid.centered((size,) * 3, 1 / 8), size / 24
    directions, receivers = np.c_[circle(count), np.zeros(count)], np.c_[4 * radius * circle(24), np.ones(24)]

    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(
            oft.Helmholtz(grid, m, TAU, oft.FreeSpace()), oft.PlaneWave(directions, strength)
        )
        return solution.at(receivers, scattered=True), solution.steps

    def error(found: np.ndarray) -> float:
        turned = [receivers @ [[c, -s, 0], [s, c, 0], [0, 0, 1]] for c, s in circle(count)]
        return relative(found, [references.mie_ball(points, TAU, radius, 1.05) for points in turned])

    bare = functools.partial(transforms.fourier, (2 * size,) * 3, solves=count)
    return Case(program, 1 + 0.05 * oft.disc(grid, (0, 0, 0), radius), error, 1e-2, bare, count)


def direct(large: bool, dtype: type = np.float32) -> Case:
    """The factors on 500² samples, for 64 sources and the gradient."""
    grid, disc, sources, receivers, exact = _lens(500 if large else 128, 64, points=6, m=1.2, dtype=dtype)

    def problem(m: Any) -> oft.Helmholtz:
        return oft.Helmholtz(grid, m, TAU, oft.PML(), "compact")

    def read(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(problem(m), oft.PointSource(sources, strength), oft.Direct())
        return solution.at(receivers), solution.steps

    def bare() -> transforms.Bare:
        return transforms.products(problem(1.0), 64, np.result_type(dtype, 1j).type, solves=2)

    return Case(_with_gradient(read), 1 + 0.2 * disc, _error_of_disc(exact, 1.2, disc), 2e-2, bare, 64)


def spectral_pml(large: bool) -> Case:
    """The spectral Laplacian within a PML, for four sources at three frequencies."""
    size, kappas = 256 if large else 96, TAU * np.array([0.8, 0.9, 1.0])
    grid, disc, sources, receivers, exact = _lens(size, 4, points=8, m=1.2, dtype=np.float64)

    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(oft.Helmholtz(grid, m, kappas, oft.PML()), oft.PointSource(sources, strength))
        return solution.at(receivers), solution.steps

    def error(found: np.ndarray) -> float:
        return relative(found, [exact(kappa=kappa) for kappa in kappas])

    side = size + 2 * oft.PML().cells
    return Case(program, 1 + 0.2 * disc, error, 1e-2, lambda: transforms.matrices(side, solves=12), 4)


def resonant(large: bool) -> Case:
    """A resonant disc, on which the iteration gives way to the host's factors."""
    grid, receivers = oft.Grid.centered((128, 128), 1 / 12), 8 * circle(48)

    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(
            oft.Helmholtz(grid, m, TAU, oft.FreeSpace()), oft.PlaneWave([1.0, 0.0], strength)
        )
        return solution.at(receivers, scattered=True), solution.steps

    def error(found: np.ndarray) -> float:
        return relative(found, references.mie_disc(receivers, TAU, 5.0, 4.0))

    return Case(program, 1 + 3 * oft.disc(grid, (0, 0), 5.0), error, 2e-2)


def port(large: bool) -> Case:
    """A slab's first mode from one port to another, 2 µm on, at three wavelengths."""
    grid, kappas = oft.Grid((70, 70), 0.04, (0, -1.4)), TAU / np.array([1.4, 1.5, 1.6])

    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem = oft.Helmholtz(grid, m, kappas, oft.PML(), "compact")
        solution = oft.solve(problem, oft.Port((0.4, 0), (1, 0), 2.7) * strength)
        return solution.at(oft.Port((2.4, 0), (1, 0), 2.7)), solution.steps

    def wavenumber(kappa: float) -> float:
        def mismatch(beta: float) -> float:
            inside, outside = np.sqrt(9 * kappa**2 - beta**2), np.sqrt(beta**2 - 2 * kappa**2)
            return inside * 0.25 - np.arctan(outside / inside)

        return scipy.optimize.brentq(mismatch, 1.42 * kappa, 2.999 * kappa)

    def error(found: np.ndarray) -> float:
        return relative(found, [np.exp(2j * wavenumber(kappa)) for kappa in kappas])

    return Case(program, 2 + 7 * oft.box(grid, (0, 0), (99, 0.5)), error, 1e-2, batch=len(kappas))


@dataclasses.dataclass
class _Fit(Case):
    """Its program is like the one that a fit compiles. The first whole fit counts as the compilation."""

    loss: oft.Loss | None = None

    def prepare(self) -> Callable[[float], tuple[Any, Any]]:
        def fit(_: float) -> tuple[Any, Any]:
            result = oft.fit(self.loss, self.m, steps=5, progress=False)
            return result.m, result.history["step"]

        fit(1.0)
        return fit


def fit(large: bool) -> Case:
    """Five steps of a fit of pixels, to a disc's series. The error is that of the mean contrast inside it."""
    size, kappa = (96 if large else 32), 4.0
    arrays = references.scattered_by_disc([kappa], 16, 32, 1.1, np.zeros(2))
    experiment = oft.Experiment(
        oft.PlaneWave(arrays["directions"]), arrays["receivers"], [kappa], arrays["data"], scattered=True
    )
    grid = oft.Grid.centered((size, size), 3 / size)
    loss, inside = oft.Loss(experiment, grid), np.hypot(*np.meshgrid(*grid.axes)) < 0.7

    def program(m: jax.Array, _: jax.Array) -> tuple[Any, Any]:
        return jax.value_and_grad(lambda m: loss(m, throw=False))(m)

    def error(m: np.ndarray) -> float:
        return relative(m[inside].mean() - 1, 0.1)

    return _Fit(program, np.ones(grid.shape, np.float32), error, 5e-2, batch=16, loss=loss)


def callbacks(large: bool) -> Case:
    """An error, a warning and `Progress`, each from within one compiled program."""
    grid, reports = oft.Grid.centered((48, 48), 0.1), []
    rng = np.random.default_rng(0)
    m, g = (
        (1 + rng.random(grid.shape) + 0.5j).astype(np.complex64),
        rng.normal(size=grid.shape).astype(np.float32),
    )
    progress = oft.Progress(2, lambda step, _: reports.append(step))

    @jax.jit
    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(oft.Helmholtz(grid, m, 3.0, laplacian="fd2"), strength * g, progress=progress)
        return solution.dense(), solution.steps

    def error(found: np.ndarray) -> float:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jax.block_until_ready(program(4 * m, 1.0))
            jax.effects_barrier()
        if not reports or not any("coarse" in str(warning.message) for warning in caught):
            raise AssertionError("Progress did not report, or a coarse grid did not warn.")
        # JAX logs the traceback of an error in a callback, and this one is meant. A case has its own process.
        logging.disable(logging.ERROR)
        try:
            jax.block_until_ready(program(m.conj(), 1.0))
        except RuntimeError as raised:
            if "is gain" not in str(raised):
                raise
            return relative(found, references.sparse_lu(m, 3.0, grid.spacing, g))
        raise AssertionError("A medium with gain did not raise.")

    return Case(program, m, error, 1e-3)


def many_sources(large: bool) -> Case:
    """The default solve of 64 sources within absorbing layers, on 512² samples."""
    grid, disc, sources, receivers, exact = _lens(512, 64, points=8, m=1.2, dtype=np.float32)

    def program(m: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = oft.solve(oft.Helmholtz(grid, m, TAU, oft.Absorbing()), oft.PointSource(sources, strength))
        return solution.at(receivers), solution.steps

    return Case(program, 1 + 0.2 * disc, lambda found: relative(found, exact()), 1e-2, batch=64)


# Those that take longest on a CPU come last, where the time limit may cut them off.
CASES: dict[str, Builder] = {
    "readme": readme,
    "callbacks": callbacks,
    "resonant": resonant,
    "port": port,
    "fit": fit,
    "quadrature": quadrature,
    "cross-deim": cross_deim,
    "spectral-pml": spectral_pml,
    "direct-single": direct,
    "direct-double": functools.partial(direct, dtype=np.float64),
    "absorbing": absorbing,
    "free-space": free_space,
}
# The yardstick for the times to compile, and two checks of the memory guard.
COMPILED_ONLY: dict[str, Builder] = {
    "readme-no-factors": functools.partial(readme, method=oft.Resolvent(factor=False)),
    "guard-3d": functools.partial(free_space, size=96, count=18),
    "guard-2d": many_sources,
}
