"""Solves with the factors: their batches, their memory, and when they are faster than an iteration."""

import math

from jaxtyping import Array, PyTree

from jax_oft import memory
from jax_oft.arrays.batching import map_chunks, scan_chunks
from jax_oft.arrays.derivatives import stop_gradient
from jax_oft.arrays.device import on_accelerator
from jax_oft.linalg.iterative_refinement import RateTest
from jax_oft.linalg.linear_solve import Algorithm, RightHandSides, linear_solve
from jax_oft.linalg.preconditioned import Preconditioned, Preconditioner, Ready, compiled_basis
from jax_oft.model.problem import state_shape
from jax_oft.systems.system import Equation, Outcome, Settings, System

# The factors of a large grid take more than this for each sample.
_LEAST_BYTES = 1000
_REMEDY = 'Use a smaller grid or fewer frequencies at a time, or Resolvent() with laplacian="spectral".'
# The default limit with the factors, far above the hundred steps that a hard problem takes.
_FACTORED_STEPS = 2000
# On the host, sources go through the factors together up to this many samples in all.
_HOST_SAMPLES = 6 * 2**20
# With fewer sources than this at a time, reading the factors takes longer than using them.
_LEAST_CHUNK = 32
# A loop over sources takes copies, so up to this many samples pass through the stencil's scaling together.
_UNSPLIT_SAMPLES = 20 * 2**20
# On the host: the fields that each source holds while it goes through exact factors, and through GMRES.
_REFINEMENT_FIELDS = 2
_GMRES_FIELDS = 24
# What the host's threads hold for their subtrees, on any grid.
_SUBTREE_BYTES = 2**26
# A compiled solve holds this many fields for each source, beside the two bases of GMRES.
_COMPILED_FIELDS = 9
# These three are estimates, not measurements. An accelerator's memory is this much faster than two cores',
_ACCELERATOR_GAIN = 100
# but it takes this many seconds to launch the kernels of a step, however small they are.
_LAUNCH_SECONDS = 2e-4
# A solve's share of the half minute for which the factors compile, if its program runs a few dozen times.
_COMPILATION_SECONDS = 1.0


def _chunk(factors: Preconditioner, settings: Settings, *, compiled: bool) -> int:
    if compiled:
        return settings.chunk
    usual = max(_HOST_SAMPLES // math.prod(factors.shape), _LEAST_CHUNK)
    return min(settings.given_chunk or usual, settings.sources)


def peak_bytes(factors: Preconditioner, settings: Settings, *, compiled: bool) -> float:
    """Estimate the peak memory of a solve by factors.

    A gradient keeps the factors of every frequency, and making them takes as much again as one's.
    """
    field = math.prod(factors.shape) * settings.dtype.itemsize
    in_work = field * _chunk(factors, settings, compiled=compiled)
    stored = factors.cost(settings.sources).bytes
    if compiled:
        fields = _COMPILED_FIELDS + 2 * compiled_basis(factors, in_work)
        working = (stored + fields * in_work) * settings.frequency_chunk
    else:
        fields = _REFINEMENT_FIELDS if factors.is_exact else _GMRES_FIELDS
        working = stored + fields * in_work + _SUBTREE_BYTES
    return stored * settings.frequencies + working + 3 * settings.sources * field


def _require_room(factors: Preconditioner, settings: Settings) -> None:
    rows, columns = factors.shape
    memory.require(
        peak_bytes(factors, settings, compiled=on_accelerator()),
        f"Factoring {rows} × {columns} samples at {settings.frequencies} frequencies",
        _REMEDY,
        on_device=True,
    )


def patience(system: System, factors: Preconditioner, rtol: float) -> RateTest | None:
    """Tell how long an iteration may try before the host's factors are cheaper.

    None if it should not start.
    """
    settings = system.settings
    count = settings.sources
    digits = -math.log10(rtol)
    cost = factors.cost(count)
    set_up, step, least_steps = system.iteration_cost()
    # With the factors a solve takes two steps, and one and a half for each digit.
    factored = cost.set_up + count * (2 + 1.5 * digits) * (step + cost.application)
    step_of_all = count * step
    compilation = 0.0
    if on_accelerator():
        launches = _LAUNCH_SECONDS * math.ceil(count / settings.chunk)
        step_of_all = launches + step_of_all / _ACCELERATOR_GAIN
        compilation = _COMPILATION_SECONDS
    if factored + compilation < set_up + step_of_all * least_steps * digits and _has_room(
        factors, settings, compiled=on_accelerator()
    ):
        return None
    break_even = factored / step_of_all
    # A hard problem's first digits come fastest, so a long wait has to promise more than breaking even.
    return RateTest(start=int(min(break_even / 2, 48)), horizon=min(break_even, 100 + break_even / 4))


def _has_room(factors: Preconditioner, settings: Settings, *, compiled: bool) -> bool:
    """Tell whether factors that the user did not ask for leave half of the memory free."""
    return peak_bytes(factors, settings, compiled=compiled) <= memory.available(on_device=compiled) / 2


def in_reserve(factors: Preconditioner, rtol: float, settings: Settings) -> Preconditioned | None:
    """Give the host's factors for an iteration to turn to, or None if they would take too much memory."""
    if not _has_room(factors, settings, compiled=False):
        return None
    return Preconditioned(factors, rtol, _chunk(factors, settings, compiled=False), is_reserve=True)


def solve_by(
    algorithm: Algorithm, equation: Equation, max_steps: int, settings: Settings, state: Ready | None = None
) -> Outcome:
    """Call `linear_solve` with a solve's settings."""
    solved = linear_solve(
        algorithm,
        equation.operator,
        equation.sides,
        state=state,
        max_steps=max_steps,
        valid=equation.valid,
        chunk=settings.chunk,
        throw=settings.derivatives_throw,
        progress=settings.progress,
    )
    return Outcome(solved.unknown, solved.status, solved.residual, solved.steps)


def factored(
    system: System, operator: PyTree, rtol: float, made: PyTree = None
) -> tuple[Preconditioner, PyTree, Ready]:
    """Choose the factors and make them, unless they were `made`. Also give the scheme, if they are exact."""
    # The true figure needs the tables of the dissection, which are large themselves.
    samples = math.prod(state_shape(system.problem))
    memory.require(_LEAST_BYTES * samples, f"Factoring {samples:,} samples", _REMEDY, on_device=True)
    scheme = system.scheme(operator)
    factors = system.factors(None if scheme is None else rtol)
    assert factors is not None
    matrix = stop_gradient(operator if scheme is None else scheme.stencil)
    if made is None:
        _require_room(factors, system.settings)
        made = factors.made_for(matrix)
    return factors, scheme, Ready(matrix, stop_gradient(made))


def solve_factored(system: System, equation: Equation, rtol: float, max_steps: int | None) -> Outcome:
    """Factor from the start. Where the operator is a nine-point scheme, solve with its matrix alone."""
    settings = system.settings
    windows = equation.windows
    limit = max_steps or _FACTORED_STEPS
    factors, scheme, state = factored(system, equation.operator, rtol, equation.factors)
    chunk = _chunk(factors, settings, compiled=on_accelerator())
    algorithm = system.judging(Preconditioned(factors, rtol, chunk))
    if scheme is None:
        return solve_by(algorithm, equation, limit, settings, state)

    def fields(_: None, g: Array) -> tuple[None, Outcome]:
        own = equation._replace(
            operator=scheme.stencil, sides=RightHandSides(scheme.right_hand_side(g, windows))
        )
        outcome = solve_by(algorithm, own, limit, settings, state)
        if windows is not None:
            return None, outcome._replace(state=scheme.field(outcome.state, g, windows))
        v = map_chunks(lambda pair: scheme.field(*pair), (outcome.state, g), settings.chunk)
        return None, outcome._replace(state=v)

    b = equation.sides.b
    is_small = windows is not None or (b.size <= _UNSPLIT_SAMPLES and not settings.given_chunk)
    return scan_chunks(fields, None, b, len(b) if is_small else chunk)[1]
