"""Run each case on the device that JAX finds, check it against a reference, and time it.

On an accelerator the cases then run on the same machine's CPU too, for as long as 8 minutes allow. With no
accelerator they are smaller. The exit code is not 0 if a case is wrong, fails or hangs.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.device.cases import Builder
from benchmarks.device.processes import Failed, TimedOut, in_new_process
from benchmarks.measure import once, peak_gib

# On an accelerator, the whole run ends after this many seconds.
_TOTAL_SECONDS = 470
_CASE_SECONDS = 150
_ROW = "{:<14}{:>10}{:>10}{:>7}{:>10}{:>9}{:>9}{:>17}{:>10}"


class Figures(NamedTuple):
    compilation: float
    warm: float
    steps: int
    peak_gib: float
    error: float
    allowed: float
    step_over_transforms: float | None

    @property
    def is_right(self) -> bool:
        return self.error <= self.allowed


def _device() -> tuple[str, bool]:
    """Give its description, and whether it is an accelerator."""
    device = jax.devices()[0]
    return f"{device.device_kind} ({device.platform}), with JAX {jax.__version__}", device.platform != "cpu"


def _least_seconds(run: Callable[[], Any]) -> float:
    """Give the least time of the calls that begin within a second."""
    times = [once(run)[1]]
    while sum(times) < 1 and len(times) < 30:
        times.append(once(run)[1])
    return min(times)


def _figures(build: Builder, large: bool) -> Figures:
    case = build(large)
    call, compilation = once(case.prepare)
    value, steps = jax.block_until_ready(call(1.0))
    warm, steps = _least_seconds(lambda: call(1.0)), int(np.max(steps))
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    peak = peak_gib() if on_device is None else on_device / 2**30
    error, ratio = float(case.error(jax.device_get(value))), None
    if case.bare is not None:
        # With no source there is only the set-up, unless the count of steps is fixed.
        idle, idle_steps = _least_seconds(lambda: call(0.0)), int(np.max(call(0.0)[1]))
        step = warm / steps if idle_steps >= steps else (warm - idle) / (steps - idle_steps)
        bare, share = case.bare()
        once(bare)
        ratio = step / (share * _least_seconds(bare))
    return Figures(compilation, warm, steps, peak, error, case.allowed, ratio)


def _seconds_on_cpu(build: Builder) -> float:
    jax.config.update("jax_platforms", "cpu")
    call = build(True).prepare()
    return _least_seconds(lambda: call(1.0))


def _row(name: str, figures: Figures, on_cpu: str) -> str:
    ratio = figures.step_over_transforms
    row = _ROW.format(
        name,
        f"{figures.compilation:.1f}",
        f"{figures.warm:.3g}",
        figures.steps,
        f"{figures.peak_gib:.2f}",
        f"{figures.error:.1e}",
        f"{figures.allowed:.0e}",
        "" if ratio is None else f"{ratio:.1f}",
        on_cpu,
    )
    return row if figures.is_right else f"{row}  WRONG"


def report(cases: dict[str, Builder], case_seconds: float = _CASE_SECONDS) -> list[str]:
    """Print the table, and give the names of the cases that failed."""
    end = time.monotonic() + _TOTAL_SECONDS
    device, is_accelerator = in_new_process(_device, seconds=_CASE_SECONDS)
    print(f"Device: {device}" + ("" if is_accelerator else ". It is no accelerator, so the cases are small."))

    def limit() -> float:
        return min(case_seconds, end - time.monotonic()) if is_accelerator else case_seconds

    titles = "Compile s", "Warm s", "Steps", "Peak GiB", "Error", "Allowed", "Step/transforms", "CPU s"
    print(header := _ROW.format("Case", *titles))
    found: dict[str, Figures] = {}
    for name, build in cases.items():
        try:
            found[name] = in_new_process(_figures, build, is_accelerator, seconds=limit())
            print(_row(name, found[name], "" if is_accelerator else f"{found[name].warm:.3g}"))
        except Failed as failure:
            print(f"{name:<14}FAILED: {failure}")
    failed = [name for name in cases if name not in found or not found[name].is_right]
    if is_accelerator:
        print(f"\nThe same, with the warm time on this machine's CPU:\n{header}")
        for name, figures in found.items():
            try:
                on_cpu = f"{in_new_process(_seconds_on_cpu, cases[name], seconds=limit()):.3g}"
            except Failed as failure:
                on_cpu = "cut off" if isinstance(failure, TimedOut) else "failed"
            print(_row(name, figures, on_cpu))
    return failed
