"""The wait for a first answer, in new processes, beside the last release. Its parts are 2d, 3d and cache."""

import importlib
import itertools
import os
import sys
import tempfile
from typing import Any

from benchmarks.measure import once
from benchmarks.releases import RELEASED, call

CASES = {
    "jit": "The README's example",
    "eager": "The same solve outside jit",
    "grad": "jax.grad of it outside jit",
    "spectral": "A point source with PML(), spectral",
    "compact": "A point source with PML(), compact",
    "compact gradient": "A value and gradient of 16 sources on 128², compact",
    "spectral gradient": "The same of one source, spectral",
}
# Each figure is the least of this many processes, since a shared machine only ever adds time.
REPEATS = int(os.environ.get("REPEATS", 3))


def seconds(case: str, ndim: int, cache: str | None = None) -> dict[str, float]:
    """Of the import with the first shape, and of the first answer."""
    jax = importlib.import_module("jax")
    laplacian, _, large = case.partition(" ")
    layered = laplacian in ("spectral", "compact")
    jax.config.update("jax_enable_x64", layered)
    oft, importing = once(lambda: importlib.import_module("jax_oft"))
    if cache:
        oft.cache_compilations(cache)
    grid, rest = (
        oft.Grid.centered((128 if large else 64,) * 2 if ndim == 2 else (32,) * 3, spacing=0.1),
        [0.0] * (ndim - 1),
    )
    lens, shaping = once(
        lambda: 1 + 0.5 * oft.disc(grid, center=[0.0, *rest], radius=1.5 if ndim == 2 else 1)
    )

    def intensity(m: Any) -> Any:
        if layered:
            positions = [[-1.3, 0.3 * n] for n in range(16)] if case == "compact gradient" else [-1.3, *rest]
            problem, source = oft.Helmholtz(grid, m, 6.28, oft.PML(), laplacian), oft.PointSource(positions)
        else:
            problem, source = oft.Helmholtz(grid, m, 6.28, oft.FreeSpace()), oft.PlaneWave([1.0, *rest])
        intensities = abs(oft.solve(problem, source).at([2.5 if ndim == 2 else 1.3, *rest])) ** 2
        return intensities.sum() if large else intensities

    transformed = {"jit": jax.jit(jax.value_and_grad(intensity)), "grad": jax.grad(intensity)}
    return {
        "start": importing + shaping,
        "answer": once(lambda: transformed.get("jit" if large else case, intensity)(lens))[1],
    }


def _line(label: str, part: str, runs: dict[str | None, list[dict]]) -> None:
    now, released = (min(run[part] for run in runs[commit]) for commit in (None, RELEASED))
    print(f"{label}: {now:.2f} s, released {released:.2f} s, ratio {now / released:.2f}", flush=True)


def _runs(case: str, ndim: int, cache: str | None = None) -> dict[str | None, list[dict]]:
    runs = {None: [], RELEASED: []}
    for _, commit in itertools.product(range(REPEATS), runs):
        own = None if commit else cache
        runs[commit].append(
            call(commit, "cold_start", "seconds", case, ndim, own, JAX_COMPILATION_CACHE_DIR="")
        )
    return runs


def table(ndim: int) -> None:
    for case, label in CASES.items():
        if case not in ("jit", "eager", "grad", "spectral") and ndim == 3:
            continue
        _line(f"{ndim}D. {label}", "answer", runs := _runs(case, ndim))
        if case == "eager":
            _line(f"{ndim}D. The import after JAX, and the first disc", "start", runs)


def cached() -> None:
    with tempfile.TemporaryDirectory() as folder:
        call(None, "cold_start", "seconds", "jit", 2, folder)
        _line("The README's example in a second process, with the cache", "answer", _runs("jit", 2, folder))


if __name__ == "__main__":
    parts = {"2d": lambda: table(2), "3d": lambda: table(3), "cache": cached}
    for name in sys.argv[1:] or parts:
        parts[name]()
