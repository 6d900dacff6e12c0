"""What each kind of field provides. A route sees one frequency and a flat batch of sources."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, PyTree

from jax_oft.lowrank.matrix import LowRank
from jax_oft.methods.method import DenseOperator, Method, Outcome, Settings
from jax_oft.operators.problem import Helmholtz
from jax_oft.operators.radiation import Radiation
from jax_oft.space.sources import Source

Sources = Array | LowRank | Source


class Given(NamedTuple):
    """What a route may be handed in place of working it out. Each part is optional."""

    # For each source: the state to start from, and the incident field on the grid.
    initial: Array | None = None
    incident: Array | None = None
    # For the frequency: its Green's function, and for each receiver the weights that read it.
    radiation: Radiation | None = None
    receivers: Array | None = None
    # And its factors.
    factors: PyTree = None


class Route(eqx.Module):
    settings: Settings
    method: Method

    def operator(self, problem: Helmholtz, given: Given) -> DenseOperator:
        """Of a dense route."""
        raise NotImplementedError

    @abc.abstractmethod
    def run(self, problem: Helmholtz, g: Sources, given: Given, valid: Array) -> Outcome:
        """Build the operator and the right-hand sides, and hand them to the method."""

    @abc.abstractmethod
    def dense(self, problem: Helmholtz, g: Sources, given: Given, state: PyTree) -> Array: ...

    @abc.abstractmethod
    def at(self, problem: Helmholtz, g: Sources, given: Given, state: PyTree, points: Array) -> Array: ...
