"""A cache of compiled programs on disk. It is bounded, and a damaged entry is replaced."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import importlib
import inspect
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

# A few hundred programs.
_MOST_BYTES = 2**29
# A program that compiles faster than this is not worth a file.
_LEAST_SECONDS = 0.1
# The user's own setting of JAX's cache, which is theirs to look after.
_USERS_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def prune(folder: Path, most: int = _MOST_BYTES) -> None:
    """Keep the entries that were used last.

    JAX's own `jax_compilation_cache_max_size` fails on a folder with entries that were stored without it.
    """
    entries = []
    for entry in folder.glob("*-cache"):
        # Another process may be pruning too.
        with contextlib.suppress(FileNotFoundError):
            entries.append((entry.stat(), entry))
    for stat, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        most -= stat.st_size
        if most < 0:
            entry.unlink(missing_ok=True)


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that the next process starts without compiling them.

    Each call removes the entries beyond 512 MiB that were used least recently, unless the folder came from
    `JAX_COMPILATION_CACHE_DIR`. Loading an entry runs its code, so keep the folder private.

    Args:
        folder: Where to keep them. By default it is the command's folder: `JAX_COMPILATION_CACHE_DIR` if that
            is set, and otherwise `jax-oft` in the user's cache folder.

    Raises:
        OSError: If the folder cannot be written.
    """
    _admit_callbacks()
    if folder is None and _USERS_FOLDER in os.environ:
        return
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jax-oft"
    folder = Path(folder).expanduser().absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        prune(folder)
    except OSError as error:
        raise OSError(
            f"Cannot keep a cache in {folder}: {error.strerror}. Name a writable folder."
        ) from error
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    compilation_cache.set_cache_dir(str(folder))
    # JAX looks for a cache only at its first compilation, which may lie behind us.
    compilation_cache.reset_cache()


def remove_if_damaged(warning: str) -> bool:
    """Remove the cache's entries that a warning of JAX calls damaged, so that they are stored afresh.

    Only entries in our own folder are removed.
    """
    damaged = re.match(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if damaged and folder and folder != os.environ.get(_USERS_FOLDER):
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{damaged[1]}-*"):
                entry.unlink(missing_ok=True)
            return True
    return False


@functools.cache
def _admit_callbacks() -> None:
    """Let JAX 0.10 cache programs that can raise or warn, as later versions do by themselves.

    Those go through host callbacks. Its runtime can attach them to a stored program, but its Python side
    never passes them, and so stores no such program. Any other version is left as it is.
    """
    if not jax.__version__.startswith("0.10."):
        return
    compiler = vars(importlib.import_module("jax._src.compiler"))
    compile_or_load, read, write = (
        compiler.get(name) for name in ("compile_or_get_cached", "_cache_read", "_cache_write")
    )
    loader = importlib.import_module("jaxlib.xla_client").Client.deserialize_executable
    if (
        compile_or_load is None
        or read is None
        or write is None
        or "host_callbacks" not in str(loader.__doc__)
    ):
        return
    if "host_callbacks" in inspect.signature(read).parameters:
        return
    current: contextvars.ContextVar[Sequence[object]] = contextvars.ContextVar("callbacks", default=())

    class Backend:
        """JAX's client, which loads a program with the callbacks of the one that is being compiled."""

        def __init__(self, client: Any) -> None:
            self.client = client

        def __getattr__(self, name: str) -> object:
            return getattr(self.client, name)

        def deserialize_executable(self, *arguments: object) -> object:
            return self.client.deserialize_executable(*arguments, list(current.get()))

    def compile_noting_callbacks(*arguments: object, **keywords: object) -> object:
        named = inspect.signature(compile_or_load).bind(*arguments, **keywords).arguments
        token = current.set(named["host_callbacks"])
        try:
            return compile_or_load(*arguments, **keywords)
        finally:
            current.reset(token)

    def read_with_callbacks(name: str, key: str, options: object, client: object, *rest: object) -> object:
        return read(name, key, options, Backend(client) if current.get() else client, *rest)

    def write_despite_callbacks(*arguments: object) -> None:
        # The last argument is the callbacks, which it looks at only to refuse.
        write(*arguments[:-1], ())

    compiler["compile_or_get_cached"] = compile_noting_callbacks
    compiler["_cache_read"] = read_with_callbacks
    compiler["_cache_write"] = write_despite_callbacks
