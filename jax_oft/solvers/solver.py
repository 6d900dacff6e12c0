"""The base of the objects that users pass to `solve` as its `method`."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jax_oft.arrays.arithmetic import reciprocal
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.system import Equation, Outcome, Settings, System
from jax_oft.transform.cross_deim import default_rtol
from jax_oft.transform.low_rank import LowRank
from jax_oft.transform.low_rank_storage import CrossDEIM


class Solver(eqx.Module):
    """A way to invert A. Its methods are for `solve` to call, and are no part of the public interface."""

    # Whether it solves the equation to a tolerance. It then has the derivatives of A⁻¹g, and can restart.
    is_exact: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, system: System, compression: CrossDEIM | None) -> None:
        """Refuse a system that this solver cannot solve. `solve` then calls only the methods that it has."""

    @abc.abstractmethod
    def solve_dense(self, system: System, equation: Equation) -> Outcome:
        """Give the equation's unknowns, with their derivatives."""

    def solve_low_rank(
        self,
        operator: BoundedOperator,
        g: LowRank,
        scale: Array,
        compression: CrossDEIM,
        valid: Array,
        settings: Settings,
    ) -> Outcome:
        """Give the field of one source that was divided by `scale`, with no derivative."""
        raise NotImplementedError

    def compression_rtol(self, compression: CrossDEIM, dtype: np.dtype) -> float:
        return compression.rtol or default_rtol(dtype)

    @property
    def inverts(self) -> bool:
        """Whether it approximates A⁻¹g, rather than another function of A."""
        return True

    @property
    def basis_memory(self) -> float | None:
        """The bytes that it may spend on a GMRES basis in `FreeSpace`, or None for the device's default."""
        return 1

    def within(self, rtol: float) -> "Solver":
        """Give the same solver at another tolerance, if it has one."""
        return self

    def multiplier(self, symbol: Array) -> Array:
        """Give what it does to a mode of a constant medium, whose eigenvalue is `symbol`."""
        return reciprocal(symbol)
