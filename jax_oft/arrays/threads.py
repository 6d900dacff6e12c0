"""NumPy work on every core.

BLAS has one thread meanwhile, since its own would compete with ours and XLA's.
"""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

T = TypeVar("T")
Part = TypeVar("Part")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _set_threads(library: Any, count: int) -> None:
    """Set a BLAS library's number of threads, from any thread.

    Since version 3.8, threadpoolctl ignores all but the first that has set OpenBLAS's.
    """
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


class _SingleBlas:
    """The number of BLAS's threads belongs to the whole process, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tickets = itertools.count()
        self._holders: set[int] = set()
        self._found: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        # JAX's LAPACK is SciPy's, which has to be loaded to be found.
        import scipy.linalg  # noqa: F401

        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def enter(self) -> int:
        """Hold BLAS to one thread, and give the ticket to leave with."""
        with self._lock:
            if not self._holders:
                self._found = [(one, one.get_num_threads()) for one in self._libraries.lib_controllers]
                for library, _ in self._found:
                    _set_threads(library, 1)
            self._holders.add(ticket := next(self._tickets) % 2**31)
            return ticket

    def leave(self, ticket: int) -> None:
        with self._lock:
            if self._holders == {ticket}:
                for library, threads in self._found:
                    _set_threads(library, threads)
            self._holders.discard(ticket)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        ticket = self.enter()
        try:
            yield
        finally:
            self.leave(ticket)


SINGLE_BLAS = _SingleBlas()
_worker = threading.local()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Give the process its own pool, since threads do not survive a fork."""
    # Once it has freed a block of this size, glibc keeps smaller ones for reuse, and they cost no page
    # faults.
    np.empty(31 * 2**20, np.uint8)
    return ThreadPoolExecutor(cores(), "jax_oft", lambda: setattr(_worker, "is_busy", True))


def on_every_core(function: Callable[[Part], T], parts: Sequence[Part]) -> list[T]:
    """Give `function` of each part.

    Called from within such a function, it takes them in turn, and so never waits.
    """
    if len(parts) == 1 or hasattr(_worker, "is_busy"):
        return list(map(function, parts))
    futures = [_pool(os.getpid()).submit(np.errstate(all="ignore")(function), part) for part in parts]
    try:
        return [future.result() for future in futures]
    finally:
        # After an error or an interrupt, no part may go on in buffers that their owner is about to free.
        wait([future for future in futures if not future.cancel()])
