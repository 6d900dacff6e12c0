"""The light waveguide bend of ceviche-challenges, by one solver, which is named. `benchmarks.peers` runs it.

The objective is the mean transmission at 1.27 and 1.29 µm. Lengths are in µm, and the samples 0.04 apart.
"""

import contextlib
import json
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize

from benchmarks.measure import once, warm

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
EVALUATIONS = 30


def ours() -> tuple[Objective, str]:
    import jax
    import jax.numpy as jnp

    import jax_oft as oft

    grid, guides = oft.Grid((68, 68), 0.04, origin=0.02), np.zeros((68, 68))
    guides[:18, 33:43] = guides[33:43, :18] = 1
    inlet, outlet = oft.Port((0.06, 1.52), (1, 0), 1.44), oft.Port((1.52, 0.06), (0, -1), 1.44)

    def transmission(design: jax.Array) -> jax.Array:
        m = 2.25 + 10 * jnp.asarray(guides).at[18:58, 18:58].set(design)
        problem = oft.Helmholtz(grid, m, 2 * np.pi / np.array([1.27, 1.29]), oft.PML(10), "fd2")
        return jnp.mean(abs(oft.solve(problem, inlet, oft.Direct()).at(outlet)) ** 2)

    return jax.jit(jax.value_and_grad(transmission)), "Direct in single precision, with 10 cells of PML"


def ceviche() -> tuple[Objective, str]:
    import autograd
    import autograd.numpy as anp
    from ceviche import solvers
    from ceviche_challenges import params, units, waveguide_bend

    nm = units.nm
    spec = waveguide_bend.prefabs.waveguide_bend_1umx1um_spec(
        wg_width=400 * nm,
        wg_length=720 * nm,
        wg_mode_padding=520 * nm,
        port_pml_offset=40 * nm,
        input_monitor_offset=40 * nm,
        variable_region_size=(1600 * nm, 1600 * nm),
        cladding_permittivity=2.25,
    )
    waves = params.CevicheSimParams(resolution=40 * nm, wavelengths=units.Array([1270.0, 1290.0], nm))
    model = waveguide_bend.model.WaveguideBendModel(waves, spec)
    objective = autograd.value_and_grad(lambda x: anp.mean(anp.abs(model.simulate(x)[0][:, 0, 1]) ** 2))
    return objective, "MKL's PARDISO" if solvers.HAS_MKL else "SciPy's LU"


# Half the contrast, from which the design starts. And that with more on the arc that joins the guides.
START = np.full((40, 40), 0.5)
ARC = START + 0.3 * (abs(np.hypot(*np.indices((40, 40)) + 0.5) - 20) < 5)


def main(solver: str) -> None:
    objective, setting = {"ours": ours, "ceviche": ceviche}[solver]()
    values, began = [], time.perf_counter()

    def descent(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == EVALUATIONS:
            raise StopIteration
        value, slope = objective(x.reshape(40, 40))
        values.append(float(value))
        return -values[-1], -np.asarray(slope, float).ravel()

    at_start, first = once(lambda: objective(START))
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(descent, START.ravel(), jac=True, bounds=[(0, 1)] * 1600, tol=0)
    total = time.perf_counter() - began
    figures = {"first": first, "total": total, "warm": warm(lambda: objective(START), 4)[1]}
    values_and_slopes = [
        [float(value), np.ravel(slope).tolist()] for value, slope in (at_start, objective(ARC))
    ]
    results = {"probes": values_and_slopes, "best": max(values)}
    print(json.dumps(figures | results | {"setting": setting, "evaluations": len(values)}))


if __name__ == "__main__":
    main(sys.argv[1])
