"""The device that compiled programs run on, and how much work it should get at a time."""

import math

import jax

# A CPU keeps the fields of this many samples in its cache.
CACHED_SAMPLES = 2**15
# This many keep a large accelerator busy, and more would only take memory.
_BUSY_SAMPLES = 2**25
# The bytes that a solve in work takes for each sample, where it has no long basis: 32 complex numbers.
_SOLVE_BYTES = 32 * 16
# On an accelerator, a table that is made within a solve has up to this many entries at a time.
_TABLE_ENTRIES = 2**22


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def accelerator_memory() -> float:
    """Give the bytes that JAX may use there, or infinity if the device does not say."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def solves_at_once(samples: int, *, cpu_samples: int = 0, bytes_per_sample: int = _SOLVE_BYTES) -> int:
    """Count the solves, of so many samples each, that should be in work together.

    An accelerator takes as many as keep it busy and leave half of its memory free. A CPU takes as many as
    have `cpu_samples` in all, and so by default one at a time.
    """
    if on_accelerator():
        return max(int(min(_BUSY_SAMPLES, accelerator_memory() / 2 / bytes_per_sample)) // samples, 1)
    return max(cpu_samples // samples, 1)


def rows_at_once(entries: int, *, cpu_entries: int = 0) -> int:
    """Count the rows of a table, of so many entries each, that should be made together.

    A CPU makes as many as have `cpu_entries` in all, and so by default one at a time.
    """
    return max((_TABLE_ENTRIES if on_accelerator() else cpu_entries) // entries, 1)
