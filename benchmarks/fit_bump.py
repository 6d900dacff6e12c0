"""Recover a bump's position, width and amplitude on 4,095² samples, through the low-rank solver."""

import jax
import numpy as np

import jax_oft as oft
from benchmarks.examples import KAPPA, RECEIVERS, Bump, example
from benchmarks.measure import once, peak_gib

if __name__ == "__main__":
    # The data come from the dense solver, on a coarse grid that resolves the field.
    data = oft.solve(*example(255, Bump()), oft.Resolvent(1e-10)).at(RECEIVERS)
    problem, g = example(4095)
    loss = oft.Loss(
        oft.Experiment(g, RECEIVERS, KAPPA, data),
        problem.grid,
        oft.Dirichlet(),
        compression=oft.CrossDEIM(24),
    )
    start = Bump(0.3, (0.4, -0.1), 0.7)
    result, seconds = once(lambda: oft.fit(loss, start, optimizer=oft.GaussNewton(6), steps=12))
    found, truth = (np.hstack(jax.tree.leaves(bump)) for bump in (result.medium, Bump()))
    print(
        f"Amplitude, centre and width: {found.round(5)} for {truth}. "
        f"The worst relative error is {np.abs(found / truth - 1).max():.1e}"
    )
    print(
        f"Misfit {result.history['misfit'][0]:.1e} to {result.misfit:.1e} in {len(result.history) - 1} "
        f"steps, {seconds:.0f} s, {peak_gib():.1f} GiB"
    )
