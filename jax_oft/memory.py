"""Refuse what cannot fit, before anything is allocated."""

import contextlib
import importlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jax_oft.arrays.device import accelerator_memory, on_accelerator


def group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limits of this process's control group and of every group above it, in versions 1 and 2."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(ValueError, OSError):
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _installed() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # Windows has no sysconf.
    with contextlib.suppress(ImportError):
        return importlib.import_module("psutil").virtual_memory().total
    return math.inf


def _address_space() -> int:
    """Give the bytes that the process has mapped already, where the system tells."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def available(on_device: bool = False) -> float:
    """Give the bytes of an accelerator, or the least of the machine's, the groups' and the process's."""
    if on_device and on_accelerator():
        return accelerator_memory()
    limits = [math.inf, _installed(), *group_limits()]
    with contextlib.suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(max(cap - _address_space(), 1))
    return min(limit for limit in limits if limit > 0)


def require(size: float, what: str, remedy: str, on_device: bool = False) -> None:
    """Raise a `MemoryError` with the remedy unless `size` bytes are available."""
    if size > (limit := available(on_device)):
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB are "
            f"available. {remedy}"
        )
