"""The loop's host on a simulated clock: work beside the loop is done at once, and its results come later."""

import math
import time
from collections.abc import Callable
from functools import partial

from ...daemon.loop.host import Host
from ...daemon.loop.mailbox import BackgroundJobs, Mailbox
from ...optimizer.worker.runner import LocalRunner, Runner
from .clock import SimulatedClock, Timer


class SimulatedMailbox(Mailbox):
    """While `held` is a list, posts gather there."""

    def __init__(self) -> None:
        self.fd = -1
        self.held: list[Callable[[], object]] | None = None
        self.due: list[Callable[[], object]] = []

    def post(self, call: Callable[[], object]) -> None:
        (self.due if self.held is None else self.held).append(call)

    def deliver(self) -> None:
        due, self.due = self.due, []
        for call in due:
            call()


class SimulatedHost(Host):
    """timer: what work beside the loop is charged by. This thread's time misses that of other processes."""

    def __init__(self, clock: SimulatedClock, timer: Timer = time.thread_time) -> None:
        self.clock = self._clock = clock
        self.mailbox = SimulatedMailbox()
        self._timer = timer

    def background(self, name: str) -> BackgroundJobs:
        return _OtherCore(self._clock, self.mailbox, self._timer)

    def runner(self, niceness: int) -> Runner:
        return LocalRunner()


class _OtherCore(BackgroundJobs):
    def __init__(self, clock: SimulatedClock, mailbox: SimulatedMailbox, timer: Timer) -> None:
        self._clock, self._mailbox, self._timer = clock, mailbox, timer
        self._busy_until = -math.inf

    @property
    def waiting(self) -> int:
        return int(self._clock.monotonic() < self._busy_until)

    def submit(self, job: Callable[[], object]) -> None:
        posted = self._mailbox.held = []
        with self._clock.aside(self._timer):
            self._clock.sleep(max(self._busy_until - self._clock.monotonic(), 0))
            job()
            self._busy_until = self._clock.monotonic()
        self._mailbox.held = None
        for call in posted:
            self._clock.call_at(self._busy_until, partial(self._mailbox.post, call))

    def wait(self, timeout_s: float) -> None:
        """Every job is done by the time that it has been submitted."""
