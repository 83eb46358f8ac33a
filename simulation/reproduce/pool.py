"""Runs on all cores, with progress, and with no process left behind."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from ...model import RunError
from .cases import Job, run_job
from .journal import Journal

_LINE_EVERY_S = 10.0


def run_all(jobs: list[Job], journal: Journal, processes: int) -> None:
    """Each result goes into the journal as soon as it is there."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        # SDP runs are the long ones, and must not be left for one core to finish.
        ordered = sorted(jobs, key=lambda job: job.case.method == "realtime")
        futures = {pool.submit(run_job, job): job for job in ordered}
        with _progress(len(jobs)) as advance:
            for future in as_completed(futures):
                journal.add(futures[future], future.result())
                advance()
    except BrokenProcessPool as error:
        raise RunError(
            "a solver process died, perhaps out of memory: run again to go on, with fewer --jobs"
        ) from error
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and a line now and then elsewhere."""
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task("runs", total=total)
            yield lambda: bar.advance(task)
        return
    done, shown = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, shown
        done += 1
        if done == total or time.monotonic() > shown + _LINE_EVERY_S:
            shown = time.monotonic()
            print(f"{done} of {total} runs done", file=sys.stderr, flush=True)

    yield advance
