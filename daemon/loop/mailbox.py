"""How other threads reach the control loop, which alone touches the daemon's state."""

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

import structlog

T = TypeVar("T")
log = structlog.get_logger()

# Just under the time that a command waits for the control socket, so that it learns what hangs.
_ANSWER_WITHIN_S = 0.7


class Mailbox:
    """`post` and `wake` are safe in any thread and in a signal handler. `fd` is readable after either."""

    def __init__(self) -> None:
        self.fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._calls: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()

    def wake(self) -> None:
        os.eventfd_write(self.fd, 1)

    def post(self, call: Callable[[], object]) -> None:
        self._calls.put(call)
        self.wake()

    def ask(self, call: Callable[[], T], timeout_s: float | None = _ANSWER_WITHIN_S) -> T:
        """Have the loop run `call`. After a TimeoutError it still does so, if it ever comes back."""
        answer: Future[T] = Future()

        def run() -> None:
            try:
                answer.set_result(call())
            except Exception as error:
                answer.set_exception(error)
                raise

        self.post(run)
        return answer.result(timeout_s)

    def awake(self) -> None:
        """Make `fd` wait for the next `wake`. Call it before `deliver`."""
        with suppress(BlockingIOError):
            os.eventfd_read(self.fd)

    def deliver(self) -> None:
        for _ in range(self._calls.qsize()):
            self._calls.get()()


class BackgroundJobs:
    """Runs jobs one after another beside the loop. A job that fails is logged and costs only itself."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.Queue[Callable[[], object]] = queue.Queue()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    @property
    def waiting(self) -> int:
        """The jobs that are not done yet."""
        return self._jobs.unfinished_tasks

    @property
    def idle(self) -> bool:
        return not self.waiting

    def submit(self, job: Callable[[], object]) -> None:
        self._jobs.put(job)

    def wait(self, timeout_s: float) -> None:
        """Return once the jobs submitted so far are done, or the time is over."""
        done = threading.Event()
        self.submit(done.set)
        done.wait(timeout_s)

    def _work(self) -> None:
        while True:
            try:
                self._jobs.get()()
            except Exception:
                log.exception("job_failed", job=threading.current_thread().name)
            finally:
                self._jobs.task_done()
