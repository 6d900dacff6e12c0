"""Factor once: each further source, and each adjoint, then costs a few matrix products."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft import memory
from jax_oft.arrays.arguments import as_count, as_tolerance
from jax_oft.arrays.batching import map_chunks, scan_chunks
from jax_oft.arrays.derivatives import frozen, traced_once
from jax_oft.arrays.dtypes import is_double, to_single
from jax_oft.linalg.iterative_refinement import History, Solved, refine, refine_exact
from jax_oft.linalg.krylov import Operator, StoppingRule, preconditioned_bicgstab
from jax_oft.linalg.nine_point import Taps
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.cross import default_rtol
from jax_oft.methods.batch import Solver, allowed_steps, solve_each, with_derivatives
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.methods.precision import SINGLE_GAIN, factor_dtype
from jax_oft.methods.resolvent_bounded import with_resonance
from jax_oft.methods.resolvent_free_space import basis_length, restarted_gmres
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.factored import Factored, Layout
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.operators.scatterer import Scatterer
from jax_oft.operators.stencil import Scheme, is_exact, scheme_for

# The default limit, far above the hundred steps that a hard problem takes.
_MOST_STEPS = 2000
# Sources go through the factors together up to this many samples in all.
_CHUNK_SAMPLES = {"cpu": 2**21, "other": 2**25}
# With fewer sources than this at a time, reading the factors takes longer than using them.
_LEAST_CHUNK = 16
# In `FreeSpace`, the preconditioned GMRES keeps this many bytes in each basis, or this many vectors if more.
_BASIS_BYTES = 2**24
_LEAST_BASIS = 16
# For fewer sources than this, a plain sweep's larger factors cost little in the solves.
FEW_SOURCES = 8
# Outside jit, a plain sweep of up to this many seconds is not worth compiling the slabs for.
_BRIEF = 0.2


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


def layout_for(operator: BoundedOperator, rtol: float, *, exact: bool) -> Layout | None:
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
        settings.given_chunk or max(samples // (layout.rows * layout.columns), _LEAST_CHUNK), settings.sources
    )


def _preconditioned(
    system: BoundedOperator | Taps, precondition: Operator, layout: Layout, rtol: float
) -> Solver:
    """The steps run in the precision of the factors, and the residual in that of the problem."""

    def correct(r: Array, rule: StoppingRule, history: History) -> tuple[Array, Array]:
        if not is_double(r.dtype) or is_double(layout.dtype):
            return preconditioned_bicgstab(system.apply, precondition, r, rule)
        rule = rule._replace(tolerance=jnp.maximum(rule.tolerance, SINGLE_GAIN / 2))
        z, steps = preconditioned_bicgstab(to_single(system).apply, precondition, to_single(r), rule)
        return z.astype(r.dtype), steps

    def solve(b: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        return refine(
            lambda v: (system.apply(v), v),
            correct,
            b,
            rtol=rtol,
            max_steps=max_steps,
            initial=initial,
            progress=progress,
        )

    return solve


def bounded_solver(
    operator: BoundedOperator, factored: Factored, rtol: float, matrix: Taps | None = None
) -> Solver:
    """For A, or with `matrix` for the P of its scheme."""
    if matrix is not None and not operator.domain.closed:
        return lambda b, _, max_steps, progress: refine_exact(
            matrix.apply, factored.solve, b, rtol=rtol, max_steps=max_steps, progress=progress
        )
    system, precondition = (operator, factored.approximate) if matrix is None else (matrix, factored.solve)
    inner = _preconditioned(system, precondition, factored.layout, rtol)
    if not operator.domain.closed:
        return inner

    def solve(b: Array, initial: Array | None, max_steps: Array, progress: Progress | None) -> Solved:
        g = b if matrix is None else b / factored.scheme.step_squared
        return with_resonance(
            operator, g.astype(b.dtype), inner(b, initial, max_steps, progress), least_steps=20
        )

    return solve


def scattering_solver(scatterer: Scatterer, factored: Factored, rtol: float, chunk: int) -> Solver:
    """Preconditioned by `(I + V·L⁻¹)⁻¹ = I - V·A⁻¹`, for `chunk` sources at a time."""
    assert scatterer.enclosed is not None
    margins = [(low + 1, high + 1) for low, high in (axis.padding for axis in scatterer.enclosed.domain.axes)]
    inside = tuple(slice(low, -high) for low, high in margins)

    def precondition(r: Array) -> Array:
        return r - scatterer.contrast.astype(r.dtype) * factored.approximate(jnp.pad(r, margins))[inside]

    length = max(basis_length(_BASIS_BYTES, chunk * scatterer.contrast.nbytes), _LEAST_BASIS)
    return restarted_gmres(scatterer, rtol, length, precondition=precondition)


class _Prepared(NamedTuple):
    """What the forward solve shares with those for its derivatives."""

    operator: BoundedOperator | Scatterer
    factored: Factored
    # The nine-point matrix, if that is the system to solve.
    matrix: Taps | None = None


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
        self, operator: BoundedOperator, settings: Settings, *, exact: bool, scheme: Scheme | None = None
    ) -> Factored:
        if settings.factored is not None:
            return frozen(settings.factored)
        layout = layout_for(operator, self._rtol(settings), exact=exact)
        assert layout is not None
        if settings.eager and settings.sources < FEW_SOURCES and layout.plain.factor_seconds < _BRIEF:
            layout = layout.plain
        memory.require(
            _peak_bytes(layout, settings),
            f"Factoring {layout.rows} × {layout.columns} samples at {settings.frequencies} frequencies",
            'Use a smaller grid or fewer frequencies at a time, or Resolvent() with laplacian="spectral".',
            on_device=True,
        )
        return Factored.of(operator, layout, scheme, may_call_back=settings.throw)

    def _solve(
        self,
        system: BoundedOperator | Taps | Scatterer,
        prepared: _Prepared,
        b: Array,
        initial: Array | None,
        valid: Array,
        settings: Settings,
    ) -> Outcome:
        limit, rtol = self.options.max_steps or _MOST_STEPS, self._rtol(settings)
        chunk = factored_chunk(prepared.factored.layout, settings)

        @traced_once
        def solve(
            prepared: _Prepared, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
        ) -> Solved:
            operator, factored, matrix = prepared
            if isinstance(operator, Scatterer):
                solver = scattering_solver(operator, factored, rtol, chunk)
            else:
                solver = bounded_solver(operator, factored, rtol, matrix)
            return solve_each(solver, b, initial=initial, max_steps=max_steps, chunk=chunk, progress=progress)

        def solve_again(prepared: _Prepared, b: Array) -> Solved:
            return solve(prepared, b, None, allowed_steps(limit), None)

        solved = solve(prepared, *frozen((b, initial)), allowed_steps(limit, valid), settings.progress)
        return with_derivatives(system, b, solved, prepared, solve_again, settings)

    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, valid: Array, settings: Settings
    ) -> Outcome:
        if not is_exact(operator):
            prepared = _Prepared(frozen(operator), self.factor(operator, settings, exact=False))
            return self._solve(operator, prepared, g, initial, valid, settings)
        scheme = scheme_for(operator)
        matrix, factored = scheme.matrix.taps(), self.factor(operator, settings, exact=True, scheme=scheme)
        prepared = frozen(_Prepared(operator, factored, matrix))

        def fields(_: None, g: Array) -> tuple[None, Outcome]:
            outcome = self._solve(matrix, prepared, scheme.right_hand_side(g), None, valid, settings)
            v = map_chunks(lambda pair: scheme.field(*pair), (outcome.state, g), settings.chunk)
            return None, outcome._replace(state=v)

        _, outcome = scan_chunks(fields, None, g, factored_chunk(factored.layout, settings))
        return outcome

    def free_space(
        self, scatterer: Scatterer, b: Array, initial: Array | None, valid: Array, settings: Settings
    ) -> Outcome:
        assert scatterer.enclosed is not None
        prepared = _Prepared(frozen(scatterer), self.factor(scatterer.enclosed, settings, exact=False))
        return self._solve(scatterer, prepared, b, initial, valid, settings)
