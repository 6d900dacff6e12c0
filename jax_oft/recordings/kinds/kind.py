"""What each kind of recording provides."""

from collections.abc import Callable
from typing import NamedTuple

from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request


class Kind(NamedTuple):
    # Whether a recording is of this kind, given that it is of none that comes before it.
    suits: Callable[[Recording, Request], bool]
    # A complete plan.
    plan: Callable[[Recording, Request], FitPlan]
