"""Factor once: each further source, and each adjoint, then costs a few matrix products."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft import memory
from jax_oft.arrays.arguments import as_count, as_tolerance
from jax_oft.arrays.batching import map_chunks, scan_chunks
from jax_oft.arrays.derivatives import frozen
from jax_oft.arrays.dtypes import is_double, to_single
from jax_oft.linalg.iterative_refinement import Solved, polish, refine
from jax_oft.linalg.krylov import Goal, preconditioned
from jax_oft.linalg.nine_point import Taps
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.cross import default_rtol
from jax_oft.methods.batch import Solver, solve_each, with_derivatives
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.methods.precision import SINGLE_GAIN, factor_dtype
from jax_oft.methods.resolvent_bounded import with_resonance
from jax_oft.methods.resolvent_free_space import transposed_solver
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.factored import Factored, Layout
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.operators.scatterer import Scatterer
from jax_oft.operators.stencil import is_exact, scheme_for

_MOST_STEPS = 2000
# Sources go through the factors together up to this many samples in all, and at least `_FEWEST` of them.
_CHUNK_SAMPLES, _FEWEST = {"cpu": 2**21, "other": 2**25}, 16


class Direct(eqx.Module):
    """Factor a 2D problem once for all sources and their adjoints, and refine until `‖Av - g‖ ≤ rtol·‖g‖`.

    The factors are exact for "compact" and "fd2". With the spectral Laplacian and in `FreeSpace` they
    precondition, so the answer is still the spectral one. `rtol` defaults to 1e-8 in double precision and
    1e-4 in single. `max_steps` counts applications of the operator, and defaults to 2,000.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, rtol: float | None = None, max_steps: int | None = None) -> None:
        self.rtol = as_tolerance(rtol)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")


def layout_for(operator: BoundedOperator, rtol: float, exact: bool) -> Layout | None:
    return Layout.of(
        operator.domain, factor_dtype(operator.domain, operator.m.dtype, rtol if exact else None)
    )


def fits(layout: Layout, settings: Settings, share: float = 1.0) -> bool:
    return _peak_bytes(layout, settings) <= share * memory.available(on_device=True)


def _peak_bytes(layout: Layout, settings: Settings) -> float:
    """A gradient keeps the factors of every frequency, and factoring takes as much again."""
    working = 20 * factored_chunk(layout, settings) * layout.rows * layout.columns * settings.dtype.itemsize
    return layout.bytes * (settings.frequencies + 1) + working


def factored_chunk(layout: Layout, settings: Settings) -> int:
    samples = _CHUNK_SAMPLES["cpu" if jax.default_backend() == "cpu" else "other"]
    return min(
        settings.given_chunk or max(samples // (layout.rows * layout.columns), _FEWEST), settings.sources
    )


def _refining(
    operator: Any,
    evaluate: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    layout: Layout,
    rtol: float,
) -> Solver:
    """The steps run in the precision of the factors, and the residual in that of the problem."""

    def correct(r: Array, goal: Goal, *_: Array) -> tuple[Array, Array]:
        if not is_double(r.dtype) or is_double(layout.dtype):
            return preconditioned(operator.apply, precondition, r, goal)
        goal = goal._replace(target=jnp.maximum(goal.target, SINGLE_GAIN / 2))
        z, steps = preconditioned(to_single(operator).apply, precondition, to_single(r), goal)
        return z.astype(r.dtype), steps

    return lambda b, initial, max_steps, progress: refine(
        evaluate, correct, b, initial, rtol, max_steps, progress
    )


def bounded_solver(
    operator: BoundedOperator, factored: Factored, rtol: float, matrix: Taps | None = None
) -> Solver:
    """For A, or with `matrix` for the P of its scheme."""
    if matrix is not None and not operator.domain.closed:
        return lambda b, _, max_steps, progress: polish(
            matrix.apply, factored.solve, b, rtol, max_steps, progress
        )
    system, precondition = (operator, factored.approximate) if matrix is None else (matrix, factored.solve)
    inner = _refining(system, lambda v: (system.apply(v), v), precondition, factored.layout, rtol)
    if not operator.domain.closed:
        return inner

    def solve(b: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        g = b if matrix is None else b / factored.scheme.step_squared
        return with_resonance(
            operator, g.astype(b.dtype), inner(b, initial, max_steps, progress), fair_try=20
        )

    return solve


def scattering_solver(scatterer: Scatterer, factored: Factored, rtol: float) -> Solver:
    """`(I + V·L⁻¹)⁻¹ = I - V·A⁻¹`."""
    assert scatterer.enclosed is not None
    margins = [(low + 1, high + 1) for low, high in (axis.padding for axis in scatterer.enclosed.domain.axes)]
    inside = tuple(slice(low, -high) for low, high in margins)

    def precondition(r: Array) -> Array:
        return r - scatterer.contrast.astype(r.dtype) * factored.approximate(jnp.pad(r, margins))[inside]

    return _refining(scatterer, scatterer.evaluate, precondition, factored.layout, rtol)


class DirectMethod(Method):
    options: Direct
    restarts: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    def check(self, problem: Helmholtz, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        if compression is not None:
            raise ValueError("Direct keeps whole fields, so it takes no compression. Use Resolvent with it.")
        if Layout.of(domain_for(problem), dtype) is None:
            raise ValueError("Direct needs a 2D grid that is not periodic on both axes. Use Resolvent().")

    def _rtol(self, settings: Settings) -> float:
        return self.options.rtol or default_rtol(settings.dtype)

    def factor(
        self, operator: BoundedOperator, exact: bool, settings: Settings, scheme: Any = None
    ) -> Factored:
        if settings.factored is not None:
            return frozen(settings.factored)
        layout = layout_for(operator, self._rtol(settings), exact)
        assert layout is not None
        memory.require(
            _peak_bytes(layout, settings),
            f"Factoring {layout.rows} × {layout.columns} samples at {settings.frequencies} frequencies",
            'Use a smaller grid or fewer frequencies at a time, or Resolvent() with laplacian="spectral".',
            on_device=True,
        )
        return Factored(operator, layout, scheme)

    def _batch_solver(
        self,
        system: Any,
        prepared: tuple,
        solver: Callable[[tuple, bool], Solver],
        symmetric: bool,
        sound: Array,
        settings: Settings,
    ) -> Callable[[Array, Array | None], Outcome]:
        limit, chunk = self.options.max_steps or _MOST_STEPS, factored_chunk(prepared[1].layout, settings)

        def again(prepared: tuple, b: Array, transposed: bool) -> Solved:
            return solve_each(solver(prepared, transposed), b, None, limit, chunk)

        def solve(b: Array, initial: Array | None) -> Outcome:
            solved = solve_each(solver(prepared, False), b, initial, limit * sound, chunk, settings.progress)
            return with_derivatives(
                system, b, solved, prepared, again, symmetric, settings.chunk, settings.throw
            )

        return solve

    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        rtol, scheme = self._rtol(settings), scheme_for(operator) if is_exact(operator) else None
        factored = self.factor(operator, scheme is not None, settings, scheme)
        taps = scheme.matrix.taps() if scheme else None
        prepared = frozen((operator, factored, taps))

        def solver(prepared: tuple, _: bool) -> Solver:
            return bounded_solver(prepared[0], prepared[1], rtol, prepared[2])

        solve = self._batch_solver(taps or operator, prepared, solver, True, sound, settings)
        if scheme is None:
            return solve(g, initial)

        def fields(_: None, g: Array) -> tuple[None, Outcome]:
            outcome = solve(scheme.right_hand_side(g), None)
            v = map_chunks(lambda pair: scheme.field(pair[0], pair[1]), (outcome.state, g), settings.chunk)
            return None, outcome._replace(state=v)

        return scan_chunks(fields, None, g, factored_chunk(factored.layout, settings))[1]

    def free_space(
        self, scatterer: Scatterer, b: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        assert scatterer.enclosed is not None
        prepared = frozen(scatterer), self.factor(scatterer.enclosed, False, settings)

        def solver(prepared: tuple, transposed: bool) -> Solver:
            forward = scattering_solver(prepared[0], prepared[1], self._rtol(settings))
            return transposed_solver(prepared[0], forward) if transposed else forward

        return self._batch_solver(scatterer, prepared, solver, False, sound, settings)(b, initial)
