"""What every method provides."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from jax_oft.arrays.arithmetic import reciprocal
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.operators.scatterer import Scatterer
from jax_oft.space.boundaries import FreeSpace
from jax_oft.space.patches import Windows
from jax_oft.space.sources import Emitters


class Outcome(NamedTuple):
    state: PyTree
    status: Array
    residual: Array
    steps: Array
    ranks: Array | None = None
    error: Array | None = None
    tail: Array | None = None


class Settings(eqx.Module):
    dtype: np.dtype = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    frequencies: int = eqx.field(static=True)
    # How many sources iterate together, and that number if the user gave it.
    chunk: int = eqx.field(static=True)
    given_chunk: int | None = eqx.field(static=True)
    # Whether a failed solve for a derivative raises. Otherwise it gives NaN.
    throw: bool = eqx.field(static=True)
    progress: Progress | None = eqx.field(static=True)
    # For many points that fire together in `FreeSpace`: the cells along each axis that hold them, if known.
    span: tuple[int, ...] | None = eqx.field(static=True, default=None)
    # How many frequencies are in work together.
    frequency_chunk: int = eqx.field(static=True, default=1)


DenseOperator = BoundedOperator | Scatterer


class Batch(NamedTuple):
    """The right-hand sides of one frequency, along a first axis, and what is known of them."""

    b: Array
    # Where the input is not valid the result is discarded, so a method does as little as it can.
    valid: Array
    # The unknowns to start from, and the factors if they were made beforehand.
    initial: Array | None = None
    factors: PyTree = None
    # If b comes from plane waves alone: those, for a method that can use their directions.
    waves: Emitters | None = None
    # If each is one point's: the windows that hold them.
    windows: Windows | None = None


class Method(eqx.Module):
    """How A is inverted, for each kind of field. It sees one frequency and a flat batch of sources."""

    # Whether it can start from an earlier solution.
    restarts: ClassVar[bool] = False
    # Whether it solves the equation to a tolerance, so that its derivatives are those of A⁻¹g.
    exact: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, problem: Helmholtz, g: PyTree, compression: CrossDEIM | None, dtype: np.dtype) -> None:
        """Refuse a problem or sources that this method cannot solve.

        The routes then call only what it has.
        """

    @abc.abstractmethod
    def dense(self, operator: DenseOperator, batch: Batch, settings: Settings) -> Outcome:
        """The operator's unknowns, with their derivatives."""

    def low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        valid: Array,
        settings: Settings,
    ) -> Outcome:
        """The field of one source that was divided by `scale`, with no derivative."""
        raise NotImplementedError

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        return compression.rtol or default_rtol(dtype)

    @property
    def inverts(self) -> bool:
        """Whether it approximates A⁻¹g, rather than another function of A."""
        return True

    @property
    def basis_memory(self) -> float:
        """The bytes that it may spend on a GMRES basis in `FreeSpace`, beyond the shortest one."""
        return 0

    def within(self, rtol: float) -> "Method":
        """The same method at another tolerance, if it has one."""
        return self

    def multiplier(self, symbol: Array) -> Array:
        """What it does to a mode of a constant medium."""
        return reciprocal(symbol)


def require_basis(problem: Helmholtz) -> None:
    """A march, and low rank, need a product basis in which the Laplacian is diagonal."""
    if problem.laplacian == "compact":
        raise ValueError(
            'laplacian="compact" serves neither Quadrature nor compression. Use "spectral" or "fd2".'
        )
    free = isinstance(problem.boundary, FreeSpace)
    if free or domain_for(problem).has_pml:
        raise ValueError(
            f"{'FreeSpace' if free else 'PML'} serves only Direct and the dense Resolvent. For Quadrature "
            "or compression, use Absorbing()."
        )
