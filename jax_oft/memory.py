"""Refuse what cannot fit, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path


def available() -> float:
    """The bytes that this process can hope for: the least of the machine's, the container's and its own."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require(size: float, what: str, remedy: str) -> None:
    if size > (limit := available()):
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB are "
            f"available. {remedy}"
        )
