"""What `jax-oft solve` adds for plane waves between periodic sides."""

import itertools

import numpy as np

from jax_oft.io.results.fields import Shares
from jax_oft.model.boundaries import sides_of
from jax_oft.model.problem import domain_for
from jax_oft.model.sources import is_plane_waves
from jax_oft.solvers.solution import Solution
from jax_oft.solvers.solve_plan import SolvePlan

# An order with less of the power is not printed.
_LEAST_SHARE = 5e-5


def shares_of(plan: SolvePlan, solution: Solution) -> Shares | None:
    """Read the shares in every order that the grid holds. None unless the sides are periodic."""
    problem = plan.problem
    sides = domain_for(plan.problem).axes[:-1]
    if not (sides_of(problem.boundary) and is_plane_waves(plan.sources) and all(x.wraps for x in sides)):
        return None
    ends = np.sqrt(np.asarray(problem.m)[..., [0, -1]] + 0j)
    # No order carries power if its wavenumber is beyond those of both half-spaces.
    cycles = np.max(np.asarray(problem.kappa)) * np.real(ends).max() / np.pi
    highest = [min(int(cycles * axis.size * axis.spacing), axis.size) for axis in sides]
    orders = np.array(list(itertools.product(*[range(-n, n + 1) for n in highest or [0]])))
    orders = orders if len(sides) > 1 else orders[:, 0]
    return Shares(orders, *map(np.asarray, solution.diffraction(orders)))


def describe(shares: Shares) -> list[str]:
    """Give a line for each frequency and wave."""

    def words(powers: np.ndarray) -> str:
        pairs = zip(shares.orders.tolist(), powers, strict=True)
        parts = [f"{power:.4f} in {order}" for order, power in pairs if power > _LEAST_SHARE]
        by_order = f" (by order: {', '.join(parts)})" if len(parts) > 1 else ""
        return f"{powers.sum():.4f}{by_order}"

    rows = (x.reshape(-1, len(shares.orders)) for x in (shares.reflected, shares.transmitted))
    return [f"Reflected {words(back)}, transmitted {words(on)}" for back, on in zip(*rows, strict=True)]
