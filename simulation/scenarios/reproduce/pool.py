"""Runs on all cores, with progress, and with no process left behind."""

import math
import queue
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from ....model import RunError
from ....optimizer.worker.runner import Runner, Unfinished
from .cases import Job, run_job
from .journal import Journal

_LINE_EVERY_S = 10.0


def run_all(jobs: list[Job], journal: Journal, processes: int) -> None:
    """Each result goes into the journal as soon as it is there."""
    idle: queue.SimpleQueue[Runner] = queue.SimpleQueue()

    def run(job: Job) -> list[float]:
        runner = idle.get()
        try:
            return runner.run(partial(_in_the_worker, job), budget_s=math.inf)
        except Unfinished as error:
            raise RunError(
                f"a run failed: {error}. Run again to go on, with fewer --jobs if memory ran out"
            ) from error
        finally:
            idle.put(runner)

    with ExitStack() as parts:
        # Each thread waits for one worker's process. They end last, once the workers are killed.
        threads = ThreadPoolExecutor(processes)
        parts.callback(threads.shutdown, cancel_futures=True)
        for _ in range(processes):
            idle.put(parts.enter_context(closing(Runner())))
        # SDP runs are the long ones, and must not be left for one core to finish.
        ordered = sorted(jobs, key=lambda job: job.case.method == "realtime")
        futures = {threads.submit(run, job): job for job in ordered}
        with _progress(len(jobs)) as advance:
            for future in as_completed(futures):
                journal.add(futures[future], future.result())
                advance()


def _in_the_worker(job: Job, _send: object) -> list[float]:
    return run_job(job)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and a line now and then elsewhere."""
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task("runs", total=total)
            yield lambda: bar.advance(task)
        return
    done = 0
    shown = time.monotonic()

    def advance() -> None:
        nonlocal done, shown
        done += 1
        if done == total or time.monotonic() > shown + _LINE_EVERY_S:
            shown = time.monotonic()
            print(f"{done} of {total} runs done", file=sys.stderr, flush=True)

    yield advance
