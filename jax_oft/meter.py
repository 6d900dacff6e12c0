"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import contextlib
import itertools
import statistics
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 2.0


def _clock() -> Callable[[float], str]:
    """Make a function that puts the time left into words.

    The median pace leaves out compilation, and steps that were skipped.
    """
    marks: list[tuple[float, float]] = []

    def left(done: float) -> str:
        marks.append((time.monotonic(), done))
        recent = itertools.pairwise(marks[-12:])
        paces = [(t1 - t0) / (d1 - d0) for (t0, d0), (t1, d1) in recent if d1 > d0]
        if len(paces) < 2:
            return ""
        seconds = statistics.median(paces) * (1 - done)
        return f", up to {seconds:.0f} s left" if seconds < 120 else f", up to {seconds / 60:.0f} min left"

    return left


@contextlib.contextmanager
def meter(title: str) -> Iterator[Callable[[float, str], None]]:
    """Show progress on stderr. The context gives the function `show(fraction done, text)`."""
    left = _clock()
    if sys.stderr.isatty():
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, text: bar.update(
                task, total=1, completed=done, description=f"{title}: {text}{left(done)}"
            )
        return
    last = -_SECONDS_BETWEEN_LINES

    def show(done: float, text: str) -> None:
        nonlocal last
        text += left(done)
        if (now := time.monotonic()) - last >= _SECONDS_BETWEEN_LINES:
            last = now
            print(f"{title} {done:4.0%}: {text}", file=sys.stderr, flush=True)

    yield show
