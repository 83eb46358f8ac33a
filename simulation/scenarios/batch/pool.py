"""Runs on all cores, with progress, and with no process left behind."""

import math
import queue
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from functools import partial

from ....optimizer.realtime import warm_up
from ....optimizer.worker.runner import Runner, Unfinished
from .journal import BaseJournal, J, R
from .progress import progress


def run_all(work: Mapping[J, Callable[[], R]], journal: BaseJournal[J, R], processes: int) -> dict[J, str]:
    """Do what the journal lacks, in order, and put each result into it as soon as it is there.

    work: for each job a call that can be pickled. Returns why any runs failed, which does not stop the rest.
    """
    missing = [job for job in work if job not in journal.results]
    failures: dict[J, str] = {}
    if not missing:
        return failures
    warm_up()  # compiled once here, the kernels are only loaded by each process
    processes = min(processes, len(missing))
    idle: queue.SimpleQueue[Runner] = queue.SimpleQueue()

    def run(job: J) -> R:
        runner = idle.get()
        try:
            return runner.run(partial(_in_the_worker, work[job]), budget_s=math.inf)
        finally:
            idle.put(runner)

    with ExitStack() as parts:
        # Each thread waits for one worker's process. They end last, once the workers are killed.
        threads = ThreadPoolExecutor(processes)
        parts.callback(threads.shutdown, cancel_futures=True)
        for _ in range(processes):
            idle.put(parts.enter_context(closing(Runner())))
        futures = {threads.submit(run, job): job for job in missing}
        with progress("runs", len(missing)) as reached:
            for done, future in enumerate(as_completed(futures), 1):
                try:
                    journal.add(futures[future], future.result())
                except Unfinished as error:
                    failures[futures[future]] = str(error)
                reached(done)
    return failures


def _in_the_worker(call: Callable[[], R], _send: object) -> R:
    return call()
