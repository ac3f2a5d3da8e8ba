"""Progress on standard error: a live bar in a terminal, occasional lines in a log or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 15.0
_SECONDS_UNNOTICED = 2.0
_LOCK = threading.Lock()


@contextmanager
def show_stage(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show one stage of `total` steps (None if unknown). Yields a function that any thread may report steps to."""
    started = time.monotonic()
    with (_as_bar if sys.stderr.isatty() else _as_lines)(name, total) as advance:
        yield advance
    if (seconds := time.monotonic() - started) > _SECONDS_UNNOTICED:
        _say(f"{name}: done in {seconds:.0f} s")


@cache
def _bars() -> Progress:
    """A terminal has one live display, so stages that overlap share it."""
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def _as_bar(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    with _LOCK:
        bars = _bars()
        task = bars.add_task(escape(name), total=total)
        bars.start()
    try:
        yield lambda steps: bars.advance(task, steps)
    finally:
        with _LOCK:
            if len(bars.tasks) == 1:
                bars.stop()
                _bars.cache_clear()
            bars.remove_task(task)


@contextmanager
def _as_lines(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Lines come by the clock, so that a stage whose steps are long or uncounted is still seen to be alive."""
    started, finished, done = time.monotonic(), threading.Event(), 0

    def advance(steps: int) -> None:
        nonlocal done
        with _LOCK:
            done += steps

    def report() -> None:
        if not finished.wait(_SECONDS_UNNOTICED):
            _say(f"{name} ...")
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            state = f"{done / total:.0%}" if total else "still working"
            _say(f"{name}: {state} after {time.monotonic() - started:.0f} s")

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield advance
    finally:
        finished.set()
        reporter.join()


def _say(line: str) -> None:
    print(f"{line}\n", end="", file=sys.stderr, flush=True)  # One write, so that threads do not mix their lines.
