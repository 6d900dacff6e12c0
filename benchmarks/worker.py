"""Find one solver's fastest way to one case's target error. It prints a line of JSON for each try."""

import dataclasses
import importlib
import json
import sys
from collections.abc import Callable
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
    tolerance, errors = case.target, []
    for _ in range(4 if solver.ITERATIVE else 1):
        call, compiling = once(lambda tolerance=tolerance: compile_for(tolerance))
        say(running=setting)
        result, seconds = once(call)
        error = error_of(result, case, setting["refinement"], exact)
        if error <= case.target and seconds < 5:
            seconds = min(seconds, warm(call)[1])
        extras = getattr(solver, "notes", {}) | _forward_time(solver, case, setting, tolerance, error)
        say(
            seconds=seconds,
            error=error,
            compile=(setup + compiling) * solver.ITERATIVE,
            gib=peak_gib(),
            setting=setting | {"tolerance": tolerance} if solver.ITERATIVE else setting,
            **extras,
        )
        floor = (
            bool(errors) and error > case.target and error > 0.7 * min(errors) and min(errors) > case.target
        )
        errors.append(error)
        if floor or 0.6 * case.target < error <= case.target or error > case.target >= min(errors):
            break
        tolerance = float(f"{tolerance * np.clip(0.8 * case.target / error, 0.05, 5):.1e}")
    return min(errors) <= case.target


def _forward_time(solver: ModuleType, case: Case, setting: dict, tolerance: float, error: float) -> dict:
    if not (case.gradient and error <= case.target and solver.__name__.endswith("ours")):
        return {}
    forward: Callable = solver.prepare(dataclasses.replace(case, gradient=False), **setting)(tolerance)
    return {"forward_seconds": warm(forward)[1]}


def main(name: str, case_name: str) -> None:
    solver, case = importlib.import_module(f"benchmarks.solvers.{name}"), CASES[case_name]()
    exact = np.load(RESULTS / f"reference_{case_name}.npz")["answer"]
    finished = set()
    for setting in solver.settings(case):
        if setting.get("variant") not in finished and search(solver, case, setting, exact):
            finished.add(setting.get("variant"))


if __name__ == "__main__":
    main(*sys.argv[1:])
