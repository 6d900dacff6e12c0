"""GMRES with a preconditioner. On a CPU it runs on the host. Elsewhere it is compiled, until it stalls."""

import abc
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jax_oft.arrays.batching import any_member, map_chunks
from jax_oft.arrays.callbacks import on_host
from jax_oft.arrays.dtypes import is_double, real_dtype, to_single
from jax_oft.arrays.threads import cores, on_every_core
from jax_oft.linalg.gmres import basis_length, gmres
from jax_oft.linalg.host_solves import host_gmres, host_refine
from jax_oft.linalg.iterative_refinement import SINGLE_GAIN, Solved, refine
from jax_oft.linalg.krylov import Operator
from jax_oft.linalg.linear_solve import Algorithm, RightHandSides
from jax_oft.linalg.operator import LinearOperator, for_batches
from jax_oft.linalg.progress import Progress
from jax_oft.status import Status

# Each of the two bases has this many bytes, or this many vectors if that is more.
_BASIS_BYTES = 2**28
_LEAST_BASIS = 16
# An exact inverse needs only a few, and a compiled program sets all of them aside.
_EXACT_BASIS = 4
# Where refinement with it stalls, a few modes are to blame. GMRES gets this many steps to remove them, which
# cost less than a new set-up.
_FEW_MODES = 10
# A core takes sources with up to this many samples in all, whose arrays the allocator reuses, or this many.
_CORE_SAMPLES = 2**20
_LEAST_TOGETHER = 16


class Cost(NamedTuple):
    """The time and memory that a preconditioner takes.

    Seconds are rough, and for two cores. Only their ratios to other such figures matter.
    """

    set_up: float
    # Of one application to one of the sources.
    application: float
    bytes: float


class Preconditioner(eqx.Module):
    """An approximate inverse. Its methods take NumPy arrays on the host, and JAX arrays elsewhere."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the fields that it works on, for a solver that has to count their memory."""
        raise NotImplementedError

    @abc.abstractmethod
    def shapes(self) -> PyTree:
        """Give the shapes of what `set_up` gives."""

    @abc.abstractmethod
    def set_up(self, operator: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def inverse(self, operator: PyTree, ready: PyTree) -> Operator:
        """Give its application to a batch, given what `set_up` gave."""

    @abc.abstractmethod
    def cost(self, sources: int) -> Cost: ...

    def made_for(self, operator: LinearOperator) -> PyTree:
        """Call `set_up`, from a compiled program."""
        return on_host(self.set_up_into, self.shapes(), operator, elsewhere=self.set_up, in_place=True)

    def transposed(self, ready: PyTree, operator: LinearOperator) -> PyTree:
        """Give the set-up for `operator`, which is the transpose of the one that `ready` was made for."""
        return self.made_for(operator)

    def set_up_into(self, operator: PyTree, out: PyTree = None) -> PyTree:
        """Do `set_up` on the host, which may fill and return the arrays `out`, to save a copy."""
        return self.set_up(operator)

    @property
    def is_exact(self) -> bool:
        """Whether it is the inverse but for rounding, so that plain refinement has the first try.

        Its `inverse` then also takes an array to write into.
        """
        return False

    def sturdier(self) -> "Preconditioner":
        """Give what the host sets up in its place if a solve stalls, or itself if there is nothing better."""
        return self

    @property
    def steps_in_single(self) -> bool:
        """Whether steps in single precision serve a problem in double, between residuals in double."""
        return False


def _usual_basis(vector_bytes: int) -> int:
    return max(basis_length(_BASIS_BYTES, vector_bytes), _LEAST_BASIS)


def compiled_basis(preconditioner: Preconditioner, vector_bytes: int) -> int:
    """Give the length of each of the two bases that a compiled GMRES sets aside."""
    return _EXACT_BASIS if preconditioner.is_exact else _usual_basis(vector_bytes)


class Ready(NamedTuple):
    """An operator, with the parts that its preconditioner has set up."""

    operator: LinearOperator
    # What the preconditioner's set-up gave. With None, each solve sets it up for itself and keeps nothing.
    parts: PyTree = None


class _Result(NamedTuple):
    """What passes between the host and the program, for each source."""

    x: PyTree
    status: PyTree
    residual: PyTree
    steps: PyTree


class Preconditioned(Algorithm):
    """The algorithm that solves by GMRES with a preconditioner."""

    preconditioner: Preconditioner
    rtol: float = eqx.field(static=True)
    # The sources that are in work at a time.
    chunk: int = eqx.field(static=True)
    # A reserve is seldom needed, so an accelerator too leaves it to the host, and does not compile it.
    is_reserve: bool = eqx.field(static=True, default=False)

    def set_up(self, operator: PyTree) -> Ready:
        return Ready(operator, None if self.is_reserve else self.preconditioner.made_for(operator))

    def set_up_transposed(self, state: Ready, transposed: PyTree) -> Ready:
        return Ready(transposed, self.preconditioner.transposed(state.parts, transposed))

    def solve(
        self, state: Ready, sides: RightHandSides, max_steps: Array, progress: Progress | None
    ) -> Solved:
        b, initial = sides
        counts, residuals = (
            jax.ShapeDtypeStruct(b.shape[:1], kind) for kind in (np.int32, real_dtype(b.dtype))
        )
        host, device = (functools.partial(f, progress=progress) for f in (self._on_host, self._compiled))
        x, *figures = on_host(
            host,
            _Result(b, counts, residuals, counts),
            *(state, b, initial, max_steps),
            elsewhere=device,
            in_place=True,
            from_accelerator=self.is_reserve,
        )
        return Solved(x, map_chunks(state.operator.field, x, self.chunk), *figures)

    def _inverse(self, state: Ready) -> Operator:
        parts = self.preconditioner.set_up(state.operator) if state.parts is None else state.parts
        return self.preconditioner.inverse(state.operator, parts)

    def _on_host(
        self,
        state: Ready,
        b: PyTree,
        initial: PyTree,
        max_steps: Array,
        progress: Progress | None,
        out: PyTree = None,
    ) -> _Result:
        limit = int(max_steps)
        operator = state.operator
        x = np.empty_like(b) if out is None else out[0]
        inverse = self._inverse(state) if limit else lambda r: r
        if self.preconditioner.is_exact:
            solved: PyTree = host_refine(
                operator.apply,
                inverse,
                b,
                out=x,
                rtol=self.rtol,
                max_steps=limit,
                chunk=self.chunk,
                progress=progress,
            )
        else:
            solved = self._host_gmres(operator, inverse, b, initial, limit, progress, x)
        result = _Result(solved.unknown, solved.status, solved.residual, solved.steps)
        if self.preconditioner.is_exact and (result.status == Status.stalled).any():
            self._resume_stalled(operator, inverse, b, result, _FEW_MODES, limit, progress)
        return self._with_sturdier(operator, b, result, max_steps, progress)

    def _with_sturdier(
        self, operator: LinearOperator, b: Array, result: _Result, max_steps: Array, progress: Progress | None
    ) -> _Result:
        """On the host, give the solves that have stalled a last try with a better preconditioner."""
        sturdier = self.preconditioner.sturdier()
        if sturdier != self.preconditioner and (result.status == Status.stalled).any():
            result = jax.tree.map(lambda x: np.require(x, requirements="W"), result)
            inverse = sturdier.inverse(operator, sturdier.set_up(operator))
            self._resume_stalled(operator, inverse, b, result, None, int(max_steps), progress)
        return result

    def _resume_stalled(
        self,
        operator: LinearOperator,
        inverse: Operator,
        b: Array,
        result: PyTree,
        most: int | None,
        limit: int,
        progress: Progress | None,
    ) -> None:
        """Take them further by GMRES, in place: for at `most` so many steps, and up to `limit` in all."""
        members = np.flatnonzero(result.status == Status.stalled)
        spent = result.steps[members]
        allowed = min(most or limit, limit - spent.max())
        again = self._host_gmres(operator, inverse, b[members], result.x[members], allowed, progress)
        # Where it was only this round's steps that ran out, there are other ways to try.
        status = np.where(
            (again.status == Status.max_steps) & (allowed == most), Status.stalled, again.status
        )
        for whole, part in zip(
            result, (again.unknown, status, again.residual, again.steps + spent), strict=True
        ):
            whole[members] = part

    def _host_gmres(
        self,
        operator: LinearOperator,
        inverse: Operator,
        b: PyTree,
        initial: PyTree,
        limit: int,
        progress: Progress | None,
        out: PyTree = None,
    ) -> Solved:
        """Solve by GMRES on the host, where each core takes its own sources."""
        in_single = self.preconditioner.steps_in_single and is_double(b.dtype)
        rough = (for_batches(to_single(operator)), SINGLE_GAIN / 2) if in_single else None
        x = np.empty_like(b) if out is None else out

        def solve(part: slice) -> tuple[Array, ...]:
            solved = host_gmres(
                for_batches(operator),
                inverse,
                b[part],
                None if initial is None else initial[part],
                rtol=self.rtol,
                max_steps=limit,
                length=_usual_basis(self.chunk * b[0].nbytes),
                rough=rough,
                progress=progress,
            )
            x[part] = solved.unknown
            return solved.status, solved.residual, solved.steps

        most = min(-(-self.chunk // cores()), max(_CORE_SAMPLES // b[0].size, _LEAST_TOGETHER))
        size = math.ceil(len(b) / cores() / math.ceil(len(b) / cores() / most))
        figures = on_every_core(solve, [slice(first, first + size) for first in range(0, len(b), size)])
        return Solved(x, x, *map(np.concatenate, zip(*figures, strict=True)))  # pyright: ignore[reportArgumentType]

    def _compiled(
        self, state: Ready, b: Array, initial: Array | None, max_steps: Array, progress: Progress | None
    ) -> _Result:
        apply = state.operator.apply
        inverse = self._inverse(state)
        length = compiled_basis(self.preconditioner, self.chunk * b.nbytes // len(b))

        def solve(member: tuple[Array, Array | None]) -> Solved:
            return refine(
                lambda x: (apply(x), x),
                lambda r, rule, _: gmres(apply, r, rule, length, lambda r: inverse(r[None])[0]),
                member[0],
                initial=member[1],
                rtol=self.rtol,
                max_steps=max_steps,
                progress=progress,
            )

        solved = map_chunks(solve, (b, initial), self.chunk)
        result = _Result(solved.unknown, solved.status, solved.residual, solved.steps)

        def finished_on_host() -> _Result:
            finish = functools.partial(self._with_sturdier, progress=progress)
            arguments = state.operator, b, result, max_steps
            # An export has no host to turn to, and keeps its status.
            return on_host(finish, result, *arguments, elsewhere=lambda *x: x[2], from_accelerator=True)

        return lax.cond(any_member((result.status == Status.stalled).any()), finished_on_host, lambda: result)
