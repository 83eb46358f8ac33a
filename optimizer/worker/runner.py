"""Running jobs in a worker's process, one at a time."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, Literal, TypeVar

from ...errors import RunError
from .process import WorkerProcess

T = TypeVar("T")
OnPart = Callable[[Any], None]
# It can be pickled, and is called with a function that passes partial results to the caller.
Job = Callable[[OnPart], T]


class Unfinished(RunError):
    """A job has no result. `why` is "late", "cancelled" or "failed", and only the last comes with a text."""

    def __init__(self, why: Literal["late", "cancelled", "failed"], detail: str = "") -> None:
        super().__init__(detail)
        self.why = why


class Runner:
    """`run` blocks, and is for one thread. The process starts when first needed, and again after a death."""

    def __init__(self, niceness: int = 0) -> None:
        self._niceness = niceness
        self._lock = threading.Lock()
        self._process: WorkerProcess | None = None
        self._busy = self._cancelled = self._closed = False

    @property
    def pid(self) -> int | None:
        process = self._process
        return process.pid if process else None

    def run(
        self,
        job: Job[T],
        budget_s: float,
        shared: Sequence[object] = (),
        on_part: OnPart = lambda part: None,
    ) -> T:
        """The job's result, or `Unfinished`. At the end of the budget the process is killed.

        `shared` objects must not change. Each is sent only if the job before did not share it too, and
        where a result refers to one, that is the caller's own.
        """
        return self._execute(job, budget_s, shared, on_part)

    def _execute(self, job: Job[T], budget_s: float, shared: Sequence[object], on_part: OnPart, /) -> T:
        deadline = time.monotonic() + budget_s
        process = self._begin()
        in_step = False  # whether the process has answered in full, and so can take another job
        try:
            with closing(process.exchange(job, shared, deadline)) as answers:
                for kind, content in answers:
                    if kind == "part":
                        on_part(content)
                        continue
                    in_step = kind != "failed"
                    if kind == "done":
                        return content
                    raise Unfinished("cancelled") if self._cancelled else Unfinished("failed", content)
            raise Unfinished("late")
        finally:
            with self._lock:
                self._busy = False
                if self._cancelled or self._closed or not in_step:
                    self._discard()

    def cancel(self) -> None:
        """End the call under way, if there is one. From any thread."""
        with self._lock:
            if self._busy and self._process:
                self._cancelled = True
                self._process.kill()

    def close(self) -> None:
        """End the call under way and the process. Later calls return at once. From any thread."""
        with self._lock:
            self._closed = True
            if not self._busy:
                self._discard()
        self.cancel()

    def _begin(self) -> WorkerProcess:
        with self._lock:
            if self._closed:
                raise Unfinished("cancelled")
            if self._process is None or not self._process.alive():
                self._discard()
                try:
                    self._process = WorkerProcess(self._niceness)
                except OSError as error:
                    raise Unfinished("failed", f"its process cannot be started: {error.strerror}") from None
            self._busy = True
            self._cancelled = False
            return self._process

    def _discard(self) -> None:
        process, self._process = self._process, None
        if process:
            process.close()


class LocalRunner(Runner):
    """Runs each job in the caller's own thread, to its end, whatever the budget."""

    def _execute(self, job: Job[T], _budget_s: float, _shared: Sequence[object], on_part: OnPart, /) -> T:
        return job(on_part)
