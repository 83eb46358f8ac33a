"""Simulated time. It jumps over every wait, and charges a program the processor time that it really takes.

One program, the daemon's loop, runs on the caller's thread. Others that block, such as the OFDM radio, each
get a thread as a `Task`. Only one of them runs at any moment, as if each had a processor of its own.
"""

import heapq
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count

Timer = Callable[[], float]


def _never() -> bool:
    return False


def _frozen() -> float:
    return 0.0


class SimulatedClock:
    """Seconds from 0, as both the monotonic and the Unix time."""

    def __init__(self) -> None:
        self._calls: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._tasks: list[Task] = []
        self._running: Task | None = None
        self._aside = False
        self._set(0.0, time.thread_time)

    def monotonic(self) -> float:
        return self._base_s + self._timer() - self._timer_s

    time = monotonic

    def sleep(self, seconds: float, /) -> None:
        self.wait(seconds)

    def call_at(self, at: float, call: Callable[[], object]) -> None:
        """It is made at that time, and takes none."""
        heapq.heappush(self._calls, (at, next(self._order), call))

    def call_in(self, seconds: float, call: Callable[[], object]) -> None:
        self.call_at(self.monotonic() + seconds, call)

    def wait(self, seconds: float, woken: Callable[[], bool] = _never) -> None:
        """Let the others catch up, and then go on for so long, or until `woken`."""
        now, timer = self.monotonic(), self._timer
        if self._aside:
            self._base_s += seconds
        elif (task := self._running) is not None:
            self._set(task.suspend(now, now + seconds, woken), timer)
        else:
            self._set(self._make_calls(now, now + seconds, woken), timer)

    @contextmanager
    def aside(self, timer: Timer = _frozen) -> Iterator[None]:
        """Work that is not the running program's. Time passes by `timer` within, and is taken back after."""
        before = self.monotonic(), self._timer
        was_aside, self._aside = self._aside, True
        self._set(before[0], timer)
        try:
            yield
        finally:
            self._aside = was_aside
            self._set(*before)

    @contextmanager
    def task(self, program: Callable[[], object]) -> Iterator[None]:
        """Run a program beside the caller's. What it raises comes out of the caller's next `wait`."""

        def charged() -> None:
            self._set(self._base_s, time.thread_time)
            program()

        task = Task(charged)
        self._tasks.append(task)
        try:
            yield
        finally:
            self._tasks.remove(task)
            with self.aside():
                task.end()

    def _set(self, now: float, timer: Timer) -> None:
        self._base_s, self._timer, self._timer_s = now, timer, timer()

    def _make_calls(self, now: float, until: float, woken: Callable[[], bool]) -> float:
        """Returns when the wait ends. The caller may be ahead, so some of the calls lie in its past."""
        at = -float("inf")
        while True:
            for task in self._tasks:
                if (resume_at := task.newly_due_at(at)) is not None:
                    self.call_at(resume_at, partial(self._resume, task, resume_at))
            end = now if woken() else until
            if not self._calls or self._calls[0][0] > end:
                return end
            at, _, call = heapq.heappop(self._calls)
            self._set(at, _frozen)
            with self.aside():
                call()
            now = max(now, at)

    def _resume(self, task: "Task", at: float) -> None:
        self._running, self._aside = task, False
        try:
            task.resume(at)
        finally:
            self._running = None


class _Ended(BaseException):
    """Unwinds a task's program once the rehearsal is over."""


class Task:
    """A program on a thread that runs only between `resume` and its next `suspend`."""

    def __init__(self, program: Callable[[], object]) -> None:
        self._since = self._until = 0.0
        self._woken: Callable[[], bool] = _never
        self._due_at: float | None = None
        self._over = False
        self._failure: BaseException | None = None
        self._its_turn, self._our_turn = threading.Semaphore(0), threading.Semaphore(0)
        self._thread = threading.Thread(target=self._run, args=(program,), name="task", daemon=True)
        self._thread.start()

    def newly_due_at(self, now: float) -> float | None:
        """When it is to be resumed, if that is earlier than was said before."""
        due_at = min(max(now, self._since), self._until) if self._woken() else self._until
        if self._over or (self._due_at is not None and self._due_at <= due_at):
            return None
        self._due_at = due_at
        return due_at

    def resume(self, at: float) -> None:
        if at != self._due_at or self._over:  # it was woken before this time came
            return
        self._its_turn.release()
        self._our_turn.acquire()
        if self._failure is not None:
            raise self._failure

    def suspend(self, now: float, until: float, woken: Callable[[], bool]) -> float:
        """On its own thread. Returns the time at which it goes on."""
        self._since, self._until, self._woken, self._due_at = now, until, woken, None
        self._our_turn.release()
        self._take_turn()
        assert self._due_at is not None
        return self._due_at

    def end(self) -> None:
        self._over = True
        self._its_turn.release()
        self._thread.join()

    def _take_turn(self) -> None:
        self._its_turn.acquire()
        if self._over:
            raise _Ended

    def _run(self, program: Callable[[], object]) -> None:
        try:
            self._take_turn()
            program()
        except _Ended:
            pass
        except BaseException as error:
            self._failure = error
        finally:
            self._over = True
            self._our_turn.release()
