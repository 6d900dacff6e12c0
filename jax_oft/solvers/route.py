"""What each kind of field provides. A route sees one frequency and a flat batch of sources."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array

from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.method import Method, Outcome, Settings
from jax_oft.operators.bounded import BoundedOperator
from jax_oft.operators.problem import Helmholtz
from jax_oft.space.sources import Source

Sources = Array | LowRank | Source


class Route(eqx.Module):
    settings: Settings
    method: Method

    @abc.abstractmethod
    def run(self, problem: Helmholtz, g: Sources, initial: Any, sound: Array) -> Outcome:
        """Build the operator and the right-hand sides, and hand them to the method."""

    def to_factor(self, problem: Helmholtz) -> tuple[BoundedOperator, bool]:
        """The operator whose factors serve, and whether it is the problem's own."""
        raise NotImplementedError

    @abc.abstractmethod
    def dense(self, problem: Helmholtz, g: Sources, state: Any) -> Array: ...

    @abc.abstractmethod
    def at(self, problem: Helmholtz, g: Sources, state: Any, points: Array) -> Array: ...
