"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 2.0


@contextlib.contextmanager
def meter(title: str) -> Iterator[Callable[[float, str], None]]:
    """Gives `show(fraction done, text)`."""
    if sys.stderr.isatty():
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, text: bar.update(task, total=1, completed=done, description=f"{title}: {text}")
        return
    last = -_SECONDS_BETWEEN_LINES

    def show(done: float, text: str) -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= _SECONDS_BETWEEN_LINES:
            last = now
            print(f"{title} {done:4.0%}: {text}", file=sys.stderr, flush=True)

    yield show
