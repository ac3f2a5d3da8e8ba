"""Progress on standard error: a live bar in a terminal, occasional lines in a log or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 20
_SECONDS_UNNOTICED = 2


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

        announcement = threading.Timer(_SECONDS_UNNOTICED, lambda: print(f"{name} ...", file=sys.stderr, flush=True))
        announcement.start()
        try:
            yield advance
        finally:
            announcement.cancel()
    if (seconds := time.monotonic() - started) > _SECONDS_UNNOTICED:
        print(f"{name}: done in {seconds:.0f} s", file=sys.stderr, flush=True)
