"""Find one solver's fastest way to one case's target error. It prints a line of JSON for each try."""

import dataclasses
import importlib
import json
import sys
from types import ModuleType
from typing import Any

import numpy as np
import scipy.ndimage

from benchmarks import RESULTS
from benchmarks.cases import CASES, Case
from benchmarks.measure import once, peak_gib, relative, warm

# Interpolation from a grid that does not hold the base grid is poor next to the edge.
_RIM = 3


def say(**record: Any) -> None:
    print(json.dumps(record), flush=True)


def error_of(result: Any, case: Case, refinement: float, exact: np.ndarray) -> float:
    values = np.asarray(result[1])[None] if case.gradient else np.asarray(result)
    if refinement % 1 == 0:
        values = values[(..., *[slice(None, None, int(refinement))] * len(case.shape))]
    else:
        cells = np.meshgrid(*[np.arange(n) * refinement for n in case.shape], indexing="ij")
        values = np.stack(
            [scipy.ndimage.map_coordinates(v.astype(complex), cells, order=5, mode="mirror") for v in values]
        )
    inner = (..., *[slice(_RIM, -_RIM)] * len(case.shape))
    return float(np.nan_to_num(relative(values[inner], exact[inner]), nan=1.0))


def search(solver: ModuleType, case: Case, setting: dict, exact: np.ndarray) -> bool:
    """Steer the tolerance to just meet the target, and say whether any did."""
    compile_for, setup = once(lambda: solver.prepare(case, **setting))
    tolerance, passed, failed = case.target, [], {}
    for _ in range(5 if solver.ITERATIVE else 1):
        call, compiling = once(lambda tolerance=tolerance: compile_for(tolerance))
        say(running=setting)
        result, seconds = once(call)
        error = error_of(result, case, setting["refinement"], exact)
        if seconds < (5 if error <= case.target else 0.3):
            seconds = min(seconds, warm(call, 2 if error <= case.target else 0)[1])
        extras = getattr(solver, "notes", {})
        if case.gradient and error <= case.target and solver.__name__.endswith("ours"):
            forward = solver.prepare(dataclasses.replace(case, gradient=False), **setting)(tolerance)
            # In turn, so that both meet the same load on the machine.
            seconds, alone = np.min([[once(call)[1], once(forward)[1]] for _ in range(15)], axis=0)
            extras = {"forward_seconds": alone}
        say(
            seconds=seconds,
            error=error,
            compile=(setup + compiling) * solver.ITERATIVE,
            gib=peak_gib(),
            setting=setting | {"tolerance": tolerance} if solver.ITERATIVE else setting,
            **extras,
        )
        if error <= case.target:
            passed.append(tolerance)
        elif not passed and any(
            old >= 3 * tolerance and error > 0.8 * before for old, before in failed.items()
        ):
            break  # The discretisation limits the error.
        else:
            failed[tolerance] = error
        if setting.get("variant") == "compact":
            break  # The factors are exact, so the tolerance changes nothing.
        if passed and (
            0.75 * case.target < error <= case.target or min(failed, default=np.inf) < 1.6 * max(passed)
        ):
            break
        if passed and failed:
            tolerance = (max(passed) * min(failed)) ** 0.5
        else:
            tolerance *= (
                min(0.9 * case.target / error, 5) if passed else np.clip(0.9 * case.target / error, 0.05, 0.5)
            )
        tolerance = float(f"{tolerance:.1e}")
    return bool(passed)


def main(name: str, case_name: str) -> None:
    solver, case = importlib.import_module(f"benchmarks.solvers.{name}"), CASES[case_name]()
    exact = np.load(RESULTS / f"reference_{case_name}.npz")["answer"]
    finished = set()
    for setting in solver.settings(case):
        if setting.get("variant") not in finished and search(solver, case, setting, exact):
            finished.add(setting.get("variant"))


if __name__ == "__main__":
    main(*sys.argv[1:])
