"""Progress on standard error: a live bar in a terminal, occasional lines in a log or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 20


@contextmanager
def show_stage(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show one stage of `total` steps (None if unknown). Yields a function that any thread may report steps to."""
    started = time.monotonic()
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(name, total=total)
            yield lambda steps: bar.advance(task, steps)
    else:
        lock, done, shown = threading.Lock(), 0, started

        def advance(steps: int) -> None:
            nonlocal done, shown
            with lock:
                done += steps
                if total and time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
                    shown = time.monotonic()
                    print(f"{name}: {done / total:.0%}", file=sys.stderr, flush=True)

        yield advance
    print(f"{name}: done in {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)
