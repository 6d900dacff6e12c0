"""The entry point: set the process up, run a command, and turn failures into messages and exit codes."""

import contextlib
import gc
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import jax
import typer

from jax_oft import cache
from jax_oft.arrays.threads import SINGLE_BLAS
from jax_oft.cli.flags import with_flags
from jax_oft.files import discard_unfinished
from jax_oft.status import SolveError

# The exit codes.
BAD_INPUT = 2
NO_CONVERGENCE = 3
INTERRUPTED = 130

_COMMANDS = ("demo", "solve", "fit")
_OUT_OF_MEMORY = "Out of memory. Use a smaller grid or file, or fewer sources at a time."


def _print_version(asked: bool) -> None:
    if asked:
        print(version("jax-oft"))
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Solve m·v + Δv/κ² = g, and fit m to measurements.

    Exit codes: 0 success, 2 bad input, 3 no convergence, 130 interrupted.
    """


def app_for(arguments: Sequence[str]) -> typer.Typer:
    """Load only the command that is asked for, since a solve needs none of what a fit imports."""
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in [name for name in _COMMANDS if name in arguments[:1]] or _COMMANDS:
        app.command()(getattr(importlib.import_module(f"jax_oft.cli.{name}"), name))
    return app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.remove_if_damaged(str(message)):
        print(f"warning: {with_flags(message)}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Run a command in this process, and give its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app_for(arguments)(list(arguments), prog_name="jax-oft")
    except SystemExit as stop:
        return int(stop.code or 0)
    except (SolveError, ValueError, OSError, MemoryError, ImportError) as error:
        unsaid = _OUT_OF_MEMORY if isinstance(error, MemoryError) else type(error).__name__
        print(f"error: {with_flags(error) or unsaid}", file=sys.stderr)
        return NO_CONVERGENCE if isinstance(error, SolveError) else BAD_INPUT
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        print(f"error: {_OUT_OF_MEMORY}", file=sys.stderr)
        return BAD_INPUT
    return 0


def _configure() -> None:
    # What the imports made lives as long as the process, so the collector need not look through it again.
    gc.freeze()
    jax.config.update("jax_enable_x64", val=True)
    # The planners' small NumPy products gain nothing from BLAS's threads, which would compete with XLA's.
    SINGLE_BLAS.enter()
    # A home folder that is missing or read-only only costs time.
    with contextlib.suppress(OSError, RuntimeError):
        cache.cache_compilations()


def main() -> None:
    """Run `jax-oft`, and exit with the command's status."""
    _configure()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace", line_buffering=True)  # pyright: ignore[reportAttributeAccessIssue]
    # Compiled code cannot be interrupted, so it runs in a thread while this one waits for Ctrl-C.
    codes: list[int] = []
    threading.stack_size(64 * 2**20)
    worker = threading.Thread(target=lambda: codes.append(run(sys.argv[1:])), daemon=True)
    try:
        worker.start()
        while worker.is_alive():
            worker.join(0.2)
    except KeyboardInterrupt:
        discard_unfinished()
        show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""
        print(
            f"{show_cursor}Interrupted. Files that were already written are whole.",
            file=sys.stderr,
            flush=True,
        )
        os._exit(INTERRUPTED)
    # Python would otherwise spend half a second on collecting all that is about to go.
    gc.freeze()
    sys.exit(codes[0] if codes else 1)
