"""The commands' cache of compiled programs. JAX neither bounds it nor replaces a damaged entry."""

import contextlib
import os
import re
from pathlib import Path

import jax

_MOST_BYTES = 2**29


def prune(folder: Path, most: int = _MOST_BYTES) -> None:
    """Keeps the entries that were used last."""
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    for stat, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        if (most := most - stat.st_size) < 0:
            entry.unlink(missing_ok=True)


def enable() -> None:
    """A cache that the user has set up is theirs to look after."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jax-oft"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
            prune(folder)


def mended(warning: str) -> bool:
    """If JAX warns of an entry of ours, removes those of that name, so that the program is stored afresh."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if damaged and folder and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{damaged[1]}-*"):
                entry.unlink(missing_ok=True)
            return True
    return False
