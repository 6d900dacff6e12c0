"""The entry point: set the process up, run a command, and turn failures into messages and exit codes."""

import contextlib
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import jax
import threadpoolctl
import typer

from jax_oft import cache
from jax_oft.cli.demo import demo
from jax_oft.cli.fit import fit
from jax_oft.cli.flags import with_flags
from jax_oft.cli.solve import solve
from jax_oft.files import discard_unfinished
from jax_oft.status import SolveError

# The exit codes.
BAD_INPUT = 2
NO_CONVERGENCE = 3
INTERRUPTED = 130

_OUT_OF_MEMORY = "Out of memory. Use a smaller grid or file, or fewer sources at a time."

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (demo, solve, fit):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(version("jax-oft"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Solve m·v + Δv/κ² = g, and fit m to measurements.

    Exit codes: 0 success, 2 bad input, 3 no convergence, 130 interrupted.
    """


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.remove_if_damaged(str(message)):
        print(f"warning: {with_flags(message)}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Run a command in this process, and give its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(list(arguments), prog_name="jax-oft")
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
    jax.config.update("jax_enable_x64", val=True)
    # The planners' small NumPy products gain nothing from BLAS's threads, which would compete with XLA's.
    threadpoolctl.threadpool_limits(1, "blas")
    # A home folder that is missing or read-only only costs time.
    with contextlib.suppress(OSError, RuntimeError):
        cache.cache_compilations()


def main() -> None:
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
    sys.exit(codes[0] if codes else 1)
