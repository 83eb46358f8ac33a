"""Progress on standard error: a bar on a terminal, and a line now and then elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

_LINE_EVERY_S = 10.0


@contextmanager
def progress(what: str, total: float) -> Iterator[Callable[[float], None]]:
    """Gives a function that is told how much of the total is done. what: its unit, such as "runs"."""
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task(what, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    shown_at = time.monotonic()

    def reached(done: float) -> None:
        nonlocal shown_at
        if done == total or time.monotonic() > shown_at + _LINE_EVERY_S:
            shown_at = time.monotonic()
            print(f"{done:.0f} of {total:.0f} {what} done", file=sys.stderr, flush=True)

    yield reached
