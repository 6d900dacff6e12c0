"""Timing and memory."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np


def once(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = run()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return result, time.perf_counter() - start


def warm(run: Callable[[], Any], seconds: float = 2.0) -> tuple[Any, float]:
    """The result, and the least time of the calls that fit in `seconds`, after one to warm up."""
    result, _ = once(run)
    times = [once(run)[1]]
    while sum(times) < seconds and len(times) < 30:
        times.append(once(run)[1])
    return result, min(times)


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def _with_peak(function: Callable[..., Any], arguments: tuple) -> tuple[Any, float]:
    return function(*arguments), peak_gib()


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call in a new process, and give its peak memory too. On Linux that is at least the parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def relative(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference))
