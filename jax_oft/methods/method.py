"""What every method provides."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays import reciprocal
from jax_oft.linalg.progress import Progress
from jax_oft.lowrank.cross import default_rtol
from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.low_rank_storage import CrossDEIM
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz, domain_for
from jax_oft.operators.scatterer import Scatterer
from jax_oft.space.boundaries import FreeSpace


class Outcome(NamedTuple):
    state: Any
    status: Array
    residual: Array
    steps: Array
    ranks: Array | None = None
    error: Array | None = None
    tail: Array | None = None


class Settings(eqx.Module):
    dtype: np.dtype = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    # Whether a failed solve for a derivative raises. Otherwise it gives NaN.
    throw: bool = eqx.field(static=True)
    progress: Progress | None = eqx.field(static=True)


class Method(eqx.Module):
    """How A is inverted, for each kind of field. It sees one frequency and a flat batch of sources.

    Where the input is not `sound` the result is discarded, so a method does as little as it can.
    """

    # Whether it can start from an earlier solution.
    restarts: ClassVar[bool] = False
    # Whether it solves the equation to a tolerance, so that its derivatives are those of A⁻¹g.
    exact: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, problem: Helmholtz, compression: CrossDEIM | None) -> None:
        """Refuse a problem that this method cannot solve. The routes then call only what it has."""

    @abc.abstractmethod
    def bounded(
        self, operator: BoundedOperator, g: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        """The fields on the whole domain, with their derivatives."""

    def free_space(
        self, scatterer: Scatterer, b: Array, initial: Array | None, sound: Array, settings: Settings
    ) -> Outcome:
        """The unknowns of the Lippmann–Schwinger equation, with their derivatives."""
        raise NotImplementedError

    def low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        sound: Array,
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

    def within(self, rtol: float) -> "Method":
        """The same method at another tolerance, if it has one."""
        return self

    def multiplier(self, symbol: Array) -> Array:
        """What it does to a mode of a constant medium."""
        return reciprocal(symbol)


def require_walls_or_absorbing(problem: Helmholtz) -> None:
    free = isinstance(problem.boundary, FreeSpace)
    if free or domain_for(problem).has_pml:
        raise ValueError(
            f"{'FreeSpace' if free else 'PML'} serves only the dense Resolvent. For Quadrature or "
            "compression, use Absorbing()."
        )
